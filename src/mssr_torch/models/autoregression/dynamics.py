"""The state of a vector autoregression, and its EM."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.models.autoregression import kalman, smoother
from mssr_torch.models.base import EMModel
from mssr_torch.models.design import Prepared
from mssr_torch.models.series.model import MIN_NOISE
from mssr_torch.models.statistics import COMMON_SUMS, Statistics, Weigher
from mssr_torch.numerics.context import own_numerics

# For each quantity: how many steps the diagonals of A and of Q are worth.
TRANSITION_STRENGTH = 0.25
INNOVATION_STRENGTH = 0.05
# The state also remembers the leading patterns of the step before, which gives them momentum across a gap.
MOMENTUM_PATTERNS = 6
# A fit allows one for every so many nodes: more would only repeat the nodes' own second lags, with their noise.
NODES_A_PATTERN = 6
# EM cannot raise a variance that starts near zero, so each starts at least this high.
LEAST_START = 10 * MIN_NOISE

_MATRIX_SUMS = "states", "cross", "innovations"


@dataclass
class Segments(Prepared):
    """b stretches of n even steps at the k nodes that report, which EM takes to be independent."""

    values: Tensor  # (b, n, k), less the mean, with NaN in the gaps
    volatility: Tensor  # (b, n)

    def __post_init__(self) -> None:
        self.counts = (~self.values.isnan()).sum((1, 2))

    @classmethod
    def of(cls, values: Tensor) -> "Segments":
        """Their volatility averages 1, so that Q is also right for steps without readings, such as a forecast's."""
        usual = values.diff(dim=1).square().nanmean((0, 1)).nan_to_num().clamp(min=MIN_NOISE)
        return cls(values, smoother.first_volatility(usual, values.transpose(0, 1)).T)

    def __getitem__(self, rows: slice) -> "Segments":
        return Segments(self.values[rows], self.volatility[rows])


class Dynamics(EMModel):
    """x_t = A x_{t−1} + η_t for k quantities, with η_t ~ N(0, w_t Q). They are read with noise.

    Attributes:
        transition: A, (s, s). After its k quantities x holds patterns of the step before, whose rows are fixed.
        innovation: Q, (k, k).
        stationary: the covariance of x, (s, s).
    """

    transition: Tensor
    innovation: Tensor
    stationary: Tensor

    def _add_state(self, n_states: int, n_patterns: int) -> None:
        with_patterns = n_states + min(n_states, n_patterns)
        self.register_buffer("noise_variance", torch.full((1,), LEAST_START))
        self.register_buffer("transition", torch.eye(with_patterns))
        self.register_buffer("innovation", torch.eye(n_states))
        self.register_buffer("stationary", torch.eye(with_patterns))

    @property
    def n_patterns(self) -> int:
        return len(self.transition) - len(self.innovation)

    def start_dynamics(self, series: Tensor) -> None:
        """From (b, n, k) stretches without gaps."""
        before = series[:, :-1].flatten(0, 1).double()
        after = series[:, 1:].flatten(0, 1).double()
        k = series.shape[2]

        # Every quantity starts with the same persistence, and no effect on the others.
        persistence = float(((after * before).sum() / before.square().sum().clamp(min=1e-12)).clamp(0, 0.98))
        patterns = torch.linalg.eigh(before.T @ before)[1].flip(1)[:, : self.n_patterns].T
        self.transition.zero_()[:, :k] = torch.cat([persistence * torch.eye(k, dtype=torch.float64), patterns])
        innovations = after - persistence * before
        states = torch.cat([after, before @ patterns.T], 1)
        for covariance, sample in (self.innovation, innovations), (self.stationary, states):
            covariance.copy_(sample.T @ sample / len(sample))
            covariance.diagonal().add_(LEAST_START)

    def state_space(self) -> kalman.StateSpace:
        innovation = torch.nn.functional.pad(self.innovation, (0, self.n_patterns, 0, self.n_patterns))
        return kalman.StateSpace(self.transition.cpu(), innovation.cpu(), self.stationary.cpu(), self.noise)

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
        parts = smoother.smooth_segments(model, values, surfaces.volatility.T, "sums")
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
        k = len(self.innovation)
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
        self.innovation.lerp_((scatter / n_steps).to(self.innovation), step_size)

        noise = (statistics["errors"] / statistics["points"].clamp(min=1)).clamp(min=MIN_NOISE)
        self.noise_variance.lerp_(noise.to(self.noise_variance), step_size)
