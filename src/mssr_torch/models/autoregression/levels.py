"""Each station's slowly wandering level, which an autoregression would forget within a few steps.

An instrument ages, trees grow around a mast, and a whole year may be windy. The level is a weighted mean of the
readings around a date, shrunk toward zero, so it fades where there are none.
"""

import torch
from torch import Tensor

from mssr_torch.models.baselines import local_mean

# A reading's weight falls by e over this many steps. From 30 to 300 served about as well, for days and for hours.
MEMORY = 100.0
# How many readings the prior of a level is worth. What the stations share is mostly weather, and is trusted less.
OWN_STRENGTH = 20.0
SHARED_STRENGTH = 70.0


def wandering_levels(anomalies: Tensor, steps: Tensor, channel: Tensor) -> Tensor:
    """(n, k) from (n, k) values less their mean, with NaN in the gaps, at (n,) rising steps and in (k,) channels."""
    shared = torch.empty_like(anomalies)
    for c in channel.unique():
        shared[:, channel == c] = anomalies[:, channel == c].nanmean(1, keepdim=True)
    own = local_mean(anomalies - shared, steps, MEMORY, OWN_STRENGTH)
    return own + local_mean(shared, steps, MEMORY, SHARED_STRENGTH)
