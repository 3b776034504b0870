"""Matching the curves of a new stack's places with those that a model was trained on."""

import warnings
from dataclasses import replace

import numpy as np

from mssr_torch.errors import InputError, UnusedInputWarning
from mssr_torch.models import SurfaceModel
from mssr_torch.surfaces.places import Places
from mssr_torch.surfaces.times import whole_years

# Spans within this factor of each other are taken for the same season.
SAME_SPAN = 1.25


def aligned_with(places: Places, model: SurfaceModel, trained: np.ndarray | None, has_dates: bool) -> Places:
    """The places with their dates on the axis of a model's curves, by the time of the season.

    Args:
        trained: where the training curves were read, if they shared their points.
        has_dates: whether those are dates.
    """
    if model.basis.plane.dim != 1:
        raise InputError("this model was not fitted to curves, so it cannot take places as samples")
    nodes = model.basis.plane.positions()[:, 0].cpu().numpy()
    first, last = nodes.min(), nodes.max()
    axis = places.axis
    if places.has_dates and has_dates:
        middles = np.array([axis[0] + axis[-1]]) / 2
        axis = axis - whole_years(middles, (first + last) / 2)[0] if not first <= middles[0] <= last else axis
    elif trained is not None and len(trained) == len(axis):
        axis = trained
    elif places.has_dates and 1 / SAME_SPAN < np.ptp(axis) / (last - first) < SAME_SPAN:
        axis = axis - axis[0] + (first if trained is None else trained[0])
    elif places.has_dates or has_dates or places.maps.times is None:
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
    values = places.values[np.resize(is_kept, len(places.values))]
    return replace(places, axis=inside[is_kept], values=values, dates=places.dates[is_kept])
