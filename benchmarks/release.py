"""Time whole fits and commands beside an earlier release, which is taken from this clone's history."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from common import LEVELS, Bench, table
from real_gaps import SETS

RELEASE = "403bb6d"
ROOT = Path(__file__).resolve().parents[1]
#: For each part, its jobs: a function of ``jobs.py`` and its arguments.
PARTS: dict[str, list[tuple[Any, ...]]] = {
    "small": [("digits",), ("faces",)],
    "commands": [("command", name) for name in ("digits", "mistyped", "broken", "inspect")],
    "zip": [("zip_digits", level) for level in LEVELS],
    "gaps": [("gaps", name) for name in SETS[:7]],
    "cube": [("cube", 72, 320, 320), ("cube", 72, 320, 80)],
    "many": [("many_images", "classify"), ("many_images", "fill")],
}
#: Pairs of jobs of which the second is ten times as large. The release takes no part.
GROWTH = {
    "pixels": (("cube", 36, 101, 101), ("cube", 36, 320, 320)),
    "dates": (("cube", 72, 80, 80), ("cube", 720, 80, 80)),
    "stations": (("stations", 2000), ("stations", 20_000)),
}


def timed(version: str, *job: Any) -> dict[str, float]:
    """The figures of a job, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        if version == RELEASE:
            archive = subprocess.check_output(["git", "archive", RELEASE, "src", "configs"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
        source = Path(folder if version == RELEASE else ROOT, "src")
        command = [sys.executable, str(ROOT / "benchmarks/jobs.py"), json.dumps(job)]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)}, text=True)
    return json.loads(printed.splitlines()[-1])


def _others(figures: dict[str, float]) -> str:
    errors = " ".join(f"{value:.4g}" for name, value in figures.items() if name.startswith("error"))
    return errors + (f" ({figures['GB']:.1f} GB)" if "GB" in figures else "") or f"{figures['files']:.0f} files"


def main() -> None:
    bench = Bench(__doc__, [*PARTS, "growth"])
    rows = []
    for job in (job for part in bench.parts for job in PARTS.get(part, ())):
        old, new = (bench.mean(timed, version, *job) for version in (RELEASE, "now"))
        times = f"{old['seconds']:.1f}", f"{new['seconds']:.1f}", new["seconds"] / old["seconds"]
        rows.append([" ".join(map(str, job)), *times, _others(old), _others(new)])
    if rows:
        table(f"Beside {RELEASE}", ["Job", "Seconds then", "Seconds now", "Ratio", "Errors then", "Errors now"], rows)
    if "growth" in bench.parts:
        seconds = {name: [bench.mean(timed, "now", *job)["seconds"] for job in jobs] for name, jobs in GROWTH.items()}
        rows = [[name, small, large, large / small] for name, (small, large) in seconds.items()]
        table("Ten times as many", ["", "Seconds before", "Seconds after", "Ratio"], rows)


if __name__ == "__main__":
    main()
