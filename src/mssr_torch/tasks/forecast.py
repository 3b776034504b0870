"""``task=forecast``: the steps after the last, with a check on the end of the record beside two simple forecasts."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.estimators import SurfaceImputer
from mssr_torch.inputs.kinds import with_kinds
from mssr_torch.predictors.other_times import times_ahead
from mssr_torch.report import forecasts
from mssr_torch.report.calibration import add_calibration
from mssr_torch.report.scores import FORECASTS, LEVELS, Judged, forecast_scores
from mssr_torch.selection import baselines
from mssr_torch.surfaces import Data, Times
from mssr_torch.surfaces.angles import nearest_turn
from mssr_torch.tasks import datasets, selfcheck, settings
from mssr_torch.tasks.elsewhere import Requests
from mssr_torch.tasks.run import Run

# The check forecasts from up to this many origins, and from fewer where they would take more than this many cells.
MAX_ORIGINS = 8
CHECKED_CELLS = 200_000
# Readings that the baselines and the figure look back on.
PAST_CELLS = 3_000_000


def run(run: Run) -> None:
    config = run.config
    parameters = settings.parameters(config, imputer=True)
    whole = with_kinds(in_time_order(run.main), parameters["values"])
    requests = _requests(run, whole)
    assert requests.times is not None and whole.about.times is not None
    whole = whole.subset(whole.about.times.days < requests.times.days[0] - 1e-6)  # the later rows only give covariates
    n_checked = int(config.task.holdout * len(whole))
    shown = datasets.masked(config, whole, "train")
    if parameters["time"] == "auto" and parameters["method"] != "mixture":
        parameters["time"] = True
    if n_checked:
        train = shown.subset(np.arange(len(whole) - n_checked))
        trial = run.fit(SurfaceImputer(**parameters), train, is_trial=True)
        if run.writes:
            _check(run, trial, whole, len(train))
    imputer = run.fit(SurfaceImputer(**parameters), shown)
    if run.writes:
        apply(run, imputer, whole, requests)


def in_time_order(data: Data) -> Data:
    datasets.check_dates(data)
    if data.about.times is None:
        raise InputError("a forecast needs the surfaces' times, and none were found: task=inspect shows what was read")
    return replace(data, labels=None).subset(data.about.times.order())


def _requests(run: Run, whole: Data) -> Requests:
    times = times_ahead(whole, run.config.task.horizon)
    for driver in whole.about.drivers:  # one that is not known then should not wait for the fit
        driver.at(torch.from_numpy(times.days), whole.places)
    return replace(Requests.of(run, whole), times=times)


def apply(run: Run, imputer: SurfaceImputer, whole: Data, requests: Requests | None = None) -> None:
    """Write the forecast from the end of data in time order."""
    requests = requests or _requests(run, whole)
    with run.noting_warnings():
        with_bands = replace(requests, levels=sorted({*requests.levels, *np.ravel(forecasts.BANDS).tolist()}))
        found = with_bands.at_own_places(imputer, whole)
    asked = {level: found.quantiles[level] for level in requests.levels}
    replace(found, quantiles=asked).write(run.folder / "forecast", requests.kind)
    requests = replace(requests, regions=None, period=None)
    if requests.points is not None or requests.grid is not None:
        requests.answer(run, imputer, whole, None)
    run.report.choices |= imputer.choices_
    run.draw(forecasts.add_fans, whole, found)


def _at_sites(imputer: SurfaceImputer, past: Data, times: Times, sites: Tensor) -> list[Tensor]:
    """The mean and the quantiles at the ``LEVELS``, (k, q) each, at sites that may have a channel."""
    dim = past.about.dim(past.source)
    mean, _, *quantiles = imputer.layers_at(past, sites[:, :dim], at_times=times, levels=LEVELS)
    layers = [mean, *quantiles]
    channel = sites[:, dim:].long().numpy().ravel() if past.about.channels else 0
    return [torch.from_numpy(x.reshape(len(times), len(sites), -1)[:, np.arange(len(sites)), channel]) for x in layers]


def _check(run: Run, imputer: SurfaceImputer, whole: Data, n_train: int) -> None:
    """Forecast the dates that the fit has not seen, from a few origins among them."""
    times = whole.about.times
    assert times is not None
    source = whole.source
    horizon = min(run.config.task.horizon, len(whole) - n_train)
    if not horizon:
        return
    count = max(1, min(MAX_ORIGINS, CHECKED_CELLS // (horizon * len(source.sites))))
    inside = imputer.predictor_.contains(source.sites)
    sites = source.sites[inside]
    parts = []
    for origin in np.unique(np.linspace(len(whole) - horizon, n_train, count).astype(int)):
        rows = torch.arange(max(0, origin - max(2, PAST_CELLS // len(source.sites))), origin + horizon)
        values = source.take(rows).dense()[:, inside].double()
        days = torch.from_numpy(times.days)[rows]
        past = values.index_fill(0, torch.arange(len(rows) - horizon, len(rows)), torch.nan)
        if past.isnan().all():
            continue
        period = baselines.main_period(days[:-horizon], times.year)
        simple = baselines.linear_in_time(past, days), baselines.seasonal_fit(past, days, period, with_trend=False)
        ours = _at_sites(imputer, whole.subset(np.arange(origin)), times[origin : origin + horizon], sites)
        parts.append(torch.stack([layer[-horizon:].double() for layer in (values, *simple, *ours)]))
    for c, about in whole.about.answered if parts else []:
        own = sites[:, -1] == c if whole.about.channels else slice(None)
        layers = torch.stack(parts, 1)[..., own]
        truth = layers[0]
        persistence, seasonal, mean = nearest_turn(layers[1:4], truth, about.turn) if about.turn else layers[1:4]
        scores = forecast_scores(truth, mean, persistence, seasonal)
        if (known := ~truth.isnan()).any():
            judged = Judged.of(truth[known], mean[known], layers[4:, known], about.turn)
            scores |= judged.scores()
            run.draw(add_calibration, judged, str(about.variable) if len(whole.about.answered) > 1 else "")
        prefix = f"{about.variable}/" if len(whole.about.answered) > 1 else ""
        run.metrics = {prefix + key: value for key, value in scores.items()} | run.metrics
        for key, name in FORECASTS.items():
            if scores.get(key, np.inf) < selfcheck.CLEARLY_BETTER * scores.get("rmse_forecast", 0):
                errors = f"an RMSE of {scores[key]:.3g} against the model's {scores['rmse_forecast']:.3g}"
                run.note(f"{name} forecasts the end of the record better, with {errors}")
