"""Every kind of job on many public sets, with default settings, beside simple baselines and published scores."""

import re
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from bench import Bench
from common import Figures, data_folder
from suite_fills import FILLS, FORECASTS
from suite_groups import CLASSES, CLUSTERS
from suite_tasks import error_rate
from tables import Table, figure, percent

KINDS = {"Fill": FILLS, "Forecast": FORECASTS, "Classify": CLASSES, "Cluster": CLUSTERS}
TASKS = {name: task for tasks in KINDS.values() for name, task in tasks.items()}
#: The tasks of ``--quick``: the cheaper ones of each kind.
QUICK = (
    "^(ndvi|lst|alboran|beijing|metro, days|wind|.* rain|Trentino stations|flu fill|ETT windows|ZIP fill, 90%|hospital"
    "|exchange_rate|archive/.*|mayonnaise .|[A-G].*, 80%|small digits|faces|ZIP, 50%|clusters of (?!archive).*)$"
)
#: The best loss that is published for the same protocol. ``docs/benchmarks.md`` names the sources.
PUBLISHED = {"ETT windows": 0.189, "Beijing windows": 0.102, "hospital": 0.740, "car_parts": 0.836}
PUBLISHED |= {"tourism_quarterly": 1.599, "exchange_rate": 1.643}
TOO_SLOW_IN_THE_RELEASE = {"Beijing windows"}
#: A task is lost if its baseline is better by this share, and by more than the sampling error.
MARGIN = 0.05


def ours(name: str, seed: int) -> Figures:
    task = TASKS[name]()
    start = time.process_time()
    score = task.ours(seed)
    found = score._asdict() | {"seconds": time.process_time() - start}
    return {key: value for key, value in found.items() if np.isfinite(value)}


def others(name: str, seed: int) -> Figures:
    """The loss of each baseline, and the published one."""
    task = TASKS[name]()
    found = {method: score.loss for method, score in task.baselines().items()}
    if "archive/" in name:
        row = pd.read_csv(data_folder() / "archive/published.csv", index_col=0).loc[name.split("/")[1]]
        n = len(task.truth)
        is_cluster = name in CLUSTERS
        found["published"] = 1 - row.ARItest_KASBA if is_cluster else error_rate((1 - row.HC2) * n, n).loss
    return found | ({"published": PUBLISHED[name]} if name in PUBLISHED else {})


def results(bench: Bench, names: list[str]) -> pd.DataFrame:
    """A row for each task."""
    rows = []
    finished = [name for name in names if name not in TOO_SLOW_IN_THE_RELEASE]
    of_release = dict(zip(finished, bench.side_by_side("release", ours, finished), strict=True))
    found = bench.side_by_side("peers", others, names), bench.side_by_side("ours", ours, names)
    for name, simple, own in zip(names, *found, strict=True):
        released = of_release.get(name, {"loss": np.nan, "seconds": np.nan})
        published = simple.pop("published", np.nan)
        baseline = min(simple, key=simple.__getitem__, default="nan")
        excess = own["loss"] - simple[baseline]
        row = {key: own[key] for key in ("loss", "coverage", "seconds")}
        row |= {"kind": next(kind for kind, tasks in KINDS.items() if name in tasks), "baseline": baseline}
        row |= {"is_lost": excess > max(MARGIN * simple[baseline], own["sampling_error"])}
        row |= {"over_baseline": own["loss"] / simple[baseline], "over_published": own["loss"] / published}
        rows.append(row | {f"{key}_over_release": own[key] / released[key] for key in ("loss", "seconds")})
    return pd.DataFrame(rows, names)


def _ratio(value: float) -> str:
    return f"{value:.2f}" if np.isfinite(value) else ""


def _geometric_mean(ratios: pd.Series) -> str:
    return _ratio(np.exp(np.log(ratios).mean()))


def tables(bench: Bench) -> Iterator[Table]:
    names = [name for name in TASKS if re.search(bench.only or "", name)]
    found = results(bench, names)
    ratios = ["over_baseline", "over_published", "loss_over_release", "seconds_over_release"]
    titles = [
        "Loss over the best baseline's",
        "Over the published",
        "Over the last release's",
        "Time over the last release's",
    ]
    part = " (a part)" if bench.only else ""  # which no page has a mark for

    rows = []
    for name, row in found.iterrows():
        coverage = percent(row.coverage) if np.isfinite(row.coverage) else ""
        own = [figure(row.loss), coverage, f"{row.seconds:.1f}", row.baseline + " (wins)" * row.is_lost]
        rows.append([name, *own, *map(_ratio, row[ratios])])
    header = ["Task", "Loss", "90% intervals cover", "Seconds", "Best baseline", *titles]
    yield Table(f"Each task of the suite{part}", header, rows)

    rows = []
    for kind, own in (*found.groupby("kind", sort=False), ("All", found)):
        worst = own.over_baseline.fillna(np.inf).idxmax()
        means = [_geometric_mean(own[key]) for key in ratios]
        rows.append([kind, len(own), int(own.is_lost.sum()), *means, f"{worst}: {own.over_baseline[worst]:.2f}"])
    yield Table(f"The suite{part}", ["Job", "Tasks", "Lost to a baseline", *titles, "Worst beside its baseline"], rows)
