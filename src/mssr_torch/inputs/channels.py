"""An X with several channels, read as each one alone, and the way to put their results together."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.errors import InputError, SettingError, warn_unused
from mssr_torch.inputs import curves
from mssr_torch.inputs.arrays import ArrayForm, read_array, read_dataset, read_surfaces
from mssr_torch.inputs.checks import check_alike
from mssr_torch.inputs.fields import FieldForm, read_field
from mssr_torch.inputs.forms import Around, Form, Layout, Reading, settled
from mssr_torch.inputs.sentinels import declared
from mssr_torch.inputs.tables import from_table
from mssr_torch.surfaces import Data, Source, Surfaces
from mssr_torch.surfaces.arrays import is_xarray
from mssr_torch.surfaces.channels import Stacked, describe_together
from mssr_torch.surfaces.items import unpacked
from mssr_torch.surfaces.tensors import TensorForm

#: From each channel's result to the whole.
Join = Callable[[list[Any]], Any]
# An axis of three or four beside two longer than this is more likely colour than depth.
MIN_PICTURE_SIDE = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class ChannelForm(Around):
    """Of several ``parts``, the first of which is the inner one."""

    parts: Sequence[Form]
    stacked: Stacked
    join: Join
    axis: int = 1  # of X that holds the channels. The variables of a Dataset count as a second axis.

    @property
    def tensors(self) -> TensorForm:
        one = self.inner.tensors
        others = one.order or range(len(self.inner.shape) if isinstance(self.inner, ArrayForm) else 0)
        order = [axis + (axis >= self.axis) for axis in others]
        return TensorForm(one.frame, len(self.parts), (*order[:1], self.axis, *order[1:]) if order else ())

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        pairs = zip(self.parts, self.stacked.split(values), strict=True)
        return self.join([part.restore(own.to(part.source.dtype), readings) for part, own in pairs])


def read(X: Any, how: Reading) -> Data:
    """X, with any number of channels."""
    fitted = how.fitted
    trained = () if fitted is None else fitted.about.channels
    if isinstance(X, Data) and X.about.channels:
        return _read_stacked(X, fitted)
    if isinstance(X, Source) and fitted and trained:
        return Data(X, replace(fitted.about, times=None), form=Form(source=X, n_channels=len(trained)))
    found = _split(X, how.channel_axis, how.columns, [str(own.variable) for own in trained])
    if found is None:
        if trained:
            raise InputError(f"the model has the channels {_names(trained)}, but X has one value at each point")
        data = _read_one(X, how)
        if fitted is None and how.image_shape is None and not data.form.has_coords and not isinstance(X, Source | Data):
            _warn_of_colour(data, how.owner)
            curves.warn_of_channels(data, how.owner)
        return data
    pieces, join = found
    if fitted is not None and len(pieces) != len(trained):
        raise InputError(f"X has {len(pieces)} channels, but the model has {len(trained) or 'one value at each point'}")
    parts: list[Data] = []
    if how.finds_domain and how.mask is None and is_xarray(X):  # land is where no channel is ever read
        anywhere = read_field(reduce(lambda a, b: a.fillna(b), [piece for piece, _ in pieces]), how)
        warn_unused(*anywhere.notes)
        how = replace(how, mask=anywhere.form.grid and anywhere.form.grid.domain, finds_domain=False)
    for c, (piece, columns) in enumerate(pieces):
        layout = fitted and replace(fitted, about=fitted.about.of_channel(c))
        if layout is None and parts and isinstance(parts[0].form, FieldForm):  # the first settles the order of the axes
            layout = replace(Layout.of(parts[0]), about=replace(parts[0].about, units=None))
        parts.append(_read_one(piece, replace(how, fitted=layout, columns=columns)))
    stacked = Stacked([part.source for part in parts])
    about = describe_together([part.about for part in parts], stacked.parts)
    source = settled(stacked)
    forms = [part.form for part in parts]
    axis = _position(X, how.channel_axis)
    form = ChannelForm(source=source, inner=forms[0], parts=forms, stacked=stacked, join=join, axis=axis)
    return replace(parts[0], source=source, about=about, form=form)


def _read_one(X: Any, how: Reading) -> Data:
    """X with a single value at each point."""
    if isinstance(X, Source | Data):
        data = read_surfaces(X, how)
    elif isinstance(X, pd.DataFrame) and how.columns is not None:
        data = from_table(X, how.columns, declared(how.sentinel), how.stations)
    elif is_xarray(X):
        data = read_field(X, how)
    elif isinstance(X, torch.utils.data.Dataset):
        data = read_dataset(X, how)
    else:
        data = read_array(X, how)
    if how.fitted is not None:
        check_alike(data.about, how.fitted.about)
    return data


def _position(X: Any, axis: Any) -> int:
    """Of the channels' axis, counted from the first."""
    if axis is None or hasattr(X, "data_vars") or isinstance(X, torch.utils.data.Dataset | pd.DataFrame):
        return 1
    return X.dims.index(axis) if axis in getattr(X, "dims", ()) else int(axis) % np.ndim(X)


def _names(channels: Sequence[Any]) -> str:
    return ", ".join(str(own.variable) for own in channels) or "(none)"


def _read_stacked(data: Data, fitted: Layout | None) -> Data:
    """Data whose channels are stacked already."""
    about = data.about
    grid = data.grid
    if fitted is not None:
        if _names(about.channels) != _names(fitted.about.channels):
            raise InputError(
                f"the data has the channels {_names(about.channels)}, but the model {_names(fitted.about.channels)}"
            )
        check_alike(about, fitted.about)
        if not about.axis_names and grid and fitted.grid and grid.shape != fitted.grid.shape:
            raise InputError(f"these surfaces have shape {grid.shape}, but the model's have {fitted.grid.shape}")
    source = settled(data.source)
    form = Form(source=source, grid=grid, has_coords=bool(about.axis_names), n_channels=len(about.channels))
    return replace(data, source=source, form=form)


def _split(X: Any, axis: Any, columns: Any, trained: list[str]) -> tuple[list[tuple[Any, Any]], Join] | None:
    """Each channel's X and columns. Named channels come in the ``trained`` order."""
    if isinstance(X, pd.DataFrame) and isinstance(columns, Mapping) and np.ndim(columns.get("value", "")) == 1:
        names = list(columns["value"])
        return [(X, {**columns, "value": name}) for name in names], lambda tables: _side_by_side(tables, names)
    if is_xarray(X):
        return _split_xarray(X, axis, trained)
    if axis is None or isinstance(X, Source | Data):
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
    whole = tables[0]
    for table, name in zip(tables[1:], names[1:], strict=True):
        whole[name] = table[name].array
    return whole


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


def _warn_of_colour(data: Data, owner: str) -> None:
    shape: Any = data.form.grid.shape if data.form.grid else ()
    for axis, own, others in ((-1, shape[-1:], shape[:-1]), (1, shape[:1], shape[1:])):
        if len(shape) == 3 and own[0] in (3, 4) and min(others) > MIN_PICTURE_SIDE:
            message = f"surfaces of shape {shape} are fitted as volumes; if they are colour images, use "
            warnings.warn(f"{message}{owner}(channel_axis={axis})", stacklevel=2)
