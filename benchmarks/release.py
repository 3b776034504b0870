"""Whole fits and commands beside the last release, and how time grows with size. No page has these tables."""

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
    (jobs.cube, 72, 320, 320),
    *((jobs.many_images, task) for task in ("classify", "fill")),
]
#: A job, and its arguments at two sizes.
GROWTH = {
    "36 maps of 101×101 pixels; of 320×320": (jobs.cube, (36, 101, 101), (36, 320, 320)),
    "72 maps of 80×80 pixels; 720": (jobs.cube, (72, 80, 80), (720, 80, 80)),
    "30 days at 2,000 stations; at 20,000": (jobs.stations, (2000,), (20_000,)),
}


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

    rows = []
    for title, (job, *sizes) in GROWTH.items():
        small, big = (bench.ours(job, *size)["seconds"] for size in sizes)
        rows.append([title, f"{small:.0f}", f"{big:.0f}", f"{big / small:.1f}"])
    yield Table("Growth", ["Smaller; larger", "Seconds, smaller", "Seconds, larger", "Ratio"], rows)
