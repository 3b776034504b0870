"""Readings that the rest contradict: a Hampel filter in space, confirmed in time."""

import numpy as np
import torch
from torch import Tensor

from mssr_torch.models.stuck import find_stuck
from mssr_torch.numerics import linalg, threads

NEIGHBOURS = 8
MIN_NEIGHBOURS = 3
# In robust standard deviations. Real fields have heavy tails, so only gross errors should pass it.
THRESHOLD = 8.0
# A reading's usual distance from its neighbours counts as at least this share of the data's spread.
MIN_SCALE = 0.04
# A node's standing offset from its neighbours is known once it has this many readings.
MIN_HISTORY = 5
# One neighbour that agrees with a reading may be another spike.
MAX_ALLIES = 1
# Beyond this share they are the data's nature, as showers are in rainfall, and none is a spike.
MAX_SHARE = 0.03
# The scale comes from this quantile of the distances, which for a Gaussian lies at so many standard deviations.
QUANTILE = 0.9
QUANTILE_REACH = 1.645


def find_spikes(
    values: Tensor,
    positions: Tensor,
    related: bool,
    channel: Tensor | None = None,
    prior: Tensor | None = None,
    scales: Tensor | float = 1.0,
) -> Tensor:
    """(n, d) True where standardised values stand far from their neighbours, and did not just before or after.

    Among ``related`` dates, so are the readings of a stuck sensor.

    Args:
        channel: (d,) each node's. Each is screened alone.
        prior: (n or 1, d) what is expected of the values.
        scales: (d,) how much each node varies about that.
    """
    spikes = torch.zeros_like(values, dtype=torch.bool)
    anomalies = (values if prior is None else values - prior) / scales
    for own in [slice(None)] if channel is None or not channel.any() else [channel == c for c in channel.unique()]:
        stuck = find_stuck(values[:, own], positions[own]) if related else spikes[:, own]
        is_lowest = values[:, own] == values[:, own].nan_to_num(torch.inf).min()
        screened = anomalies[:, own].masked_fill(stuck, torch.nan)
        spikes[:, own] = stuck | _of_one_channel(screened, is_lowest, positions[own], related)
    return spikes


def _of_one_channel(values: Tensor, is_lowest: Tensor, positions: Tensor, related: bool) -> Tensor:
    """The usual distance leaves out the lowest value, since dry days would make every shower look false."""
    from scipy.spatial import KDTree

    spikes = torch.zeros_like(values, dtype=torch.bool)
    nodes = (~values.isnan()).any(0).nonzero()[:, 0]
    if len(nodes) <= NEIGHBOURS:
        return spikes
    points = positions[nodes].numpy()
    values = values.index_select(1, nodes)
    near = KDTree(points, balanced_tree=False).query(points, NEIGHBOURS + 1, workers=threads.count())[1]
    near = torch.from_numpy(near[:, 1:])
    excess = torch.full_like(values, torch.nan)

    def compare(dates: slice) -> None:
        excess[dates] = values[dates] - _median_around(values[dates], near)

    threads.each(compare, linalg.chunks(len(values), near.numel(), linalg.CHUNK // 4), values)
    known = ~excess.isnan()
    is_telling = known & ~is_lowest.index_select(1, nodes)
    if not is_telling.any():
        return spikes
    excess -= excess.nanmedian(0).values.where(known.sum(0) >= MIN_HISTORY, 0)
    sizes = np.abs(excess.numpy()[is_telling.numpy()])
    rank = max(0, int(QUANTILE * len(sizes)) - 1)
    scale = max(MIN_SCALE, float(np.partition(sizes, rank)[rank]) / QUANTILE_REACH)
    found = excess.abs() > THRESHOLD * scale

    # The few that are left must also stand out from their neighbours' own spread.
    date, node = found.nonzero().T
    around = values[date[:, None], near[node]]
    size = excess[date, node].abs()
    spread = (around - around.nanmedian(1, keepdim=True).values).abs().nanmedian(1).values
    # On a steep slope, the neighbours along the contour still agree.
    agree = (around - values[date, node, None]).abs() < size[:, None] / 2
    found[date, node] = (size > THRESHOLD * spread) & (agree.sum(1) <= MAX_ALLIES)
    for other in (date - 1, date + 1) if related else ():  # an excess that lasts is a feature of the place
        lasts = excess[other % len(excess), node] / excess[date, node] > 0.5
        found[date, node] &= ~(lasts & (other >= 0) & (other < len(excess)))
    spikes[:, nodes] = found & (found.sum() <= MAX_SHARE * len(sizes))
    return spikes


def _median_around(values: Tensor, near: Tensor) -> Tensor:
    """(n, d) the lower median at each node's (d, k) neighbours; NaN where too few of them were read."""
    around = np.take(values.numpy(), near.numpy(), 1)
    around.sort()  # which puts the gaps last, and is several times quicker than torch's median
    counts = np.take(~np.isnan(values.numpy()), near.numpy().T, 1).sum(1, dtype=np.int8)
    middle = np.take_along_axis(around, (counts[..., None] - 1) // 2, 2)[..., 0]
    return torch.from_numpy(np.where(counts >= MIN_NEIGHBOURS, middle, np.nan))
