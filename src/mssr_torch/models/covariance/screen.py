"""A cheap first look at many dense components, to find the few worth solving exactly."""

import torch
from torch import Tensor

from mssr_torch.models import linalg, threads
from mssr_torch.models.design import Design

RANK = 16


def sketch(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """(g, d, d) covariances as W Wᵀ + diagonal: Wᵀ (g, RANK, d) and the diagonal (g, d)."""
    generator = torch.Generator().manual_seed(0)
    span = torch.randn(covariance.shape[1], min(RANK, covariance.shape[1]), generator=generator).to(covariance)
    for _ in range(4):
        span = torch.linalg.qr(covariance @ span).Q
    image = covariance @ span
    factors = linalg.whitener(span.mT @ image) @ image.mT  # Nyström: never more than the covariance
    return factors, (covariance.diagonal(dim1=1, dim2=2) - factors.square().sum(1)).clamp(min=0)


def sketched_distances(
    design: Design, means: Tensor, noise: Tensor, factors: Tensor, diagonal: Tensor
) -> tuple[Tensor, Tensor]:
    """``Covariance.distances`` under sketched covariances, by Woodbury's identity: (b, c) each."""
    rows, rank = design.rows, factors.shape[1]
    present = (design.site < design.n_sites).expand_as(design.values).to(means.dtype)
    seen, first, second = (design.per_site(v, design.site) for v in (present, design.values, design.values.square()))

    def measure(i: int) -> tuple[Tensor, Tensor]:
        loading, centre = rows.apply(factors[i]), rows.apply(means[i])
        variance = rows._replace(weights=rows.weights.square()).apply(diagonal[i]) + noise[i]
        scaled = loading / variance
        inner = linalg.project(seen, (scaled[:, None] * loading).flatten(0, 1)).view(-1, rank, rank)
        inner.diagonal(dim1=1, dim2=2).add_(1)
        explained, log_det = linalg.mahalanobis(inner, first @ scaled.T - seen @ (scaled * centre).T)
        total = second @ (1 / variance) - first @ (2 * centre / variance) + seen @ (centre.square() / variance)
        return total - explained, log_det + seen @ variance.log()

    results = threads.each(measure, range(len(means)), means)
    return torch.stack([r[0] for r in results], 1), torch.stack([r[1] for r in results], 1)
