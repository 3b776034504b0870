"""Dates that stand far from the mean and from the dates around them: a storm, snow, or a cloud that was missed.

Such a date gets a field of its own, which no other date shares. It then neither spoils their fills nor, in training,
widens their intervals.
"""

import torch
from torch import Tensor

# A date is wild where its squared jump is above this many times the median. Gaussian dates seldom get there.
WILD = 4.0
# Fewer readings say too little about a date, and fewer dates about what is usual.
MIN_READINGS = 6
MIN_DATES = 12
# This many nodes settle it.
MAX_NODES = 2000


def _latest(values: Tensor) -> Tensor:
    """(n, d) each node's last reading before each date."""
    dates = torch.arange(len(values))[:, None].where(~values.isnan(), 0).cummax(0).values
    return torch.cat([torch.full_like(values[:1], torch.nan), values.gather(0, dates)[:-1]])


def excess_variance(anomalies: Tensor) -> Tensor | None:
    """(n,) the variance of each date's own field, in usual variances, from (n, d) values less their mean."""
    values = anomalies[:, :: 1 + anomalies.shape[1] // MAX_NODES]
    values = values - values.nanmedian(0).values
    is_known = (~values.isnan()).sum(1) >= MIN_READINGS
    if is_known.sum() < MIN_DATES:
        return None
    size = values.square().nanmean(1)
    jump = size
    for neighbour in _latest(values), _latest(values.flip(0)).flip(0):
        jump = jump.fmin((values - neighbour).square().nanmean(1))
    usual = float(size[is_known].median())
    excess = (jump - WILD * max(float(jump[is_known].median()), usual / WILD)).where(is_known, 0).clamp(min=0)
    excess = excess.where(jump > size / 2, 0)  # in an epidemic, each date is far from the mean, but like the last
    return excess / usual if usual > 0 and excess.any() else None
