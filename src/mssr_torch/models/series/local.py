"""Kriging each of many cells from its own few neighbours, with the batch along the vector lanes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mssr_torch.models import threads
from mssr_torch.models.series.axes import Timeline
from mssr_torch.models.series.neighbours import Cells, Neighbourhoods
from mssr_torch.models.series.terms import Term

# Neighbourhoods at a time: enough to hide Python's cost, and few enough to stay in the cache.
LANES = 1024
# The noise of an empty slot, whose weight is then zero.
ABSENT = 1e12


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
    date_pairs, geometry = date_slot[i] * q + date_slot[j], cells.geometry
    parts = [
        (t.space.pairwise(geometry), t.amplitude(geometry).contiguous(), t.time.matrix(timeline).flatten())
        for t in terms
    ]
    variance, numbers = torch.empty(n, dtype=torch.float32), torch.empty(n * weights, w, dtype=torch.int32)
    coefficients = variance.new_empty(numbers.shape)

    def solve(part: slice) -> None:
        dates, nodes = hoods.dates[:, part], hoods.nodes[:, part]
        cell = (dates % len(cells.number) * cells.number.shape[1])[date_slot] + (nodes % cells.number.shape[1])[
            node_slot
        ]
        number = cells.number.view(-1).index_select(0, cell.flatten()).view(w, -1)
        present = number >= 0
        for k in range(1, w - 1) if not weights else ():  # a reading that fills two slots would count twice
            present[k] &= (number[:k] != number[k]).all(0)
        present[-1] = True
        dates, nodes = dates.clamp(min=0), nodes.where(nodes >= 0, nodes[0])
        lags, lower = (dates[:, None] * timeline.size + dates).flatten(), variance.new_zeros(len(i), dates.shape[1])
        for pairwise, amplitude, table in parts:
            own = amplitude.index_select(0, nodes.flatten()).view(nodes.shape)
            space = pairwise(nodes, *pairs).mul_(own.index_select(0, pairs[0])).mul_(own.index_select(0, pairs[1]))
            time = table.index_select(0, lags).view(q * q, -1)
            lower.addcmul_(space.index_select(0, node_pairs), time.index_select(0, date_pairs))
        matrix = lower.new_zeros(w * w, lower.shape[1]).index_copy_(0, i * w + j, lower)
        matrix[:: w + 1] += noise + ABSENT * ~present
        matrix = _eliminated(matrix.view(w, w, -1), noise)
        variance[part] = matrix[-1, -1]
        if weights:
            row = lower.new_zeros(present.shape)
            row[-1] = matrix[-1, -1].rsqrt()
            for k in range(w - 1, 0, -1):
                row[:k].addcmul_(matrix[k, :k], row[k], value=-1)
            numbers[part], coefficients[part] = number.clamp(min=0).T, (row * present).T

    threads.each(solve, [slice(start, start + LANES) for start in range(0, n, LANES)], variance)
    return variance, numbers, coefficients


def _eliminated(matrix: Tensor, least: float) -> Tensor:
    """L and D of (w, w, b) matrices L D Lᵀ, in their lower triangle. No true pivot is below ``least``."""
    for k in range(len(matrix)):
        if k:
            scaled = matrix[k, :k] * matrix.diagonal().T[:k]
            matrix[k:, k] -= (matrix[k:, :k] * scaled).sum(1)
        matrix[k + 1 :, k] /= matrix[k, k].clamp_(min=least)
    return matrix
