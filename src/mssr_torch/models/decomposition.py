"""Seasonal decomposition: a pattern that repeats at each place, and may change from cycle to cycle."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mssr_torch.models.baselines import Baseline, Gaps, at_even_steps, fading_sums, linear_in_time
from mssr_torch.numerics import linalg

#: A pattern may change. These are the numbers of cycles over which another cycle's weight may fall by e.
MEMORIES = (0.83, 2.8, math.inf)


def _moving_average(values: Tensor, season: int) -> Tensor:
    """(n, k) over one cycle. In the first and the last half of a cycle, it goes straight on."""
    filled = linear_in_time(values, torch.arange(len(values)).to(values))
    sums = nn.functional.pad(filled.cumsum(0), (0, 0, 1, 0))
    level = (sums[season:] - sums[:-season]) / season
    if season % 2 == 0:
        level = (level[1:] + level[:-1]) / 2
    beyond = torch.arange(1, 1 + season // 2).to(values)[:, None] / season
    before = level[0] + beyond.flip(0) * (level[0] - level[season])
    after = level[-1] + beyond * (level[-1] - level[-1 - season])
    return torch.cat([before, level, after])


def _mean_of_other_cycles(values: Tensor, is_read: Tensor, memory: float) -> Tensor:
    """Of (cycles, season, k) values with zeros in the gaps. Far from any reading, it falls to zero."""
    both = torch.cat([values, is_read], 1).flatten(1)
    others = fading_sums(both, torch.arange(len(both)).to(both), memory) - both
    sums, weights = others.chunk(2, 1)
    return (sums / weights.clamp(min=1e-9)).view_as(values)


def seasonal_pattern(values: Tensor, season: int, memories: Sequence[float] = MEMORIES) -> tuple[Tensor, Tensor]:
    """The (n, k) pattern in (n, k) values at even steps, and the (season, k) one that follows. It needs two cycles.

    Each phase's is a weighted mean over the other cycles, of the readings less their moving average. Each column takes
    the weights that predict those best, and is shrunk by its regression on that prediction, as far as that is sure.
    """
    n, k = values.shape
    if season < 2 or n <= 2 * season:
        return torch.zeros_like(values), values.new_zeros(season, k)
    rest = values - _moving_average(values, season)
    rest = nn.functional.pad(rest, (0, 0, -n % season, season), value=torch.nan)  # to whole cycles, and one more
    rest = rest.view(-1, season, k)
    is_read = (~rest.isnan()).to(rest)
    rest = rest.nan_to_num()

    patterns = torch.stack([_mean_of_other_cycles(rest, is_read, memory) for memory in memories])
    patterns = patterns - patterns.mean(2, keepdim=True)
    products = (patterns * rest).sum((1, 2)).detach()
    slopes = products / (is_read * patterns.square()).sum((1, 2)).detach()
    left = (rest.detach().square().sum((0, 1)) - slopes * products) / is_read.sum((0, 1))
    chance = 2 * left / (slopes * products)  # each two cycles predict each other, so their luck counts twice
    slopes = (slopes * (1 - chance).clamp(min=0)).nan_to_num().clamp(0, 1)
    best = (slopes * products).argmax(0)
    pattern = (slopes[:, None, None] * patterns)[best, :, :, torch.arange(k)].flatten(1).T
    return pattern[-season - n : -season], pattern[-season:]


class Decomposing(Baseline):
    """A baseline that looks for such patterns.

    Attributes:
        step: the typical time between dates, in days.
        seasons: the steps of each cycle to look for, the shortest first.
    """

    step: Tensor
    seasons: Tensor

    def __init__(self, step: Tensor, seasons: Tensor) -> None:
        super().__init__()
        self.register_buffer("step", step)
        self.register_buffer("seasons", seasons)

    def patterns(self, values: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The (n, k) sum of the patterns in (n, k) values at even steps, and the next cycle of each."""
        total = torch.zeros_like(values)
        following = []
        for season in self.seasons.long().tolist():
            # A day's pattern that could change would take the weekend for such a change.
            memories = MEMORIES if season == self.seasons[-1] else [math.inf]
            pattern, cycle = seasonal_pattern(values - total, season, memories)
            total = total + pattern
            following.append(cycle)
        return total, following


class SeasonalInterpolation(Decomposing):
    """Takes out the mean and the patterns, draws straight lines across the gaps, and puts them back."""

    kind = "seasonal interpolation"

    def forward(self, gaps: Gaps) -> Tensor:
        assert gaps.days is not None
        anomalies = gaps.values - gaps.prior
        is_read = ~anomalies.isnan()
        first, last = is_read.any(1).nonzero()[[0, -1], 0].tolist()
        rows = slice(first, last + 1)  # a date may be asked about that lies any number of steps beyond them
        days = gaps.days[rows]
        steps = ((days - days[0]) / self.step).round().long()
        nodes = (gaps.wanted.any(0) & is_read.any(0)).nonzero()[:, 0]
        found = torch.full_like(anomalies, torch.nan)
        for part in linalg.chunks(len(nodes), 2 * len(MEMORIES) * (1 + int(steps[-1]))):
            own = anomalies[rows, nodes[part]]
            pattern = self.patterns(at_even_steps(own.double(), steps))[0][steps].to(own)
            found[rows, nodes[part]] = pattern + linear_in_time(own - pattern, days)
        return gaps.prior + found
