"""Fitting each candidate that a plan admits for a series, and then teaching the chosen ones the held-out readings."""

import math
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from mssr_torch.models.autoregression import Autoregression, CurveAutoregression
from mssr_torch.models.autoregression.fit import continue_autoregression, fit_along_curves, fit_autoregression
from mssr_torch.models.baselines import Interpolation, InverseDistance, NeighbourRegression, SeasonalMean
from mssr_torch.models.decomposition import SeasonalInterpolation
from mssr_torch.models.gp import SpaceTimeGP, start
from mssr_torch.models.gp.fit import KernelFitter, block_score
from mssr_torch.models.profiles.fit import fit_profiles, folding_for
from mssr_torch.models.quantiles import ColumnNetwork
from mssr_torch.models.quantiles.fit import calendar_periods, fit_column_network, new_column_network
from mssr_torch.models.series import SeriesModel
from mssr_torch.models.series.blend import Blend
from mssr_torch.models.series.fit.forecasts import Forecasts, RollingOrigins, pattern_steps, shortest_cycle
from mssr_torch.models.series.fit.selection import Candidate, HoldOut, Weighted
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.models.series.tiles import richest_core
from mssr_torch.selection.baselines import iterated_eof
from mssr_torch.selection.rules import RULES
from mssr_torch.training.engine import Fit
from mssr_torch.training.plan import Plan
from mssr_torch.training.progress import Progress

Need = Literal["no", "if cheap", "yes"]


class Candidates:
    """The ``fitter`` holds the training part of the ``held`` readings.

    Args:
        fits_places: whether each node gets a level and a scale of its own.
    """

    kernels: Fit
    #: Of the finished model, if it relates its dates.
    forecasts: Forecasts | None = None

    def __init__(self, plan: Plan, fitter: KernelFitter, held: HoldOut, fits_places: bool) -> None:
        self.admitted = plan.candidates
        self.has_places = not plan.is_unordered
        self.fitter = fitter
        self.held = held
        self.fits_places = fits_places

    def models(self, blank: SpaceTimeGP, year: float | None) -> list[Candidate]:
        """The series models. The first fills the most gaps. A ``year`` is in days, if the times are dates."""
        fitter = self.fitter
        if "kernels" not in self.admitted:
            return [self.held.scored("autoregression", fit_along_curves(fitter, blank), 1)]
        strengths = self._start_mean(blank, year)
        self.held.measure_by(blank)
        self.kernels = kernels = fitter.fit_kernels(blank)
        if "dates" in self.admitted and (with_dates := self._with_dates(kernels.model)) is not None:
            # Such terms hold each pixel's mean and the recurring maps already.
            return [self.held.scored("dates", with_dates, nodes=richest_core(fitter.geometry, self.held.hidden))]

        # The quickest model fills all the gaps, which gives the others their mean and their patterns.
        found = []
        some_windows = None
        if "autoregression" in self.admitted:
            with_mean = fitter.with_mean(kernels.model, fitter.rough_fill(kernels.model))
            found.append(self.held.scored("autoregression", fit_autoregression(fitter, with_mean)))
            some_windows = SETTINGS.scored_windows
        plain = self.held.scored("kernels", kernels, some_windows)
        complete = found[0] if found else plain
        if len(fitter.values) > 1:
            plain = plain._replace(model=fitter.with_mean(plain.model, complete.filled))
        has_many_maps = self.has_places and fitter.geometry.kind != "points" and len(fitter.values) >= RULES.few_dates
        sharper = fitter.with_contrast(plain.model) if has_many_maps and fitter.days is not None else None
        found.append(plain if sharper is None else self.held.scored("kernels", sharper, some_windows))
        if "profiles" in self.admitted and (folding := folding_for(fitter, strengths, blank.step or 1.0)):
            found.append(self.held.scored("profiles", fit_profiles(fitter, kernels.model, folding)))
        if "patterns" in self.admitted and (series := self._for_patterns(found)) is not None:
            found.append(self.held.scored("patterns", fitter.fit_patterns(plain.model, series), some_windows))
        return found

    def _start_mean(self, blank: SpaceTimeGP, year: float | None) -> dict[float, float]:
        """Give the model its mean and scales, in place. Returns the share of the variance that each cycle explains."""
        fitter = self.fitter
        blank.means[0] = start.broad_mean(fitter.values, blank.geometry)
        if self.fits_places:
            fitter.fit_places(blank)
        seasons, shares = fitter.find_seasons(blank, year)
        # An empirical kernel learns the pixels' own seasons, and does so better than a regression of each alone.
        fitter.fit_seasons(blank, seasons, are_shared="dates" in self.admitted)
        blank.seasonal_share = 1 - math.prod(1 - share for share in shares)
        if self.fits_places and seasons:  # what they leave has other scales
            fitter.fit_places(blank)
        return dict(zip(seasons.periods, shares, strict=True))

    def _with_dates(self, kernels: SpaceTimeGP) -> Fit | None:
        """The model with an empirical kernel between the dates, if fresh blocks are clearly likelier under it."""
        fitter = self.fitter
        model, progress = fitter.fit_dates(kernels)
        fresh = fitter.fresh_blocks(model, fitter.engine.seed())
        gain = block_score(model, fresh) - block_score(kernels, fresh)
        return Fit(fitter.averaged(kernels, model), progress) if gain > SETTINGS.min_dates_gain else None

    def _for_patterns(self, found: list[Candidate]) -> Tensor | None:
        """The better of two fills to take patterns from, if they come close to the best so far."""
        held = self.held
        observed = ~held.train.isnan()
        if observed.any(1).sum() < RULES.few_dates or observed.any(0).sum() < RULES.min_pattern_sites:
            return None  # too much was held out
        complete = found[0].filled
        by_eof = iterated_eof(held.train, held.truth)
        by_eof = by_eof.where(observed.any(0) & observed.any(1, keepdim=True), complete)
        of_eof, *others = held.errors_of([Candidate("EOF", None, by_eof), *found])
        if of_eof >= SETTINGS.patterns_promise * min(others):
            return None
        return by_eof if of_eof < others[0] else complete

    def baselines(self, models: list[Candidate], year: float | None) -> list[Candidate]:
        """They know nothing of the readings' errors, so where those are known, none is tried."""
        if self.fitter.errors is not None:
            return []
        leader = self.held.best(models)
        found: list[Any] = [SeasonalMean(), InverseDistance()]
        if self.fitter.days is not None:
            found.append(Interpolation())
        if "decomposition" in self.admitted and (days := self.fitter.days) is not None:
            found.append(
                SeasonalInterpolation(torch.tensor(leader.model.step), pattern_steps(leader.model, days, year))
            )
        if "neighbours" in self.admitted and models[0].filled.isfinite().all():
            found.append(NeighbourRegression.fitted(self._completed(self.held.train, models[0])))
        if "columns" in self.admitted and (days := self.fitter.days) is not None:
            step = leader.model.step
            periods = calendar_periods(days, step, year, leader.model.periods)
            season = round(shortest_cycle(leader.model, year) / step)
            found.append(fit_column_network(self.fitter, new_column_network(self.fitter, periods, step, season)))
        return [self.held.beside(leader, model.kind, model) for model in found]

    @staticmethod
    def _completed(values: Tensor, complete: Candidate) -> Tensor:
        return values.where(~values.isnan(), complete.filled)

    def finished(self, weighted: Weighted, complete: Candidate, year: float | None, forecasts: Need) -> Fit:
        """The leading model with the others beside it, after each has learned from the held-out readings too."""
        values = self.held.values
        first, *others = weighted.candidates
        leader = self._finished(first, complete, kriges=self.has_places)
        model: SeriesModel = leader.model
        candidates = {own.name: self._finished(own, complete, kriges=False).model for own in others}
        weights = dict(zip(candidates, weighted.weights.T[1:], strict=True))

        if model.relates_dates and forecasts != "no":
            origins = RollingOrigins(replace(self.fitter, values=values), model, year)
            if origins.is_cheap or forecasts == "yes":
                self.forecasts = origins.weigh("lags" in self.admitted)
                for candidate, own in self.forecasts.weights.items():
                    candidates[candidate.kind] = candidate
                    weights[candidate.kind] = weights.get(candidate.kind, 0) + own
        if candidates:
            by_place = torch.nn.functional.pad(weighted.own, (0, len(candidates) - len(others)))
            model.blend = Blend(candidates, torch.stack(list(weights.values()), 1), by_place, ~values.isnan().all(0))
        return leader

    def _finished(self, candidate: Candidate, complete: Candidate, kriges: bool) -> Fit:
        values = self.held.values
        fitter = replace(self.fitter, values=values)
        name, model = candidate[:2]
        if name == "profiles":
            return fit_profiles(fitter, self.kernels.model, model.folding)
        if name == NeighbourRegression.kind:
            model = NeighbourRegression.fitted(self._completed(values, complete))
        if isinstance(model, ColumnNetwork):
            model = fit_column_network(fitter, model)
        if isinstance(model, Autoregression | CurveAutoregression):
            model = continue_autoregression(fitter, model).model
        if name in ("kernels", "patterns") and len(values) > 1:
            filled = candidate.filled.where(candidate.filled.isfinite(), complete.filled)
            model = fitter.with_mean(model, values.where(self.held.hidden, filled))
        if kriges and isinstance(model, SpaceTimeGP):
            model = fitter.with_stationary_kernels(model)
        return Fit(model, candidate.progress or Progress())
