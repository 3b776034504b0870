"""The decomposition that frees EM from solving a system per surface and iteration."""

from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.models.design import Design, pick
from mssr_torch.numerics import threads
from mssr_torch.numerics.linalg import chunks, times


class Spectrum(NamedTuple):
    """With SᵀS = U diag(λ) Uᵀ: A = diag(λ)^½ Uᵀ, z = diag(λ)^-½ Uᵀ Sᵀy and ρ = yᵀy − zᵀz.

    Then z = A(β + b) + noise holds all that y says about the coefficients. There are r = min(m, d)
    directions; those that a surface lacks are zero in all three arrays.
    """

    directions: Tensor  # A: (b or 1, r, d)
    eigenvalues: Tensor  # λ: (b or 1, r)
    values: Tensor  # z: (b, r)
    remainder: Tensor  # ρ: (b,), float64

    def take(self, which: Tensor | slice) -> "Spectrum":
        return Spectrum(*(pick(part, which) for part in self))


def spectrum(design: Design) -> Spectrum:
    """The spectrum of a design, computed once and differentiable in its values."""
    return design.memo("spectrum", lambda: _decompose_all(design))


def _decompose_all(design: Design) -> Spectrum:
    if design.shared:
        return _decompose(design, design.values, design.site)
    r = min(design.width, design.n_nodes)
    like = design.values
    shapes = [(r, design.n_nodes), (r,), (r,)]
    whole = Spectrum._make([*(like.new_empty(len(like), *s) for s in shapes), like.new_empty(len(like)).double()])

    def fill(part: slice) -> None:
        for into, piece in zip(whole, _decompose(design, design.values[part], design.site[part]), strict=True):
            into[part] = piece

    threads.each(fill, chunks(len(design), design.width * design.n_nodes), like)
    return whole


def _decompose(design: Design, values: Tensor, site: Tensor) -> Spectrum:
    y = values.double()  # ρ cancels badly in float32
    wide = design.width <= design.n_nodes
    if wide:  # S Sᵀ is the smaller matrix, and has the same non-zero eigenvalues
        matrix = design.matrix(site).detach()
        gram = matrix @ matrix.mT
    else:
        gram, projected = _normal_equations(design, y, site)
    eigenvalues, vectors = torch.linalg.eigh(gram)
    kept = eigenvalues > 1e-11 * eigenvalues[:, -1:]
    eigenvalues = eigenvalues * kept
    vectors = (vectors * kept[:, None]).mT
    if wide:
        directions = vectors @ matrix
        z = times(vectors, y)
    else:
        root = eigenvalues.sqrt()
        directions = vectors * root[..., None]
        z = times(vectors, projected) / root.where(kept, 1)
    remainder = (y.square().sum(1) - z.square().sum(1)).clamp(min=0)
    dtype = values.dtype
    return Spectrum(directions.to(dtype).contiguous(), eigenvalues.to(dtype), z.to(dtype), remainder)


def _normal_equations(design: Design, y: Tensor, site: Tensor) -> tuple[Tensor, Tensor]:
    """SᵀS (b or 1, d, d) and Sᵀy (b, d), from the sparse rows."""
    d = design.n_nodes
    nodes, weights = design.rows.take(site)
    weights = weights.detach()
    pairs = (nodes[..., :, None] * d + nodes[..., None, :]).flatten(1)
    products = (weights[..., :, None] * weights[..., None, :]).flatten(1)
    gram = y.new_zeros(len(site), d * d).scatter_add_(1, pairs, products).view(-1, d, d)
    if len(site) == 1:
        return gram, Rows(nodes[0], weights[0]).spread(y, d)
    return gram, y.new_zeros(len(y), d).scatter_add(1, nodes.flatten(1), (weights * y[..., None]).flatten(1))


def banded_grams(design: Design) -> tuple[Tensor, Tensor]:
    """The upper triangle of each SᵀS, stored as its non-zeros: values (b or 1, e) at flat positions (e,)."""

    def build() -> tuple[Tensor, Tensor]:
        nodes, weights = design.rows
        i, j = torch.triu_indices(nodes.shape[1], nodes.shape[1], device=nodes.device)
        low = torch.minimum(nodes[:, i], nodes[:, j])
        high = torch.maximum(nodes[:, i], nodes[:, j])
        positions, entry = (low * design.n_nodes + high).unique(return_inverse=True)
        products = weights[:, i] * weights[:, j]
        grams = products.new_zeros(len(design.site), len(positions))
        for part in chunks(len(grams), design.width * len(i)):
            site = design.site[part]
            grams[part].scatter_add_(1, entry[site].flatten(1), products[site].flatten(1))
        return grams, positions

    return design.memo("grams", build)
