"""Which of a node's earlier readings say most about each of its readings.

The latest ones often repeat each other, while one from the same season, or from an equally clear day, adds much.
"""

import torch
from torch import Tensor, nn

from mssr_torch.numerics import linalg, threads

# The choice is among this many of the latest readings, which reach over a year of months or a day of hours.
HORIZON = 24


def telling_dates(observed: Tensor, covariance: Tensor) -> Tensor:
    """(2, readings) for each reading, the earlier date that predicts it best, and the one that adds most to that.

    Args:
        observed: (n, d) which cells were read. The readings are numbered by date and then by node.
        covariance: (n, n) between the dates at one node.

    Returns:
        Dates on which the reading's node was read, or -1 where there are too few.
    """
    deviation = covariance.diagonal().sqrt()
    # In this table the dates count from 1, and a first row and column of zeros answer for none.
    correlation = nn.functional.pad(covariance / deviation / deviation[:, None], (1, 0, 1, 0))
    chosen = torch.empty(2, *observed.shape, dtype=torch.int32)

    def choose(nodes: slice) -> None:
        own = observed[:, nodes].T
        chosen[:, :, nodes].mT[:, own] = _of_some_nodes(own, correlation)

    threads.each(choose, linalg.chunks(observed.shape[1], HORIZON * len(observed), linalg.CHUNK // 2), observed)
    return chosen.flatten(1)[:, observed.flatten()]


def _of_some_nodes(observed: Tensor, correlation: Tensor) -> Tensor:
    """``telling_dates`` for (k, n) cells, with the readings numbered by node and then by date."""
    date = 1 + observed.nonzero()[:, 1:].int()
    n_before = (observed.cumsum(1) - 1)[observed]
    candidates = nn.functional.pad(date[:, 0], (HORIZON, 0)).unfold(0, HORIZON, 1)[:-1]
    candidates = candidates.where(torch.arange(HORIZON, 0, -1) <= n_before[:, None], 0)

    def correlations_with(dates: Tensor) -> Tensor:
        entries = dates * len(correlation) + candidates
        return correlation.flatten().index_select(0, entries.flatten()).view(entries.shape)

    with_reading = correlations_with(date)
    best = with_reading.abs().argmax(1, keepdim=True)
    first = candidates.gather(1, best)

    # The share of the reading's variance that each other candidate explains, beyond the first.
    with_first = correlations_with(first)
    gain = (with_reading - with_first * with_reading.gather(1, best)).square() / (1 - with_first.square()).clamp(1e-6)
    second = candidates.gather(1, gain.scatter_(1, best, -1).argmax(1, keepdim=True))
    return torch.cat([first, second.where(second != first, 0)], 1).T - 1
