"""NetCDF files and Zarr stores as their variables, by path, decoded and left on disk."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from mssr_torch import limits
from mssr_torch.data.readers.bytes import read_bytes, unpacked
from mssr_torch.errors import InputError, require
from mssr_torch.surfaces.coding import PACKING


@dataclass(frozen=True)
class Store:
    path: Path  # as the user named it
    file: Path  # decompressed
    variables: dict[str, xr.Variable]  # "group/name", or just the name at the top
    attributes: dict[str, Any]


def open_zarr(path: Path) -> Store:
    require("zarr", "zarr")
    try:
        with warnings.catch_warnings(action="ignore"):
            as_stored: Any = dict.fromkeys(
                ("decode_times", "decode_timedelta", "decode_coords", "create_default_indexes"), False
            )
            groups = xr.open_groups(path, engine="zarr", chunks=None, **as_stored)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a Zarr group with named dimensions ({error})") from error
    for group in groups.values():
        _check_lengths(group.sizes, path)
    variables = {f"{at}/{name}".strip("/"): v for at, group in groups.items() for name, v in group.variables.items()}
    return Store(path, path, variables, groups["/"].attrs)


def open_netcdf(path: Path) -> Store:
    file = unpacked(path)
    variables = {}
    stored = 0
    try:
        with require("netCDF4", "netcdf").Dataset(file) as root:
            for name, variable in _walk(root):
                _check_lengths(dict(zip(variable.dimensions, variable.shape, strict=True)), path)
                if isinstance(variable.datatype, np.dtype) or variable.dtype is str:
                    variables[name] = _decoded(file, name, variable)
                    stored += variable.size * np.dtype(variable.dtype).itemsize
            attributes = root.__dict__
    except (OSError, IndexError, RuntimeError) as error:
        raise InputError(f"{path} is not a whole NetCDF file ({str(error).splitlines()[0]})") from error
    if read_bytes(file, 3) == b"CDF" and file.stat().st_size < stored:
        raise InputError(f"{path} is truncated")  # the library would read the rest of a classic file as zeros
    return Store(path, file, variables, attributes)


def _check_lengths(sizes: Mapping[Any, int], path: Path) -> None:
    """Before any axis is read."""
    for dim, size in sizes.items():
        limits.check_count(size, limits.MAX_AXIS, f"entries along {dim} in {path}", "split the file")


def _walk(group: Any) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield f"{group.path}/{name}".strip("/"), variable
    for inner in group.groups.values():
        yield from _walk(inner)


def _decoded(file: Path, name: str, variable: Any) -> xr.Variable:
    attributes = dict(variable.__dict__)
    dims = variable.dimensions
    if variable.dtype is str or variable.dtype.kind == "S":
        text = np.asarray(variable[...] if variable.dtype is str else np.ma.filled(variable[...], b""))
        if text.dtype == "S1" and text.ndim:
            text = np.ascontiguousarray(text).view(f"S{max(1, text.shape[-1])}")[..., 0]
        text = np.char.decode(text, "utf-8", "replace") if text.dtype.kind == "S" else text.astype(str)
        return xr.Variable(dims[: text.ndim], text, attributes)
    encoding = {key: attributes.pop(key) for key in PACKING if key in attributes}
    encoding |= {"dtype": variable.dtype, "source": str(file)}
    if variable.ndim > 1:
        data: Any = indexing.LazilyIndexedArray(_Masked(file, name, variable))
    else:
        variable.set_auto_mask(dims != (variable.name,))  # an axis has no gaps, whatever range it declares
        data = _read(variable, ...)
        data = data.astype(float).filled(np.nan) if np.ma.is_masked(data) else np.asarray(data)
    return xr.Variable(dims, data, attributes, encoding)


def _read(variable: Any, key: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # about attributes of another type, which ``Coding`` applies
        return variable[key]


class _Masked(xr.backends.BackendArray):
    """A variable as netCDF4 itself masks and scales it. The file is open only while it is read."""

    def __init__(self, file: Path, name: str, variable: Any) -> None:
        self.file = file
        self.name = name
        self.shape = variable.shape
        packing = [np.asarray(getattr(variable, key)).dtype for key in PACKING[:2] if hasattr(variable, key)]
        self.dtype = np.result_type(variable.dtype, np.float32, *packing)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._values)

    def _values(self, key: tuple[Any, ...]) -> np.ndarray:
        try:
            with require("netCDF4", "netcdf").Dataset(self.file) as root:
                return np.ma.filled(np.ma.asarray(_read(root[self.name], key)).astype(self.dtype), np.nan)
        except RuntimeError as error:
            raise InputError(f"{self.file} is damaged: {self.name} cannot be read ({error})") from error
