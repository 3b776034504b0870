"""Conditioning on readings under a dense Σ, in whichever space is smallest.

Each solver works on K = SΣSᵀ + σ²I for one component and returns, for k surfaces with residuals r,
rᵀK⁻¹r and log |K|. ``solve`` also gives the scores SᵀK⁻¹r (k, d) and, for weights τ, Σ τ SᵀK⁻¹S (d, d).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models import linalg, threads
from mssr_torch.models.design import Design, pick
from mssr_torch.models.spectrum import spectrum

MAX_SITES = 1500


class Solution(NamedTuple):
    distance: Tensor
    log_det: Tensor
    score: Tensor
    information: Tensor | None


class Solver:
    """Splits the surfaces into chunks, and leaves each chunk's algebra to a subclass."""

    size: int  # of the systems solved
    information: Tensor  # the running weighted sum, in the subclass's own space

    def __init__(self, design: Design, mean: Tensor, covariance: Tensor, noise: Tensor) -> None:
        dtype = linalg.solving_type(covariance, noise)
        self.design, self.mean, self.covariance, self.noise = (
            design,
            mean.to(dtype),
            covariance.to(dtype),
            noise.to(dtype),
        )

    def _chunks(self, which: Tensor) -> Iterator[slice]:
        return linalg.chunks(len(which), self.size**2 + self.design.n_nodes)

    def _measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _solve(self, which: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        raise NotImplementedError

    def _node_information(self, total_share: Tensor) -> Tensor:
        raise NotImplementedError

    def measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        results = [self._measure(which[part]) for part in self._chunks(which)]
        return torch.cat([r[0] for r in results]), torch.cat([r[1] for r in results])

    def solve(self, which: Tensor, share: Tensor | None = None) -> Solution:
        share = None if share is None else share.to(self.mean.dtype)
        results = [self._solve(which[part], None if share is None else share[part]) for part in self._chunks(which)]
        distance, log_det, score = (torch.cat(parts) for parts in zip(*results, strict=True))
        return Solution(distance, log_det, score, None if share is None else self._node_information(share.sum()))

    def _to_nodes(self, matrix: Tensor) -> Tensor:
        """Sᵀ M S for a symmetric matrix over the sites."""
        rows, d = self.design.rows, self.design.n_nodes
        return rows.spread(rows.spread(matrix, d).T.contiguous(), d)


class ObservedSolver(Solver):
    """One m×m system a surface, gathered from the covariance between the sites."""

    def __init__(self, design: Design, mean: Tensor, covariance: Tensor, noise: Tensor) -> None:
        super().__init__(design, mean, covariance, noise)
        self.size = design.width
        self.between, self.centre = design.between_sites(self.covariance), design.rows.apply(self.mean)
        self.information = torch.zeros_like(self.between)

    def _system(self, which: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        values, site = self.design.pick(which)
        site = site.expand_as(values)
        matrix, flat = linalg.submatrices(self.between, site)
        matrix.diagonal(dim1=1, dim2=2).add_(self.noise.where(site < self.design.n_sites, 1))
        return matrix, values - self.centre[site], site, flat

    def _measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        return linalg.mahalanobis(*self._system(which)[:2])

    def _solve(self, which: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        matrix, residual, site, flat = self._system(which)
        distance, log_det, solved, inverse = _factor(matrix, residual, share)
        if inverse is not None:
            self.information.view(-1).scatter_add_(0, flat.view(-1), inverse.view(-1))
        return (distance, log_det, self.design.rows.spread(self.design.per_site(solved, site), self.design.n_nodes))

    def _node_information(self, total_share: Tensor) -> Tensor:
        return self._to_nodes(self.information)


class MissingSolver(Solver):
    """Inverts the covariance between all sites once, then corrects for each surface's few gaps.

    With P that inverse and G the gaps, K⁻¹ = P − P[:, G] P[G, G]⁻¹ P[G, :] and |K| = |P[G, G]| / |P|.
    """

    def __init__(self, design: Design, mean: Tensor, covariance: Tensor, noise: Tensor) -> None:
        super().__init__(design, mean, covariance, noise)
        self.values, self.present, self.gaps = design.memo("gaps", lambda: _gaps(design))
        self.size, self.centre = self.gaps.shape[1], design.rows.apply(self.mean)
        between = design.between_sites(self.covariance)[:-1, :-1].double()
        self.factor = linalg.cholesky(between + torch.diag(self.noise.expand(len(between))))
        self.log_det = linalg.log_determinant(self.factor)
        self.information = self.mean.new_zeros(len(between) + 1, len(between) + 1)

    @cached_property
    def precision(self) -> Tensor:
        return torch.nn.functional.pad(torch.cholesky_inverse(self.factor), (0, 1, 0, 1)).to(self.mean.dtype)

    def measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        if self.size:
            return super().measure(which)
        # No gaps at all: whiten every surface with one product, and never form P.
        factor, identity = self.factor.to(self.mean.dtype), torch.eye(len(self.factor)).to(self.mean)
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False).contiguous()
        values = self.design.values if len(which) == len(self.design) else self.design.values[which]
        parts = values.to(self.mean.dtype).split(1 + linalg.CHUNK // 4 // len(factor))
        white = (linalg.project(part - self.centre[:-1], whitener) for part in parts)
        return torch.cat([part.square().sum(1) for part in white]).double(), self.log_det.expand(len(which))

    def _start(self, which: Tensor) -> tuple[Tensor, Tensor]:
        """P r and rᵀP r, with zeros in the gaps of r."""
        residual = self.values.index_select(0, which) - self.centre
        if self.size:
            residual = residual * self.present[which]
        solved = linalg.project(residual, self.precision)
        return solved, (solved * residual).sum(1).double()

    def _system(self, which: Tensor, solved: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        width = max(1, self.design.n_sites - int(self.design.counts[which].min()))
        gaps = self.gaps[which, :width]
        matrix, flat = linalg.submatrices(self.precision, gaps)
        matrix.diagonal(dim1=1, dim2=2).add_(gaps == self.design.n_sites)
        return matrix, solved.gather(1, gaps), gaps, flat

    def _measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        solved, distance = self._start(which)
        excess, log_det = linalg.mahalanobis(*self._system(which, solved)[:2])
        return distance - excess, self.log_det + log_det

    def _solve(self, which: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        solved, distance = self._start(which)
        log_det = self.log_det.expand(len(which))
        if self.size:
            matrix, at_gaps, gaps, flat = self._system(which, solved)
            excess, gap_log_det, correction, inverse = _factor(matrix, at_gaps, share)
            if inverse is not None:
                self.information.view(-1).scatter_add_(0, flat.view(-1), inverse.view(-1))
            solved = solved - linalg.project(self.design.per_site(correction, gaps), self.precision)
            distance, log_det = distance - excess, log_det + gap_log_det
        return distance, log_det, self.design.rows.spread(solved, self.design.n_nodes)

    def _node_information(self, total_share: Tensor) -> Tensor:
        lost = self.precision @ self.information @ self.precision if self.size else 0
        return self._to_nodes(total_share * self.precision - lost)


class LatentSolver(Solver):
    """For scattered points, or more points than nodes: a system of min(m, d) a surface, or one for all."""

    def __init__(self, design: Design, mean: Tensor, covariance: Tensor, noise: Tensor) -> None:
        super().__init__(design, mean, covariance, noise)
        self.size = min(design.width, design.n_nodes)
        self.information = torch.zeros_like(self.covariance)

    def _chunks(self, which: Tensor) -> Iterator[slice]:
        return linalg.chunks(len(which), 1 if self.design.shared else self.size * self.design.n_nodes)

    def system(self, which: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A (k or 1, r, d), the whitener of AΣAᵀ + σ²I, the residuals z − Aβ (k, r), and ρ (k,)."""
        if self.design.width <= self.design.n_nodes:
            values, site = self.design.pick(which)
            matrix, remainder = self.design.matrix(site), values.new_zeros(len(which))
        else:
            whole = spectrum(self.design)
            matrix, values, remainder = (pick(whole.directions, which), whole.values[which], whole.remainder[which])
        matrix = matrix.to(self.mean.dtype)
        between = linalg.project(matrix.flatten(0, 1), self.covariance).view_as(matrix) @ matrix.mT
        between.diagonal(dim1=1, dim2=2).add_(self.noise)
        return matrix, linalg.whitener(between), values - matrix @ self.mean, remainder

    def _measure(self, which: Tensor) -> tuple[Tensor, Tensor]:
        return self._solve(which, None)[:2]

    def _solve(self, which: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        matrix, whitener, residual, remainder = self.system(which)
        white, noise = linalg.times(whitener, residual), self.noise.double()
        if share is not None:
            scaled = (whitener @ matrix) * (share.sum() if len(matrix) == 1 else share[:, None, None]).sqrt()
            self.information += scaled.flatten(0, 1).T @ scaled.flatten(0, 1)
        log_det = (self.design.counts[which] - residual.shape[1]) * noise.log() - linalg.log_determinant(whitener)
        score = linalg.times(matrix.mT, linalg.times(whitener.mT, white))
        return white.square().sum(1, dtype=torch.float64) + remainder / noise, log_det, score

    def _node_information(self, total_share: Tensor) -> Tensor:
        return self.information

    def explained(self, which: Tensor, cross: Tensor) -> Tensor:
        """(k, q) the variance that the readings explain at points whose covariance with b is (q, d)."""
        surfaces = which[:1] if self.design.shared else which

        def compute(part: slice) -> Tensor:
            matrix, whitener, *_ = self.system(surfaces[part])
            seen = linalg.project(matrix.flatten(0, 1), cross.to(matrix.dtype)).view(len(matrix), -1, len(cross))
            return (whitener @ seen).square().sum(1)

        parts = linalg.chunks(len(surfaces), self.size * (len(cross) + self.design.n_nodes))
        return torch.cat(threads.each(compute, parts, cross)).expand(len(which), -1)


def solver_for(design: Design) -> type[Solver]:
    """The cheapest solver for a design."""

    def choose() -> type[Solver]:
        u = design.n_sites
        if not 0 < u <= MAX_SITES:
            return LatentSolver
        repeats = ((design.site.diff(dim=1) == 0) & (design.site[:, 1:] < u)).any()
        gaps = u if repeats else u - int(design.counts.min())
        if min(gaps, design.width) > design.n_nodes or (design.shared and u > design.n_nodes):
            return LatentSolver
        return MissingSolver if gaps < 0.8 * design.width and not repeats else ObservedSolver

    return design.memo("solver", choose)


def _factor(matrix: Tensor, vector: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """vᵀK⁻¹v, log |K|, K⁻¹v and, given weights, τK⁻¹."""
    whitener = linalg.whitener(matrix)
    white = linalg.times(whitener, vector)
    inverse = None if share is None else (whitener.mT @ whitener).mul_(share[:, None, None])
    distance = white.square().sum(1, dtype=torch.float64)
    return distance, -linalg.log_determinant(whitener), linalg.times(whitener.mT, white), inverse


def _gaps(design: Design) -> tuple[Tensor, Tensor, Tensor]:
    """The values (b, u + 1) at all sites, where they are present, and each surface's padded gaps."""
    u, values = design.n_sites, design.per_site(design.values, design.site)
    present = design.per_site(torch.ones_like(design.values), design.site) > 0
    gaps = torch.arange(u + 1, device=values.device).where(~present, u).sort(1).values
    return values, present, gaps[:, : u - int(design.counts.min())].clone()
