"""A sheet under its header, and the columns in it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.censored import censoring, stand_in
from mssr_torch.data.readers.numbers import NOT_AVAILABLE, looks_numeric, parse_numbers
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.writers.sheets import TWIN, Target
from mssr_torch.errors import InputError, check_number
from mssr_torch.surfaces.dates import looks_like_date
from mssr_torch.surfaces.description import LATITUDE, LONGITUDE, Censored
from mssr_torch.surfaces.roles import normalise

_PLANE_COORDS = (("x", "y", "z"), ("x", "y"), ("easting", "northing"))
# A title or notes above the header take fewer lines than this.
MAX_PREAMBLE = 200
MAX_HEADER_LINES = 5


def find_column(header: Sequence[str], wanted: object, key: str, path: Path) -> int:
    """The position of the one column of that name."""
    header = [name.partition(TWIN)[0] for name in header]
    found = [k for k, name in enumerate(header) if name == str(wanted)]
    found = found or [k for k, name in enumerate(header) if normalise(name) == normalise(wanted)]
    if len(found) != 1:
        problem = "has more than one column" if found else "has no column"
        raise InputError(f"{path} {problem} {wanted!r} for {key}; its columns are {', '.join(filter(None, header))}")
    return found[0]


def coordinate_names(header: Iterable[str], options: ReadOptions) -> list[str] | None:
    """The names in a header that ``data.coords`` gives or that are usual for coordinates, if it has them."""
    names = {normalise(name): name for name in header}
    given = [] if options.coords is None else [[normalise(name) for name in np.ravel(options.coords)]]
    for coords in given or _PLANE_COORDS:
        if set(coords) <= set(names):
            return [names[name] for name in coords]
    lon, lat = ([name for key, name in names.items() if pattern.fullmatch(key)] for pattern in (LONGITUDE, LATITUDE))
    return lon + lat if len(lon) == len(lat) == 1 and not given else None


def _is_data(cell: str) -> bool:
    """Whether it shows its row to be one of readings, however spoilt. 1 is the unit of a pure number."""
    is_number = looks_numeric(cell) and cell.casefold() not in NOT_AVAILABLE and cell != "1"
    return is_number or looks_like_date(cell)


class Readings(NamedTuple):
    """(rows, columns) each."""

    values: np.ndarray  # with a stand-in for a reading beyond a limit
    cells: np.ndarray  # the same; but if any is beyond a limit, objects with the text of those


@dataclass
class Body:
    """A table whose columns are named, and whose index says where each row is in the file."""

    frame: pd.DataFrame
    path: Path
    target: Target
    sheet: Sheet | None = None  # if it was text
    start: int = 0  # the header's row there
    units: dict[str, str] | None = None
    notes: list[str] = field(default_factory=list)
    units_line: int | None = None
    censored: tuple[Censored, ...] = ()  # among the readings that have been parsed

    @classmethod
    def of(cls, sheet: Sheet, start: int) -> "Body":
        header = sheet.rows[start]
        body = []
        lines = []
        named = max(k + 1 for k, name in enumerate(header) if name)
        for line, row in zip(sheet.lines[start + 1 :], sheet.rows[start + 1 :], strict=True):
            if row == header or (row[0].startswith("#") and len(row) != len(header)):
                continue
            if any(row[len(header) :]) or len(row) < named - 1:
                raise InputError(
                    f"{sheet.path}, line {line}: {len(row)} cells under a header of {len(header)}; quote cells that "
                    f"hold {sheet.delimiter!r}, or set data.delimiter"
                )
            body.append((row + [""] * len(header))[: len(header)])
            lines.append(line)
        width = max([named, *(k + 1 for k in range(named, len(header)) if any(row[k] for row in body))])
        names = [f"{name}{TWIN}{k}" if not name or name in header[:k] else name for k, name in enumerate(header)]
        frame = pd.DataFrame(body, index=lines, columns=pd.Index(names, dtype=object), dtype=object).iloc[:, :width]
        if frame.empty:
            raise InputError(f"{sheet.path} has a header but no rows")
        return cls(frame, sheet.path, sheet.target(start), sheet, start, notes=list(sheet.notes))

    @property
    def unit(self) -> str:
        return "row" if self.sheet is None else "line"

    def column(self, wanted: object, key: str) -> str:
        return self.frame.columns[find_column(list(self.frame.columns), wanted, key, self.path)]

    def listed(self) -> str:
        names = [name.partition(TWIN)[0] for name in self.frame.columns]
        return f"{self.path} has the columns {', '.join(filter(None, names[:30]))}"

    def below_header(self) -> pd.DataFrame:
        """The rows from the first that holds a reading or a date. Further lines of a header may come before it."""
        first = self.frame.head(MAX_HEADER_LINES).map(lambda cell: _is_data(str(cell))).any(axis=1)
        return self.frame.iloc[int(first.argmax()) :]

    def take_units(self, numeric: Sequence[str]) -> None:
        """Set aside the further lines of a header, which hold words in these columns. The first gives the units."""
        while self.sheet and len(self.frame) > 1 and self._begins_with_words(numeric):
            if self.units is None:
                self.units = self.frame.iloc[0].to_dict()
                self.units_line = self.frame.index[0]
            self.frame = self.frame.iloc[1:].copy()

    def _begins_with_words(self, numeric: Sequence[str]) -> bool:
        cells = [cell for cell in self.frame.iloc[0][list(numeric)] if isinstance(cell, str)]
        words = [
            cell for cell in cells if not looks_numeric(cell) and not re.match(r"[<>~≈]?\s*[-+.]?\d[\d.,]*$", cell)
        ]
        words = [cell for cell in words if not censoring(cell)]
        blanks = [cell for cell in cells if cell in ("", "-", "1")]
        unnamed = "-" in blanks and set(self.frame.iloc[0]) <= {"", "-"}
        are_units = (words or unnamed) and len(words) + len(blanks) == len(numeric)
        return bool(are_units) and not any(map(_is_data, self.frame.iloc[0]))

    def numbers(self, names: Sequence[str], options: ReadOptions) -> np.ndarray:
        """(rows, columns) floats. Results will be written with the decimal mark that is found here."""
        return self.read_numbers(names, [], options).values

    def read_numbers(self, names: Sequence[str], readings: Sequence[str], options: ReadOptions) -> Readings:
        """``numbers``. Those of the columns that hold ``readings`` may be beyond a limit."""
        frame = self.frame
        self.check_computed(names)
        is_text = np.array([not pd.api.types.is_numeric_dtype(frame[name]) for name in names])
        words = [name for name, text in zip(names, is_text, strict=True) if text]
        cells = frame[words].astype("string").fillna("").replace(options.missing_words, "").to_numpy(object)

        # Of a reading beyond a limit, parse the limit.
        codes, distinct = pd.factorize(cells.ravel())
        codes = codes.reshape(cells.shape)
        said = [censoring(cell) for cell in distinct]
        is_censored = np.array([own is not None for own in said], bool)[codes] & np.isin(words, readings)
        is_below = np.array([own is not None and own.is_below for own in said], bool)[codes] & is_censored
        limits = np.array([own.limit if own else "" for own in said], object)[codes]
        parsed, mark = parse_numbers(
            np.where(is_censored, limits, cells),
            self.sheet.delimiter if self.sheet else ",",
            options.decimal,
            lambda i, k: f"{self.path}, {self.unit} {frame.index[i]}, column {words[k]}",
        )
        if self.sheet is not None:
            self.target = self.sheet.target(self.start, mark, units_line=self.units_line)
        if (unstated := is_censored & np.isnan(parsed)).any():
            others = parsed[:, np.isin(words, readings)]
            parsed[unstated] = self._limit(cells[unstated][0], parsed[is_below & ~unstated], others, options)
        if is_censored.any():
            self.notes.append(
                f"{is_censored.sum():,} readings such as {cells[is_censored][0]} are beyond a limit. They stay as they "
                "are, and say only on which side of it their value lies"
            )
            rules = zip(
                *(own[is_censored].tolist() for own in (stand_in(parsed, is_below), parsed, is_below)), strict=True
            )
            self.censored = tuple(Censored(*rule) for rule in sorted(set(rules)))

        values = np.empty((len(frame), len(names)))
        values[:, is_text] = stand_in(parsed, is_below)
        values[:, ~is_text] = frame[[name for name in names if name not in words]].to_numpy(float, na_value=np.nan)
        if not is_censored.any():
            return Readings(values, values)
        shown = values.astype(object)
        shown[:, is_text] = np.where(is_censored, frame[words].to_numpy(object), shown[:, is_text])
        return Readings(values, shown)

    def _limit(self, example: str, stated: np.ndarray, readings: np.ndarray, options: ReadOptions) -> float:
        """The detection limit of the cells that only say in words that they are below it."""
        if options.limit is not None:
            check_number("data.limit", options.limit)
            return float(options.limit)
        known = stated if len(stated) else readings[readings > 0]
        if not len(known):
            raise InputError(f"{self.path}: {example} is below a detection limit: give that with data.limit")
        self.notes.append(
            f"{example} is taken to mean below {known.min():g}, the lowest {'limit' if len(stated) else 'reading'}; "
            "data.limit sets the limit. If it means no data, write NA"
        )
        return float(known.min())

    def check_computed(self, names: Sequence[str]) -> None:
        """Stop at a formula in these columns whose result the workbook does not hold."""
        if self.sheet is not None and self.sheet.uncomputed:
            self.sheet.check_computed(self.frame.index, self.frame.columns.get_indexer(list(names)))

    def check_given(self, name: str, empty: np.ndarray | None = None) -> None:
        self.check_computed([name])
        column = self.frame[name]
        empty = (column.isna() | (column.astype(object) == "")).to_numpy(bool) if empty is None else empty
        if empty.any():
            raise InputError(f"{self.path}, {self.unit} {column.index[empty.argmax()]}: no {name}; fill it in")
