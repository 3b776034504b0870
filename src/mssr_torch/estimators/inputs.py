"""Whatever a user passes as X, as a source of surfaces that remembers its form."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_array
from torch import Tensor

from mssr_torch.errors import InputError, warn_unused
from mssr_torch.estimators.labels import aligned
from mssr_torch.numerics.context import is_differentiated
from mssr_torch.surfaces import (
    ArraySource,
    DatasetSource,
    Described,
    Description,
    Grid,
    Source,
    Stations,
    Surfaces,
    Times,
)
from mssr_torch.surfaces.arrays import is_xarray
from mssr_torch.surfaces.dates import read_times
from mssr_torch.surfaces.roles import names_a_subject
from mssr_torch.surfaces.tables import Table, long_table, times_of_ids
from mssr_torch.surfaces.tensors import TensorForm

if TYPE_CHECKING:
    from mssr_torch.surfaces.fields import Field

# Larger arrays are converted a batch at a time, not all at once.
MAX_CONVERTED_VALUES = 20_000_000


@dataclass(frozen=True)
class Layout:
    """Where the training arrays lay, against which later ones are read."""

    grid: Grid | None = None
    has_coords: bool = False
    dims: list[str] = field(default_factory=list)
    about: Description = field(default_factory=Description)
    covariates: list[str] = field(default_factory=list)  # of a Dataset


@dataclass(frozen=True)
class Input:
    source: Source
    original: Any
    layout: Layout = field(default_factory=Layout)
    table: Table | None = None
    field: "Field | None" = None
    shape: tuple[int, ...] | None = None  # of an array as it was given

    @property
    def described(self) -> Described:
        return Described(self.source, self.layout.about)

    @property
    def form(self) -> TensorForm:
        """How a plain tensor of the same shape as X is to be read."""
        if self.field is not None and self.field.cells is None and self.field.is_sliceable:
            return TensorForm(self.source.grid or self.layout.grid or self.field.frame, order=tuple(self.field.order))
        frame = self.source.frame if isinstance(self.source, ArraySource) else self.layout.grid
        return TensorForm(frame, len(self.layout.about.channels))

    def at(self, times: Any) -> "Input":
        """The same surfaces at these (n,) times, if any are given."""
        if times is None:
            return self
        times = read_times(times)
        if len(times) != len(self.source):
            raise InputError(f"times must be {len(self.source)} dates or numbers, one for each surface")
        return replace(self, layout=replace(self.layout, about=replace(self.layout.about, times=times)))

    def labels(self, y: Any) -> Any:
        """One label a surface, from ``y`` or else from the table or Dataset."""
        if y is None and isinstance(self.source, DatasetSource):
            return self.source.labels()
        y = y.detach().cpu().numpy() if isinstance(y, Tensor) else y
        if self.field is not None and self.field.is_sliceable and self.field.along[0] in self.field.original.indexes:
            return aligned(y, self.field.original.indexes[self.field.along[0]])
        if self.table is None or y is None:
            return y if self.table is None else self.table.labels
        if len(y) == len(self.table.index) != len(self.source):
            return self.table.per_surface(np.asarray(aligned(y, self.original.index)))
        return aligned(y, pd.Index(self.table.ids))

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        """(n, u) values at the source's sites, in the form that X had. They are ``readings``, or say how sure."""
        source = self.source
        original = self.original
        if self.table is not None:
            columns = self.table.columns
            table = long_table(columns, self.table.ids, source.sites.numpy(), {columns["value"]: values.numpy()})
            return self.table.with_dates(table)
        if self.field is not None:
            result = (source.grid or self.field.frame).arrange(values).numpy()
            if readings and (source.grid is None or source.grid.domain is not None):
                own = self.field[:]  # outside the domain, and at stations that share a place, readings stay
                result = np.where(np.isnan(own), result, own)
            return self.field.restore(result)
        if isinstance(original, Source) or source.grid is None:
            return Surfaces.at_sites(values, source.sites.cpu(), source.grid)
        arrays = source.grid.arrange(values)
        if source.grid.domain is not None and self.shape and readings:  # outside the domain, nothing changes
            given = ArraySource(original, source.grid)
            arrays = arrays.where(torch.from_numpy(source.grid.domain), given.read_all().to(arrays.dtype))
        arrays = arrays.reshape(self.shape or arrays.shape)
        if isinstance(original, Tensor):
            if readings and is_differentiated(original):
                warn_unused("the result is detached from the gradients of X; the estimator's predictor_ keeps them")
            return arrays.to(original.device)
        return np.ma.masked_invalid(arrays.numpy()) if np.ma.isMaskedArray(original) else arrays.numpy()


def resolve(X: Any, fitted: Layout | None, image_shape: Any, columns: Any, mask: Any, owner: str) -> Input:
    """Read X for training, or against the ``fitted`` layout. ``owner`` names the estimator in messages."""
    if isinstance(X, Source | Described):
        result = _from_surfaces(X if isinstance(X, Described) else Described(X, Description()), fitted)
    elif isinstance(X, pd.DataFrame) and columns is not None:
        table = Table.of(X, columns)
        result = Input(table.surfaces, X, Layout(about=table.describe()), table)
    elif is_xarray(X):
        result = _from_xarray(X, fitted, mask)
    elif isinstance(X, torch.utils.data.Dataset):
        source = DatasetSource(X, image_shape and tuple(image_shape))
        if source.grid is not None:
            source.grid = _grid_for(source.grid.shape, fitted, mask)
            source.sites = source.grid.sites
        result = Input(source, X, Layout(source.grid))
    else:
        result = _from_array(X, fitted, image_shape, mask, owner).at(_times_of_index(X))
    if not len(result.source):
        raise InputError("X holds no surfaces")
    if fitted is not None:
        check_alike(result.layout.about, fitted.about)
    return result


def _times_of_index(X: Any) -> Times | None:
    """A wide table's index gives its rows' times if it holds dates that leave no doubt."""
    if not isinstance(X, pd.DataFrame) or isinstance(X.index, pd.MultiIndex) or X.index.hasnans:
        return None
    if pd.api.types.is_numeric_dtype(X.index):
        return None
    try:
        return times_of_ids(X.index.to_numpy(), "index")
    except InputError:
        return None


def check_alike(new: Description, trained: Description) -> None:
    new.check_same_places(trained)
    if new.units and trained.units and new.units.casefold() != trained.units.casefold():
        warnings.warn(f"the data is in {new.units}, but the model was fitted in {trained.units}", stacklevel=2)


def _from_surfaces(given: Described, fitted: Layout | None) -> Input:
    X = given.source
    pixels = X.grid is not None and torch.equal(X.grid.points, Grid.of(X.grid.shape).points)
    if pixels and X.grid is not None and fitted is not None and not fitted.has_coords:
        _grid_for(_squeezed(X.grid.shape), fitted, None)
    source = X.with_values(X.values.detach()).to("cpu") if isinstance(X, Surfaces) else settled(X)
    return Input(source, X, Layout(X.grid, not pixels, about=given.description))


def _from_xarray(X: Any, fitted: Layout | None, mask: Any) -> Input:
    from mssr_torch.surfaces.fields import Field

    if empty := [str(dim) for dim, size in X.sizes.items() if not size]:
        raise InputError(f"X holds no values: its dimension {empty[0]} is empty")
    found = Field.of(X, space=fitted.dims if fitted else ())
    frame = found.frame
    about = found.description
    if isinstance(frame, Stations):
        if mask is not None:
            raise InputError("mask is for grids: drop the stations that should be left out")
        return Input(settled(ArraySource(found, frame)), X, Layout(about=about), field=found)
    if fitted is None:
        frame = replace(frame, domain=Grid.of(frame.shape, domain=found.aligned(mask)).domain)
    elif not about.axis_names:
        frame = _grid_for(frame.shape, fitted, None)
    elif fitted.grid is not None:
        same = torch.equal(fitted.grid.points, frame.points)
        longitude = about.geographic and about.geographic[0]
        frame = fitted.grid if same else replace(frame, domain=fitted.grid.domain_at(frame, longitude))
    layout = Layout(frame, bool(about.axis_names), list(map(str, found.dims)), about)
    return Input(settled(ArraySource(found, frame)), X, layout, field=found)


def _from_array(X: Any, fitted: Layout | None, image_shape: Any, mask: Any, owner: str) -> Input:
    if isinstance(X, pd.DataFrame) and not all(pd.api.types.is_numeric_dtype(t) or t == "O" for t in X.dtypes):
        raise InputError("a long table needs columns={'id': …, 'coords': […], 'value': …}")
    if isinstance(X, pd.DataFrame) and fitted is None and _seems_long(X):
        message = f"each row of X is taken as a surface, {X.columns[0]} included; for a long table, set columns="
        warnings.warn(message + "{'id': …, 'coords': […], 'value': …}", stacklevel=8)
    if not isinstance(X, Tensor | np.memmap | np.ma.MaskedArray):
        X = check_array(X, ensure_all_finite=False, allow_nd=True, estimator=owner)
    shape = tuple(X.shape)
    trained = fitted.grid.shape if fitted and fitted.grid else None
    if len(shape) < 2:
        raise InputError(f"X must have a first axis over the surfaces, but has shape {shape}")
    array = X
    each = _squeezed(shape[1:])
    if trained and len(trained) > 1 and shape == trained:
        array = X[None]
        each = trained
    elif len(shape) == 2 and (trained or image_shape is not None):
        each = trained or _squeezed(tuple(image_shape))
        if math.prod(each) != shape[1]:
            raise InputError(
                f"X has {shape[1]} features, but {owner} is expecting {math.prod(each)} features as input "
                f"(surfaces of shape {each})"
            )
    grid = _grid_for(each, fitted, mask)
    return Input(settled(ArraySource(array, grid)), array, Layout(grid), shape=shape)


def _seems_long(table: pd.DataFrame) -> bool:
    return names_a_subject(table.columns[0]) and bool(table.iloc[:, 0].duplicated().any())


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


def settled(source: Source) -> Source:
    """Small arrays become ``Surfaces`` at once, which lets batches be sorted by size."""
    small = 0 < len(source) * len(source.sites) <= MAX_CONVERTED_VALUES
    return source.take(torch.arange(len(source))) if small else source
