"""Surfaces from an xarray variable, whatever the order of its axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mssr_torch.errors import InputError
from mssr_torch.surfaces.grid import Grid

_NAMES = {
    "T": ("time", "t", "date", "day", "month", "year", "time_counter", "valid_time"),
    "Z": ("depth", "level", "lev", "z", "height", "altitude", "plev"),
    "Y": ("lat", "latitude", "y", "nlat", "northing", "row"),
    "X": ("lon", "longitude", "x", "nlon", "easting", "col", "column"),
}


def axis_role(variable: Any, dim: str) -> str | None:
    """T, Z, Y or X, by the CF conventions or else by name; None if neither tells."""
    attributes = variable[dim].attrs
    units = str(attributes.get("units", "")).lower()
    if attributes.get("axis") in _NAMES:
        return attributes["axis"]
    if " since " in units or variable[dim].dtype.kind == "M":
        return "T"
    if units.startswith("degree") and units.endswith(("east", "north")):
        return "X" if units.endswith("east") else "Y"
    known = (str(dim).lower(), attributes.get("standard_name"))
    return next((role for role, names in _NAMES.items() if any(name in names for name in known)), None)


def surface_dims(variable: Any) -> list[str]:
    """The dimensions that could number the surfaces: time if there is one, else any that is not spatial."""
    roles = {dim: axis_role(variable, dim) for dim in variable.dims if variable.sizes[dim] > 1}
    return [d for d, role in roles.items() if role == "T"] or [d for d, role in roles.items() if role is None]


@dataclass(frozen=True)
class Field:
    """A variable arranged as (surface, …, y, x), with the way back."""

    original: Any
    arranged: Any
    grid: Grid
    has_coords: bool

    @classmethod
    def of(cls, variable: Any, along: str | None = None, spatial: Sequence[str] = ()) -> "Field":
        """Surfaces run ``along`` a dimension, by default the first that can. ``spatial`` fixes the others' order."""
        if hasattr(variable, "data_vars"):
            if len(variable.data_vars) != 1:
                raise InputError(f"choose one variable of the Dataset: {', '.join(map(str, variable.data_vars))}")
            variable = next(iter(variable.data_vars.values()))
        singles = [dim for dim in variable.dims if variable.sizes[dim] == 1]
        long = [dim for dim in variable.dims if dim not in singles]
        known = bool(spatial) and set(spatial) <= set(long) and len(long) <= len(spatial) + 1
        if along is None:
            options = [dim for dim in long if dim not in spatial] if known else surface_dims(variable)
            if not known and singles and all(axis_role(variable, dim) != "T" for dim in options) and len(long) <= 2:
                options = []  # a single map, not a stack of curves
            along = options[0] if options else None
        rest = [dim for dim in long if dim != along]
        if known and set(rest) == set(spatial):
            rest = list(spatial)
        elif all(axis_role(variable, dim) for dim in rest):
            rest.sort(key=lambda dim: "TZYX".index(axis_role(variable, dim) or ""))
        arranged = variable.squeeze([dim for dim in singles if dim != along], drop=True)
        arranged = arranged.transpose(along, *rest) if along else arranged.transpose(*rest).expand_dims("_surface")
        has_coords = any(dim in variable.coords for dim in rest)
        coords = [_positions(variable, dim) for dim in rest] if has_coords else None
        return cls(variable, arranged, Grid.of(arranged.shape[1:], coords), has_coords)

    @property
    def dims(self) -> list[str]:
        return list(self.arranged.dims[1:])

    def restore(self, values: np.ndarray) -> Any:
        """(n, *grid.shape) values in the original's axes, with its coordinates and attributes."""
        names = self.arranged.dims
        order = [names.index(dim) for dim in self.original.dims if dim in names]
        order += [axis for axis in range(len(names)) if axis not in order]
        return self.original.copy(deep=False, data=values.transpose(order).reshape(self.original.shape))


def _positions(variable: Any, dim: str) -> np.ndarray:
    axis = np.asarray(variable[dim])
    if axis.dtype.kind in "mM":
        return (axis - axis[0]) / np.timedelta64(1, "D")
    if axis.dtype.kind not in "iuf":
        return np.arange(len(axis), dtype=float)
    steps = np.diff(axis.astype(float))
    if axis_role(variable, dim) == "X" and not ((steps > 0).all() or (steps < 0).all()):
        return np.unwrap(axis.astype(float), period=360)  # a map across the date line
    return axis
