"""The functions of time that a series' mean is made of: the waves of its cycles, and a trend."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

# Unless more are asked for, a cycle is a wave of its period and one of half that, so it may rise faster than it falls.
HARMONICS = 2


@dataclass(frozen=True)
class Seasons:
    """Some cycles, and perhaps a straight line.

    Attributes:
        periods: of the cycles, in days.
        harmonics: how many waves each has.
        trend: the day on which the line is 0, and the days in which it rises by 1.
    """

    periods: tuple[float, ...] = ()
    harmonics: tuple[int, ...] = ()
    trend: tuple[float, float] | None = None

    @classmethod
    def of(cls, periods: "Sequence[float] | Seasons") -> "Seasons":
        return periods if isinstance(periods, Seasons) else cls(tuple(periods), (HARMONICS,) * len(periods))

    def with_cycle(self, period: float, harmonics: int) -> "Seasons":
        return replace(self, periods=(*self.periods, period), harmonics=(*self.harmonics, harmonics))

    def __len__(self) -> int:
        return 2 * sum(self.harmonics) + (self.trend is not None)

    @property
    def frequencies(self) -> list[float]:
        """Of all the cycles' waves, in repeats a day."""
        cycles = zip(self.periods, self.harmonics, strict=True)
        return [k / period for period, count in cycles for k in range(1, count + 1)]

    def waves(self, days: Tensor) -> Tensor:
        """(n, len(self)) the cosines, the sines and the line at (n,) float64 times."""
        angles = 2 * math.pi * days[:, None] * days.new_tensor(self.frequencies)
        line = [] if self.trend is None else [(days[:, None] - self.trend[0]) / self.trend[1]]
        return torch.cat([angles.cos(), angles.sin(), *line], 1)

    def spec(self) -> dict[str, Any]:
        return {"periods": list(self.periods), "harmonics": list(self.harmonics), "trend": self.trend}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Seasons":
        return cls(tuple(spec["periods"]), tuple(spec["harmonics"]), spec["trend"])
