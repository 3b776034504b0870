"""Saving a table as delimited text, a sheet of a workbook, or Parquet."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mssr_torch.errors import require
from mssr_torch.files import atomic, atomic_folder
from mssr_torch.limits import check_count

_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.,]*([eE][-+]?\d+)?$)")
#: Parts a column's own name from the number that tells it from another of that name.
TWIN = "\x1f"
MAX_SHEET_ROWS = 2**20


class Cell(str):
    """A workbook's cell as text, which remembers the number or date that it is."""

    value: Any


class Target(Protocol):
    def save(self, stem: Path, frame: pd.DataFrame, units: dict[str, str] | None = None) -> None:
        """Write to ``stem`` with the format's ending. ``units`` go on a line under the header."""


def as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _heading(frame: pd.DataFrame, header: bool, units: dict[str, str] | None) -> list[list[Any]]:
    """The lines above the values: the columns' names and their units, where there are any."""
    names = [name.partition(TWIN)[0] if isinstance(name, str) and TWIN in name else name for name in frame.columns]
    return ([names] if header else []) + ([[units.get(name, "") for name in frame]] if units else [])


@dataclass(frozen=True)
class TextTarget:
    """Text is never a formula. A byte-order mark is added only where Excel needs it."""

    delimiter: str = ","
    decimal: str = "."
    header: bool = True

    def save(self, stem: Path, frame: pd.DataFrame, units: dict[str, str] | None = None) -> None:
        lines = _heading(frame, self.header, units)
        text = (self._text(pd.DataFrame(lines, dtype=object)) if lines else "") + self._text(frame.copy())
        with atomic(stem.with_suffix({"\t": ".tsv", " ": ".txt"}.get(self.delimiter, ".csv"))) as path:
            path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))

    def _text(self, frame: pd.DataFrame) -> str:
        for k in np.flatnonzero([not pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]):
            frame.isetitem(k, frame.iloc[:, k].astype(object).map(as_text))
        spaced = self.delimiter == " "
        quoting = csv.QUOTE_NONNUMERIC if self.decimal == "." and not spaced else csv.QUOTE_MINIMAL
        style: Any = {
            "sep": self.delimiter,
            "decimal": self.decimal,
            "quoting": quoting,
            "na_rep": ("NaN" if spaced else ""),
        }
        return frame.to_csv(header=False, index=False, lineterminator="\n", **style)


@dataclass(frozen=True)
class SheetTarget:
    """The input's workbook, with the table in the place of the input's."""

    path: Path
    sheet: str
    first_row: int = 1
    header: bool = True

    def save(self, stem: Path, frame: pd.DataFrame, units: dict[str, str] | None = None) -> None:
        check_count(len(frame) + self.first_row + 1, MAX_SHEET_ROWS, "rows in a sheet", "save the input as CSV")
        with self.path.open("rb") as file:
            book = require("openpyxl", "excel").load_workbook(file)
        sheet = book[self.sheet]
        sheet.delete_rows(self.first_row + self.header, sheet.max_row)
        lines = _heading(frame, self.header, units)
        for i, row in enumerate([*lines, *frame.astype(object).to_numpy().tolist()], self.first_row):
            for j, item in enumerate(row, 1):
                value = item.value if isinstance(item, Cell) else None if pd.isna(item) or item == "" else item
                cell = sheet.cell(i, j)
                cell.value = value
                if isinstance(value, str):
                    cell.data_type = "s"
                    cell.quotePrefix = bool(_FORMULA.match(value))
        with atomic(stem.with_suffix(".xlsx")) as path:
            book.save(path)


@dataclass(frozen=True)
class ParquetTarget:
    partitions: tuple[str, ...] = ()

    def save(self, stem: Path, frame: pd.DataFrame, units: dict[str, str] | None = None) -> None:
        plain = {
            name: column.dtype.numpy_dtype
            for name, column in frame.items()
            if isinstance(column.array, pd.arrays.IntegerArray | pd.arrays.BooleanArray) and not column.hasnans
        }
        partitions = [name for name in self.partitions if name in frame and not frame[name].hasnans]
        more: Any = {"partition_cols": partitions, "max_partitions": len(frame)} if partitions else {}
        with (atomic_folder if partitions else atomic)(stem.with_suffix(".parquet")) as path:
            frame.astype(plain).to_parquet(path, index=False, **more)
