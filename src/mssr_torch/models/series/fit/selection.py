"""Choosing among the models of a series on held-out values, and calibrating the winner there."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.kernels import Geometry
from mssr_torch.models.gp import SpaceTimeGP, start
from mssr_torch.models.series.fit.candidates import CandidateFitter, block_score
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.models.series.posterior import NodePosterior
from mssr_torch.models.series.tiles import richest_core
from mssr_torch.models.windows import Window, windows
from mssr_torch.selection.baselines import iterated_eof
from mssr_torch.selection.budget import Budget
from mssr_torch.selection.calibration import Calibration, by_channel, cautious_spread
from mssr_torch.selection.gaps import hide_like_gaps
from mssr_torch.selection.rules import RULES
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.plan import Plan
from mssr_torch.training.progress import Progress


class Candidate(NamedTuple):
    name: str
    model: Any
    progress: Progress
    filled: Tensor  # (n, d) its fill of the training values; NaN in the windows that were not solved
    solved: list[tuple[Window, NodePosterior]]


class ModelSelection:
    """Holds out some of (n, d) standardised values with NaN in the gaps, at (n,) rising times or none.

    Attributes:
        hidden: (n, d) the readings that no candidate sees.
        truth: (n, d) those that they are scored on, with NaN elsewhere. Whole hidden dates serve only to calibrate.
        leaves_room: whether, after ``run``, recurring maps promise a gain that no candidate has made.
    """

    leaves_room = False

    def __init__(
        self,
        engine: Engine,
        budget: Budget,
        plan: Plan,
        values: Tensor,
        days: Tensor | None,
        geometry: Geometry,
        errors: Tensor | None = None,
    ) -> None:
        self.plan = plan
        self.errors = errors
        self.values = values
        self.days = days
        generator = torch.Generator().manual_seed(engine.seed())
        observed = ~values.isnan()
        self.hidden = hide_like_gaps(observed, geometry.positions, SETTINGS.held_out, generator)
        self.truth = values.where(self.hidden, torch.nan)
        if days is not None and len(values) >= RULES.few_dates:
            whole = _whole_dates(observed, generator)
            self.hidden[whole] = observed[whole]
            self.truth[whole] = torch.nan
        if not (observed & ~self.hidden).any():
            self.hidden.zero_()
        self.train = values.masked_fill(self.hidden, torch.nan)
        self.fitter = CandidateFitter(engine, budget, self.train, days, geometry, errors)

    def error(self, filled: Tensor) -> float:
        """The root mean square at the held-out readings."""
        return float((filled - self.truth).square().nanmean().sqrt().nan_to_num(math.inf))

    def _n_scored(self, window: Window) -> int:
        return int(self.truth[window.whole][window.core].isfinite().sum())

    def _scored(self, name: str, fit: Fit, max_windows: int | None = None, nodes: Tensor | None = None) -> Candidate:
        """Fill the training values: all, or the windows that hide the most, or at the (d,) ``nodes`` that are True."""
        train = self.train if nodes is None else self.train.where(nodes, torch.nan)
        related = self.days is not None
        filled = torch.full_like(self.train, torch.nan)
        every = windows(len(filled), fit.model.window_size(related), related)
        slack = 1.0 if name == "dates" else SETTINGS.slack  # there, large clouds are the last to settle
        solved = []
        for window in sorted(every, key=self._n_scored, reverse=True)[:max_windows]:
            days = None if self.days is None else self.days[window.whole]
            errors = None if self.errors is None else self.errors[window.whole]
            posterior = NodePosterior(fit.model, train[window.whole], days, False, slack, errors)
            filled[window.whole][window.core] = posterior.mean[window.core]
            solved.append((window, posterior))
        return Candidate(
            name, fit.model, fit.progress, filled if nodes is None else filled.where(nodes, torch.nan), solved
        )

    def _beats(self, first: Candidate, second: Candidate, margin: float = 1.0) -> bool:
        own, other = self._errors(first, second)
        return own <= margin * other

    def _errors(self, first: Candidate, second: Candidate) -> list[float]:
        """Of each, where both have filled."""
        both = first.filled.isfinite() & second.filled.isfinite()
        return [self.error(candidate.filled.where(both, torch.nan)) for candidate in (first, second)]

    def run(self, blank: SpaceTimeGP, year: float | None) -> Candidate:
        """The best candidate. ``year`` is its length in days, if the times are dates."""
        blank.means[0] = start.broad_mean(self.train, blank.geometry)
        seasons, shares = self.fitter.find_seasons(blank, year)
        strengths = dict(zip(seasons.periods, shares, strict=True))
        # An empirical kernel learns the pixels' own seasons, and does so better than a regression of each alone.
        self.fitter.fit_seasons(blank, seasons, are_shared="dates" in self.plan.candidates)
        blank.seasonal_share = min(SETTINGS.max_seasonal_share, sum(shares))
        self.kernels = self.fitter.fit_kernels(blank)
        best = self._unfolded(self.kernels)
        if "profiles" in self.plan.candidates and (folding := self.fitter.folding(strengths, blank.step or 1.0)):
            profiles = self._scored("profiles", self.fitter.fit_profiles(self.kernels.model, folding))
            return best if self._beats(best, profiles) else profiles
        return best

    def finished(self, best: Candidate) -> Candidate:
        """With what the held-out readings can still teach it: its mean, how to krige, or its profiles."""
        fitter = replace(self.fitter, values=self.values)
        if best.name in ("kernels", "patterns") and len(self.values) > 1 and best.filled.isfinite().all():
            best = best._replace(model=fitter.with_mean(best.model, self.values.where(self.hidden, best.filled)))
        if best.name == "patterns":
            return best._replace(model=fitter.with_stationary_kernels(best.model))
        if best.name != "profiles":
            return best
        fit = fitter.fit_profiles(self.kernels.model, best.model.folding)
        return best._replace(model=fit.model, progress=fit.progress)

    def _unfolded(self, kernels: Fit) -> Candidate:
        """Kernels, against a covariance learned along the axis that the other repeats most often."""
        if "autoregression" in self.plan.candidates:
            return self._kernels_or_autoregression(kernels)
        if "dates" in self.plan.candidates and (with_dates := self._with_dates(kernels.model)) is not None:
            # Such terms hold each pixel's mean already, so the fill serves only to calibrate.
            return self._scored("dates", with_dates, nodes=richest_core(self.fitter.geometry, self.hidden))
        best = self._scored("kernels", kernels)
        if len(self.train) > 1:
            best = best._replace(model=self.fitter.with_mean(best.model, best.filled))
        plain = best.model
        has_dates = self.days is not None and len(self.train) >= RULES.few_dates
        if has_dates and (with_contrast := self.fitter.with_contrast(plain)) is not None:
            best = self._scored("kernels", with_contrast)
        if "patterns" in self.plan.candidates and (series := self._for_patterns(best)) is not None:
            patterns = self._scored("patterns", self.fitter.fit_patterns(plain, series))
            with_patterns, without = self._errors(patterns, best)
            self.leaves_room &= with_patterns > SETTINGS.patterns_suffice * without
            return best if self._beats(best, patterns) else patterns
        return best

    def _kernels_or_autoregression(self, kernels: Fit) -> Candidate:
        with_mean = self.fitter.with_mean(kernels.model, self.fitter.rough_fill(kernels.model))
        autoregression = self._scored("autoregression", self.fitter.fit_autoregression(with_mean))
        plain = self._scored("kernels", kernels, SETTINGS.scored_windows)
        if self._beats(plain, autoregression, SETTINGS.kernels_margin):
            return plain._replace(model=with_mean)
        return autoregression

    def _with_dates(self, kernels: SpaceTimeGP) -> Fit | None:
        """The model with an empirical kernel between the dates, if fresh blocks are clearly likelier under it."""
        fitter = self.fitter
        model, progress = fitter.fit_dates(kernels)
        fresh = fitter.fresh_blocks(model, fitter.engine.seed())
        gain = block_score(model, fresh) - block_score(kernels, fresh)
        return Fit(fitter.blend(kernels, model), progress) if gain > SETTINGS.min_dates_gain else None

    def _for_patterns(self, kernels: Candidate) -> Tensor | None:
        """The better of two fills to take patterns from, if they are worth a try."""
        observed = ~self.train.isnan()
        if observed.any(1).sum() < RULES.few_dates or observed.any(0).sum() < RULES.min_pattern_sites:
            return None  # too much was held out
        by_eof = iterated_eof(self.train, self.truth)
        by_eof = by_eof.where(observed.any(0) & observed.any(1, keepdim=True), kernels.filled)
        ratio = self.error(by_eof) / max(self.error(kernels.filled), 1e-9)
        self.leaves_room = ratio < SETTINGS.mixture_promise
        if ratio < 1:
            return by_eof
        is_cheap = self.train.numel() <= SETTINGS.few_cells and not self.fitter.budget.is_low_effort
        return kernels.filled if ratio < SETTINGS.patterns_promise or is_cheap else None

    def calibrate(self, best: Candidate) -> Calibration:
        """The factors on the standard deviations, for dates with readings and for empty ones."""
        found = Calibration()
        nodes = (self.hidden & best.filled.isfinite()).any(0).nonzero()[:, 0]
        if not len(nodes):
            return found
        nodes = nodes[:: 1 + len(nodes) * len(self.values) // SETTINGS.calibration_cells]
        errors = (best.filled - self.values)[:, nodes].where(self.hidden[:, nodes], torch.nan)
        for window, posterior in best.solved:
            known = 0 if self.errors is None else self.errors[window.whole, nodes]
            errors[window.whole][window.core] /= (posterior.solver.variance(nodes) + known)[window.core].sqrt()
        is_empty = self.train.isnan().all(1)
        basis = best.model.basis
        channel = nodes // basis.plane.n_nodes
        if (factor := by_channel(cautious_spread, errors[~is_empty], channel, basis.n_channels)) is not None:
            found["spread"] = factor
        if (factor := by_channel(cautious_spread, errors[is_empty], channel, basis.n_channels)) is not None:
            found["empty_spread"] = factor
        return found


def _whole_dates(observed: Tensor, generator: torch.Generator) -> Tensor:
    """Dates with readings to hold out whole: a random one from each of a few even stretches."""
    read = observed.any(1).nonzero()[:, 0]
    count = max(round(SETTINGS.whole_dates * len(read)), min(SETTINGS.enough_dates, len(read) // SETTINGS.spare_one_in))
    positions = (torch.arange(count) + torch.rand(count, generator=generator)) * len(read) / count
    return read[positions.long().clamp(max=len(read) - 1)]
