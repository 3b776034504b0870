"""Means over regions and over periods, with a standard deviation from joint draws."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mssr_torch.models import Posterior
from mssr_torch.predictors.answers import Answers
from mssr_torch.surfaces.angles import nearest_turn

# The draws take about this many cells in all, within these numbers of them. With n, a deviation is off by 1 / √(2n).
DRAWN_CELLS = 8_000_000
FEWEST_DRAWS = 24
MOST_DRAWS = 100


def n_draws_for(n_cells: int) -> int:
    return min(max(DRAWN_CELLS // n_cells, FEWEST_DRAWS), MOST_DRAWS)


@dataclass(frozen=True)
class Regions:
    """The c means that are asked for: one for each region of each channel.

    Attributes:
        sites: (q,) which of the data's count.
        column: (q,) the mean that each enters.
        weights: (q,) its share in that.
        bounds: (c, 2) of the means that are angles, and NaN for the others.
    """

    sites: Tensor
    column: Tensor
    weights: Tensor
    bounds: Tensor

    @property
    def turns(self) -> Tensor:
        return self.bounds[:, 1] - self.bounds[:, 0]

    def sums(self, values: Tensor) -> Tensor:
        """(..., c) of (..., q) values. Angles are summed as points on the complex unit circle."""
        values = values.cpu().double()
        if not (turns := self.turns[self.column]).isnan().all():
            values = torch.where(turns.isnan(), values, (2j * math.pi * values / turns).exp())
        is_empty = torch.bincount(self.column, minlength=len(self.bounds)) == 0
        sums = values.new_zeros(*values.shape[:-1], len(self.bounds))
        return sums.index_add(-1, self.column, values * self.weights).masked_fill(is_empty, torch.nan)

    def summary(self, sums: Tensor, period: Tensor | None) -> list[Tensor]:
        """The (periods, c) means, and their deviations if there are draws.

        Args:
            sums: (n, 1 + draws, c) of the fill, and then of each draw.
            period: (n,) each surface's, from 0. By default, each is its own.
        """
        if period is not None:
            counts = torch.bincount(period)
            sums = sums.new_zeros(len(counts), *sums.shape[1:]).index_add(0, period, sums) / counts[:, None, None]
        if sums.is_complex():
            start, turns = self.bounds[:, 0], self.turns
            angles = start + (sums.angle() * turns / (2 * math.pi) - start) % turns
            sums = sums.real.where(turns.isnan(), nearest_turn(angles, angles[:, :1], turns))
        mean, draws = sums.tensor_split([1], 1)
        return [mean[:, 0], (draws - mean).square().mean(1).sqrt()] if draws.numel() else [mean[:, 0]]


@dataclass(frozen=True)
class RegionalSums:
    """A question whose answer is what ``Regions.summary`` takes. The ``answers`` are at the regions' sites."""

    answers: Answers
    regions: Regions
    n_draws: int
    seed: int

    def __call__(self, posterior: Posterior, rows: Tensor) -> Tensor:
        assert self.answers.readings is not None
        surfaces = self.answers.readings.take(rows)
        readings = surfaces.dense()[:, None, self.regions.sites]
        is_spike = self.answers.spikes(posterior, rows).cpu().bool()[:, None]
        keeps_reading = ~readings.isnan() & ~is_spike & (surfaces.errors is None)

        parts = [self.regions.sums(readings.where(keeps_reading, self.answers.mean(posterior, rows).cpu()))]
        if self.n_draws:
            generator = torch.Generator().manual_seed(self.seed + int(rows[0]))
            sizes = list(map(len, torch.arange(self.n_draws).split(max(1, DRAWN_CELLS // readings.numel()))))
            # A region's draws are new readings of all its places, and two readings of one differ by √2 of the noise.
            # The readings of a place by itself are what is averaged, so they stay.
            noise = 2**0.5 * self.answers.noise_of(readings[:, 0], posterior)[:, None] * (self.regions.weights < 1)
            for drawn in self.answers.draws(sizes, generator, posterior, rows):
                errors = noise * torch.randn(drawn.shape, generator=generator)
                parts.append(self.regions.sums((readings + errors).where(keeps_reading, drawn.cpu())))
        return torch.cat(parts, 1)
