"""Sparse symmetric matrices over the nodes, stored and factored as block-tridiagonal ones."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis import Basis, Rows
from mssr_torch.basis.base import matern_precision
from mssr_torch.numerics import linalg

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Band:
    """An order of the nodes in which a Matérn precision and any SᵀS lie within ``size`` of the diagonal.

    A batch of such matrices is stored as (2, blocks, batch, size, size): the diagonal blocks, then the
    block below each.
    """

    def __init__(self, basis: Basis, device: torch.device) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = (abs(matern_precision(basis, 1.0)) + abs(basis.couplings())).tocsr()
        i, j = pattern.nonzero()
        positions = basis.positions().numpy().T
        orders = [reverse_cuthill_mckee(pattern, symmetric_mode=True)]
        orders += [np.lexsort(np.roll(positions, shift, 0)) for shift in range(basis.dim)]
        place = min((np.argsort(order) for order in orders), key=lambda p: np.abs(p[i] - p[j]).max())
        self.size = max(16, int(np.abs(place[i] - place[j]).max()))
        self.blocks = -(-basis.n_nodes // self.size)
        self.place = torch.tensor(place, device=device)

    def _cell(self, i: Tensor, j: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        """Where the entries (i, j) or their mirror images are stored, and which are stored as they are."""
        i = self.place[i]
        j = self.place[j]
        stored = i // self.size >= j // self.size
        i, j = i.where(stored, j), j.where(stored, i)
        return (i // self.size - j // self.size, j // self.size, i % self.size, j % self.size), stored

    def store(self, matrix: "csr_array") -> Tensor:
        """One sparse matrix as blocks, with ones on the diagonal past the last node."""
        entries = matrix.tocoo()
        i, j, values = (torch.tensor(a, device=self.place.device) for a in (entries.row, entries.col, entries.data))
        blocks = values.new_zeros(2, self.blocks, 1, self.size, self.size)
        (side, block, row, column), _ = self._cell(i.long(), j.long())
        blocks[side, block, 0, row, column] = values
        blocks[0, -1, 0].diagonal()[len(self.place) - (self.blocks - 1) * self.size :] = 1
        return blocks

    def with_grams(self, blocks: Tensor, rows: Rows, scale: float) -> Tensor:
        """``blocks`` plus ``scale`` · SᵀS for each surface of (b, m, k) rows."""
        (side, block, row, column), stored = self._cell(
            *torch.broadcast_tensors(rows.nodes[..., None], rows.nodes[..., None, :])
        )
        products = rows.weights[..., None] * rows.weights[..., None, :] * stored * scale
        surface = torch.arange(len(products), device=products.device)[:, None, None, None]
        return blocks.repeat(1, 1, len(products), 1, 1).index_put_((side, block, surface, row, column), products, True)

    def quadratic(self, blocks: Tensor, at: Rows) -> Tensor:
        """(batch, q) sᵀ M s for each row s of ``at``."""
        (side, block, row, column), _ = self._cell(*torch.broadcast_tensors(at.nodes[:, :, None], at.nodes[:, None, :]))
        products = at.weights[:, :, None] * at.weights[:, None, :]
        return (blocks[side, block, :, row, column] * products[..., None]).sum((1, 2)).T


class BandedCholesky:
    """The Cholesky factors of a batch of matrices stored by a ``Band``. It overwrites ``blocks``."""

    def __init__(self, band: Band, blocks: Tensor) -> None:
        self.band = band
        self.nbytes = blocks.nbytes
        self.whiteners, self.below = blocks
        for k in range(band.blocks):
            if k:
                self.whiteners[k].baddbmm_(self.below[k - 1], self.below[k - 1].mT, alpha=-1)
            self.whiteners[k] = linalg.whitener(self.whiteners[k])
            self.below[k] = self.below[k] @ self.whiteners[k].mT
        self.log_det = -linalg.log_determinant(self.whiteners).sum(0)

    def _pad(self, vectors: Tensor) -> list[Tensor]:
        padded = vectors.new_zeros(*vectors.shape[:2], self.band.blocks * self.band.size)
        return list(padded.index_copy(2, self.band.place, vectors).split(self.band.size, 2))

    def _back(self, pieces: list[Tensor]) -> Tensor:
        for k in reversed(range(len(pieces))):
            ahead = pieces[k + 1] @ self.below[k] if k + 1 < len(pieces) else 0
            pieces[k] = (pieces[k] - ahead) @ self.whiteners[k]
        return torch.cat(pieces, 2).index_select(2, self.band.place)

    def solve(self, vectors: Tensor) -> Tensor:
        """M⁻¹v for (batch, c, d) vectors."""
        pieces = self._pad(vectors)
        for k in range(len(pieces)):
            behind = pieces[k - 1] @ self.below[k - 1].mT if k else 0
            pieces[k] = (pieces[k] - behind) @ self.whiteners[k].mT
        return self._back(pieces)

    def colour(self, noise: Tensor) -> Tensor:
        """Turn (batch, c, d) white noise into draws with covariance M⁻¹."""
        return self._back(self._pad(noise))

    def inverse_blocks(self) -> Tensor:
        """M⁻¹ within the band (Takahashi's recursion), stored as the matrices were."""
        inverse = self.whiteners.new_zeros(2, *self.whiteners.shape)
        for k in reversed(range(self.band.blocks)):
            inverse[0, k] = self.whiteners[k].mT @ self.whiteners[k]
            if k + 1 < self.band.blocks:
                gain = self.below[k] @ self.whiteners[k]
                inverse[1, k] = -inverse[0, k + 1] @ gain
                inverse[0, k] -= gain.mT @ inverse[1, k]
        return inverse
