"""What the suite asks of a task, and the losses that tasks share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np


class Score(NamedTuple):
    loss: float
    sampling_error: float
    coverage: float = np.nan  # of 90% intervals


class Task(ABC):
    """Its constructor loads the data, which is not timed."""

    @abstractmethod
    def ours(self, seed: int) -> Score:
        """Fit with default settings, and score the answer."""

    @abstractmethod
    def baselines(self) -> dict[str, Score]:
        """The scores of the simple methods, by name."""


def mean_loss(losses: np.ndarray) -> Score:
    """Of (n, ...) losses with NaN where nothing is scored. Neighbouring rows err together, so they count in blocks."""
    rows = losses.reshape(len(losses), -1) if len(losses) > 1 else losses.reshape(-1, 1)
    rows = rows[np.isfinite(rows).any(1)]
    blocks = np.array_split(rows, min(30, len(rows)))
    mean = np.nanmean(rows)
    totals = np.array([np.nansum(block - mean) for block in blocks])
    return Score(float(mean), float(np.linalg.norm(totals) / np.isfinite(rows).sum()))


def root_mean_square(errors: np.ndarray) -> Score:
    squared = mean_loss(errors**2)
    return Score(squared.loss**0.5, squared.sampling_error / (2 * squared.loss**0.5))


def error_rate(n_wrong: float, n: int) -> Score:
    """One more error and one more hit are counted, or a ratio to a faultless method would be infinite."""
    rate = (n_wrong + 1) / (n + 2)
    return Score(rate, (rate * (1 - rate) / n) ** 0.5)


def covered(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> float:
    return float(((lower <= truth) & (truth <= upper))[np.isfinite(truth)].mean())
