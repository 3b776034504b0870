"""Taking measurements, and keeping them in ``results.json``."""

import compileall
import gc
import io
import json
import math
import multiprocessing
import os
import platform
import re
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import ROOT, Figures

from mssr_torch.files import write_text

RESULTS = ROOT / "benchmarks/results.json"
#: The release that the suite of that name compares with.
RELEASE = "8c2d8df"

Job = Callable[..., Figures]


class Bench:
    """Gives a job's figures: newly measured if their kind is wanted, and otherwise as they were saved.

    A job is a function whose last argument is a seed. A figure that was never measured is NaN.

    Args:
        wanted: any of ``"ours"``, ``"peers"`` and ``"release"``.
        resume: whether to measure only what has no saved figures.
        only: a pattern for the tasks of the wide suite that are wanted.
    """

    def __init__(self, wanted: Collection[str], resume: bool, only: str | None = None) -> None:
        self.only = only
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

    def side_by_side(self, kind: str, job: Job, names: Sequence[str]) -> list[Figures]:
        """The job's figures for each name. Each core runs one at a time, on one thread."""
        keys = {name: _key(kind, job, (name, 0)) for name in names}
        if wanted := [name for name in names if self._is_wanted(kind, keys[name])]:
            with _source(kind == "release") as source, _workers(source) as workers:
                running = {workers.submit(_run, job.__module__, job.__name__, name, 0): name for name in wanted}
                for done in as_completed(running):
                    if done.exception():  # the others go on, and the table shows the gap
                        print(f"{keys[running[done]]} failed: {done.exception()!r}", file=sys.stderr)
                    _save(keys[running[done]], {} if done.exception() else done.result())
            self.measured.update(keys.values())
        return [self._as_saved(key) for key in keys.values()]

    def _is_wanted(self, kind: str, key: str) -> bool:
        return kind in self.wanted and key not in self.measured and not (self.resume and key in _saved())

    def _figures(self, kind: str, job: Job, arguments: tuple[Any, ...], alone: bool) -> Figures:
        key = _key(kind, job, arguments)
        if self._is_wanted(kind, key):
            call = job.__module__, job.__name__, *arguments
            _save(key, _in_a_process(call, kind == "release") if alone else _run(*call))
            self.measured.add(key)
        return self._as_saved(key)

    def _as_saved(self, key: str) -> Figures:
        found = _saved().get(key, {})
        self.machines.add(found.pop("machine", ""))
        return defaultdict(_unknown, found)


def _key(kind: str, job: Job, arguments: tuple[Any, ...]) -> str:
    key = f"{job.__module__}.{job.__name__}({', '.join(map(str, arguments))})"
    return f"{key} at {RELEASE}" if kind == "release" else key


def _unknown() -> float:
    return math.nan


def _run(module: str, job: str, *arguments: Any) -> Figures:
    import_module("lightning.pytorch")  # the time of a fit leaves imports out
    gc.collect()  # and the search among their objects for garbage
    figures = getattr(import_module(module), job)(*arguments)
    return {name: float(f"{value:.5g}") for name, value in figures.items()}


@contextmanager
def _source(is_released: bool) -> Iterator[str]:
    """The folder to import the package from. The release is taken from this clone's history."""
    with tempfile.TemporaryDirectory() as folder:
        if is_released:
            archive = subprocess.check_output(["git", "archive", RELEASE, "src", "configs"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
        source = Path(folder if is_released else ROOT, "src")
        compileall.compile_dir(source, quiet=1)  # as an install would
        yield str(source)


@contextmanager
def _workers(source: str) -> Iterator[ProcessPoolExecutor]:
    """New processes take this one's environment and its path."""
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"), mock.patch.object(sys, "path", [source, *sys.path]):  # noqa: SIM117
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
            yield workers


def _in_a_process(call: tuple[Any, ...], is_released: bool) -> Figures:
    with _source(is_released) as source:
        environment = os.environ | {"PYTHONPATH": source}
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
