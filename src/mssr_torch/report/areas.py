"""How much of a map each class covers. Counting the likeliest classes would shrink the rare ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats


class HeldOut(NamedTuple):
    """Of k labelled places that a model did not see."""

    errors: np.ndarray  # (k, classes) the indicator of each one's class, less its probabilities
    groups: np.ndarray  # (k,) from 0: places of one group err together


def class_areas(
    names: np.ndarray, probabilities: np.ndarray, sizes: np.ndarray, unit: str, held_out: HeldOut | None
) -> pd.DataFrame:
    """A row for each class: its expected area and share, a 95% interval of the share, and the area mapped as it.

    Args:
        probabilities: (u, classes) of the places that have readings.
        sizes: (u,) their areas, in the ``unit``.
        held_out: shows how far off the probabilities are on average. Without it, there is no interval.
    """
    expected = sizes @ probabilities
    shares = expected / max(expected.sum(), 1e-300)
    lower = upper = np.full(len(names), np.nan)
    if held_out is not None and (n_groups := len(np.unique(held_out.groups))) > 1:
        bias = held_out.errors.mean(0)
        by_group = pd.DataFrame(held_out.errors - bias).groupby(held_out.groups).sum().to_numpy()
        error = np.sqrt(np.square(by_group).sum(0) * n_groups / (n_groups - 1)) / len(held_out.errors)
        reach = stats.t.ppf(0.975, n_groups - 1) * error
        lower = np.minimum(shares, shares + bias - reach).clip(0)
        upper = np.maximum(shares, shares + bias + reach).clip(max=1)
    mapped = np.bincount(probabilities.argmax(1), sizes, len(names))
    columns = {unit: expected, "share": shares, "share_lower": lower, "share_upper": upper, f"{unit}_mapped": mapped}
    return pd.DataFrame({"class": names} | columns)
