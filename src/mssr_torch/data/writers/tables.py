"""Tables: filled readings, grids, and labels keyed by the user's ids."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.collection import Collection, Filled
from mssr_torch.files import atomic
from mssr_torch.surfaces.tables import long_table

_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.]*$)")


def as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return "'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell


def suffix_for(delimiter: str) -> str:
    return {"\t": ".tsv", " ": ".txt"}.get(delimiter, ".csv")


def write_csv(path: Path, frame: pd.DataFrame, delimiter: str = ",", decimal: str = ".", header: bool = True) -> None:
    """Text is never a formula. A byte-order mark is added only where Excel needs it."""
    frame = frame.rename(columns=as_text)
    for k in np.flatnonzero([not pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]):
        frame.isetitem(k, frame.iloc[:, k].astype(object).map(as_text))
    quoting = csv.QUOTE_NONNUMERIC if decimal == "." and delimiter != " " else csv.QUOTE_MINIMAL
    blank = "NaN" if delimiter == " " else ""
    text = frame.to_csv(
        sep=delimiter, decimal=decimal, header=header, index=False, quoting=quoting, na_rep=blank, lineterminator="\n"
    )
    with atomic(path) as temporary:
        temporary.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


@dataclass(frozen=True)
class TableForm:
    frame: pd.DataFrame
    columns: dict[str, Any]
    delimiter: str | None  # None for Parquet
    decimal: str

    def _save(self, folder: Path, name: str, table: pd.DataFrame) -> None:
        if self.delimiter is not None:
            write_csv(folder / (name + suffix_for(self.delimiter)), table, self.delimiter, self.decimal)
            return
        with atomic(folder / f"{name}.parquet") as path:
            table.to_parquet(path, index=False)

    def _long(self, collection: Collection, points: np.ndarray, mean: np.ndarray, std: np.ndarray) -> pd.DataFrame:
        value = self.columns["value"]
        return long_table(self.columns, collection.names, points, {value: mean, f"{value}_std": std})

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        """Every surface at every station. The input's rows and other columns come along unchanged."""
        surface, coords, value = self.columns["id"], self.columns["coords"], self.columns["value"]
        table = self._long(collection, collection.source.sites.numpy(), filled.mean.numpy(), filled.std.numpy())
        table["imputed"] = ~filled.observed.numpy().ravel()
        given = self.frame.astype(dict.fromkeys(coords, float)).drop(
            columns=[f"{value}_std", "imputed"], errors="ignore"
        )
        table = table.merge(given.rename(columns={value: "_given"}), "left", [surface, *coords])
        table[value] = table.pop("_given").where(~table["imputed"]).fillna(table[value])  # two readings stay two
        for name in given.columns.difference([surface, value, *coords]):
            # Added rows take what belongs to their station, such as its name, or to their surface.
            for keys in (coords, [surface]):
                if given.groupby(keys)[name].nunique().max() <= 1:
                    table[name] = table[name].where(table[name].notna(), table.groupby(keys)[name].transform("first"))
        self._save(folder, "filled", table[[*given.columns, f"{value}_std", "imputed"]])

    def write_grid(
        self, folder: Path, collection: Collection, points: np.ndarray, mean: np.ndarray, std: np.ndarray
    ) -> None:
        """Every surface at (q, dim) points, from (n, q) estimates."""
        self._save(folder, "grid", self._long(collection, points, mean, std))
