"""Choosing among the models of a series on held-out values, and calibrating the winner there."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models import MixtureSSR
from mssr_torch.models.series.axes import Geometry
from mssr_torch.models.series.inference import Posterior, Window, series_part, windows
from mssr_torch.models.series.kernels import MAX_LEARNED_WINDOW
from mssr_torch.recipes.series.candidates import Candidates
from mssr_torch.selection.baselines import iterated_eof
from mssr_torch.selection.budget import Budget
from mssr_torch.selection.calibration import Calibration, by_channel, cautious_spread
from mssr_torch.selection.gaps import hide_like_gaps
from mssr_torch.training.engine import Engine, Fit

# The share of the readings that is held out, and of the dates that are held out whole.
HELD_OUT, WHOLE_DATES = 0.1, 0.04
# A date's errors go together, so this many are held out if the series can spare one in so many.
ENOUGH_DATES, SPARE_ONE_IN = 8, 6
# Fewer dates than this cannot show that time does not matter, nor teach a covariance along either axis.
FEW_DATES = 12
# A covariance between dates needs this many pixels a date; an autoregression this many dates a node, and few nodes.
PIXELS_A_DATE, DATES_A_NODE, MAX_STATES = 20, 8, 160
# What a covariance between dates must gain on fresh blocks, in nats a reading. A little comes from the pixels it saw.
MIN_DATES_GAIN = 0.05
# Patterns are tried where they alone come within this factor of the kernels' error; and, since they can pay even
# where they do not, on every series of up to this many cells.
PATTERNS_PROMISE, FEW_CELLS = 1.15, 400_000
# The kernels must beat an autoregression by this factor, since it fills several times faster.
KERNELS_LEAD = 0.9
# Enough cells to calibrate on, and enough windows of a long record to score the kernels on.
CALIBRATION_CELLS, SCORED_WINDOWS = 150_000, 5


class Trial(NamedTuple):
    """A candidate, and its fill of the training values; NaN in the windows that were not solved."""

    name: str
    fit: Fit
    filled: Tensor
    solved: list[tuple[Window, Posterior]]


def has_pixels_for_dates(values: Tensor, geometry: Geometry) -> bool:
    n, pixels = len(values), int((~values.isnan()).any(0).sum()) // geometry.channels
    return geometry.kind != "points" and FEW_DATES <= n <= MAX_LEARNED_WINDOW and pixels >= max(1024, PIXELS_A_DATE * n)


class Contest:
    """Of (n, d) standardised values with NaN in the gaps, at (n,) rising times or none."""

    def __init__(
        self,
        engine: Engine,
        values: Tensor,
        days: Tensor | None,
        geometry: Geometry,
        learns_noise: bool,
        budget: Budget,
    ) -> None:
        generator, observed = torch.Generator().manual_seed(engine.seed()), ~values.isnan()
        hidden = hide_like_gaps(observed, geometry.positions, HELD_OUT, generator)
        self.values, self.days, self.truth = values, days, values.where(hidden, torch.nan)
        if days is not None and len(values) >= FEW_DATES:
            live = observed.any(1).nonzero()[:, 0]
            count = max(round(WHOLE_DATES * len(live)), min(ENOUGH_DATES, len(live) // SPARE_ONE_IN))
            whole = live[
                ((torch.arange(count) + torch.rand(count, generator=generator)) * len(live) / count)
                .long()
                .clamp(max=len(live) - 1)
            ]
            hidden[whole], self.truth[whole] = observed[whole], torch.nan
        self.hidden = hidden & (observed & ~hidden).any()
        self.train = values.masked_fill(self.hidden, torch.nan)
        self.candidates = Candidates(engine, self.train, days, geometry, learns_noise, budget)

    def error(self, filled: Tensor) -> float:
        return float((filled - self.truth).square().nanmean().sqrt().nan_to_num(math.inf))

    def _try(self, name: str, fit: Fit, most: int | None = None) -> Trial:
        """Fill the training values, or the ``most`` windows that hide the most."""
        model, days, filled = fit.model.cpu(), self.days, torch.full_like(self.train, torch.nan)
        every, solved = list(windows(len(filled), series_part(model).window(), days is not None)), []
        every.sort(key=lambda window: int(self.truth[window.whole][window.core].isfinite().sum()), reverse=True)
        for window in every[:most]:
            posterior = Posterior(model, self.train[window.whole], None if days is None else days[window.whole], False)
            filled[window.whole][window.core] = posterior.mean()[window.core]
            solved.append((window, posterior))
        return Trial(name, fit, filled, solved)

    def _better(self, first: Trial, second: Trial, lead: float = 1.0) -> Trial:
        both = first.filled.isfinite() & second.filled.isfinite()
        ours, theirs = (self.error(trial.filled.where(both, torch.nan)) for trial in (first, second))
        return first if ours <= lead * theirs else second

    def run(self, blank: MixtureSSR) -> tuple[MixtureSSR, Trial]:
        """Kernels, against a covariance learned along the axis that the other repeats most often."""
        candidates, train = self.candidates, self.train
        kernels = candidates.fit_terms(candidates.with_broad_mean(blank), "kernels")
        if self._suits_autoregression(blank):
            model = candidates.with_mean(kernels.model, candidates.rough_fill(kernels.model))
            rival = self._try("autoregression", candidates.fit_autoregression(model))
            best = self._better(self._try("kernels", kernels, most=SCORED_WINDOWS), rival, KERNELS_LEAD)
            return (rival.fit.model if best is rival else model), best
        geometry = series_part(blank).geometry  # with channels, such terms double the time for 2%
        if self.days is not None and geometry.channels == 1 and has_pixels_for_dates(train, geometry):
            learned, seed = candidates.fit_dates(kernels.model), candidates.engine.seed()
            gain = candidates.block_score(learned.model, seed) - candidates.block_score(kernels.model, seed)
            if gain > MIN_DATES_GAIN:  # such terms hold each pixel's mean already
                best = self._try("dates", Fit(candidates.blend(kernels.model, learned.model), learned.progress))
                return best.fit.model, best
        first = self._try("kernels", kernels)
        model = candidates.with_mean(kernels.model, first.filled) if len(train) > 1 else kernels.model
        if (series := self._for_patterns(first)) is not None:
            rival = self._try("patterns", candidates.fit_patterns(model, series))
            if self._better(first, rival) is rival:
                return rival.fit.model, rival
        return model, first

    def _suits_autoregression(self, model: MixtureSSR) -> bool:
        part, seen = series_part(model), ~self.train.isnan()
        n, k = int(seen.any(1).sum()), int(seen.any(0).sum())
        if self.days is None or part.step is None or k > MAX_STATES or n < DATES_A_NODE * k:
            return False
        gaps = self.days.diff() / part.step
        even = ((gaps - gaps.round()).abs() < 0.25).float().mean() > 0.95 and gaps.median() < 1.5
        return bool(even) and n >= 8 * FEW_DATES and part.geometry.size <= 8 * MAX_STATES

    def _for_patterns(self, first: Trial) -> Tensor | None:
        """The better of two fills to take patterns from, if they are worth a try."""
        seen = ~self.train.isnan()
        if seen.any(1).sum() < FEW_DATES or seen.any(0).sum() < 6:
            return None
        by_eof = iterated_eof(self.train, self.truth).where(seen.any(0) & seen.any(1, keepdim=True), first.filled)
        ratio = self.error(by_eof) / max(self.error(first.filled), 1e-9)
        is_cheap = self.train.numel() <= FEW_CELLS and not self.candidates.budget.is_hurried
        return by_eof if ratio < 1 else first.filled if ratio < PATTERNS_PROMISE or is_cheap else None

    def calibrate(self, best: Trial) -> Calibration:
        """The factors on the standard deviations, for dates with readings and for empty ones."""
        nodes, found = self.hidden.any(0).nonzero()[:, 0], Calibration()
        if not len(nodes):
            return found
        nodes = nodes[:: 1 + len(nodes) * len(self.values) // CALIBRATION_CELLS]
        errors = (best.filled - self.values)[:, nodes].where(self.hidden[:, nodes], torch.nan)
        for window, posterior in best.solved:
            errors[window.whole][window.core] /= posterior.variance(nodes)[window.core].sqrt()
        empty, basis = self.train.isnan().all(1), best.fit.model.basis
        for key, part in (("spread", errors[~empty]), ("empty_spread", errors[empty])):
            if (
                factor := by_channel(cautious_spread, part, nodes // basis.plane.n_nodes, basis.n_channels)
            ) is not None:
                found[key] = factor  # type: ignore[literal-required]
        return found
