"""Conditioning on a series that is too large for one solve, in overlapping tiles of space.

A thinned copy of the whole map first gives the broad fields, which reach under clouds that are larger than a tile.
Each tile then kriges what those leave, and the tiles fade into each other across their margins. Variances and prior
draws come from the whole map, so neither knows of the tiles.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssr_torch import limits
from mssr_torch.kernels import Geometry, Separable, Timeline
from mssr_torch.models.series.conjugate import ConjugateGradients
from mssr_torch.numerics import linalg, sharing, threads


@dataclass(frozen=True)
class TileSettings:
    #: A tile holds this share of a window's cells, since each thread solves one.
    share: float = 0.35
    #: Scattered places need a dense matrix for each term, whose cost grows with the square of this many.
    stations: int = 700
    #: The margin on each side of a tile, as a share of its width; on a grid, at least this many nodes.
    margin: float = 0.08
    min_margin: int = 5
    #: The thinned map keeps at most one node in so many.
    thinning: int = 16


SETTINGS = TileSettings()


class Tile(NamedTuple):
    geometry: Geometry
    weights: Tensor  # at its nodes: 1 in its core, and falling to 0 across its margin


def solver_for(
    terms: Sequence[Separable],
    noise: float,
    geometry: Geometry,
    timeline: Timeline,
    observed: Tensor,
    errors: Tensor | None = None,
    device: torch.device | None = None,
) -> ConjugateGradients:
    """One solve if it fits, and otherwise tiles. The arguments are those of ``ConjugateGradients``."""
    kind = TiledSolver if needs_tiles(geometry, timeline.size) else ConjugateGradients
    return kind(terms, noise, geometry, timeline, observed, errors, device)


def needs_tiles(geometry: Geometry, n_dates: int) -> bool:
    has_many_stations = geometry.kind == "points" and geometry.plane.size > 2 * SETTINGS.stations
    has_many_cells = n_dates * geometry.size > limits.WINDOW_CELLS and geometry.size >= limits.TILED_NODES
    return has_many_stations or has_many_cells


def places_a_tile(geometry: Geometry, n_dates: int) -> int:
    most = max(1, int(SETTINGS.share * limits.WINDOW_CELLS) // (n_dates * geometry.channels))
    return min(most, SETTINGS.stations) if geometry.kind == "points" else most


def richest_core(geometry: Geometry, wanted: Tensor) -> Tensor:
    """(d,) True in the part that one tile alone solves and that has most of the (n, d) ``wanted`` cells."""
    if not needs_tiles(geometry, len(wanted)):
        return torch.ones(geometry.size, dtype=torch.bool)
    tiles = [tile.geometry.kept for tile in tiles_of(geometry, places_a_tile(geometry, len(wanted)))]
    is_alone = torch.bincount(torch.cat(tiles)) == 1
    counts = wanted.sum(0) * is_alone
    richest = max(tiles, key=lambda nodes: int(counts[nodes].sum()))
    return torch.zeros_like(is_alone).index_fill(0, richest, True) & is_alone


class TiledSolver(ConjugateGradients):
    @property
    def _places_a_tile(self) -> int:
        return places_a_tile(self.geometry, self.timeline.size)

    def _on(self, part: Geometry) -> ConjugateGradients:
        observed = self.observed[:, part.kept]
        errors = None if self.errors is None else self.errors[:, part.kept]
        return ConjugateGradients(self.terms, self.noise, part, self.timeline, observed, errors, self.device)

    def _mean(self, values: Tensor) -> Tensor:
        broad = self._broad_fields(values)
        tiles = list(tiles_of(self.geometry, self._places_a_tile))
        total = torch.zeros(self.geometry.size, dtype=broad.dtype)
        for tile in tiles:
            total.index_add_(0, tile.geometry.kept, tile.weights.to(total))
        team = sharing.team()
        tiles = [tile for tile in tiles if self.observed[:, tile.geometry.kept].any()][team.rank :: team.size]
        solved = threads.each(partial(self._solve_tile, values - broad), tiles, values)
        fields = broad if team.rank == 0 else broad.zero_()
        for (part, weights), mean in zip(tiles, solved, strict=True):
            fields.index_add_(1, part.kept, mean * (weights.to(total) / total[part.kept]))
        team.add_up([fields])
        return fields

    def variance(self, nodes: Tensor) -> Tensor:
        team = sharing.team()
        if team.size == 1 or len(nodes) < team.size:
            return super().variance(nodes)
        variance = torch.zeros(self.timeline.size, len(nodes), dtype=self.terms[0].dtype)
        variance[:, team.rank :: team.size] = super().variance(nodes[team.rank :: team.size])
        team.add_up([variance])
        return variance

    def _solve_tile(self, values: Tensor, tile: Tile) -> Tensor:
        solver = self._on(tile.geometry)
        mean = solver.mean(values[:, tile.geometry.kept])
        self.converged &= solver.converged
        return mean

    def _broad_fields(self, values: Tensor) -> Tensor:
        """(n, d) the posterior mean, given some of the nodes, of the terms whose range spans the gaps between those."""
        geometry = self.geometry
        fields = torch.zeros(values.shape, dtype=self.terms[0].dtype)
        if geometry.is_round:  # its tiles are bands that go all the way round
            return fields
        one_in = max(SETTINGS.thinning, math.ceil(geometry.plane.size / self._places_a_tile))
        thinned = _thinned(geometry, one_in)
        weights = self._on(thinned).weights(values[:, thinned.kept])
        spacing = one_in ** (1 / geometry.dim)
        for term in self.terms:
            if (term.space.length or 0) > spacing:
                _add_field(fields, term, term.time_matrix(self.timeline.dates), geometry, thinned, weights)
        return fields


def _add_field(
    fields: Tensor, term: Separable, in_time: Tensor, geometry: Geometry, thinned: Geometry, weights: Tensor
) -> None:
    """Add (n, k) weights at the thinned nodes, times the term's covariance between those and all the nodes."""
    if geometry.kind == "points":
        mixed = in_time @ weights
        for part in linalg.chunks(geometry.size, thinned.size):
            fields[:, part] += mixed @ term.in_space(thinned.nodes[:, None], geometry.nodes[part][None])
    else:
        maps = torch.zeros_like(fields).index_copy_(1, thinned.kept, weights)
        term.space_product(geometry.nodes).add_mixed(fields, in_time, maps)


def _thinned(geometry: Geometry, one_in: int) -> Geometry:
    if geometry.kind == "points":
        shuffled = torch.randperm(geometry.plane.size, generator=torch.Generator().manual_seed(0))
        return geometry.among(shuffled[::one_in].sort().values)
    step = math.ceil(one_in ** (1 / len(geometry.shape)))
    return geometry.within([range(min(step, side) // 2, side, step) for side in geometry.shape])


def tiles_of(geometry: Geometry, most: int) -> Iterator[Tile]:
    """Tiles that cover the places, whose cores have at most about that many."""
    if geometry.kind == "points":
        positions = geometry.plane.positions.numpy()
        cores = _halved(positions, np.arange(len(positions)), math.ceil(len(positions) / most))
        return (_around_points(geometry, positions[core]) for core in cores)
    counts = [1] * len(geometry.shape)
    axes = [0] if geometry.is_round else range(len(counts))
    while math.prod(counts) * most < geometry.plane.size and counts[0] < geometry.shape[0]:
        counts[max(axes, key=lambda axis: geometry.shape[axis] / counts[axis])] += 1
    return (_around_box(geometry, counts, index) for index in np.ndindex(*counts))


def _halved(positions: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
    """The members in that many equal groups, cut again and again across their widest axis."""
    if count == 1:
        return [members]
    own = positions[members]
    order = members[own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable")]
    cut = len(members) * (count // 2) // count
    return _halved(positions, order[:cut], count // 2) + _halved(positions, order[cut:], count - count // 2)


def _fading(beyond: np.ndarray) -> Tensor:
    """The weight at a distance beyond the core, in margins. A tile knows least at its edge."""
    return torch.from_numpy((1 - beyond.clip(0, 1)) ** 2)


def _around_points(geometry: Geometry, core: np.ndarray) -> Tile:
    positions = geometry.plane.positions.numpy()
    beyond = np.linalg.norm(positions - positions.clip(core.min(0), core.max(0)), axis=1)
    # The margin is measured in stations, which keeps it in step with their density.
    wanted = min(len(positions) - 1, round(len(core) * (1 + 2 * SETTINGS.margin) ** 2))
    margin = max(np.partition(beyond, wanted)[wanted], 1e-9)
    places = np.flatnonzero(beyond < margin)
    return Tile(geometry.among(torch.from_numpy(places)), _fading(beyond[places] / margin).repeat(geometry.channels))


def _around_box(geometry: Geometry, counts: list[int], index: tuple[int, ...]) -> Tile:
    ranges = []
    weights = torch.ones((), dtype=torch.float64)
    for side, count, k in zip(geometry.shape, counts, index, strict=True):
        start = side * k // count
        stop = side * (k + 1) // count
        margin = max(SETTINGS.min_margin, round(SETTINGS.margin * (stop - start)))
        ranges.append(range(max(0, start - margin), min(side, stop + margin)))
        along = np.array(ranges[-1])
        weights = weights[..., None] * _fading(np.abs(along - along.clip(start, stop - 1)) / (margin + 1))
    return Tile(geometry.within(ranges), weights.flatten().repeat(geometry.channels))
