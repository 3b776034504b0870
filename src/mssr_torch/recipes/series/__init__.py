"""The recipe for a series, or for maps too large or too few for a mixture: a node at every pixel or station."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError, SettingError, is_auto
from mssr_torch.models import MixtureSSR, posterior
from mssr_torch.models.series import Autoregression, SeriesCovariance, TermSum
from mssr_torch.models.series.axes import Geometry
from mssr_torch.models.series.base import MIN_NOISE
from mssr_torch.models.series.inference import Posterior, series_part, windows
from mssr_torch.models.series.kernels import MAX_LEARNED_WINDOW
from mssr_torch.models.series.spikes import find_spikes
from mssr_torch.recipes.learned import LearnedRecipe
from mssr_torch.recipes.problem import Problem, Result
from mssr_torch.recipes.series.candidates import Candidates, first_terms
from mssr_torch.recipes.series.geometry import lay_out
from mssr_torch.recipes.series.sample import Sample, cycles_in, step_of
from mssr_torch.recipes.settings import Settings
from mssr_torch.selection import outliers
from mssr_torch.selection.baselines import iterated_eof
from mssr_torch.selection.calibration import spread
from mssr_torch.selection.gaps import hide_like_gaps, time_matters
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.batches import UNLABELLED
from mssr_torch.training.engine import Engine, Fit

# The share of the readings that is held out, and of the dates that are held out whole.
HELD_OUT, WHOLE_DATES = 0.1, 0.04
# Fewer surfaces than this teach a mixture nothing, and a map of fewer points than this teaches the kernels nothing.
FEW_SURFACES, MIN_POINTS = 4, 100
# Fewer dates than this cannot show that time does not matter, nor teach a covariance between them.
FEW_DATES = 12
# A covariance between dates needs this many pixels a date; an autoregression this many dates a node, and few nodes.
PIXELS_A_DATE, DATES_A_NODE, MAX_STATES = 20, 8, 160
# Patterns are tried where they alone come within this factor of the kernels' error.
PATTERNS_PROMISE = 1.15
# Up to this many cells the mixture of independent surfaces is cheap enough to be tried as well.
MAX_RIVAL_CELLS = 30_000
# Enough cells to calibrate on, and readings to state the likelihood from.
CALIBRATION_CELLS, SCORED_READINGS = 150_000, 100_000
# Settings that speak of the mixture, and so ask for it.
_OF_THE_MIXTURE = ("basis", "degree", "nodes", "kernel_range", "shrinkage")


class Trial(NamedTuple):
    """A candidate, with its fill of the training values and the errors on those held out."""

    name: str
    fit: Fit
    filled: Tensor
    error: float
    posteriors: list[tuple[slice, slice, Posterior]]


class SeriesRecipe(LearnedRecipe):
    """Takes over the imputer's fit where that pays, and otherwise leaves it to the mixture."""

    def solve(self) -> Result:
        found = self._solve_series() if self._is_wanted() else None
        return found or super().solve()

    def update(self, model: MixtureSSR, n_seen: int) -> Fit:
        if isinstance(model.covariance, SeriesCovariance):
            return _update(self.engine, self.settings, model, self.problem, n_seen)
        return super().update(model, n_seen)

    def _is_wanted(self) -> bool:
        settings, problem = self.settings, self.problem
        given = [key for key in _OF_THE_MIXTURE if not is_auto(getattr(settings, key))]
        given += ["bounds"] * (settings.bounds is not None) + ["n_components"] * (
            settings.n_components not in ("auto", 1)
        )
        given += ["a model for each class"] * bool(problem.class_names)
        if settings.time is True and (given or problem.about.times is None):
            raise SettingError("time", True, f"only auto or false {f'with {given[0]}' if given else 'without times'}")
        return problem.goal == "impute" and not given

    def _solve_series(self) -> Result | None:
        settings, problem, source = self.settings, self.problem, self.problem.source
        times = problem.about.times if settings.time is not False else None
        times = times if times is not None and np.ptp(times.days) > 0 else None
        if times is None and len(source) >= FEW_SURFACES and not self._is_too_large():
            return None
        sample = Sample.of(source, times)
        laid_out = (
            lay_out(settings, source.sites, sample.surfaces, problem.about) if len(sample.surfaces.values) else None
        )
        if laid_out is None:
            if settings.time is True:
                raise SettingError("time", True, "only auto or false for so many scattered points")
            return None
        basis, geometry = laid_out
        part = TermSum(basis, 1, [], geometry=geometry, step=None)
        blank = self.standardised(MixtureSSR(basis, 1, part), sample.surfaces).cpu()
        values = sample.at_nodes(blank)
        few_points = int((~values.isnan()).any(0).sum()) < MIN_POINTS
        if times is not None and not self._uses_time(values, geometry):
            times = None
        if times is None and (few_points or (len(source) >= FEW_SURFACES and not self._is_too_large())):
            return None
        days = None if times is None else sample.days
        terms, periods = first_terms(geometry, len(values), days is not None), cycles_in(times)
        blank.covariance = TermSum(basis, 1, terms, geometry=geometry, step=step_of(times), periods=periods)
        noise = 0.02 if is_auto(settings.noise) else float(settings.noise) / float(blank.scale) ** 2
        blank.noise_variance.fill_(max(MIN_NOISE, noise))
        return self._choose(
            blank, sample, values.masked_fill(find_spikes(values, geometry, days is not None), torch.nan), days
        )

    def _is_too_large(self) -> bool:
        """Whether the mixture would have fewer nodes than pixels."""
        grid = self.problem.source.grid
        return grid is not None and not self.node_rule.affordable([n for n in grid.shape if n > 1] or [1], 1)

    def _uses_time(self, values: Tensor, geometry: Geometry) -> bool:
        if self.settings.time is True or self._has_pixels_for_dates(values, geometry):
            return True
        if len(values) < FEW_DATES:
            return int((~values.isnan()).any(0).sum()) >= MIN_POINTS
        return time_matters(values - values.nanmean(0), torch.Generator().manual_seed(0))

    @staticmethod
    def _has_pixels_for_dates(values: Tensor, geometry: Geometry) -> bool:
        n, pixels = len(values), int((~values.isnan()).any(0).sum())
        return (
            geometry.kind != "points"
            and FEW_DATES <= n <= MAX_LEARNED_WINDOW
            and pixels >= max(1024, PIXELS_A_DATE * n)
        )

    def _choose(self, blank: MixtureSSR, sample: Sample, values: Tensor, days: Tensor | None) -> Result | None:
        generator, geometry = torch.Generator().manual_seed(self.engine.seed()), series_part(blank).geometry
        observed = ~values.isnan()
        hidden = hide_like_gaps(observed, geometry.positions, HELD_OUT, generator)
        truth, whole = values.where(hidden, torch.nan), torch.rand(len(values), generator=generator) < WHOLE_DATES
        hidden |= observed & whole[:, None] & (days is not None and len(values) >= FEW_DATES)
        hidden &= bool((observed & ~hidden).any())
        train = values.masked_fill(hidden, torch.nan)
        candidates = Candidates(self.engine, train, days, is_auto(self.settings.noise))

        def tried(name: str, fit: Fit) -> Trial:
            model, size = fit.model.cpu(), series_part(fit.model).window()
            found = [
                (*w, Posterior(model, train[w.whole], None if days is None else days[w.whole], screen=False))
                for w in windows(len(train), size, days is not None)
            ]
            filled = torch.cat([solved.mean()[core] for _, core, solved in found])
            return Trial(name, fit, filled, _error(filled, truth), found)

        best = first = tried("kernels", candidates.fit_terms(blank, "kernels"))
        model = candidates.with_mean(first.fit.model, first.filled) if len(values) > 1 else first.fit.model
        if second := self._learned(candidates, model, first, truth):
            best = min(first, tried(*second), key=lambda trial: trial.error)
        if self._mixture_is_better(blank, train, truth, best.error):
            return None
        self._calibrate(best, values, hidden, train)
        return self._result(model if best is first else best.fit.model, best, sample)

    def _learned(
        self, candidates: Candidates, model: MixtureSSR, first: Trial, truth: Tensor
    ) -> tuple[str, Fit] | None:
        """The candidate that learns a covariance along the axis that the other repeats most often, if any."""
        train, part = candidates.values, series_part(model)
        n, k = int((~train.isnan()).any(1).sum()), int((~train.isnan()).any(0).sum())
        if candidates.days is not None and part.step is not None:
            steps = (candidates.days - candidates.days[0]) / part.step
            even = ((steps - steps.round()).abs() < 0.25).float().mean() > 0.95 and steps.diff().clamp(
                max=96
            ).sum() < 3 * len(steps)
            if even and k <= MAX_STATES and n >= DATES_A_NODE * k and part.geometry.size <= 8 * MAX_STATES:
                return "autoregression", candidates.fit_autoregression(model, first.filled)
            if self._has_pixels_for_dates(train, part.geometry):
                return "dates", candidates.fit_dates(model)
        if n < FEW_DATES or k < 6:
            return None
        by_eof = iterated_eof(train, truth).where(~train.isnan().all(0), first.filled)
        if not (error := _error(by_eof, truth)) < PATTERNS_PROMISE * first.error:
            return None
        return "patterns", candidates.fit_patterns(model, by_eof if error < first.error else first.filled)

    def _mixture_is_better(self, blank: MixtureSSR, train: Tensor, truth: Tensor, error: float) -> bool:
        seen = (~train.isnan()).any(0)
        if self.settings.time is True or len(train) < FEW_DATES or len(train) * seen.sum() > MAX_RIVAL_CELLS:
            return False
        sites, settings = blank.basis.positions()[seen], replace(self.settings, scale="linear", noise="auto")
        surfaces = Surfaces.at_sites(train[:, seen], sites)
        problem = Problem(surfaces, torch.full((len(train),), UNLABELLED), [], "impute", about=self.problem.about)
        rival = LearnedRecipe(self.engine, settings, problem).solve().model
        filled = rival.predict(surfaces, sites, posterior.shortlist(rival.joint_log_prob(surfaces, exact=False)))
        return _error(filled, truth[:, seen]) < error

    def _calibrate(self, best: Trial, values: Tensor, hidden: Tensor, train: Tensor) -> None:
        """The factors on the standard deviations, for dates with readings and for empty ones."""
        nodes = hidden.any(0).nonzero()[:, 0]
        if not len(nodes):
            return
        nodes = nodes[:: 1 + len(nodes) * len(values) // CALIBRATION_CELLS]
        variance = torch.cat([solved.variance(nodes)[core] for _, core, solved in best.posteriors])
        errors = ((best.filled - values)[:, nodes] / variance.sqrt()).where(hidden[:, nodes], torch.nan)
        empty = train.isnan().all(1)
        if (usual := spread(errors[~empty])) is not None:
            self.calibration["spread"] = usual
        if (rare := spread(errors[empty])) is not None:
            # One date's errors go together, so a few dates say little against the model's own variance.
            n_dates = int(errors[empty].isfinite().any(1).sum())
            self.calibration["empty_spread"] = rare ** (n_dates / (n_dates + 2))

    def _result(self, model: MixtureSSR, best: Trial, sample: Sample) -> Result:
        some = sample.surfaces[:: 1 + len(sample.surfaces.values) // SCORED_READINGS]
        data = self.engine.batches(some, torch.full((len(some),), UNLABELLED), model)
        self.calibration |= {"range": self.value_range(sample.surfaces), "outliers": outliers.calibrate(model, data)}
        log_likelihood = float(data.map(lambda block: model.joint_log_prob(block.design)[:, 0]).mean())
        progress = best.fit.progress
        progress.converged = all(solved.solver.converged for _, _, solved in best.posteriors)
        choices = self.describe(model) | {"time": series_part(model).step is not None, "terms": best.name}
        return Result(model, progress, log_likelihood, None, self.calibration, choices, {})


def _error(filled: Tensor, truth: Tensor) -> float:
    return float((filled - truth).square().nanmean().sqrt().nan_to_num(math.inf))


def _update(engine: Engine, settings: Settings, model: MixtureSSR, problem: Problem, n_seen: int) -> Fit:
    """Learn from a further stretch of the series."""
    part = series_part(model)
    times = problem.about.times if part.step is not None else None
    if part.step is not None and times is None:
        raise InputError("this model is of a series, so partial_fit needs the surfaces' times")
    sample = Sample.of(problem.source, times)
    values, days = sample.at_nodes(model), sample.days
    if values.isnan().all():
        raise InputError("the surfaces have no observed value")
    candidates = Candidates(engine, values, days, is_auto(settings.noise))
    stretches = [
        (w, Posterior(model, values[w.whole], None if days is None else days[w.whole]))
        for w in windows(len(values), part.window())
    ]
    model = candidates.with_mean(model, torch.cat([solved.mean()[w.core] for w, solved in stretches]))
    share = len(values) / (len(values) + n_seen)
    if isinstance(part, Autoregression):
        return candidates.continue_autoregression(model, 1, share)
    return candidates.fit_terms(model, "update", pace=share / 4)
