"""The paper's basis: piecewise linear functions on a triangulated grid."""

import torch
from torch import Tensor

from mssr_torch.basis.base import Rows
from mssr_torch.basis.box import BoxBasis


class NodalBasisLayer(BoxBasis):
    """Linear finite elements on a regular grid in one, two or three dimensions (eq. 1, 2).

    In two dimensions the function of a node is max(0, 1 − max(|u|, |v|, |u − v|)), with u and v the
    offsets from the node in cell widths: cells are cut from bottom-left to top-right.

    Args:
        nodes: how many nodes along each coordinate, x first: (columns, rows) for images.
        bounds: (low, high) for each coordinate; the unit box if left out.

    Examples:
        >>> NodalBasisLayer(nodes=(3,))([[0.25]]).tolist()
        [[0.5, 0.5, 0.0]]
    """

    kind = "grid"

    def _locate(self, points: Tensor) -> tuple[Rows, Tensor]:
        cell, offset, inside = self._cells(points)
        # Stepping along the axes in order of falling offset visits the corners of the point's simplex.
        offset, axis = offset.sort(dim=-1, descending=True, stable=True)
        strides = self._strides(cell)
        first = (cell * strides).sum(-1, keepdim=True)
        nodes = torch.cat([first, first + strides[axis].cumsum(-1)], -1)
        one = torch.ones_like(offset[:, :1])
        return Rows(nodes, -offset.diff(dim=-1, prepend=one, append=0 * one)), inside


class ClosedNodalBasis(NodalBasisLayer):
    """The same on a map whose last column is followed, one step later, by its first."""

    kind = "closed grid"

    def _locate(self, points: Tensor) -> tuple[Rows, Tensor]:
        west, east = self.bounds[0]
        columns = self.nodes[0]
        turn = (east - west) * columns / (columns - 1)
        wider = NodalBasisLayer((columns + 1, *self.nodes[1:]), ((west, west + turn), *self.bounds[1:]))
        (nodes, weights), inside = wider.locate(torch.cat([west + (points[:, :1] - west) % turn, points[:, 1:]], 1))
        return Rows(nodes // (columns + 1) * columns + nodes % (columns + 1) % columns, weights), inside
