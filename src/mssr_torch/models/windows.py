"""Cutting a long series into overlapping windows, each small enough to condition on."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

# The share of a window, on each side, that is there only to inform the rest; and the most dates that this needs.
MARGIN_SHARE = 1 / 8
MAX_MARGIN = 128


class Window(NamedTuple):
    """Positions in a series that is sorted by time."""

    whole: slice
    core: slice  # within ``whole``


def windows(n: int, size: int, related: bool = True) -> Iterator[Window]:
    """Windows of at most ``size`` dates, whose cores cover n. Those of ``related`` dates overlap."""
    margin = min(MAX_MARGIN, max(1, int(size * MARGIN_SHARE))) if related and n > size else 0
    count = -(-(n - 2 * margin) // (size - 2 * margin))
    ends = [0, *(margin + k * (n - 2 * margin) // count for k in range(1, count)), n]
    for start, stop in pairwise(ends):
        first = max(0, start - margin)
        yield Window(slice(first, min(n, stop + margin)), slice(start - first, stop - first))
