"""Tensor-product B-splines: smooth surfaces on a box."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis.base import Rows
from mssr_torch.basis.box import BoxBasis
from mssr_torch.errors import check_choice


class BSplineBasis(BoxBasis):
    """Uniform B-splines with ``degree - 1`` continuous derivatives.

    Args:
        nodes: how many splines along each coordinate, x first; each at least ``degree + 1``.
        bounds: (low, high) for each coordinate; the unit box if left out.
        degree: 1 to 5.

    Examples:
        >>> BSplineBasis(nodes=(6, 5))([[0.3, 0.8]]).shape
        torch.Size([1, 30])
    """

    kind = "bspline"

    def __init__(self, nodes: Sequence[int], bounds: Sequence[Sequence[float]] | None = None, degree: int = 3) -> None:
        check_choice("degree", degree, range(1, 6))
        self.degree = degree
        super().__init__(nodes, bounds)

    def arguments(self) -> dict[str, Any]:
        return {**super().arguments(), "degree": self.degree}

    def _locate(self, points: Tensor) -> tuple[Rows, Tensor]:
        cell, offset, inside = self._cells(points)
        along = _splines(offset, self.degree)  # (m, dim, degree + 1)
        index = cell[..., None] + torch.arange(self.degree + 1, device=cell.device)
        index = index * self._strides(cell)[:, None]
        nodes = index[:, 0]
        weights = along[:, 0]
        for a in range(1, self.dim):
            nodes = (nodes[:, None, :] + index[:, a, :, None]).flatten(1)
            weights = (weights[:, None, :] * along[:, a, :, None]).flatten(1)
        return Rows(nodes, weights), inside


def _splines(offset: Tensor, degree: int) -> Tensor:
    """The ``degree + 1`` splines that are non-zero in a cell, by the Cox-de Boor recursion."""
    offset = offset[..., None]
    values = torch.ones_like(offset)
    zero = torch.zeros_like(offset)
    for p in range(1, degree + 1):
        i = torch.arange(p + 1, device=offset.device)
        rising = torch.cat([zero, values], -1)
        falling = torch.cat([values, zero], -1)
        values = ((offset + p - i) * rising + (i + 1 - offset) * falling) / p
    return values
