"""Conditioning on a series' readings by preconditioned conjugate gradients, under any sum of terms."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from mssr_torch.errors import SolverWarning
from mssr_torch.models import threads
from mssr_torch.models.series.axes import Geometry, Timeline
from mssr_torch.models.series.local import krige
from mssr_torch.models.series.neighbours import Cells
from mssr_torch.models.series.terms import Term

# Of the whitened residual, against the whitened readings. The fills then move by well under a percent of their error.
TOLERANCE = 3e-3
MAX_ITERATIONS = 200


class ConjugateGradients:
    """The posterior of b (n, d) given readings at the (n, d) ``observed`` cells."""

    def __init__(
        self, terms: Sequence[Term], noise: float, geometry: Geometry, timeline: Timeline, observed: Tensor
    ) -> None:
        self.terms, self.noise, self.geometry, self.timeline, self.observed = terms, noise, geometry, timeline, observed
        self.live = observed.any(1)
        self.converged, self.n_iter = True, 0

    @cached_property
    def _in_space(self) -> list[Callable[[Tensor], Tensor]]:
        return threads.each(lambda term: term.multiplier(self.geometry), self.terms, self.observed)

    @cached_property
    def _preconditioner(self) -> Callable[[Tensor], Tensor]:
        from mssr_torch.models.series.preconditioner import Preconditioner  # SciPy is slow to import

        cells = Cells(self.geometry, self.observed[self.live])
        return Preconditioner(self.terms, self.noise, cells, self.timeline.take(self.live), self._in_space)

    def _multiply(self, weights: Tensor, cells: Tensor, in_time: list[Tensor]) -> Tensor:
        """The covariance of some dates' nodes with the readings at flat ``cells``, times a weight for each."""
        maps = weights.new_zeros(int(self.live.sum()), self.geometry.size)
        maps.view(-1).index_copy_(0, cells, weights)
        multipliers, work = self._in_space, 0.1 * maps.numel()
        return reduce(
            torch.Tensor.add_,
            threads.each(lambda k: in_time[k] @ multipliers[k](maps), range(len(in_time)), maps, work),
        )

    def mean(self, values: Tensor) -> Tensor:
        """E[b] given (n, d) values, of which only the observed count."""
        residual, cells = values[self.observed].float(), self.observed[self.live].flatten().nonzero()[:, 0]
        if not residual.any():
            return residual.new_zeros(values.shape)
        to_all = [_without_denormals(term.time.matrix(self.timeline))[:, self.live] for term in self.terms]
        precondition, in_time = self._preconditioner, [matrix[self.live] for matrix in to_all]
        solution, direction = torch.zeros_like(residual), precondition(residual)
        first = size = float(residual.double() @ direction.double())
        for self.n_iter in range(1, MAX_ITERATIONS + 1):
            image = (
                self._multiply(direction, cells, in_time)
                .view(-1)
                .index_select(0, cells)
                .add_(direction, alpha=self.noise)
            )
            step = size / float(direction.double() @ image.double())
            solution.add_(direction, alpha=step)
            residual.sub_(image, alpha=step)
            turned, before = precondition(residual), size
            if not (size := float(residual.double() @ turned.double())) > TOLERANCE**2 * first:
                break
            direction = turned.add_(direction, alpha=size / before)
        if not size <= TOLERANCE**2 * first:
            self.converged = False
            left = f"{(size / first) ** 0.5:.1%} of the residual is left after {MAX_ITERATIONS} iterations"
            warnings.warn(
                f"conjugate gradients did not converge: {left}, so fills may be off", SolverWarning, stacklevel=2
            )
        return self._multiply(solution, cells, to_all)

    def variance(self, nodes: Tensor) -> Tensor:
        """(n, k) the variance of a new reading at (k,) nodes, given the nearest readings: a little above the exact."""
        cells = Cells(self.geometry, self.observed)
        hoods = cells.around(nodes, history=self.timeline.related and self.timeline.size > 1)
        return krige(self.terms, self.noise, cells, self.timeline, hoods, weights=False)[0].view(-1, len(nodes))

    def prior_draw(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """b and the noise, (n, d) each."""
        effects = reduce(torch.add, (term.draw(self.geometry, self.timeline, generator) for term in self.terms))
        return effects, self.noise**0.5 * torch.randn(effects.shape, generator=generator, dtype=effects.dtype)


def _without_denormals(matrix: Tensor) -> Tensor:
    return matrix * (matrix.abs() > 1e-9)
