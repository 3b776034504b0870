"""Fields that are constant in time, as maps on which the surfaces are regressed."""

from collections.abc import Sequence

import torch
from scipy.spatial import KDTree
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.surfaces import Surfaces

# Whole numbers are classes if they take at most this many values, each at this many points on average.
MAX_CLASSES, POINTS_A_CLASS = 40, 5


def regressors(fields: Sequence[Surfaces], basis: Basis) -> list[Tensor]:
    """For each field that varies, (d, k) centred maps: itself or each class's, for every channel alone.

    A node takes the field's nearest value. The maps' squares sum to 1 on average.
    """
    plane, found = basis.plane, []
    for field in (field for field in fields if len(field.values.unique()) > 1):
        nearest = KDTree(plane.chart(field.points).numpy()).query(plane.chart(plane.positions()).numpy())[1]
        (levels, level), values = field.values.unique(return_inverse=True), field.values.double()
        are_classes = not (levels % 1).any() and len(levels) <= min(MAX_CLASSES, len(values) / POINTS_A_CLASS)
        maps = (torch.nn.functional.one_hot(level).double() if are_classes else values[:, None])[nearest]
        maps = maps - maps.mean(0)
        if maps.any():
            found.append(torch.block_diag(*[maps / maps.square().sum(1).mean().sqrt()] * max(1, basis.n_channels)))
    return found
