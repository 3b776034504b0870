"""A sheet under its header, and the columns in it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.numbers import looks_numeric, parse_numbers
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.writers.sheets import TWIN, Target
from mssr_torch.errors import InputError
from mssr_torch.surfaces.description import LATITUDE, LONGITUDE

_PLANE_COORDS = (("x", "y", "z"), ("x", "y"), ("easting", "northing"))
# A title or notes above the header take fewer lines than this.
MAX_PREAMBLE = 200


def normalise(name: object) -> str:
    """A column's name without regard to case, spacing or a comment mark."""
    return re.sub(r"[\s_-]+", "_", str(name).lstrip("#").strip().casefold())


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


@dataclass
class Body:
    """A table whose columns are named, and whose index says where each row is in the file."""

    frame: pd.DataFrame
    path: Path
    target: Target
    sheet: Sheet | None = None  # if it was text
    start: int = 0  # the header's row there
    units: dict[str, str] | None = None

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
        return cls(frame, sheet.path, sheet.target(start), sheet, start)

    @property
    def unit(self) -> str:
        return "row" if self.sheet is None else "line"

    def column(self, wanted: object, key: str) -> str:
        return self.frame.columns[find_column(list(self.frame.columns), wanted, key, self.path)]

    def listed(self) -> str:
        names = [name.partition(TWIN)[0] for name in self.frame.columns]
        return f"{self.path} has the columns {', '.join(filter(None, names[:30]))}"

    def take_units(self, numeric: Sequence[str]) -> None:
        """Set aside a first row that holds words, and no numbers, in these columns."""
        cells = [cell for cell in self.frame.iloc[0][list(numeric)] if isinstance(cell, str)]
        words = [
            cell for cell in cells if not looks_numeric(cell) and not re.match(r"[<>~≈]?\s*[-+.]?\d[\d.,]*$", cell)
        ]
        blanks = [cell for cell in cells if cell in ("", "-", "1")]
        unnamed = "-" in blanks and set(self.frame.iloc[0]) <= {"", "-"}
        if self.sheet and (words or unnamed) and len(words) + len(blanks) == len(numeric) and len(self.frame) > 1:
            self.units = self.frame.iloc[0].to_dict()
            self.frame = self.frame.iloc[1:].copy()

    def numbers(self, names: Sequence[str], options: ReadOptions) -> np.ndarray:
        """(rows, columns) floats. Results will be written with the decimal mark that is found here."""
        frame = self.frame
        delimiter = self.sheet.delimiter if self.sheet else ","
        words = [name for name in names if not pd.api.types.is_numeric_dtype(frame[name])]
        cells = frame[words].astype("string").fillna("").to_numpy(object)
        parsed, mark = parse_numbers(
            cells,
            delimiter,
            options.decimal,
            lambda i, k: f"{self.path}, {self.unit} {frame.index[i]}, column {words[k]}",
        )
        if self.sheet is not None:
            self.target = self.sheet.target(self.start, mark)
        found = dict(zip(words, parsed.T, strict=True))
        return np.stack([found[n] if n in found else frame[n].to_numpy(float, na_value=np.nan) for n in names], 1)

    def check_given(self, name: str, empty: np.ndarray | None = None) -> None:
        column = self.frame[name]
        empty = (column.isna() | (column.astype(object) == "")).to_numpy(bool) if empty is None else empty
        if empty.any():
            raise InputError(f"{self.path}, {self.unit} {column.index[empty.argmax()]}: no {name}; fill it in")
