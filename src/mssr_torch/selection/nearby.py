"""Inverse distance within each surface: the baseline that is weighed beside a mixture's fills."""

import torch
from torch import Tensor

from mssr_torch.models.design import Design
from mssr_torch.models.nearness import N_NEIGHBOURS, inverse_distance
from mssr_torch.selection.calibration import MIN_ERRORS, HeldOut
from mssr_torch.selection.weights import stacked, worth_keeping

# The share of the error that it must remove. It takes about as long as the mixture's own fill.
PRICE = 0.02


def nearby_means(design: Design, rows: Tensor, points: Tensor, n_channels: int) -> Tensor:
    """(q,) at (q, dim) points of the (q,) surfaces, from their nearest readings in the channel; NaN without any."""
    is_read = torch.arange(design.values.shape[1]) < design.counts.cpu()[:, None]
    if not is_read.any() or not len(points):
        return torch.full((len(points),), torch.nan)
    known = design.sites.cpu()[design.site.cpu().expand_as(is_read)[is_read]]
    groups = is_read.nonzero()[:, 0], rows
    count = min(N_NEIGHBOURS, 2 ** points.shape[1])
    if n_channels:
        groups = n_channels * groups[0] + known[:, -1].long(), n_channels * rows + points[:, -1].long()
    nearest = inverse_distance(known, points, count, groups)
    return nearest.apply(design.values.cpu()[is_read]).where(nearest.weights.any(1), torch.nan)


def with_nearby(mean: Tensor, design: Design, points: Tensor, n_channels: int, weight: float) -> Tensor:
    """An (n, q) mean, moved that far toward the ``nearby_means``."""
    rows = torch.arange(len(mean)).repeat_interleave(len(points))
    others = nearby_means(design, rows, points.repeat(len(mean), 1), n_channels).view(mean.shape).to(mean)
    return mean.lerp(others.where(~others.isnan(), mean), weight)


def weigh_nearby(held: HeldOut, others: Tensor) -> float:
    """The weight of (m,) such estimates of the held-out readings, which are NaN where there are none."""
    is_given = ~others.isnan()
    errors = (torch.stack([held.mean, others], 1) - held.truth[:, None])[is_given]
    if len(errors) < MIN_ERRORS or len(worth_keeping(errors, held.block[is_given], [0, PRICE])) < 2:
        return 0.0
    return float(stacked(errors, held.block[is_given])[1])
