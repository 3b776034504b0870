"""An X with several channels, as one ``Input`` for each and the way to put their results together."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.errors import InputError, SettingError
from mssr_torch.estimators import curves, inputs
from mssr_torch.estimators.inputs import Input, Layout
from mssr_torch.surfaces import Described, Source, Surfaces
from mssr_torch.surfaces.arrays import is_xarray
from mssr_torch.surfaces.channels import Stacked, describe_together
from mssr_torch.surfaces.items import unpacked
from mssr_torch.surfaces.tensors import TensorForm

#: From each channel's result to the whole.
Join = Callable[[list[Any]], Any]
# An axis of three or four beside two longer than this is more likely colour than depth.
MIN_PICTURE_SIDE = 8


@dataclass(frozen=True, kw_only=True)
class ChannelInput(Input):
    parts: Sequence[Input]
    stacked: Stacked
    join: Join
    axis: int = 1  # of X that holds the channels. The variables of a Dataset count as a second axis.

    @property
    def form(self) -> TensorForm:
        one = self.parts[0].form
        others = one.order or range(len(self.parts[0].shape or ()))
        order = [axis + (axis >= self.axis) for axis in others]
        return TensorForm(one.frame, len(self.parts), (*order[:1], self.axis, *order[1:]) if order else ())

    def labels(self, y: Any) -> Any:
        return self.parts[0].labels(y)

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        pairs = zip(self.parts, self.stacked.split(values), strict=True)
        return self.join([part.restore(own.to(part.source.dtype), readings) for part, own in pairs])


def resolve(
    X: Any, fitted: Layout | None, channel_axis: Any, image_shape: Any, columns: Any, mask: Any, owner: str
) -> Input:
    """``inputs.resolve``, for any number of channels."""
    trained = () if fitted is None else fitted.about.channels
    if isinstance(X, Described) and X.description.channels:
        return _of_a_reader(X, fitted)
    if isinstance(X, Source) and fitted and trained:
        return Input(X, X, Layout(about=replace(fitted.about, times=None)))
    found = _split(X, channel_axis, columns, [str(own.variable) for own in trained])
    if found is None:
        if trained:
            raise InputError(f"the model has the channels {_names(trained)}, but X has one value at each point")
        given = inputs.resolve(X, fitted, image_shape, columns, mask, owner)
        if fitted is None and image_shape is None and not given.layout.has_coords:
            _warn_of_colour(given, owner)
            curves.warn_of_channels(given, owner)
        return given
    pieces, join = found
    if fitted is not None and len(pieces) != len(trained):
        raise InputError(f"X has {len(pieces)} channels, but the model has {len(trained) or 'one value at each point'}")
    parts: list[Input] = []
    for c, (piece, own_columns) in enumerate(pieces):
        layout = fitted and replace(fitted, about=fitted.about.of_channel(c))
        if layout is None and parts and parts[0].field is not None:  # the first settles the order of the axes
            layout = replace(parts[0].layout, about=replace(parts[0].layout.about, units=None))
        parts.append(inputs.resolve(piece, layout, image_shape, own_columns, mask, owner))
    stacked = Stacked([part.source for part in parts])
    about = describe_together([part.layout.about for part in parts], stacked.parts)
    source = inputs.settled(stacked)
    layout = replace(parts[0].layout, about=about)
    return ChannelInput(source, X, layout, parts=parts, stacked=stacked, join=join, axis=_position(X, channel_axis))


def _position(X: Any, axis: Any) -> int:
    """Of the channels' axis, counted from the first."""
    if axis is None or hasattr(X, "data_vars") or isinstance(X, torch.utils.data.Dataset | pd.DataFrame):
        return 1
    return X.dims.index(axis) if axis in getattr(X, "dims", ()) else int(axis) % np.ndim(X)


def _names(channels: Sequence[Any]) -> str:
    return ", ".join(str(own.variable) for own in channels) or "(none)"


def _of_a_reader(X: Described, fitted: Layout | None) -> Input:
    about = X.description
    grid = X.description.channels[0].grid
    if fitted is not None:
        if _names(about.channels) != _names(fitted.about.channels):
            raise InputError(
                f"the data has the channels {_names(about.channels)}, but the model {_names(fitted.about.channels)}"
            )
        for c in range(len(about.channels)):
            inputs.check_alike(about.of_channel(c), fitted.about.of_channel(c))
        if not about.axis_names and grid and fitted.grid and grid.shape != fitted.grid.shape:
            raise InputError(f"these surfaces have shape {grid.shape}, but the model's have {fitted.grid.shape}")
    return Input(inputs.settled(X.source), X.source, Layout(grid, bool(about.axis_names), about=about))


def _split(X: Any, axis: Any, columns: Any, trained: list[str]) -> tuple[list[tuple[Any, Any]], Join] | None:
    """Each channel's X and columns. Named channels come in the ``trained`` order."""
    if isinstance(X, pd.DataFrame) and isinstance(columns, Mapping) and np.ndim(columns.get("value", "")) == 1:
        names = list(columns["value"])
        return [(X, {**columns, "value": name}) for name in names], lambda tables: _side_by_side(tables, names)
    if is_xarray(X):
        return _split_xarray(X, axis, trained)
    if axis is None or isinstance(X, Source | Described):
        return None
    is_dataset = isinstance(X, torch.utils.data.Dataset)
    X = X if is_dataset or hasattr(X, "ndim") else np.asarray(X)
    shape = (len(X), *np.shape(_ChannelOf.image(X[0]))) if is_dataset else tuple(X.shape)
    if not isinstance(axis, Integral) or not 0 < abs(int(axis)) < len(shape) or len(shape) < 3:
        raise SettingError("channel_axis", axis, f"an axis after the first of three or more; X has shape {shape}")
    axis = int(axis) % len(shape)
    pieces = [_ChannelOf(X, axis - 1, c) if is_dataset else X[(slice(None),) * axis + (c,)] for c in range(shape[axis])]

    def stack(parts: list[Any]) -> Any:
        parts = [part.to_images() if isinstance(part, Surfaces) else part for part in parts]
        module = torch if isinstance(parts[0], Tensor) else np.ma if np.ma.isMaskedArray(parts[0]) else np
        return module.stack(parts, axis)

    return [(piece, None) for piece in pieces], stack


def _split_xarray(X: Any, axis: Any, trained: list[str]) -> tuple[list[tuple[Any, Any]], Join] | None:
    import xarray as xr

    if isinstance(X, xr.DataArray):
        if axis is None:
            return None
        if axis not in (*X.dims, *range(-X.ndim, X.ndim)):
            raise SettingError("channel_axis", axis, f"one of {', '.join(map(str, X.dims))}, or its position")
        dim = axis if axis in X.dims else X.dims[axis]
        pieces = [X.isel({dim: c}, drop=True).rename(str(name)) for c, name in enumerate(X[dim].values)]
        if trained and dim in X.coords and [piece.name for piece in pieces] != trained:
            raise InputError(f"X's {dim} is {X[dim].values.tolist()}, but the model has the channels {trained}")

        def stack(parts: list[Any]) -> Any:
            whole = X.copy(deep=False, data=xr.concat(parts, dim).transpose(*X.dims).values)
            whole.attrs = parts[0].attrs
            whole.encoding = {}
            return whole

        return [(piece, None) for piece in pieces], stack
    names = {str(name): name for name in X.data_vars}
    if len(names) < 2 and not trained:
        return None
    if lacking := [name for name in trained if name not in names]:
        raise InputError(f"the Dataset lacks the model's channel {lacking[0]}; give it as NaN if it was not measured")
    chosen = [names[name] for name in trained or names]
    return [(X[name], None) for name in chosen], lambda parts: X[chosen].assign(dict(zip(chosen, parts, strict=True)))


def _side_by_side(tables: list[pd.DataFrame], names: list[Any]) -> pd.DataFrame:
    return pd.concat([tables[0], *(table[name] for table, name in zip(tables[1:], names[1:], strict=True))], axis=1)


class _ChannelOf(torch.utils.data.Dataset[Any]):
    def __init__(self, dataset: Any, axis: int, channel: int) -> None:
        self.dataset = dataset
        self.index = (slice(None),) * axis + (channel,)

    @staticmethod
    def image(item: Any) -> Any:
        item = unpacked(item)[0]
        return item if isinstance(item, Tensor) else np.asanyarray(item)

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, j: int) -> Any:
        item = self.dataset[j]
        return self.image(item)[self.index], unpacked(item)[1]


def _warn_of_colour(given: Input, owner: str) -> None:
    shape = given.layout.grid.shape if given.layout.grid and not isinstance(given.original, Source) else ()
    for axis, own, others in ((-1, shape[-1:], shape[:-1]), (1, shape[:1], shape[1:])):
        if len(shape) == 3 and own[0] in (3, 4) and min(others) > MIN_PICTURE_SIDE:
            message = f"surfaces of shape {shape} are fitted as volumes; if they are colour images, use "
            warnings.warn(f"{message}{owner}(channel_axis={axis})", stacklevel=7)
