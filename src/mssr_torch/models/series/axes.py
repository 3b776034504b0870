"""The two axes that a series' covariance ranges over: the nodes, and the times."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from mssr_torch.basis import NodalBasisLayer, Rows


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the nodes are, in a space with true distances whose unit is about one node spacing.

    Attributes:
        kind: ``points`` lie anywhere. The others are grids: a ``plane``; a ``sphere``, with rows of latitude and
            columns of longitude; or a ``cylinder``, which closes in longitude but has no poles.
        shape: of the nodes as an array.
        frame: for points, (d, D) their positions; for a plane or cylinder, (axes,) the steps; for a sphere, the first
            latitude and the two steps in radians.
        closed: whether the last column neighbours the first.
        knots: the shape of a coarse grid over the nodes, on which a term's amplitude may vary.
        channels: how many times over the nodes are there.
    """

    kind: Literal["points", "plane", "sphere", "cylinder"]
    shape: tuple[int, ...]
    frame: Tensor
    closed: bool = False
    knots: tuple[int, ...] = ()
    channels: int = 1

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.channels

    @cached_property
    def plane(self) -> "Geometry":
        """The nodes of one channel."""
        return self if self.channels == 1 else replace(self, channels=1)

    @cached_property
    def channel(self) -> Tensor:
        """(d,) each node's."""
        return torch.arange(self.size) // self.plane.size

    @property
    def shift_axes(self) -> int:
        """How many of the last axes leave distances as they are when a pair of nodes moves along them."""
        return {"points": 0, "sphere": 1}.get(self.kind, len(self.shape))

    @property
    def is_round(self) -> bool:
        """Whether the first two coordinates go round a pole, so that no direction among them may be special."""
        return self.kind in ("sphere", "cylinder")

    def at(self, index: Tensor) -> Tensor:
        """(..., D) float64 positions of (..., axes) array indices, which on a grid may lie beyond it."""
        frame = self.frame.double()
        if self.kind == "points":
            return frame[index[..., 0].long()]
        if self.kind == "plane":
            return index * frame
        if self.kind == "cylinder":
            angle, radius = index[..., 1] * (2 * math.pi / self.shape[1]), frame[1] * self.shape[1] / (2 * math.pi)
            return torch.stack([radius * angle.cos(), radius * angle.sin(), index[..., 0] * frame[0]], -1)
        latitude, angle = frame[0] + index[..., 0] * frame[1], index[..., 1] * frame[2]
        unit = torch.stack([latitude.cos() * angle.cos(), latitude.cos() * angle.sin(), latitude.sin()], -1)
        return unit / (frame[1] * frame[2]).sqrt()

    @cached_property
    def indices(self) -> Tensor:
        """(d, axes)."""
        return torch.stack(torch.unravel_index(torch.arange(self.size) % self.plane.size, self.shape), 1)

    @cached_property
    def positions(self) -> Tensor:
        """(d, D)."""
        return self.at(self.indices.double())

    @cached_property
    def extent(self) -> float:
        low, high = self.positions.aminmax(dim=0)
        return max(1.0, float((high - low).norm()))

    @cached_property
    def knot_rows(self) -> Rows:
        """(d, ...) how each node lies between the knots."""
        places = self.positions[:, : len(self.knots)] if self.kind == "points" else self.indices.double()
        low, high = places.aminmax(dim=0)
        high[-1] += self.closed
        nodes, weights = NodalBasisLayer(self.knots[::-1]).rows(((places - low) / (high - low).clamp(min=1e-9)).flip(1))
        if self.closed:  # the last column of knots is the first
            nodes = nodes - (nodes % self.knots[-1] == self.knots[-1] - 1) * (self.knots[-1] - 1)
        return Rows(nodes, weights.float())

    def spec(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "shape": list(self.shape),
            "frame": self.frame,
            "closed": bool(self.closed),
            "knots": list(self.knots),
            "channels": self.channels,
        }

    @staticmethod
    def from_spec(spec: dict[str, Any]) -> "Geometry":
        shape, knots = tuple(spec["shape"]), tuple(spec["knots"])
        return Geometry(spec["kind"], shape, spec["frame"], spec["closed"], knots, spec["channels"])


@dataclass(frozen=True, eq=False)
class Timeline:
    """The surfaces at hand.

    Attributes:
        positions: (n, 1) float64 times, in typical steps.
        learned: (k, n, n) covariances between the surfaces, learned from their own pixels.
        related: whether the times mean anything.
    """

    positions: Tensor
    learned: Tensor | None = None
    related: bool = True

    @staticmethod
    def unrelated(n: int) -> "Timeline":
        """Times so far apart that the surfaces are independent."""
        return Timeline(torch.arange(n, dtype=torch.float64)[:, None] * 1e9, related=False)

    @property
    def size(self) -> int:
        return len(self.positions)

    def take(self, dates: Tensor) -> "Timeline":
        return Timeline(
            self.positions[dates], None if self.learned is None else self.learned[:, dates][:, :, dates], self.related
        )


Axis = Geometry | Timeline
