"""What every basis offers. Models use nothing else."""

from abc import ABC, abstractmethod
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from mssr_torch.basis.chart import Chart
from mssr_torch.errors import InputError
from mssr_torch.numerics.context import is_differentiated
from mssr_torch.surfaces.arrays import as_floats, describe_point

if TYPE_CHECKING:
    import numpy as np
    from scipy.sparse import csr_array


class Rows(NamedTuple):
    """Rows of the design matrix S (eq. 6), stored as the k nodes that each point touches."""

    nodes: Tensor  # (..., k)
    weights: Tensor  # (..., k)

    @property
    def nearest(self) -> Tensor:
        """(...) the node with the most weight in each row."""
        return self.nodes.gather(-1, self.weights.argmax(-1, keepdim=True))[..., 0]

    def take(self, index: Tensor | slice | int) -> "Rows":
        return Rows(self.nodes[index], self.weights[index])

    def widened(self, width: int) -> "Rows":
        """The same rows, padded with weights of zero to that many nodes each."""
        padding = (0, width - self.nodes.shape[-1])
        return Rows(nn.functional.pad(self.nodes, padding), nn.functional.pad(self.weights, padding))

    def apply(self, coefficients: Tensor) -> Tensor:
        """S β: (n, d) coefficients to (n, ...) values."""
        weights = self.weights.to(coefficients.dtype)
        leading = coefficients.shape[:-1]

        def term(k: int) -> Tensor:
            # Gathering is several times quicker than indexing the last axis.
            nodes = self.nodes[..., k].flatten().to(coefficients.device, torch.long).expand(*leading, -1)
            return coefficients.gather(-1, nodes).view(leading + weights.shape[:-1]) * weights[..., k]

        return reduce(torch.add, map(term, range(weights.shape[-1])))

    def spread(self, values: Tensor, n_nodes: int) -> Tensor:
        """Sᵀ y for (u, k) rows: (n, u) values to (n, d) sums."""
        sums = values.new_zeros(len(values), n_nodes)
        for nodes, weights in zip(self.nodes.T, self.weights.T.to(values.dtype), strict=True):
            sums.index_add_(1, nodes, values * weights)
        return sums

    def dense(self, n_nodes: int) -> Tensor:
        """S itself, (..., d)."""
        return self.weights.new_zeros(*self.nodes.shape[:-1], n_nodes).scatter_add(-1, self.nodes, self.weights)

    def pruned(self) -> "Rows":
        """One node a row if every point sits on a node, as pixels do on a grid of their own size."""
        largest, at = self.weights.max(-1, keepdim=True)
        on_nodes = ((largest - 1).abs() < 1e-12) & (self.weights.abs().sum(-1, keepdim=True) < 1 + 1e-11)
        if self.weights.requires_grad or is_differentiated(self.weights) or not on_nodes.all():
            return self
        return Rows(self.nodes.gather(-1, at), torch.ones_like(largest))


class Basis(nn.Module, ABC):
    """d functions on a domain, each non-zero near one node.

    Lengths in the smooth prior are counted in node spacings, which frees them of the user's units.
    """

    kind: ClassVar[str]
    n_nodes: int
    dim: int
    chart = Chart()
    #: Zero where a surface has one value at each point.
    n_channels = 0

    @property
    def plane(self) -> "Basis":
        """The basis of one channel."""
        return self

    @abstractmethod
    def _locate(self, points: Tensor) -> tuple[Rows, Tensor]:
        """``locate``, for points on the chart."""

    @abstractmethod
    def _positions(self) -> Tensor:
        """``positions``, on the chart."""

    @abstractmethod
    def laplacian(self) -> "tuple[np.ndarray, csr_array]":
        """The lumped mass (d,) and the stiffness matrix (d, d)."""

    @abstractmethod
    def couplings(self) -> "csr_array":
        """(d, d), non-zero where one point can touch both nodes."""

    @abstractmethod
    def derivatives(self) -> "list[csr_array]":
        """For each axis, the (d, d) map from a surface's coefficients to its slope's."""

    @abstractmethod
    def correlation(self, length: float) -> Tensor:
        """(d, d) float64 Matérn correlation between the nodes."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor's, as plain values and tensors."""

    @abstractmethod
    def describe_domain(self) -> str:
        """The domain as a message names it."""

    def locate(self, points: Tensor) -> tuple[Rows, Tensor]:
        """Rows for (m, dim) float64 points, and (m,) whether each is inside. Rows outside mean nothing."""
        return self._locate(self.chart(points))

    def positions(self) -> Tensor:
        """(d, dim) where the nodes are."""
        return self.chart.inverse(self._positions())

    def spec(self) -> dict[str, Any]:
        """All that ``basis_from_spec`` needs."""
        return {"kind": self.kind, **self.arguments()} | ({"chart": self.chart.spec()} if self.chart else {})

    def as_points(self, points: Any) -> Tensor:
        """(..., dim) float points, checked against the basis's dimension."""
        points = as_floats(points)
        if self.dim == 1 and points.ndim == 1:
            points = points[:, None]
        if points.shape[-1:] != (self.dim,):
            raise InputError(f"points of shape {tuple(points.shape)} do not fit a {self.dim}-dimensional basis")
        return points

    def contains(self, points: Any) -> Tensor:
        """Say which points are in the domain.

        Args:
            points: (m, dim).

        Returns:
            (m,) True inside, and on the boundary.
        """
        return self.locate(self.as_points(points).double())[1]

    def rows(self, points: Any) -> Rows:
        """Give the design matrix in sparse form.

        Args:
            points: (m, dim), all inside the domain.

        Returns:
            (m, k) nodes and their float64 weights.
        """
        points = self.as_points(points).double()
        rows, inside = self.locate(points)
        for k in (~inside).nonzero()[:1, 0]:
            raise InputError(f"point {k}, {describe_point(points[k])}, is outside {self.describe_domain()}")
        return rows

    def forward(self, points: Any) -> Tensor:
        """Give the design matrix.

        Args:
            points: (..., dim), all inside the domain.

        Returns:
            (..., d) the value of each node's function, differentiable in the points.
        """
        points = self.as_points(points)
        design = self.rows(points.reshape(-1, self.dim)).dense(self.n_nodes)
        return design.view(*points.shape[:-1], self.n_nodes).to(points.dtype)


def matern_precision(basis: Basis, length: float) -> "csr_array":
    """The sparse (d, d) precision of a Matérn field, up to scale (Lindgren, Rue and Lindström 2011)."""
    from scipy.sparse import diags_array

    mass, stiffness = basis.laplacian()
    operator = diags_array(3 / length**2 * mass) + stiffness
    return (operator @ diags_array(1 / mass) @ operator).tocsr()
