"""Each station's slowly wandering level, which an autoregression would forget within a few steps.

An instrument ages, trees grow around a mast, and a whole year may be windy. The level is a weighted mean of the
readings around a date, shrunk toward zero, so it fades where there are none.
"""

import torch
from torch import Tensor

# A reading's weight falls by e over this many steps. From 30 to 300 served about as well, for days and for hours.
MEMORY = 100.0
# How many readings the prior of a level is worth. What the stations share is mostly weather, and is trusted less.
OWN_STRENGTH = 20.0
SHARED_STRENGTH = 70.0


def wandering_levels(anomalies: Tensor, steps: Tensor, channel: Tensor) -> Tensor:
    """(n, k) from (n, k) values less their mean, with NaN in the gaps, at (n,) rising steps and in (k,) channels."""
    shared = torch.empty_like(anomalies)
    for own in channel.unique():
        shared[:, channel == own] = anomalies[:, channel == own].nanmean(1, keepdim=True)
    return _local_mean(shared, steps, SHARED_STRENGTH) + _local_mean(anomalies - shared, steps, OWN_STRENGTH)


def _local_mean(values: Tensor, steps: Tensor, strength: float) -> Tensor:
    both = torch.cat([values.nan_to_num(), (~values.isnan()).to(values.dtype)], 1)
    around = _fading_sums(both, steps) + _fading_sums(both.flip(0), -steps.flip(0)).flip(0) - both
    sums, weights = around.chunk(2, 1)
    return sums / (weights + strength)


def _fading_sums(values: Tensor, steps: Tensor) -> Tensor:
    """For each row, the weighted sum of itself and those before it. Each round doubles the rows that it covers."""
    sums = values.clone()
    shift = 1
    while shift < len(sums):
        weights = ((steps[:-shift] - steps[shift:]) / MEMORY).exp()
        weights = weights.where(weights > torch.finfo(sums.dtype).eps, 0).to(sums)  # tiny numbers are slow
        sums[shift:] += weights[:, None] * sums[:-shift]
        shift *= 2
    return sums
