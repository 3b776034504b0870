"""Smoothing a long series in segments side by side, under a volatility that is estimated from its readings."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mssr_torch.kernels import Timeline
from mssr_torch.models.autoregression import kalman
from mssr_torch.models.baselines import at_even_steps
from mssr_torch.models.series.reporting import Regression
from mssr_torch.numerics import threads

# A step's volatility has a prior worth this many degrees of freedom, as in a Student t.
VOLATILITY_STRENGTH = 8.0
# Calm and stormy weather last, so a step shares its volatility with those around it, by these weights.
VOLATILITY_WINDOW = 0.1, 0.25, 0.7, 1.0, 0.7, 0.25, 0.1
# The steps in a segment. The smoother has forgotten a segment's edge after the margin.
SEGMENT = 320
MARGIN = 48
# Numbers that it may keep for the backward pass.
MAX_KEPT = 2**25


def step_numbers(timeline: Timeline) -> Tensor:
    """(n,) each date's whole step. A long break counts as two margins, which is as good as forever."""
    steps = (timeline.steps - timeline.steps[0]).round()
    return steps.diff(prepend=steps[:1]).clamp(max=2 * MARGIN).cumsum(0).long()


def volatility(squared_innovation: Tensor, degrees_of_freedom: Tensor) -> Tensor:
    """(n, b) w_t, from each step's squared innovation and its degrees of freedom."""
    squares = _in_window(squared_innovation)
    counts = _in_window(degrees_of_freedom).clamp(min=0)
    return (VOLATILITY_STRENGTH + squares) / (VOLATILITY_STRENGTH + counts)


def _in_window(values: Tensor) -> Tensor:
    weights = values.new_tensor(VOLATILITY_WINDOW)
    return torch.conv1d(values.T[:, None], weights[None, None], padding=len(weights) // 2)[:, 0].T


def first_volatility(usual: Tensor, values: Tensor) -> Tensor:
    """(n, b) from the changes in (n, b, k) values alone, whose squares are about ``usual`` for each of the k."""
    changes = values.diff(dim=0, prepend=values[:1] * torch.nan)
    squares = changes.square() / usual[: values.shape[2]]
    return volatility(squares.nansum(2), (~squares.isnan()).sum(2).to(values.dtype))


def smooth_segments(
    model: kalman.StateSpace, values: Tensor, volatility: Tensor, wanted: kalman.Wanted
) -> list[kalman.Smoothed]:
    """``kalman.smooth`` of (n, b, k) values, in as many parts as the memory and the threads ask for."""
    n, b, _ = values.shape
    s = len(model.transition)
    for_a_thread = -(-b // threads.count())
    size = max(1, min(MAX_KEPT // (2 * n * s * s), for_a_thread))
    parts = zip(values.split(size, 1), volatility.split(size, 1), strict=True)
    return threads.each(partial(_smooth_part, model, wanted), parts, values)


def _smooth_part(model: kalman.StateSpace, wanted: kalman.Wanted, part: tuple[Tensor, Tensor]) -> kalman.Smoothed:
    return kalman.smooth(model, *part, wanted)


class Smoother:
    """The ``Solver`` of an autoregression. The volatility is estimated once, from the readings, and then held.

    Args:
        levels: from the (n, k) readings of the nodes that report, to the part of them that is no autoregression.
    """

    converged = True

    def __init__(
        self,
        model: kalman.StateSpace,
        regression: Regression,
        timeline: Timeline,
        values: Tensor,
        levels: Callable[[Tensor], Tensor] = torch.zeros_like,
    ) -> None:
        self.levels = levels
        self.model = model
        self.regression = regression
        self.observed = ~values.isnan()
        self.step = step_numbers(timeline)

        n = int(self.step[-1]) + 1
        length = min(n, SEGMENT + 2 * MARGIN)
        cores = torch.arange(0, n if n > length else 1, SEGMENT)
        #: (length, b) the steps of each segment.
        self.segments = (cores - MARGIN).clamp(0, n - length) + torch.arange(length)[:, None]
        owner = (torch.arange(n) // SEGMENT).clamp(max=len(cores) - 1)
        #: For each step, its place in the segment whose core holds it, and that segment.
        self.home = torch.arange(n) - self.segments[0, owner], owner

        readings = values[:, regression.nodes]
        series = at_even_steps(readings, self.step)
        self.volatility = first_volatility(model.innovation.diagonal(), series[:, None])[:, 0]
        first = self._smooth(readings - levels(readings), "volatility")
        squares = self._joined([part.squared_innovation for part in first])
        counts = self._joined([part.degrees_of_freedom for part in first])
        self.volatility = volatility(squares[:, None], counts[:, None])[:, 0]
        self._variance: Tensor | None = None

    def _smooth(self, readings: Tensor, wanted: kalman.Wanted) -> list[kalman.Smoothed]:
        segments = at_even_steps(readings, self.step)[self.segments]
        return smooth_segments(self.model, segments, self.volatility[self.segments], wanted)

    def _joined(self, parts: list[Tensor]) -> Tensor:
        """Results by segment, as a row a step."""
        return torch.cat(parts, 1)[self.home]

    def mean(self, values: Tensor) -> Tensor:
        readings = values.where(self.observed, torch.nan)[:, self.regression.nodes].to(self.volatility.dtype)
        levels = self.levels(readings)
        parts = self._smooth(readings - levels, "states")
        self._variance = self._joined([part.variance for part in parts])[self.step]
        return (levels + self._joined([part.mean for part in parts])[self.step]) @ self.regression.loadings.T

    def variance(self, nodes: Tensor) -> Tensor:
        if self._variance is None:
            self.mean(torch.zeros(self.observed.shape))
        assert self._variance is not None
        return self.regression.variance(self._variance, nodes) + self.model.noise

    def prior_draw(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        states = kalman.draw(self.model, len(self.regression.nodes), self.volatility[:, None], generator)[:, 0]
        effects = self.regression.draw(states[self.step], generator)
        return effects, self.model.noise**0.5 * torch.randn(effects.shape, generator=generator, dtype=effects.dtype)
