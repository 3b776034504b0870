"""Curves as they come in Python: of unequal lengths, in polars, as a Series, or with undeclared channels."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.errors import InputError, warn_unused
from mssr_torch.inputs.arrays import ArrayForm
from mssr_torch.inputs.forms import Around, Reading
from mssr_torch.surfaces import Data, Surfaces, Times
from mssr_torch.surfaces.arrays import as_floats

# A narrower array is more likely a mistake than the start of some curves.
MIN_SHORTENED = 4
# Neighbouring rows are in other units if their spreads differ by this factor, or their levels by that many spreads.
UNIT_JUMP = 3.0
# Curves are this many times as long as they have channels; or else most neighbours must differ.
MIN_ASPECT = 3
# If more than this share of the readings lies beyond the model's curves, the axis is another.
MAX_OUTSIDE = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class ConvertedForm(Around):
    """Of an X that was read in another form, and whose results go ``back`` into its own."""

    back: Callable[[Any], Any]

    @property
    def covariates(self) -> list[str]:
        return self.inner.covariates

    def per_surface(self, values: Any, name: str = "y") -> Any:
        return self.inner.per_surface(values.to_numpy() if _is_polars(values) else values, name)

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        return self.back(self.inner.restore(values, readings))


def read(X: Any, how: Reading, read_plain: Callable[[Any], Data]) -> Data:
    """``read_plain`` of X as a pandas table, or as an array of the model's length, if it is neither yet."""
    fitted = how.fitted
    channel_axis = how.channel_axis
    if _is_polars(X):
        table = X.collect() if hasattr(X, "collect") else X
        inner = read_plain(pd.DataFrame({name: table[name].to_numpy() for name in table.columns}))
        return _converted(inner, lambda result: _as_polars(result, type(table)))
    if isinstance(X, pd.Series) and X.dtype != object:  # one series, with a date a row
        inner = read_plain(X.to_frame())
        inner = replace(inner, about=replace(inner.about, variable=None if X.name is None else str(X.name)))
        if inner.about.times is None and pd.api.types.is_numeric_dtype(X.index):
            inner = replace(inner, about=replace(inner.about, times=Times.of(X.index.to_numpy())))
        return _converted(inner, lambda result: pd.Series(result[:, 0], X.index, name=X.name))
    axis = _time_axis(channel_axis)
    trained = fitted.grid.shape if fitted and fitted.grid else None
    if (trained is not None and len(trained) != 1) or axis is None:
        return read_plain(X)
    lengths = _lengths(X, axis, 1 if channel_axis is None else 2)
    length = trained[0] if trained else max(lengths, default=0)
    is_list = isinstance(X, list | tuple) or getattr(X, "dtype", None) == np.dtype(object)
    if set(lengths) <= {length} or not (is_list or MIN_SHORTENED <= lengths[0] < length):
        return read_plain(X)
    if len(set(lengths)) == 1 and lengths[0] < MIN_SHORTENED:
        return read_plain(X)
    if max(lengths) > length:
        warn_unused(f"readings after the first {length} are not used: no training curve was longer")
    elif not is_list:
        message = f"these curves have {lengths[0]} points, and are taken as the start of the model's {length}"
        warnings.warn(message, stacklevel=5)
    curves = [as_floats(curve).detach().cpu().numpy() for curve in X]
    inner = read_plain(np.stack([_resized(curve, length, axis) for curve in curves]))

    def back(result: np.ndarray) -> Any:
        parts = [_resized(row, n, axis, tail=own) for row, n, own in zip(result, lengths, curves, strict=True)]
        return parts if is_list else torch.from_numpy(np.stack(parts)) if isinstance(X, Tensor) else np.stack(parts)

    return _converted(inner, back)


def _converted(inner: Data, back: Callable[[Any], Any]) -> Data:
    return replace(inner, form=ConvertedForm(source=inner.source, inner=inner.form, back=back))


def _is_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars")


def _as_polars(result: Any, kind: type) -> Any:
    if not isinstance(result, pd.DataFrame):
        return result
    return kind({name: own.tolist() if own.dtype.kind == "O" else own.to_numpy() for name, own in result.items()})


def _time_axis(channel_axis: Any) -> int | None:
    """Within one curve, if X can be curves at all."""
    return {None: 0, -1: 0, 2: 0, 1: 1, -2: 1}.get(channel_axis) if np.ndim(channel_axis) == 0 else None


def _lengths(X: Any, axis: int, ndim: int) -> list[int]:
    """Of each curve; none if X is not curves with that many axes each."""
    if isinstance(X, np.ndarray | Tensor) and X.ndim > 1:
        is_plain = X.ndim == 1 + ndim and X.dtype != np.dtype(object)
        return [X.shape[1 + axis]] * len(X) if is_plain else []
    if not isinstance(X, list | tuple) and getattr(X, "dtype", None) != np.dtype(object):
        return []
    try:
        shapes = [tuple(np.shape(curve)) for curve in X]
    except (TypeError, ValueError):
        return []
    if len(set(shapes)) > 1 and any(len(shape) != ndim for shape in shapes):
        raise InputError(
            f"the surfaces differ in shape, as {min(shapes)} and {max(shapes)}. Curves with channels need "
            "channel_axis; for readings at their own points, use Surfaces.from_list"
        )
    return [shape[axis] for shape in shapes] if all(len(shape) == ndim for shape in shapes) else []


def _resized(curve: np.ndarray, length: int, axis: int, tail: np.ndarray | None = None) -> np.ndarray:
    """Cut to that length, or lengthened by gaps or by the rest of ``tail``."""
    curve = curve.swapaxes(0, axis)[:length]
    if tail is None:
        rest = np.full((length - len(curve), *curve.shape[1:]), np.nan, curve.dtype)
    else:
        rest = tail.swapaxes(0, axis)[len(curve) :]
    return np.concatenate([curve, rest]).swapaxes(0, axis)


def within(data: Data, basis: Basis) -> Data:
    """Curves without the readings that lie beyond the ends of a model's, which says nothing about them."""
    source = data.source
    if basis.plane.dim != 1 or source.sites.shape[1] != basis.dim or (inside := basis.contains(source.sites)).all():
        return data
    surfaces = source.take(torch.arange(len(source)))
    kept = basis.contains(surfaces.sites)[surfaces.site] if not isinstance(source, Surfaces) else inside[source.site]
    if kept.all() or (~kept).double().mean() > MAX_OUTSIDE:
        return data
    warn_unused(f"{int((~kept).sum()):,} readings are not used: they lie beyond the ends of the training curves")
    return replace(data, source=surfaces.where(kept))


def warn_of_channels(data: Data, owner: str) -> None:
    """Where the rows or columns of would-be images are in different units."""
    grid = data.form.grid
    if grid is None or len(grid.shape) != 2 or not isinstance(data.form, ArrayForm) or len(data.form.shape) != 3:
        return
    images = data.source.take(torch.arange(0, len(data.source), 1 + len(data.source) // 200)).to_images().numpy()
    for axis in (1, 2):
        rows = np.moveaxis(images, axis, 0).reshape(images.shape[axis], -1).astype(float)
        rows = rows[np.isfinite(rows).sum(1) > 1]
        spread = np.nanstd(rows, 1)
        level = np.nanmean(rows, 1)[spread > 0]
        spread = spread[spread > 0]
        if len(spread) < 2:
            continue
        jumps = np.abs(np.diff(np.log(spread))) > np.log(UNIT_JUMP)
        jumps |= np.abs(np.diff(level)) > UNIT_JUMP * np.maximum(spread[1:], spread[:-1])
        is_long = images.shape[3 - axis] >= MIN_ASPECT * images.shape[axis]
        if jumps.any() if is_long else len(jumps) > 8 and jumps.mean() > 0.5:
            warnings.warn(
                f"surfaces of shape {grid.shape} are fitted as images, but their values along axis {axis} seem to be "
                f"in different units; if they are curves with channels, use {owner}(channel_axis={axis})",
                stacklevel=2,
            )
            return
