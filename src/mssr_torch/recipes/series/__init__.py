"""The recipe for a series, or for maps too large or too few for a mixture: a node at every pixel or station."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError, SettingError, is_auto
from mssr_torch.models import MixtureSSR, posterior
from mssr_torch.models.covariance import MAX_DENSE_NODES
from mssr_torch.models.series import Autoregression, SeriesCovariance, TermSum
from mssr_torch.models.series.axes import Geometry
from mssr_torch.models.series.base import MIN_NOISE
from mssr_torch.models.series.inference import Posterior, series_part, windows
from mssr_torch.models.series.spikes import find_spikes
from mssr_torch.recipes.images import ImageRecipe
from mssr_torch.recipes.learned import LearnedRecipe
from mssr_torch.recipes.problem import Problem, Result
from mssr_torch.recipes.series.candidates import Candidates, covariate_terms, first_terms
from mssr_torch.recipes.series.contest import FEW_DATES, Contest, Trial, has_pixels_for_dates
from mssr_torch.recipes.series.covariates import regressors
from mssr_torch.recipes.series.geometry import lay_out
from mssr_torch.recipes.series.sample import Sample, cycles_in, step_of
from mssr_torch.selection import outliers
from mssr_torch.selection.gaps import time_matters
from mssr_torch.selection.screening import screen
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.batches import UNLABELLED
from mssr_torch.training.engine import Fit

# Fewer surfaces than this teach a mixture nothing, and a map of fewer points than this teaches the kernels nothing.
FEW_SURFACES, MIN_POINTS = 4, 100
# Up to this many cells the mixture of independent surfaces is cheap enough to be tried as well.
MAX_RIVAL_CELLS = 30_000
# It must win by this factor, since it knows nothing of a date without readings.
MIXTURE_LEAD = 0.9
# Enough readings to state the likelihood from.
SCORED_READINGS = 100_000
FIRST_NOISE = 0.02
# Over all channels. Only a dense mixture learns how they go together at every scale.
MAX_MIXED_SITES = MAX_DENSE_NODES
# Settings that speak of the mixture, and so ask for it.
_OF_THE_MIXTURE = ("basis", "degree", "nodes", "kernel_range", "shrinkage")


class SeriesRecipe(ImageRecipe):
    """Takes over an imputer's fit where that pays, and otherwise leaves it to the mixture."""

    def solve(self) -> Result:
        return (self._solve_series() or self._solve_mixture()) if self._is_allowed() else super().solve()

    def _solve_mixture(self) -> Result:
        source, about = self.problem.source, self.problem.about
        if about.times is not None or about.geographic is not None:
            if len((sample := Sample.of(source, about.times).surfaces).values):
                self.problem = replace(self.problem, source=screen(source, about, self.link_for(sample))[0])
            self.calibration["screened"] = True
        return super().solve()

    def _is_allowed(self) -> bool:
        settings, problem = self.settings, self.problem
        given = [key for key in _OF_THE_MIXTURE if not is_auto(getattr(settings, key))]
        given += ["bounds"] * (settings.bounds is not None) + ["n_components"] * (
            settings.n_components not in ("auto", 1)
        )
        given += ["a model for each class"] * bool(problem.class_names)
        if settings.time is True and (given or problem.about.times is None):
            raise SettingError("time", True, f"only auto or false {f'with {given[0]}' if given else 'without times'}")
        return problem.goal == "impute" and not given

    def _suits_a_mixture(self) -> bool:
        """Whether independent surfaces are enough in number, and small enough for a node at every pixel."""
        source = self.problem.source
        if self.problem.about.channels:
            return len(source) >= FEW_SURFACES and len(source.sites) <= MAX_MIXED_SITES
        sides = [1] if source.grid is None else [n for n in source.grid.shape if n > 1] or [1]
        return len(source) >= FEW_SURFACES and self.node_rule.affordable(sides, 1)

    def _solve_series(self) -> Result | None:
        settings, source, times = self.settings, self.problem.source, self.problem.about.times
        times = times if settings.time is not False and times is not None and np.ptp(times.days) > 0 else None
        if times is None and self._suits_a_mixture():
            return None
        sample = Sample.of(source, times)
        laid_out = lay_out(settings, source.sites, sample.surfaces, self.problem.about)
        if laid_out is None and settings.time is True:
            raise SettingError("time", True, "only auto or false for these points")
        if laid_out is None:
            return None
        basis, geometry = laid_out
        blank = self.standardised(
            MixtureSSR(basis, 1, TermSum(basis, 1, [], geometry=geometry, step=None)), sample.surfaces
        ).cpu()
        values = sample.at_nodes(blank)
        values = values.masked_fill(
            find_spikes(values, geometry.positions, times is not None, geometry.channel), torch.nan
        )
        few_points = int((~values.isnan()).any(0).sum()) < MIN_POINTS
        times = times if times is not None and self._uses_time(values, geometry, few_points) else None
        if times is None and (few_points or self._suits_a_mixture()):
            return None

        terms = first_terms(geometry, values, times is not None)
        terms += covariate_terms(regressors(self.problem.about.covariates, basis), len(values), times is not None)
        blank.covariance = TermSum(basis, 1, terms, geometry=geometry, step=step_of(times), periods=cycles_in(times))
        first = FIRST_NOISE * (geometry.channels == 1)
        noise = first if is_auto(settings.noise) else float(settings.noise) / float(blank.scale) ** 2
        blank.noise_variance.fill_(max(MIN_NOISE, noise))
        contest = Contest(
            self.engine, values, None if times is None else sample.days, geometry, is_auto(settings.noise), self.budget
        )
        with self.engine.agenda.part("fitting the series", 0.8, 6):
            model, best = contest.run(blank)
        if self._mixture_is_better(blank, contest, best):
            return None
        self.calibration |= contest.calibrate(best)
        return self._result(model, best, sample.surfaces)

    def _uses_time(self, values: Tensor, geometry: Geometry, few_points: bool) -> bool:
        if self.settings.time is True or has_pixels_for_dates(values, geometry):
            return True
        if len(values) < FEW_DATES:
            return not few_points
        return time_matters(values - values.nanmean(0), torch.Generator().manual_seed(0))

    def _mixture_is_better(self, blank: MixtureSSR, contest: Contest, best: Trial) -> bool:
        train, seen = contest.train, (~contest.train.isnan()).any(0)
        if self.settings.time is True or len(train) < FEW_DATES or len(train) * seen.sum() > MAX_RIVAL_CELLS:
            return False
        sites, settings = blank.basis.positions()[seen], replace(self.settings, scale="linear", noise="auto")
        surfaces = Surfaces.at_sites(train[:, seen], sites)
        problem = Problem(surfaces, torch.full((len(train),), UNLABELLED), [], "impute", about=self.problem.about)
        rival, filled = LearnedRecipe(self.engine, settings, problem).solve().model, best.filled.clone()
        filled[:, seen] = rival.predict(
            surfaces, sites, posterior.shortlist(rival.joint_log_prob(surfaces, exact=False))
        ).float()
        error = contest.error(filled.where(best.filled.isfinite(), torch.nan))
        return error < MIXTURE_LEAD * contest.error(best.filled)

    def _result(self, model: MixtureSSR, best: Trial, sample: Surfaces) -> Result:
        some = sample[:: 1 + len(sample.values) // SCORED_READINGS]
        data = self.engine.batches(some, torch.full((len(some),), UNLABELLED), model)
        self.calibration |= {"range": self.value_range(sample), "outliers": outliers.calibrate(model, data)}
        log_likelihood = float(data.map(lambda block: model.joint_log_prob(block.design)[:, 0]).mean())
        best.fit.progress.converged = all(solved.solver.converged for _, solved in best.solved)
        choices = self.describe(model) | {"time": series_part(model).step is not None, "terms": best.name}
        return Result(model, best.fit.progress, log_likelihood, None, self.calibration, choices, {})

    def update(self, model: MixtureSSR, n_seen: int) -> Fit:
        """Move the mean and the covariance toward a further stretch of the series, by its share of all seen."""
        part = model.covariance
        if not isinstance(part, SeriesCovariance):
            return super().update(model, n_seen)
        times = self.problem.about.times if part.step is not None else None
        if part.step is not None and times is None:
            raise InputError("this model is of a series, so partial_fit needs the surfaces' times")
        sample = Sample.of(self.problem.source, times)
        values, days = sample.at_nodes(model), sample.days
        if values.isnan().all():
            raise InputError("the surfaces have no observed value")
        filled = [
            Posterior(model, values[whole], None if days is None else days[whole]).mean()[core]
            for whole, core in windows(len(values), part.window())
        ]
        candidates, share = (
            Candidates(self.engine, values, days, part.geometry, is_auto(self.settings.noise)),
            len(values) / (len(values) + n_seen),
        )
        model = candidates.with_mean(model, torch.cat(filled), share)
        if isinstance(part, Autoregression):
            return candidates.continue_autoregression(model, 1, share)
        return candidates.fit_terms(model, "update", pace=share / 4)
