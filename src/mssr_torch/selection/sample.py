"""The part of a series that a fit looks at."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssr_torch import limits
from mssr_torch.surfaces import Source, Surfaces, Times
from mssr_torch.surfaces.sources import pieces

# A long record is sampled in up to this many stretches, spread over it, of at least this many dates.
STRETCHES = 6
MIN_STRETCH = 6
GOLDEN = 0.618
MAX_DATES = 20_000


def stretches(n: int, size: int) -> np.ndarray:
    """At most ``size`` of the positions from 0 to n, in a few unbroken runs."""
    if n <= size:
        return np.arange(n)
    count = int(np.clip(size // MIN_STRETCH, 1, STRETCHES))
    # Each lies at another phase of its share of the record, or whole years would show one season alone.
    phases = (0.5 + GOLDEN * np.arange(count)) % 1
    starts = (np.arange(count) * n / count + phases * (n - size) / count).astype(int)
    return (starts[:, None] + np.arange(size // count)).ravel()


class Sample(NamedTuple):
    surfaces: Surfaces  # in time order
    days: Tensor | None

    @classmethod
    def of(cls, source: Source, times: Times | None) -> "Sample":
        """All the surfaces, or else about a window's worth."""
        n = len(source)
        order = np.arange(n) if times is None else times.order()
        cells = len(source.sites) if source.grid is None else len(source.grid.points)
        size = min(
            MAX_DATES, max(3, limits.WINDOW_CELLS // max(1, cells) if times is None else limits.window_dates(cells))
        )
        order = order[stretches(n, size)]
        rows = torch.from_numpy(order)
        surfaces = Surfaces.cat([source.take(rows[part]) for part in pieces(len(rows), cells)])
        return cls(surfaces, None if times is None else torch.from_numpy(times.days[order]))
