"""Fitting a series, curves with channels, or maps too large or too few for a mixture, with a node at every place."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.errors import InputError, is_auto
from mssr_torch.execution.batches import UNLABELLED
from mssr_torch.kernels import Sum
from mssr_torch.models.autoregression import Autoregression, CurveAutoregression
from mssr_torch.models.autoregression.fit import continue_autoregression
from mssr_torch.models.gp import SpaceTimeGP, start
from mssr_torch.models.gp.fit import KernelFitter
from mssr_torch.models.link import Link
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.learned import LearnedRecipe
from mssr_torch.models.profiles import Profiles
from mssr_torch.models.series import SeriesModel
from mssr_torch.models.series.blend import FIRST_LEAD, Blended
from mssr_torch.models.series.fit import channels, covariates
from mssr_torch.models.series.fit.candidates import Candidates, Need
from mssr_torch.models.series.fit.embedding import embedded
from mssr_torch.models.series.fit.fitter import SeriesFitter, has_own_places
from mssr_torch.models.series.fit.layout import lay_out
from mssr_torch.models.series.fit.selection import HoldOut, Weighted
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.models.series.posterior import NodePosterior, spikes_among
from mssr_torch.models.windows import windows
from mssr_torch.selection import outliers
from mssr_torch.selection.by_place import spread_by_place
from mssr_torch.selection.calibration import HeldOut
from mssr_torch.selection.sample import Sample
from mssr_torch.selection.scales import MAX_ZEROS
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.times import typical_step
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.goal import Goal
from mssr_torch.training.parameters import Settings
from mssr_torch.training.plan import Plan
from mssr_torch.training.progress import Progress
from mssr_torch.training.recipe import BaseRecipe
from mssr_torch.training.result import Result


class SeriesRecipe(BaseRecipe):
    """Fits the candidates of a ``plan``, and weighs them by their fills of held-out readings."""

    chooses_scale = True

    def __init__(self, engine: Engine, settings: Settings, data: Data, goal: Goal, plan: Plan | None = None) -> None:
        super().__init__(engine, settings, replace(data, class_names=[]), goal)
        self.plan = plan or Plan("gp", "")
        self.relates_dates = self.plan.uses_times

    def solve(self) -> Result | None:
        """The weighted candidates; None if the mixture is to stand alone, which is then for its own recipe to fit."""
        times = self.data.about.times if self.plan.uses_times else None
        surfaces, days = Sample.of(self.data.source, times)
        if not len(surfaces.values):
            raise InputError("the training surfaces have no observed value")
        basis, geometry = lay_out(self.data.source.sites, surfaces, self.data.about)
        step = None if times is None else typical_step(times.days)
        placed = surfaces
        if self.plan.is_unordered:
            geometry = embedded(surfaces.dense())
            placed = Surfaces.of_parts(geometry.positions, surfaces.site, surfaces.values, surfaces.counts, None)
        model = SpaceTimeGP(basis, step=step, geometry=geometry)
        model = self.standardised(model.with_types(torch.float32, self.dtype), placed)
        model.solver_device = self.engine.device
        model.has_wild_dates = times is not None

        design = model.design(surfaces)
        values = model.values_at_nodes(design)
        places = model.clone()  # a river's floods are no spikes, however small the brooks around it
        if has_own_places(geometry, values):
            SeriesFitter(self.engine, self.budget, values, None, geometry).fit_places(places)
        values[spikes_among(places, values, days)] = torch.nan
        if "kernels" in self.plan.candidates:
            self._start(model, values)
        errors = model.errors_at_nodes(design)
        held = HoldOut(values, days, geometry, errors, self.engine.seed())
        fitter = KernelFitter(self.engine, self.budget, held.train, days, geometry, errors)
        # Errors and a given noise are in the data's units, and covariates learn from the differences between levels.
        is_free = errors is None and is_auto(self.settings.noise) and not self.data.about.covariates
        candidates = Candidates(self.plan, fitter, held, is_free and has_own_places(geometry, values))
        year = None if times is None else times.year
        with self.engine.agenda.part("fitting the series", 0.8, 6):
            models = candidates.models(model, year)
        found = models + candidates.baselines(models, year)
        if "mixture" in self.plan.candidates:
            found.append(held.beside(held.best(models), "mixture", self._mixture(held.train, basis)))
        weighted = held.weigh(found)
        if weighted.shares.get("mixture", 0) > SETTINGS.mixture_alone:
            return None
        self.calibration |= held.calibrate(weighted)
        need: Need = "yes" if self.settings.time is True else "if cheap"
        best = candidates.finished(weighted, models[0], year, need if self.goal.may_forecast else "no")
        is_piled = max((values == end).sum() for end in values[~values.isnan()].aminmax()) > MAX_ZEROS * values.numel()
        if (model.link != Link() or is_piled) and not self.data.about.channels:
            self._hold_out_more(best, held)
        if held.has_places:
            spread_by_place(self.calibration, basis, len(values))
        result = self._result(best, weighted.shares, surfaces)
        if (forecasts := candidates.forecasts) is not None:
            self.calibration["held_out"]["forecasts"] = forecasts.held
            shares = {
                own.kind: round(float(weights[FIRST_LEAD:][:3].mean()), 3) for own, weights in forecasts.weights.items()
            }
            result.choices["forecast_weights"] = {
                next(iter(weighted.shares)): round(1 - sum(shares.values()), 3)
            } | shares
        return result

    def _hold_out_more(self, best: Fit, held: HoldOut, most_rounds: int = 6) -> None:
        """Skew and atoms need more readings than the hold-out of a small record has, so hide others in turn.

        The model's parameters have seen them, which flatters it a little.
        """
        found = self.calibration["held_out"]
        for _ in range(most_rounds if "gaps" in found else 0):
            if max(len(own.truth) for own in found.values()) >= SETTINGS.enough_held_out:
                break
            other = HoldOut(held.values, held.days, best.model.geometry, held.errors, self.engine.seed())
            filled = other.scored("finished", best)
            alone = Weighted([filled], torch.ones(1, 1), torch.zeros(1, 1, 1), {}, Blended(filled.filled))
            for question, more in other.calibrate(alone)["held_out"].items():
                found[question] = HeldOut.cat([found[question], more])

    def _start(self, model: SpaceTimeGP, values: Tensor) -> None:
        """Give the model its first kernel and noise, in place."""
        geometry = model.geometry
        related = self.plan.uses_times
        terms = start.first_terms(geometry, len(values), related)
        if geometry.channels > 1:
            terms = channels.tied_together(terms, geometry, values, "derivative" in self.plan.candidates)
            model.set_noise(0.0)
        terms += covariates.regression_terms(self.data.about.covariates, model.basis, len(values), related)
        model.kernel = Sum(terms).float()
        model.read.copy_(~values.isnan().all(0))
        if not is_auto(self.settings.noise):
            model.set_noise(float(self.settings.noise) / float(model.scale) ** 2)

    def _mixture(self, train: Tensor, basis: Basis) -> MixtureSSR:
        """Of (n, d) standardised values at the basis's nodes, each surface by itself."""
        read = (~train.isnan()).any(0)
        data = Data(Surfaces.at_sites(train[:, read], basis.positions()[read]), self.data.about)
        settings = replace(self.settings, scale="linear", noise="auto")
        with self.engine.trial():
            return LearnedRecipe(self.engine, settings, data, self.goal).solve_as_given().model.cpu()

    def _result(self, best: Fit, shares: dict[str, float], sample: Surfaces) -> Result:
        model = best.model
        some = sample[:: 1 + len(sample.values) // SETTINGS.scored_readings]
        data = self.engine.batches(some, torch.full((len(some),), UNLABELLED), model)
        log_density, distance = data.map(lambda block: torch.stack(model.score(block.design), 1)).T
        log_likelihood = float(log_density.mean())
        self.calibration["outliers"] = outliers.calibrate_misfits(torch.stack([distance, some.counts], 1))
        choices = self.describe(model) | {"time": model.relates_dates, "terms": next(iter(shares))}
        choices["weights"] = {name: round(share, 3) for name, share in shares.items()}
        if cycles := [*model.periods, *([model.folding.period] if isinstance(model, Profiles) else [])]:
            choices["cycles"] = sorted(cycles)
        if model.seasons.trend is not None:
            choices["trend"] = True
        model.solver_device = None
        return Result(model.requires_grad_(False), best.progress, log_likelihood, None, self.calibration, choices, {})

    def update(self, model: Any, n_seen: int) -> Fit:
        """Move the mean and the covariance toward a further stretch of the series, by its share of all seen."""
        assert isinstance(model, SeriesModel)
        model = model.clone().cpu()
        blend, model.blend = model.blend, None  # the other candidates stay as they are
        fit = self._updated(model, n_seen)
        fit.model.blend = blend
        return fit

    def _updated(self, model: Any, n_seen: int) -> Fit:
        times = self.data.about.times if model.relates_dates else None
        if model.relates_dates and times is None:
            raise InputError("this model is of a series, so partial_fit needs the surfaces' times")
        surfaces, days = Sample.of(self.data.source, times)
        values = model.values_at_nodes(surfaces)
        if values.isnan().all():
            raise InputError("the surfaces have no observed value")
        filled = [
            NodePosterior(model, values[whole], None if days is None else days[whole]).mean[core]
            for whole, core in windows(len(values), model.window_size())
        ]
        fraction = len(values) / (len(values) + n_seen)
        if isinstance(model, Profiles) and days is not None:
            model = model.clone()
            model.move_toward(model.anomalies(torch.cat(filled), days), days, fraction)
            return Fit(model, Progress(log_likelihoods=[float(model.log_prob(surfaces).sum())]))
        fitter = KernelFitter(self.engine, self.budget, values, days, model.geometry, model.errors_at_nodes(surfaces))
        model = fitter.with_mean(model, torch.cat(filled), fraction)
        if isinstance(model, Autoregression | CurveAutoregression):
            return continue_autoregression(fitter, model, fraction)
        model.read |= ~values.isnan().all(0)
        fit = fitter.train(model, "update", rate_factor=fraction / 4)
        return Fit(fit.model.requires_grad_(False), fit.progress)
