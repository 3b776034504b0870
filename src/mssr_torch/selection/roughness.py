"""Wider intervals where a map is rough, and narrower ones where it is calm."""

from functools import partial

import numpy as np
import scipy
import torch
from torch import Tensor

# The widths of the neighbourhoods, in pixels, and their weights. The wider ones speak where the nearer lie under cloud.
NEIGHBOURHOODS = {5: 1.0, 21: 0.1, 85: 0.01}
POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)


def local_roughness(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(d,) the mean step between adjacent readings around each node, over that of its whole channel.

    Args:
        values: (n, d) with NaN in the gaps: maps of this shape, one channel after another.
    """
    maps = values.view(len(values), -1, *shape)
    totals = torch.zeros(2, *maps.shape[1:])
    for axis in range(2, maps.ndim):
        steps = maps.diff(dim=axis).abs()
        both = torch.stack([steps.nansum(0), (~steps.isnan()).sum(0)])
        for start in 0, 1:
            totals.narrow(axis, start, steps.shape[axis]).add_(both)
    axes = tuple(range(2, totals.ndim))
    smoothed = partial(scipy.ndimage.uniform_filter, totals.numpy(), axes=axes)
    overall = totals.numpy().mean(axes, keepdims=True)
    sums, counts = 0.001 * overall + sum(weight * smoothed(size) for size, weight in NEIGHBOURHOODS.items())
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = sums / counts / (overall[0] / overall[1])
    return torch.from_numpy(ratios).flatten().nan_to_num(1.0).clamp(0.1, 10)


def roughness_power(errors: Tensor, roughness: Tensor) -> float:
    """The power of the (k,) roughness that best scales (n, k) errors, with NaN as padding, under Laplace's density."""
    sizes = errors.abs()[errors.isfinite()]
    logs = roughness.log().expand_as(errors)[errors.isfinite()]
    return min(POWERS, key=lambda power: float((sizes / (power * logs).exp()).mean().log() + power * logs.mean()))
