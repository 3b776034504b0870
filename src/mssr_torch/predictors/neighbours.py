"""Which samples inform each other's classes: adjacent places, or successive dates."""

import numpy as np
import torch
from torch import Tensor

from mssr_torch.models.markov import Links
from mssr_torch.surfaces import Times
from mssr_torch.surfaces.geometry import unwrapped
from mssr_torch.surfaces.places import Places
from mssr_torch.surfaces.times import typical_step

# Each station is linked to this many others, about as a pixel is.
NEAREST = 3
# A link weakens where two curves differ more than is usual, as across a field's edge: by a factor of e for every so
# many usual differences more. So a road keeps its class.
EDGE = 1.5
# Across a gap in the dates, a link keeps this share of its strength for each step that is skipped.
SKIPPED = 0.8


def between_places(places: Places, is_read: Tensor) -> Links:
    """Numbered among the (u,) places that were read."""
    if places.map_grid is None:
        pairs = _nearest(places, is_read)
    else:
        numbers = places.map_grid.arrange(torch.arange(len(places)).double().where(is_read, torch.nan))
        sides = [[numbers.narrow(axis, k, n - 1).flatten() for k in (0, 1)] for axis, n in enumerate(numbers.shape)]
        pairs = torch.cat([torch.stack(both) for both in sides], 1)
        pairs = pairs[:, ~pairs.isnan().any(0)].long()
    if places.points.shape[1] == 1 and (places.maps.lists_stations or not places.maps.axis_names):
        pairs = pairs[:, :0]  # a list of stations has no neighbours
    contrasts = places.contrasts(pairs)
    ratios = (contrasts / contrasts.nanmedian()).nan_to_num(1.0) if len(contrasts) else contrasts
    return Links((is_read.cumsum(0) - 1)[pairs], ((1 - ratios) / EDGE).exp().clamp(max=1))


def _nearest(places: Places, is_read: Tensor) -> Tensor:
    from scipy.spatial import KDTree

    read = is_read.nonzero()[:, 0]
    points = unwrapped(places.points[read].numpy(), places.maps).copy()
    if (axes := places.maps.geographic) is not None:
        points[:, axes[0]] *= np.cos(np.radians(points[:, axes[1]].mean()))
    k = min(NEAREST, len(read) - 1)
    others = torch.from_numpy(KDTree(points).query(points, k + 1)[1].reshape(len(read), -1)[:, 1:])
    pairs = torch.stack([torch.arange(len(read)).repeat_interleave(k), others.flatten()])
    return read[pairs.sort(0).values.unique(dim=1)]


def between_dates(times: Times | None, n: int) -> Links:
    """Without times, the surfaces follow each other in their own order."""
    times = times or Times(np.arange(float(n)), None)
    order = times.order()
    steps = torch.from_numpy(np.diff(times.days[order]) / (typical_step(times.days) or 1.0)).round()
    return Links(torch.from_numpy(np.stack([order[:-1], order[1:]])), SKIPPED ** (steps - 1).clamp(min=0))
