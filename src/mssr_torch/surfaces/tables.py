"""Surfaces from a long table: one reading a row."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces.batch import Surfaces, distinct_points
from mssr_torch.surfaces.dates import looks_like_date, parse_dates
from mssr_torch.surfaces.description import Description, geographic_axes
from mssr_torch.surfaces.roles import names_a_station, names_a_subject
from mssr_torch.surfaces.stations import StationNames
from mssr_torch.surfaces.times import Times

COUNTS_TIME = re.compile(r"t|date|datetime|time|timestep|timestamp|year|week|day|doy|hour", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The surfaces of a table, in the order in which their ids first appear."""

    surfaces: Surfaces
    ids: np.ndarray  # (n,)
    index: np.ndarray  # (rows,) the surface of each row
    points: np.ndarray  # (rows, dim) where a model has each row
    columns: Mapping[str, Any]
    stations: StationNames | None = None
    axis_type: Any = None  # of the one coordinate, if that holds dates or durations; the points are then days

    def describe(self, dates: str | None = None) -> Description:
        """``dates`` says how to read ids that are text."""
        names = tuple(map(str, self.columns["coords"]))
        about = Description(
            str(self.columns["value"]),
            axis_names=names,
            axis_has_dates=self.axis_type is not None and self.axis_type.kind == "M",
            geographic=geographic_axes(names, self.surfaces.sites.numpy()),
            lists_stations=self.stations is not None and self.stations.column in names,
            stations=self.stations,
        )
        return about.dated(lambda: times_of_ids(self.ids, self.columns.get("id"), dates))

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Mapping[str, Any], known: StationNames | None = None) -> "Table":
        """Read the rows.

        Args:
            columns: names the ``value``; the ``id``, unless there is one surface; and the ``coords``, unless there is
                one place. A single coordinate may hold the names of stations.
            known: the stations of a fitted model.
        """
        if isinstance(columns, Mapping) and "id" in columns:
            columns = {"coords": [], **columns}
        if not isinstance(columns, Mapping) or not {"coords", "value"} == set(columns) - {"id", "label"}:
            raise SettingError("columns", columns, "a dict with the keys coords and value, and perhaps id and label")
        coords = [columns["coords"]] if isinstance(columns["coords"], str) else list(columns["coords"])
        columns = {**columns, "coords": coords}
        for name in (columns.get("id", columns["value"]), *coords, columns["value"]):
            if name not in frame.columns:
                raise InputError(f"the table has no column {name!r}, only {', '.join(map(str, frame.columns))}")
        index, ids = pd.factorize(frame[columns["id"]] if "id" in columns else np.zeros(len(frame), int))
        if (index < 0).any():
            raise InputError(f"row {frame.index[index.argmin()]} has no {columns['id']}")
        axis = _as_times(frame[coords[0]]) if len(coords) == 1 else None
        if len(coords) == 1 and (lacking := frame[coords[0]].isna()).any():
            raise InputError(f"row {frame.index[lacking.argmax()]} has no {coords[0]}")
        stations = None
        if axis is None:
            points, stations = _places(frame, columns, known)
        else:
            points = Times.of(axis).days[:, None]
        surfaces = Surfaces(points, _numbers(frame[columns["value"]]), index, len(ids))
        return cls(surfaces, np.asarray(ids), index, points, columns, stations, None if axis is None else axis.dtype)

    @cached_property
    def cells(self) -> np.ndarray:
        """(rows,) the position of each row in the flattened (n, u) table of every surface at every site."""
        return self.index * len(self.surfaces.sites) + distinct_points(torch.tensor(self.points).double())[1].numpy()

    def per_surface(self, labels: np.ndarray, kind: str = "labels") -> np.ndarray:
        """(rows,) labels as (n,), with None for a surface that has none."""
        groups = pd.Series(labels).groupby(self.index)
        if (clash := groups.nunique() > 1).any():
            raise InputError(f"the rows of surface {self.ids[clash.argmax()]} have different {kind}")
        return groups.first().to_numpy()


def _places(
    frame: pd.DataFrame, columns: Mapping[str, Any], known: StationNames | None
) -> tuple[np.ndarray, StationNames | None]:
    """(rows, dim) each row's site; and the stations, if a column names them."""
    coords = columns["coords"]
    if not coords:
        return np.ones((len(frame), 1)), None
    if len(coords) == 1 and not pd.api.types.is_numeric_dtype(frame[coords[0]]):
        station, names = pd.factorize(frame[coords[0]])
        if pd.to_numeric(names, errors="coerce").isna().any() or names_a_subject(coords[0]):
            stations = StationNames.of(names, None, known, str(coords[0]))
            return stations.sites[station], stations
    points = np.stack([_numbers(frame[name]) for name in coords], 1)
    taken = [*coords, *(columns.get(role) for role in ("id", "value", "label"))]
    for name in frame.columns if len(coords) > 1 else ():
        if name in taken or not names_a_station(name):
            continue
        station, names = pd.factorize(frame[name])
        first = np.unique(station, return_index=True)[1]
        is_fixed = (station >= 0).all() and (points == points[first][station]).all()
        if is_fixed and len(names) < len(frame):
            stations = StationNames.of(names, points[first].astype(float), known, str(name))
            return stations.sites[station], stations
    return points, None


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
    places = dict(zip(columns["coords"], np.tile(points, (len(ids), 1)).T, strict=False))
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
