"""A sum of (space) ⊗ (time) terms, fitted by the likelihood of small blocks of the series."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis
from mssr_torch.models import linalg
from mssr_torch.models.covariance.base import Components
from mssr_torch.models.design import Prepared
from mssr_torch.models.series import dates
from mssr_torch.models.series.axes import Timeline
from mssr_torch.models.series.base import MIN_NOISE, SeriesCovariance, Solver, as_excerpts
from mssr_torch.models.series.conjugate import ConjugateGradients
from mssr_torch.models.series.factors import Dates, Matern, Patterns
from mssr_torch.models.series.terms import Term
from mssr_torch.models.statistics import Statistics, Weigher

# Adam's settings. Parameters are logarithms, so a step changes each by about a tenth.
LEARNING_RATE, MOMENTUM, SECOND_MOMENTUM = 0.12, 0.85, 0.99
# The time factors are dense, and a learned one must be determined by the pixels.
MAX_WINDOW, MAX_LEARNED_WINDOW = 512, 160


class TermSum(SeriesCovariance):
    """The E-step returns the gradient of the blocks' likelihood, and the M-step is one step of Adam.

    Attributes:
        terms: the ``Term`` modules.
        adam: (2, parameters + 1) its two moments, the last for the noise.
        adam_steps: how many it has taken, and after how many its learning rate reaches zero.
    """

    kind = "terms"
    adam: Tensor
    adam_steps: Tensor

    def __init__(self, basis: Basis, n_components: int, terms: Sequence[Any], **series: Any) -> None:
        super().__init__(basis, n_components, **series)
        self.terms: Any = nn.ModuleList(term if isinstance(term, Term) else Term.from_spec(term) for term in terms)
        self.terms.float()
        self.learns_noise, self.pace = True, 1.0
        self.register_buffer("adam", torch.zeros(2, sum(p.numel() for p in self.parameters()) + 1, dtype=torch.float32))
        self.register_buffer("adam_steps", torch.tensor([0, 1]))

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"terms": [term.spec() for term in self.terms]}

    def restart(self, n_steps: int, pace: float = 1.0) -> None:
        """Plan that many steps, at a share of the usual learning rate."""
        self.adam.zero_()
        self.adam_steps.copy_(torch.tensor([0, n_steps]))
        self.pace = pace

    def _levels(self) -> dict[int, float]:
        return {term.time.which: float(term.time.level) for term in self.terms if isinstance(term.time, Dates)}

    def window(self) -> int:
        return min(super().window(), MAX_LEARNED_WINDOW if self._levels() else MAX_WINDOW)

    @torch.no_grad()
    def timeline(self, days: Tensor | None, values: Tensor) -> Timeline:
        timeline, levels = super().timeline(days, values), self._levels()
        if not levels or not timeline.related:
            return timeline
        # The broadest term speaks of whole maps, and not of what pixels have in common.
        kernels = [
            t
            for t in self.terms
            if isinstance(t.time, Matern) and getattr(t.space.plane, "reach", 0) < 10 * self.geometry.extent
        ]
        prior = 1e-6 * torch.eye(len(values)) + sum(t.time.matrix(timeline) * t.log_variance.exp() for t in kernels)
        layers = enumerate(dates.layers(values, self.geometry))
        return replace(
            timeline, learned=torch.stack([dates.date_covariance(x, prior / prior[0, 0], levels[k]) for k, x in layers])
        )

    def within_a_date(self) -> Sequence[Term]:
        return list(self.terms)

    def solver(self, timeline: Timeline, values: Tensor, noise: float) -> Solver:
        return ConjugateGradients(list(self.terms), noise, self.geometry, timeline, ~values.isnan())

    def _over_nodes(self, term: Term, nodes: Tensor, folds: Tensor | None) -> Tensor:
        if folds is None or not isinstance(term.space, Patterns):
            return term.over_nodes(self.geometry, nodes, nodes)
        nodes = (nodes + folds * self.geometry.size) % len(term.space.loadings)  # a covariate has one copy
        return term.space.between(self.geometry, nodes, nodes) * term.log_variance.exp()

    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"gradient": (self.adam.shape[1],)}

    def expect(self, design: Prepared, components: Components, chosen: slice, weigh: Weigher, into: Statistics) -> None:
        blocks, noise = as_excerpts(design), float(components.noise[0])
        (b, q, p), nodes, when = blocks.values.shape, blocks.nodes.T.contiguous(), blocks.dates.T.contiguous()
        with torch.enable_grad():
            space = torch.stack([self._over_nodes(term, nodes, blocks.folds) for term in self.terms])
            time = torch.stack([term.time.between(blocks.timeline, when, when) for term in self.terms])
            products = (
                time.flatten(1, 2).permute(2, 1, 0).contiguous() @ space.flatten(1, 2).permute(2, 0, 1).contiguous()
            )
        present = (~blocks.values.isnan()).flatten(1).float()
        pairs = present[:, :, None] * present[:, None]
        matrix = products.detach().view(b, q, q, p, p).transpose(2, 3).reshape(pairs.shape) * pairs
        matrix.diagonal(dim1=1, dim2=2).add_(1 + present * (noise - 1))
        whitener = linalg.whitener(matrix)
        white = linalg.times(whitener, blocks.values.flatten(1).nan_to_num())
        weigh(white.square().sum(1, keepdim=True).double(), -linalg.log_determinant(whitener)[:, None])
        score = linalg.times(whitener.mT, white)
        # Twice the log-likelihood's gradient in the covariance is ααᵀ − K⁻¹.
        slope = torch.baddbmm(score[:, :, None] * score[:, None], whitener.mT, whitener, alpha=-1).mul_(pairs)
        outer = slope.view(b, q, p, q, p).transpose(2, 3).reshape(products.shape)
        gradients = torch.autograd.grad(products, list(self.parameters()), outer, materialize_grads=True)
        of_noise = slope.diagonal(dim1=1, dim2=2).sum() * (noise - MIN_NOISE) * self.learns_noise
        into["gradient"][0] += torch.cat([*(gradient.flatten() for gradient in gradients), of_noise[None]])

    def maximise(
        self, statistics: Statistics, components: Components, expected: Tensor, damping: float, expand: bool
    ) -> None:
        gradient = (statistics["gradient"][0] / statistics["points"][0].clamp(min=1)).float().cpu().nan_to_num()
        self.adam_steps[0] += 1
        (taken, planned), (first, second) = self.adam_steps.tolist(), self.adam
        first.lerp_(gradient, 1 - MOMENTUM)
        second.lerp_(gradient.square(), 1 - SECOND_MOMENTUM)
        # Level for the first half, and then down to nothing, which averages out the blocks' noise.
        rate = self.pace * LEARNING_RATE * min(1.0, max(0.0, 2 * (1 - (taken - 1) / planned))) / (1 - MOMENTUM**taken)
        step = rate * first / ((second / (1 - SECOND_MOMENTUM**taken)).sqrt() + 1e-8)
        for parameter, change in zip(
            self.parameters(), step[:-1].split([p.numel() for p in self.parameters()]), strict=True
        ):
            parameter.add_(change.view_as(parameter))
        if self.learns_noise:
            components.noise.copy_(MIN_NOISE + (components.noise - MIN_NOISE).clamp(min=1e-6) * float(step[-1].exp()))
