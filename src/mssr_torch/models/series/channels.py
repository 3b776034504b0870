"""The third axis of a term: a learned covariance between the channels (a linear model of coregionalisation)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.models.series.axes import Axis, Geometry
from mssr_torch.models.series.factors import FAR, Factor, Matern, Pairwise

# One channel's regression on another must be precise, so it moves this much more slowly than the logarithms.
REGRESSION_PACE = 0.35
# Rows of a matrix between the nodes that stay in the cache together.
ROWS_AT_A_TIME = 64


class Channels(Factor):
    """B(c, c') · space(s, s'), where B = R Rᵀ has a mean variance of 1 and R = diag(scale) L diag(innovation).

    Args:
        space: the factor within a channel.
    """

    def __init__(self, space: Factor | dict[str, Any], n_channels: int) -> None:
        super().__init__()
        self.space = space if isinstance(space, Factor) else Factor.from_spec(space)
        self.log_scale, self.log_innovation = (nn.Parameter(torch.zeros(n_channels)) for _ in range(2))
        self.regression = nn.Parameter(torch.zeros(n_channels, n_channels))

    @classmethod
    @torch.no_grad()
    def starting_from(cls, space: Factor, correlation: Tensor, shares: Tensor) -> "Channels":
        """With variances in proportion to the (c,) shares."""
        self, root = cls(space, len(correlation)), torch.linalg.cholesky(correlation)
        self.log_scale.copy_(shares.log() / 2)
        self.log_innovation.copy_(root.diagonal().log())
        self.regression.copy_((root / root.diagonal()).tril(-1) / REGRESSION_PACE)
        return self

    @property
    def plane(self) -> Factor:
        return self.space

    def arguments(self) -> dict[str, Any]:
        return {"space": self.space.spec(), "n_channels": len(self.regression)}

    def mixing(self) -> Tensor:
        """R."""
        lower = torch.eye(len(self.regression), dtype=self.regression.dtype) + REGRESSION_PACE * self.regression.tril(
            -1
        )
        root = self.log_scale.exp()[:, None] * lower * self.log_innovation.exp()
        return root / root.square().sum(1).mean().sqrt()

    def _among_channels(self) -> Tensor:
        return (root := self.mixing()) @ root.T

    def between(self, axis: Axis, first: Tensor, second: Tensor) -> Tensor:
        assert isinstance(axis, Geometry)
        places, table = first % axis.plane.size, self._among_channels()
        within = self.space.between(axis.plane, places, places if second is first else second % axis.plane.size)
        # Products with indicators, whose gradient is far quicker than an index's.
        ours, theirs = (nn.functional.one_hot(axis.channel[nodes.T], len(table)).to(table) for nodes in (first, second))
        return within * (ours @ table @ theirs.mT).permute(1, 2, 0).contiguous()

    def pairwise(self, axis: Axis) -> Pairwise:
        assert isinstance(axis, Geometry)
        within, table, d = self.space.pairwise(axis.plane), self._among_channels(), axis.plane.size

        def covariances(entries: Tensor, i: Tensor, j: Tensor) -> Tensor:
            channel = entries // d
            pairs = channel.index_select(0, i).mul_(len(table)).add_(channel.index_select(0, j))
            return within(entries % d, i, j).mul_(table.view(-1).index_select(0, pairs.view(-1)).view(pairs.shape))

        return covariances

    def matrix(self, axis: Axis) -> Tensor:
        assert isinstance(axis, Geometry)
        return torch.kron(self._among_channels(), self.space.matrix(axis.plane).contiguous())

    def multiplier(self, geometry: Geometry) -> Callable[[Tensor], Tensor]:
        within, table, d = self.space.multiplier(geometry.plane), self._among_channels(), geometry.plane.size
        return lambda maps: (table @ within(maps.reshape(-1, d)).view(len(maps), -1, d)).flatten(1)

    def draw(self, geometry: Geometry, n: int, generator: torch.Generator | None) -> Tensor:
        maps = self.space.draw(geometry.plane, n * geometry.channels, generator)
        return (self.mixing() @ maps.view(n, geometry.channels, -1)).flatten(1)


class Gradients(Factor):
    """Each channel is a_c f + g_c · ∇f of one smooth field f, as wind runs along the isobars of a pressure.

    f has the Matérn kernel of order 5/2. No product with a covariance between the channels is odd in the offset.
    """

    def __init__(self, dim: int, n_channels: int, is_round: bool = False, length: float = 1.0) -> None:
        super().__init__()
        self.kernel, self.is_round = Matern(dim, length, is_round), is_round
        self.loadings = nn.Parameter(torch.zeros(n_channels, 1 + dim))

    @classmethod
    @torch.no_grad()
    def starting_from(cls, correlations: Tensor, is_round: bool, length: float) -> "Gradients":
        """From each channel's (c, 1 + dim) correlations with f and with its slopes, whose variance is a third."""
        self = cls(correlations.shape[1] - 1, len(correlations), is_round, length)
        self.loadings.copy_(torch.cat([correlations[:, :1], 3**0.5 * correlations[:, 1:]], 1))
        return self

    def arguments(self) -> dict[str, Any]:
        return {"dim": self.loadings.shape[1] - 1, "n_channels": len(self.loadings), "is_round": self.is_round}

    def _ends(self, axis: Axis, nodes: Tensor) -> Tensor:
        """(2 dim + 1, ...) the nodes' places in ranges, their a, and their g."""
        assert isinstance(axis, Geometry)
        places = (axis.positions - axis.positions.mean(0)).float() @ self.kernel.metric()
        return torch.cat([places, self.loadings[axis.channel]], 1).T[:, nodes]

    @staticmethod
    def _covariance(first: Tensor, second: Tensor) -> Tensor:
        dim = len(first) // 2
        offset, (a, b), (g, h) = (
            first[:dim] - second[:dim],
            (first[dim], second[dim]),
            (first[dim + 1 :], second[dim + 1 :]),
        )
        r = offset.square().sum(0).clamp(1e-12, (2 * FAR) ** 2).sqrt()
        along_g, along_h = (g * offset).sum(0), (h * offset).sum(0)
        slopes = (1 + r) * (a * along_h - b * along_g + (g * h).sum(0)) - along_g * along_h
        return (a * b * (1 + r + r.square() / 3) + slopes / 3) * (-r).exp()

    def between(self, axis: Axis, first: Tensor, second: Tensor) -> Tensor:
        ours, theirs = self._ends(axis, first), self._ends(axis, second)[:, None]
        return torch.cat([self._covariance(part[:, :, None], theirs) for part in ours.split(ROWS_AT_A_TIME, 1)])

    def pairwise(self, axis: Axis) -> Pairwise:
        table = self._ends(axis, torch.arange(axis.size))
        return lambda entries, i, j: self._covariance(
            (own := table[:, entries]).index_select(1, i), own.index_select(1, j)
        )
