"""From the user's coordinates to those that a basis is regular in."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Chart:
    """By default the two are the same.

    Attributes:
        west: for a coordinate that is a longitude, the start of the 360° into which it is wrapped.
        levels: for an uneven coordinate, its rising values. They are spread evenly between the first and the last.
    """

    west: dict[int, float] = field(default_factory=dict)
    levels: dict[int, list[float]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.west or self.levels)

    def wrap(self, points: Tensor) -> Tensor:
        """(m, dim) points with their longitudes in the chart's convention."""
        for axis, west in self.west.items():
            turns = torch.zeros_like(points)
            turns[:, axis] = ((points[:, axis].detach() - west) / 360).floor()
            points = points - 360 * turns
        return points

    def __call__(self, points: Tensor) -> Tensor:
        return self._stretched(self.wrap(points), inverse=False)

    def inverse(self, points: Tensor) -> Tensor:
        return self._stretched(points, inverse=True)

    def _stretched(self, points: Tensor, inverse: bool) -> Tensor:
        for axis, levels in self.levels.items():
            given = points.new_tensor(levels)
            even = torch.linspace(levels[0], levels[-1], len(levels), dtype=points.dtype, device=points.device)
            start, end = (even, given) if inverse else (given, even)
            x = points[:, axis]
            k = (torch.searchsorted(start, x.detach().contiguous()) - 1).clamp(0, len(levels) - 2)
            moved = torch.lerp(end[k], end[k + 1], (x - start[k]) / (start[k + 1] - start[k]))
            points = torch.cat([points[:, :axis], moved[:, None], points[:, axis + 1 :]], 1)
        return points

    def spec(self) -> dict[str, Any]:
        return {"west": self.west, "levels": self.levels}
