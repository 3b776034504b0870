"""Kriging each of many cells from its own few neighbours, with the batch along the vector lanes."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.kernels import Coordinates, Separable, Timeline
from mssr_torch.kernels.base import PairLookup
from mssr_torch.models.series.neighbours import Cells, Neighbourhoods
from mssr_torch.numerics import linalg, native, threads

# Neighbourhoods at a time: enough to hide Python's cost, and few enough to stay in the cache.
# With a power of two, all rows would fall in the same few sets of it.
LANES = 2000
# The noise of an empty slot, whose weight is then zero.
ABSENT = 1e12
# Covariances between nodes are looked up if the tables have at most this many entries, each read this often.
MAX_TABLES = 2**18
MIN_READS = 4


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
    systems = _LocalSystems(terms, noise, cells, timeline, neighbourhoods, with_weights)
    variance = systems.result.variance
    threads.each(systems.solve, linalg.chunks(len(variance), 1, LANES), variance)
    return systems.result


class _LocalSystems:
    """The covariance matrices of all the neighbourhoods, built and factored a few at a time."""

    def __init__(
        self,
        terms: Sequence[Separable],
        noise: float,
        cells: Cells,
        timeline: Timeline,
        neighbourhoods: Neighbourhoods,
        with_weights: bool,
    ) -> None:
        self.noise = noise
        self.cells = cells
        self.n_dates = timeline.size
        self.neighbourhoods = neighbourhoods
        self.with_weights = with_weights
        self.date_slot, self.node_slot = torch.tensor(neighbourhoods.slots).T
        width = len(self.date_slot)
        n = neighbourhoods.dates.shape[1]

        # Each pair of nodes or dates once; and for each entry of a lower triangle, its two pairs and its nodes.
        i, j = torch.tril_indices(width, width)
        both_nodes = torch.stack([self.node_slot[i], self.node_slot[j]]).sort(0).values
        self.pairs, node_pair = both_nodes.unique(dim=1, return_inverse=True)
        both_dates = torch.stack([self.date_slot[i], self.date_slot[j]]).sort(0).values
        self.lags, date_pair = both_dates.unique(dim=1, return_inverse=True)
        self.rows = torch.stack([node_pair, date_pair, *both_nodes])

        self.factors = _factors(terms, cells.places, timeline, reads=n * self.pairs.shape[1])
        variance = torch.empty(n, dtype=terms[0].dtype)
        shape = n if with_weights else 0, width
        self.result = Kriged(variance, torch.empty(shape, dtype=torch.int32), variance.new_empty(shape))

    def solve(self, part: slice) -> None:
        """Fill in a part of ``result``."""
        dates = self.neighbourhoods.dates[:, part]
        nodes = self.neighbourhoods.nodes[:, part]
        readings, present = self._readings(dates, nodes)
        lower = self._lower_triangles(dates.clamp(min=0), nodes.where(nodes >= 0, nodes[0]))
        diagonals = torch.where(present, lower.new_tensor(self.noise), ABSENT)
        if self.cells.errors is not None and len(self.cells.errors):
            known = slice(None) if self.with_weights else slice(-1)  # a variance is that of a new reading
            diagonals[known] += self.cells.errors[readings[known]]
        variance, row = last_innovations(lower, diagonals, self.noise, self.with_weights)
        self.result.variance[part] = variance
        if self.with_weights:
            self.result.readings[part] = readings.clamp(min=0).T
            self.result.weights[part] = (row * variance.rsqrt()).where(present, 0).T

    def _readings(self, dates: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """(w, b) the number of the reading in each slot, and whether the slot counts."""
        numbers = self.cells.number
        n_rows, n_columns = numbers.shape
        rows = dates.where(dates >= 0, n_rows - 1) * n_columns
        flat = rows[self.date_slot] + nodes.where(nodes >= 0, n_columns - 1)[self.node_slot]
        readings = numbers.view(-1).index_select(0, flat.flatten()).view(flat.shape)
        present = readings >= 0
        if len(dates) > 1 and not self.with_weights:  # a reading in two slots would count twice
            found, counts = readings.numpy(), present.numpy()  # NumPy compares several times faster
            for k in range(len(found) - 2):
                counts[k + 1 :] &= found[k + 1 :] != found[k]
        present[-1] = True  # the cell itself
        return readings, present

    def _lower_triangles(self, dates: Tensor, nodes: Tensor) -> Tensor:
        """(w (w + 1) / 2, b) the sum over the terms of space × time."""
        b = dates.shape[1]
        lags = (dates[self.lags[0]] * self.n_dates + dates[self.lags[1]]).flatten()
        lower = self.result.variance.new_zeros(self.rows.shape[1], b)
        for lookup, amplitude, in_time in self.factors:
            space = lookup(nodes, *self.pairs).contiguous()
            time = in_time.flatten().index_select(0, lags).view(-1, b)
            amplitudes = amplitude.index_select(0, nodes.flatten()).view(nodes.shape)
            if native.available(lower):
                native.call("add_products", lower.dtype, *lower.shape, self.rows, space, time, amplitudes, lower)
            else:
                pair, lag, first, second = self.rows
                lower += space[pair] * time[lag] * amplitudes[first] * amplitudes[second]
        return lower


class _Factors(NamedTuple):
    """Of one product in the sum."""

    space: PairLookup
    amplitude: Tensor  # (d,)
    time: Tensor  # (n, n)


def _factors(terms: Sequence[Separable], places: Coordinates, timeline: Timeline, reads: int) -> list[_Factors]:
    """For neighbourhoods that read that many covariances between the places in all."""
    in_time = [term.time_matrix(timeline.dates).contiguous() for term in terms]
    n_tables = len(terms) if timeline.related else 1
    if n_tables * len(places) ** 2 > MAX_TABLES or reads < MIN_READS * len(places) ** 2:
        return [
            _Factors(term.space.pair_lookup(places), term.amplitude(places).contiguous(), time)
            for term, time in zip(terms, in_time, strict=True)
        ]
    tables = threads.each(partial(Separable.space_matrix, points=places), terms, in_time[0])
    if not timeline.related:
        tables = [reduce(Tensor.add_, (table.mul_(time[0, 0]) for table, time in zip(tables, in_time, strict=True)))]
        in_time = [torch.eye(timeline.size, dtype=tables[0].dtype)]
    ones = tables[0].new_ones(len(places))
    return [
        _Factors(partial(_look_up, own.contiguous()), ones, time) for own, time in zip(tables, in_time, strict=True)
    ]


def _look_up(table: Tensor, nodes: Tensor, i: Tensor, j: Tensor) -> Tensor:
    entries = (nodes * len(table)).index_select(0, i).add_(nodes.index_select(0, j))
    return table.view(-1).index_select(0, entries.view(-1)).view(entries.shape)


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
    if native.available(lower) and native.call(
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
