"""Collections of surfaces that are read a batch at a time, so they need not fit in memory."""

import hashlib
import mmap
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces.arrays import as_floats, describe_point, float_type
from mssr_torch.surfaces.batch import Surfaces
from mssr_torch.surfaces.grid import Grid
from mssr_torch.surfaces.items import unpacked
from mssr_torch.surfaces.stations import Stations

# Values handled at a time in a pass over data that may be larger than memory.
PIECE = 2**22


def pieces(n_surfaces: int, values_each: int) -> tuple[Tensor, ...]:
    """The rows of each piece of such a pass."""
    return torch.arange(n_surfaces).split(max(1, PIECE // max(1, values_each)))


@runtime_checkable
class Source(Protocol):
    """What training reads from. ``Surfaces`` is the one that lives in memory."""

    @property
    def grid(self) -> Grid | None: ...

    @property
    def sites(self) -> Tensor: ...

    @property
    def dtype(self) -> torch.dtype: ...

    def __len__(self) -> int: ...

    def take(self, rows: Tensor) -> Surfaces: ...


def digest(*tensors: Tensor) -> str:
    """The SHA-256 of their values."""
    found = hashlib.sha256()
    for tensor in tensors:
        found.update(tensor.detach().cpu().contiguous().numpy().tobytes())
    return found.hexdigest()


def checksum(source: Source) -> str:
    """Tells one source's readings from another's. Data on disk is told by a sample."""
    data = source if isinstance(source, Surfaces) else _sample(source)
    return digest(data.sites, data.site, data.values, data.counts, *([] if data.errors is None else [data.errors]))


def likeness(source: Source) -> str:
    """A checksum that the same readings have in any type and in any kind of source."""
    data = _sample(source)
    return digest(data.sites, data.site, data.values.float(), data.counts)


def _sample(source: Source) -> Surfaces:
    return source.take(torch.arange(0, len(source), 1 + len(source) * len(source.sites) // 5_000_000))


class ArraySource:
    """An (n, ...) array, tensor, memory map or ``Field``, with NaN where missing. ``frame`` places its entries."""

    def __init__(self, array: Any, frame: Grid | Stations) -> None:
        self.array = array
        self.frame = frame
        self.grid = frame if isinstance(frame, Grid) else None
        self.sites = frame.sites
        self.dtype = float_type(array.dtype)

    def __len__(self) -> int:
        return len(self.array)

    def read(self, rows: Tensor) -> Tensor:
        """(k, *frame.shape) values."""
        # Files are read in order, which NetCDF needs and disks like.
        wanted, back = np.unique(rows.numpy(), return_inverse=True)
        if isinstance(self.array, np.memmap):
            values = torch.cat([self._read_mapped(part) for part in np.array_split(wanted, 1 + len(wanted) // 1024)])
        else:
            values = as_floats(self.array[wanted]).detach().cpu()
        return values[back].reshape(len(rows), *self.frame.shape)

    def read_all(self) -> Tensor:
        return self.read(torch.arange(len(self)))

    def _read_mapped(self, rows: np.ndarray) -> Tensor:
        values = as_floats(self.array[rows])
        mapping = self._mapping()
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)  # or the whole file counts as this process's memory
        return values

    def _mapping(self) -> mmap.mmap | None:
        """The shared file mapping behind the array. A copy-on-write one holds the user's edits."""
        base = self.array if getattr(self.array, "mode", "c") != "c" else None
        while base is not None and not isinstance(base, mmap.mmap):
            base = getattr(base, "base", None)
        return base

    def take(self, rows: Tensor) -> Surfaces:
        if isinstance(self.frame, Stations):
            return self.frame.surfaces(self.read(rows), rows)
        return Surfaces.on_grid(self.read(rows), self.frame, rows)

    def __getstate__(self) -> dict[str, Any]:
        """Other processes open a memory map again; pickle would copy it."""
        array = self.array
        mapping = self._mapping()
        if mapping is None or not array.flags.c_contiguous:
            return self.__dict__
        start = array.offset - array.offset % mmap.ALLOCATIONGRANULARITY
        offset = start + array.ctypes.data - np.frombuffer(mapping, np.uint8).ctypes.data
        return {**self.__dict__, "array": (array.filename, array.dtype, "r", offset, array.shape)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(self.array, tuple):
            self.array = np.memmap(*self.array)


class DatasetSource:
    """A map-style torch Dataset of arrays, images or ``Surfaces``, each alone or paired with a label."""

    def __init__(self, dataset: Any, shape: tuple[int, ...] | None = None) -> None:
        if isinstance(dataset, torch.utils.data.IterableDataset):
            raise InputError("an IterableDataset cannot be read twice alike: feed its batches to partial_fit")
        if not len(dataset):
            raise InputError("the Dataset is empty")
        self.dataset = dataset
        first = self._surface(0)
        self.dtype = first.dtype
        self.grid: Grid | None = None
        if isinstance(first, Surfaces):
            corners = torch.cat([self._corners(j) for j in range(len(self))])
            self.sites = corners.unique(dim=0)
        else:
            self.grid = Grid.of(shape or [size for size in first.shape if size > 1] or [1])
            self.sites = self.grid.sites

    def __len__(self) -> int:
        return len(self.dataset)

    def _surface(self, j: int) -> Any:
        item = unpacked(self.dataset[j])[0]
        return item if isinstance(item, Surfaces) else as_floats(item)

    def _corners(self, j: int) -> Tensor:
        """Enough of a scattered surface's sites to tell the extent of the data."""
        sites = self._surface(j).sites
        return sites[torch.cat([sites.argmin(0), sites.argmax(0)])] if len(sites) else sites

    def labels(self) -> np.ndarray | None:
        """(n,) labels, if the items carry them."""
        if unpacked(self.dataset[0])[1] is None:
            return None
        return np.array([np.asarray(unpacked(self.dataset[j])[1]).item() for j in range(len(self))])

    def take(self, rows: Tensor) -> Surfaces:
        items = [self._surface(j) for j in rows.tolist()]
        if self.grid is None:
            return Surfaces.cat(items)
        for j, item in zip(rows.tolist(), items, strict=True):
            if item.squeeze().shape != self.grid.shape and item.shape != (len(self.grid.points),):
                raise InputError(f"item {j} has shape {tuple(item.shape)}, not {self.grid.shape}")
        return Surfaces.on_grid(torch.stack([item.reshape(self.grid.shape) for item in items]), self.grid, rows)


class Selection:
    """Some rows of one or more sources laid end to end. Nothing is read until it is asked for."""

    def __init__(self, parts: list[Source], rows: Tensor) -> None:
        self.parts = parts
        self.rows = rows
        self.grid = parts[0].grid
        self.sites = parts[0].sites
        self.dtype = parts[0].dtype

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Tensor) -> Surfaces:
        rows = self.rows[rows]
        pieces = []
        places = []
        for part in self.parts:
            here = ((rows >= 0) & (rows < len(part))).nonzero()[:, 0]
            if len(here):
                pieces.append(part.take(rows[here]))
                places.append(here)
            rows = rows - len(part)
        return pieces[0] if len(pieces) == 1 else Surfaces.cat(pieces).take(torch.cat(places).argsort())


class Wrapper:
    """The base of the sources that change another's readings, and keep its sites."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.grid = source.grid
        self.sites = source.sites
        self.dtype = source.dtype

    def __len__(self) -> int:
        return len(self.source)


class WithEmpty(Wrapper):
    """A source, followed by some surfaces without readings."""

    def __init__(self, source: Source, n_empty: int) -> None:
        super().__init__(source)
        self.n_empty = n_empty

    def __len__(self) -> int:
        return len(self.source) + self.n_empty

    def take(self, rows: Tensor) -> Surfaces:
        is_given = rows < len(self.source)
        surfaces = self.source.take(rows.where(is_given, 0))
        return surfaces.where(is_given[surfaces.index])


class WithErrors(Wrapper):
    """A source whose readings have known standard errors: one number, or the readings of a second source."""

    def __init__(self, source: Source, errors: Source | float) -> None:
        if isinstance(errors, Source) and not (len(errors) == len(source) and torch.equal(errors.sites, source.sites)):
            raise InputError("the errors must be one number, or have the same surfaces and points as the readings")
        super().__init__(source)
        self.errors = errors

    def take(self, rows: Tensor) -> Surfaces:
        surfaces = self.source.take(rows)
        if isinstance(self.errors, Source):
            errors = self.errors.take(rows).dense()[surfaces.index, surfaces.site]
        else:
            errors = torch.full_like(surfaces.values, self.errors)
        for k in (~(errors.isfinite() & (errors >= 0))).nonzero()[:1, 0]:
            place = f"surface {rows[surfaces.index[k]]} at {describe_point(surfaces.points[k])}"
            raise InputError(f"every reading needs a standard error of 0 or more, but that of {place} is {errors[k]:g}")
        return surfaces.with_errors(errors)


class WithoutSites(Wrapper):
    """A source without its readings at the sites that a (u,) mask marks."""

    def __init__(self, source: Source, left_out: Tensor) -> None:
        super().__init__(source)
        self.left_out = left_out

    def take(self, rows: Tensor) -> Surfaces:
        surfaces = self.source.take(rows)
        return surfaces.where(~self.left_out.to(surfaces.site.device)[surfaces.site])


class Scaled(Wrapper):
    """A source whose readings are multiplied by a factor."""

    def __init__(self, source: Source, factor: float) -> None:
        super().__init__(source)
        self.factor = factor

    def take(self, rows: Tensor) -> Surfaces:
        surfaces = self.source.take(rows)
        return surfaces.with_values(surfaces.values * self.factor)
