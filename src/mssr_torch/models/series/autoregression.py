"""Few nodes and many dates: b follows a vector autoregression whose shocks come in calm and stormy spells."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.models import linalg, threads
from mssr_torch.models.covariance.base import Components
from mssr_torch.models.design import Prepared
from mssr_torch.models.series import kalman
from mssr_torch.models.series.axes import Timeline
from mssr_torch.models.series.base import MIN_NOISE, SeriesCovariance, Solver, as_excerpts
from mssr_torch.models.series.factors import Patterns, White
from mssr_torch.models.series.terms import Term
from mssr_torch.models.statistics import Statistics, Weigher

# A step's scale has a prior worth this many degrees of freedom, as in a Student t, and is shared with the steps
# around it by these weights.
SCALE_STRENGTH, SPELL = 8.0, (0.1, 0.25, 0.7, 1.0, 0.7, 0.25, 0.1)
# For each node: how many steps the diagonal of A, and of Q, are worth.
TRANSITION_STRENGTH, INNOVATION_STRENGTH = 0.25, 0.05
# The state also remembers the leading patterns of the step before, which gives them momentum across a gap.
MOMENTUM_PATTERNS = 6
# The smoother runs on segments side by side. It has forgotten a segment's edge after this many steps.
SEGMENT, MARGIN = 320, 48
# Numbers that it may keep for the backward pass.
MAX_KEPT = 2**25


class Autoregression(SeriesCovariance):
    """x_t = A x_{t−1} + η_t at the k nodes that report, with η_t ~ N(0, w_t Q). The others are kriged from them.

    Attributes:
        nodes: (k,) those that report.
        transition: A, (s, s). After its k nodes x holds patterns of the step before, whose rows are fixed.
        innovation: Q, (k, k).
        stationary: the covariance of x, (s, s).
        loadings: (d, k) b's regression on the k nodes.
        leftover: (d, d) a root of the covariance that this leaves; zero at the k nodes.
    """

    kind = "autoregression"
    nodes: Tensor
    transition: Tensor
    innovation: Tensor
    stationary: Tensor
    loadings: Tensor
    leftover: Tensor

    def __init__(self, basis: Basis, n_components: int, n_states: int, **series: Any) -> None:
        super().__init__(basis, n_components, **series)
        self.register_buffer("nodes", torch.arange(n_states))
        full = n_states + min(n_states, MOMENTUM_PATTERNS)
        for name, size in (("transition", full), ("innovation", n_states), ("stationary", full)):
            self.register_buffer(name, torch.eye(size, dtype=torch.float32))
        self.register_buffer("loadings", torch.zeros(basis.n_nodes, n_states, dtype=torch.float32))
        self.register_buffer("leftover", torch.zeros(basis.n_nodes, basis.n_nodes, dtype=torch.float32))

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"n_states": len(self.nodes)}

    def start_from(self, nodes: Tensor, within: Tensor, series: Tensor) -> None:
        """From the (d, d) covariance within a date, and an (n, k) series without gaps at (k,) nodes."""
        within, series, k = within.double(), series.double(), len(nodes)
        loadings = torch.cholesky_solve(within[nodes], linalg.cholesky(within[nodes][:, nodes])).T
        loadings[nodes] = torch.eye(k, dtype=torch.float64)
        values, vectors = torch.linalg.eigh(within - loadings @ within[nodes])
        leftover = (vectors * values.clamp(min=0).sqrt()).index_fill_(0, nodes, 0)
        persistence = float(((series[1:] * series[:-1]).sum() / series.square().sum().clamp(min=1e-12)).clamp(0, 0.98))
        shocks, floor = series[1:] - persistence * series[:-1], 10 * MIN_NOISE * torch.eye(k)
        self.nodes, self.loadings, self.leftover = nodes, loadings.float(), leftover.float()
        patterns, eye = torch.linalg.eigh(series.T @ series)[1].flip(1)[:, :MOMENTUM_PATTERNS].T, torch.eye(k)
        self.transition.zero_()[:, :k] = torch.cat([persistence * eye, patterns.float()])
        states = torch.cat([series[1:], series[:-1] @ patterns.T], 1).float()
        self.innovation = (shocks.T @ shocks / len(shocks) + floor).float()
        self.stationary = states.T @ states / len(states) + 10 * MIN_NOISE * torch.eye(states.shape[1])

    def state_space(self, noise: float) -> kalman.StateSpace:
        more = len(self.transition) - len(self.nodes)
        innovation = torch.nn.functional.pad(self.innovation, (0, more, 0, more))
        return kalman.StateSpace(self.transition, innovation, self.stationary, noise)

    def first_scales(self, values: Tensor) -> Tensor:
        """(n, b) from the changes in (n, b, k) values alone."""
        changes = (values.diff(dim=0, prepend=values[:1] * torch.nan)).square() / self.innovation.diagonal()
        return scales(changes.nansum(2), (~changes.isnan()).sum(2).float())

    def within_a_date(self) -> Sequence[Term]:
        k = len(self.nodes)
        root = torch.cat([self.loadings @ linalg.cholesky(self.stationary[:k, :k]), self.leftover], 1)
        return [Term(Patterns.of(root), White()), Term(White(), White(), MIN_NOISE)]

    def solver(self, timeline: Timeline, values: Tensor, noise: float) -> Solver:
        return Smoother(self, timeline, values, noise)

    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(("states", "cross", "shocks"), tuple(self.transition.shape)) | {"errors": (), "steps": ()}

    def expect(self, design: Prepared, components: Components, chosen: slice, weigh: Weigher, into: Statistics) -> None:
        values, model = as_excerpts(design).values.transpose(0, 1), self.state_space(float(components.noise[0]))
        parts = _in_batches(model, values, self.first_scales(values))
        weigh(torch.cat([p.distance for p in parts])[:, None], torch.cat([p.log_det for p in parts])[:, None])
        for name in ("states", "cross", "shocks", "errors"):
            into[name][0] += sum(getattr(part, name) for part in parts)
        into["steps"][0] += (len(values) - 1) * values.shape[1]

    def maximise(
        self, statistics: Statistics, components: Components, expected: Tensor, damping: float, expand: bool
    ) -> None:
        """Regress the shocks on the states. Each node's own past is the prior of its row of A."""
        states, cross, shocks, errors, steps = (statistics[name][0].cpu() for name in self.statistic_shapes())
        k, share, eye = len(self.nodes), 1 / (1 + damping), torch.eye(len(states), dtype=torch.float64)
        old, cross, shocks, squares = self.transition[:k].double(), cross[:k], shocks[:k, :k], states.diagonal()[:k]
        own = eye[:k] * ((old @ states + cross).diagonal() / squares).clamp(-1, 1)[:, None]
        ridge = TRANSITION_STRENGTH * k * squares.mean() / steps * eye
        change = share * torch.linalg.solve(states + ridge, (cross + (own - old) @ ridge).T).T
        scatter = shocks - change @ cross.T - cross @ change.T + change @ states @ change.T
        scatter = (scatter + scatter.T) / 2 + INNOVATION_STRENGTH * k * scatter.diagonal().diag() / steps
        self.transition[:k] = old + change
        # Or a long gap could blow up.
        self.transition /= max(1.0, float(torch.linalg.eigvals(self.transition).abs().max()))
        self.innovation.lerp_((scatter / steps).float(), share)
        noise = (errors / statistics["points"][0].clamp(min=1)).clamp(min=MIN_NOISE)
        components.noise.lerp_(noise.to(components.noise), share)


def scales(energy: Tensor, seen: Tensor) -> Tensor:
    """(n, b) w_t from each step's squared shock and its degrees of freedom."""
    both = torch.stack([energy, seen]).mT.flatten(0, 1)[:, None]
    sums = torch.conv1d(both, energy.new_tensor(SPELL)[None, None], padding=len(SPELL) // 2).view(2, *energy.T.shape)
    return ((SCALE_STRENGTH + sums[0]) / (SCALE_STRENGTH + sums[1].clamp(min=0))).T


def _in_batches(model: kalman.StateSpace, values: Tensor, weights: Tensor) -> list[kalman.Smoothed]:
    (n, b), k = values.shape[:2], len(model.transition)
    size = max(1, min(MAX_KEPT // (2 * n * k * k), -(-b // threads.count()) if k > 48 else b))
    return threads.each(
        lambda part: kalman.smooth(model, values[:, part], weights[:, part]), linalg.chunks(b, 1, size), values
    )


def lattice(timeline: Timeline) -> Tensor:
    """(n,) each date's step. A long break counts as two margins, which is as good as forever."""
    steps = (timeline.positions[:, 0] - timeline.positions[0, 0]).round()
    return steps.diff(prepend=steps[:1]).clamp(max=2 * MARGIN).cumsum(0).long()


def on_lattice(values: Tensor, step: Tensor) -> Tensor:
    """(n, k) values as a row a step: the mean of those at one step, and NaN where there are none."""
    sums, counts = (
        x.new_zeros(int(step[-1]) + 1, x.shape[1]).index_add_(0, step, x)
        for x in (values.nan_to_num(), (~values.isnan()).float())
    )
    return sums / counts


class Smoother:
    """The ``Solver`` of an autoregression. The scales are estimated once, from the readings, and then held."""

    converged = True

    def __init__(self, part: Autoregression, timeline: Timeline, values: Tensor, noise: float) -> None:
        self.part, self.model, self.observed = part, part.state_space(noise), ~values.isnan()
        self.step = lattice(timeline)
        n = int(self.step[-1]) + 1
        length = min(n, SEGMENT + 2 * MARGIN)
        cores = torch.arange(0, n if n > length else 1, SEGMENT)
        #: (length, b) the steps of each segment; and for each step, its segment and its place there.
        self.segments = (cores - MARGIN).clamp(0, n - length) + torch.arange(length)[:, None]
        owner = (torch.arange(n) // SEGMENT).clamp(max=len(cores) - 1)
        self.home = torch.arange(n) - self.segments[0, owner], owner
        self.scales = part.first_scales(on_lattice(values[:, part.nodes], self.step)[:, None])[:, 0]
        first = self._smooth(values)
        self.scales = scales(first["energy"][:, None], first["seen"][:, None])[:, 0]
        self._variance: Tensor | None = None

    def _smooth(self, values: Tensor) -> dict[str, Tensor]:
        states = on_lattice(values.where(self.observed, torch.nan)[:, self.part.nodes].float(), self.step)
        parts = _in_batches(self.model, states[self.segments], self.scales[self.segments])
        return {
            name: torch.cat([getattr(p, name) for p in parts], 1)[self.home]
            for name in ("mean", "variance", "energy", "seen")
        }

    def mean(self, values: Tensor) -> Tensor:
        found = self._smooth(values)
        self._variance = found["variance"][self.step]
        return found["mean"][self.step] @ self.part.loadings.T

    def variance(self, nodes: Tensor) -> Tensor:
        if self._variance is None:
            self.mean(torch.zeros(self.observed.shape))
        assert self._variance is not None
        # Exact at the nodes that report. Elsewhere their errors are taken to be independent.
        kriged = self._variance.clamp(min=0) @ self.part.loadings[nodes].square().T
        return kriged + self.part.leftover[nodes].square().sum(1) + self.model.noise

    def prior_draw(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float32)

        part, model, k = self.part, self.model, len(self.part.nodes)
        states = torch.zeros(len(self.scales), len(model.start), dtype=torch.float32)
        states[:, :k] = normal(len(states), k) @ linalg.cholesky(part.innovation).T * self.scales[:, None].sqrt()
        states[0] = linalg.cholesky(model.start) @ normal(len(model.start))
        for t in range(1, len(states)):
            states[t].addmv_(model.transition, states[t - 1])
        effects = states[self.step, :k] @ part.loadings.T + normal(*self.observed.shape) @ part.leftover.T
        return effects, model.noise**0.5 * normal(*self.observed.shape)
