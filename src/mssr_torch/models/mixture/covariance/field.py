"""A Matérn field with a sparse precision, and solves with it at a surface's points."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from mssr_torch.basis import Basis, Rows
from mssr_torch.basis.base import matern_precision
from mssr_torch.basis.systems import invert
from mssr_torch.models.design import Design
from mssr_torch.models.mixture.covariance.banded import Band, BandedCholesky
from mssr_torch.numerics import linalg, native

# Up to these sizes, one dense solve over a surface's points is quicker than a banded one over the nodes.
MAX_DIRECT_POINTS = 800
MAX_DIRECT_NODES = 4096
# Smaller matrices are quicker in a batch.
MIN_INVERTED_ALONE = 160


class Field:
    """v ~ N(0, C) over the nodes, with (d,) standard deviations and a sparse C⁻¹. Works in float64."""

    def __init__(self, basis: Basis, band: Band, length: float, deviation: Tensor) -> None:
        from scipy.sparse import diags_array

        self.band = band
        self.n_nodes = basis.n_nodes
        raw = matern_precision(basis, length)
        each = torch.arange(basis.n_nodes, device=deviation.device)[:, None]
        inverse = BandedCholesky(band, band.store(raw)).inverse_blocks()
        variance = band.quadratic(inverse, Rows(each, torch.ones_like(each, dtype=torch.float64)))[0]
        scale = diags_array((variance.sqrt() / deviation).cpu().numpy())
        self.precision = (scale @ raw @ scale).tocsr()
        self.blocks = band.store(self.precision)
        self.factor = BandedCholesky(band, self.blocks.clone())

    def times(self, vectors: Tensor) -> Tensor:
        """C v for (c, d) vectors."""
        return self.factor.solve(vectors.double()[None])[0]

    def divided(self, vectors: Tensor) -> Tensor:
        """C⁻¹v for (c, d) vectors."""
        return torch.from_numpy(self.precision @ vectors.double().cpu().numpy().T).T.to(vectors.device)

    def energy(self, vectors: Tensor) -> float:
        """Σ vᵀC⁻¹v over (c, d) vectors."""
        return float((vectors * self.divided(vectors)).sum())

    @cached_property
    def matrix(self) -> Tensor:
        """C, dense."""
        return self.times(torch.eye(self.n_nodes, device=self.blocks.device))

    def posterior(self, rows: Rows, noise: float) -> BandedCholesky:
        """The factor of C⁻¹ + SᵀS/σ² for each surface of (b, m, k) rows."""
        return BandedCholesky(self.band, self.band.with_grams(self.blocks, rows, 1 / noise))

    def is_direct(self, width: int) -> bool:
        return width <= MAX_DIRECT_POINTS and self.n_nodes <= MAX_DIRECT_NODES


class PointSolver:
    """N⁻¹ and log |N| for N = S C Sᵀ + σ²I, for some surfaces with (b or 1, m) sites."""

    log_det: Tensor
    nbytes: int

    def _solve(self, vectors: Tensor) -> Tensor:
        raise NotImplementedError

    def solve(self, vectors: Tensor) -> Tensor:
        """N⁻¹z for (b, c, m) vectors."""
        if len(self.log_det) == 1:
            return self._solve(vectors.flatten(0, 1)[None]).view_as(vectors)
        return self._solve(vectors)


class DirectSolver(PointSolver):
    def __init__(self, between: Tensor, site: Tensor, noise: float) -> None:
        diagonals = between.new_tensor(noise).where(site < len(between) - 1, 1)
        one_by_one = site.shape[1] >= MIN_INVERTED_ALONE and native.available("solve_systems", between)
        self.inverse, self.log_det = (_each_inverted if one_by_one else _all_inverted)(between, site, diagonals)
        self.nbytes = self.inverse.nbytes

    def _solve(self, vectors: Tensor) -> Tensor:
        return (vectors.to(self.inverse.dtype) @ self.inverse).to(vectors.dtype)


def _all_inverted(between: Tensor, site: Tensor, diagonals: Tensor) -> tuple[Tensor, Tensor]:
    """The (b, m, m) inverses of ``between`` at (b, m) sites plus those diagonals, and the (b,) log determinants."""
    matrix = linalg.submatrices(between, site)
    matrix.diagonal(dim1=1, dim2=2).add_(diagonals)
    whitener = linalg.whitener(matrix)
    return whitener.mT @ whitener, -linalg.log_determinant(whitener)


def _each_inverted(between: Tensor, site: Tensor, diagonals: Tensor) -> tuple[Tensor, Tensor]:
    """The same by the compiled kernel, which keeps one matrix in the cache."""
    inverses = between.new_empty(*site.shape, site.shape[1])
    log_dets = torch.empty(len(site), dtype=torch.float64)
    for k, own in enumerate(site):
        matrix = between.index_select(0, own).gather(1, own.expand(len(own), -1))
        matrix.diagonal().add_(diagonals[k])
        inverses[k], log_dets[k] = invert(matrix)
    return inverses, log_dets


class BandedSolver(PointSolver):
    """By Woodbury's identity, N⁻¹ = (I − S (C⁻¹ + SᵀS/σ²)⁻¹ Sᵀ/σ²) / σ²."""

    def __init__(self, field: Field, rows: Rows, counts: Tensor, noise: float) -> None:
        self.rows = rows
        self.noise = noise
        self.n_nodes = field.n_nodes
        self.factor = field.posterior(rows, noise)
        self.log_det = self.factor.log_det - field.factor.log_det + counts * rows.weights.new_tensor(noise).log()
        self.nbytes = self.factor.nbytes + 2 * rows.nodes.nbytes

    def _solve(self, vectors: Tensor) -> Tensor:
        precise = vectors.double()
        terms = [
            (n[:, None].expand_as(vectors), w[:, None]) for n, w in zip(*(t.unbind(2) for t in self.rows), strict=True)
        ]
        at_nodes = precise.new_zeros(*vectors.shape[:2], self.n_nodes)
        for nodes, weights in terms:
            at_nodes = at_nodes.scatter_add(2, nodes, precise * weights)
        smooth = self.factor.solve(at_nodes / self.noise)
        for nodes, weights in terms:
            precise = precise - smooth.gather(2, nodes) * weights
        return (precise / self.noise).to(vectors.dtype)


def solver_maker(field: Field, design: Design, noise: float) -> Callable[[slice], PointSolver]:
    """A function from some surfaces of a design to their solver."""
    if not field.is_direct(design.width) or design.n_sites > MAX_DIRECT_NODES:

        def banded(part: slice) -> PointSolver:
            site = design.pick(part)[1]
            return BandedSolver(field, design.rows.take(site), (site < design.n_sites).sum(1), noise)

        return banded
    between = design.between_sites(field.matrix.to(design.values.dtype))
    # A surface sees only its share of the sites, and that sets the conditioning.
    seen = between.new_tensor(noise * max(1, design.n_sites) / design.width)
    if linalg.solving_type(between, seen) != between.dtype:
        between = design.between_sites(field.matrix)
    return lambda part: DirectSolver(between, design.pick(part)[1], noise)
