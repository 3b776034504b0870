"""One term of a series' covariance."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.models.series.axes import Geometry, Timeline
from mssr_torch.models.series.factors import Factor

# Amplitudes move this much more slowly than the other parameters, since each is seen by few blocks.
AMPLITUDE_PACE = 0.4


class Term(nn.Module):
    """Cov(b_t(s), b_t'(s')) = v · a(s) space(s, s') a(s') · time(t, t').

    Args:
        n_knots: the amplitude a is log-linear between this many of the geometry's knots; with none it is 1.
    """

    def __init__(self, space: Factor, time: Factor, variance: float = 1.0, n_knots: int = 0) -> None:
        super().__init__()
        self.space, self.time = space, time
        self.log_variance = nn.Parameter(torch.tensor(math.log(variance)))
        self.log_amplitude = nn.Parameter(torch.zeros(n_knots))

    def amplitude(self, geometry: Geometry, nodes: Tensor | slice = slice(None)) -> Tensor:
        """√v · a at the nodes."""
        logs = self.log_variance / 2
        if len(self.log_amplitude):
            logs = logs + AMPLITUDE_PACE * geometry.knot_rows.take(nodes).apply(self.log_amplitude)
        return logs.exp().expand(geometry.indices[nodes, 0].shape)

    def over_nodes(self, geometry: Geometry, first: Tensor, second: Tensor) -> Tensor:
        """(m, n, b): all but the time factor, between (m, b) and (n, b) nodes."""
        ours = self.amplitude(geometry, first)
        theirs = ours if second is first else self.amplitude(geometry, second)
        return self.space.between(geometry, first, second) * ours[:, None] * theirs

    def matrix(self, geometry: Geometry) -> Tensor:
        """(d, d): all but the time factor."""
        amplitude = self.amplitude(geometry)
        return (self.space.matrix(geometry) * amplitude).mul_(amplitude[:, None])

    def multiplier(self, geometry: Geometry) -> Callable[[Tensor], Tensor]:
        """A function that multiplies (n, d) maps by all but the time factor."""
        amplitude, multiply = self.amplitude(geometry), self.space.multiplier(geometry)
        return lambda maps: multiply(maps * amplitude).mul_(amplitude)

    def draw(self, geometry: Geometry, timeline: Timeline, generator: torch.Generator | None) -> Tensor:
        """(n, d) from the prior."""
        return self.time.root(timeline) @ self.space.draw(geometry, timeline.size, generator) * self.amplitude(geometry)

    def spec(self) -> dict[str, Any]:
        return {"space": self.space.spec(), "time": self.time.spec(), "n_knots": len(self.log_amplitude)}

    @staticmethod
    def from_spec(spec: dict[str, Any]) -> "Term":
        return Term(Factor.from_spec(spec["space"]), Factor.from_spec(spec["time"]), n_knots=spec["n_knots"])
