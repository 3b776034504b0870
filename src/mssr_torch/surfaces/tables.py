"""Surfaces from a long table: one reading a row."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces.batch import Surfaces


@dataclass(frozen=True)
class Table:
    """The surfaces of a table, in the order in which their ids first appear."""

    surfaces: Surfaces
    ids: np.ndarray  # (n,)
    labels: np.ndarray | None  # (n,)
    index: np.ndarray  # (rows,) the surface of each row
    columns: Mapping[str, Any]

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Mapping[str, Any]) -> "Table":
        """``columns`` names the ``id``, ``coords`` and ``value`` columns, and perhaps a ``label``."""
        if not isinstance(columns, Mapping) or not {"id", "coords", "value"} == set(columns) - {"label"}:
            raise SettingError("columns", columns, "a dict with the keys id, coords, value and perhaps label")
        coords = [columns["coords"]] if isinstance(columns["coords"], str) else list(columns["coords"])
        for name in (columns["id"], *coords, columns["value"]):
            if name not in frame.columns:
                raise InputError(f"the table has no column {name!r}, only {', '.join(map(str, frame.columns))}")
        index, ids = pd.factorize(frame[columns["id"]])
        if (index < 0).any():
            raise InputError(f"row {frame.index[index.argmin()]} has no {columns['id']}")
        points = np.stack([_numbers(frame[name]) for name in coords], 1)
        surfaces = Surfaces(points, _numbers(frame[columns["value"]]), index, len(ids))
        table = cls(surfaces, np.asarray(ids), None, index, {**columns, "coords": coords})
        label = columns.get("label")
        if label is None or label not in frame.columns:
            return table
        return cls(surfaces, table.ids, table.per_surface(frame[label].to_numpy()), index, table.columns)

    def per_surface(self, labels: np.ndarray) -> np.ndarray:
        """(rows,) labels as (n,), with None for a surface that has none."""
        groups = pd.Series(labels).groupby(self.index)
        if (clash := groups.nunique() > 1).any():
            raise InputError(f"the rows of surface {self.ids[clash.argmax()]} have different labels")
        return groups.first().to_numpy()


def long_table(
    columns: Mapping[str, Any], ids: np.ndarray, points: np.ndarray, fields: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A table of n surfaces at (q, dim) points, with a column for each (n, q) field."""
    places = dict(zip(columns["coords"], np.tile(points, (len(ids), 1)).T, strict=True))
    values = {name: field.ravel() for name, field in fields.items()}
    return pd.DataFrame({columns["id"]: ids.repeat(len(points)), **places, **values})


def _numbers(column: pd.Series) -> np.ndarray:
    if not pd.api.types.is_numeric_dtype(column):
        raise InputError(f"the column {column.name!r} must hold numbers, not {column.dtype}")
    return column.to_numpy(np.float32 if column.dtype == np.float32 else np.float64, na_value=np.nan)
