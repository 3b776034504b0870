"""Finding the field in a store, and all that belongs to it."""

import re
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from mssr_torch import limits
from mssr_torch.data.readers.stores import Store
from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces.axes import role
from mssr_torch.surfaces.geometry import CRS_KEYS

LAND_MASK = re.compile(r"(land|sea|ocean|water|land_?sea|lsm|t)?_?mask(_rho)?|land|sea|ocean|lsm|land_?sea", re.I)
ANY_MASK = re.compile(rf"{LAND_MASK.pattern}|.*mask|mask_.*", re.IGNORECASE)
_REFERENCES = ("bounds", "climatology", "coordinates", "ancillary_variables")


def bare(name: str) -> str:
    return PurePosixPath(name).name


def find(store: Store, wanted: object, among: list[str], key: str) -> str:
    """The one of those variables with that path or name."""
    found = [name for name in among if name == str(wanted).strip("/")] or [n for n in among if bare(n) == wanted]
    if len(found) != 1:
        raise SettingError(key, wanted, f"one of these in {store.path}: {', '.join(found or among) or '(none)'}")
    return found[0]


def is_flag(variable: xr.Variable) -> bool:
    """Whether it holds only codes, and not readings with a few codes among them."""
    return "flag_meanings" in variable.attrs and "scale_factor" not in variable.encoding


def _is_coordinate(name: str, variable: xr.Variable) -> bool:
    kind = role(bare(name), variable)
    placing = kind in ("longitude", "latitude") or (kind is not None and (variable.ndim < 2 or kind == "T"))
    return placing or variable.dims == (bare(name),) or "cf_role" in variable.attrs


def choose_variable(store: Store, wanted: str | None) -> str:
    variables = store.variables
    numeric = [name for name, v in variables.items() if v.ndim and v.dtype.kind in "iuf" and v.dims != (bare(name),)]
    if wanted is not None:
        return find(store, wanted, numeric, "data.variable")
    helpers = {word for v in variables.values() for key in _REFERENCES for word in str(v.attrs.get(key, "")).split()}
    options = [
        name
        for name in numeric
        if not (bare(name) in helpers or ANY_MASK.fullmatch(bare(name)) or _is_coordinate(name, variables[name]))
        and not str(variables[name].attrs.get("standard_name")).endswith(" standard_error")
        and not {"sample_dimension", "instance_dimension"} & set(variables[name].attrs)
    ]
    options = [name for name in options if not is_flag(variables[name])] or options
    options = [name for name in options if variables[name].ndim == max(variables[o].ndim for o in options)]
    if len(options) != 1:
        listed = ", ".join(options or numeric) or "(none)"
        raise InputError(f"{store.path} has the fields {listed}: choose one, or a list, with data.variable")
    return options[0]


def companions(store: Store, name: str) -> dict[str, xr.Variable]:
    """By path, the other variables that lie along this one's dimensions, those of the nearest groups last."""
    main = store.variables[name]
    home = PurePosixPath(name).parent
    others = {other: _per_record(store, v, main) for other, v in store.variables.items() if other != name}
    fitting = [other for other, v in others.items() if all(main.sizes.get(d) == n for d, n in v.sizes.items())]
    fitting.sort(key=lambda other: (home.is_relative_to(PurePosixPath(other).parent), other.count("/")))
    return {other: others[other] for other in fitting}


def _per_record(store: Store, variable: xr.Variable, main: xr.Variable) -> xr.Variable:
    """In CF's ragged station files, a station's variable repeated for each of its records."""
    for link in store.variables.values():
        if main.dims == (link.attrs.get("sample_dimension"),) and variable.dims == link.dims:
            station = np.repeat(np.arange(link.size), link.values.astype(int))
        elif link.dims == main.dims and variable.dims == (link.attrs.get("instance_dimension"),):
            station = link.values.astype(int)
        else:
            continue
        if len(station) == main.size:
            return xr.Variable(main.dims, variable.values[station], variable.attrs)
    return variable


def projection(store: Store, name: str) -> dict[str, Any]:
    """The attributes of a variable's grid mapping, or else any statement of a projection among the file's own."""
    wanted = str(store.variables[name].attrs.get("grid_mapping", "")).split(":")[0]
    mappings = [own.attrs for other, own in store.variables.items() if bare(other) == bare(wanted)]
    return (
        dict(mappings[0]) if mappings else {key: store.attributes[key] for key in CRS_KEYS if key in store.attributes}
    )


def _check_size(store: Store, name: str) -> None:
    """A small file may declare values that it never stored, and reading those would take for ever."""
    size = store.variables[name].size
    if size > limits.MANY_VALUES:
        stored = sum(file.stat().st_size for file in [store.file, *store.file.rglob("*")])
        what = f"values of {name} for each byte of {store.path}"
        limits.check_count(size // stored, limits.MAX_VALUES_A_BYTE, what, "it is nearly empty, so select its data")


def assemble(store: Store, name: str, also: Any = ()) -> xr.DataArray:
    """The variable with its coordinates, wherever in the store they are. Those named in ``also`` join them."""
    main = store.variables[name]
    _check_size(store, name)
    wanted = {*str(main.attrs.get("coordinates", "")).split(), *map(str, also)}
    coords = {
        bare(other): variable
        for other, variable in companions(store, name).items()
        if ({other, bare(other)} & wanted or _is_coordinate(other, variable))
        and (bare(other) not in main.dims or variable.dims == (bare(other),))
    }
    array = xr.DataArray(main, coords, name=bare(name))
    array.encoding = main.encoding
    return array
