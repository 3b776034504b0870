"""Long tables, one reading a row, as delimited text or Parquet."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers.bytes import check_size
from mssr_torch.data.readers.labels import parse_labels
from mssr_torch.data.readers.numbers import parse_numbers
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.readers.values import is_sentinel, sentinels
from mssr_torch.data.writers.tables import TableForm
from mssr_torch.errors import InputError, require
from mssr_torch.surfaces.tables import Table

_USUAL_COORDS = (("x", "y", "z"), ("x", "y"), ("lon", "lat"), ("longitude", "latitude"))


def normalise(name: object) -> str:
    """A column's name without regard to case, spacing or a comment mark."""
    return re.sub(r"[\s_-]+", "_", str(name).lstrip("#").strip().casefold())


def find_column(header: list[str], wanted: object, key: str, path: Path) -> int:
    """The position of the one column of that name."""
    found = [k for k, name in enumerate(header) if name == str(wanted)]
    found = found or [k for k, name in enumerate(header) if normalise(name) == normalise(wanted)]
    if len(found) != 1:
        problem = "has more than one column" if found else "has no column"
        raise InputError(f"{path} {problem} {wanted!r} for {key}; its columns are {', '.join(filter(None, header))}")
    return found[0]


def is_long(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether text is a long table and not one image a row."""
    if options.value is not None or options.coords is not None:
        return True
    names = {normalise(cell) for row in sheet.rows[:20] for cell in row[:40]}
    return options.image_shape is None and any(set(coords) <= names for coords in _USUAL_COORDS)


def _columns(header: list[str], options: ReadOptions, path: Path) -> dict[str, Any]:
    """The header's own names for each role. Columns named id, x, y, lon, lat, value and label need no option."""
    present = {normalise(name) for name in header}
    usual = next((coords for coords in _USUAL_COORDS if set(coords) <= present), None)
    wanted = {"id": options.id, "coords": options.coords or usual, "value": options.value, "label": options.label}
    wanted = {role: role if name is None and role in present else name for role, name in wanted.items()}
    if lacking := [f"data.{role}" for role in ("id", "coords", "value") if wanted[role] is None]:
        raise InputError(
            f"{path} has the columns {', '.join(filter(None, header))}: name them with {' and '.join(lacking)}"
        )

    def own(role: str, name: object) -> str:
        return header[find_column(header, name, f"data.{role}", path)]

    coords = [own("coords", name) for name in np.ravel(wanted.pop("coords")).tolist()]
    columns: dict[str, Any] = {role: own(role, name) for role, name in wanted.items() if name not in (None, "none")}
    if len({*coords, *columns.values()}) < len(coords) + len(columns):
        raise InputError(f"data.id, data.coords, data.value and data.label must name different columns of {path}")
    return columns | {"coords": coords}


def _header_row(sheet: Sheet, options: ReadOptions) -> int:
    """The first row that names the most of the wanted columns, which skips any title above it."""
    given = [options.id, options.value, *np.ravel(options.coords or []).tolist()]
    wanted = {normalise(name) for name in given if name is not None} | {"id", "value", *sum(_USUAL_COORDS, ())}
    top, width = sheet.rows[:200], sheet.width
    return max(range(len(top)), key=lambda k: (len(wanted & set(map(normalise, top[k]))), len(top[k]) == width, -k))


def read_text(sheet: Sheet, options: ReadOptions) -> Collection:
    start, path = _header_row(sheet, options), sheet.path
    header = sheet.rows[start]
    columns, body, lines = _columns(header, options, path), [], []
    named = max(k + 1 for k, name in enumerate(header) if name)
    for line, row in zip(sheet.lines[start + 1 :], sheet.rows[start + 1 :], strict=True):
        if row == header or (row[0].startswith("#") and len(row) != len(header)):
            continue
        if any(row[len(header) :]) or len(row) < named - 1:
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under a header of {len(header)}; quote cells that hold "
                f"{sheet.delimiter!r}, or set data.delimiter"
            )
        body.append((row + [""] * named)[:named])
        lines.append(line)
    frame = pd.DataFrame(body, columns=header[:named], index=lines, dtype=object)
    frame = frame.loc[:, ~frame.columns.duplicated() & (frame.columns != "")]
    mark = _convert(frame, [*columns["coords"], columns["value"]], sheet.delimiter, options, f"{path}, line")
    collection = _collect(frame, columns, options, path, "line", sheet.delimiter, mark)
    return replace(collection, notes=sheet.notes + collection.notes)


def read_parquet(path: Path, options: ReadOptions) -> Collection:
    parquet = require("pyarrow.parquet", "parquet")
    try:
        described = parquet.read_metadata(path)
        check_size(8 * described.num_rows * described.num_columns, path)
        frame = pd.read_parquet(path)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a whole Parquet file ({error})") from error
    frame = frame.reset_index(drop=not any(frame.index.names)).rename(columns=str)
    columns = _columns(list(frame.columns), options, path)
    words = [name for name in (*columns["coords"], columns["value"]) if not pd.api.types.is_numeric_dtype(frame[name])]
    frame[words] = frame[words].astype("string").fillna("").astype(object)
    _convert(frame, words, ",", options, f"{path}, row")
    return _collect(frame, columns, options, path, "row", None, ".")


def _convert(frame: pd.DataFrame, names: list[str], delimiter: str, options: ReadOptions, place: str) -> str:
    """Turn columns of text into numbers, and return the decimal mark."""
    numbers, mark = parse_numbers(
        frame[names].to_numpy(), delimiter, options.decimal, lambda i, k: f"{place} {frame.index[i]}, column {names[k]}"
    )
    for name, column in zip(names, numbers.T, strict=True):
        frame[name] = column
    return mark


def _collect(
    frame: pd.DataFrame,
    columns: dict[str, Any],
    options: ReadOptions,
    path: Path,
    unit: str,
    delimiter: str | None,
    mark: str,
) -> Collection:
    if frame.empty:
        raise InputError(f"{path} has a header but no rows")
    value, numbers = columns["value"], sentinels(options)
    for name in (value, *columns["coords"]):
        frame[name] = frame[name].mask(is_sentinel(frame[name].to_numpy(float, na_value=np.nan), numbers))
    for name in (columns["id"], *columns["coords"]):
        if (empty := frame[name].isna() | (frame[name].astype(object) == "")).any():
            raise InputError(f"{path}, {unit} {empty.idxmax()}: no {name}; fill it in or delete the {unit}")
    if "label" in columns:
        frame[columns["label"]] = parse_labels(frame[columns["label"]].astype("string").fillna("").tolist())
    try:
        table = Table.of(frame, columns)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    labels = (
        None if table.labels is None else parse_labels(pd.Series(table.labels).astype("string").fillna("").tolist())
    )
    repeats = int(frame.dropna(subset=value).duplicated([columns["id"], *columns["coords"]]).sum())
    notes = [f"{repeats} rows of {path} repeat a surface and point; each counts as a reading"] * (repeats > 0)
    form = TableForm(frame, columns, delimiter, mark)
    return Collection(table.surfaces, form, labels, table.ids, columns["id"], tuple(columns["coords"]), notes)
