"""A copy of the input's NetCDF or Zarr in which only the gaps differ, with two variables added."""

import os
import re
import shutil
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.writers.filled import Filled, Parts
from mssr_torch.data.writers.names import unused_name
from mssr_torch.errors import require
from mssr_torch.files import atomic, atomic_folder
from mssr_torch.surfaces import Data, Grid, Stations
from mssr_torch.surfaces.fields import Field
from mssr_torch.surfaces.sources import pieces

_ROUNDS = re.compile(r"least_significant_digit|_Quantize\w+")


@dataclass(frozen=True)
class Part:
    """One file's share of the surfaces."""

    file: Path
    relative: Path  # its name within the input folder
    name: str  # the variable's path
    field: Field
    selection: dict[Hashable, int]  # the position taken along other dimensions


#: In a copy, gives a variable and the two that it adds for it.
Opener = Callable[[Part], list[Any]]


@dataclass(frozen=True)
class NetCDFWriter:
    parts: list[Part]
    rows: np.ndarray  # (n,) where each of the files' surfaces is in the data
    frame: Grid | Stations
    several: bool

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        self.write_channels(folder, [(data, filled)])

    def write_channels(self, folder: Path, parts: Parts) -> None:
        forms: list[Any] = [data.writer for data, _ in parts]
        ends = np.cumsum([len(part.field) for part in self.parts])
        all_rows = np.split(self.rows, ends[:-1])
        for k in parts[0][1].worth_writing(range(len(self.parts))):
            own = [form.parts[k] for form in forms]
            with _copy_of(own, self._target(folder, own[0])) as open_variable:
                for form, part, (data, filled) in zip(forms, own, parts, strict=True):
                    _patch(part, data.source.grid or form.frame, filled, all_rows[k], *open_variable(part))

    def _target(self, folder: Path, part: Part) -> Path:
        if not self.several:
            return folder / ("filled.zarr" if part.file.is_dir() else "filled.nc")
        was_compressed = part.file.name != part.relative.name
        return folder / "filled" / (part.relative.with_suffix("") if was_compressed else part.relative)


def _patch(part: Part, frame: Grid | Stations, filled: Filled, rows: np.ndarray, *arrays: Any) -> None:
    values, std, imputed = arrays
    field = part.field
    place = {dim: slice(k, k + 1) for dim, k in part.selection.items()}
    if place:
        imputed[...] = np.zeros(imputed.shape, np.int8)
    for piece in filled.worth_writing(pieces(len(rows), int(np.prod(frame.shape)) if field.is_sliceable else 0)):
        own = slice(int(piece[0]), int(piece[-1]) + 1)
        layers = filled.layers(frame, rows[own], field[own] if isinstance(frame, Stations) else None)
        here = ({field.along[0]: own} if field.is_sliceable else {}) | place
        index = tuple(here.get(dim, slice(None)) for dim in field.original.dims)
        new = field.stored(layers.imputed) == 1
        stored = np.array(values[index])
        stored[new] = field.coding.pack(field.stored(layers.mean)[new]).astype(stored.dtype)
        values[index] = stored
        std[index] = field.stored(layers.std)
        imputed[index] = new.astype(np.int8)


def _additions(name: str, attributes: dict[str, Any], taken: Any) -> tuple[str, list[tuple[str, str, dict[str, Any]]]]:
    """The variable's new ``ancillary_variables``, and the name, type and attributes of each that is added."""
    std, imputed = (unused_name(f"{name}_{suffix}", taken) for suffix in ("std", "imputed"))
    placing = {key: attributes[key] for key in ("coordinates", "grid_mapping") if key in attributes}
    spread = {key: attributes[key] for key in ("units",) if key in attributes}
    spread["long_name"] = f"standard deviation of a new reading of {name}"
    flags = {"long_name": f"whether {name} was filled in", "flag_values": [0, 1], "flag_meanings": "as_given imputed"}
    listed = f"{attributes.get('ancillary_variables', '')} {std} {imputed}".strip()
    return listed, [(std, "f4", placing | spread), (imputed, "i1", placing | flags)]


def _copy_of(parts: list[Part], target: Path) -> AbstractContextManager[Opener]:
    """A copy of the one file that holds these variables, open for writing."""
    return _zarr_copy(parts[0].file, target) if parts[0].file.is_dir() else _netcdf_copy(parts, target)


@contextmanager
def _netcdf_copy(parts: list[Part], target: Path) -> Iterator[Opener]:
    netcdf = require("netCDF4", "netcdf")
    with atomic(target) as path:
        shutil.copyfile(parts[0].file, path)
        try:
            netcdf.Dataset(path, "r+").close()
        except OSError:  # plain HDF5, which the NetCDF library reads but does not write
            with require("h5py", "netcdf").File(path, "r+") as root:
                yield partial(_hdf5_arrays, root)
            return
        try:
            with _without_rounding(path, [part.name for part in parts]), netcdf.Dataset(path, "r+") as root:
                yield partial(_netcdf_arrays, root)
        except RuntimeError as error:  # how the NetCDF library reports a full disk
            raise OSError(str(error)) from error


@contextmanager
def _without_rounding(path: Path, names: list[str]) -> Iterator[None]:
    """Some attributes make the library round all that is written, readings too. They go by other names meanwhile."""
    netcdf = require("netCDF4", "netcdf")
    with netcdf.Dataset(path, "r+") as root:
        found = [(name, key) for name in names for key in root[name].ncattrs() if _ROUNDS.fullmatch(key)]
        for name, key in found:
            root[name].renameAttribute(key, key.swapcase().replace("_", "x"))
    yield
    with netcdf.Dataset(path, "r+") as root:
        for name, key in found:
            root[name].renameAttribute(key.swapcase().replace("_", "x"), key)


def _hdf5_arrays(root: Any, part: Part) -> list[Any]:
    arrays = [variable := root[part.name]]
    given = {key: value.decode() if isinstance(value, bytes) else value for key, value in variable.attrs.items()}
    variable.attrs["ancillary_variables"], added = _additions(part.name.rpartition("/")[2], given, variable.parent)
    for name, kind, attributes in added:
        fill = np.nan if kind == "f4" else 0
        arrays.append(variable.parent.create_dataset(name, variable.shape, kind, compression="gzip", fillvalue=fill))
        arrays[-1].attrs.update(attributes)
        for ours, theirs in zip(arrays[-1].dims, variable.dims, strict=True):
            for scale in theirs.values():
                ours.attach_scale(scale)
    return arrays


def _netcdf_arrays(root: Any, part: Part) -> list[Any]:
    arrays = [variable := root[part.name]]
    variable.set_auto_maskandscale(False)
    group = variable.group()
    chunks = variable.chunking()
    layout = {"zlib": True, "complevel": 1, "chunksizes": chunks} if isinstance(chunks, list) else {}
    variable.ancillary_variables, added = _additions(variable.name, variable.__dict__, group.variables)
    for name, kind, attributes in added:
        fill = np.nan if kind == "f4" else None
        arrays.append(group.createVariable(name, kind, variable.get_dims(), fill_value=fill, **layout))
        arrays[-1].setncatts({k: np.array(v, kind) if isinstance(v, list) else v for k, v in attributes.items()})
    return arrays


@contextmanager
def _zarr_copy(store: Path, target: Path) -> Iterator[Opener]:
    with atomic_folder(target) as path, warnings.catch_warnings(action="ignore"):
        for parent, _, files in os.walk(store, followlinks=True):  # copytree would keep a read-only store's modes
            inside = path / Path(parent).relative_to(store)
            inside.mkdir()
            for name in files:
                shutil.copyfile(Path(parent, name), inside / name)
        yield partial(_zarr_arrays, path)
        require("zarr", "zarr").consolidate_metadata(path)


def _zarr_arrays(path: Path, part: Part) -> list[Any]:
    home, _, own = part.name.rpartition("/")
    group = require("zarr", "zarr").open_group(path, path=home, mode="r+", use_consolidated=False)
    arrays = [variable := group[own]]
    dims = list(part.field.original.dims)
    variable.attrs["ancillary_variables"], added = _additions(own, dict(variable.attrs), set(group))
    old = variable.metadata.zarr_format == 2
    for name, kind, attributes in added:
        named = {"attributes": attributes | {"_ARRAY_DIMENSIONS": dims}} if old else {"attributes": attributes}
        layout = {"shape": variable.shape, "chunks": variable.chunks} | ({} if old else {"dimension_names": dims})
        fill = np.nan if kind == "f4" else None if old else 0
        arrays.append(group.create_array(name, dtype=kind, fill_value=fill, **named, **layout))
    return arrays
