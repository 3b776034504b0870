"""How well the gaps are filled: readings hidden as the real gaps fall, and the simple baselines on the same ones."""

from dataclasses import replace

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from mssr_torch import limits
from mssr_torch.data.channels import channel_of, filled_channel
from mssr_torch.data.masking import WithheldSource
from mssr_torch.data.writers.filled import Filled
from mssr_torch.report.calibration import add_calibration
from mssr_torch.report.scores import BASELINES, LEVELS, Judged, recovery
from mssr_torch.selection.baselines import main_period
from mssr_torch.selection.gaps import hide_like_gaps, hide_whole_dates
from mssr_torch.selection.holdout import hide_points
from mssr_torch.selection.rules import RULES
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.arrays import describe_point
from mssr_torch.surfaces.channels import channel_numbers
from mssr_torch.tasks import datasets
from mssr_torch.tasks.run import Run

# A baseline is clearly better where its error is below this share of the model's.
CLEARLY_BETTER = 0.9
# So many stations are named, of those with this many hidden readings.
N_WORST = 3
MIN_HIDDEN = 5


def stretch(data: Data) -> Tensor:
    """The rows that are checked and drawn, in the order of their times: all, or the middle of a long record."""
    n = len(data)
    times = data.about.times
    if times is None:
        return torch.arange(n)
    size = min(n, max(RULES.few_surfaces, limits.WINDOW_CELLS // len(data.source.sites)))
    return torch.from_numpy(times.order())[(n - size) // 2 :][:size]


def of_stretch(data: Data) -> Data:
    return data.subset(stretch(data).numpy())


def withheld(config: DictConfig, whole: Data) -> Data:
    """The data without the readings that ``task.holdout`` hides."""
    share = config.task.holdout
    rows = stretch(whole)
    generator = torch.Generator().manual_seed(config.seed)
    if config.missing.pattern != "random":
        return datasets.masked(config, whole, "train", share)
    surfaces = whole.source.take(rows)
    observed = ~surfaces.dense().isnan()
    sites_recur = observed.sum() >= 1.5 * observed.any(0).sum()
    gridded = surfaces.grid is not None or any(own.grid is not None for own in whole.about.channels)
    if (whole.about.times is not None and sites_recur) or (len(whole) < RULES.few_surfaces and gridded):
        sites = surfaces.sites[:, :-1] if whole.about.channels else surfaces.sites
        hidden = hide_whole_dates(observed, hide_like_gaps(observed, sites, share, generator), share, generator)
    else:
        hidden = torch.zeros_like(observed)
        hidden[surfaces.index, surfaces.site] = hide_points(surfaces, share, generator)
    is_answered = torch.tensor([not own.only_informs for own in whole.about.quantities])
    hidden &= is_answered[channel_numbers(surfaces.sites, whole.about)]
    return replace(whole, source=WithheldSource(whole.source, rows, hidden))


def without_spikes(data: Data, filled: Filled) -> Data:
    """The data without the readings that its fill left out, since a false one is no truth to score on."""
    rows = torch.arange(len(data))
    return replace(data, source=WithheldSource(data.source, rows, filled.results[rows][:, 2] > 0))


def score(run: Run, whole: Data, shown: Data, filled: Filled) -> None:
    """Put the errors first among the metrics. All three hold the same rows, in the order of their times."""
    if not whole.about.channels:
        return _score(run, whole, shown, filled, "")
    for c, own in reversed(whole.about.answered):
        name = str(own.variable) if len(whole.about.answered) > 1 else ""
        _score(run, channel_of(whole, c), channel_of(shown, c), filled_channel(shown, filled, c), name)


def _score(run: Run, whole: Data, shown: Data, filled: Filled, channel: str) -> None:
    rows = torch.arange(len(whole))
    times = whole.about.times
    truth, given = (data.source.take(rows).dense() for data in (whole, shown))
    days = None if times is None or not np.ptp(times.days) else torch.from_numpy(times.days)
    cycle = None if times is None or days is None else main_period(days, times.year)
    if not (given.isnan() & ~truth.isnan()).any():
        return
    turn = whole.about.turn
    mean = filled.take(rows)[0]
    scores = recovery(truth, given, mean, days, turn, cycle)
    hidden = given.isnan() & ~truth.isnan() & ~mean.isnan()
    judged = Judged.of(truth[hidden], mean[hidden], filled.quantiles(rows, LEVELS)[:, hidden], turn)
    scores |= judged.scores()
    run.draw(add_calibration, judged, channel)
    run.metrics = {(f"{channel}/" if channel else "") + key: value for key, value in scores.items()} | run.metrics
    if not turn and (whole.about.stations is not None or (whole.source.grid is None and not whole.has_curves)):
        _name_the_worst(run, whole, (mean - truth).where(given.isnan(), torch.nan), channel)
    for key, name in BASELINES.items():
        if scores.get(key, np.inf) < CLEARLY_BETTER * scores.get("rmse_missing", 0):
            errors = f"an RMSE of {scores[key]:.3g} against the model's {scores['rmse_missing']:.3g}"
            what = f"the hidden values of {channel}" if channel else "the hidden values"
            run.note(f"{name} fills {what} better, with {errors}")


def _name_the_worst(run: Run, data: Data, errors: Tensor, channel: str) -> None:
    """Note the stations with the largest of the (n, u) errors, which are NaN where nothing was hidden."""
    rmse = errors.square().nanmean(0).sqrt().where(errors.isfinite().sum(0) >= MIN_HIDDEN, torch.nan)
    if rmse.isfinite().sum() <= N_WORST:
        return
    worst = rmse.nan_to_num(-1).topk(N_WORST).indices
    sites = data.source.sites[worst]
    names = [describe_point(site) for site in sites]
    if (stations := data.about.stations) is not None and ((rows := stations.rows_at(sites.numpy())) >= 0).all():
        names = stations.names[rows].tolist()
    listed = ", ".join(f"{name} ({error:.3g})" for name, error in zip(names, rmse[worst].tolist(), strict=True))
    of_channel = f" of {channel}" if channel else ""
    run.note(f"the largest RMSE{of_channel} is at {listed}; a typical station's is {float(rmse.nanmedian()):.3g}")
