"""Means over regions, with a standard deviation from joint draws."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mssr_torch.models import Posterior
from mssr_torch.predictors.answers import Answers
from mssr_torch.surfaces import Source

# The draws take about this many cells in all, within these numbers of them. With n, a deviation is off by 1 / √(2n).
DRAWN_CELLS = 8_000_000
FEWEST_DRAWS = 24
MOST_DRAWS = 100


@dataclass(frozen=True)
class RegionalMeans:
    """A question whose answer is (k, 1 or 2, regions · channels): the means, and with a ``seed`` their deviations.

    Attributes:
        answers: at the q sites that count.
        sites: (q,) which of the source's those are.
        column: (q,) the mean that each enters.
        weights: (q,) its share in that.
    """

    answers: Answers
    source: Source
    sites: Tensor
    column: Tensor
    weights: Tensor
    n_columns: int
    seed: int | None

    def _averaged(self, values: Tensor) -> Tensor:
        sums = torch.zeros(*values.shape[:-1], self.n_columns, dtype=torch.float64)
        is_empty = torch.bincount(self.column, minlength=self.n_columns) == 0
        return sums.index_add(-1, self.column, values.cpu() * self.weights).masked_fill(is_empty, torch.nan)

    def __call__(self, posterior: Posterior, rows: Tensor) -> Tensor:
        surfaces = self.source.take(rows)
        estimate = self.answers.mean(posterior, rows).cpu()
        readings = surfaces.dense()[:, None, self.sites]
        is_spike = self.answers.spikes(posterior, rows).cpu().bool()[:, None]
        keeps_readings = ~readings.isnan() & ~is_spike & (surfaces.errors is None)
        mean = self._averaged(readings.where(keeps_readings, estimate))
        if self.seed is None:
            return mean
        generator = torch.Generator().manual_seed(self.seed + int(rows[0]))
        count = min(max(DRAWN_CELLS // readings.numel(), FEWEST_DRAWS), MOST_DRAWS)
        sizes = map(len, torch.arange(count).split(max(1, DRAWN_CELLS // readings.numel())))
        draws = torch.cat([self._averaged(self.answers.surfaces(n, generator, posterior, rows)) for n in sizes], 1)
        return torch.cat([mean, (draws - mean).square().mean(1, keepdim=True).sqrt()], 1)
