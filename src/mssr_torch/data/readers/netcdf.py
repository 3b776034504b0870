"""NetCDF, through xarray. The variable stays on disk and is read a batch at a time."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers.bytes import read_bytes
from mssr_torch.data.readers.values import Blanked, sentinels
from mssr_torch.data.writers.netcdf import NetCDFForm
from mssr_torch.errors import InputError, SettingError, require
from mssr_torch.limits import MAX_POINTS_PER_SURFACE, check_count
from mssr_torch.surfaces import ArraySource
from mssr_torch.surfaces.fields import Field, axis_role, surface_dims

# What the NetCDF library leaves in floats that were never written.
DEFAULT_FILL = 9.969209968386869e36
_MASK_NAME = re.compile(r"mask|^land$|^sea$|^ocean$|^lsm$|land_?sea", re.IGNORECASE)


def _choose_variable(dataset: Any, path: Path, wanted: str | None) -> str:
    bounds = {v.attrs.get(key) for v in dataset.variables.values() for key in ("bounds", "climatology")}
    fields = {
        str(name): variable.squeeze().ndim
        for name, variable in dataset.data_vars.items()
        if variable.ndim >= 2 and variable.dtype.kind in "iuf" and name not in bounds
    }
    if wanted is not None:
        if wanted not in fields:
            raise SettingError("data.variable", wanted, f"a field of {path}: {', '.join(fields)}")
        return wanted
    fields = {name: ndim for name, ndim in fields.items() if not _MASK_NAME.search(name)}
    helpers = {extra for name in fields for extra in str(dataset[name].attrs.get("ancillary_variables", "")).split()}
    options = [name for name, ndim in fields.items() if ndim == max(fields.values()) and name not in helpers]
    if len(options) != 1:
        raise InputError(f"{path} has the fields {', '.join(options) or '(none)'}: choose one with data.variable")
    return options[0]


def _choose_dim(variable: Any, path: Path, wanted: str | None) -> str | None:
    """The dimension that numbers the surfaces, or None for a single map."""
    if wanted is not None:
        if wanted not in variable.dims:
            raise SettingError("data.dim", wanted, f"a dimension of {variable.name}: {', '.join(variable.dims)}")
        return wanted
    options = surface_dims(variable)
    if len(options) > 1 or (not options and variable.squeeze().ndim > 3):
        raise InputError(
            f"{path}: the surfaces of {variable.name} could run along {' or '.join(options or variable.dims)}; "
            "choose with data.dim"
        )
    singles = [dim for dim in variable.dims if variable.sizes[dim] == 1 and axis_role(variable, dim) == "T"]
    return next(iter(options + singles), None)


def _valid_range(variable: Any) -> tuple[float, float]:
    """CF's valid range in the decoded units. xarray does not apply it."""
    attributes, encoding = variable.attrs, variable.encoding
    ends = attributes.get("valid_range", [attributes.get("valid_min"), attributes.get("valid_max")])
    scale, offset, limits = encoding.get("scale_factor", 1), encoding.get("add_offset", 0), [-np.inf, np.inf]
    for k, end in enumerate(ends):
        if isinstance(end, np.number | int | float):
            packed = np.asarray(end).dtype.kind in "iu" and scale > 0
            limits[k] = (
                (float(end) + k - 0.5) * scale + offset if packed and scale != 1 else float(end) + offset * packed
            )
    return limits[0], limits[1]


def _domain(
    dataset: Any, field: Field, values: Blanked, path: Path, options: ReadOptions
) -> tuple[np.ndarray | None, list[str]]:
    """Where to fill: the side of a land mask that holds the readings, or else wherever there ever is one."""
    if options.mask == "none":
        return None, []
    seen, step = np.zeros(field.grid.shape, int), max(1, 2**24 // len(field.grid.points))
    for start in range(0, len(values), step):
        seen += (~np.isnan(values[start : start + step])).sum(0)
    flat = {str(n): v.squeeze() for n, v in dataset.variables.items() if set(v.squeeze().dims) == set(field.dims)}
    flat.pop(field.original.name, None)
    if options.mask is not None and options.mask not in flat:
        raise SettingError("data.mask", options.mask, f"none or a map in {path}: {', '.join(flat)}")
    names = [options.mask] if options.mask else [name for name in flat if _MASK_NAME.search(name)]
    if len(names) > 1:
        raise InputError(f"{path} has the masks {', '.join(names)}: choose one with data.mask")
    if not names:
        if len(values) == 1 or seen.all():
            return None, []
        return seen > 0, [
            f"{(seen == 0).sum():,} cells have no reading at all and stay masked; data.mask=none fills them"
        ]
    codes = np.nan_to_num(flat[names[0]].transpose(*field.dims).values.astype(float), nan=-1)
    # Conventions disagree on which code is the sea, but the readings tell.
    rates = {code: seen[codes == code].mean() for code in np.unique(codes)}
    domain = np.isin(codes, [code for code, rate in rates.items() if rate > 0.25 * max(rates.values())])
    if domain.all() and len(rates) > 1:
        if options.mask is None:
            raise InputError(
                f"{path}: {field.original.name} has readings on both sides of {names[0]}; set "
                f"data.mask={names[0]} to use where it is non-zero (data.invert_mask=true for zero), or data.mask=none"
            )
        domain = (codes > 0) != options.invert_mask
    outside = int(seen[~domain].sum())
    return domain, [f"{outside:,} readings outside {names[0]} are kept in the result, but not learned from"] * (
        outside > 0
    )


def _ids(dataset: Any, along: str | None) -> np.ndarray | None:
    if along not in dataset.coords:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = require("xarray", "netcdf").decode_cf(dataset[[along]])[along].values
    except (ValueError, OverflowError):  # units such as "months since"
        values = dataset[along].values
    return np.datetime_as_string(values, "auto") if values.dtype.kind == "M" else values.astype(str)


def read(path: Path, options: ReadOptions) -> Collection:
    xarray = require("xarray", "netcdf")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multiple fill values")
            # Times stay as stored, so that they are written back unchanged.
            dataset = xarray.open_dataset(path, decode_times=False, decode_timedelta=False, cache=False)
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{path} is not a whole NetCDF file ({str(error).splitlines()[0]})") from error
    stored = sum(v.size * np.dtype(v.encoding.get("dtype", "i1")).itemsize for v in dataset.data_vars.values())
    if read_bytes(path, 3) == b"CDF" and path.suffix != ".gz" and path.stat().st_size < stored:
        raise InputError(f"{path} is truncated")  # the library would read the rest of a classic file as zeros
    variable = dataset[_choose_variable(dataset, path, options.variable)]
    along = _choose_dim(variable, path, options.dim)
    check_count(
        variable.size // max(1, variable.sizes.get(along, 1)),
        MAX_POINTS_PER_SURFACE,
        f"points a surface in {path}",
        "crop it",
    )
    field = Field.of(variable, along)
    scale, offset = variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)
    declared = sentinels(options)
    values = Blanked(
        field.arranged, [DEFAULT_FILL, *declared, *(n * scale + offset for n in declared)], _valid_range(variable)
    )
    domain, notes = _domain(dataset, field, values, path, options)
    labels = None
    if options.label not in (None, "none"):
        names = [str(name) for name, v in dataset.variables.items() if v.dims == (along,)]
        if options.label not in names:
            raise SettingError("data.label", options.label, f"a variable of {path} along {along}: {', '.join(names)}")
        labels = dataset[options.label].values
        labels = labels.astype(str) if labels.dtype.kind == "S" else labels
    source, names = (ArraySource(values, replace(field.grid, domain=domain)), field.dims[::-1] * field.has_coords)
    return Collection(
        source, NetCDFForm(dataset, field, values), labels, _ids(dataset, along), along or "id", tuple(names), notes
    )
