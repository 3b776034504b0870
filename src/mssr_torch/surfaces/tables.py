"""Surfaces from a long table: one reading a row."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces.batch import Surfaces
from mssr_torch.surfaces.dates import looks_like_date, parse_dates
from mssr_torch.surfaces.description import Description, geographic_axes
from mssr_torch.surfaces.times import Times

COUNTS_TIME = re.compile(r"t|date|datetime|time|timestep|timestamp|year|week|day|doy|hour", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The surfaces of a table, in the order in which their ids first appear."""

    surfaces: Surfaces
    ids: np.ndarray  # (n,)
    labels: np.ndarray | None  # (n,)
    index: np.ndarray  # (rows,) the surface of each row
    columns: Mapping[str, Any]
    axis_type: Any = None  # of the one coordinate, if that holds dates or durations; the points are then days

    def describe(self, dates: str | None = None) -> Description:
        """``dates`` says how to read ids that are text."""
        names = tuple(map(str, self.columns["coords"]))
        geographic = geographic_axes(names, self.surfaces.sites.numpy())
        about = Description(str(self.columns["value"]), axis_names=names, geographic=geographic)
        about = replace(about, axis_has_dates=self.axis_type is not None and self.axis_type.kind == "M")
        return about.dated(lambda: times_of_ids(self.ids, self.columns.get("id"), dates))

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Mapping[str, Any]) -> "Table":
        """``columns`` names ``coords``, ``value`` and perhaps ``label``; and ``id``, unless there is one surface."""
        if not isinstance(columns, Mapping) or not {"coords", "value"} == set(columns) - {"id", "label"}:
            raise SettingError("columns", columns, "a dict with the keys coords and value, and perhaps id and label")
        coords = [columns["coords"]] if isinstance(columns["coords"], str) else list(columns["coords"])
        for name in (columns.get("id", coords[0]), *coords, columns["value"]):
            if name not in frame.columns:
                raise InputError(f"the table has no column {name!r}, only {', '.join(map(str, frame.columns))}")
        index, ids = pd.factorize(frame[columns["id"]] if "id" in columns else np.zeros(len(frame), int))
        if (index < 0).any():
            raise InputError(f"row {frame.index[index.argmin()]} has no {columns['id']}")
        axis = _as_times(frame[coords[0]]) if len(coords) == 1 else None
        if axis is not None and axis.isna().any():
            raise InputError(f"row {frame.index[axis.isna().argmax()]} has no {coords[0]}")
        points = np.stack([_numbers(frame[name]) for name in coords], 1) if axis is None else Times.of(axis).days
        surfaces = Surfaces(points, _numbers(frame[columns["value"]]), index, len(ids))
        table = cls(surfaces, np.asarray(ids), None, index, {**columns, "coords": coords})
        table = table if axis is None else replace(table, axis_type=axis.dtype)
        label = columns.get("label")
        if label is None or label not in frame.columns:
            return table
        return replace(table, labels=table.per_surface(frame[label].to_numpy()))

    def with_dates(self, result: pd.DataFrame) -> pd.DataFrame:
        """A ``long_table`` of these surfaces, with its axis in the type that the table's had."""
        if self.axis_type is None:
            return result
        name = self.columns["coords"][0]
        axis = pd.to_timedelta((result[name] * 86_400_000).round(), "ms")
        if self.axis_type.kind == "M":
            axis = axis + pd.Timestamp(0, tz="UTC" if getattr(self.axis_type, "tz", None) else None)
        return result.assign(**{name: axis.astype(self.axis_type)})

    def per_surface(self, labels: np.ndarray) -> np.ndarray:
        """(rows,) labels as (n,), with None for a surface that has none."""
        groups = pd.Series(labels).groupby(self.index)
        if (clash := groups.nunique() > 1).any():
            raise InputError(f"the rows of surface {self.ids[clash.argmax()]} have different labels")
        return groups.first().to_numpy()


def times_of_ids(ids: np.ndarray, column: object, dates: str | None = None) -> Times | None:
    """Ids as times: dates of any kind, or numbers in a column whose name says that they count time."""
    if dates == "none" or column is None or not len(ids):
        return None
    if ids.dtype.kind in "mM" or isinstance(ids[0], datetime.date | pd.Period) or hasattr(ids[0], "calendar"):
        return Times.of(ids)
    times = parse_dates(ids.tolist(), dates)
    numbers = pd.to_numeric(pd.Series(ids), errors="coerce")
    if times is None and COUNTS_TIME.fullmatch(str(column)) and numbers.notna().all():
        return Times.of(numbers.to_numpy(float))
    return times


def long_table(
    columns: Mapping[str, Any], ids: np.ndarray, points: np.ndarray, fields: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A table of n surfaces at (q, dim) points, with a column for each (n, q) field."""
    places = dict(zip(columns["coords"], np.tile(points, (len(ids), 1)).T, strict=True))
    values = {name: field.ravel() for name, field in fields.items()}
    keys = {columns["id"]: ids.repeat(len(points))} if "id" in columns else {}
    return pd.DataFrame(keys | places | values)


def _as_times(column: pd.Series) -> pd.Series | None:
    """The column as dates or durations, if it holds those."""
    if column.dtype.kind in "mM":
        return column
    first = next(iter(column.dropna()), None)
    if isinstance(first, str) and looks_like_date(first):
        times = parse_dates(column.tolist())
        return None if times is None else pd.Series(pd.to_datetime((times.days * 86400).round(), unit="s"))
    return pd.to_datetime(column) if isinstance(first, datetime.date) else None


def _numbers(column: pd.Series) -> np.ndarray:
    if not pd.api.types.is_numeric_dtype(column):
        raise InputError(f"the column {column.name!r} must hold numbers, not {column.dtype}")
    return column.to_numpy(np.float32 if column.dtype == np.float32 else np.float64, na_value=np.nan)
