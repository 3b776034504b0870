"""Conditioning on a series' readings by preconditioned conjugate gradients, under any sum of separable kernels."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce

import torch
from torch import Tensor

from mssr_torch.errors import SolverWarning
from mssr_torch.kernels import Coordinates, Geometry, Separable, Timeline
from mssr_torch.kernels.products import SpaceProduct
from mssr_torch.models.series.local import kriging_variances
from mssr_torch.models.series.neighbours import Cells
from mssr_torch.numerics import linalg, threads
from mssr_torch.numerics.linear import linear_map

# Of the whitened residual, against the whitened readings. The fills then move by well under a percent of their error.
TOLERANCE = 3e-3
# Beyond this many readings, iterations are the main cost. So the preconditioner is thorough, and the tolerance looser.
MANY_READINGS = 5000
LOOSER = 2.0
MAX_ITERATIONS = 200
# Each draw needs a solve. Once those have cost as much as a Cholesky factor of the readings, that is taken instead.
MAX_FACTORED = 4096
ENTRIES_AN_ITERATION = 20_000


class ConjugateGradients:
    """The posterior of b, (n, d), given readings at the (n, d) ``observed`` cells.

    With K the covariance of b at the readings y, the mean is Cov(b, y) α, where (K + σ² I) α = y.

    Args:
        errors: (n, d) known variances that add to the noise.
        device: where the iterations run. The terms, the arguments and the results are on the host.
    """

    def __init__(
        self,
        terms: Sequence[Separable],
        noise: float,
        geometry: Geometry,
        timeline: Timeline,
        observed: Tensor,
        errors: Tensor | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.terms = terms
        self.noise = noise
        self.geometry = geometry
        self.timeline = timeline
        self.observed = observed
        self.errors = errors
        #: The same at the readings alone.
        self.reading_errors = None if errors is None else errors[observed]
        self.dates_read = observed.any(1)
        self.converged = True
        self._n_iterations = 0
        self._is_factored = False
        self.device = device or torch.device("cpu")

    @cached_property
    def _in_space(self) -> list[SpaceProduct]:
        return threads.each(partial(Separable.space_product, points=self.geometry.nodes), self.terms, self.observed)

    @cached_property
    def _on_device(self) -> list[SpaceProduct]:
        return [product.to(self.device) for product in self._in_space]

    def _in_time(self, dates: Coordinates) -> list[Tensor]:
        return [_without_denormals(term.time_matrix(dates)).to(self.device) for term in self.terms]

    @cached_property
    def _preconditioner(self) -> Callable[[Tensor], Tensor]:
        from mssr_torch.models.series.preconditioner import Preconditioner  # SciPy is slow to import

        cells = Cells(self.geometry, self.observed[self.dates_read], errors=self.reading_errors)
        timeline = self.timeline.take(self.dates_read)
        is_thorough = len(self._cells) > MANY_READINGS
        return Preconditioner(self.terms, self.noise, cells, timeline, self._in_space, is_thorough, self.device)

    def _exact_preconditioner(self) -> Callable[[Tensor], Tensor]:
        """(K + σ² I)⁻¹, with which a solve takes an iteration or two."""
        date, node = self.observed.nonzero().T
        nodes, node = node.unique(return_inverse=True)
        noise = self.noise if self.reading_errors is None else self.noise + self.reading_errors
        covariance = torch.diag(noise * torch.ones(len(date), dtype=self.terms[0].dtype))
        for term in self.terms:
            in_time = _without_denormals(term.time_matrix(self.timeline.dates))
            in_space = _without_denormals(term.space_matrix(self.geometry.nodes[nodes]))
            covariance.addcmul_(in_time[:, date][date], in_space[:, node][node])
        factor = linalg.cholesky(covariance).to(self.device)

        def solve(residual: Tensor) -> Tensor:
            white = torch.linalg.solve_triangular(factor, residual[:, None], upper=False)
            return torch.linalg.solve_triangular(factor.T, white, upper=True)[:, 0]

        return solve

    @cached_property
    def _cells(self) -> Tensor:
        """The readings' flat positions among the dates that have any."""
        return self.observed[self.dates_read].flatten().nonzero()[:, 0].to(self.device)

    def _multiply(self, weights: Tensor, in_time: list[Tensor]) -> Tensor:
        """(k, d) the covariance of k dates' nodes with the readings, times a weight for each reading.

        Args:
            in_time: for each term, its matrix between the k dates and those that have readings.
        """
        maps = weights.new_zeros(int(self.dates_read.sum()), self.geometry.size)
        maps.view(-1).index_copy_(0, self._cells, weights)
        factors = list(zip(in_time, self._on_device, strict=True))
        n_parts = min(len(factors), threads.available(maps, work=0.1 * maps.numel()))
        parts = [factors[k::n_parts] for k in range(n_parts)]
        return reduce(Tensor.add_, threads.each(partial(_separable_products, maps), parts, maps))

    def mean(self, values: Tensor) -> Tensor:
        """E[b] given (n, d) values, of which only the observed count."""
        return linear_map(values.to(self.terms[0].dtype), self._mean, self._transposed_mean)

    def _transposed_mean(self, maps: Tensor) -> Tensor:
        """(K + σ² I)⁻¹ Cov(y, b) times (n, d) maps, with zero in the gaps."""
        factors = list(zip(self._in_time(self.timeline.dates), self._on_device, strict=True))
        return self.weights(_separable_products(maps.to(self.device).contiguous(), factors).cpu())

    def _mean(self, values: Tensor) -> Tensor:
        readings = values[self.observed].to(self.terms[0].dtype)
        if not readings.any():
            return readings.new_zeros(values.shape)
        to_all = [matrix[:, self.dates_read] for matrix in self._in_time(self.timeline.dates)]
        return self._multiply(self._solve(readings, [matrix[self.dates_read] for matrix in to_all]), to_all).cpu()

    def weights(self, values: Tensor) -> Tensor:
        """(n, d) α for these values, and zero in the gaps."""
        weights = torch.zeros(values.shape, dtype=self.terms[0].dtype)
        readings = values[self.observed].to(weights.dtype)
        if readings.any():
            dates = self.timeline.take(self.dates_read).dates
            weights[self.observed] = self._solve(readings, self._in_time(dates)).cpu()
        return weights

    def _solve(self, residual: Tensor, in_time: list[Tensor]) -> Tensor:
        """α for these readings, which it overwrites.

        The iterates zigzag under large gaps. Their mean, weighted by the inverse squared residuals, has the least
        residual of all their combinations (it is the iterate of MINRES), and lies far nearer the exact fill.
        """
        residual = residual.to(self.device)
        errors = None if self.reading_errors is None else self.reading_errors.to(self.device)
        solution = torch.zeros_like(residual)
        mean = torch.zeros_like(residual)
        direction = self._preconditioner(residual)
        first_size = size = float(_dot(residual, direction))
        mean_size = size
        tolerance = TOLERANCE * (LOOSER if len(residual) > MANY_READINGS else 1)
        for _ in range(MAX_ITERATIONS):
            self._n_iterations += 1

            # Go to the lowest point along the direction.
            image = self._multiply(direction, in_time).view(-1).index_select(0, self._cells)
            image.add_(direction, alpha=self.noise)
            if errors is not None:
                image.addcmul_(direction, errors)
            step = (size / _dot(direction, image)).to(residual.dtype)
            solution.addcmul_(direction, step)
            residual.addcmul_(image, step, value=-1)

            # The next direction is the preconditioned residual, made conjugate to those before.
            preconditioned = self._preconditioner(residual)
            last_size = size
            size = float(_dot(residual, preconditioned))  # the one wait for a GPU in an iteration
            weight = mean_size / (mean_size + size) if size > 0 else 1.0
            mean.lerp_(solution, weight)
            mean_size = weight * size
            if not size > tolerance**2 * first_size:
                break
            direction = preconditioned.add_(direction, alpha=size / last_size)
        if not size <= tolerance**2 * first_size:
            self.converged = False
            left = f"{(size / first_size) ** 0.5:.1%} of the residual is left after {MAX_ITERATIONS} iterations"
            message = f"conjugate gradients did not converge: {left}, so fills may be off"
            warnings.warn(message, SolverWarning, stacklevel=3)
        return mean

    def variance(self, nodes: Tensor) -> Tensor:
        """(n, k) the variance of a new reading at (k,) nodes, given the nearest readings: a little above the exact."""
        cells = Cells(self.geometry, self.observed, errors=self.reading_errors)
        return kriging_variances(self.terms, self.noise, cells, self.timeline, nodes)

    def variance_at(self, places: Coordinates) -> Tensor:
        """(n, q) likewise, at q places that are no nodes."""
        cells = Cells(self.geometry, self.observed, places, self.reading_errors)
        numbers = self.geometry.size + torch.arange(len(places))
        return kriging_variances(self.terms, self.noise, cells, self.timeline, numbers)

    @cached_property
    def _samplers(self) -> list[Callable[[torch.Generator | None], Tensor]]:
        return [term.series_sampler(self.geometry.nodes, self.timeline.dates) for term in self.terms]

    def prior_draw(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """b and the noise, (n, d) each."""
        has_paid = len(self._cells) ** 2 < self._n_iterations * ENTRIES_AN_ITERATION
        if has_paid and len(self._cells) <= MAX_FACTORED and not self._is_factored:
            self._is_factored = True
            self._preconditioner = self._exact_preconditioner()
        effects = reduce(torch.add, (draw(generator) for draw in self._samplers))
        noise = self.noise if self.errors is None else self.noise + self.errors
        return effects, noise**0.5 * torch.randn(effects.shape, generator=generator, dtype=effects.dtype)


def _separable_products(maps: Tensor, factors: list[tuple[Tensor, SpaceProduct]]) -> Tensor:
    """The sum over some terms of the (n, d) maps times their matrices in time and in space."""
    total = maps.new_zeros(len(factors[0][0]), maps.shape[1])
    for in_time, in_space in factors:
        in_space.add_mixed(total, in_time, maps)
    return total


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return first.double() @ second.double()


def _without_denormals(matrix: Tensor) -> Tensor:
    return matrix.where(matrix.abs() > 1e-9, 0)
