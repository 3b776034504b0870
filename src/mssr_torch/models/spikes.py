"""Readings that the rest contradict: a Hampel filter in space, confirmed in time."""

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


def find_spikes(
    values: Tensor, positions: Tensor, related: bool, channel: Tensor | None = None, prior: Tensor | None = None
) -> Tensor:
    """(n, d) True where standardised values stand far from their neighbours, and did not just before or after.

    Among ``related`` dates, so are the readings of a stuck sensor.

    Args:
        channel: (d,) each node's. Each is screened alone.
        prior: (n or 1, d) what is expected of the values.
    """
    spikes = torch.zeros_like(values, dtype=torch.bool)
    anomalies = values if prior is None else values - prior
    for own in [slice(None)] if channel is None or not channel.any() else [channel == c for c in channel.unique()]:
        stuck = find_stuck(values[:, own], positions[own]) if related else spikes[:, own]
        spikes[:, own] = stuck | _of_one_channel(
            anomalies[:, own].masked_fill(stuck, torch.nan), positions[own], related
        )
    return spikes


def _of_one_channel(values: Tensor, positions: Tensor, related: bool) -> Tensor:
    from scipy.spatial import KDTree

    spikes = torch.zeros_like(values, dtype=torch.bool)
    nodes = (~values.isnan()).any(0).nonzero()[:, 0]
    if len(nodes) <= NEIGHBOURS:
        return spikes
    points = positions[nodes].numpy()
    values = values[:, nodes]
    near = KDTree(points, balanced_tree=False).query(points, NEIGHBOURS + 1, workers=threads.count())[1]
    near = torch.from_numpy(near[:, 1:])
    date, node = (~values.isnan()).nonzero().T
    excess = torch.full_like(values, torch.nan)
    spread = torch.zeros_like(values)

    def compare(part: slice) -> None:
        cell = (date[part], node[part])
        around = values[date[part, None], near[node[part]]]
        middle = around.nanmedian(1).values.where((~around.isnan()).sum(1) >= MIN_NEIGHBOURS, torch.nan)
        excess[cell] = values[cell] - middle
        spread[cell] = (around - middle[:, None]).abs().nanmedian(1).values

    threads.each(compare, linalg.chunks(len(date), NEIGHBOURS), values)
    known = ~excess.isnan()
    if not known.any():
        return spikes
    excess -= excess.nanmedian(0).values.where(known.sum(0) >= MIN_HISTORY, 0)
    sizes = excess[known].abs()
    scale = max(MIN_SCALE, float(sizes.kthvalue(max(1, int(0.9 * len(sizes)))).values) / 1.645)
    found = excess.abs() > THRESHOLD * spread.clamp(min=scale)
    date, node = found.nonzero().T  # on a steep slope, the neighbours along the contour still agree
    agree = (values[date[:, None], near[node]] - values[date, node, None]).abs() < excess[date, node, None].abs() / 2
    found[date, node] = agree.sum(1) <= MAX_ALLIES
    if related:  # an excess that lasts is a feature of the place
        padded = torch.nn.functional.pad(excess, (0, 0, 1, 1), value=torch.nan)
        found &= ~((padded[:-2] / excess > 0.5) | (padded[2:] / excess > 0.5))
    spikes[:, nodes] = found & (found.sum() <= MAX_SHARE * len(sizes))
    return spikes
