"""Exponential smoothing: each place's forecast from its own recent past, averaged over a few state-space models.

A reading is a level plus noise, and the level moves as level' = persistence · level + drift + a step (Harvey 1989).
That covers a constant, a line, a random walk, a trend that bends or dies away, and a return to the mean. The Kalman
filter gives each model's likelihood, which is its weight.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models.baselines import Gaps, at_even_steps
from mssr_torch.models.decomposition import Decomposing
from mssr_torch.numerics import linalg

#: The filter runs over this many steps.
STEPS = 128
#: A later time is answered like this one.
LONGEST_LEAD = 100_000
#: The step's share of the variance of step and noise together.
STEP_SHARES = (0.01, 0.1, 0.4, 1.0)
#: The persistence of the level and of the drift. Then the variances of the drift at first and of its own steps,
#: over that of the level's step.
DYNAMICS = (
    (1, 1, 0, 0),  # no trend
    (1, 1, 0.1, 0),  # a weak one
    (1, 1, 2, 0),  # a strong one
    (1, 1, 2, 0.1),  # one that bends
    (1, 0.9, 2, 0.5),  # one that dies away (Gardner and McKenzie 1985)
    (0.7, 1, 0.2, 0),  # a return to a mean, which the drift holds
)
#: The next step cannot tell a trend from a smooth swing. So the errors at this lead count too,
FAR_LEAD = 16
#: and, as they overlap, this many of them count as one.
FAR_OVERLAP = 8
#: Each later reading discounts an error by this factor, so that the intervals follow the recent volatility.
DISCOUNT = 0.9

# (models, 1) each
_SHARE, _PERSISTENCE, _DAMPING, _DRIFT_PRIOR, _DRIFT_STEP = torch.tensor(
    [(share, *dynamics) for share, dynamics in itertools.product(STEP_SHARES, DYNAMICS)], dtype=torch.float64
).T[..., None]
_FAR_KEPT = _PERSISTENCE**FAR_LEAD
_FAR_DRIFTS = ((_PERSISTENCE * _DAMPING) ** torch.arange(FAR_LEAD)).sum(1, keepdim=True)


class State(NamedTuple):
    """(models, k) each. The variances are in units of the unknown variance of step and noise."""

    level: Tensor
    drift: Tensor
    level_variance: Tensor
    covariance: Tensor
    drift_variance: Tensor

    def predicted(self) -> "State":
        """One step on."""
        carried = _PERSISTENCE * self.covariance
        covariance = carried + self.drift_variance
        return State(
            _PERSISTENCE * self.level + self.drift,
            _DAMPING * self.drift,
            _PERSISTENCE**2 * self.level_variance + carried + covariance + _SHARE,
            _DAMPING * covariance,
            _DAMPING**2 * self.drift_variance + _DRIFT_STEP * _SHARE,
        )

    def ahead(self, leads: Tensor) -> tuple[Tensor, Tensor]:
        """(h, models, k) the mean and the variance of a reading, after that many steps."""
        exponents = torch.arange(int(leads.max()))[:, None, None]
        powers = _PERSISTENCE**exponents
        moves = powers * _DAMPING**exponents  # no model has both below 1
        drifts = moves.cumsum(0)
        steps = _SHARE * (powers.square() + _DRIFT_STEP * (drifts - moves).square()).cumsum(0)
        kept = _PERSISTENCE * powers[leads - 1]
        drifts = drifts[leads - 1]
        known = kept**2 * self.level_variance + 2 * kept * drifts * self.covariance + drifts**2 * self.drift_variance
        return kept * self.level + drifts * self.drift, known + steps[leads - 1] + (1 - _SHARE)

    @property
    def far_ahead(self) -> Tensor:
        """The mean after ``FAR_LEAD`` steps."""
        return _FAR_KEPT * self.level + _FAR_DRIFTS * self.drift

    @property
    def reading_variance(self) -> Tensor:
        return self.level_variance + (1 - _SHARE)

    def updated(self, error: Tensor, precision: Tensor) -> "State":
        """By a reading's error. The precision is zero where there is no reading."""
        level_gain = self.level_variance * precision
        drift_gain = self.covariance * precision
        return State(
            self.level + level_gain * error,
            self.drift + drift_gain * error,
            self.level_variance - level_gain * self.level_variance,
            self.covariance - level_gain * self.covariance,
            self.drift_variance - drift_gain * self.covariance,
        )


def _filtered(readings: Tensor) -> tuple[State, Tensor, Tensor]:
    """Each model's last state, its unknown variance and its log-likelihood, from (n, k) readings that begin at zero.

    That variance has an inverse gamma posterior, so an error has Student's t density (West and Harrison 1997).
    """
    is_read = ~readings.isnan()
    earlier = is_read.cumsum(0) - is_read.long()
    is_used = is_read & (earlier > 0)
    readings = readings.nan_to_num()
    zero = readings.new_zeros(len(_SHARE), readings.shape[1])
    noise = 1 - _SHARE + zero
    lost = 1 - _PERSISTENCE
    state = start = State(zero, zero, noise, lost * noise, _DRIFT_PRIOR * _SHARE + lost**2 * noise)
    last_start = int((earlier == 0).sum(0).max())

    floor = 1e-6 * readings.detach().square().mean(0)  # or an exact line would have no variance
    discounts = torch.where(is_used, DISCOUNT, 1.0)
    is_scored = is_used & (earlier > 1)
    freedom = zero[0]
    squares = deviance = zero
    far = [state.far_ahead]
    for row in range(1, len(readings)):
        state = state.predicted()
        error = readings[row] - state.level
        variance = state.reading_variance
        precision = is_used[row] / variance
        state = state.updated(error, precision)
        if row < last_start:  # a record begins at its first reading
            state = State(*(own.where(earlier[row] > 0, first) for own, first in zip(state, start, strict=True)))
        far.append(state.far_ahead)

        surprise = precision * error.square()
        freedom = discounts[row] * freedom
        squares = discounts[row] * squares
        usual = squares + floor
        deviance = deviance + is_scored[row] * ((variance * usual).log() + (freedom + 1) * (surprise / usual).log1p())
        freedom = freedom + is_used[row]
        squares = squares + surprise

    is_far = (is_read[FAR_LEAD:] & (earlier[:-FAR_LEAD] > 2))[:, None]
    misses = (is_far * (readings[FAR_LEAD:, None] - torch.stack(far)[:-FAR_LEAD]).abs()).sum(0)
    deviance = deviance + is_far.sum(0) / FAR_OVERLAP * (misses.square() + floor).log()
    return state, (squares + floor) / (freedom - 2).clamp(min=1), -deviance / 2


def smoothed_forecast(values: Tensor, leads: Tensor) -> tuple[Tensor, Tensor]:
    """The (h, k) means and standard deviations at (h,) leads from 1.

    The (n, k) values are float64, at even steps, with NaN in the gaps. Each column needs three, and not all the same.
    """
    first = values.gather(0, values.isnan().cummin(0).values.sum(0, keepdim=True))
    state, scale, log_likelihood = _filtered((values.nan_to_num() - first).masked_fill(values.isnan(), torch.nan))
    means, variances = state.ahead(leads.clamp(max=LONGEST_LEAD))
    weights = log_likelihood.softmax(0)
    mean = (weights * means).sum(1)
    variance = (weights * (scale * variances + (means - mean[:, None]).square())).sum(1)
    return first + mean, variance.sqrt()


class ExponentialSmoothing(Decomposing):
    """Forecasts what the mean's cycles leave, with any further pattern that its last cycles show."""

    kind = "exponential smoothing"

    @property
    def memory(self) -> int:
        return max(STEPS, 4 * int(self.seasons[-1]))

    def forward(self, gaps: Gaps) -> Tensor:
        return self.with_deviations(gaps)[0]

    def with_deviations(self, gaps: Gaps) -> tuple[Tensor, Tensor]:
        assert gaps.days is not None
        days = gaps.days - gaps.days[~gaps.values.isnan().all(1)][-1]
        steps = (days / self.step).round().long()
        is_past = (days <= 0) & (steps > -self.memory)
        is_ahead = days > 0
        cycles = (gaps.prior - gaps.slope * days[:, None].to(gaps.prior)).expand_as(gaps.values)
        past = at_even_steps((gaps.values - cycles)[is_past], steps[is_past])

        recent = gaps.values[is_past & (steps > -STEPS)]
        varies = (recent < recent.nan_to_num(-torch.inf).amax(0)).any(0)
        is_able = varies & ((~past[-STEPS:].isnan()).sum(0) >= 3)
        nodes = (gaps.wanted[is_ahead].any(0) & is_able).nonzero()[:, 0]
        leads = steps[is_ahead].clamp(min=1)
        mean = torch.full_like(gaps.values, torch.nan)
        std = torch.full_like(gaps.values, torch.nan)
        for part in linalg.chunks(len(nodes), (16 + len(leads)) * len(_SHARE)):
            cells = is_ahead.nonzero(), nodes[part]
            own_mean, own_std = self._forecast(past[:, nodes[part]].double(), leads)
            mean[cells] = cycles[cells] + own_mean.to(mean)
            std[cells] = own_std.detach().to(std)
        return mean, std

    def _forecast(self, past: Tensor, leads: Tensor) -> tuple[Tensor, Tensor]:
        """(leads, k) each, from (n, k) values at even steps."""
        pattern, following = self.patterns(past)
        mean, std = smoothed_forecast((past - pattern)[-STEPS:], leads)
        return mean + sum(cycle[(leads - 1) % len(cycle)] for cycle in following), std
