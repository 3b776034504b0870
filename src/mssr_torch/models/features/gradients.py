"""Telling images apart by the directions of their slopes, which say more of an outline than intensities do."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, Rows
from mssr_torch.basis.box import BoxBasis
from mssr_torch.errors import InputError
from mssr_torch.numerics import linalg, threads

DIRECTIONS = 12
# Slopes are pooled in about this many cells, each at least two nodes wide, by a Gaussian of this share of a cell.
CELLS = 72
POOLING = 0.45
# The root that makes pooled slopes about Gaussian, and the weight of a cell's mean height beside them.
POWER = 0.45
INTENSITY_WEIGHT = 0.3
# The standard deviation of a warp's stretch, shear and turn; and of its shift, as a share of half the extent.
WARP = 0.08
SHIFT = 0.07
# Surfaces at a time: they stay in the cache, and share a warp.
GROUP = 48
# Groups that go through the later steps together, which hides Python's cost.
GROUPS_AT_A_TIME = 4


class GradientFeatures(nn.Module):
    """From (n, d) coefficients to (n, 13 · cells): how steeply each cell rises in twelve directions, and its height.

    Args:
        basis: a grid or B-splines over two dimensions. Each channel has features of its own.
    """

    slopes: Tensor
    parts: Tensor
    across: Tensor
    along: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.n_channels = max(1, basis.n_channels)
        basis = basis.plane
        if not isinstance(basis, BoxBasis) or basis.dim != 2:
            raise InputError("slopes need a grid or B-spline basis of two dimensions")
        self.basis = basis
        for name, side in zip(("across", "along"), basis.nodes, strict=True):
            cells = max(1, round(side * min(0.5, math.sqrt(CELLS / basis.n_nodes))))
            apart = (torch.arange(side) + 0.5) * cells / side - (torch.arange(cells)[:, None] + 0.5)
            self.register_buffer(name, (-0.5 * (apart / POOLING).square()).softmax(1), persistent=False)
        self.n_cells = len(self.across) * len(self.along)
        slopes = torch.cat([torch.tensor(slope.toarray()) for slope in basis.derivatives()])
        self.register_buffer("slopes", slopes.to(self.along).to_sparse(), persistent=False)
        angles = torch.arange(DIRECTIONS) * (2 * math.pi / DIRECTIONS)
        # A slope counts toward a direction fully along it, and not at all from the next direction on.
        cut = angles[1].cos()
        parts = torch.stack([angles.cos(), angles.sin(), -cut.expand_as(angles)], 1) / (1 - cut)
        self.register_buffer("parts", parts, persistent=False)

    def _pooled(self, maps: Tensor) -> Tensor:
        """(k, d, n) values at the nodes, as (k · cells, n) means."""
        columns, rows = self.basis.nodes
        n = maps.shape[2]
        return (self.across @ (self.along @ maps.view(-1, rows, columns * n)).view(-1, columns, n)).view(-1, n)

    def _pooled_slopes(self, coefficients: Tensor, warp: Rows | None) -> Tensor:
        """(n, 13 · cells) each cell's mean rise in every direction, and then its mean height."""
        intensities = coefficients.T.contiguous()  # surfaces run along memory
        if warp is not None:
            intensities = nn.functional.embedding_bag(
                warp.nodes, intensities, per_sample_weights=warp.weights.to(intensities), mode="sum"
            )
        slopes = torch.sparse.mm(self.slopes, intensities).view(2, -1)
        steepness = (slopes[:1].square() + slopes[1:].square() + 1e-12).sqrt()
        rises = (self.parts @ torch.cat([slopes, steepness])).relu_().view(DIRECTIONS, *intensities.shape)
        return torch.cat([self._pooled(rises), self._pooled(intensities[None])]).T

    def warps(self, n: int, generator: torch.Generator) -> Rows:
        """(n, d, k) rows that read a surface at its nodes' places after a slight, random affine move."""
        chart = self.basis.chart
        low, high = torch.tensor(self.basis.bounds, dtype=torch.float64).T
        places = (2 * chart(self.basis.positions()) - low - high) / (high - low)  # within ±1
        turn, shift = (torch.randn(n, k, 2, generator=generator, dtype=torch.float64) for k in (2, 1))
        moved = torch.lerp(low, high, (places + places @ (WARP * turn) + SHIFT * shift).clamp(-1, 1) / 2 + 0.5)
        rows = self.basis.locate(chart.inverse(moved.flatten(0, 1)))[0]
        return Rows(*(part.view(n, self.basis.n_nodes, -1).to(self.along.device) for part in rows))

    def forward(
        self,
        coefficients: Tensor,
        generator: torch.Generator | None = None,
        then: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """With a ``generator``, the features of a warped copy of each surface.

        ``then`` is applied to a few rows at a time, which spares a table of them all.
        """
        groups = coefficients.to(self.along.dtype).split(GROUP)
        warps = None if generator is None else self.warps(min(len(groups), GROUP), generator)

        def compute(some: slice) -> Tensor:
            planes = [group.reshape(-1, self.basis.n_nodes) for group in groups[some]]
            pooled = [
                self._pooled_slopes(own, warps and warps.take(k % GROUP)) for k, own in enumerate(planes, some.start)
            ]
            slopes, heights = torch.cat(pooled).tensor_split([DIRECTIONS * self.n_cells], 1)
            roots = (POWER * (slopes + 1e-6).log()).exp()  # several times quicker than torch's power
            features = torch.cat([roots, INTENSITY_WEIGHT * heights], 1).view(len(roots) // self.n_channels, -1)
            return then(features) if then else features

        return torch.cat(threads.each(compute, linalg.chunks(len(groups), 1, GROUPS_AT_A_TIME), coefficients))
