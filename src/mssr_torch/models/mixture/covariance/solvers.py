"""Conditioning on readings under a dense Σ, in whichever space is smallest.

Each solver works on K = SΣSᵀ + σ²I for one component and returns, for k surfaces with residuals r,
rᵀK⁻¹r and log |K|. ``solve`` also gives the scores SᵀK⁻¹r (k, d) and, for weights τ, Σ τ SᵀK⁻¹S (d, d).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.basis.systems import Solved, Systems, invert, system_cost
from mssr_torch.models.design import Design
from mssr_torch.models.spectrum import banded_grams, spectrum
from mssr_torch.numerics import linalg, threads

MAX_SITES = 1500
# Inverting the covariance between all sites costs about as much as this many systems of that size.
INVERSION_COST = 20
# Microseconds for each entry of a shared matrix that multiplies one surface.
PRODUCT_COST = 3e-5


class Solution(NamedTuple):
    distance: Tensor
    log_det: Tensor
    score: Tensor
    information: Tensor | None


class Solver:
    """Splits the surfaces into chunks, and leaves each chunk's algebra to a subclass."""

    information: Any = None  # the running weighted sum, in the subclass's own space

    def __init__(self, design: Design, mean: Tensor, covariance: Tensor, noise: Tensor) -> None:
        dtype = linalg.solving_type(covariance, noise)
        self.design = design
        self.mean = mean.to(dtype)
        self.covariance = covariance.to(dtype)
        self.noise = noise.to(dtype)

    def _chunks(self, which: Tensor) -> Iterator[slice]:
        return linalg.chunks(len(which), self.design.width + self.design.n_nodes)

    def _measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _solve(self, which: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        raise NotImplementedError

    def _node_information(self, total_share: Tensor) -> Tensor:
        return self.information

    def measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        results = [self._measure(which[part]) for part in self._chunks(which)]
        return torch.cat([r[0] for r in results]), torch.cat([r[1] for r in results])

    def solve(self, which: Tensor, share: Tensor | None = None) -> Solution:
        share = None if share is None else share.to(self.mean.dtype)
        results = [self._solve(which[part], None if share is None else share[part]) for part in self._chunks(which)]
        distance, log_det, score = (torch.cat(parts) for parts in zip(*results, strict=True))
        return Solution(distance, log_det, score, None if share is None else self._node_information(share.sum()))

    def _tally(self, solved: Solved) -> None:
        if solved.inverse.numel():
            self.information = solved.inverse if self.information is None else self.information + solved.inverse

    def _cross(self, at: Rows) -> tuple[Tensor, Tensor]:
        """The covariance of b with the surface at q points, (d, q), and its variance there, (q,)."""
        cross = at.apply(self.covariance)
        return cross, (cross.T.gather(1, at.nodes) * at.weights.to(cross.dtype)).sum(1)

    def variance(self, which: Tensor, at: Rows) -> Tensor:
        """(k, q) the posterior variance at q points."""
        raise NotImplementedError


def at_readings(design: Design, means: Tensor, matrices: Tensor, noise: Tensor) -> Systems:
    """K and r under g components."""
    return Systems(
        matrices, noise, design.site.expand_as(design.values), design.counts, design.values, means, design.rows
    )


def measure_shared(design: Design, means: Tensor, matrices: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """(b, g) rᵀK⁻¹r and log |K| under g components at once, for surfaces that all have the same points."""
    parts = linalg.chunks(len(means), design.width * (len(design) + design.n_nodes))
    found = [_measure_together(design, means[part], matrices[part], noise[part]) for part in parts]
    distances, log_dets = zip(*found, strict=True)
    return torch.cat(distances, 1), torch.cat(log_dets, 1)


def _measure_together(design: Design, means: Tensor, matrices: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    rows = design.rows.take(design.site[0])
    between = rows.apply(rows.apply(matrices).mT.contiguous())
    between.diagonal(dim1=1, dim2=2).add_(noise[:, None])
    whiteners = linalg.whitener(between)
    white = (design.values - rows.apply(means)[:, None]) @ whiteners.mT
    log_det = -linalg.log_determinant(whiteners)
    return torch.linalg.vector_norm(white, dim=2).T.double().square(), log_det.expand(len(design), -1)


class ObservedSolver(Solver):
    """One m×m system a surface."""

    def __init__(self, design: Design, mean: Tensor, covariance: Tensor, noise: Tensor) -> None:
        super().__init__(design, mean, covariance, noise)
        self.systems = at_readings(design, self.mean[None], self.covariance[None], self.noise[None])

    def _measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        return self.systems.solve(which)[:2]

    def _solve(self, which: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        solved = self.systems.solve(which, solution=True, weights=share)
        self._tally(solved)
        return solved[:3]

    def variance(self, which: Tensor, at: Rows) -> Tensor:
        cross, prior = self._cross(at)
        surfaces = which[:1] if self.design.shared else which
        work = len(surfaces) * system_cost(self.design.width) * (1 + 3 * len(prior) / self.design.width)
        parts = surfaces.chunk(threads.available(which, work))
        explained = threads.each(lambda part: self.systems.solve(part, cross=cross).explained, parts, which)
        return (prior - torch.cat(explained)).expand(len(which), -1)


class MissingSolver(Solver):
    """Inverts the covariance between all sites once, then corrects for each surface's few gaps.

    With P that inverse and G the gaps, K⁻¹ = P − P[:, G] P[G, G]⁻¹ P[G, :] and |K| = |P[G, G]| / |P|.
    """

    def __init__(self, design: Design, mean: Tensor, covariance: Tensor, noise: Tensor) -> None:
        super().__init__(design, mean, covariance, noise)
        self.values, self.present, self.gaps = design.memo("gaps", lambda: _gaps(design))
        self.any_gaps = self.gaps.shape[1] > 0
        self.centre = design.rows.apply(self.mean)
        self.precision, self.log_det = _precision(design.between_sites(self.covariance), self.noise)

    def _start(self, which: Tensor) -> tuple[Tensor, Tensor]:
        """P r and rᵀP r, with zeros in the gaps of r."""
        residual = self.values.index_select(0, which) - self.centre
        if self.any_gaps:
            residual = residual * self.present[which]
        solved = linalg.project(residual, self.precision)
        return solved, (solved * residual).sum(1).double()

    def _at_gaps(self, which: Tensor, solved: Tensor, **asked: Any) -> Solved:
        gaps = self.gaps[which]
        sizes = self.design.n_sites - self.design.counts[which]
        systems = Systems(self.precision[None], solved.new_zeros(1), gaps, sizes, solved.gather(1, gaps))
        return systems.solve(torch.arange(len(which), device=which.device), **asked)

    def _measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        solved, distance = self._start(which)
        if not self.any_gaps:
            return distance, self.log_det.expand(len(which))
        excess, log_det, *_ = self._at_gaps(which, solved)
        return distance - excess, self.log_det + log_det

    def _solve(self, which: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        solved, distance = self._start(which)
        log_det = self.log_det.expand(len(which))
        if self.any_gaps:
            correction = self._at_gaps(which, solved, solution=True, weights=share)
            self._tally(correction)
            solved = solved - linalg.project(correction.solution, self.precision)
            distance = distance - correction.distance
            log_det = log_det + correction.log_det
        return distance, log_det, self.design.rows.spread(solved, self.design.n_nodes)

    def _node_information(self, total_share: Tensor) -> Tensor:
        lost = linalg.sandwich(self.precision, self.information) if self.any_gaps else 0
        rows = self.design.rows
        d = self.design.n_nodes
        return rows.spread(rows.spread(total_share * self.precision - lost, d).T.contiguous(), d)

    def variance(self, which: Tensor, at: Rows) -> Tensor:
        # Through P, a small variance would be the difference of far larger terms.
        return ObservedSolver(self.design, self.mean, self.covariance, self.noise).variance(which, at)


class NodeSolver(Solver):
    """For more readings than nodes: one d×d system a surface, in b's posterior precision A = Σ⁻¹ + SᵀS/σ².

    With h = Sᵀr/σ², E[b] = A⁻¹h, rᵀK⁻¹r = rᵀr/σ² − hᵀA⁻¹h and |K| = |A| |Σ| σ²ᵐ.
    """

    def __init__(self, design: Design, mean: Tensor, covariance: Tensor, noise: Tensor) -> None:
        super().__init__(design, mean, covariance, noise)
        self.precision, self.log_det = _inverse(self.covariance)
        self.sums, self.squares, self.grams, self.entries = design.memo("normal", lambda: _normal_equations(design))

    def _systems(self, which: Tensor, **asked: Any) -> tuple[Tensor, Tensor, Solved]:
        d = self.design.n_nodes
        rows, columns = self.entries.T
        mean = self.mean.double()
        noise = self.noise.double()
        grams = self.grams[which]
        sums = self.sums[which]
        like = self.mean
        fitted = torch.zeros_like(sums).index_add(1, rows, grams * mean[columns])
        fitted = fitted.index_add(1, columns, grams * (mean[rows] * (rows != columns)))
        pull = ((sums - fitted) / noise).to(like.dtype)
        extras = ((grams / noise).to(like.dtype), self.entries)
        places = torch.arange(d, device=which.device).expand(len(which), -1)
        systems = Systems(
            self.precision.to(like.dtype)[None],
            like.new_zeros(1),
            places,
            torch.full_like(which, d),
            pull,
            extras=extras,
        )
        solved = systems.solve(torch.arange(len(which), device=which.device), **asked)
        distance = (self.squares[which] + (fitted - 2 * sums) @ mean) / noise - solved.distance
        return distance, solved.log_det + self.log_det + self.design.counts[which] * noise.log(), solved

    def _measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        return self._systems(which)[:2]

    def _solve(self, which: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        distance, log_det, solved = self._systems(which, solution=True, weights=share)
        self._tally(solved)
        return distance, log_det, (solved.solution.double() @ self.precision).to(self.mean.dtype)

    def _node_information(self, total_share: Tensor) -> Tensor:
        return (total_share * self.precision - linalg.sandwich(self.precision, self.information.double())).to(self.mean)

    def variance(self, which: Tensor, at: Rows) -> Tensor:
        cross = at.dense(self.design.n_nodes).T
        return torch.cat(
            threads.each(lambda k: self._systems(which[k], cross=cross)[2].explained, self._chunks(which), which)
        )


class SharedSolver(Solver):
    """For surfaces that all have the same points: one system of min(m, d) for all."""

    def __init__(self, design: Design, mean: Tensor, covariance: Tensor, noise: Tensor) -> None:
        super().__init__(design, mean, covariance, noise)
        directions, _, self.values, self.remainder = spectrum(design)
        self.directions = directions[0].to(self.mean.dtype)
        self.whitener, self.white_directions = _whiteners(self.covariance, self.noise, self.directions)

    def _white(self, which: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        white = linalg.project(self.values[which] - self.directions @ self.mean, self.whitener)
        noise = self.noise.double()
        log_det = (self.design.counts[which] - white.shape[1]) * noise.log() - linalg.log_determinant(self.whitener)
        return white.square().sum(1).double() + self.remainder[which] / noise, log_det, white

    def _measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        return self._white(which)[:2]

    def _solve(self, which: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        distance, log_det, white = self._white(which)
        return distance, log_det, linalg.project(white, self.white_directions.T)

    def _node_information(self, total_share: Tensor) -> Tensor:
        return total_share * _gram(self.white_directions)

    def variance(self, which: Tensor, at: Rows) -> Tensor:
        cross, prior = self._cross(at)
        return (prior - (self.white_directions @ cross).square().sum(0)).expand(len(which), -1)


def _inverse(covariance: Tensor) -> tuple[Tensor, Tensor]:
    return invert(covariance.double())


def _precision(between: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of a covariance between sites plus noise, and its log determinant. The last site is padding."""
    precision, log_det = invert(between[:-1, :-1].double() + torch.diag(noise.expand(len(between) - 1)))
    return torch.nn.functional.pad(precision, (0, 1, 0, 1)).to(noise.dtype), log_det


def _whiteners(covariance: Tensor, noise: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """W with W (A Σ Aᵀ + σ² I) Wᵀ = I, and W A."""
    between = linalg.project(linalg.project(directions, covariance), directions)
    between.diagonal().add_(noise)
    whitener = linalg.whitener(between[None])[0]
    return whitener, linalg.project(whitener, directions.T)


def _gram(matrix: Tensor) -> Tensor:
    return linalg.project(matrix.T, matrix.T)


def solver_for(design: Design) -> type[Solver]:
    """The cheapest solver for a design."""

    def choose() -> type[Solver]:
        u = design.n_sites
        d = design.n_nodes
        m = design.width
        n = len(design)
        repeats = ((design.site.diff(dim=1) == 0) & (design.site[:, 1:] < u)).any()
        gaps = u - int(design.counts.min())
        setup = INVERSION_COST * system_cost(d)
        costs: dict[type[Solver], float] = {ObservedSolver: n * system_cost(m, design.rows.nodes.shape[1])}
        if m > d / 2:
            costs[NodeSolver] = n * (system_cost(d) + PRODUCT_COST * d * d) + setup
        if design.shared and (m > d or repeats):
            costs[SharedSolver] = n * PRODUCT_COST * d * d + setup
        if 0 < u <= MAX_SITES and not repeats:
            costs[MissingSolver] = n * (system_cost(gaps) + PRODUCT_COST * u * u) + INVERSION_COST * system_cost(u)
        return min(costs, key=costs.__getitem__)

    return design.memo("solver", choose)


def _normal_equations(design: Design) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """In float64, Sᵀy (b, d), yᵀy (b,), and the upper triangle of SᵀS: (b, e) values at (e, 2) rows and columns."""
    grams, positions = banded_grams(design)
    values = design.values.double()
    d = design.n_nodes
    sums = values.new_zeros(len(values), d)
    for nodes, weights in zip(design.rows.nodes.T, design.rows.weights.T, strict=True):
        sums.scatter_add_(1, nodes[design.site].long().expand_as(values), values * weights[design.site])
    return sums, values.square().sum(1), grams.expand(len(design), -1), torch.stack([positions // d, positions % d], 1)


def _gaps(design: Design) -> tuple[Tensor, Tensor, Tensor]:
    """The values (b, u + 1) at all sites, where they are present, and each surface's padded gaps."""
    u = design.n_sites
    values = design.per_site(design.values, design.site)
    present = design.per_site(torch.ones_like(design.values), design.site) > 0
    gaps = torch.arange(u + 1, device=values.device).where(~present, u).sort(1).values
    return values, present, gaps[:, : u - int(design.counts.min())].clone()
