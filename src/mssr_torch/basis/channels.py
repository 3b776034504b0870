"""One basis for each of a surface's channels."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis.base import Basis, Rows
from mssr_torch.surfaces.channels import in_channels

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class ChannelBasis(Basis):
    """A point's last coordinate is its channel, from 0. Channel c has the nodes from c · d on.

    No function spans two channels, so it is the covariance that ties them together.
    """

    kind = "channels"

    def __init__(self, plane: Basis, n_channels: int) -> None:
        super().__init__()
        self.inner = plane
        self.n_channels = n_channels
        self.dim = plane.dim + 1
        self.n_nodes = plane.n_nodes * n_channels

    @property
    def plane(self) -> Basis:
        return self.inner

    def extra_repr(self) -> str:
        return f"n_channels={self.n_channels}"

    def arguments(self) -> dict[str, Any]:
        return {"plane": self.inner.spec(), "n_channels": self.n_channels}

    def describe_domain(self) -> str:
        return f"{self.inner.describe_domain()}, in channels 0 to {self.n_channels - 1}"

    def _locate(self, points: Tensor) -> tuple[Rows, Tensor]:
        (nodes, weights), inside = self.inner.locate(points[:, :-1])
        channel = points[:, -1].detach().nan_to_num().round().clamp(0, self.n_channels - 1)
        return Rows(nodes + channel.long()[:, None] * self.inner.n_nodes, weights), inside & (channel == points[:, -1])

    def _positions(self) -> Tensor:
        return in_channels([self.inner.positions()] * self.n_channels)

    def _each(self, matrix: "csr_array") -> "csr_array":
        from scipy.sparse import block_diag, csr_array

        return csr_array(block_diag([matrix] * self.n_channels))

    def laplacian(self) -> "tuple[np.ndarray, csr_array]":
        mass, stiffness = self.inner.laplacian()
        return np.tile(mass, self.n_channels), self._each(stiffness)

    def couplings(self) -> "csr_array":
        return self._each(self.inner.couplings())

    def derivatives(self) -> "list[csr_array]":
        return [self._each(slope) for slope in self.inner.derivatives()]

    def correlation(self, length: float) -> Tensor:
        return torch.block_diag(*[self.inner.correlation(length)] * self.n_channels)


def with_channels(basis: Basis, n_channels: int) -> Basis:
    """The basis's plane for that many channels. With none, a surface has one value at each point."""
    return ChannelBasis(basis.plane, n_channels) if n_channels else basis.plane
