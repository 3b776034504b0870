"""Learning the covariance between a series' dates from its pixels, where those are many and the dates few."""

import torch
from torch import Tensor

from mssr_torch.models import linalg, threads
from mssr_torch.models.series.axes import Geometry

PIXELS, ITERATIONS = 2000, 8
# How many pixels the kernel in time is worth.
PRIOR_PIXELS = 30
# The width, in nodes, of the blur whose remainder is a map's detail.
DETAIL_WIDTH = 3.0


def layers(values: Tensor, geometry: Geometry) -> list[Tensor]:
    """(n, d) values as their detail, whose sharp edges stay put, and as all that varies within a map."""
    from scipy.ndimage import gaussian_filter

    maps, widths = values.reshape(-1, *geometry.shape), (0, *[DETAIL_WIDTH] * len(geometry.shape))
    sums, weights = (
        gaussian_filter(x.numpy(), widths, truncate=3) for x in (maps.nan_to_num(), (~maps.isnan()).float())
    )
    centred = maps.flatten(1) - maps.flatten(1).nanmean(1, keepdim=True)
    return [values - torch.from_numpy(sums / weights.clip(1e-6)).view_as(values), centred.view_as(values)]


def date_covariance(values: Tensor, correlation: Tensor, level: float) -> Tensor:
    """(n, n) by MAP-EM on the pixels of (n, d) values, shrunk toward ``correlation`` times each date's variance.

    A date with few readings has about the variance ``level``.
    """
    n, pixels = len(values), values.T[(~values.isnan()).any(0)]
    pixels = pixels[torch.randperm(len(pixels), generator=torch.Generator().manual_seed(0))[:PIXELS]]
    present = (~pixels.isnan()).float()
    deviation = ((pixels.square().nansum(0) + PRIOR_PIXELS * level) / (present.sum(0) + PRIOR_PIXELS)).sqrt()
    covariance = prior = correlation * deviation * deviation[:, None]
    if n < 2 or not len(pixels):
        return prior
    dates = (1 - present).argsort(dim=1, stable=True)[:, : int(present.sum(1).max())]
    present, pixels = present.gather(1, dates), pixels.nan_to_num().gather(1, dates)

    def curvature(part: slice) -> Tensor:
        (matrix, flat), pairs = (
            linalg.submatrices(covariance, dates[part]),
            present[part, :, None] * present[part, None],
        )
        matrix.mul_(pairs).diagonal(dim1=1, dim2=2).add_(1 - present[part] + 1e-3 * level)
        whitener = linalg.whitener(matrix)
        precision = (whitener.mT @ whitener).mul_(pairs)
        score = linalg.times(precision, pixels[part])
        terms = score[:, :, None] * score[:, None] - precision
        return terms.new_zeros(n * n).scatter_add_(0, flat.flatten(), terms.flatten()).view(n, n)

    for _ in range(ITERATIONS):
        total = torch.stack(threads.each(curvature, linalg.chunks(len(pixels), dates.shape[1] ** 2), values)).sum(0)
        scatter = len(pixels) * covariance + covariance @ total @ covariance + PRIOR_PIXELS * prior
        covariance = (scatter + scatter.T) / (2 * (len(pixels) + PRIOR_PIXELS))
    return covariance
