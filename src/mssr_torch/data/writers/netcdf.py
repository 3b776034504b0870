"""A copy of the input's NetCDF or Zarr in which only the gaps differ, with two variables added."""

import shutil
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.collection import Collection, Filled, Parts
from mssr_torch.data.writers.names import unused_name
from mssr_torch.errors import require
from mssr_torch.files import atomic, atomic_folder
from mssr_torch.surfaces import Grid, Stations
from mssr_torch.surfaces.fields import Field
from mssr_torch.surfaces.sources import pieces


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
class NetCDFForm:
    parts: list[Part]
    rows: np.ndarray  # (n,) where each of the files' surfaces is in the collection
    frame: Grid | Stations
    several: bool

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        self.write_channels(folder, [(collection, filled)])

    def write_channels(self, folder: Path, parts: Parts) -> None:
        forms: list[Any] = [collection.form for collection, _ in parts]
        ends = np.cumsum([len(part.field) for part in self.parts])
        for k, (first, rows) in enumerate(zip(self.parts, np.split(self.rows, ends[:-1]), strict=True)):
            name = first.relative.with_suffix("") if first.file.name != first.relative.name else first.relative
            target = folder / "filled" / name if self.several else folder / "filled.nc"
            copy = _zarr_copy(first, folder / "filled.zarr") if first.file.is_dir() else _netcdf_copy(first, target)
            with copy as open_variable:
                for form, (collection, filled) in zip(forms, parts, strict=True):
                    _patch(
                        form.parts[k], collection.source.grid or form.frame, filled, rows, *open_variable(form.parts[k])
                    )


def _patch(part: Part, frame: Grid | Stations, filled: Filled, rows: np.ndarray, *arrays: Any) -> None:
    values, std, imputed = arrays
    field = part.field
    place = {dim: slice(k, k + 1) for dim, k in part.selection.items()}
    if place:
        imputed[...] = np.zeros(imputed.shape, np.int8)
    for piece in pieces(len(rows), int(np.prod(frame.shape)) if field.is_sliceable else 0):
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


@contextmanager
def _netcdf_copy(first: Part, target: Path) -> Iterator[Opener]:
    with atomic(target) as path:
        shutil.copyfile(first.file, path)
        try:
            with require("netCDF4", "netcdf").Dataset(path, "r+") as root:
                yield partial(_netcdf_arrays, root)
        except RuntimeError as error:  # how the NetCDF library reports a full disk
            raise OSError(str(error)) from error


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
def _zarr_copy(first: Part, target: Path) -> Iterator[Opener]:
    with atomic_folder(target) as path, warnings.catch_warnings(action="ignore"):
        shutil.copytree(first.file, path, copy_function=shutil.copyfile, dirs_exist_ok=True)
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
