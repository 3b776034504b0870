"""Few nodes and many dates: b follows a vector autoregression whose innovations come in calm and stormy spells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.errors import InputError
from mssr_torch.kernels import Geometry, Separable, Timeline
from mssr_torch.models.autoregression import kalman, smoother
from mssr_torch.models.autoregression.levels import wandering_levels
from mssr_torch.models.design import Prepared
from mssr_torch.models.series.model import MIN_NOISE, Solver
from mssr_torch.models.series.reporting import ReportingModel
from mssr_torch.models.statistics import COMMON_SUMS, Statistics, Weigher
from mssr_torch.numerics import linalg
from mssr_torch.numerics.context import own_numerics
from mssr_torch.surfaces.seasons import Seasons

# For each node: how many steps the diagonal of A, and that of Q, are worth.
TRANSITION_STRENGTH = 0.25
INNOVATION_STRENGTH = 0.05
# The state also remembers the leading patterns of the step before, which gives them momentum across a gap.
MOMENTUM_PATTERNS = 6
# A recipe allows one for every so many nodes: more would only repeat the nodes' own second lags, with their noise.
NODES_A_PATTERN = 6
# EM cannot raise a variance that starts near zero, so each starts at least this high.
LEAST_START = 10 * MIN_NOISE

_MATRIX_SUMS = "states", "cross", "innovations"


@dataclass
class Segments(Prepared):
    """b stretches of n even steps at the k nodes that report, which EM takes to be independent."""

    values: Tensor  # (b, n, k), less the mean, with NaN in the gaps

    def __post_init__(self) -> None:
        self.counts = (~self.values.isnan()).sum((1, 2))

    def __getitem__(self, rows: slice) -> "Segments":
        return Segments(self.values[rows])


class Autoregression(ReportingModel):
    """x_t = A x_{t−1} + η_t at the k nodes that report, with η_t ~ N(0, w_t Q). The others are kriged from them.

    Attributes:
        transition: A, (s, s). After its k nodes x holds patterns of the step before, whose rows are fixed.
        innovation: Q, (k, k).
        stationary: the covariance of x, (s, s).
        has_levels: whether x is what is left beside each node's slowly wandering level.
    """

    kind = "autoregression"
    transition: Tensor
    innovation: Tensor
    stationary: Tensor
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
        super().__init__(basis, n_states, geometry, step, periods)
        with_patterns = n_states + min(n_states, n_patterns)
        self.noise_variance.fill_(LEAST_START)
        self.register_buffer("transition", torch.eye(with_patterns))
        self.register_buffer("innovation", torch.eye(n_states))
        self.register_buffer("stationary", torch.eye(with_patterns))

    def start_from(self, nodes: Tensor, within: Tensor, series: Tensor) -> None:
        """From the (d, d) covariance within a date, and an (n, k) series without gaps at (k,) nodes."""
        self.regress_on(nodes, within)
        series = series.double()
        k = len(nodes)
        identity = torch.eye(k, dtype=torch.float64)

        # Every node starts with the same persistence, and no say in the others.
        persistence = float(((series[1:] * series[:-1]).sum() / series.square().sum().clamp(min=1e-12)).clamp(0, 0.98))
        patterns = torch.linalg.eigh(series.T @ series)[1].flip(1)[:, : len(self.transition) - k].T
        self.transition.zero_()[:, :k] = torch.cat([persistence * identity, patterns])
        innovations = series[1:] - persistence * series[:-1]
        states = torch.cat([series[1:], series[:-1] @ patterns.T], 1)
        for covariance, sample in (self.innovation, innovations), (self.stationary, states):
            covariance.copy_(sample.T @ sample / len(sample))
            covariance.diagonal().add_(LEAST_START)

    def state_space(self) -> kalman.StateSpace:
        n_patterns = len(self.transition) - len(self.nodes)
        innovation = torch.nn.functional.pad(self.innovation, (0, n_patterns, 0, n_patterns))
        return kalman.StateSpace(self.transition.cpu(), innovation.cpu(), self.stationary.cpu(), self.noise)

    # Conditioning

    def within_a_date(self) -> list[Separable]:
        k = len(self.nodes)
        return self._terms(linalg.cholesky(self.stationary[:k, :k]))

    def solver(self, timeline: Timeline, anomalies: Tensor, slack: float = 1.0, errors: Tensor | None = None) -> Solver:
        if not timeline.related:
            return super().solver(timeline, anomalies, slack)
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
        steps = smoother.by_step(readings - self._levels(timeline, readings), smoother.step_numbers(timeline))
        count = -(-len(steps) // (smoother.SEGMENT // 2))
        padded = torch.nn.functional.pad(steps, (0, 0, 0, -len(steps) % count), value=torch.nan)
        return Segments(padded.view(count, -1, len(self.nodes)))

    def empty_statistics(self, group: int = -1) -> Statistics:
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys((*COMMON_SUMS, "errors", "steps"), ())
        shapes |= dict.fromkeys(_MATRIX_SUMS, tuple(self.transition.shape))
        zeros = {name: self.means.new_zeros(1, *shape, dtype=torch.float64) for name, shape in shapes.items()}
        return Statistics(zeros)

    @torch.no_grad()
    @own_numerics()
    def e_step(self, surfaces: Any, group: int = -1, assignment: Tensor | None = None) -> Statistics:
        if not isinstance(surfaces, Segments):
            raise InputError("an autoregression learns from surfaces with their times: use the imputer's partial_fit")
        values = surfaces.values.transpose(0, 1)
        model = self.state_space()
        parts = smoother.smooth_segments(model, values, smoother.first_volatility(model, values), "sums")
        statistics = self.empty_statistics()
        device = self.means.device
        weigher = Weigher.of_one_model(surfaces.counts.to(device))
        distance = torch.cat([part.distance for part in parts])[:, None]
        log_det = torch.cat([part.log_det for part in parts])[:, None]
        weigher(distance.to(device), log_det.to(device))
        weigher.add_to(statistics)
        for name in (*_MATRIX_SUMS, "errors"):
            statistics[name][0] += torch.stack([getattr(part, name) for part in parts]).sum(0).to(device)
        statistics["steps"][0] += (len(values) - 1) * values.shape[1]
        return statistics

    @torch.no_grad()
    @own_numerics()
    def m_step(self, statistics: Statistics, damping: float = 0.0, expand: bool = False) -> None:
        """Regress the innovations on the states. Each node's own past is the prior of its row of A."""
        k = len(self.nodes)
        step_size = 1 / (1 + damping)
        states = statistics["states"][0]
        cross = statistics["cross"][0, :k]
        n_steps = statistics["steps"][0]
        identity = torch.eye(len(states)).to(states)

        # A, by ridge regression toward each node's own persistence.
        old = self.transition[:k].double()
        squares = states.diagonal()[:k]
        own_past = identity[:k] * ((old @ states + cross).diagonal() / squares).clamp(-1, 1)[:, None]
        ridge = TRANSITION_STRENGTH * k * squares.mean() / n_steps * identity
        change = step_size * torch.linalg.solve(states + ridge, (cross + (own_past - old) @ ridge).T).T
        self.transition[:k] = old + change
        self.transition /= max(1.0, float(torch.linalg.eigvals(self.transition).abs().max()))  # or a gap could blow up

        # Q, from the innovations under the new A, shrunk toward its diagonal.
        scatter = (
            statistics["innovations"][0, :k, :k] - change @ cross.T - cross @ change.T + change @ states @ change.T
        )
        scatter = (scatter + scatter.T) / 2 + INNOVATION_STRENGTH * k * scatter.diagonal().diag() / n_steps
        self.innovation.lerp_((scatter / n_steps).to(self.dtype), step_size)

        noise = (statistics["errors"] / statistics["points"].clamp(min=1)).clamp(min=MIN_NOISE)
        self.noise_variance.lerp_(noise.to(self.noise_variance), step_size)

    # Saving

    def outline(self) -> dict[str, Any]:
        n_patterns = len(self.transition) - len(self.nodes)
        return super().outline() | {"n_patterns": n_patterns, "has_levels": self.has_levels}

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
