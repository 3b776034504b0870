"""Covariates: those that change in time, such as the temperature behind a demand, and those that are classes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces.arrays import describe_point
from mssr_torch.surfaces.times import Times

# Whole numbers are classes if they take at most this many values, each at this many points on average.
MAX_CLASSES = 40
POINTS_A_CLASS = 5


def holds_classes(values: Tensor) -> bool:
    """Whether a covariate's (k,) values are the codes of classes."""
    levels = values.unique()
    return not (levels % 1).any() and len(levels) <= min(MAX_CLASSES, len(values) / POINTS_A_CLASS)


@dataclass(frozen=True, eq=False)
class Driver:
    """A covariate at m times. It is the same everywhere, or else has a value at each of k places."""

    name: str
    times: Times  # rising
    places: Tensor | None  # (k, dim)
    values: Tensor  # (m, k or 1) float64, with NaN in its gaps

    def at(self, days: Tensor, places: Tensor, needed: Tensor | None = None) -> Tensor:
        """(n, q) at (n,) times and (q, dim) places. Straight lines cross its gaps.

        Args:
            needed: (n, q) the cells at which it must be known. By default, all. It is NaN at others where it is not.

        Raises:
            InputError: before its first value, after its last, and at a place that it lacks.
        """
        from scipy.spatial import KDTree

        column = torch.zeros(len(places), dtype=torch.long)
        if self.places is not None:
            distance, nearest = KDTree(self.places.numpy()).query(places.numpy())
            extent = float((self.places.amax(0) - self.places.amin(0)).norm())
            column = torch.from_numpy(np.where(distance <= 1e-3 * extent, nearest, -1))
        used, column = column.unique(return_inverse=True)
        found = np.full((len(days), len(used)), np.nan)
        for k, own in enumerate(used.tolist()):
            values = self.values[:, own].numpy()
            if own >= 0 and (is_known := np.isfinite(values)).any():
                found[:, k] = np.interp(
                    days.numpy().round(6), self.times.days[is_known].round(6), values[is_known], np.nan, np.nan
                )
        result = torch.from_numpy(found)[:, column]
        for row, place in (result.isnan() if needed is None else result.isnan() & needed).nonzero()[:1].tolist():
            when = Times(days[row : row + 1].numpy(), self.times.calendar).labels()[0]
            where = "" if self.places is None else f", {describe_point(places[place])}"
            raise InputError(
                f"the covariate {self.name} is not known at {when}{where}: add rows that give it there, with no reading"
            )
        return result
