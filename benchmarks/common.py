"""What the benchmarks share: the data, saved measurements, and Markdown tables."""

import argparse
import json
import os
import re
import resource
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.builtin import zip_digits
from mssr_torch.files import write_text

LEVELS = (0.0, 0.5, 0.75, 0.9, 0.95)
RESULTS = Path(__file__).parent / "results"


def data_folder() -> Path:
    if "MSSR_DATA" not in os.environ:
        sys.exit("Set MSSR_DATA to the folder of public data sets (see docs/accuracy.md).")
    return Path(os.environ["MSSR_DATA"])


@cache
def zip_data() -> tuple[np.ndarray, ...]:
    """Training images and labels, then test images and labels."""
    parts: Any = zip_digits(data_folder() / "zip", download=False)
    return tuple(array for part in parts for array in (part.source.array, part.labels))


def peak_gb() -> float:
    """This process's peak resident memory. ``ru_maxrss`` would count its parent's from before the exec."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


class Bench:
    """A command line and a store. Each measurement is saved, so ``--resume`` can finish a stopped run."""

    def __init__(self, description: str | None, parts: Sequence[str], seeds: int = 1) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="run only these parts")
        parser.add_argument("--seeds", type=int, nargs="+", default=list(range(seeds)))
        parser.add_argument("--resume", action="store_true", help="keep the measurements already in results/")
        parser.add_argument("--write", action="store_true", help="put the tables into the docs that mark them")
        options = parser.parse_args()
        self.parts, self.seeds, self.resume = options.only, options.seeds, options.resume

    def measure(
        self, function: Callable[..., dict[str, float]], *arguments: Any, alone: bool = False, tag: str = ""
    ) -> dict[str, float]:
        path = RESULTS / ("-".join([function.__name__, *map(str, arguments), *[tag] * bool(tag)]) + ".json")
        if not (self.resume and path.exists()):
            result = isolated(function, *arguments) if alone else function(*arguments)
            write_text(path, json.dumps({name: float(value) for name, value in result.items()}))
            print(path.stem, "done", file=sys.stderr, flush=True)
        return json.loads(path.read_text())

    def mean(self, function: Callable[..., dict[str, float]], *arguments: Any, alone: bool = False) -> dict[str, float]:
        """The mean over the seeds of ``function(*arguments, seed)``; its time and memory are the first seed's."""
        runs = [self.measure(function, *arguments, seed, alone=alone) for seed in self.seeds]
        costs = {name: value for name, value in runs[0].items() if name in ("seconds", "GB")}
        return {name: float(np.mean([run[name] for run in runs])) for name in runs[0]} | costs


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    def line(cells: Sequence[object]) -> str:
        return "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"

    text = "\n".join([line([str(cell) for cell in header]), "|" + "---|" * len(header), *map(line, rows)]) + "\n"
    print(f"\n{title}\n\n{text}", flush=True)
    if "--write" in sys.argv:
        _into_the_docs(title, text)


def _into_the_docs(title: str, text: str) -> None:
    """Replace the table that follows a comment with its title."""
    mark = f"<!-- table: {title} -->\n\n"
    for page in (Path(__file__).parents[1] / "docs").glob("*.md"):
        before, found, after = page.read_text(encoding="utf-8").partition(mark)
        if found:
            write_text(page, before + mark + text + re.sub(r"\A(\|.*\n)*", "", after))
