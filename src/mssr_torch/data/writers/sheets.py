"""The one way out for tables. Every table that a run writes goes through a ``Target``, whose text is no formula."""

import csv
import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from mssr_torch.errors import require
from mssr_torch.files import atomic, atomic_folder
from mssr_torch.surfaces import Data

_FORMULA = re.compile(r"[\t\r\n]|\s*([=@＝＠＋－]|[-+](?![\d.,]*([eE][-+]?\d+)?$))")
#: Parts a column's own name from the number that tells it from another of that name.
TWIN = "\x1f"


class Cell(str):
    """A workbook's cell as text, which remembers the number or date that it is."""

    value: Any

    @classmethod
    def of(cls, value: Any) -> "Cell":
        if isinstance(value, datetime.date):
            text = value.isoformat().removesuffix("T00:00:00")
        elif isinstance(value, float) and not value.is_integer():
            text = f"{value:.16e}"  # which no one could take for thousands
        else:
            text = str(value).strip()
        cell = cls(text)
        cell.value = value
        return cell


class Edits(NamedTuple):
    """How a table of results differs from the input's, for a target that changes that in place."""

    lines: np.ndarray  # (rows,) where each row is in the input, from 1; 0 for one that was added
    n_columns: int  # so many of the first columns are the input's
    changed: dict[Any, np.ndarray]  # for those of them that have changed, (rows,) where


class Target(Protocol):
    def save(
        self, stem: Path, frame: pd.DataFrame, units: dict[str, str] | None = None, edits: Edits | None = None
    ) -> None:
        """Write to ``stem`` with the format's ending. ``units`` go on a line under the header."""


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would run it."""
    return not text[:1].isalnum() and bool(_FORMULA.match(text))


def heading(frame: pd.DataFrame, header: bool, units: dict[str, str] | None) -> list[list[Any]]:
    """The lines above the values: the columns' names and their units, where there are any."""
    names = [name.partition(TWIN)[0] if isinstance(name, str) and TWIN in name else name for name in frame.columns]
    return ([names] if header else []) + ([[units.get(name, "") for name in frame]] if units else [])


@dataclass(frozen=True)
class TextTarget:
    """A leading apostrophe keeps text from being a formula. A byte-order mark is added only where Excel needs it."""

    delimiter: str = ","
    decimal: str = "."
    header: bool = True

    def save(
        self, stem: Path, frame: pd.DataFrame, units: dict[str, str] | None = None, edits: Edits | None = None
    ) -> None:
        lines = heading(frame, self.header, units)
        text = (self._text(pd.DataFrame(lines, dtype=object)) if lines else "") + self._text(frame.copy())
        with atomic(stem.with_suffix({"\t": ".tsv", " ": ".txt"}.get(self.delimiter, ".csv"))) as path:
            path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))

    def _guarded(self, cell: Any) -> Any:
        if isinstance(cell, float) and self.decimal != "." and not np.isnan(cell):  # pandas skips those among text
            return str(cell).replace(".", self.decimal)
        return "'" + cell if isinstance(cell, str) and is_formula(cell) else cell

    def _text(self, frame: pd.DataFrame) -> str:
        for k in np.flatnonzero([not pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]):
            frame.isetitem(k, pd.Series(list(map(self._guarded, frame.iloc[:, k].tolist())), frame.index, object))
        spaced = self.delimiter == " "
        quoting = csv.QUOTE_NONNUMERIC if self.decimal == "." and not spaced else csv.QUOTE_MINIMAL
        style: Any = {"sep": self.delimiter, "decimal": self.decimal, "quoting": quoting}
        return frame.to_csv(header=False, index=False, lineterminator="\n", na_rep="NaN" if spaced else "", **style)


@dataclass(frozen=True)
class ParquetTarget:
    """Columns that were not filled keep the types and metadata of the input's ``schema``."""

    partitions: tuple[str, ...] = ()
    schema: Any = None

    def save(
        self, stem: Path, frame: pd.DataFrame, units: dict[str, str] | None = None, edits: Edits | None = None
    ) -> None:
        plain = {
            name: column.dtype.numpy_dtype
            for name, column in frame.items()
            if isinstance(column.array, pd.arrays.IntegerArray | pd.arrays.BooleanArray) and not column.hasnans
        }
        # Numbers beside readings such as "<0.5" become text too.
        mixed = {name: "string" for name in (edits.changed if edits else ()) if frame[name].dtype == object}
        table = require("pyarrow", "parquet").Table.from_pandas(frame.astype(plain | mixed), preserve_index=False)
        table = table if edits is None or self.schema is None else self._as_given(table, edits)
        parquet = require("pyarrow.parquet", "parquet")
        if partitions := [name for name in self.partitions if name in frame and not frame[name].hasnans]:
            with atomic_folder(stem.with_suffix(".parquet")) as path:
                parquet.write_to_dataset(table, path, partitions, max_partitions=len(frame))
        else:
            with atomic(stem.with_suffix(".parquet")) as path:
                parquet.write_table(table, path)

    def _as_given(self, table: Any, edits: Edits) -> Any:
        for k, name in enumerate(table.column_names):
            if name in self.schema.names:
                field = self.schema.field(name).with_nullable(True)
                field = field.with_type(table.schema.field(k).type) if name in edits.changed else field
                with suppress(ValueError, NotImplementedError):  # it keeps the type that pandas gave it
                    table = table.set_column(k, field, table.column(k).cast(field.type))
        return table.replace_schema_metadata((self.schema.metadata or {}) | table.schema.metadata)


def save_by_surface(stem: Path, data: Data, columns: dict[str, Any]) -> None:
    """A table with a row for each surface, and the ids in front."""
    table = pd.DataFrame(columns)
    table.insert(0, data.id_name, data.names, allow_duplicates=True)
    TextTarget().save(stem, table)
