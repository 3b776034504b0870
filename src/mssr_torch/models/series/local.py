"""Kriging each of many cells from its own few neighbours, with the batch along the vector lanes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.kernels import Separable, Timeline
from mssr_torch.models.series.lookups import Covariances, Triangle
from mssr_torch.models.series.neighbours import Cells, Neighbourhoods
from mssr_torch.numerics import linalg, native, threads

# Neighbourhoods at a time: enough to hide Python's cost, and few enough to stay in the cache.
# With a power of two, all rows would fall in the same few sets of it.
LANES = 1200
# The noise of an empty slot, whose weight is then zero.
ABSENT = 1e12
# Variances of this many cells are found at a time, which bounds the memory.
VARIANCE_CELLS = 2**18


class Kriged(NamedTuple):
    """Of n cells with w slots each. The last two are empty unless they were asked for, and zero in an empty slot."""

    variance: Tensor  # (n,) given the neighbours, noise included
    readings: Tensor  # (n, w) the number of the reading in each slot
    weights: Tensor  # (n, w) turn those readings into the cell's standardised innovation


def krige(
    terms: Sequence[Separable],
    noise: float,
    cells: Cells,
    timeline: Timeline,
    neighbourhoods: Neighbourhoods,
    with_weights: bool,
) -> Kriged:
    """Each cell, given its neighbours."""
    covariances = Covariances(terms, cells.places, timeline, neighbourhoods.n_pairs)
    return _LocalSystems(covariances, noise, cells, neighbourhoods, with_weights).solved()


def kriging_variances(
    terms: Sequence[Separable], noise: float, cells: Cells, timeline: Timeline, places: Tensor
) -> Tensor:
    """(n, k) of a new reading at (k,) of the cells' places, on every date, given the nearest readings."""
    parts = places.split(max(1, VARIANCE_CELLS // timeline.size))
    covariances = None
    found = []
    for some in parts:
        neighbourhoods = cells.around(some, timeline.has_history)
        covariances = covariances or Covariances(terms, cells.places, timeline, len(parts) * neighbourhoods.n_pairs)
        kriged = _LocalSystems(covariances, noise, cells, neighbourhoods, with_weights=False).solved()
        found.append(kriged.variance.view(-1, len(some)))
    return torch.cat(found, 1)


class _LocalSystems:
    """The covariance matrices of all the neighbourhoods, built and factored a few at a time."""

    def __init__(
        self, covariances: Covariances, noise: float, cells: Cells, neighbourhoods: Neighbourhoods, with_weights: bool
    ) -> None:
        self.covariances = covariances
        self.noise = noise
        self.cells = cells
        self.neighbourhoods = neighbourhoods
        self.with_weights = with_weights
        self.slots = torch.tensor(neighbourhoods.slots)
        self.triangle = Triangle.of(*self.slots.T)
        width = len(self.slots)
        n = neighbourhoods.dates.shape[1]
        variance = torch.empty(n, dtype=covariances.dtype)
        shape = n if with_weights else 0, width
        self.result = Kriged(variance, torch.empty(shape, dtype=torch.int32), variance.new_empty(shape))

    def solved(self) -> Kriged:
        variance = self.result.variance
        threads.each(self._solve, linalg.chunks(len(variance), 1, LANES), variance)
        return self.result

    def _solve(self, part: slice) -> None:
        """Fill in a part of ``result``."""
        dates = self.neighbourhoods.dates[:, part]
        nodes = self.neighbourhoods.nodes[:, part]
        readings = self._readings(dates, nodes)
        present = readings >= 0
        present[-1] = True  # the cell itself
        lower = self.covariances.lower_triangles(self.triangle, dates.clamp(min=0), nodes.where(nodes >= 0, nodes[0]))
        diagonals = torch.where(present, lower.new_tensor(self.noise), ABSENT)
        if self.cells.errors is not None and len(self.cells.errors):
            known = slice(None) if self.with_weights else slice(-1)  # a variance is that of a new reading
            diagonals[known] += self.cells.errors[readings[known]]
        variance, row = last_innovations(lower, diagonals, self.noise, self.with_weights)
        self.result.variance[part] = variance
        if self.with_weights:
            self.result.readings[part] = readings.clamp_(min=0).T
            self.result.weights[part] = row.mul_(variance.rsqrt()).mul_(present).T

    def _readings(self, dates: Tensor, nodes: Tensor) -> Tensor:
        """(w, b) the number of the reading in each slot, or -1."""
        numbers = self.cells.number
        once = len(dates) > 1 and not self.with_weights  # a reading in two slots would count twice
        if native.available("number_slots", self.result.variance):
            readings = numbers.new_empty(len(self.slots), dates.shape[1])
            given = numbers.shape[1], once, self.slots, dates.int().contiguous(), nodes.int().contiguous(), numbers
            native.call("number_slots", self.covariances.dtype, *readings.shape, *given, readings)
            return readings
        readings = numbers[dates[self.slots[:, 0]], nodes[self.slots[:, 1]]]
        for k in range(len(readings) - 2) if once else ():
            readings[k + 1 : -1].masked_fill_(readings[k + 1 : -1] == readings[k], -1)
        return readings


def last_innovations(lower: Tensor, diagonals: Tensor, least: float, with_rows: bool) -> tuple[Tensor, Tensor]:
    """Of b matrices L D Lᵀ: the last entry of D, (b,), and if asked the last row of L⁻¹, (w, b).

    Args:
        lower: (w (w + 1) / 2, b) their lower triangles, row by row, to which the (w, b) ``diagonals`` are added.
        least: no true pivot is below this.
    """
    w, b = diagonals.shape
    variance = lower.new_empty(b)
    row = lower.new_zeros(w if with_rows else 0, b)
    given = lower.contiguous(), diagonals.to(lower).contiguous(), lower.new_tensor(least)
    if native.available("last_innovations", lower) and native.call(
        "last_innovations", lower.dtype, w, b, *given, variance, row if with_rows else None
    ):
        return variance, row

    # Factor in place, a column at a time: L below the diagonal, and D on it.
    matrix = lower.new_zeros(w, w, b).index_put_(tuple(torch.tril_indices(w, w)), lower)
    matrix.diagonal().add_(diagonals.T)
    for k in range(w):
        matrix[k:, k] -= (matrix[k:, :k] * (matrix[k, :k] * matrix.diagonal().T[:k])).sum(1)
        matrix[k + 1 :, k] /= matrix[k, k].clamp_(min=least)

    # Substitute backward for the last row of L⁻¹.
    row[-1:] = 1
    for k in range(len(row) - 1, 0, -1):
        row[:k].addcmul_(matrix[k, :k], row[k], value=-1)
    return matrix[-1, -1], row
