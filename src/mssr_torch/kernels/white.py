"""The kernel of independent points."""

import torch
from torch import Tensor

from mssr_torch.kernels.base import Kernel, MatrixProduct, PairLookup, Sampler
from mssr_torch.kernels.coordinates import Coordinates


class White(Kernel):
    """1 between a point and itself, and 0 between any two others.

    Args:
        axis: ``"space"`` gives each place its own value; ``"time"`` gives each surface its own.

    Examples:
        >>> White().matrix(Coordinates(position=torch.tensor([[0.0], [1.0]]).double()))
        tensor([[1., 0.],
                [0., 1.]])
    """

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        if self.axis == "time" and first.date is not None and second.date is not None:
            return (first.date == second.date).to(self.dtype)  # two surfaces may share a time
        same = (first.along(self.axis) == second.along(self.axis)).all(-1)
        if self.axis == "space" and first.channel is not None and second.channel is not None:
            same = same & (first.channel == second.channel)
        return same.to(self.dtype)

    # A geometry's nodes are all different, so among them the matrix is the identity.

    def matrix_product(self, points: Coordinates) -> MatrixProduct:
        return super().matrix_product(points) if points.geometry is None else torch.nn.Identity()

    def pair_lookup(self, points: Coordinates) -> PairLookup:
        return super().pair_lookup(points) if points.geometry is None else self._same_entries

    def _same_entries(self, entries: Tensor, i: Tensor, j: Tensor) -> Tensor:
        return (entries.index_select(0, i) == entries.index_select(0, j)).to(self.dtype)

    def sampler(self, points: Coordinates) -> Sampler:
        if points.geometry is None:
            return super().sampler(points)
        return lambda n, generator: torch.randn(n, len(points), generator=generator, dtype=self.dtype)
