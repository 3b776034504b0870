"""Finding the cycles and the trend that a record supports, and each place's own share in them."""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from mssr_torch.models.baselines import local_mean
from mssr_torch.numerics import linalg, threads
from mssr_torch.surfaces.seasons import Seasons

# So many numbers stay in the cache.
CACHED = 2**17


@dataclass(frozen=True)
class SeasonSettings:
    #: A cycle must be there about twice, and have more than this many steps.
    min_repeats: float = 1.9
    min_steps: float = 3.0
    #: One that is not the calendar's must be there this often, with a peak this many times the power around it.
    min_found_repeats: float = 3.0
    peak: float = 15.0
    #: It may be of whole steps if that changes its repeats in the record by less than this.
    whole_repeats: float = 0.25
    #: A tide has several. So they are sought this many times, and must hold this share of what the others leave.
    searches: int = 3
    further_share: float = 0.03
    #: The numbers of harmonics that are tried. A rush hour needs the highest.
    ladder: tuple[int, ...] = (1, 2, 3, 4, 6, 9, 14, 20, 30, 45)
    #: More than these are slow to try, so the search ends once two numbers in a row have gained nothing.
    cheap_harmonics: int = 14
    #: All are tried after a shorter cycle that explains this much: a weekend's weaker rush lies in high harmonics.
    strong: float = 0.3
    #: More harmonics must lower the held-out squared error by this share, and by this many standard errors.
    min_gain: float = 0.005
    min_evidence: float = 2.0
    #: A trend must gain this much on the last third of the record and on the first. Wandering seldom does both.
    min_trend_gain: float = 0.05
    min_trend_dates: int = 12
    #: Dates are held out in runs, since neighbours are alike: this many runs, dealt into this many folds.
    runs: int = 30
    folds: int = 5
    #: This many places settle the choice.
    places: int = 24
    #: The ridge on each wave is worth this many readings.
    ridge: float = 1.0
    #: A date whose squared misfit is above this many times the median counts for less, in proportion.
    ordinary: float = 3.0


SETTINGS = SeasonSettings()


class Found(NamedTuple):
    seasons: Seasons
    strengths: list[float]  # for each cycle, the share of the held-out squared error that it removes


def date_weights(misfits: Tensor) -> Tensor:
    """(n,) from (n, d) misfits with NaN in the gaps: 1 for an ordinary date, and less for a wild one."""
    squares = misfits.new_empty(len(misfits))
    for dates in linalg.chunks(len(misfits), misfits.shape[1], CACHED):
        squares[dates] = misfits[dates].square().nanmean(1)
    return (SETTINGS.ordinary * squares.nanmedian() / squares).nan_to_num(1.0).clamp(max=1)


def _with_constant(waves: Tensor) -> Tensor:
    return torch.nn.functional.pad(waves.double(), (1, 0), value=1)


def _normal_equations(values: Tensor, design: Tensor, weights: Tensor) -> Tensor:
    """(d, k, k + 1) each place's Gram matrix, with the right-hand side as a last column."""
    weighted = design * weights[:, None]
    is_read = (~values.isnan()).T.double()
    if len(is_read) < design.shape[1]:  # the same sums, by way of the smaller array
        grams = (is_read[:, None] * weighted.T) @ design
    else:
        grams = torch.tensordot(is_read, weighted[:, :, None] * design[:, None], 1)
    right = values.T.double().nan_to_num() @ weighted
    return torch.cat([grams, right[..., None]], 2)


def _solved(equations: Tensor) -> Tensor:
    """(k, d) coefficients. The first, the constant's, has next to no ridge."""
    ridge = SETTINGS.ridge * torch.eye(equations.shape[1], dtype=equations.dtype)
    ridge[0, 0] = 1e-6
    return torch.linalg.solve(equations[..., :-1] + ridge, equations[..., -1]).T


def regression(values: Tensor, waves: Tensor, weights: Tensor) -> Tensor:
    """(1 + k, d) of each place's (n, d) values, with NaN in the gaps, on a constant and (n, k) waves."""
    design = _with_constant(waves)
    parts = [values[:, part] for part in linalg.chunks(values.shape[1], len(design) + design.shape[1] ** 2)]
    solved = threads.each(lambda part: _solved(_normal_equations(part, design, weights)), parts, values)
    return torch.cat(solved, 1).to(values)


def fitted(coefficients: Tensor, waves: Tensor) -> Tensor:
    """(n, d) from ``regression``'s result."""
    return coefficients[0] + waves.to(coefficients) @ coefficients[1:]


def wandering(anomalies: Tensor, days: Tensor, period: float) -> Tensor:
    """(n, d) the part of (n, d) anomalies that moves more slowly than a cycle of this period."""
    return local_mean(anomalies, days, period / 2, strength=1e-3)


def profiles(values: Tensor, days: Tensor, seasons: Seasons) -> Tensor:
    """(k, d) each place's coefficients on the seasons' k waves, from (n, d) values at (n,) times.

    Places are read on different dates, so the weather that a date shares is taken out first, and fitted once for all.
    A wandering level is taken out too, or the gaps would turn some of it into a cycle.
    """
    waves = seasons.waves(days)
    own = values.nanmean(0)
    weights = date_weights(values - own)
    for turn in range(3):
        levels = (values - own).nanmean(1, keepdim=True)
        shared = regression(levels, waves, weights)
        coefficients = regression(values - levels, waves, weights)
        own = fitted(coefficients, waves)
        misfits = values - own - fitted(shared, waves)
        weights = date_weights(misfits)
        if seasons.periods and turn < 2:
            values = values - wandering(misfits, days, min(seasons.periods))
    return (coefficients + shared)[1:]


class _Judge:
    """Scores seasons by each of a few places' own regression, on dates that it has not seen."""

    def __init__(self, values: Tensor, days: Tensor) -> None:
        counts = (~values.isnan()).sum(0)
        places = (counts >= counts.max() / 2).nonzero()[:, 0]
        places = places[values[:, places].nanmean(0).argsort()]  # so that the order of the places does not matter
        values = values[:, places[:: 1 + len(places) // SETTINGS.places]]
        is_read = ~values.isnan().all(1)
        self.values = values[is_read]
        self.days = days[is_read]
        self.weights = date_weights(self.values - self.values.nanmedian(0).values)
        self.position = torch.arange(len(self.days)) / len(self.days)

    def without_wandering(self, period: float) -> "_Judge":
        """A judge for cycles of this period. Beside a level that wanders far, even a clear one would gain little."""
        other = copy(self)
        anomalies = self.values - self.values.nanmean(0)
        other.values = anomalies - wandering(anomalies, self.days, period)
        other.weights = date_weights(other.values)
        return other

    def errors(self, seasons: Seasons, fold: Tensor) -> Tensor:
        """(folds,) the weighted squared error of each fold's dates, under a fit to the others."""
        design = _with_constant(seasons.waves(self.days))
        folds = [fold == k for k in fold.unique()]
        parts = [_normal_equations(self.values[own], design[own], self.weights[own]) for own in folds]
        total = torch.stack(parts).sum(0)
        misfits = [
            self.values[own] - design[own] @ _solved(total - part) for own, part in zip(folds, parts, strict=True)
        ]
        return torch.stack(
            [self.weights[own].double() @ x.square().nansum(1) for own, x in zip(folds, misfits, strict=True)]
        )

    def error(self, seasons: Seasons) -> Tensor:
        # Dealt in turn, the runs could fall in with a cycle, and one fold would hold every Sunday.
        folds = torch.randperm(SETTINGS.runs, generator=torch.Generator().manual_seed(0)) % SETTINGS.folds
        return self.errors(seasons, folds[(self.position * SETTINGS.runs).long()])

    def with_trend(self, seasons: Seasons) -> Seasons:
        """With a trend, if that is supported."""
        half = float(self.days[-1] - self.days[0]) / 2
        if len(self.days) < SETTINGS.min_trend_dates or not half:
            return seasons
        sloping = replace(seasons, trend=(float(self.days[0]) + half, half / 2))
        thirds = (3 * self.position).long()
        ratios = self.errors(sloping, thirds) / self.errors(seasons, thirds)
        return sloping if ratios[[0, 2]].max() < 1 - SETTINGS.min_trend_gain else seasons


def _evident_periods(values: Tensor, days: Tensor, step: float, known: Seasons) -> list[float]:
    """Up to two periods, the shorter first, with a clear peak in the periodogram of (n, d) values less ``known``."""
    steps = ((days - days[0]) / step).round().long()
    n = int(steps[-1]) + 1
    if not 16 <= n <= 20 * len(days):
        return []
    waves = replace(known, trend=(float(days.mean()), float(days.std()))).waves(days)
    anomalies = values - fitted(regression(values, waves, torch.ones(len(days))), waves)
    series = values.new_zeros(n, values.shape[1]).index_put((steps,), anomalies.nan_to_num())
    fine = 8  # frequencies for each that the record resolves
    power = torch.fft.rfft(series * torch.hann_window(n, False)[:, None], fine * n, 0).abs().square()
    power = (power / power.mean(0)).nanmean(1)
    around = scipy.ndimage.median_filter(power[::fine].numpy(), 15, mode="mirror").repeat(fine)[: len(power)]
    repeats = torch.arange(len(power)) / fine
    is_peak = (power > SETTINGS.peak * torch.from_numpy(around)) & (power >= power.roll(1)) & (power > power.roll(-1))
    is_peak &= repeats >= SETTINGS.min_found_repeats
    if known.periods:  # under this window, a wave alone would peak at n / 3
        is_peak &= power > SETTINGS.further_share * n / 3
    for frequency in known.frequencies:  # a wave whose size changes leaves peaks beside its own
        is_peak &= (repeats - n * step * frequency).abs() > 2
    found: list[float] = []
    while is_peak.any() and len(found) < 2:
        k = int((power * is_peak).argmax())
        before, top, after = power.roll(1 - k)[:3].log().tolist()
        count = (k + (before - after) / (2 * (before - 2 * top + after))) / fine  # the top of their parabola
        found.append(n / count)
        is_peak &= (repeats - count * (repeats / count).round()).abs() >= 1  # no harmonic of it
    return sorted(step * period for period in found)


def _is_better(error: Tensor, lowest: Tensor) -> bool:
    """Whether the first of two (folds,) errors is clearly the lower."""
    gains = 1 - error / lowest
    is_steady = gains.mean() > SETTINGS.min_evidence * gains.std() / len(gains) ** 0.5
    return bool(is_steady and error.sum() < (1 - SETTINGS.min_gain) * lowest.sum())


def _with_cycle(judge: _Judge, found: Found, period: float, step: float) -> Found:
    """With as many of a cycle's harmonics as clearly predict held-out dates better, which may be none."""
    if not float(judge.days[-1] - judge.days[0]) / SETTINGS.min_repeats > period > SETTINGS.min_steps * step:
        return found
    best = before = found.seasons
    steady = judge.without_wandering(period)
    lowest = steady.error(before)
    has_strong = max(found.strengths, default=0) >= SETTINGS.strong
    failures = 0
    most = int(1.01 * period / (2 * step))
    for harmonics in sorted({min(count, most) for count in SETTINGS.ladder}):
        error = steady.error(trial := before.with_cycle(period, harmonics))
        failures = 0 if _is_better(error, lowest) else failures + 1
        if not failures:
            best = trial
            lowest = error
        elif failures >= 2 and harmonics >= SETTINGS.cheap_harmonics and not has_strong:
            break
    if best is before:
        return found
    return Found(best, [*found.strengths, max(0.0, float(1 - judge.error(best).sum() / judge.error(before).sum()))])


def _with_evident_cycle(judge: _Judge, found: Found, period: float, step: float) -> Found:
    """A cycle is most often of whole steps. So it is rounded to those, unless that clearly predicts worse."""
    exact = _with_cycle(judge, found, period, step)
    whole = step * round(period / step)
    if float(judge.days[-1] - judge.days[0]) * abs(1 / whole - 1 / period) >= SETTINGS.whole_repeats:
        return exact
    rounded = _with_cycle(judge, found, whole, step)
    return exact if _is_better(judge.error(exact.seasons), judge.error(rounded.seasons)) else rounded


def _with_cycles(judge: _Judge, first: list[float], calendar: list[float], step: float) -> Found:
    """Some evident periods ``first``, then the calendar's, and then any that are evident in what those leave."""
    found = Found(judge.with_trend(Seasons()), [])
    for period in first:
        found = _with_evident_cycle(judge, found, period, step)
    for period in calendar:
        found = _with_cycle(judge, found, period, step)
    for _ in range(SETTINGS.searches):
        before = found
        for period in _evident_periods(judge.values, judge.days, step, found.seasons):
            found = _with_evident_cycle(judge, found, period, step)
        if found is before:
            break
    return found


def find_seasons(values: Tensor, days: Tensor, step: float, year: float | None) -> Found:
    """Of (n, d) values with NaN in the gaps, at (n,) rising times. Without a ``year``, those are plain numbers."""
    judge = _Judge(values, days)
    calendar = [] if year is None else [1.0, 7.0, year]
    found = _with_cycles(judge, [], calendar, step)
    if {*calendar} & {*found.seasons.periods}:  # one of their harmonics may have stood in for a cycle that is near it
        span = float(days[-1] - days[0])
        evident = _evident_periods(judge.values, judge.days, step, Seasons())
        if own := [period for period in evident if all(abs(span / period - span / other) > 1 for other in calendar)]:
            other = _with_cycles(judge, own, calendar, step)
            found = other if _is_better(judge.error(other.seasons), judge.error(found.seasons)) else found
    return found._replace(seasons=judge.with_trend(replace(found.seasons, trend=None)))
