"""The kernel of a few fixed maps."""

from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.kernels.base import Kernel, MatrixProduct, PairLookup, through_loadings
from mssr_torch.kernels.coordinates import Coordinates


class LowRank(Kernel):
    """W(s) · W(s'), where the columns of W are maps: a series' leading EOFs, or covariates.

    Args:
        n_nodes, rank: d and r. The maps start at zero, and ``of`` builds the kernel from given ones.

    Attributes:
        maps: W at the nodes, (d, r). Between them it is interpolated.

    Examples:
        >>> from mssr_torch.kernels import Geometry
        >>> nodes = Geometry("plane", (1, 2), torch.ones(2)).nodes
        >>> LowRank.of(torch.tensor([[1.0], [2.0]])).matrix(nodes)
        tensor([[1., 2.],
                [2., 4.]])
    """

    maps: Tensor

    def __init__(self, n_nodes: int, rank: int) -> None:
        super().__init__()
        self.register_buffer("maps", torch.zeros(n_nodes, rank))

    @classmethod
    def of(cls, maps: Tensor) -> Self:
        """From (d, r) maps."""
        kernel = cls(*maps.shape).to(maps.dtype)
        kernel.maps = maps.clone(memory_format=torch.contiguous_format)
        return kernel

    def loadings(self, points: Coordinates) -> Tensor:
        if points.nodes is None:
            raise InputError("a low-rank kernel needs each point's weights on the nodes")
        nodes, weights = points.nodes
        return (self.maps[nodes] * weights[..., None].to(self.dtype)).sum(-2)

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        return torch.einsum("...r,...r->...", self.loadings(first), self.loadings(second)).contiguous()

    def matrix_product(self, points: Coordinates) -> MatrixProduct:
        return partial(through_loadings, self.loadings(points))

    def pair_lookup(self, points: Coordinates) -> PairLookup:
        return partial(_pairs, self.loadings(points))

    def arguments(self) -> dict[str, Any]:
        return {"n_nodes": self.maps.shape[0], "rank": self.maps.shape[1]}


def _pairs(loadings: Tensor, entries: Tensor, i: Tensor, j: Tensor) -> Tensor:
    own = loadings[entries.T]
    return (own @ own.mT).permute(1, 2, 0).contiguous()[i, j]
