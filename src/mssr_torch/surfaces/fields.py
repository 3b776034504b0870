"""Surfaces from an xarray variable, whatever the order of its axes."""

import math
import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mssr_torch.errors import InputError
from mssr_torch.limits import MAX_POINTS_PER_SURFACE, check_count, check_memory
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.axes import Axes, role
from mssr_torch.surfaces.coding import OF_STORAGE, PACKING, Coding, is_map_of_classes
from mssr_torch.surfaces.dates import parse_dates
from mssr_torch.surfaces.description import STATIONS, Description, in_degrees
from mssr_torch.surfaces.geometry import CRS_KEYS
from mssr_torch.surfaces.grid import Grid
from mssr_torch.surfaces.quality import Quality, Rule
from mssr_torch.surfaces.stations import StationNames, Stations
from mssr_torch.surfaces.times import Times


@dataclass(frozen=True)
class Field:
    """A variable as an (n, *frame.shape) array of readings that is read as needed, with the way back."""

    original: xr.DataArray
    along: tuple[Hashable, ...]  # the dimensions that number the surfaces
    dims: tuple[Hashable, ...]  # those of one surface
    frame: Grid | Stations
    description: Description
    coding: Coding
    cells: np.ndarray | None = None  # for records: each one's flat position in the array, or -1
    flags: tuple[Quality, ...] = ()  # the coordinates that say which values are good

    @classmethod
    def of(
        cls,
        variable: Any,
        along: Sequence[Hashable] | None = None,
        space: Sequence[Hashable] = (),
        stations: StationNames | None = None,
    ) -> "Field":
        """Read a variable, and obey the flags among its coordinates.

        Args:
            along: the dimensions that number the surfaces. By default, the first that can.
            space: fixes the order of the others.
            stations: those that a fitted model knows.
        """
        variable = _decoded(variable)
        axes = Axes(variable)
        coding = _trusted(variable)
        about = _described(variable, coding)
        if axes.is_records and not space:
            return replace(_records(axes, about, coding), flags=_declared_flags(variable))
        known = bool(space) and set(space) <= set(axes.long) and len(axes.long) <= len(space) + len(along or "1")
        if along is None:
            options = [dim for dim in axes.long if dim not in space] if known else axes.surface_dims()
            if not known and len(axes.long) <= 2 < variable.ndim and all(axes.roles[dim] != "T" for dim in options):
                options = []  # a single map, not a stack of curves
            along = options[:1]
        dims = [dim for dim in axes.long if dim not in along]
        if known and set(dims) == set(space):
            dims = list(space)
        else:
            axes.check_space(dims)
            if all(axes.roles[dim] for dim in dims):
                dims.sort(key=lambda dim: "TZYX".index(axes.roles[dim] or ""))
        size = math.prod(variable.sizes[dim] for dim in dims)
        check_count(size, MAX_POINTS_PER_SURFACE, "points a surface", "crop or thin the data")
        frame, about = (_stations if axes.scattered in dims else _grid)(axes, dims, about, stations)
        about = about.dated(lambda: _times(axes, along))
        return cls(variable, tuple(along), tuple(dims), frame, about, coding, flags=_declared_flags(variable))

    def without(self, sentinels: list[float]) -> "Field":
        """With further numbers that mean "missing", whether they are given as stored or as read."""
        coding = self.coding
        stored = [*sentinels, *((number - float(coding.offset)) / float(coding.scale) for number in sentinels)]
        if coding.dtype.kind != "f":
            stored = [round(number) for number in stored if abs(number) < 2**64]
        return replace(self, coding=replace(coding, codes=(*coding.codes, *stored)))

    @property
    def dtype(self) -> np.dtype:
        return self.original.dtype

    def __len__(self) -> int:
        if self.cells is not None:
            return len(self.description.times or ())
        return math.prod(self.original.sizes[dim] for dim in self.along)

    @property
    def is_sliceable(self) -> bool:
        """Whether some surfaces can be read, or written, without the rest."""
        return len(self.along) == 1

    def __getitem__(self, rows: Any) -> np.ndarray:
        """(k, *frame.shape) readings, with NaN for all else."""
        piece = self.original.isel({self.along[0]: rows}) if self.is_sliceable else self.original
        check_memory(24 * piece.size, f"reading {piece.name}", "select a part of it")
        values = as_floats(piece.values).numpy()
        values[self.coding.rejects(values)] = np.nan
        for accepts in self.flags:
            values[~accepts(piece).broadcast_like(piece).transpose(*piece.dims).values] = np.nan
        if self.cells is None:
            arranged = values.transpose(self.order).reshape(-1, *self.frame.shape)
        else:
            arranged = np.full((len(self), *self.frame.shape), np.nan, values.dtype)
            given = (self.cells >= 0) & ~np.isnan(values)
            arranged.flat[self.cells[given]] = values[given]
        return arranged if self.is_sliceable else arranged[rows]

    @property
    def order(self) -> list[int]:
        """The variable's axes: those that number the surfaces, then those of one surface, then any of length one."""
        first = [self.original.dims.index(dim) for dim in (*self.along, *self.dims)]
        return first + [axis for axis in range(self.original.ndim) if axis not in first]

    def aligned(self, mask: Any) -> Any:
        """A map in the axes of one surface. An xarray one is matched by its coordinates, and may lack some axes."""
        if not isinstance(mask, xr.DataArray):
            return mask
        mask = mask.squeeze([dim for dim in mask.dims if dim not in self.dims and mask.sizes[dim] == 1], drop=True)
        if not set(mask.dims) <= set(self.dims):
            raise InputError(f"the mask has the dimensions {mask.dims}, but a surface has {self.dims}")
        for dim in mask.dims:
            if dim in mask.indexes and dim in self.original.indexes:
                wanted = self.original.indexes[dim]
                given = mask.indexes[dim]
                if wanted.dtype.kind in "iuf":
                    apart = wanted.to_numpy(float)[:, None] - given.to_numpy(float)
                    apart = np.abs((apart + 180) % 360 - 180 if role(dim, mask[dim]) == "longitude" else apart)
                    at = np.where(apart.min(1) <= 0.25 * np.abs(np.diff(wanted)).min(), apart.argmin(1), -1)
                else:
                    at = given.get_indexer(wanted)
                if (at < 0).any():
                    raise InputError(f"the mask has no {dim} {wanted[at.argmin()]}: put it on the data's grid")
                mask = mask.isel({dim: at})
            elif mask.sizes[dim] != self.original.sizes[dim]:
                raise InputError(f"the mask has {mask.sizes[dim]} along {dim}, not {self.original.sizes[dim]}")
        sizes = {dim: self.original.sizes[dim] for dim in self.dims}
        return mask.variable.fillna(0).set_dims(sizes).transpose(*self.dims).values

    def stored(self, values: np.ndarray) -> np.ndarray:
        """(k, *frame.shape) values in the variable's own axes. k is n, unless the field is sliceable."""
        if self.cells is not None:
            return np.where(self.cells >= 0, values.ravel()[self.cells], np.nan)
        sizes = dict(self.original.sizes) | ({self.along[0]: len(values)} if self.is_sliceable else {})
        shape = [sizes[self.original.dims[axis]] for axis in self.order]
        return values.reshape(shape).transpose(np.argsort(self.order))

    def restore(self, values: np.ndarray) -> xr.DataArray:
        """``stored``, with the coordinates, and the attributes that still hold."""
        result = self.original.copy(deep=False, data=self.stored(values))
        result.attrs = {key: value for key, value in result.attrs.items() if key not in OF_STORAGE}
        result.encoding = {}
        return result


def _decoded(variable: Any) -> xr.DataArray:
    if isinstance(variable, xr.Dataset):  # of several variables, each is a channel
        if len(variable.data_vars) != 1:
            raise InputError(f"choose one variable of the Dataset: {', '.join(map(str, variable.data_vars))}")
        variable = next(iter(variable.data_vars.values()))
    if any(key in variable.attrs for key in PACKING):  # opened with mask_and_scale=False
        decoded = xr.decode_cf(xr.Dataset({"_": variable.variable}), decode_times=False, decode_timedelta=False)
        variable = xr.DataArray(decoded["_"].variable, variable.coords, name=variable.name)
        variable.encoding = decoded["_"].encoding
    return variable


def _trusted(variable: xr.DataArray) -> Coding:
    """Arithmetic keeps a variable's attributes but drops its packing, after which its range may mean nothing."""
    coding = Coding.of(variable)
    if "dtype" not in variable.encoding and np.isfinite(coding.valid).any():
        values = as_floats(variable.values).numpy()
        if coding.rejects(values).sum() > 0.5 * np.isfinite(values).sum():
            message = f"most values lie outside the valid range {coding.valid}, so it is taken to be stale and ignored"
            warnings.warn(message, stacklevel=2)
            return Coding(coding.dtype)
    return coding


def _described(variable: xr.DataArray, coding: Coding) -> Description:
    """What the attributes say: the quantity, the projection, and the units of the coordinates."""
    mappings = [own.attrs for own in variable.coords.values() if is_grid_mapping(own)]
    kept = ("units", "standard_name", "long_name", "axis", "positive")
    return Description(
        None if variable.name is None else str(variable.name),
        variable.attrs.get("units"),
        coding.bounds,
        standard_name=variable.attrs.get("standard_name"),
        projection=dict(mappings[0]) if mappings else {},
        axis_attributes={
            str(name): {key: own.attrs[key] for key in kept if key in own.attrs}
            for name, own in variable.coords.items()
        },
        holds_classes="flag_meanings" in variable.attrs and is_map_of_classes(variable),
    )


def is_grid_mapping(variable: Any) -> bool:
    """Whether a variable only states a projection."""
    return variable.size == 1 and bool({"grid_mapping_name", *CRS_KEYS} & set(variable.attrs))


def is_flag_of(variable: Any, name: Hashable, other: Any) -> bool:
    """Whether the variable ``other``, of that name, holds CF flags on the readings of ``variable``."""
    is_named = str(name) in str(variable.attrs.get("ancillary_variables", "")).split()
    is_titled = re.search("flag|qual|q[ac]", f"{name} {other.attrs.get('standard_name', '')}".lower())
    return "flag_meanings" in other.attrs and (is_named or (bool(is_titled) and other.dims == variable.dims))


def _declared_flags(variable: xr.DataArray) -> tuple[Quality, ...]:
    flags = {str(name): own.attrs for name, own in variable.coords.items() if is_flag_of(variable, name, own)}
    return tuple(Quality(name, own, rule) for name, own in flags.items() if (rule := Rule.declared(own)))


def _station_names(variable: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    """The coordinate that gives each station along a dimension a name of its own, if there is one."""
    along = [own for own in variable.coords.values() if own.dims == (dim,)]
    named = [own for own in along if own.dtype.kind in "OSUT" or "cf_role" in own.attrs or own.name == dim]
    named.sort(key=lambda own: ("cf_role" not in own.attrs, own.dtype.kind not in "OSUT"))
    return next((own for own in named if len(set(own.values.tolist())) == own.size), None)


def _times(axes: Axes, along: Sequence[Hashable]) -> Times | None:
    variable = axes.variable
    if len(along) > 1:
        return None
    names = [name for name in (*along, axes.time) if name in variable.coords and axes.kinds[name] == "T"]
    for name in names:
        coordinate = variable[name]
        n = variable.sizes[along[0]] if along else 1
        if coordinate.size == n and (n == 1 or coordinate.dims == tuple(along)):
            has_zone = getattr(coordinate.dtype, "tz", None) is not None
            return times_of(coordinate.to_index() if has_zone else coordinate.values.ravel(), coordinate.attrs)
    if along and along[0] in variable.coords and hasattr(variable[along[0]].values[0], "calendar"):
        return Times.of(variable[along[0]].values)
    return None


def times_of(values: Any, attributes: dict[str, Any]) -> Times | None:
    if isinstance(values[0], str | bytes):
        return parse_dates(values.astype(str).tolist())
    return Times.of(values, str(attributes.get("units", "")), str(attributes.get("calendar", "standard")))


def _positions(variable: xr.DataArray, name: Hashable, is_longitude: bool) -> np.ndarray:
    axis = np.asarray(variable[name]).ravel()
    if axis.dtype.kind in "mM":
        return (axis - axis[0]) / np.timedelta64(1, "D")
    if axis.dtype.kind not in "iuf":
        return np.arange(len(axis), dtype=float)
    steps = np.diff(axis.astype(float))
    if is_longitude and not ((steps > 0).all() or (steps < 0).all()):
        return np.unwrap(axis.astype(float), period=360)  # a map across the date line
    return axis


def _grid(axes: Axes, dims: list[Hashable], about: Description, known: StationNames | None) -> tuple[Grid, Description]:
    variable = axes.variable
    shape = [axes.variable.sizes[dim] for dim in dims]
    names = [axes.horizontal.get(axes.roles[dim] or "", dim) for dim in dims]
    coords = [_positions(variable, n, axes.roles[d] == "X") for n, d in zip(names, dims, strict=True)]
    has_coords = any(name in variable.coords for name in names)
    if len(dims) == 1 and (STATIONS.fullmatch(str(dims[0])) or variable[dims[0]].dtype.kind in "OSUT"):
        about = replace(about, lists_stations=True)
        if (called := _station_names(variable, dims[0])) is not None and variable[dims[0]].dtype.kind in "OSUT":
            stations = StationNames.of(called.values.astype(str), None, known, str(called.name))
            stations = stations if known else replace(stations, sites=coords[0][:, None])
            about = replace(about, stations=stations)
            coords = [stations.sites[:, 0]]
    lon_lat = axes.globe
    if lon_lat is not None and not set(lon_lat) <= set(names):
        spanned = [dim for dim in dims if axes.roles[dim] in ("X", "Y")]
        lon, lat = (_over(variable, name, spanned) for name in lon_lat)
        if lon.ndim == 2 and not has_coords and (lon == lon[:1]).all() and (lat == lat[:, :1]).all():
            coords[-2:] = [lat[:, 0], np.unwrap(lon[0], period=360)]
            names[-2:] = lon_lat[::-1]
            has_coords = True
        elif lon.ndim == 2:
            about = replace(about, places=np.stack([lon, lat], -1))
    if not has_coords:
        return Grid.of(shape or [1]), about
    about = replace(about, axis_names=tuple(map(str, names[::-1])))
    if lon_lat is not None and set(lon_lat) <= set(names):
        x, y = (names.index(name) for name in lon_lat)
        if in_degrees(coords[x], coords[y]):
            about = replace(about, geographic=(len(dims) - 1 - x, len(dims) - 1 - y))
    return Grid.of(shape, coords), about


def _over(variable: xr.DataArray, name: Hashable, dims: Sequence[Hashable]) -> np.ndarray:
    """A coordinate's values over ``dims``."""
    coordinate = variable[name].variable
    coordinate = coordinate.isel({dim: 0 for dim in coordinate.dims if dim not in dims})
    return coordinate.set_dims({dim: variable.sizes[dim] for dim in dims}).transpose(*dims).values


def _scattered(axes: Axes, names: list[Hashable], points: np.ndarray, about: Description) -> Description:
    on_globe = axes.globe == tuple(names[:2]) and in_degrees(points[..., 0], points[..., 1])
    return replace(about, axis_names=tuple(map(str, names)), geographic=(0, 1) if on_globe else None)


def _stations(
    axes: Axes, dims: list[Hashable], about: Description, known: StationNames | None
) -> tuple[Stations, Description]:
    names = [axes.horizontal["X"], axes.horizontal["Y"], *(dim for dim in dims if dim != axes.scattered)]
    points = np.stack([_over(axes.variable, name, dims).astype(float) for name in names], -1)
    if len(dims) == 1 and (called := _station_names(axes.variable, dims[0])) is not None:
        stations = StationNames.of(called.values.astype(str), points, known, str(called.name))
        about = replace(about, stations=stations)
        points = stations.sites
    return Stations.of(points), _scattered(axes, names, points, about)


def _records(axes: Axes, about: Description, coding: Coding) -> Field:
    """Entries that each have a time and a place, as a table of the distinct times by the distinct places."""
    variable = axes.variable
    names = [axes.horizontal["X"], axes.horizontal["Y"]]
    when = _over(variable, axes.time, variable.dims)
    points = np.stack([_over(variable, name, variable.dims).astype(float) for name in names], -1)
    known = np.isfinite(points).all(-1) & ~xr.DataArray(when).isnull().values
    moments, surface = np.unique(when[known], return_inverse=True)
    places, station = np.unique(points[known], axis=0, return_inverse=True)
    check_memory(24 * len(moments) * len(places), "a table of every time at every place", "bin the times first")
    cells = np.full(variable.shape, -1)
    cells[known] = surface * len(places) + station.ravel()
    if len(np.unique(cells[known])) < known.sum():
        raise InputError(f"{variable.name} has several values for one time and place: select one level or sensor")
    about = replace(_scattered(axes, names, places, about), times=times_of(moments, variable[axes.time].attrs))
    return Field(variable, (), (), Stations.of(places), about, coding, cells)
