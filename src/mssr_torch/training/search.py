"""A search along one setting."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


def walk(
    values: Sequence[T], start: T, loss: Callable[..., Any], better: Callable[[Any, Any], bool] = lambda a, b: a < b
) -> T:
    """Step from ``start`` along ``values``, upward or else downward, for as long as the loss gets better."""
    at = first = values.index(start)
    best = loss(start)
    for direction in (1, -1):
        while 0 <= at + direction < len(values) and better(trial := loss(values[at + direction]), best):
            at, best = at + direction, trial
        if at != first:
            break
    return values[at]
