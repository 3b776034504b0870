"""The data and the measures that the suites share."""

import os
import resource
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import torch

from mssr_torch.data.builtin import zip_digits

ROOT = Path(__file__).resolve().parents[1]
#: The shares of missing pixels in the paper.
LEVELS = (0.0, 0.5, 0.75, 0.9, 0.95)
#: A 90% interval reaches this many standard deviations to either side.
Z_90 = NormalDist().inv_cdf(0.95)
#: The headline figures are means over these.
SEEDS = (0, 1, 2)
OURS = "mssr-torch"

Figures = dict[str, float]


def data_folder() -> Path:
    if "MSSR_DATA" not in os.environ:
        sys.exit("Set MSSR_DATA to the folder of public data sets (see docs/benchmarks.md).")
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


def fill_with_quantiles(imputer: Any, given: Any, levels: Sequence[float] = (0.5, 0.05, 0.95)) -> list[Any]:
    """The fill and then its quantiles, from one solve, so that the time is that of a fill with its uncertainty."""
    if not hasattr(imputer, "quantile"):  # the last release has only intervals, around a median
        widths = [round(max(abs(2 * level - 1), 1e-9), 9) for level in levels]
        intervals = {width: imputer.interval(given, level=width) for width in set(widths)}
        return [imputer.transform(given), *(intervals[w][int(x > 0.5)] for w, x in zip(widths, levels, strict=True))]
    data = imputer._timed(given, None)
    layers = imputer.fill_by_row(given, quantiles=levels)[torch.arange(len(data))].unbind(1)
    return [data.form.restore(layer) for layer in (layers[0], *layers[3:])]


def crps(quantiles: np.ndarray, levels: np.ndarray, truth: np.ndarray) -> float:
    """From (levels, m) quantiles at even levels: twice their mean pinball loss."""
    misses = truth - quantiles
    return float(2 * np.mean(misses * (levels[:, None] - (misses < 0))))
