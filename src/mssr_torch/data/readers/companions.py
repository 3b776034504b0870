"""What accompanies the readings: their known errors, covariates, and tables or maps of places."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch import limits
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.bytes import read_bytes
from mssr_torch.data.readers.headers import Body, coordinate_names
from mssr_torch.data.readers.sheets import read_sheet
from mssr_torch.data.readers.stations import StationList
from mssr_torch.data.writers.estimates import writer_of
from mssr_torch.data.writers.tables import TableWriter
from mssr_torch.errors import InputError, SettingError
from mssr_torch.inputs.covariates import with_covariate
from mssr_torch.surfaces import ArraySource, Data, Description, Source, Surfaces, Times
from mssr_torch.surfaces.description import geographic_axes
from mssr_torch.surfaces.geometry import check_same_projection, wrapped
from mssr_torch.surfaces.sources import Scaled, WithErrors, pieces
from mssr_torch.surfaces.stations import StationNames

# Places are the same if they differ by less than this share of the data's extent, as rounding makes them.
SAME_PLACE = 1e-5

Read = Callable[[Path, ReadOptions], Data]
_OF_THE_READINGS = (
    "errors",
    "covariates",
    "label",
    "angle",
    "limit",
    "samples",
    "scale",
    "colour",
    "channel",
    "quality",
    "groups",
    "units",
)
_OF_THE_READINGS += tuple(f"quality_{rule}" for rule in ("keep", "drop", "min", "max"))  # type: ignore[assignment]


def other_quantity(
    read: Read, path: Path, options: ReadOptions, main: Data, name: object, variable: object = None
) -> Data:
    """Another column, variable or layer of the same file; or another file of the same form."""
    plain = replace(options, **{key: getattr(ReadOptions, key) for key in _OF_THE_READINGS})
    if isinstance(name, str) and Path(name).expanduser().exists():
        return read(Path(name).expanduser(), replace(plain, variable=variable, value=None, format="auto", mask="none"))
    if isinstance(form := writer_of(main), TableWriter):
        coords = form.table.columns["coords"]
        return read(path, replace(plain, value=name, id=form.id_option, coords=coords or None, is_listed=True))
    return read(path, replace(plain, variable=name, mask="none" if main.source.grid else plain.mask))


def at_sites(other: Data, main: Data) -> Data:
    """The other data within the main one's domain."""
    source = other.source
    grid = main.source.grid
    if grid is None or not isinstance(source, ArraySource) or source.grid is None or source.grid.shape != grid.shape:
        return other
    if other.about.axis_names and main.about.axis_names and not torch.allclose(source.grid.points, grid.points):
        return other
    return replace(other, source=ArraySource(source.array, grid))


def with_errors(read: Read, path: Path, options: ReadOptions, main: Data) -> Data:
    errors = options.errors
    if isinstance(errors, Real) and not isinstance(errors, bool):
        return replace(main, errors=float(errors))
    if main.has_angles or isinstance(errors, list) != bool(main.about.channels):
        raise SettingError("data.errors", errors, "a number, or one name for each quantity, which is no angle")
    found = at_sites(other_quantity(read, path, options, main, errors), main).source
    WithErrors(main.source, found)  # which refuses errors of another shape
    return replace(main, errors=found)


def constant_field(source: Source, name: str) -> Surfaces:
    """One surface, with the last reading of each site."""
    values = torch.full((1, len(source.sites)), torch.nan, dtype=torch.float64)
    for rows in pieces(len(source), len(source.sites)):
        surfaces = source.take(rows)
        before = values[0, surfaces.site]
        values[0, surfaces.site] = surfaces.values.double()
        if (values[0, surfaces.site] != surfaces.values).any() or (before - surfaces.values).nan_to_num().any():
            raise InputError(f"{name} must be the same at a place on every date")
    return Surfaces.at_sites(values, source.sites, source.grid)


def _netcdf_field(path: Path, wanted: Any) -> Data:
    """Here the flags of a variable are its values, and no codes for gaps."""
    from mssr_torch.data.readers import variables  # xarray is slow to import
    from mssr_torch.data.readers.stores import open_netcdf
    from mssr_torch.surfaces.axes import Axes
    from mssr_torch.surfaces.fields import Field

    store = open_netcdf(path)
    name = variables.choose_variable(store, wanted)
    variable = variables.assemble(store, name)
    variable.attrs = {key: value for key, value in variable.attrs.items() if not key.startswith("flag_")}
    field = Field.of(variable, [dim for dim in variable.dims if Axes(variable).roles[dim] == "T"])
    return Data(
        ArraySource(field, field.frame), replace(field.description, projection=variables.projection(store, name))
    )


def field_named(
    read: Read, path: Path, options: ReadOptions, main: Data, name: str, variable: object = None
) -> Surfaces:
    """A value for each place: a column of the stations' file, or any ``other_quantity`` that is constant in time."""
    return constant_field(_companion(read, path, options, main, name, variable)[0], name)


def _companion(
    read: Read, path: Path, options: ReadOptions, main: Data, name: str, variable: object = None
) -> tuple[Source, Times | None]:
    """A column of the stations' file or any ``other_quantity``, in the main data's coordinates; and its times."""
    if options.stations not in (None, "none") and (column := StationList.read(options).column(name)) is not None:
        return column, None
    file = Path(name).expanduser()
    is_own = not file.exists()
    if (path if is_own else file).suffix in (".nc", ".nc4") and (path if is_own else file).is_file():
        other = _netcdf_field(path if is_own else file, name if is_own else variable)
    else:
        other = at_sites(other_quantity(read, path, options, main, name, variable), main)
    check_same_projection(other.about, main.about, name)
    limits.check_memory(24 * len(other) * len(other.source.sites), name, "give it on fewer dates")
    return _in_degrees_of(main, other.source.take(torch.arange(len(other))), other.about), other.about.times


def _in_degrees_of(main: Data, field: Surfaces, about: Description) -> Surfaces:
    """A field on the globe, with its coordinates in the main data's order and its longitudes on the same turn."""
    if about.geographic is None or main.about.geographic is None or field.sites.shape[1] != main.dim:
        return field
    points = field.points.numpy().copy()
    points[:, list(main.about.geographic)] = points[:, list(about.geographic)]
    axis = main.about.geographic[0]
    own = main.source.sites[:, axis]
    points[:, axis] = wrapped(points[:, axis], float(own.min() + own.max()) / 2)
    return field if np.array_equal(points, field.points) else Surfaces(points, field.values, field.index, len(field))


def at_places(field: Surfaces, points: Tensor, name: str, stations: StationNames | None) -> np.ndarray:
    """(u,) a field's values at (u, dim) sites, with NaN where it has none."""
    from scipy.spatial import KDTree

    values = field.dense()[0].numpy()
    if stations is not None and not torch.equal(field.sites, points):
        points = torch.from_numpy(stations.as_given(points.numpy()))
    if torch.equal(field.sites, points):
        return values
    if field.sites.shape[1] == points.shape[1]:
        distance, nearest = KDTree(field.sites.numpy(), balanced_tree=False).query(points.numpy())
        is_same = distance <= SAME_PLACE * float((points.amax(0) - points.amin(0)).norm())
        if is_same.mean() > 0.5:
            return np.where(is_same, values[nearest], np.nan)
    raise InputError(f"{name} lie on other places than the data: put them on the same grid or stations")


def with_covariates(read: Read, path: Path, options: ReadOptions, main: Data) -> Data:
    about = main.about
    for name in map(str, np.ravel(options.covariates)):
        about = with_covariate(about, name, *_companion(read, path, options, main, name))
    return replace(main, about=about)


def read_places(path: Path, names: tuple[str, ...], numeric: tuple[str, ...], encoding: str | None) -> pd.DataFrame:
    """A table with a row for each place. Its coordinates get these ``names``; they and the ``numeric`` are numbers."""
    if not path.is_file():
        raise InputError(f"the file of points {path} does not exist")
    remedy = "ask for them in parts with task=predict, or for a grid with task.grid"
    limits.check_count(read_bytes(path).count(b"\n") - 1, limits.MAX_LISTED_POINTS, f"points in {path}", remedy)
    options = ReadOptions(encoding=encoding)
    body = Body.of(read_sheet(path, options, lambda sheet: True), 0)
    header = list(body.frame.columns)
    coords = list(names) if set(names) <= set(header) else coordinate_names(header, options) or []
    ours, theirs = (geographic_axes(own, np.zeros((1, len(own)))) for own in (coords, names))
    if len(coords) != len(names) or bool(ours) != bool(theirs):
        raise InputError(f"{path} has the columns {', '.join(header)}, but needs {', '.join(names)}")
    if ours != theirs:  # longitude and latitude, in the other order
        coords.reverse()
    wanted = coords + [name for name in numeric if name in header]
    table = body.frame.assign(**dict(zip(wanted, body.numbers(wanted, options).T, strict=True)))
    if not len(table) or table[coords].isna().any(axis=None):
        raise InputError(f"{path} must have a row for each point, with all its coordinates")
    return table.rename(columns=dict(zip(coords, names, strict=True))).reset_index(drop=True)


def scaled(data: Data, factor: object) -> Data:
    """With every reading multiplied by ``data.scale``."""
    if isinstance(factor, bool) or not isinstance(factor, Real) or not 0 < float(factor) < np.inf:
        raise SettingError("data.scale", factor, "a number above 0")
    unbounded: Any = {"bounds": Description.bounds, "units": None}
    channels = tuple(replace(own, **unbounded) for own in data.about.channels)
    about = replace(data.about, channels=channels, **unbounded)
    return replace(data, source=Scaled(data.source, float(factor)), about=about)
