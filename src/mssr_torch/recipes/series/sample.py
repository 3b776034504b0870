"""The part of a series that a fit looks at, and the rhythm of its times."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mssr_torch.models import MixtureSSR
from mssr_torch.models.series.base import HARMONICS, WINDOW_CELLS
from mssr_torch.surfaces import Source, Surfaces, Times
from mssr_torch.surfaces.sources import pieces

# A long record is sampled in up to this many stretches, spread over it, of at least this many dates.
STRETCHES, MIN_STRETCH = 6, 24
MAX_DATES = 20_000


@dataclass(frozen=True)
class Sample:
    surfaces: Surfaces  # in time order
    days: Tensor | None

    @classmethod
    def of(cls, source: Source, times: Times | None) -> "Sample":
        """All the surfaces, or else about a window's worth."""
        n = len(source)
        order = np.arange(n) if times is None else times.order()
        cells = len(source.sites) if source.grid is None else len(source.grid.points)
        size = min(MAX_DATES, max(3, WINDOW_CELLS // cells))
        if n > size:
            count = int(np.clip(size // MIN_STRETCH, 1, STRETCHES))
            starts = ((np.arange(count) + 0.5) * n / count - size / count / 2).astype(int)
            order = order[(starts[:, None] + np.arange(size // count)).ravel()]
        rows = torch.from_numpy(order)
        surfaces = Surfaces.cat([source.take(rows[part]) for part in pieces(len(rows), cells)])
        return cls(surfaces, None if times is None else torch.from_numpy(times.days[order]))

    def at_nodes(self, model: MixtureSSR) -> Tensor:
        """(n, d) standardised values, with NaN in the gaps."""
        return model.design(self.surfaces).at_nodes().float().cpu()


def step_of(times: Times | None) -> float | None:
    """The typical time between two dates. Months have their mean length."""
    if times is None:
        return None
    gaps = np.diff(np.unique(times.days))
    return float(gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < 0.2].mean())


def cycles_in(times: Times | None) -> list[float]:
    """The day and the year, if the record is about twice as long and its steps are fine enough."""
    if times is None or times.year is None or (step := step_of(times)) is None:
        return []
    return [
        period for period in (1.0, times.year) if np.ptp(times.days) > 1.9 * period > 1.9 * (2 * HARMONICS + 1) * step
    ]
