"""Kriging each of many cells from its own few neighbours, with the batch along the vector lanes."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from mssr_torch.models import native, threads
from mssr_torch.models.series.axes import Geometry, Timeline
from mssr_torch.models.series.factors import Pairwise
from mssr_torch.models.series.neighbours import Cells, Neighbourhoods
from mssr_torch.models.series.terms import Term

# Neighbourhoods at a time: enough to hide Python's cost, and few enough to stay in the cache.
# With a power of two, all rows would fall in the same few sets of it.
LANES = 1008
# The noise of an empty slot, whose weight is then zero.
ABSENT = 1e12
# Covariances between nodes are looked up if the tables have at most this many entries, each read this often.
MAX_TABLES, MIN_READS = 2**24, 4


def _computed(term: Term, geometry: Geometry) -> Pairwise:
    pairwise, amplitude = term.space.pairwise(geometry), term.amplitude(geometry).contiguous()

    def covariances(nodes: Tensor, i: Tensor, j: Tensor) -> Tensor:
        own = amplitude.index_select(0, nodes.flatten()).view(nodes.shape)
        return pairwise(nodes, i, j).mul_(own.index_select(0, i)).mul_(own.index_select(0, j))

    return covariances


def _looked_up(table: Tensor) -> Pairwise:
    def covariances(nodes: Tensor, i: Tensor, j: Tensor) -> Tensor:
        entries = (nodes * len(table)).index_select(0, i).add_(nodes.index_select(0, j))
        return table.view(-1).index_select(0, entries.view(-1)).view(entries.shape)

    return covariances


def _factors(
    terms: Sequence[Term], geometry: Geometry, timeline: Timeline, reads: int
) -> list[tuple[Pairwise, Tensor]]:
    """For each product in the sum, its covariance between nodes, and its matrix between the dates."""
    in_time, count = [term.time.matrix(timeline).contiguous() for term in terms], len(terms) if timeline.related else 1
    if count * geometry.size**2 > MAX_TABLES or reads < MIN_READS * geometry.size**2:
        return [(_computed(term, geometry), time) for term, time in zip(terms, in_time, strict=True)]
    tables = threads.each(lambda term: term.matrix(geometry), terms, in_time[0])
    if timeline.related:
        return list(zip(map(_looked_up, tables), in_time, strict=True))
    total = reduce(Tensor.add_, (table.mul_(time[0, 0]) for table, time in zip(tables, in_time, strict=True)))
    return [(_looked_up(total), torch.eye(timeline.size))]


def krige(
    terms: Sequence[Term], noise: float, cells: Cells, timeline: Timeline, hoods: Neighbourhoods, weights: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Each cell's variance given its neighbours, noise included: (n,).

    With ``weights``, also the (n, w) numbers of the readings and the coefficients that turn them into the cell's
    standardised innovation. Empty slots have the number 0 and the coefficient 0.
    """
    date_slot, node_slot = torch.tensor(hoods.slots).T
    w, (q, n) = len(date_slot), hoods.dates.shape
    i, j = torch.tril_indices(w, w)
    # Each pair of nodes once, and for each entry of the matrix, its pair of nodes and of dates.
    pairs, node_pairs = torch.stack([node_slot[i], node_slot[j]]).sort(0).values.unique(dim=1, return_inverse=True)
    date_pairs = date_slot[i] * q + date_slot[j]
    factors = _factors(terms, cells.geometry, timeline, n * pairs.shape[1])
    variance, numbers = torch.empty(n, dtype=torch.float32), torch.empty(n * weights, w, dtype=torch.int32)
    coefficients = variance.new_empty(numbers.shape)

    def solve(part: slice) -> None:
        dates, nodes = hoods.dates[:, part], hoods.nodes[:, part]
        cell = (dates % len(cells.number) * cells.number.shape[1])[date_slot] + (nodes % cells.number.shape[1])[
            node_slot
        ]
        number = cells.number.view(-1).index_select(0, cell.flatten()).view(w, -1)
        present = number >= 0
        for k in range(1, w - 1) if q > 1 and not weights else ():  # a reading in two slots would count twice
            present[k] &= (number[:k] != number[k]).all(0)
        present[-1] = True
        dates, nodes = dates.clamp(min=0), nodes.where(nodes >= 0, nodes[0])
        lags, lower = (dates[:, None] * timeline.size + dates).flatten(), variance.new_zeros(len(i), dates.shape[1])
        for pairwise, in_time in factors:
            space, time = pairwise(nodes, *pairs), in_time.flatten().index_select(0, lags).view(q * q, -1)
            lower.addcmul_(space.index_select(0, node_pairs), time.index_select(0, date_pairs))
        variance[part], row = last_innovations(lower, noise + ABSENT * (~present).float(), noise, weights)
        if weights:
            numbers[part], coefficients[part] = number.clamp(min=0).T, (row * variance[part].rsqrt() * present).T

    threads.each(solve, [slice(start, start + LANES) for start in range(0, n, LANES)], variance)
    return variance, numbers, coefficients


def last_innovations(lower: Tensor, diagonals: Tensor, least: float, with_rows: bool) -> tuple[Tensor, Tensor]:
    """Of b matrices L D Lᵀ: the last entry of D, (b,), and if asked the last row of L⁻¹, (w, b).

    Args:
        lower: (w (w + 1) / 2, b) their lower triangles, row by row, to which the (w, b) ``diagonals`` are added.
        least: no true pivot is below this.
    """
    w, b = diagonals.shape
    variance, row = lower.new_empty(b), lower.new_zeros(w * with_rows, b)
    given = lower.contiguous(), diagonals.to(lower).contiguous(), lower.new_tensor(least)
    if native.available(lower) and native.call(
        "last_innovations", lower.dtype, w, b, *given, variance, row if with_rows else None
    ):
        return variance, row
    matrix = lower.new_zeros(w, w, b).index_put_(tuple(torch.tril_indices(w, w)), lower)
    matrix.diagonal().add_(diagonals.T)
    for k in range(w):
        matrix[k:, k] -= (matrix[k:, :k] * (matrix[k, :k] * matrix.diagonal().T[:k])).sum(1)
        matrix[k + 1 :, k] /= matrix[k, k].clamp_(min=least)
    row[-1:] = 1
    for k in range(len(row) - 1, 0, -1):
        row[:k].addcmul_(matrix[k, :k], row[k], value=-1)
    return matrix[-1, -1], row
