"""Inverse distance within each surface: the baseline that is weighed beside a mixture's fills."""

import scipy
import torch
from torch import Tensor

from mssr_torch.models.baselines import N_NEIGHBOURS
from mssr_torch.models.design import Design
from mssr_torch.selection.calibration import MIN_ERRORS, HeldOut
from mssr_torch.selection.weights import stacked, worth_keeping

# The share of the error that it must remove. It takes about as long as the mixture's own fill.
PRICE = 0.02


def nearby_means(design: Design, row: int, points: Tensor, has_channels: bool) -> Tensor:
    """(q,) at (q, dim) points, from one surface's nearest readings of the same channel; NaN where it has none."""
    count = int(design.counts[row])
    values = design.values[row, :count].cpu()
    places = design.sites.cpu()[design.site.expand_as(design.values)[row, :count].cpu()]
    result = values.new_full((len(points),), torch.nan)
    for channel in places[:, -1].unique() if has_channels else [None] * bool(count):
        read, asked = (slice(None) if channel is None else own[:, -1] == channel for own in (places, points))
        ranks = range(1, 1 + min(N_NEIGHBOURS, 2 ** points.shape[1], len(values[read])))
        distance, nearest = scipy.spatial.KDTree(places[read].numpy()).query(points[asked].numpy(), ranks)
        weights = (torch.from_numpy(distance).square() + 1e-12).reciprocal().to(values)
        result[asked] = (weights * values[read][torch.from_numpy(nearest)]).sum(1) / weights.sum(1)
    return result


def with_nearby(mean: Tensor, design: Design, points: Tensor, has_channels: bool, weight: float) -> Tensor:
    """An (n, q) mean, moved that far toward the ``nearby_means``."""
    others = torch.stack([nearby_means(design, row, points, has_channels) for row in range(len(mean))]).to(mean)
    return mean.lerp(others.where(~others.isnan(), mean), weight)


def weigh_nearby(held: HeldOut, others: Tensor) -> float:
    """The weight of (m,) such estimates of the held-out readings, which are NaN where there are none."""
    is_given = ~others.isnan()
    errors = (torch.stack([held.mean, others], 1) - held.truth[:, None])[is_given]
    if len(errors) < MIN_ERRORS or len(worth_keeping(errors, held.block[is_given], [0, PRICE])) < 2:
        return 0.0
    return float(stacked(errors, held.block[is_given])[1])
