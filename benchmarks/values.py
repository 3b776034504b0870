"""Whole distributions for rain and counts, beside the last release's."""

from collections.abc import Iterator

import numpy as np
from bench import RELEASE, Bench
from common import SEEDS, Figures, crps, fill_with_quantiles
from suite_fills import FILLS, flu_cases
from tables import Table, figure, percent

from mssr_torch import SurfaceImputer

LEVELS = (np.arange(20) + 0.5) / 20
SETS = "NOAA rain", "Catalan rain", "flu fill"
# A week with more cases than this in all is a busy one.
BUSY = 100


def fill(name: str, seed: int) -> Figures:
    task = FILLS[name]()
    imputer = SurfaceImputer(random_state=seed).fit(task.given)
    is_scored = np.isfinite(task.truth)
    layers = fill_with_quantiles(imputer, task.given, [0.05, 0.95, *LEVELS])
    mean, lower, upper, *quantiles = (layer.values[is_scored] for layer in layers)
    truth = task.truth[is_scored]
    is_top = mean >= np.quantile(mean, 0.9)
    return {
        "crps": crps(np.stack(quantiles), LEVELS, truth),
        "rmse": np.sqrt(np.mean((mean - truth) ** 2)),
        "total": mean.sum() / truth.sum(),
        "top": ((lower <= truth) & (truth <= upper))[is_top].mean(),
    }


def flu_forecast(seed: int) -> Figures:
    """Each of the last 104 weeks from all before it, by one fit to the first 312."""
    cases = flu_cases()
    imputer = SurfaceImputer(random_state=seed).fit(cases[:312])
    weeks = [imputer.forecast(cases[:week], quantiles=[0.05, 0.95, *LEVELS]) for week in range(312, len(cases))]
    lower, upper, *quantiles = np.concatenate(weeks, 1)
    truth = cases.values[312:]
    is_busy = truth.sum(1) > BUSY
    score = crps(np.stack(quantiles).reshape(len(LEVELS), -1), LEVELS, truth.ravel())
    return {"score": score, "busy": ((lower <= truth) & (truth <= upper))[is_busy].mean()}


def tables(bench: Bench) -> Iterator[Table]:
    rows = []
    for name in SETS:
        own, released = bench.ours(fill, name, seeds=SEEDS), bench.released(fill, name)
        scores = (
            figure(own["crps"]),
            f"{own['crps'] / released['crps']:.2f}",
            figure(own["rmse"]),
            f"{own['total']:.2f}",
        )
        rows.append([name, *scores, percent(own["top"])])
    header = ["Set", "CRPS", f"Over that of {RELEASE}", "RMSE", "Total over the truth's", "Covered in the top tenth"]
    yield Table("Rain and counts", header, rows)

    own = bench.ours(flu_forecast)
    yield Table(
        "Flu forecasts",
        ["Ranked probability score", "Covered in busy weeks"],
        [[figure(own["score"]), percent(own["busy"])]],
    )
