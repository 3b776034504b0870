"""Taking measurements, and keeping them in ``results.json``."""

import compileall
import gc
import io
import json
import math
import os
import platform
import re
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from common import ROOT, Figures

from mssr_torch.files import write_text

RESULTS = ROOT / "benchmarks/results.json"
#: The release that the suite of that name compares with.
RELEASE = "403bb6d"

Job = Callable[..., Figures]


class Bench:
    """Gives a job's figures: newly measured if their kind is wanted, and otherwise as they were saved.

    A job is a function whose last argument is a seed. A figure that was never measured is NaN.

    Args:
        wanted: any of ``"ours"``, ``"peers"`` and ``"release"``.
        resume: whether to measure only what has no saved figures.
    """

    def __init__(self, wanted: Collection[str], resume: bool) -> None:
        self.wanted = wanted
        self.resume = resume
        self.measured = set[str]()
        self.machines = set[str]()  # of the figures that were given since this was last cleared

    def ours(self, job: Job, *arguments: Any, alone: bool = False, seeds: Sequence[int] = (0,)) -> Figures:
        """The mean over the seeds. A job that is ``alone`` gets a process of its own, and so its own peak memory."""
        runs = [self._figures("ours", job, (*arguments, seed), alone) for seed in seeds]
        return defaultdict(_unknown, {name: float(np.mean([run[name] for run in runs])) for name in runs[0]})

    def peer(self, job: Job, *arguments: Any, alone: bool = False) -> Figures:
        return self._figures("peers", job, (*arguments, 0), alone)

    def released(self, job: Job, *arguments: Any) -> Figures:
        return self._figures("release", job, (*arguments, 0), alone=True)

    def _figures(self, kind: str, job: Job, arguments: tuple[Any, ...], alone: bool) -> Figures:
        key = f"{job.__module__}.{job.__name__}({', '.join(map(str, arguments))})"
        if kind == "release":
            key += f" at {RELEASE}"
        is_kept = key in self.measured or (self.resume and key in _saved())
        if kind in self.wanted and not is_kept:
            call = job.__module__, job.__name__, *arguments
            _save(key, _in_a_process(call, kind == "release") if alone else _run(*call))
            self.measured.add(key)
        found = _saved().get(key, {})
        self.machines.add(found.pop("machine", ""))
        return defaultdict(_unknown, found)


def _unknown() -> float:
    return math.nan


def _run(module: str, job: str, *arguments: Any) -> Figures:
    import_module("lightning.pytorch")  # the time of a fit leaves imports out
    gc.collect()  # and the search among their objects for garbage
    figures = getattr(import_module(module), job)(*arguments)
    return {name: float(f"{value:.5g}") for name, value in figures.items()}


def _in_a_process(call: tuple[Any, ...], is_released: bool) -> Figures:
    """The release is taken from this clone's history."""
    environment = dict(os.environ)
    with tempfile.TemporaryDirectory() as folder:
        if is_released:
            archive = subprocess.check_output(["git", "archive", RELEASE, "src", "configs"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
            environment["PYTHONPATH"] = str(Path(folder, "src"))
        compileall.compile_dir(Path(folder if is_released else ROOT, "src"), quiet=1)  # as an install would
        printed = subprocess.check_output([sys.executable, __file__, json.dumps(call)], env=environment, text=True)
    return json.loads(printed.splitlines()[-1])


def _machine() -> str:
    about = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    processor = named[1] if named else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, torch {version('torch')}"


def _saved() -> dict[str, dict[str, Any]]:
    return json.loads(RESULTS.read_text(encoding="utf-8")) if RESULTS.exists() else {}


def _save(key: str, figures: Figures) -> None:
    print(key, figures, file=sys.stderr, flush=True)
    results = _saved() | {key: figures | {"machine": _machine()}}
    lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in sorted(results.items())]
    write_text(RESULTS, "{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    print(json.dumps(_run(*json.loads(sys.argv[1]))))
