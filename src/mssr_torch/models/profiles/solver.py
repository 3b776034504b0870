"""Conditioning a folded series on its readings."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models.profiles.folding import Folding
from mssr_torch.models.profiles.kronecker import Kronecker
from mssr_torch.models.series.reporting import Regression

# A fill starts from the mean, and its largest patterns are the last to settle.
MAX_STEPS = 400
TOLERANCE = 1e-4
# Variances are the mean squares of a few rough draws, over about this many in all along neighbouring phases.
DRAWS = 4
DRAWING_STEPS = 50
POOLED_PHASES = 13


class Part(NamedTuple):
    """Some repeats that are solved together."""

    repeats: Tensor  # (r,) rising
    mean: Tensor  # (r, phases, k)
    gaussian: Kronecker


class FoldedSolver:
    """The ``Solver`` of ``Profiles``, whose (k,) ``amplitudes`` scale the nodes that report."""

    converged = True

    def __init__(
        self,
        parts: Sequence[Part],
        folding: Folding,
        regression: Regression,
        amplitudes: Tensor,
        steps: Tensor,
        observed: Tensor,
    ) -> None:
        self.parts = parts
        self.folding = folding
        self.regression = regression
        self.amplitudes = amplitudes
        self.steps = steps
        self.observed = observed
        self._variance: Tensor | None = None

    def _folded(self, values: Tensor, part: Part) -> Tensor:
        readings = values.where(self.observed, torch.nan)[:, self.regression.nodes] / self.amplitudes
        return self.folding.folded(readings, self.steps, part.repeats)

    def _unfolded(self, arrays: Sequence[Tensor]) -> Tensor:
        """(n, k) from an array for each part."""
        repeat, phase, _ = self.folding.locate(self.steps)
        repeats, order = torch.cat([part.repeats for part in self.parts]).sort()
        return torch.cat(list(arrays))[order[torch.searchsorted(repeats, repeat)], phase]

    def mean(self, values: Tensor) -> Tensor:
        fills = []
        for part in self.parts:
            array = self._folded(values, part) - part.mean
            fills.append(part.mean + part.gaussian.conditional_mean(array, array.isnan(), MAX_STEPS, TOLERANCE))
        return self._unfolded(fills) * self.amplitudes @ self.regression.loadings.T

    def _variance_of(self, part: Part) -> Tensor:
        gaps = self._folded(torch.zeros(self.observed.shape), part).isnan()
        generator = torch.Generator().manual_seed(0)
        width = min(POOLED_PHASES, gaps.shape[1])
        zeros = torch.zeros_like(part.mean)
        count = DRAWS * POOLED_PHASES // width
        draws = [part.gaussian.completed(zeros, gaps, DRAWING_STEPS, TOLERANCE, generator) for _ in range(count)]
        phases = torch.arange(gaps.shape[1])
        near = ((phases[:, None] - phases).abs() <= width // 2).to(zeros)
        pooled = near @ torch.stack(draws).square().mean(0) / (near @ gaps.to(zeros)).clamp(min=1)
        return pooled.where(gaps, 0).maximum(part.gaussian.lone_variance())

    def variance(self, nodes: Tensor) -> Tensor:
        if self._variance is None:
            known = self._unfolded([self._variance_of(part) for part in self.parts])
            # Of a phase that was never read, nothing is known but the amplitude.
            self._variance = (known + ~self.folding.locate(self.steps)[2][:, None]) * self.amplitudes**2
        return self.regression.variance(self._variance, nodes)

    def prior_draw(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        known = self._unfolded([part.mean + part.gaussian.draw(generator) for part in self.parts])
        effects = self.regression.draw(known * self.amplitudes, generator)
        return effects, torch.zeros_like(effects)
