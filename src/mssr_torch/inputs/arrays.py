"""Arrays, tensors, wide frames, torch Datasets and ``Surfaces`` as ``Data``."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.errors import InputError, warn_unused
from mssr_torch.inputs import sentinels
from mssr_torch.inputs.forms import Form, Layout, Reading, settled
from mssr_torch.inputs.labels import aligned
from mssr_torch.numerics.context import is_differentiated
from mssr_torch.surfaces import ArraySource, Data, DatasetSource, Description, Grid, Source, Stations, Surfaces, Times
from mssr_torch.surfaces.roles import names_a_subject
from mssr_torch.surfaces.tables import COUNTS_TIME, times_of_ids


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrayForm(Form):
    """Of an array or a tensor of that ``shape``. A frame also has an ``index``."""

    array: Any
    shape: tuple[int, ...]
    index: pd.Index | None = None

    def per_surface(self, values: Any, name: str = "y") -> Any:
        index = self.index
        if index is None or not isinstance(values, pd.Series) or not index.isin(values.index).all():
            return values
        return aligned(values, index, name) if values.index.is_unique else values

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        assert self.grid is not None
        arrays = self.grid.arrange(values)
        if self.grid.domain is not None and readings:  # outside the domain, nothing changes
            given = ArraySource(self.array, self.grid).read_all()
            arrays = arrays.where(torch.from_numpy(self.grid.domain), given.to(arrays.dtype))
        arrays = arrays.reshape(self.shape)
        if isinstance(self.array, Tensor):
            if readings and is_differentiated(self.array):
                warn_unused("the result is detached from the gradients of X; the estimator's predictor_ keeps them")
            return arrays.to(self.array.device)
        return np.ma.masked_invalid(arrays.numpy()) if np.ma.isMaskedArray(self.array) else arrays.numpy()


@dataclass(frozen=True, kw_only=True, eq=False)
class DatasetForm(Form):
    """Of a torch Dataset, whose items may carry their labels."""

    def per_surface(self, values: Any, name: str = "y") -> Any:
        assert isinstance(self.source, DatasetSource)
        return self.source.labels() if values is None and name == "y" else values

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        return super().restore(values) if self.grid is None else self.grid.arrange(values).numpy()


def from_array(array: Any, frame: Grid | Stations, about: Description, codes: list[float]) -> Data:
    """(n, ...) values, which may stay on disk, at the points of a ``frame``. NaN and the ``codes`` mark gaps."""
    return Data(ArraySource(sentinels.Blanked(array, codes) if codes else array, frame), about)


def read_array(X: Any, how: Reading) -> Data:
    """Anything that NumPy can take for an array with a surface along its first axis."""
    about = Description(times=_times_of_index(X))
    index = X.index if isinstance(X, pd.DataFrame) else None
    if isinstance(X, pd.DataFrame):
        _check_wide(X, is_training=how.fitted is None)
    if not isinstance(X, Tensor | np.memmap | np.ma.MaskedArray):
        from sklearn.utils.validation import check_array  # which is slow to import

        X = check_array(X, ensure_all_finite=False, allow_nd=True, estimator=how.owner)
    shape = tuple(X.shape)
    trained = how.fitted.grid.shape if how.fitted and how.fitted.grid else None
    if len(shape) < 2:
        raise InputError(f"X must have a first axis over the surfaces, but has shape {shape}")
    each = _squeezed(shape[1:])
    if trained and len(trained) > 1 and shape == trained:
        X = X[None]
        each = trained
    elif len(shape) == 2 and (trained or how.image_shape is not None):
        each = trained or _squeezed(tuple(how.image_shape))
        if math.prod(each) != shape[1]:
            raise InputError(
                f"X has {shape[1]} features, but {how.owner} is expecting {math.prod(each)} features as input "
                f"(surfaces of shape {each})"
            )
    grid = grid_for(each, how.fitted, how.mask)
    source = settled(from_array(X, grid, about, sentinels.declared(how.sentinel)).source)
    return Data(source, about, form=ArrayForm(source=source, grid=grid, array=X, shape=shape, index=index))


def read_dataset(X: Any, how: Reading) -> Data:
    source = DatasetSource(X, how.image_shape and tuple(how.image_shape))
    if source.grid is not None:
        source.grid = grid_for(source.grid.shape, how.fitted, how.mask)
        source.sites = source.grid.sites
    return Data(_without_sentinels(source, how), form=DatasetForm(source=source, grid=source.grid))


def read_surfaces(X: Source | Data, how: Reading) -> Data:
    """Surfaces that know their own points already."""
    data = X if isinstance(X, Data) else Data(_without_sentinels(X, how))
    source = data.source
    grid = source.grid
    are_pixels = grid is not None and torch.equal(grid.points, Grid.of(grid.shape).points)
    if are_pixels and grid is not None and how.fitted is not None and not how.fitted.has_coords:
        grid_for(_squeezed(grid.shape), how.fitted, None)
    source = source.with_values(source.values.detach()).to("cpu") if isinstance(source, Surfaces) else settled(source)
    return replace(data, source=source, form=Form(source=source, grid=grid, has_coords=not are_pixels))


def grid_for(shape: tuple[int, ...], fitted: Layout | None, mask: Any) -> Grid:
    """The grid of surfaces that have no coordinates: their own pixels, or those of a fitted model."""
    if fitted is None or fitted.grid is None:
        return Grid.of(shape, domain=None if mask is False else mask)
    if shape != _squeezed(fitted.grid.shape):
        raise InputError(
            f"these surfaces have shape {shape}, but the model was fitted on shape {fitted.grid.shape}; "
            "for another resolution, give their coordinates with Surfaces.from_images(X, coords=…)"
        )
    return fitted.grid


def _without_sentinels(source: Source, how: Reading) -> Source:
    codes = sentinels.declared(how.sentinel)
    return sentinels.Without(source, codes) if codes else source


def _check_wide(table: pd.DataFrame, is_training: bool) -> None:
    if table.empty:
        raise InputError(f"the table is empty: it has {len(table)} rows and {len(table.columns)} columns")
    columns = "columns={'id': …, 'coords': […], 'value': …}"
    if not all(pd.api.types.is_numeric_dtype(kind) or kind == "O" for kind in table.dtypes):
        raise InputError(f"a long table needs {columns}")
    if is_training and names_a_subject(table.columns[0]) and table.iloc[:, 0].duplicated().any():
        message = f"each row of X is taken as a surface, {table.columns[0]} included; for a long table, set {columns}"
        warnings.warn(message, stacklevel=2)


def _times_of_index(X: Any) -> Times | None:
    """A wide table's index gives its rows' times if it holds dates, or numbers under a name such as ``year``."""
    if not isinstance(X, pd.DataFrame) or isinstance(X.index, pd.MultiIndex) or X.index.hasnans:
        return None
    if pd.api.types.is_numeric_dtype(X.index) and not COUNTS_TIME.fullmatch(str(X.index.name)):
        return None
    try:
        return times_of_ids(X.index.to_numpy(), X.index.name or "index")
    except InputError:
        return None


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1) or (1,)
