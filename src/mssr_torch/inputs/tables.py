"""A long table as ``Data``, and results as its own rows followed by those that it lacked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mssr_torch.inputs.forms import Form
from mssr_torch.inputs.groups import subject_column
from mssr_torch.inputs.labels import aligned
from mssr_torch.inputs.sentinels import is_sentinel
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.stations import StationNames
from mssr_torch.surfaces.tables import Table


@dataclass(frozen=True, kw_only=True, eq=False)
class TableForm(Form):
    """Of the rows of a ``frame``, in which gaps are NaN."""

    frame: pd.DataFrame
    table: Table

    def per_surface(self, values: Any, name: str = "y") -> Any:
        """They may also be given for each row, or as the name of a column."""
        table = self.table
        if values is None:
            return None
        if isinstance(values, str) and values in self.frame:
            return table.per_surface(self.frame[values].to_numpy(), values)
        if len(values) == len(table.index) != len(self.source):
            return table.per_surface(np.asarray(aligned(values, self.frame.index, name)))
        return aligned(values, pd.Index(table.ids), name)

    @property
    def key_columns(self) -> list[Any]:
        """Those that say whose a reading is, and where."""
        columns = self.table.columns
        keys = [*([columns["id"]] if "id" in columns else []), *columns["coords"]]
        stations = self.table.stations
        return [*keys, *(name for name in self.frame if stations and str(name) == stations.column and name not in keys)]

    def restore(self, values: Tensor, readings: bool = True) -> pd.DataFrame:
        table = self.table
        name = table.columns["value"]
        flat = values.numpy().ravel()
        own = flat[table.cells]
        if readings:  # each of several readings at one point stays as it is
            given = self.frame[name].to_numpy(own.dtype, na_value=np.nan)
            own = np.where(np.isnan(given), own, given)
        result = self.frame[self.key_columns].copy()
        result[name] = own
        added = np.setdiff1d(np.arange(len(flat)), table.cells)
        if not len(added):
            return result
        further = self.rows_at(added)
        further[name] = flat[added]
        start = result.index.max() + 1 if pd.api.types.is_integer_dtype(result.index) else len(result)
        return pd.concat([result, further.set_axis(pd.RangeIndex(start, start + len(added)))])

    def rows_at(self, cells: np.ndarray) -> pd.DataFrame:
        """The key columns for (k,) of the table's ``cells``, copied from rows of the same surface or the same site."""
        table = self.table
        n_sites = len(table.surfaces.sites)
        of_surface = np.unique(table.index, return_index=True)[1][cells // n_sites]
        of_site = np.unique(table.cells % n_sites, return_index=True)[1][cells % n_sites]
        rows = {name: of_surface if name == table.columns.get("id") else of_site for name in self.key_columns}
        return pd.DataFrame({name: self.frame[name].array[own] for name, own in rows.items()})


def from_table(
    frame: pd.DataFrame,
    columns: Mapping[str, Any],
    codes: list[float],
    known: StationNames | None = None,
    dates: str | None = None,
) -> Data:
    """Read one reading a row.

    Args:
        columns: as for ``Table.of``, and perhaps with a ``label``.
        codes: the numbers that mean "missing".
        known: the stations of a fitted model.
        dates: how to read ids that are text.
    """
    value = columns.get("value") if isinstance(columns, Mapping) else None
    if codes and value in frame and pd.api.types.is_numeric_dtype(frame[value]):
        numbers = frame[value].to_numpy(np.float32 if frame[value].dtype == np.float32 else float, na_value=np.nan)
        frame = frame.copy()
        frame[value] = np.where(is_sentinel(numbers, codes), np.nan, numbers)
    table = Table.of(frame, columns, known)
    label = columns.get("label") if columns.get("label") in frame else None
    taken = [*table.columns["coords"], value, label, columns.get("id")]
    subject = subject_column(frame[[name for name in frame if name not in taken]], table.index)
    return Data(
        table.surfaces,
        table.describe(dates),
        ids=table.ids,
        id_name=str(columns.get("id", "id")),
        labels=None if label is None else table.per_surface(frame[label].to_numpy()),
        label_name=label,
        groups=None if subject is None else table.per_surface(frame[subject].to_numpy()),
        group_name=subject,
        form=TableForm(source=table.surfaces, frame=frame, table=table),
    )
