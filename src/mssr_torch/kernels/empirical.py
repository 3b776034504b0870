"""A covariance between a series' dates that is estimated from its pixels, where those are many and the dates few."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from mssr_torch.basis.systems import Systems
from mssr_torch.kernels.base import Kernel
from mssr_torch.kernels.coordinates import Coordinates
from mssr_torch.numerics import threads

#: The layers of a map: its detail, whose sharp edges stay put; and all that varies within it.
DETAIL = 0
WHOLE = 1
# The share of a date that no other foretells, where an empty one is regressed on those.
NUGGET = 0.1
# Enough work for a thread.
PIXELS_AT_A_TIME = 250
# The microseconds that blurring takes for each pixel.
BLUR_COST = 0.02


class Empirical(Kernel):
    """A table of covariances between the surfaces at hand, which ``estimate`` fills from their own pixels.

    Args:
        layer: ``DETAIL`` or ``WHOLE``.
        level: the variance of a surface of which nothing is known.

    Examples:
        >>> from mssr_torch.kernels import Timeline
        >>> maps = torch.randn(900).expand(2, -1)  # the same on both dates
        >>> kernel = Empirical(WHOLE)
        >>> timeline = Timeline(torch.arange(2.0).double())
        >>> kernel.estimate(maps, (30, 30), torch.eye(2), timeline.tables)
        >>> table = kernel.matrix(timeline.dates)
        >>> bool(table[0, 1] > 0.9 * table[0, 0])
        True
    """

    is_empirical: ClassVar[bool] = True
    level: Tensor

    def __init__(self, layer: int, level: float = 1.0) -> None:
        super().__init__("time")
        self.layer = layer
        self.register_buffer("level", torch.tensor(level))

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        if self.layer in first.tables:
            return first.tables[self.layer][first.date, second.date].to(self.dtype)
        return torch.where((first.along("time") == second.along("time"))[..., 0], self.level, 0)

    def estimate(self, anomalies: Tensor, shape: tuple[int, ...], prior: Tensor, tables: dict[int, Tensor]) -> None:
        if self.layer not in tables:
            tables[self.layer] = date_covariance(layer_of(anomalies, shape, self.layer), prior, float(self.level))

    def arguments(self) -> dict[str, Any]:
        return {"layer": self.layer}


def layer_of(values: Tensor, shape: tuple[int, ...], layer: int, blur: float = 3.0) -> Tensor:
    """(n, d) a layer of maps of that shape. The detail is what a ``blur`` of that many nodes takes away."""
    from scipy.ndimage import gaussian_filter

    maps = values.reshape(-1, *shape)
    if layer == WHOLE:
        return (maps.flatten(1) - maps.flatten(1).nanmean(1, keepdim=True)).view_as(values)
    widths = (0, *[blur] * len(shape))
    both = maps.nan_to_num().numpy(), (~maps.isnan()).to(maps.dtype).numpy()
    blurred = partial(gaussian_filter, sigma=widths, truncate=3)
    sums, weights = threads.each(blurred, both, maps, BLUR_COST * maps.numel())
    return values - torch.from_numpy(sums / weights.clip(1e-6)).view_as(values)


def date_covariance(
    values: Tensor, correlation: Tensor, level: float, n_pixels: int = 2000, strength: int = 30, iterations: int = 8
) -> Tensor:
    """(n, n) by MAP-EM on some pixels of (n, d) values, shrunk toward ``correlation`` times each date's variance.

    Args:
        level: about the variance of a date with few readings.
        strength: how many pixels the prior is worth.
    """
    pixels = values.T[(~values.isnan()).any(0)]
    pixels = pixels[torch.randperm(len(pixels), generator=torch.Generator().manual_seed(0))[:n_pixels]]
    present = (~pixels.isnan()).to(values.dtype)
    deviation = ((pixels.square().nansum(0) + strength * level) / (present.sum(0) + strength)).sqrt()
    prior = correlation * deviation * deviation[:, None]
    if len(values) < 2 or not len(pixels):
        return prior

    # Pack each pixel's readings to the front, so that its system is no larger than it must be.
    dates = (1 - present).argsort(dim=1, stable=True)[:, : int(present.sum(1).max())]
    sizes = present.sum(1).long()
    pixels = pixels.nan_to_num().gather(1, dates)
    parts = torch.arange(len(pixels)).split(PIXELS_AT_A_TIME)

    covariance = prior
    for _ in range(iterations):
        systems = Systems(covariance[None], covariance.new_tensor([1e-3 * level]), dates, sizes, pixels)
        curvature = torch.stack(threads.each(partial(_curvature, systems), parts, values)).sum(0)
        scatter = len(pixels) * covariance + covariance @ curvature @ covariance + strength * prior
        covariance = (scatter + scatter.T) / (2 * (len(pixels) + strength))
    return covariance


def extended_to_empty_dates(table: Tensor, correlation: Tensor, is_empty: Tensor) -> Tensor:
    """An (n, n) table whose empty dates are regressed on the others under a prior ``correlation``."""
    prior = correlation.double() + NUGGET * torch.eye(len(table))
    is_read = ~is_empty
    weights = torch.linalg.solve(prior[is_read][:, is_read], prior[is_read]).T
    unexplained = (prior - weights @ prior[is_read]) * table.diagonal()[is_read].mean()
    return (weights @ table.double()[is_read][:, is_read] @ weights.T + unexplained).to(table.dtype)


def _curvature(systems: Systems, pixels: Tensor) -> Tensor:
    """(n, n) the sum over (k,) pixels of ααᵀ − K⁻¹, where α = K⁻¹y on the dates that each was read."""
    solved = systems.solve(pixels, solution=True, weights=torch.ones(len(pixels)))
    return solved.solution.T @ solved.solution - solved.inverse
