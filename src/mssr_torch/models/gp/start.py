"""Where the training of a Gaussian process starts: a kernel of several scales, and a broad mean."""

import math

import torch
from torch import Tensor

from mssr_torch.kernels import Geometry, Kernel, Matern, Separable, White
from mssr_torch.kernels.matern import FINE

# How many readings a node's mean must have to count as much as its surroundings'.
MEAN_STRENGTH = 20


def in_time(steps: float) -> Matern:
    """A rough kernel in time, with a range of that many steps."""
    return Matern(1, steps, "time", smoothness=-1.0)


def smooth_term(geometry: Geometry, length: float, time: Kernel, variance: float) -> Separable:
    """A Matérn kernel in space times ``time``, with an amplitude at each of the geometry's knots."""
    return Separable(Matern(geometry.dim, length, is_round=geometry.is_round), time, variance, geometry.n_knots)


def first_terms(geometry: Geometry, n_dates: int, related: bool) -> list[Separable]:
    """Fine, medium and broad fields that pass; and with ``related`` dates, fine and medium ones that last."""
    medium = (geometry.extent / 2) ** 0.5
    broad = geometry.extent / 4
    if not related:
        starts = (FINE, 0.1), (medium, 0.2), (broad, 0.5)
        return [smooth_term(geometry, length, White("time"), variance) for length, variance in starts]
    lasting = max(1.0, n_dates / 2)
    # The range in space, the range in time, and the share of the variance.
    scales = [(FINE, 0.7, 0.05), (medium, 1, 0.1), (broad, 3, 0.4), (FINE, lasting, 0.05), (medium, lasting, 0.1)]
    if geometry.channels > 1:  # channels differ in their ranges, so they get more to choose from
        scales += [(2.5 * FINE, 0.7, 0.05), (2 * medium, 1, 0.1)]
    terms = [smooth_term(geometry, length, in_time(steps), variance) for length, steps, variance in scales]
    return [*terms, Separable(White(), in_time(lasting), 0.01)]


def broad_mean(values: Tensor, geometry: Geometry) -> Tensor:
    """(d,) a mean of (n, d) values that is linear between the knots. It takes the largest part off the solver.

    Without knots it is one plane, which carries a map's trend on under a large cloud.
    """
    if geometry.knots:
        design = geometry.plane.knot_rows.dense(math.prod(geometry.knots)).double()
    else:
        places = geometry.plane.positions - geometry.plane.positions.mean(0)
        design = torch.nn.functional.pad(places / places.std(), (1, 0), value=1)
    return torch.cat([_fitted_mean(channel, design) for channel in values.chunk(geometry.channels, 1)])


def _fitted_mean(values: Tensor, design: Tensor) -> Tensor:
    is_read = ~values.isnan()
    present = is_read[is_read.any(1)].to(values.dtype)
    date_sums = values.nansum(1)[is_read.any(1)]
    node_sums = values.nansum(0)
    counts = present.sum(0)
    weights = counts.clamp(max=MEAN_STRENGTH).double()
    system = design.T @ (weights[:, None] * design) + MEAN_STRENGTH * torch.eye(design.shape[1])
    mean = values.new_zeros(len(design))
    for _ in range(3):  # against each date's own level, since the dates see different nodes
        levels = (date_sums - present @ mean) / present.sum(1)
        means = (node_sums - (levels - levels.mean()) @ present) / counts.clamp(min=1)
        mean = (design @ torch.linalg.solve(system, design.T @ (weights * means))).to(values.dtype)
    return mean


def shared_cycles(anomalies: Tensor, waves: Tensor, geometry: Geometry) -> Tensor:
    """(k, d) the regression of each channel's level in (n, d) values on (n, k) waves, the same at all its nodes."""
    coefficients = []
    for channel in anomalies.chunk(geometry.channels, 1):
        levels = channel.nanmean(1)
        design = waves[~levels.isnan()]
        ridge = (1 + 0.01 * len(design)) * torch.eye(waves.shape[1], dtype=waves.dtype)
        solved = torch.linalg.solve(design.T @ design + ridge, design.T @ levels[~levels.isnan()])
        coefficients.append(solved[:, None].expand(-1, channel.shape[1]))
    return torch.cat(coefficients, 1)
