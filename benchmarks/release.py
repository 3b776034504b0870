"""Whole fits and commands beside the last release. No page has this table."""

from collections.abc import Iterator

import curves
import digits
import gaps
import images
import jobs
from bench import RELEASE, Bench
from common import LEVELS, OURS, Figures
from tables import Table

JOBS = [
    *((images.classify, name, 0.0, "default") for name in ("digits", "faces")),
    *((jobs.command, name) for name in ("digits", "mistyped", "broken", "inspect")),
    *((digits.classify, level) for level in LEVELS),
    *((gaps.fill, name) for name in gaps.SETS),
    *((curves.classify, OURS, *case) for case in (("archive", 0.0), ("archive", 0.8), ("physionet", 0.0))),
    (jobs.many_points, 20_000),
    (jobs.cube, 72, 320, 320),
    *((jobs.many_images, task) for task in ("classify", "fill")),
]


def _outcome(figures: Figures) -> str:
    return " ".join(f"{value:.4g}" for name, value in figures.items() if name.startswith(("error", "area", "files")))


def tables(bench: Bench) -> Iterator[Table]:
    rows = []
    for job, *arguments in JOBS:
        old = bench.released(job, *arguments)
        new = bench.ours(job, *arguments, alone=True)
        title = f"{job.__module__}.{job.__name__} {' '.join(map(str, arguments))}"
        times = f"{old['seconds']:.1f}", f"{new['seconds']:.1f}", new["seconds"] / old["seconds"]
        rows.append([title, *times, _outcome(old), _outcome(new)])
    header = ["Job", f"Seconds at {RELEASE}", "Seconds now", "Ratio", f"Result at {RELEASE}", "Result now"]
    yield Table("Beside the release", header, rows)
