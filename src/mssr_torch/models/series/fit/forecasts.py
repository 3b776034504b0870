"""Weighing a model's forecasts against the simple ones, from earlier origins in the training record."""

from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.models.baselines import Baseline, Interpolation, RecentLevel, RecentMean, SeasonalMean, SeasonalNaive
from mssr_torch.models.series import SeriesModel
from mssr_torch.models.series.blend import FIRST_LEAD, N_KINDS, question_kinds
from mssr_torch.models.series.fit.fitter import SeriesFitter
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.selection.calibration import MIN_ERRORS
from mssr_torch.selection.weights import MIN_DATES, stacked_by_kind, worth_keeping


def _shortest_cycle(step: float, year: float | None) -> float:
    """The day, the week or the year, whichever is the first to hold a few steps. Plain numbers get a dozen steps."""
    return next((period for period in (1.0, 7.0, year) if period > 3 * step), 12 * step) if year else 12 * step


def weigh_forecasts(fitter: SeriesFitter, model: SeriesModel, year: float | None) -> dict[Baseline, Tensor]:
    """The baselines that earn a share in the forecasts, each with its weight for every kind of question."""
    values, days = fitter.values, fitter.days
    assert days is not None and model.step is not None
    period = torch.tensor(_shortest_cycle(model.step, year))
    n_steps = round(float(period) / model.step)
    horizon = min(max(n_steps, SETTINGS.shortest_horizon), 2 * SETTINGS.shortest_horizon, len(days) // 4)
    history = max(n_steps, SETTINGS.history)
    affordable = SETTINGS.forecast_cells // ((history + horizon) * values.shape[1])
    count = min(max(affordable, MIN_DATES), SETTINGS.most_origins)
    origins = torch.linspace(len(days) - horizon, len(days) // 2 + horizon // 2, count).long().unique()
    baselines = [Interpolation(), SeasonalMean(), SeasonalNaive(period), RecentMean(period), RecentLevel(period)]

    errors, kinds = [], []
    for origin in origins.tolist():
        if values[origin - 1].isnan().all():
            continue
        # The mean and its trend have seen what follows, and must forget it.
        earlier = replace(fitter, values=values[:origin], days=days[:origin]).with_mean_of_readings(model)
        rows = torch.arange(max(0, origin - history), origin + horizon)
        shown = values[rows].masked_fill(rows[:, None] >= origin, torch.nan)
        wanted = shown.isnan() & ~values[rows].isnan() & ~shown.isnan().all(0)
        own = earlier.mean_at_nodes(shown, days[rows])
        others = [baseline(earlier.gaps(shown, days[rows], wanted)) for baseline in baselines]
        forecasts = torch.stack([own, *(other.where(~other.isnan(), own) for other in others)], 2)
        errors.append(((forecasts - values[rows, :, None]) / model.scales[:, None])[wanted])
        kinds.append(question_kinds(~shown.isnan(), days[rows], model.step)[wanted] - FIRST_LEAD)
    if sum(map(len, errors)) < MIN_ERRORS:
        return {}
    every = torch.cat(errors)
    dates = torch.arange(len(errors)).repeat_interleave(torch.tensor(list(map(len, errors))))
    kept = worth_keeping(every, dates, [SETTINGS.price] * every.shape[1])
    by_lead = stacked_by_kind(every[:, kept], dates, torch.cat(kinds), N_KINDS - FIRST_LEAD).float()
    weights = torch.nn.functional.pad(by_lead.T, (FIRST_LEAD, 0))
    return {baselines[k - 1]: own for k, own in zip(kept[1:], weights[1:], strict=True)}
