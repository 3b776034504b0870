"""Few nodes and many dates: b follows a vector autoregression whose innovations come in calm and stormy spells."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.kernels import Geometry, Separable, Timeline
from mssr_torch.models.autoregression import smoother
from mssr_torch.models.autoregression.dynamics import MOMENTUM_PATTERNS, Dynamics, Segments
from mssr_torch.models.autoregression.levels import wandering_levels
from mssr_torch.models.baselines import at_even_steps
from mssr_torch.models.series.model import Solver
from mssr_torch.models.series.reporting import ReportingModel
from mssr_torch.numerics import linalg
from mssr_torch.surfaces.seasons import Seasons


class Autoregression(Dynamics, ReportingModel):
    """Its quantities are the k nodes that report. The others are kriged from them.

    Attributes:
        has_levels: whether x is what is left beside each node's slowly wandering level.
    """

    kind = "autoregression"
    has_levels = False
    _settled = (*ReportingModel._settled, "has_levels")

    def __init__(
        self,
        basis: Basis,
        n_states: int,
        geometry: Geometry,
        step: float | None,
        periods: Sequence[float] | Seasons = (),
        n_patterns: int = MOMENTUM_PATTERNS,
    ) -> None:
        ReportingModel.__init__(self, basis, n_states, geometry, step, periods)
        self._add_state(n_states, n_patterns)

    def start_from(self, nodes: Tensor, within: Tensor, series: Tensor) -> None:
        """From the (d, d) covariance within a date, and an (n, k) series without gaps at (k,) nodes."""
        self.regress_on(nodes, within)
        self.start_dynamics(series[None])

    # Conditioning

    def within_a_date(self) -> list[Separable]:
        k = len(self.nodes)
        return self._terms(linalg.cholesky(self.stationary[:k, :k]))

    def solver(self, timeline: Timeline, anomalies: Tensor, errors: Tensor | None = None) -> Solver:
        if not timeline.related:
            return super().solver(timeline, anomalies)
        levels = partial(self._levels, timeline)
        return smoother.Smoother(self.state_space(), self.regression, timeline, anomalies, levels)

    def _levels(self, timeline: Timeline, readings: Tensor) -> Tensor:
        """(n, k) at the nodes that report."""
        if not self.has_levels:
            return torch.zeros_like(readings)
        return wandering_levels(readings, timeline.steps, self.geometry.channel[self.nodes.cpu()])

    # EM

    def segments(self, anomalies: Tensor, timeline: Timeline) -> Segments:
        """All of (n, d) values less the mean, as one minibatch."""
        readings = anomalies[:, self.nodes.cpu()]
        steps = at_even_steps(readings - self._levels(timeline, readings), smoother.step_numbers(timeline))
        count = -(-len(steps) // (smoother.SEGMENT // 2))
        padded = torch.nn.functional.pad(steps, (0, 0, 0, -len(steps) % count), value=torch.nan)
        return Segments.of(padded.view(count, -1, len(self.nodes)))

    # Saving

    def outline(self) -> dict[str, Any]:
        return super().outline() | {"n_patterns": self.n_patterns, "has_levels": self.has_levels}

    @classmethod
    def from_outline(cls, outline: Mapping[str, Any]) -> "Autoregression":
        geometry = Geometry.from_spec(outline["geometry"])
        model = cls(
            basis_from_spec(outline["basis"]),
            outline["n_states"],
            geometry,
            outline["step"],
            Seasons.from_spec(outline),
            outline["n_patterns"],
        )
        model.has_levels = outline["has_levels"]
        return model._as_outlined(outline)
