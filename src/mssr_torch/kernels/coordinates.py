"""What kernels are evaluated on: coordinates in space and time, and the nodes and dates that supply them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from mssr_torch.basis import NodalBasisLayer, Rows
from mssr_torch.errors import InputError

Axis = Literal["space", "time"]

_TENSORS = ("position", "channel", "time", "date", "excess", "fold")
_ROWS = ("nodes", "knots")


@dataclass(frozen=True, eq=False)
class Coordinates:
    """An array of points, of any shape. It is indexed as a tensor is. A kernel reads only the fields that it needs.

    Args:
        position: (..., D) float64 places, in units of about one node spacing.
        time: (..., 1) float64 times, in typical steps.
        channel: (...) each point's channel, from 0.
        nodes: (..., k) each point's weights on the nodes, for kernels that are tables over them.
        knots: (..., k) the same on the coarse grid that carries amplitudes.
        date: (...) each point's number among the dates at hand, for kernels that are tables over those.
        tables: those tables, by the layer of the data that they were estimated from.
        excess: (...) the variance of a wild date's own field, in usual variances.
        fold: (...) the fold of a cross-validation that each point is scored in.
        geometry: is given only where these are all its nodes, in order. That allows the fast products.

    Examples:
        >>> points = Coordinates(position=torch.zeros(5, 2, dtype=torch.float64))
        >>> points[:, None].shape
        torch.Size([5, 1])
    """

    position: Tensor | None = None
    time: Tensor | None = None
    channel: Tensor | None = None
    nodes: Rows | None = None
    knots: Rows | None = None
    date: Tensor | None = None
    tables: dict[int, Tensor] = field(default_factory=dict)
    fold: Tensor | None = None
    geometry: "Geometry | None" = None
    excess: Tensor | None = None

    def along(self, axis: Axis) -> Tensor:
        """The positions or the times."""
        values = self.position if axis == "space" else self.time
        if values is None:
            raise InputError(f"this kernel varies in {axis}, but the points have no such coordinate")
        return values

    @property
    def shape(self) -> torch.Size:
        return self.along("time" if self.position is None else "space").shape[:-1]

    def __len__(self) -> int:
        return self.shape[0]

    def _changed(self, change: Any) -> "Coordinates":
        """With ``change`` applied to every tensor that has an entry for each point."""
        fields: dict[str, Any] = {}
        for name in _TENSORS:
            if (tensor := getattr(self, name)) is not None:
                fields[name] = change(tensor)
        for name in _ROWS:
            if (rows := getattr(self, name)) is not None:
                fields[name] = Rows(change(rows.nodes), change(rows.weights))
        return Coordinates(**fields, tables=self.tables)

    def __getitem__(self, index: Any) -> "Coordinates":
        return self._changed(lambda tensor: tensor[index])

    def to(self, device: torch.device) -> "Coordinates":
        """The points on another device."""
        moved = self._changed(lambda tensor: tensor.to(device))
        return replace(moved, tables={layer: table.to(device) for layer, table in self.tables.items()})

    def followed_by(self, other: "Coordinates") -> "Coordinates":
        """Two lists of points as one. Both must have the same fields."""
        fields: dict[str, Any] = {}
        for name in _TENSORS:
            if (tensor := getattr(self, name)) is not None:
                fields[name] = torch.cat([tensor, getattr(other, name)])
        for name in _ROWS:
            if (ours := getattr(self, name)) is not None:
                theirs = getattr(other, name)
                width = max(ours.nodes.shape[1], theirs.nodes.shape[1])
                fields[name] = Rows(*map(torch.cat, zip(ours.widened(width), theirs.widened(width), strict=True)))
        return Coordinates(**fields, tables=self.tables)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where a model's nodes are, in a space with true distances whose unit is about one node spacing.

    Attributes:
        kind: ``points`` lie anywhere. The others are grids: a ``plane``; a ``sphere``, with rows of latitude and
            columns of longitude; or a ``cylinder``, which closes in longitude but has no poles.
        shape: of the nodes as an array.
        frame: for points, (d, D) their positions; for a plane or cylinder, (axes,) the steps; for a sphere, the first
            latitude and the two steps in radians.
        closed: whether the last column neighbours the first.
        knots: the shape of a coarse grid over the nodes, on which a kernel's amplitude may vary.
        channels: how many times over the nodes are there.
        geographic: for points, which of the user's coordinates are degrees of longitude and latitude.
        part_of: for a tile, the whole geometry and which of its places these are. Kernels see them as those.
    """

    kind: Literal["points", "plane", "sphere", "cylinder"]
    shape: tuple[int, ...]
    frame: Tensor
    closed: bool = False
    knots: tuple[int, ...] = ()
    channels: int = 1
    geographic: tuple[int, ...] = ()
    part_of: "tuple[Geometry, Tensor] | None" = None

    @property
    def size(self) -> int:
        """d, the number of nodes over all channels."""
        return math.prod(self.shape) * self.channels

    @property
    def dim(self) -> int:
        """D, the number of coordinates of a position."""
        return self.positions.shape[1]

    @property
    def n_knots(self) -> int:
        return math.prod(self.knots) if self.knots else 0

    @cached_property
    def plane(self) -> "Geometry":
        """The nodes of one channel."""
        if self.channels == 1:
            return self
        return replace(self, channels=1, part_of=self.part_of and (self.part_of[0].plane, self.part_of[1]))

    def among(self, places: Tensor) -> "Geometry":
        """The part with (k,) of the scattered places."""
        return replace(self, shape=(len(places),), frame=self.frame[places], part_of=(self, places))

    def within(self, ranges: Sequence[range]) -> "Geometry":
        """The part of a grid with these indices along each axis. Only a plane's may skip any, or cut its last axis."""
        cut = tuple(slice(along.start, along.stop, along.step) for along in ranges)
        places = torch.arange(self.plane.size).view(self.shape)[cut]
        frame = self.frame.clone()
        if self.kind == "sphere":
            frame[0] += ranges[0].start * frame[1]
        else:
            frame *= torch.tensor([along.step for along in ranges])
        return replace(self, shape=tuple(places.shape), frame=frame, part_of=(self, places.flatten()))

    @cached_property
    def kept(self) -> Tensor:
        """(d,) the nodes' numbers in the whole that this is a part of."""
        if self.part_of is None:
            return torch.arange(self.size)
        whole, places = self.part_of
        return (torch.arange(self.channels)[:, None] * whole.plane.size + places).flatten()

    @cached_property
    def channel(self) -> Tensor:
        """(d,) each node's channel."""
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
        """(..., D) float64 positions of (..., axes) array indices. On a grid they may be fractions, or beyond it."""
        frame = self.frame.double()
        if self.kind == "points":
            return frame[index[..., 0].long()]
        if self.kind == "plane":
            return index * frame
        if self.kind == "cylinder":
            angle = index[..., 1] * (2 * math.pi / self.shape[1])
            radius = frame[1] * self.shape[1] / (2 * math.pi)
            return torch.stack([radius * angle.cos(), radius * angle.sin(), index[..., 0] * frame[0]], -1)
        latitude = frame[0] + index[..., 0] * frame[1]
        longitude = index[..., 1] * frame[2]
        return on_unit_sphere(longitude, latitude) / (frame[1] * frame[2]).sqrt()

    def _indices(self) -> Tensor:
        """(d, axes) float64: each node's place in the array."""
        return torch.stack(torch.unravel_index(torch.arange(self.size) % self.plane.size, self.shape), 1).double()

    @cached_property
    def positions(self) -> Tensor:
        """(d, D)."""
        return self.at(self._indices()) if self.part_of is None else self.part_of[0].positions[self.kept]

    @cached_property
    def extent(self) -> float:
        """The length of the diagonal of the box around the nodes."""
        low, high = self.positions.aminmax(dim=0)
        return max(1.0, float((high - low).norm()))

    @cached_property
    def knot_rows(self) -> Rows:
        """(d, k) how each node lies between the knots."""
        places = self.positions[:, : len(self.knots)] if self.kind == "points" else self._indices()
        low, high = places.aminmax(dim=0)
        if self.closed:
            high[-1] += 1
        in_unit_box = (places - low) / (high - low).clamp(min=1e-9)
        knots, weights = NodalBasisLayer(self.knots[::-1]).rows(in_unit_box.flip(1))
        if self.closed:  # the last column of knots is the first
            last = self.knots[-1] - 1
            knots = torch.where(knots % self.knots[-1] == last, knots - last, knots)
        return Rows(knots, weights.float())

    @cached_property
    def nodes(self) -> Coordinates:
        """(d,) the nodes as kernels see them."""
        if self.part_of is not None:
            return replace(self.part_of[0].nodes[self.kept], geometry=self)
        itself = Rows(torch.arange(self.size)[:, None], torch.ones(self.size, 1, dtype=torch.float32))
        knots = self.knot_rows if self.knots else None
        return Coordinates(self.positions, channel=self.channel, nodes=itself, knots=knots, geometry=self)

    def spec(self) -> dict[str, Any]:
        """Plain values and tensors, for ``from_spec``."""
        return {
            "kind": self.kind,
            "shape": list(self.shape),
            "frame": self.frame,
            "closed": bool(self.closed),
            "knots": list(self.knots),
            "channels": self.channels,
            "geographic": list(self.geographic),
        }

    @staticmethod
    def from_spec(spec: dict[str, Any]) -> "Geometry":
        tuples: dict[str, Any] = {name: tuple(spec[name]) for name in ("shape", "knots", "geographic")}
        return Geometry(**spec | tuples)


@dataclass(frozen=True, eq=False)
class Timeline:
    """When the surfaces at hand were read.

    Attributes:
        steps: (n,) rising float64 times, in typical steps.
        tables: (n, n) covariances between the surfaces, for the kernels that estimate one from the readings.
        related: whether the times mean anything.
        excess: (n,) the variance of each date's own field, in usual variances, if any date is wild.
    """

    steps: Tensor
    tables: dict[int, Tensor] = field(default_factory=dict)
    related: bool = True
    excess: Tensor | None = None

    @staticmethod
    def unrelated(n: int) -> "Timeline":
        """Times so far apart that n surfaces are independent."""
        return Timeline(torch.arange(n, dtype=torch.float64) * 1e9, related=False)

    @property
    def size(self) -> int:
        return len(self.steps)

    @property
    def has_history(self) -> bool:
        """Whether other dates can say anything about a date."""
        return self.related and self.size > 1

    @property
    def dates(self) -> Coordinates:
        """(n,) the dates as kernels see them."""
        return Coordinates(
            time=self.steps[:, None], date=torch.arange(self.size), tables=self.tables, excess=self.excess
        )

    def take(self, dates: Tensor) -> "Timeline":
        tables = {layer: table[dates][:, dates] for layer, table in self.tables.items()}
        return Timeline(self.steps[dates], tables, self.related, None if self.excess is None else self.excess[dates])


def on_unit_sphere(longitude: Tensor, latitude: Tensor) -> Tensor:
    """(..., 3) points, from angles in radians."""
    return torch.stack([latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()], -1)
