"""The first level of the learned covariance: smoothed local moments and a Matérn kernel."""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from mssr_torch.execution.batches import Batches, Block
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.learned.hyperparameters import learned_part
from mssr_torch.selection.search import line_search
from mssr_torch.surfaces import Surfaces

# Smoothing steps, from wide to narrow. Each estimate is the prior of the next, worth this many readings.
SMOOTHING_STEPS = (48, 10, 2)
PRIOR_READINGS = 5.0
VARIANCE_FLOOR = 0.01
LENGTHS = [0.25 * 2 ** (k / 2) for k in range(19)]
NOISE_SHARES = [0.002 * 2.0**k for k in range(13)]


class Kernel(NamedTuple):
    means: Tensor  # (classes, d)
    deviation: Tensor  # (classes, d)
    length: float
    noise: float


def local_moments(model: MixtureSSR, surfaces: Surfaces, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Each class's mean and standard deviation at the nodes, (classes, d), wider where it is rarely seen."""
    basis = model.basis
    n_classes = model.n_components
    rows = basis.locate(surfaces.sites)[0]
    rows = rows._replace(weights=rows.weights.abs() / rows.weights.abs().sum(1, keepdim=True))
    values = model.standardised(surfaces)
    cell = labels.clamp(min=0)[surfaces.index] * len(surfaces.sites) + surfaces.site
    neighbours = scipy.sparse.csr_array(abs(basis.laplacian()[1]) > 1e-9, dtype=float)
    smoother = (
        0.4 * scipy.sparse.eye_array(basis.n_nodes) + 0.6 * scipy.sparse.diags_array(1 / neighbours.sum(1)) @ neighbours
    )

    def at_nodes(amounts: Tensor) -> np.ndarray:
        per_site = torch.bincount(cell, amounts, n_classes * len(surfaces.sites)).view(n_classes, -1)
        return rows.spread(per_site, basis.n_nodes).numpy().T

    counts = at_nodes(torch.ones_like(values))

    def average(amounts: Tensor) -> Tensor:
        sums = at_nodes(amounts)
        estimate = (sums.sum(0) + float(amounts.mean())) / (counts.sum(0) + 1)
        both = np.stack([sums, counts], 1).reshape(basis.n_nodes, -1)
        smoothed = []
        for step in range(1, max(SMOOTHING_STEPS) + 1):
            both = smoother @ both
            smoothed += [both] if step in SMOOTHING_STEPS else []
        for both in reversed(smoothed):
            estimate = (both[:, :n_classes] + PRIOR_READINGS * estimate) / (both[:, n_classes:] + PRIOR_READINGS)
        return torch.from_numpy(estimate.T.copy())

    means = average(values)
    variance = average((values - rows.apply(means).flatten()[cell]).square())
    return means, (variance + VARIANCE_FLOOR * variance.mean() + 1e-6).sqrt()


def apply_kernel(model: MixtureSSR, kernel: Kernel, pooled: bool = False) -> MixtureSSR:
    """A copy of a model of one component a class, set to the kernel. ``pooled`` gives all classes one."""
    model = model.clone()
    deviation = kernel.deviation.square().mean(0, keepdim=True).sqrt() if pooled else kernel.deviation
    learned_part(model).set_kernel(kernel.length, deviation)
    learned_part(model).tied.fill_(pooled)
    model.means.copy_(kernel.means)
    model.prior_means.copy_(kernel.means)
    model.noise_variance.fill_(kernel.noise)
    return model


def fit_kernel(model: MixtureSSR, means: Tensor, deviation: Tensor, data: Batches, length: float | None) -> Kernel:
    """The range, noise and amplitude of highest likelihood. The amplitude has a closed form."""
    level = float(deviation.square().mean())
    tried = {}

    def deviance(length: float, share: float) -> float:
        if (length, share) not in tried:
            candidate = apply_kernel(model, Kernel(means, deviation, length, share * level))

            def measure(block: Block) -> Tensor:
                return torch.cat([*candidate.distances(block.design, block.label), block.design.counts[:, None]], 1)

            distance, log_det, points = data.map(measure).sum(0).tolist()
            amplitude = max(distance / max(points, 1), 0.01)
            tried[length, share] = points * math.log(amplitude) + distance / amplitude + log_det, amplitude
        return tried[length, share][0]

    lengths = [length] if length else LENGTHS
    extent = model.basis.plane.n_nodes ** (1 / model.basis.plane.dim)
    best = min(lengths, key=lambda candidate: abs(math.log(candidate * 8 / extent))), NOISE_SHARES[4]
    for _ in range(3):
        found = line_search(lengths, best[0], lambda candidate, share=best[1]: deviance(candidate, share))
        best = found, line_search(NOISE_SHARES, best[1], lambda share, found=found: deviance(found, share))
    amplitude = tried[best][1]
    return Kernel(means, deviation * math.sqrt(amplitude), best[0], best[1] * level * amplitude)
