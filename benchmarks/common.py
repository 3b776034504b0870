"""The data and the measures that the suites share."""

import os
import resource
import sys
from functools import cache
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from mssr_torch.data.builtin import zip_digits

ROOT = Path(__file__).resolve().parents[1]
#: The shares of missing pixels in the paper.
LEVELS = (0.0, 0.5, 0.75, 0.9, 0.95)
#: A 90% interval reaches this many standard deviations to either side.
Z_90 = NormalDist().inv_cdf(0.95)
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
