"""Inverse distance weighting (Shepard 1968): the nearer a known point is, the more it counts."""

import scipy
import torch
from torch import Tensor

from mssr_torch.basis import Rows

# A place is estimated from this many others.
N_NEIGHBOURS = 12


def inverse_distance(
    known: Tensor,
    asked: Tensor,
    count: int = N_NEIGHBOURS,
    groups: tuple[Tensor, Tensor] | None = None,
    itself: Tensor | None = None,
) -> Rows:
    """The weights of the nearest of (k, dim) points at (q, dim) others. They sum to one, or to zero without any.

    Args:
        groups: (k,) and (q,) whole numbers, such as dates. A point's neighbours are of its own group.
        itself: (q,) the known point that each is to leave out; -1 for none.
    """
    points = torch.cat([known, asked]).detach().cpu().double()
    points -= points.amin(0)
    points /= points.amax(0).norm().clamp(min=1e-100)
    # On a grid, many points are equally near. A nudge picks the same of them, whatever else is asked.
    points[len(known) :] += 1e-11 * torch.arange(1, 1 + points.shape[1]).double().exp()
    if groups is not None:  # they lie further apart than any search reaches
        points = torch.cat([points, 3 * torch.cat(groups).cpu().double()[:, None]], 1)

    tree = scipy.spatial.KDTree(points[: len(known)].numpy(), balanced_tree=False)
    ranks = range(1, 1 + min(count + (itself is not None), len(known)))
    distances, nearest = map(torch.from_numpy, tree.query(points[len(known) :].numpy(), ranks, distance_upper_bound=2))
    weights = distances.square().reciprocal()
    if itself is not None:
        weights *= nearest != itself[:, None]
    return Rows(nearest.clamp(max=len(known) - 1), (weights / weights.sum(1, keepdim=True)).nan_to_num())
