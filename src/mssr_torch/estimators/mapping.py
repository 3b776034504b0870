"""Reading a stack as the curves of its places, and giving results back as maps."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.errors import InputError, UnusedInputWarning
from mssr_torch.estimators.inputs import Input, Layout
from mssr_torch.models import SurfaceModel
from mssr_torch.surfaces import Described, Stations
from mssr_torch.surfaces.places import Places
from mssr_torch.surfaces.times import whole_years

# Spans within this factor of each other are taken for the same season.
SAME_SPAN = 1.25
# Values are on another scale if their level is this many training deviations off, or their spread this factor.
OTHER_LEVEL = 4.0
OTHER_SPREAD = 20.0
# This many places show that.
CHECKED_PLACES = 2000


class ScaleWarning(UnusedInputWarning):
    """New values are far from all that the model was trained on."""


@dataclass(frozen=True)
class Stack:
    """X as it was read, and its places."""

    given: Input
    places: Places

    @property
    def _plain(self) -> Input:
        """Of one channel, and without covariates."""
        inner: Any = getattr(self.given, "inner", self.given)
        inner = getattr(inner, "varying", inner)
        return getattr(inner, "parts", [inner])[0]

    @property
    def _frame(self) -> Any:
        """What arranges a value for each place as one surface of X; None if X is a list of readings."""
        field = self._plain.field
        if isinstance(self.given.original, Described) or self._plain.table is not None:
            return None
        return field.frame if field is not None and isinstance(field.frame, Stations) else self.places.map_grid

    def labels(self, y: Any) -> np.ndarray:
        """(u,) from a map of labels, with -1 or None where there is none."""
        if y is None and (table := self._plain.table) is not None:
            y = self._plain.original.get(table.columns.get("label"))
        if y is None:
            raise InputError("SurfaceClassifier requires y to be passed, but the target y is None")
        field = self._plain.field
        if field is not None and hasattr(y, "dims"):
            y = field.aligned(y.where(y.notnull(), -1) if y.dtype.kind == "f" else y)
        labels = np.ma.filled(y.astype(object), None) if np.ma.isMaskedArray(y) else np.asarray(y)
        if labels.dtype.kind == "f":
            labels = np.nan_to_num(labels, nan=-1)
        frame = self._frame
        if (table := self._plain.table) is not None and labels.shape == table.index.shape:
            points = pd.MultiIndex.from_frame(self._plain.original[table.columns["coords"]].astype(float))
            by_place = pd.Series(labels, points).groupby(level=list(range(points.nlevels))).first()
            return by_place.reindex(pd.MultiIndex.from_arrays(self.places.points.numpy().T)).to_numpy()
        wanted = (len(self.places),) if frame is None else tuple(frame.shape)
        if labels.shape != wanted:
            raise InputError(f"y must have a label for each place, in shape {wanted}, but has shape {labels.shape}")
        if isinstance(frame, Stations):
            return labels.ravel()[frame.entries.numpy()][np.unique(frame.site.numpy(), return_index=True)[1]]
        return labels if frame is None else labels.ravel()[frame.entries.numpy()]

    def as_map(self, values: np.ndarray, blank: Any, classes: np.ndarray | None = None) -> Any:
        """(u,) or (u, classes) values in the shape of one surface, with ``blank`` where there is no place."""
        if (frame := self._frame) is None:
            return values
        place = frame.arrange(torch.arange(len(values)).double()).nan_to_num(-1).long().numpy()
        result = values[place]
        if (place < 0).any():
            result = result.astype(object if blank is None else result.dtype)
            result[place < 0] = blank
        if (field := self._plain.field) is None or field.cells is not None:
            return result
        import xarray as xr

        coords = {name: own for name, own in field.original.coords.items() if set(own.dims) <= set(field.dims)}
        more = {} if classes is None else {"class": classes}
        found = xr.DataArray(result, coords | more, (*field.dims, *more))
        return found.transpose(*(dim for dim in field.original.dims if dim in field.dims), ...)


def aligned_with(places: Places, layout: Layout, model: SurfaceModel) -> Places:
    """The places with their dates on the axis of a model's curves, by the time of the season."""
    if model.basis.plane.dim != 1:
        raise InputError("this model was not fitted to curves, so it cannot take places as samples")
    nodes = model.basis.plane.positions()[:, 0].numpy()
    first, last = nodes.min(), nodes.max()
    axis = places.axis
    trained = None if layout.grid is None else layout.grid.axes[-1]
    if places.has_dates and layout.about.axis_has_dates:
        middles = np.array([axis[0] + axis[-1]]) / 2
        axis = axis - whole_years(middles, (first + last) / 2)[0] if not first <= middles[0] <= last else axis
    elif trained is not None and len(trained) == len(axis):
        axis = trained
    elif places.has_dates and 1 / SAME_SPAN < np.ptp(axis) / (last - first) < SAME_SPAN:
        axis = axis - axis[0] + (first if trained is None else trained[0])
    elif places.has_dates or layout.about.axis_has_dates or places.maps.times is None:
        raise InputError(
            f"the stack's {len(axis)} dates cannot be matched with the model's curves: give both dates, or give the "
            "stack as many steps as the training curves had"
        )
    slack = np.median(np.diff(axis)) / 2  # composites fall on other days in other years
    inside = axis.clip(first, last)
    is_kept = np.abs(inside - axis) <= slack
    if 2 * is_kept.sum() < min(len(axis), len(nodes)):
        raise InputError("the stack covers another part of the year than the model's training curves do")
    if is_kept.all():
        return replace(places, axis=inside)
    message = f"{np.count_nonzero(~is_kept)} dates are not used: they lie beyond the ends of the training curves"
    warnings.warn(message, UnusedInputWarning, stacklevel=2)
    return replace(places, axis=inside[is_kept], values=places.values[np.resize(is_kept, len(places.values))])


def check_scale(places: Places, model: SurfaceModel) -> None:
    some = places.take(torch.arange(0, len(places), 1 + len(places) // CHECKED_PLACES))
    values: Tensor = model.standardised(some)
    channel = some.points[:, -1] if places.maps.channels else torch.zeros(len(values))
    for own in (channel == c for c in channel.unique()):
        level, spread = float(values[own].median()), float(values[own].std())
        if abs(level) > OTHER_LEVEL or spread > OTHER_SPREAD or 0 < spread < 1 / OTHER_SPREAD:
            ours = f"{float(some.values[own].median()):.3g}, give or take {float(some.values[own].std()):.3g}"
            message = f"the values are on a very different scale from the training data's: about {ours}, which is"
            remedy = "bring them to the same units first, as data.scale does for the command"
            warnings.warn(
                f"{message} {level:.3g} training deviations from its mean; {remedy}", ScaleWarning, stacklevel=2
            )
