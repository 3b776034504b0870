"""Weighing and calibrating forecasts, from rolling origins in the last part of the training record."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models.baselines import Baseline, Interpolation, SeasonalMean, SeasonalNaive
from mssr_torch.models.quantiles import LagNetwork
from mssr_torch.models.quantiles.fit import MIN_READINGS, STEPS, calendar_periods, fit_lag_network, new_lag_network
from mssr_torch.models.series import SeriesModel
from mssr_torch.models.series.blend import (
    FIRST_LEAD,
    N_DISTANCES,
    N_KINDS,
    Blended,
    Estimate,
    estimate,
    faded,
    question_kinds,
    steps_ahead,
)
from mssr_torch.models.series.fit.fitter import SeriesFitter, has_own_places
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.models.series.model import HISTORY
from mssr_torch.models.series.posterior import NodePosterior
from mssr_torch.models.smoothing import ExponentialSmoothing
from mssr_torch.selection.calibration import HeldOut, lead_band
from mssr_torch.selection.weights import MIN_DATES, stacked_by_kind, with_benefit_of_doubt, worth_keeping


def resolved_cycles(model: SeriesModel, year: float | None) -> list[float]:
    """Those of the day, the week and the year that hold a few steps, the shortest first.

    Plain numbers get the first two cycles that were found in them. So do dates that show only other cycles.
    """
    assert model.step is not None
    calendar = [] if year is None else [1.0, 7.0, year]
    periods = calendar if not model.periods or {*calendar} & {*model.periods} else sorted(model.periods[:2])
    return [period for period in periods if period > 3 * model.step]


def shortest_cycle(model: SeriesModel, year: float | None) -> float:
    """The first of those. Where there is none, a dozen steps stand in, to give lags and leads a length."""
    assert model.step is not None
    return min(resolved_cycles(model, year), default=12 * model.step)


def pattern_steps(model: SeriesModel, days: Tensor, year: float | None) -> Tensor:
    """The steps of each cycle whose pattern a decomposition looks for: the shortest, and the week beside a day.

    The mean holds the year, and a map's weeks are slow to read.
    """
    assert model.step is not None
    cycles = resolved_cycles(model, year)
    longer = [own for own in cycles[1:] if own != year and model.geometry.kind == "points"]
    seen_twice = [own for own in cycles[:1] + longer if own < (days[-1] - days[0]) / 2]
    return torch.tensor([round(own / model.step) for own in seen_twice] or [1])


class Trial(NamedTuple):
    """The forecasts from one origin, at the m readings that follow it."""

    held: HeldOut  # with the leading model's own mean and deviation
    kinds: Tensor  # (m,) of question
    leads: Tensor  # (m,) in steps
    is_near: Tensor  # (m,) within the horizon. Trials beyond it overlap too much to tell the candidates apart
    scales: Tensor  # (m,) of the places
    others: list[Estimate]  # (m,) each


class Forecasts(NamedTuple):
    weights: dict[Baseline, Tensor]  # of the candidates that earn any, for every kind of question
    held: HeldOut  # the weighted forecasts


@dataclass
class RollingOrigins:
    """The ``fitter`` holds the whole record, and the ``model`` has learned from it."""

    fitter: SeriesFitter
    model: SeriesModel
    year: float | None

    def __post_init__(self) -> None:
        assert self.fitter.days is not None and self.model.step is not None
        self.days = self.fitter.days
        self.step = self.model.step
        n, d = self.fitter.values.shape
        self.period = shortest_cycle(self.model, self.year)
        self.season = round(self.period / self.step)
        self.horizon = max(1, min(max(self.season, SETTINGS.horizon), 2 * SETTINGS.horizon, n // 5))
        self.history = min(HISTORY, max(4, SETTINGS.forecast_cells // (MIN_DATES * d)))
        self.horizon = min(self.horizon, self.history)
        affordable = SETTINGS.forecast_cells // ((self.history + self.horizon) * d)
        last = n - 1 - self.horizon // 2
        count = min(max(affordable, MIN_DATES), SETTINGS.most_origins)
        seen = (~self.fitter.values.isnan()).sum(1).cumsum(0)
        first = int((seen < SETTINGS.before_the_origins * seen[-1]).sum())
        self.origins = torch.linspace(last, max(1, min(first, last - MIN_DATES)), count).long().unique().tolist()

    @property
    def leads(self) -> Tensor:
        """Every step up to the horizon, and then four for each doubling of the lead. Those serve only the intervals."""
        doublings = torch.arange(1, 1 + min(self.horizon, SETTINGS.far_leads)) / 4
        return torch.cat([torch.arange(1, 1 + self.horizon), (self.horizon * 2**doublings).round().long()]).unique()

    @property
    def is_cheap(self) -> bool:
        """Whether they take little time beside the fit. A large map's would take about as long again."""
        return self.fitter.geometry.kind == "points" or self.history == HISTORY

    def _before(self, origin: int) -> SeriesFitter:
        return replace(self.fitter, values=self.fitter.values[:origin], days=self.days[:origin])

    def weigh(self, with_network: bool) -> Forecasts:
        """A few trials mislead, the more so as the leading model has seen them. Smoothing is the safe choice then."""
        smoothing = ExponentialSmoothing(torch.tensor(self.step), pattern_steps(self.model, self.days, self.year))
        alone = Forecasts({smoothing: (torch.arange(N_KINDS) >= FIRST_LEAD).float()}, HeldOut.none())
        if (~self.fitter.values[self.origins[0] :].isnan()).sum() < SETTINGS.trusted_forecasts:
            return alone
        candidates = [smoothing, Interpolation(), SeasonalMean(), SeasonalNaive(torch.tensor(self.period))]
        earlier = self._before(self.origins[0])
        if with_network and int((~earlier.values.isnan()).sum()) >= MIN_READINGS:
            periods = calendar_periods(self.days, self.step, self.year, self.model.periods)
            network = new_lag_network(earlier, periods, self.step, self.season, self.horizon)
            candidates.append(fit_lag_network(earlier, network))
        trials = [trial for origin in self.origins if (trial := self._trial(origin, candidates))]
        if not any(trial.is_near.any() for trial in trials):
            return alone

        held = HeldOut.cat([trial.held for trial in trials])
        kinds = torch.cat([trial.kinds for trial in trials])
        others = [_joined([trial.others[k] for trial in trials]) for k in range(len(candidates))]
        origins = torch.cat([torch.full_like(trial.kinds, k) for k, trial in enumerate(trials)])
        means = torch.stack([held.mean, *(other.mean.where(~other.mean.isnan(), held.mean) for other in others)], 1)
        errors = (means - held.truth[:, None]) / torch.cat([trial.scales for trial in trials])[:, None]
        near = torch.cat([trial.is_near for trial in trials])
        has_network = isinstance(candidates[-1], LagNetwork)
        by_lead = _weights(errors[near], origins[near], kinds[near] - FIRST_LEAD, has_network)
        if (doubt := self._doubt(held.where(near))) > SETTINGS.price:
            by_lead = by_lead.lerp(torch.eye(errors.shape[1])[1], doubt)  # toward smoothing
        by_kind = torch.nn.functional.pad(by_lead.T, (FIRST_LEAD, 0))

        weights: dict[Baseline, Tensor] = {}
        leads = torch.cat([trial.leads for trial in trials])
        blended = Blended(held.mean)
        for candidate, other, own in zip(candidates, others, by_kind[1:], strict=True):
            if own.any():
                blended = blended.toward(other, faded(own[kinds], candidate, leads), held.mean)
                if isinstance(candidate, LagNetwork):
                    candidate = fit_lag_network(self.fitter, candidate, 2 * STEPS // 3)
                weights[candidate] = own
        return Forecasts(weights, held._replace(mean=blended.mean, usual=blended.mean, std=blended.std(held.std)))

    def _doubt(self, held: HeldOut) -> float:
        """From 1 without any trials, down to 0 with many independent readings in them."""
        by_date = (~self.fitter.values[held.block.unique()].isnan()).sum(1)
        n_readings = int(by_date.clamp(max=SETTINGS.independent_places).sum())
        return SETTINGS.trusted_forecasts / (SETTINGS.trusted_forecasts + n_readings)

    def _trial(self, origin: int, candidates: list[Baseline]) -> Trial | None:
        values = self.fitter.values
        if values[origin - 1].isnan().all():
            return None
        model = self.model
        if has_own_places(model.geometry, values):  # their means and trends have seen what follows
            model = self._before(origin).with_mean_of_readings(model)
        memory = max(self.history, 4 * self.season + 2) if model.geometry.kind == "points" else self.history
        memory = max(memory, *(candidate.memory for candidate in candidates))
        memory = min(memory, max(self.history, model.window_size() // 2 + 1))  # as a forecast will
        rows = torch.cat([torch.arange(max(0, origin - memory), origin), origin - 1 + self.leads])
        rows = rows[rows < len(values)]
        days = self.days[rows]
        shown = values[rows].masked_fill(rows[:, None] >= origin, torch.nan)
        wanted = shown.isnan() & ~values[rows].isnan() & ~shown.isnan().all(0)
        nodes = wanted.any(0).nonzero()[:, 0]
        if not len(nodes):
            return None
        nodes = nodes[:: 1 + len(nodes) // SETTINGS.forecast_places]
        wanted &= torch.zeros(values.shape[1], dtype=torch.bool).index_fill(0, nodes, True)

        recent = rows >= origin - self.history
        posterior = NodePosterior(model, shown[recent], days[recent])
        mean, std = posterior.mean[:, nodes], posterior.variance(nodes).sqrt()
        columns = {"truth": values[rows[recent]][:, nodes], "mean": mean, "std": std, "usual": mean}
        leads = steps_ahead(~shown.isnan(), days, self.step)
        bands = lead_band(leads[recent])
        points = model.basis.positions()[nodes]
        held = HeldOut.at(
            wanted[recent][:, nodes], points, days[recent], group=bands, block=rows[recent, None], **columns
        )
        gaps = model.gaps(shown, days, wanted)
        others = [estimate(candidate, gaps) for candidate in candidates]
        others = [Estimate(mean[wanted], None if std is None else std[wanted]) for mean, std in others]
        kinds = question_kinds(~shown.isnan(), days, self.step)[wanted]
        scales = model.scales.clamp(min=model.typical_scale)  # or one event at a quiet place would decide the weights
        leads, scales = (own.expand_as(wanted)[wanted] for own in (leads, scales))
        return Trial(held, kinds, leads, held.block < origin + self.horizon, scales, others)


def _weights(errors: Tensor, origins: Tensor, bands: Tensor, has_network: bool) -> Tensor:
    """(bands of leads, k) from (m, k) errors. Any network's are the last."""
    kept = worth_keeping(errors, origins, [SETTINGS.price] * errors.shape[1])
    weights = torch.zeros(N_DISTANCES, errors.shape[1])
    weights[:, kept] = stacked_by_kind(errors[:, kept], origins, bands, len(weights)).float()
    weights = with_benefit_of_doubt(weights, errors, bands, column=-1) if has_network else weights
    return weights[torch.arange(N_DISTANCES).clamp(max=int(bands.max()))]  # so that a long forecast does not jump


def _joined(parts: list[Estimate]) -> Estimate:
    stds = [part.std for part in parts if part.std is not None]
    return Estimate(torch.cat([part.mean for part in parts]), torch.cat(stds) if stds else None)
