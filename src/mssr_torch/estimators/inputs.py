"""Whatever a user passes as X, as a source of surfaces that remembers its form."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_array
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces import ArraySource, DatasetSource, Grid, Source, Surfaces
from mssr_torch.surfaces.fields import Field
from mssr_torch.surfaces.tables import Table, long_table

# Larger arrays are converted a batch at a time, not all at once.
MAX_CONVERTED_VALUES = 20_000_000


@dataclass(frozen=True)
class Layout:
    """Where the training arrays lay, against which later ones are read."""

    grid: Grid | None = None
    has_coords: bool = False
    dims: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Input:
    source: Source
    original: Any
    layout: Layout = field(default_factory=Layout)
    table: Table | None = None
    field: Field | None = None
    shape: tuple[int, ...] | None = None  # of an array as it was given

    def labels(self, y: Any) -> Any:
        """One label a surface, from ``y`` or else from the table or Dataset."""
        if y is None and isinstance(self.source, DatasetSource):
            return self.source.labels()
        if self.table is None:
            return y.detach().cpu().numpy() if isinstance(y, Tensor) else y
        if y is not None and len(y) == len(self.table.index) != len(self.source):
            return self.table.per_surface(np.asarray(y))
        return self.table.labels if y is None else y

    def restore(self, values: Tensor) -> Any:
        """(n, u) values at the source's sites, in the form that X had."""
        source, original = self.source, self.original
        if self.table is not None:
            columns = self.table.columns
            return long_table(columns, self.table.ids, source.sites.numpy(), {columns["value"]: values.numpy()})
        if isinstance(original, Source) or source.grid is None:
            return Surfaces.at_sites(values, source.sites.cpu(), source.grid)
        arrays = source.grid.arrange(values)
        if source.grid.domain is not None and self.shape:  # outside the domain, nothing changes
            given = ArraySource(original if self.field is None else self.field.arranged, source.grid)
            arrays = arrays.where(torch.from_numpy(source.grid.domain), given.read_all().to(arrays.dtype))
        if self.field is not None:
            return self.field.restore(arrays.numpy())
        arrays = arrays.reshape(self.shape or arrays.shape)
        if isinstance(original, Tensor):
            return arrays.to(original.device)
        return np.ma.masked_invalid(arrays.numpy()) if np.ma.isMaskedArray(original) else arrays.numpy()


def resolve(X: Any, fitted: Layout | None, image_shape: Any, columns: Any, mask: Any, owner: str) -> Input:
    """Read X for training, or against the ``fitted`` layout. ``owner`` names the estimator in messages."""
    if isinstance(X, Source):
        result = _from_surfaces(X, fitted)
    elif isinstance(X, pd.DataFrame) and columns is not None:
        table = Table.of(X, columns)
        result = Input(table.surfaces, X, table=table)
    elif type(X).__module__.startswith("xarray"):
        result = _from_xarray(X, fitted, mask)
    elif isinstance(X, torch.utils.data.Dataset):
        source = DatasetSource(X, image_shape and tuple(image_shape))
        if source.grid is not None:
            source.grid = _grid_for(source.grid.shape, fitted, mask)
            source.sites = source.grid.sites
        result = Input(source, X, Layout(source.grid))
    else:
        result = _from_array(X, fitted, image_shape, mask, owner)
    if not len(result.source):
        raise InputError("X holds no surfaces")
    return result


def _from_surfaces(X: Source, fitted: Layout | None) -> Input:
    pixels = X.grid is not None and torch.equal(X.grid.points, Grid.of(X.grid.shape).points)
    if pixels and X.grid is not None and fitted is not None and not fitted.has_coords:
        _grid_for(_squeezed(X.grid.shape), fitted, None)
    source = X.with_values(X.values.detach()).to("cpu") if isinstance(X, Surfaces) else _settled(X)
    return Input(source, X, Layout(X.grid, not pixels))


def _from_xarray(X: Any, fitted: Layout | None, mask: Any) -> Input:
    found = Field.of(X, spatial=fitted.dims if fitted else ())
    if hasattr(mask, "dims"):
        mask = mask.transpose(*found.dims)
    grid = _grid_for(found.grid.shape, None if found.has_coords else fitted, mask if fitted is None else None)
    if found.has_coords:
        same = fitted is not None and fitted.grid is not None and torch.equal(fitted.grid.points, found.grid.points)
        grid = fitted.grid if same and fitted and fitted.grid else replace(found.grid, domain=grid.domain)
    source = _settled(ArraySource(found.arranged, grid))
    return Input(source, X, Layout(grid, found.has_coords, found.dims), field=found, shape=found.arranged.shape)


def _from_array(X: Any, fitted: Layout | None, image_shape: Any, mask: Any, owner: str) -> Input:
    if isinstance(X, pd.DataFrame) and not all(pd.api.types.is_numeric_dtype(t) or t == "O" for t in X.dtypes):
        raise InputError("a long table needs columns={'id': …, 'coords': […], 'value': …}")
    if not isinstance(X, Tensor | np.memmap | np.ma.MaskedArray):
        X = check_array(X, ensure_all_finite=False, allow_nd=True, estimator=owner)
    shape, trained = tuple(X.shape), fitted.grid.shape if fitted and fitted.grid else None
    if len(shape) < 2:
        raise InputError(f"X must have a first axis over the surfaces, but has shape {shape}")
    array, each = X, _squeezed(shape[1:])
    if trained and len(trained) > 1 and shape == trained:
        array, each = X[None], trained
    elif len(shape) == 2 and (trained or image_shape is not None):
        each = trained or _squeezed(tuple(image_shape))
        if math.prod(each) != shape[1]:
            raise InputError(
                f"X has {shape[1]} features, but {owner} is expecting {math.prod(each)} features as input "
                f"(surfaces of shape {each})"
            )
    grid = _grid_for(each, fitted, mask)
    return Input(_settled(ArraySource(array, grid)), array, Layout(grid), shape=shape)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1) or (1,)


def _grid_for(shape: tuple[int, ...], fitted: Layout | None, mask: Any) -> Grid:
    if fitted is None or fitted.grid is None:
        return Grid.of(shape, domain=mask)
    if shape != _squeezed(fitted.grid.shape):
        raise InputError(
            f"these surfaces have shape {shape}, but the model was fitted on shape {fitted.grid.shape}; "
            "for another resolution, give their coordinates with Surfaces.from_images(X, coords=…)"
        )
    return fitted.grid


def _settled(source: Source) -> Source:
    """Small arrays become ``Surfaces`` at once, which lets batches be sorted by size."""
    small = 0 < len(source) * len(source.sites) <= MAX_CONVERTED_VALUES
    return source.take(torch.arange(len(source))) if small else source
