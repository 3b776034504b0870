"""A search along one setting."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")

#: For each search over the number of components, its name and the (number, criterion) pairs that it tried.
Searches = dict[str, list[tuple[int, float]]]
#: The one search whose criterion is better when higher.
SEPARATION = "separation of the two nearest clusters"


def clearly_lower(new: Tensor, old: Tensor, errors: float = 0.5) -> bool:
    """Whether paired losses fell by more than rounding and that many standard errors, so that defaults win ties."""
    gain = old - new
    error = float(gain.std()) / math.sqrt(len(gain)) if len(gain) > 1 else 0.0
    return float(gain.mean()) > max(errors * error, 1e-3 * abs(float(old.mean())), 1e-6)


def line_search(
    values: Sequence[T], start: T, loss: Callable[..., Any], better: Callable[[Any, Any], bool] = lambda a, b: a < b
) -> T:
    """Step from ``start`` along ``values``, upward or else downward, for as long as the loss gets better."""
    at = first = values.index(start)
    best = loss(start)
    for direction in (1, -1):
        while 0 <= at + direction < len(values) and better(trial := loss(values[at + direction]), best):
            at = at + direction
            best = trial
        if at != first:
            break
    return values[at]
