"""The covariance matrices of many small neighbourhoods, under a sum of separable kernels."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.kernels import Coordinates, Geometry, Matern, Separable, Timeline, White
from mssr_torch.kernels.base import PairLookup
from mssr_torch.numerics import native, threads

# Covariances are tabulated between all pairs of nodes if that makes at most this many entries, and on a plane by the
# nodes' offset up to this many. Each entry must be read this often.
MAX_TABLES = 2**18
MAX_OFFSETS = 2**22
MIN_READS = 4


class Triangle(NamedTuple):
    """The e entries of a neighbourhood's lower triangle. Many share their pair of nodes, or of dates."""

    pairs: Tensor  # (2, k) each pair of nodes once
    lags: Tensor  # (2, l) each pair of dates once
    rows: Tensor  # (4, e) each entry's pair of nodes, its pair of dates, and its two nodes

    @classmethod
    def of(cls, date_slot: Tensor, node_slot: Tensor) -> "Triangle":
        """From the date and the node in each of (w,) slots."""
        entries = torch.tril_indices(len(date_slot), len(date_slot))
        both_nodes = node_slot[entries].sort(0).values
        pairs, node_pair = both_nodes.unique(dim=1, return_inverse=True)
        lags, date_pair = date_slot[entries].sort(0).values.unique(dim=1, return_inverse=True)
        return cls(pairs.contiguous(), lags.contiguous(), torch.stack([node_pair, date_pair, *both_nodes]))


class _Computed(NamedTuple):
    """One term, whose kernel in space is evaluated as it is needed."""

    space: PairLookup
    amplitude: Tensor  # (d,)
    time: Tensor  # (n, n)

    def add_to(self, lower: Tensor, triangle: Triangle, dates: Tensor, nodes: Tensor) -> None:
        lags = dates[triangle.lags[0]] * len(self.time) + dates[triangle.lags[1]]
        space = self.space(nodes, *triangle.pairs).contiguous()
        time = self.time.flatten().index_select(0, lags.flatten()).view(lags.shape)
        amplitudes = self.amplitude.index_select(0, nodes.flatten()).view(nodes.shape)
        if native.available("add_products", lower):
            native.call("add_products", lower.dtype, *lower.shape, triangle.rows, space, time, amplitudes, lower)
        else:
            pair, lag, first, second = triangle.rows
            lower += space[pair] * time[lag] * amplitudes[first] * amplitudes[second]


class _Tabulated(NamedTuple):
    """t terms side by side. Nodes i and j find their row of ``space`` at |keys[0, i] + keys[1, j]|."""

    keys: Tensor  # (2, d)
    space: Tensor  # (rows, t)
    amplitudes: Tensor  # (d, t)
    time: Tensor  # (n, n, t)

    def add_to(self, lower: Tensor, triangle: Triangle, dates: Tensor, nodes: Tensor) -> None:
        if native.available("add_tabulated", lower) and self._add_in_c(lower, triangle, dates, nodes):
            return
        first, second = nodes[triangle.pairs]
        space = self.space[(self.keys[0, first] + self.keys[1, second]).abs()]
        space *= self.amplitudes[first] * self.amplitudes[second]
        time = self.time[dates[triangle.lags[0]], dates[triangle.lags[1]]]
        lower += (space[triangle.rows[0]] * time[triangle.rows[1]]).sum(2)

    def _add_in_c(self, lower: Tensor, triangle: Triangle, dates: Tensor, nodes: Tensor) -> bool:
        n_entries, n_cells = lower.shape
        n_places, n_terms = self.amplitudes.shape
        of_a_cell = len(nodes), triangle.pairs.shape[1], triangle.lags.shape[1]
        sizes = n_entries, n_cells, *of_a_cell, n_places, n_terms, len(self.time)
        cells = dates.int().contiguous(), nodes.int().contiguous()
        layout = triangle.pairs, triangle.lags, triangle.rows
        tables = self.keys, self.space, self.amplitudes, self.time
        return native.call("add_tabulated", lower.dtype, *sizes, *cells, *layout, *tables, lower)


class Covariances:
    """Between any of the places on any of the dates, for neighbourhoods that read about that many pairs of places."""

    def __init__(self, terms: Sequence[Separable], places: Coordinates, timeline: Timeline, reads: int) -> None:
        self.dtype = terms[0].dtype
        self.parts = list[_Computed | _Tabulated]()
        n_tables = len(terms) if timeline.related else 1
        if n_tables * len(places) ** 2 <= MAX_TABLES and reads >= MIN_READS * len(places) ** 2:
            self.parts.append(_by_pair(terms, places, timeline))
            return
        grid = places.geometry
        if grid is not None and _has_offsets(grid, reads) and (stationary := list(filter(_is_stationary, terms))):
            self.parts.append(_by_offset(stationary, grid, timeline))
            terms = [term for term in terms if not _is_stationary(term)]
        for term in terms:
            time = term.time_matrix(timeline.dates).contiguous()
            self.parts.append(_Computed(term.space.pair_lookup(places), term.amplitude(places).contiguous(), time))

    def lower_triangles(self, triangle: Triangle, dates: Tensor, nodes: Tensor) -> Tensor:
        """(e, b) for b neighbourhoods of (q, b) dates and (p, b) nodes."""
        lower = torch.zeros(triangle.rows.shape[1], dates.shape[1], dtype=self.dtype)
        for part in self.parts:
            part.add_to(lower, triangle, dates, nodes)
        return lower


def _in_time(terms: Sequence[Separable], timeline: Timeline) -> Tensor:
    return torch.stack([term.time_matrix(timeline.dates) for term in terms], 2)


def _by_pair(terms: Sequence[Separable], places: Coordinates, timeline: Timeline) -> _Tabulated:
    time = _in_time(terms, timeline)
    tables = threads.each(partial(Separable.space_matrix, points=places), terms, time)
    if not timeline.related:  # the terms then add up to one
        tables = [reduce(Tensor.add_, (table.mul_(own) for table, own in zip(tables, time[0, 0], strict=True)))]
        time = torch.eye(timeline.size, dtype=time.dtype)[..., None]
    node = torch.arange(len(places))
    space = torch.stack(tables, 2).flatten(0, 1)
    return _Tabulated(torch.stack([node * len(places), node]), space, space.new_ones(len(places), len(tables)), time)


def _is_stationary(term: Separable) -> bool:
    return type(term.space) in (Matern, White)  # a subclass may be anything


def _has_offsets(grid: Geometry, reads: int) -> bool:
    n_offsets = math.prod(2 * side - 1 for side in grid.shape) // 2
    is_plane = grid.kind == "plane" and grid.channels == 1
    return is_plane and n_offsets <= MAX_OFFSETS and reads >= MIN_READS * n_offsets


def _by_offset(terms: Sequence[Separable], grid: Geometry, timeline: Timeline) -> _Tabulated:
    """An offset and its opposite have one covariance, so only the later half of them is listed."""
    offsets = torch.cartesian_prod(*(torch.arange(1 - side, side) for side in grid.shape)).view(-1, len(grid.shape))
    ends = Coordinates(grid.at(offsets[len(offsets) // 2 :].double()))
    space = torch.stack([term.space(ends[:1], ends) for term in terms], 1)
    key = torch.zeros((), dtype=torch.long)
    for side in grid.shape:
        key = key[..., None] * (2 * side - 1) + torch.arange(side)
    amplitudes = torch.stack([term.amplitude(grid.nodes) for term in terms], 1)
    return _Tabulated(torch.stack([key, -key]).flatten(1), space, amplitudes, _in_time(terms, timeline))
