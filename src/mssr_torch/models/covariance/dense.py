"""A full d×d covariance for each component, for up to about a thousand nodes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis import Basis, Rows
from mssr_torch.limits import check_memory
from mssr_torch.models import linalg, threads
from mssr_torch.models.covariance import screen
from mssr_torch.models.covariance.base import Components, standard_normal
from mssr_torch.models.covariance.learned import MEAN_STRENGTH, LearnedCovariance, R, columns
from mssr_torch.models.covariance.solvers import MAX_SITES, LatentSolver, Solver, solver_for
from mssr_torch.models.design import Design
from mssr_torch.models.statistics import Statistics

# The kernel's own white share, which keeps every covariance well conditioned.
NUGGET = 0.01
# The microseconds that ``quick_distances`` may spend on one surface's exact solves.
EXACT_BUDGET = 1200.0


class DenseCovariance(LearnedCovariance):
    """Σ_i = (expected scatter + ν · target) / (n_i + ν).

    The scatter is n Σ + Σ H Σ, with H the sum of τ (s sᵀ − SᵀK⁻¹S) over the scores s = SᵀK⁻¹r, so no
    surface ever needs a d×d matrix of its own.

    Attributes:
        matrices: Σ, (g, d, d).
    """

    kind = "dense"
    per_component = ("matrices", "family")
    matrices: Tensor

    def __init__(self, basis: Basis, n_components: int) -> None:
        super().__init__(basis, n_components)
        self.check_size(n_components)
        self.register_buffer("matrices", torch.empty(n_components, basis.n_nodes, basis.n_nodes))
        self.register_buffer("targets", torch.empty(0))
        self.set_kernel(2.0, torch.ones(1, basis.n_nodes))

    def check_size(self, n_components: int) -> None:
        """Refuse components whose matrices and statistics would not fit."""
        what = f"{n_components} covariances over {self.basis.n_nodes} nodes"
        check_memory(40 * n_components * self.basis.n_nodes**2, what, "lower n_components or nodes")

    def select(self, index: Tensor) -> "DenseCovariance":
        self.check_size(len(index))
        return super().select(index)

    def set_kernel(self, length: float, deviation: Tensor) -> None:
        correlation = self.basis.correlation(length) * (1 - NUGGET)
        correlation.diagonal().add_(NUGGET)
        deviation = deviation.to(self.matrices)
        self.targets = correlation.to(self.matrices) * deviation[:, :, None] * deviation[:, None, :]
        self.family = torch.arange(len(self.family), device=self.family.device) % len(deviation)
        self.matrices.copy_(self.targets[self.family])

    def learned(self) -> Tensor:
        return self.matrices

    def overhead(self) -> float:
        return 500 + 2.5e-4 * self.basis.n_nodes**3

    def warp(self, means: Tensor, amount: float) -> None:
        """Add the covariance that a small smooth random warp of each surface causes, to first order.

        ``amount`` is the warp's variance along each axis, in squared node spacings.
        """
        slopes = [torch.tensor(slope.toarray()).to(self.matrices) for slope in self.basis.derivatives()]
        taper = self.basis.correlation(self.basis.n_nodes ** (1 / self.basis.dim) / 3).to(self.matrices)
        for matrix, mean in zip(self.matrices, means, strict=True):
            second = matrix + torch.outer(mean, mean)
            added = torch.stack([slope @ second @ slope.T for slope in slopes]).sum(0) * taper
            matrix += amount / 2 * (added + added.T)

    @property
    def n_parameters(self) -> int:
        return len(self.sharing()) * self.basis.n_nodes * (self.basis.n_nodes + 1) // 2

    def matrix(self, i: int) -> Tensor:
        return self.matrices[i]

    def mean_variance(self, i: int) -> float:
        return float(self.matrices[i].diagonal().mean())

    def footprint(self, width: int) -> int:
        d = self.basis.n_nodes
        return 8 * (width + d) + (d * d if width > d else 0)

    def cost(self, width: Any, n_sites: int) -> Any:
        d = self.basis.n_nodes
        gaps = abs(n_sites - width)
        size = (width + gaps - abs(width - gaps)) / 2  # their minimum, for numbers and tensors alike
        products = 3e-5 * d * d * (1 if n_sites <= MAX_SITES else 1 + size)
        size = (size + d - abs(size - d)) / 2
        return 0.5 + products + 4e-3 * size**2 + 2e-5 * size**3

    def _solver(self, design: Design, components: Components, i: int) -> Solver:
        return solver_for(design)(design, components.means[i], self.matrices[i], components.noise[i])

    def _each(
        self, function: Callable[[int, Tensor], R], design: Design, wanted: Tensor
    ) -> list[tuple[int, Tensor, R]]:
        jobs = columns(wanted)
        work = int(wanted.sum()) * self.cost(design.width, design.n_sites) + len(jobs) * self.overhead() / 5
        if 0 < len(jobs) < (n_threads := threads.available(wanted, work)) and not design.shared:
            jobs = [(c, part) for c, which in jobs for part in which.chunk(n_threads)]
        return threads.each(lambda job: (*job, function(*job)), jobs, wanted, work)

    def _each_set(self, function: Callable[[list[int]], R]) -> list[R]:
        sets = self.sharing()
        return threads.each(function, sets, self.matrices, len(sets) * (self.overhead() - 500))

    def measure(self, design: Design, components: Components, i: int, which: Tensor) -> tuple[Tensor, Tensor]:
        return self._solver(design, components, i).measure(which)

    def quick_distances(self, design: Design, components: Components, chosen: slice) -> tuple[Tensor, Tensor]:
        """Solve exactly for each surface's most promising components, as many as ``EXACT_BUDGET`` buys."""
        size, sites = chosen.stop - chosen.start, max(design.n_sites, design.n_nodes)
        affordable = (EXACT_BUDGET / self.cost(design.counts.double(), sites)).clamp(min=6)
        screened = 1.5 * affordable < size
        if not screened.any() or design.shared or design.n_sites > MAX_SITES:
            return self.distances(design, components, chosen)
        sketch = screen.sketch(self.matrices[chosen])
        distance, log_det = screen.sketched_distances(
            design, components.means[chosen], components.noise[chosen], *sketch
        )
        # Rank with a heavy-tailed density, so that an unusual surface does not just pick the widest components.
        counts = design.counts[:, None]
        rough = (counts + 8) * torch.log1p(distance.clamp(min=0) / 8) + log_det - 2 * components.weights[chosen].log()
        exact = (rough.argsort(1).argsort(1) < affordable[:, None]) | ~screened[:, None]
        solved, solved_log_det = self._measure_where(design, components, chosen, exact)
        # The rest take on the sketch's average error among the solved ones.
        ratio = (solved * exact).sum(1, keepdim=True) / (distance * exact).sum(1, keepdim=True).clamp(min=1e-30)
        shift = ((solved_log_det - log_det) * exact).sum(1, keepdim=True) / exact.sum(1, keepdim=True)
        return solved.where(exact, distance * ratio), solved_log_det.where(exact, log_det + shift)

    def effects(self, design: Design, components: Components, i: int, which: Tensor) -> Tensor:
        solver, work = (self._solver(design, components, i), len(which) * self.cost(design.width, design.n_sites))
        parts = which.chunk(threads.available(which, work))
        score = torch.cat(threads.each(lambda part: solver.solve(part).score, parts, which))
        return linalg.project(score, self.matrices[i].to(score.dtype)).to(self.matrices.dtype)

    def variance(self, design: Design, components: Components, i: int, which: Tensor, at: Rows) -> Tensor:
        cross = at.apply(self.matrices[i]).T.contiguous()
        prior = (cross.gather(1, at.nodes) * at.weights).sum(1)
        solver = LatentSolver(design, components.means[i], self.matrices[i], components.noise[i])
        return prior - solver.explained(which, cross)

    def draw(self, i: int, n: int, generator: torch.Generator | None) -> Tensor:
        factor = linalg.cholesky(self.matrices[i].double()).to(self.matrices.dtype)
        return standard_normal((n, len(factor)), factor, generator) @ factor.T

    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        d = self.basis.n_nodes
        return {"score": (d,), "curvature": (d, d)}

    def accumulate(
        self, design: Design, components: Components, i: int, which: Tensor, share: Tensor
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        distance, log_det, score, information = self._solver(design, components, i).solve(which, share)
        assert information is not None
        weighted = score * share.to(score.dtype)[:, None]
        curvature = torch.addmm(information, weighted.T, score, beta=-1)
        return distance, log_det, {"score": weighted.sum(0, dtype=torch.float64), "curvature": curvature}

    def maximise(
        self, statistics: Statistics, components: Components, expected: Tensor, damping: float, expand: bool
    ) -> None:
        count, strength = statistics["count"], self.strength.double()

        def update(members: list[int]) -> None:
            old, seen = self.matrices[members[0]].double(), count[members].sum()
            inertia = damping * (expected[members].sum() + strength)
            scatter = (seen + inertia) * old + old @ statistics["curvature"][members].sum(0) @ old
            # Move each mean, and take its scatter about the new place.
            away = (components.prior_means[members] - components.means[members]).double()
            pull = statistics["score"][members] @ old + MEAN_STRENGTH * away
            step = pull / (count[members] + MEAN_STRENGTH + damping * (expected[members] + MEAN_STRENGTH))[:, None]
            scatter += MEAN_STRENGTH * away.T @ away - step.T @ pull
            scatter += strength * self.targets[self.family[members[0]]]
            self.matrices[members] = ((scatter + scatter.T) / (2 * (seen + inertia + strength))).to(self.matrices.dtype)
            components.means[members] += step.to(components.means.dtype)

        self._each_set(update)

    def log_prior(self, components: Components) -> float:
        def penalty(members: list[int]) -> float:
            factor = linalg.cholesky(self.matrices[members[0]].double())
            precision = torch.cholesky_inverse(factor)
            away = (components.means[members] - components.prior_means[members]).double()
            misfit = linalg.log_determinant(factor) + (precision * self.targets[self.family[members[0]]]).sum()
            return float(self.strength * misfit + MEAN_STRENGTH * (away @ precision * away).sum())

        return -0.5 * sum(self._each_set(penalty))

    def pack(self) -> Tensor:
        return linalg.cholesky(self.matrices.double()).to(self.matrices.dtype)

    def unpack(self, vector: Tensor, noise: Tensor, components: Components) -> None:
        factor = vector.view_as(self.matrices).double()
        self.matrices.copy_(factor @ factor.mT)
