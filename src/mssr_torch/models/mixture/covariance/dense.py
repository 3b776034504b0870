"""A full d×d covariance for each component, for up to about a thousand nodes."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from mssr_torch.basis import Basis, Rows
from mssr_torch.basis.systems import Systems, invert, system_cost
from mssr_torch.limits import check_memory
from mssr_torch.models.design import Design
from mssr_torch.models.mixture.covariance.base import Components, standard_normal
from mssr_torch.models.mixture.covariance.learned import MEAN_STRENGTH, LearnedCovariance, R, columns
from mssr_torch.models.mixture.covariance.solvers import (
    MAX_SITES,
    PRODUCT_COST,
    ObservedSolver,
    Solver,
    at_readings,
    measure_shared,
    solver_for,
)
from mssr_torch.models.statistics import Statistics, student_misfit
from mssr_torch.numerics import linalg, threads

# The kernel's own white share, which keeps every covariance well conditioned.
NUGGET = 0.01
# The microseconds that ``quick_distances`` may spend on one surface's exact solves; and the fewest that it makes,
# also as a share of the components, since those of an ensemble are alike and a class's score is their sum.
EXACT_BUDGET = 200.0
MIN_EXACT = 4
EXACT_SHARE = 1 / 4
# Its first look takes this share of the readings, which costs about a tenth as much; and is not worth it with fewer.
FIRST_LOOK = 1 / 3
MIN_FIRST_LOOK = 16
# It ranks by a heavy-tailed density, so that an unusual surface does not just pick the widest components.
RANKING_FREEDOM = 8.0
# Where the total variance is this many times the noise, float32 may round a small eigenvalue below zero, and EM would
# then drive it further down.
DELICATE = 3e4
# Of a learned noise variance, where the data's is one.
MIN_NOISE = 1e-4
# Up to this many nodes and points, a solver for each component would take longer to set up than to run.
MAX_BATCHED = 100


class DenseCovariance(LearnedCovariance):
    """Σ_i = (expected scatter + ν · target) / (n_i + ν).

    The scatter is n Σ + Σ H Σ, with H the sum of τ (s sᵀ − SᵀK⁻¹S) over the scores s = SᵀK⁻¹r, so no
    surface ever needs a d×d matrix of its own.

    Attributes:
        matrices: Σ, (g, d, d).
        learns_noise: whether EM moves the noise too, which it can where there are more points than nodes. A
            checkpoint does not keep it.
    """

    kind = "dense"
    per_component = ("matrices", "family")
    matrices: Tensor
    learns_noise = False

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
        return 500 + 1.5e-4 * self.basis.n_nodes**3

    def warp(self, means: Tensor, amount: float) -> None:
        """Add the covariance that a small smooth random warp of each surface causes, to first order.

        ``amount`` is the warp's variance along each axis, in squared node spacings.
        """
        plane = self.basis.plane
        repeats = max(1, self.basis.n_channels)  # all channels move together
        slopes = [torch.tensor(slope.toarray()).to(self.matrices).to_sparse() for slope in self.basis.derivatives()]
        d = self.basis.n_nodes
        taper = plane.correlation(plane.n_nodes ** (1 / plane.dim) / 3).to(self.matrices).repeat(repeats, repeats)

        def add(part: slice) -> None:
            second = torch.baddbmm(self.matrices[part], means[part, :, None], means[part, None])
            added = reduce(Tensor.add_, (_between(slope, second) for slope in slopes)) * taper
            self.matrices[part] += amount / 2 * (added + added.mT)

        threads.each(add, linalg.chunks(len(means), d * d, linalg.CHUNK // 8), means)

    @property
    def n_parameters(self) -> int:
        return len(self.sharing()) * self.basis.n_nodes * (self.basis.n_nodes + 1) // 2

    def matrix(self, i: int) -> Tensor:
        return self.matrices[i]

    def mean_variance(self, i: int) -> float:
        return float(self.matrices[i].diagonal().mean())

    def footprint(self, width: int) -> int:
        d = self.basis.n_nodes
        return 8 * width + (20 * d if 2 * width > d else 8 * d)

    def cost(self, width: int, n_sites: int) -> float:
        d = self.basis.n_nodes
        direct = system_cost(width, 1 if n_sites <= d else self.basis.plane.dim + 1)
        through_gaps = system_cost(abs(n_sites - width)) if n_sites <= MAX_SITES else direct
        return min(direct, min(through_gaps, system_cost(d)) + PRODUCT_COST * d * d)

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

    def _measure_where(
        self, design: Design, components: Components, chosen: slice, wanted: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where the matrices can be read as they are, one call serves all components."""
        matrices = self.matrices[chosen]
        noise = components.noise[chosen]
        means = components.means[chosen]
        are_readable = linalg.solving_type(matrices, noise) == matrices.dtype
        if are_readable and solver_for(design) is ObservedSolver:
            return _measure_pairs(at_readings(design, means, matrices, noise), wanted)
        if are_readable and design.shared and design.n_sites and max(design.width, design.n_nodes) <= MAX_BATCHED:
            distance, log_det = measure_shared(design, means, matrices, noise)
            return distance.where(wanted, 0), log_det.where(wanted, 0)
        return super()._measure_where(design, components, chosen, wanted)

    def quick_distances(self, design: Design, components: Components, chosen: slice) -> tuple[Tensor, Tensor]:
        """A first look at some readings ranks the components, and ``EXACT_BUDGET`` buys exact solves for the best."""
        size = chosen.stop - chosen.start
        width = min(design.width, design.n_nodes)
        touched = design.rows.nodes.shape[1]
        affordable = (EXACT_BUDGET / system_cost(design.counts.clamp(max=width).double(), touched)).clamp(
            min=max(MIN_EXACT, EXACT_SHARE * size)
        )
        screened = (1.5 * affordable < size) & (design.counts * FIRST_LOOK >= MIN_FIRST_LOOK)
        cheap = self.cost(design.width, design.n_sites) < 2 * system_cost(FIRST_LOOK * width) and len(design) > 100
        if not screened.any() or cheap:
            return self.distances(design, components, chosen)
        look = design.first_look(max(MIN_FIRST_LOOK, round(FIRST_LOOK * width)))
        distance, log_det = self.quick_distances(look, components, chosen)
        prior = 2 * components.weights[chosen].log()
        rough = student_misfit(distance, look.counts[:, None], RANKING_FREEDOM) + log_det - prior
        exact = (rough.argsort(1).argsort(1) < affordable[:, None]) | ~screened[:, None]
        distance, log_det = self._measure_where(design, components, chosen, exact)
        # The rest fall behind the worst solved one by as much as they did at first look.
        misfit = student_misfit(distance, design.counts[:, None], RANKING_FREEDOM) + log_det - prior
        worst = misfit.where(exact, -torch.inf).argmax(1, keepdim=True)
        behind = rough - rough.where(exact, -torch.inf).amax(1, keepdim=True) + prior
        return distance.where(exact, distance.gather(1, worst)), log_det.where(
            exact, (log_det - prior).gather(1, worst) + behind
        )

    def effects(self, design: Design, components: Components, i: int, which: Tensor) -> Tensor:
        solver = self._solver(design, components, i)
        work = len(which) * self.cost(design.width, design.n_sites)
        parts = which.chunk(threads.available(which, work))
        effects = threads.each(lambda part: linalg.project(solver.solve(part).score, solver.covariance), parts, which)
        return torch.cat(effects).to(self.matrices.dtype)

    def variance(self, design: Design, components: Components, i: int, which: Tensor, at: Rows) -> Tensor:
        return self._solver(design, components, i).variance(which, at)

    def draw(self, i: int, n: int, generator: torch.Generator | None) -> Tensor:
        factor = linalg.cholesky(self.matrices[i].double()).to(self.matrices.dtype)
        return standard_normal((n, len(factor)), factor, generator) @ factor.T

    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        d = self.basis.n_nodes
        return {"score": (d,), "curvature": (d, d), "distance": ()}

    def accumulate(
        self, design: Design, components: Components, i: int, which: Tensor, share: Tensor
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        distance, log_det, score, information = self._solver(design, components, i).solve(which, share)
        assert information is not None
        weighted = score * share.to(score.dtype)[:, None]
        curvature = torch.addmm(information, weighted.T, score, beta=-1)
        sums = {"score": weighted.sum(0, dtype=torch.float64), "curvature": curvature}
        return distance, log_det, sums | {"distance": (distance * share).sum()}

    def maximise(
        self, statistics: Statistics, components: Components, expected: Tensor, damping: float, expand: bool
    ) -> None:
        count = statistics["count"]
        strength = self.strength.double()

        def update(members: list[int]) -> None:
            old = self.matrices[members[0]].double()
            seen = count[members].sum()
            inertia = damping * (expected[members].sum() + strength)
            # The curvature is no more exact than the type that it was solved in.
            dtype = torch.float64  # which spares a GPU the wait for that answer
            if old.is_cpu:
                dtype = linalg.solving_type(self.matrices[members[0]], components.noise[members[0]])
            curvature = statistics["curvature"][members].sum(0).to(dtype)
            scatter = (seen + inertia) * old + linalg.sandwich(old.to(dtype), curvature)
            # Move each mean, and take its scatter about the new place.
            away = (components.prior_means[members] - components.means[members]).double()
            pull = statistics["score"][members] @ old + MEAN_STRENGTH * away
            step = pull / (count[members] + MEAN_STRENGTH + damping * (expected[members] + MEAN_STRENGTH))[:, None]
            scatter += MEAN_STRENGTH * away.T @ away - step.T @ pull
            scatter += strength * self.targets[self.family[members[0]]]
            new = (scatter + scatter.T) / (2 * (seen + inertia + strength))
            if dtype != new.dtype and new.trace() > DELICATE * components.noise[members[0]]:
                new = linalg.definite(new)
            self.matrices[members] = new.to(self.matrices.dtype)
            components.means[members] += step.to(components.means.dtype)

        # The squared errors that are expected beyond m σ² come to σ² (rᵀK⁻¹r − m − tr Σ H).
        points = statistics["points"].sum()
        explained = (self.matrices * statistics["curvature"]).sum() if self.learns_noise else 0.0
        self._each_set(update)
        if self.learns_noise:
            excess = statistics["distance"].sum() - points - explained
            components.noise.mul_(1 + excess / ((1 + damping) * points)).clamp_(min=MIN_NOISE)

    def log_prior(self, components: Components) -> float:
        def penalty(members: list[int]) -> Tensor:
            precision, log_det = invert(self.matrices[members[0]].double())
            away = (components.means[members] - components.prior_means[members]).double()
            misfit = log_det + (precision * self.targets[self.family[members[0]]]).sum()
            return self.strength * misfit + MEAN_STRENGTH * (away @ precision * away).sum()

        return -0.5 * float(torch.stack(self._each_set(penalty)).sum())

    def pack(self) -> Tensor:
        distinct = [members[0] for members in self.sharing()]
        return linalg.cholesky(self.matrices[distinct].double()).to(self.matrices.dtype)

    def unpack(self, vector: Tensor, noise: Tensor, components: Components) -> None:
        if self.learns_noise:
            components.noise.copy_(noise.clamp(min=MIN_NOISE))
        for members, factor in zip(self.sharing(), vector.view(-1, *self.matrices.shape[1:]).double(), strict=True):
            self.matrices[members] = (factor @ factor.T).to(self.matrices.dtype)


def _measure_pairs(systems: Systems, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """(b, g) distances and log determinants where ``wanted`` is True, and zero elsewhere."""
    pairs = wanted.T.nonzero()
    parts = pairs.chunk(threads.available(wanted, len(pairs) * system_cost(systems.places.shape[1])))
    solved = threads.each(lambda part: torch.stack(systems.solve(part[:, 1], part[:, 0])[:2]), parts, wanted)
    both = wanted.new_zeros(2, *wanted.shape, dtype=torch.float64)
    both[:, pairs[:, 1], pairs[:, 0]] = torch.cat(solved, 1)
    return both[0], both[1]


def _between(sparse: Tensor, matrices: Tensor) -> Tensor:
    """D M Dᵀ for a sparse (d, d) D and each of (g, d, d) symmetric M."""
    g, d, _ = matrices.shape
    once = (sparse @ matrices.permute(2, 0, 1).reshape(d, -1)).view(d, g, d)
    return (sparse @ once.permute(2, 1, 0).reshape(d, -1)).view(d, g, d).transpose(0, 1)
