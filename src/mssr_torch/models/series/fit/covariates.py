"""Fields that are constant in time, as maps on which the surfaces are regressed."""

from collections.abc import Sequence

import scipy
import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.kernels import LowRank, Separable, White
from mssr_torch.models.gp.start import in_time
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.drivers import holds_classes


def regression_terms(fields: Sequence[Surfaces], basis: Basis, n_dates: int, related: bool) -> list[Separable]:
    """A regression on each field, with coefficients that pass and, on ``related`` dates, some that last."""
    terms = []
    for maps in regressors(fields, basis):
        times = [in_time(3.0), in_time(max(3.0, n_dates / 2))] if related else [White("time")]
        terms += [Separable(LowRank.of(maps), time, 0.1) for time in times]
    return terms


def regressors(fields: Sequence[Surfaces], basis: Basis) -> list[Tensor]:
    """For each field that varies, (d, k) centred maps: itself or each class's, for every channel alone.

    A node takes the field's nearest value. The maps' squares sum to 1 on average.
    """
    plane = basis.plane
    found = []
    for field in fields:
        levels, level = field.values.unique(return_inverse=True)
        if len(levels) < 2:
            continue
        nearest = scipy.spatial.KDTree(plane.chart(field.points).numpy()).query(plane.chart(plane.positions()).numpy())[
            1
        ]
        maps = (torch.nn.functional.one_hot(level) if holds_classes(field.values) else field.values[:, None]).double()[
            nearest
        ]
        maps = maps - maps.mean(0)
        if maps.any():
            found.append(torch.block_diag(*[maps / maps.square().sum(1).mean().sqrt()] * max(1, basis.n_channels)))
    return found
