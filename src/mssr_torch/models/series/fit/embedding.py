"""Positions for stations that have none, from how alike their readings are. Their order then means nothing."""

import torch
from torch import Tensor

from mssr_torch.kernels import Geometry
from mssr_torch.kernels.layout import geometry_of_points

DIMENSIONS = 3
# Twins are moved this far apart, in standard deviations of the positions, since no two nodes may coincide.
JITTER = 1e-3


def embedded(values: Tensor) -> Geometry:
    """The stations' scores on the leading principal components of (n, u) values with NaN in the gaps."""
    anomalies = values.double() - values.double().nanmean(0)
    scaled = (anomalies / anomalies.square().nanmean(0).sqrt()).nan_to_num(0, 0, 0)
    scaled /= (~values.isnan()).sum(0).clamp(min=1).sqrt()  # so that the columns' products are correlations
    vectors, sizes, _ = torch.linalg.svd((scaled - scaled.mean(1, keepdim=True)).T, full_matrices=False)
    positions = (vectors * sizes.clamp(min=0.1 * max(float(sizes[0]), 1e-5)))[:, :DIMENSIONS]
    positions *= positions.pow(3).sum(0).ge(0) * 2 - 1  # an eigenvector's sign is arbitrary

    order = values.nanmean(0).argsort(stable=True).argsort()
    noise = torch.randn(positions.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return geometry_of_points(positions + JITTER * positions.std() * noise[order])
