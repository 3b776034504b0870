"""NetCDF and Zarr: one file, or many joined by their times. The values are read a batch at a time."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from mssr_torch import limits
from mssr_torch.data.collection import RULES, ReadOptions
from mssr_torch.data.readers import variables
from mssr_torch.data.readers.joined import Joined
from mssr_torch.data.readers.listing import Listing, is_zarr
from mssr_torch.data.readers.stores import Store, open_netcdf, open_zarr
from mssr_torch.data.writers.netcdf import NetCDFWriter, Part
from mssr_torch.errors import InputError, SettingError
from mssr_torch.inputs.arrays import from_array
from mssr_torch.inputs.domain import inside_mask, never_read
from mssr_torch.surfaces import Data, Description, Grid, Times
from mssr_torch.surfaces.axes import Axes, OtherAxis
from mssr_torch.surfaces.dates import dates_in_names, parse_dates
from mssr_torch.surfaces.fields import Field, is_flag_of
from mssr_torch.surfaces.quality import Quality, Rule


def read(listing: Listing, options: ReadOptions) -> Data:
    limits.check_count(len(listing.files), limits.MAX_OPENED_FILES, f"files in {listing.path}", "name fewer")
    stores = [(open_zarr if is_zarr(file) else open_netcdf)(file) for file in listing.files]
    name = variables.choose_variable(stores[0], options.variable)
    parts = [
        _part(store, variables.choose_variable(store, name), listing.name(store.path), options) for store in stores
    ]
    first = parts[0].field
    notes = _notes_on_flags(stores[0], name, options) + _unused_errors(stores[0], name, options)
    about = first.description
    values = first
    order = np.arange(len(first))
    if listing.folder is not None:
        about = _joined_description(stores, parts, options)
        order = np.arange(sum(len(part.field) for part in parts))
        order = order if about.times is None else about.times.order()
        about = about.of_rows(order)
        values = Joined([part.field for part in parts], order)  # type: ignore[assignment]
        notes += (
            ["the files have no times, so they are taken in the order of their names"] if about.times is None else []
        )
    notes += ["stacked surfaces are taken to be independent"] if len(first.along) > 1 else []
    frame = first.frame
    if isinstance(frame, Grid):
        codes, mask_name, more = _mask(stores[0], parts[0], options)
        notes += more
        if codes is not None:
            is_named = options.mask is not None
            frame = replace(frame, domain=inside_mask(values, codes, mask_name, is_named, options.invert_mask, notes))
        elif options.mask is None:
            is_flagged = "flag_values" in first.original.attrs
            frame = replace(frame, domain=never_read(values, frame.shape, "data.mask=none", notes, is_flagged))
    elif unplaced := int(np.prod(frame.shape)) - len(frame.entries):
        notes.append(f"{unplaced} stations have no coordinates, and are left as they are")
    labels = None
    if options.label not in (None, "none"):
        labels = np.concatenate([_labels(*pair, options.label) for pair in zip(stores, parts, strict=True)])[order]
    writer = NetCDFWriter(parts, order.argsort(), frame, several=listing.folder is not None)
    ids, id_name = _ids(first, about, len(parts))
    data = from_array(values, frame, replace(about, projection=variables.projection(stores[0], name)), [])
    return replace(data, writer=writer, labels=labels, ids=ids, id_name=id_name, notes=notes)


def _part(store: Store, name: str, relative: Path, options: ReadOptions) -> Part:
    space = [] if options.coords is None else list(map(str, np.ravel(options.coords)))[::-1]
    quality = _quality(store, name, options)
    flags = [quality.name] if quality else [] if options.quality == "none" else _obeyed_flags(store, name)
    variable = variables.assemble(store, name, [*space, *flags])
    selection = _selection(variable, options.select)
    variable = variable.isel({dim: slice(k, k + 1) for dim, k in selection.items()})
    try:
        field = Field.of(variable, _along(variable, store.path, options.dim, space), space, options.known_stations)
    except OtherAxis as other:
        along = ",".join(map(str, [*Axes(variable).surface_dims()[:1], other.dim]))
        raise InputError(
            f"{store.path}: the dimension {other.dim} of {name} is neither space nor time. Pick one with "
            f"data.select={{{other.dim}:{other.example}}}, make each a surface with data.dim=[{along}], or list the "
            "dimensions of space, x first, in data.coords"
        ) from other
    field = field.without(options.codes)
    if quality or options.quality == "none":
        field = replace(field, flags=(quality,) if quality else ())
    return Part(store.file, relative, name, field, selection)


def _selection(variable: xr.DataArray, select: Any) -> dict[Hashable, int]:
    """The position along each dimension that ``data.select`` names."""
    if select is not None and not (isinstance(select, Mapping) and set(select) <= set(variable.dims)):
        raise SettingError("data.select", select, f"{{NAME:VALUE}} for any of {', '.join(map(str, variable.dims))}")
    found = {}
    for dim, wanted in (select or {}).items():
        axis = variable[dim].values
        numbers = axis.dtype.kind in "iuf" and isinstance(wanted, int | float)
        hits = np.flatnonzero(np.isclose(axis, wanted, 1e-6, 0) if numbers else axis.astype(str) == str(wanted))
        if not len(hits):
            raise SettingError(f"data.select.{dim}", wanted, ", ".join(map(str, axis[:30])))
        found[dim] = int(hits[0])
    return found


def _along(variable: xr.DataArray, path: Path, wanted: Any, space: list[str]) -> list[Hashable]:
    """The dimensions that number the surfaces; none for a single map."""
    axes = Axes(variable)
    dims = ", ".join(map(str, variable.dims))
    if not set(space) <= set(variable.dims):
        raise SettingError("data.coords", space[::-1], f"dimensions of {variable.name}: {dims}")
    if wanted is not None:
        along = [] if wanted == "none" else wanted if isinstance(wanted, list) else [wanted]
        if not set(along) <= set(variable.dims):
            raise SettingError("data.dim", wanted, f"none, or dimensions of {variable.name}: {dims}")
        return along
    options = [dim for dim in axes.long if dim not in space] if space else axes.surface_dims()
    if (len(options) > 1 or (not options and len(axes.long) > 3)) and not axes.is_records:
        raise InputError(
            f"{path}: the surfaces of {variable.name} could run along {' or '.join(map(str, options or axes.long))}; "
            "choose one, a list to stack, or none for a single map with data.dim"
        )
    singles = [dim for dim in variable.dims if variable.sizes[dim] == 1 and axes.roles[dim] == "T"]
    if options and singles:  # a file of one date: what else varies is no series
        axes.check_space(axes.long)
    return (options + singles)[:1]


def _flags(store: Store, name: str) -> dict[str, xr.Variable]:
    """The variables that may say how good each reading is."""
    main = store.variables[name]
    declared = str(main.attrs.get("ancillary_variables", "")).split()
    return {
        other: variable
        for other, variable in variables.companions(store, name).items()
        if not other.endswith(("_std", "_imputed"))
        and (variables.bare(other) in declared or (variables.is_flag(variable) and variable.dims == main.dims))
    }


def _obeyed_flags(store: Store, name: str) -> list[str]:
    """Those whose own meanings say which readings are bad."""
    main = store.variables[name]
    flags = _flags(store, name).items()
    return [other for other, own in flags if is_flag_of(main, variables.bare(other), own) and Rule.declared(own.attrs)]


def _quality(store: Store, name: str, options: ReadOptions) -> Quality | None:
    if (rule := options.quality_rule) is None:
        return None
    others = variables.companions(store, name)
    flags = list(_flags(store, name))
    if options.quality is None and len(flags) != 1:
        raise InputError(f"{store.path}: choose among {', '.join(flags or others)} with data.quality")
    chosen = variables.find(store, options.quality or flags[0], list(others), "data.quality")
    return Quality(variables.bare(chosen), others[chosen].attrs, rule)


def _notes_on_flags(store: Store, name: str, options: ReadOptions) -> list[str]:
    notes = []
    for other, flag in ({} if options.quality_rule or options.quality == "none" else _flags(store, name)).items():
        if other in _obeyed_flags(store, name) and (rule := Rule.declared(flag.attrs)):
            notes.append(f"readings that {other} calls {' or '.join(rule.drop)} are gaps; data.quality=none keeps them")
        else:
            meanings = ", ".join(str(flag.attrs.get("flag_meanings", "")).split()[:12])
            listed = f" ({meanings})" if meanings else ""
            notes.append(f"{other} is not used: data.quality={other} with {RULES} selects by it{listed}")
    return notes


def _unused_errors(store: Store, name: str, options: ReadOptions) -> list[str]:
    """Of the variables that CF's modifier of the standard name marks as this one's standard error."""
    main = store.variables[name]
    ancillary = str(main.attrs.get("ancillary_variables", "")).split()
    found = [
        variables.bare(other)
        for other, variable in variables.companions(store, name).items()
        if (standard := str(variable.attrs.get("standard_name", "")).split())[1:] == ["standard_error"]
        and (variables.bare(other) in ancillary or standard[0] == main.attrs.get("standard_name"))
    ]
    return [
        f"{other} is not used: data.errors={other} weighs each reading by it" for other in found if not options.errors
    ]


def _mask(store: Store, part: Part, options: ReadOptions) -> tuple[np.ndarray | None, str, list[str]]:
    """The codes and the name of the land mask, and a note of masks that are not used."""
    field = part.field
    maps = {
        name: variable.isel({dim: k for dim, k in part.selection.items() if dim in variable.dims})
        for name, variable in variables.companions(store, part.name).items()
    }
    maps = {n: v for n, v in maps.items() if min(2, len(field.dims)) <= v.squeeze().ndim and v.dtype.kind in "iuf"}
    maps = {n: v for n, v in maps.items() if set(v.squeeze().dims) <= set(field.dims)}
    names = [name for name in maps if variables.LAND_MASK.fullmatch(variables.bare(name))]
    if options.mask is not None:
        names = [] if options.mask == "none" else [variables.find(store, options.mask, list(maps), "data.mask")]
    if len(names) > 1:
        raise InputError(f"{store.path} has the masks {', '.join(names)}: choose one with data.mask")
    if names:
        return field.aligned(xr.DataArray(maps[names[0]])), names[0], []
    unused = [name for name in maps if options.mask is None and variables.ANY_MASK.fullmatch(variables.bare(name))]
    return None, "", [f"{name} is not used as the domain; data.mask={name} would" for name in unused]


def _joined_description(stores: list[Store], parts: list[Part], options: ReadOptions) -> Description:
    first = parts[0].field
    for store, part in zip(stores, parts, strict=True):
        field = part.field
        where = f"that of {stores[0].path}"
        ours, theirs = (
            f.frame.points if isinstance(f.frame, Grid) else f.frame.sites[f.frame.site] for f in (field, first)
        )
        same = (
            field.frame.shape == first.frame.shape and ours.shape == theirs.shape and torch.allclose(ours, theirs, 1e-6)
        )
        if not same or not torch.equal(field.frame.entries, first.frame.entries):
            raise InputError(f"{store.path} has other points than {stores[0].path}: name files of one grid")
        if field.description.units != first.description.units:
            raise InputError(f"{store.path} is in {field.description.units}, but {stores[0].path} is not")
        field.description.check_same_places(first.description, where)
    return replace(first.description, times=None).dated(lambda: _joined_times(stores, parts, options))


def _joined_times(stores: list[Store], parts: list[Part], options: ReadOptions) -> Times | None:
    """From the files' own time axes, or else their ``time_coverage_start``, or else their names."""
    own = [times for part in parts if (times := part.field.description.times) is not None]
    if len(own) == len(parts) and options.dates != "none":
        if len({times.year for times in own}) > 1:
            raise InputError(f"the files beside {stores[0].path} have different calendars")
        if len(own) == 1 or any(not np.array_equal(times.days, own[0].days) for times in own):
            return Times(np.concatenate([times.days for times in own]), own[0].calendar)
    if any(len(part.field) != 1 for part in parts):
        return None
    starts = [store.attributes.get("time_coverage_start", "") for store in stores]
    stated = parse_dates(starts) if all(starts) and len(set(starts)) == len(starts) and options.dates is None else None
    return stated or dates_in_names([part.relative.as_posix() for part in parts], options.dates)


def _labels(store: Store, part: Part, wanted: str) -> np.ndarray:
    along = {n: v for n, v in variables.companions(store, part.name).items() if v.dims == part.field.along}
    return np.ravel(along[variables.find(store, wanted, list(along), "data.label")].values)


def _ids(field: Field, about: Description, n_files: int) -> tuple[np.ndarray | None, str]:
    name = str(field.along[0]) if field.is_sliceable else "id" if about.times is None else "time"
    if about.times is not None and about.times.calendar is not None:
        return about.times.labels(), name
    own = n_files == 1 and field.is_sliceable and name in field.original.coords
    return (field.original[name].values.astype(str) if own else None), name
