"""Kernels that tie several channels together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.errors import InputError
from mssr_torch.kernels.base import Kernel, MatrixProduct, PairLookup, Sampler, stacked
from mssr_torch.kernels.coordinates import Coordinates
from mssr_torch.kernels.matern import FAR, Metric


def _by_channel(table: Tensor, points: Coordinates) -> Tensor:
    """(..., k) each point's row of a (c, k) table. A product's gradient is far quicker than an index's."""
    if points.channel is None:
        raise InputError("this kernel ties channels together, but the points have none")
    is_own = points.channel[..., None] == torch.arange(len(table), device=table.device)
    return is_own.to(table.dtype) @ table


class Coregionalisation(Kernel):
    """B(c, c') · space(s, s'), where B = R Rᵀ has a mean variance of 1 and R = diag(scale) L diag(innovation).

    Args:
        space: the kernel within a channel.
        n_channels: how many there are.

    Examples:
        >>> from mssr_torch.kernels import Matern
        >>> Coregionalisation(Matern(2, length=3.0), n_channels=2).among_channels().detach()
        tensor([[1., 0.],
                [0., 1.]])
    """

    #: One channel's regression on another must be precise, so it learns this much more slowly than the logarithms.
    REGRESSION_RATE = 0.35

    def __init__(self, space: Kernel | dict[str, Any], n_channels: int) -> None:
        super().__init__()
        self.space = Kernel.from_spec(space)
        self.log_scale = nn.Parameter(torch.zeros(n_channels))
        self.log_innovation = nn.Parameter(torch.zeros(n_channels))
        self.regression = nn.Parameter(torch.zeros(n_channels, n_channels))

    @classmethod
    @torch.no_grad()
    def starting_from(cls, space: Kernel, correlation: Tensor, variances: Tensor) -> "Coregionalisation":
        """With a (c, c) correlation between the channels, and variances in proportion to the (c,) given."""
        kernel = cls(space, len(correlation))
        root = torch.linalg.cholesky(correlation)
        kernel.log_scale.copy_(variances.log() / 2)
        kernel.log_innovation.copy_(root.diagonal().log())
        kernel.regression.copy_((root / root.diagonal()).tril(-1) / cls.REGRESSION_RATE)
        return kernel

    def mixing(self) -> Tensor:
        """R, (c, c)."""
        identity = torch.eye(len(self.regression), dtype=self.dtype, device=self.unit.device)
        lower = identity + self.REGRESSION_RATE * self.regression.tril(-1)
        root = self.log_scale.exp()[:, None] * lower * self.log_innovation.exp()
        return root / root.square().sum(1).mean().sqrt()

    def among_channels(self) -> Tensor:
        """B, (c, c)."""
        root = self.mixing()
        return root @ root.T

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        return Coregionalisation.together([self], first, second)[0]

    @classmethod
    def together(cls, kernels: Sequence[Any], first: Coordinates, second: Coordinates) -> Tensor:
        roots = [kernel.mixing() for kernel in kernels]
        among = [torch.einsum("...c,...c->...", _by_channel(root, first), _by_channel(root, second)) for root in roots]
        spaces = [kernel.space for kernel in kernels]
        return stacked(spaces, replace(first, channel=None), replace(second, channel=None)) * torch.stack(among)

    @property
    def length(self) -> float | None:
        return self.space.length

    @property
    def reach(self) -> float:
        return self.space.reach

    # At a geometry's nodes, the matrix is a Kronecker product.

    def matrix(self, points: Coordinates, others: Coordinates | None = None) -> Tensor:
        if points.geometry is None or others is not None:
            return super().matrix(points, others)
        return torch.kron(self.among_channels(), self.space.matrix(points.geometry.plane.nodes))

    def matrix_product(self, points: Coordinates) -> MatrixProduct:
        if points.geometry is None:
            return super().matrix_product(points)
        within = self.space.matrix_product(points.geometry.plane.nodes)
        return partial(_kronecker_product, self.among_channels(), within)

    def pair_lookup(self, points: Coordinates) -> PairLookup:
        if points.geometry is None:
            return super().pair_lookup(points)
        plane = points.geometry.plane
        return partial(_kronecker_pairs, self.among_channels(), self.space.pair_lookup(plane.nodes), plane.size)

    def sampler(self, points: Coordinates) -> Sampler:
        if points.geometry is None:
            return super().sampler(points)
        channels = points.geometry.channels
        maps = self.space.sampler(points.geometry.plane.nodes)
        mixing = self.mixing()
        return lambda n, generator: (mixing @ maps(n * channels, generator).view(n, channels, -1)).flatten(1)

    def arguments(self) -> dict[str, Any]:
        return {"space": self.space.spec(), "n_channels": len(self.regression)}


def _kronecker_product(among: Tensor, within: MatrixProduct, maps: Tensor) -> Tensor:
    planes = within(maps.reshape(len(maps) * len(among), -1))
    return (among @ planes.view(len(maps), len(among), -1)).flatten(1)


def _kronecker_pairs(among: Tensor, within: PairLookup, plane: int, entries: Tensor, i: Tensor, j: Tensor) -> Tensor:
    channel = entries // plane
    pairs = channel.index_select(0, i).mul_(len(among)).add_(channel.index_select(0, j))
    of_channels = among.view(-1).index_select(0, pairs.view(-1)).view(pairs.shape)
    return within(entries % plane, i, j).mul_(of_channels)


class Derivative(Kernel):
    """Each channel is a_c f + g_c · ∇f of one smooth field f, as wind runs along the isobars of a pressure.

    f has the Matérn kernel of order 5/2. No coregionalisation could stand in, since this kernel is odd in the offset.

    Args:
        dim, is_round, length: as for ``Matern``.
        n_channels: how many there are.

    Attributes:
        weights: (c, 1 + dim) each channel's a, and then its g.

    Examples:
        >>> from mssr_torch.kernels import Geometry
        >>> nodes = Geometry("plane", (4, 5), torch.ones(2), channels=3).nodes
        >>> Derivative(2, n_channels=3).matrix(nodes).shape
        torch.Size([60, 60])
    """

    def __init__(self, dim: int, n_channels: int, is_round: bool = False, length: float = 1.0) -> None:
        super().__init__()
        self.metric = Metric(dim, length, is_round)
        self.weights = nn.Parameter(torch.zeros(n_channels, 1 + dim))

    @classmethod
    @torch.no_grad()
    def starting_from(cls, correlations: Tensor, is_round: bool, length: float) -> "Derivative":
        """From each channel's (c, 1 + dim) correlations with f and with its derivatives, whose variance is a third."""
        kernel = cls(correlations.shape[1] - 1, len(correlations), is_round, length)
        kernel.weights.copy_(torch.cat([correlations[:, :1], 3**0.5 * correlations[:, 1:]], 1))
        return kernel

    def _described(self, points: Coordinates, in_ranges: Tensor) -> Tensor:
        """(2 dim + 1, ...) all that the formula needs of the points: their places in ranges, a, and g."""
        return torch.cat([in_ranges, _by_channel(self.weights, points).movedim(-1, 0)])

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        ours, theirs = self.metric.in_ranges(first.along("space"), second.along("space"))
        return _covariance(self._described(first, ours), self._described(second, theirs))

    def pair_lookup(self, points: Coordinates) -> PairLookup:
        return partial(_derivative_pairs, self._described(points, *self.metric.in_ranges(points.along("space"))))

    def arguments(self) -> dict[str, Any]:
        return {"dim": self.metric.dim, "n_channels": len(self.weights), "is_round": self.metric.is_round}


def _covariance(first: Tensor, second: Tensor) -> Tensor:
    dim = len(first) // 2
    here, (a,), g = first.split([dim, 1, dim])
    there, (b,), h = second.split([dim, 1, dim])
    offset = here - there
    r = offset.square().sum(0).clamp(1e-12, (2 * FAR) ** 2).sqrt()
    along_g = (g * offset).sum(0)
    along_h = (h * offset).sum(0)
    of_values = a * b * (1 + r + r.square() / 3)
    of_derivatives = (1 + r) * (a * along_h - b * along_g + (g * h).sum(0)) - along_g * along_h
    return (of_values + of_derivatives / 3) * (-r).exp()


def _derivative_pairs(described: Tensor, entries: Tensor, i: Tensor, j: Tensor) -> Tensor:
    own = described[:, entries]
    return _covariance(own.index_select(1, i), own.index_select(1, j))
