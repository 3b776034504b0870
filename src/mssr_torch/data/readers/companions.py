"""What accompanies the readings: their known errors, the places' covariates, and tables or maps of places."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers.headers import Body, coordinate_names
from mssr_torch.data.readers.sheets import read_sheet
from mssr_torch.data.readers.stations import StationList
from mssr_torch.data.writers.estimates import form_of, own_format
from mssr_torch.data.writers.tables import TableForm
from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.description import geographic_axes
from mssr_torch.surfaces.sources import WithErrors, pieces

Read = Callable[[Path, ReadOptions], Collection]
_PLAIN = {"quality": "none", "quality_keep": None, "quality_drop": None, "quality_min": None, "quality_max": None}


def other_quantity(read: Read, path: Path, options: ReadOptions, main: Collection, name: object) -> Collection:
    """Another column, variable or layer of the same file; or another file of the same form."""
    plain = replace(options, errors=None, covariates=None, label=None, angle=None, limit=None, samples="auto")
    if options.quality is not None or own_format(main) == "netcdf":
        plain = replace(plain, **_PLAIN | {"quality": None})  # type: ignore[arg-type]
    if isinstance(name, str) and Path(name).expanduser().exists():
        return read(Path(name).expanduser(), replace(plain, variable=None, value=None, mask="none"))
    if isinstance(form := form_of(main), TableForm):
        return read(path, replace(plain, value=name, id=form.id_option, coords=form.table.columns["coords"]))
    return read(path, replace(plain, variable=name, mask="none" if main.source.grid else plain.mask))


def at_sites(other: Collection, main: Collection) -> Collection:
    """The other collection within the main one's domain."""
    source = other.source
    grid = main.source.grid
    if grid is None or not hasattr(source, "array") or source.grid is None or source.grid.shape != grid.shape:
        return other
    if other.about.axis_names and main.about.axis_names and not torch.allclose(source.grid.points, grid.points):
        return other
    return replace(other, source=type(source)(source.array, grid))  # type: ignore[call-arg]


def with_errors(read: Read, path: Path, options: ReadOptions, main: Collection) -> Collection:
    errors = options.errors
    if isinstance(errors, Real) and not isinstance(errors, bool):
        return replace(main, errors=float(errors))
    if main.periods or isinstance(errors, list) != bool(main.about.channels):
        raise SettingError("data.errors", errors, "a number, or one name for each quantity, which is no angle")
    found = at_sites(other_quantity(read, path, options, main, errors), main).source
    WithErrors(main.source, found)  # which refuses errors of another shape
    return replace(main, errors=found)


def constant_field(collection: Collection) -> Surfaces:
    """One surface, with the last reading of each site."""
    source = collection.source
    values = torch.full((1, len(source.sites)), torch.nan, dtype=torch.float64)
    for rows in pieces(len(source), len(source.sites)):
        surfaces = source.take(rows)
        before = values[0, surfaces.site]
        values[0, surfaces.site] = surfaces.values.double()
        if (values[0, surfaces.site] != surfaces.values).any() or (before - surfaces.values).nan_to_num().any():
            raise InputError(f"{collection.about.variable or 'it'} must be the same at a place on every date")
    return Surfaces.at_sites(values, source.sites, source.grid)


def field_named(read: Read, path: Path, options: ReadOptions, main: Collection, name: str) -> Surfaces:
    """A value for each place: a column of the stations' file, or any ``other_quantity`` that is constant in time."""
    if options.stations not in (None, "none") and (column := StationList.read(options).column(name)) is not None:
        return column
    return constant_field(at_sites(other_quantity(read, path, options, main, name), main))


def with_covariates(read: Read, path: Path, options: ReadOptions, main: Collection) -> Collection:
    names = tuple(map(str, np.ravel(options.covariates)))
    fields = tuple(field_named(read, path, options, main, name) for name in names)
    about = main.about
    about = replace(about, covariates=about.covariates + fields, covariate_names=about.covariate_names + names)
    return replace(main, about=about)


def read_places(path: Path, names: tuple[str, ...], numeric: tuple[str, ...]) -> pd.DataFrame:
    """A table with a row for each place. Its coordinates get these ``names``; they and the ``numeric`` are numbers."""
    if not path.is_file():
        raise InputError(f"the file of points {path} does not exist")
    options = ReadOptions()
    body = Body.of(read_sheet(path, options, lambda sheet: True), 0)
    header = list(body.frame.columns)
    coords = list(names) if set(names) <= set(header) else coordinate_names(header, options) or []
    is_geographic = [bool(geographic_axes(own, np.zeros((1, len(own))))) for own in (coords, names)]
    if len(coords) != len(names) or is_geographic[0] != is_geographic[1]:
        raise InputError(f"{path} has the columns {', '.join(header)}, but needs {', '.join(names)}")
    wanted = coords + [name for name in numeric if name in header]
    table = body.frame.assign(**dict(zip(wanted, body.numbers(wanted, options).T, strict=True)))
    if not len(table) or table[coords].isna().any(axis=None):
        raise InputError(f"{path} must have a row for each point, with all its coordinates")
    return table.rename(columns=dict(zip(coords, names, strict=True))).reset_index(drop=True)
