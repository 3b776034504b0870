"""The composite likelihood: small random blocks of a series, which are scored as if they were independent."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.kernels import Coordinates, Geometry, Timeline
from mssr_torch.models.design import Prepared


@dataclass(frozen=True)
class BlockSettings:
    #: A block's cost grows with the cube of its cells, and beyond this many, more blocks teach more than larger ones.
    cells: int = 120
    #: Kernels in space cost the square of the places, which would be most of the work on a lone date.
    places: int = 60
    #: A block is a few dates at the same few nodes. Minibatches differ in how many dates, to serve both axes.
    dates: tuple[int, ...] = (3, 6, 10, 15)
    #: Blocks in a minibatch: enough to hide the cost of a step in Python.
    blocks: int = 16
    #: Draws for each place in a block, so that enough fall on readings.
    overdraw: int = 5
    #: A block holds its places in at most this many of the channels, or it would have too few places.
    channels: int = 4


SETTINGS = BlockSettings()


@dataclass
class Blocks(Prepared):
    """b blocks, each of q dates at p places. Kernels are quickest with the blocks along the last axis."""

    values: Tensor  # (b, q, p), less the mean, with NaN in the gaps
    dates: Coordinates  # (q, b)
    places: Coordinates  # (p, b)
    errors: Tensor  # (b, q, p) known variances

    def __post_init__(self) -> None:
        self.counts = (~self.values.isnan()).sum((1, 2))

    def __getitem__(self, rows: slice) -> "Blocks":
        return Blocks(self.values[rows], self.dates[:, rows], self.places[:, rows], self.errors[rows])

    def to(self, device: torch.device) -> "Blocks":
        return Blocks(self.values.to(device), self.dates.to(device), self.places.to(device), self.errors.to(device))

    def in_folds(self, folds: Tensor) -> "Blocks":
        """With each block's places marked by the fold of its first date, from every date's (n,) ``folds``."""
        assert self.dates.date is not None
        own = folds[self.dates.date[0]].expand(self.places.shape)
        return replace(self, places=replace(self.places, fold=own))


class BlockSampler:
    """Draws minibatches of blocks from (n, d) values, each block around a random reading.

    Distances and lags are uniform in their logarithm, so that every scale is seen alike.

    Args:
        channel_weights: (c,) from 0 to 1. Channels are drawn by them, so that one of noise takes little room.
        errors: (n, d) the readings' known variances.
    """

    def __init__(
        self,
        values: Tensor,
        geometry: Geometry,
        timeline: Timeline,
        rng: np.random.Generator,
        channel_weights: np.ndarray | None = None,
        errors: Tensor | None = None,
    ) -> None:
        from scipy.spatial import KDTree

        self.values = values
        self.errors = torch.zeros(()).expand_as(values) if errors is None else errors
        self.geometry = geometry
        self.timeline = timeline
        self.rng = rng
        self.channel_weights = np.ones(geometry.channels) if channel_weights is None else channel_weights
        self.n_channels = int(np.clip(self.channel_weights.sum().round(), min(geometry.channels, 2), SETTINGS.channels))
        observed = (~values.isnan()).numpy()
        # Stations are drawn in the order of their positions, so that the order of a table's columns does not matter.
        order = np.arange(geometry.size)
        if geometry.kind == "points" and geometry.channels == 1:
            order = geometry.positions[:, 0].argsort(stable=True).numpy()
        date, rank = observed[:, order].nonzero()
        self.readings = date * geometry.size + order[rank]
        #: (n, places) whether any channel was read.
        self.observed: Any = observed.reshape(len(values), geometry.channels, -1).any(1)
        self.places_read = np.flatnonzero(self.observed.any(0))
        self.tree = KDTree(geometry.positions.numpy()[self.places_read], balanced_tree=False)

    def draw(self, n_batches: int) -> list[Blocks]:
        if not self.timeline.related:
            return [self._minibatch(1) for _ in range(n_batches)]
        sizes = [max(2, round(n / self.n_channels**0.5)) for n in self.rng.choice(SETTINGS.dates, n_batches)]
        return [self._minibatch(min(len(self.values), n_dates)) for n_dates in sizes]

    def _minibatch(self, n_dates: int) -> Blocks:
        n_places = min(len(self.places_read), SETTINGS.places, SETTINGS.cells // (n_dates * self.n_channels))
        date, node = np.divmod(self.rng.choice(self.readings, SETTINGS.blocks), self.geometry.size)
        place = node % self.geometry.plane.size
        nodes, is_new_node = self._places_around(date, place, n_places)
        dates, is_new_date = self._dates_around(date, place, n_dates)
        if self.geometry.channels > 1:
            order = (self.rng.exponential(size=(len(date), self.geometry.channels)) / self.channel_weights).argsort(1)
            channels = torch.from_numpy(order[:, : self.n_channels, None])
            nodes = (nodes[:, None] + channels * self.geometry.plane.size).flatten(1)
            is_new_node = is_new_node.repeat(1, self.n_channels)
        values = self.values[dates[:, :, None], nodes[:, None]]
        values = values.where(is_new_date[:, :, None] & is_new_node[:, None], torch.nan)
        errors = self.errors[dates[:, :, None], nodes[:, None]]
        when = self.timeline.dates[dates.T.contiguous()]
        return Blocks(values, when, self.geometry.nodes[nodes.T.contiguous()], errors)

    def _places_around(self, date: np.ndarray, place: np.ndarray, count: int) -> tuple[Tensor, Tensor]:
        positions = self.geometry.positions.numpy()
        extent = self.geometry.extent
        reach = self._log_uniform(min(3, extent), extent, (len(date), 1, 1))
        directions = self.rng.normal(size=(len(date), SETTINGS.overdraw * count, positions.shape[1]))
        directions /= np.linalg.norm(directions, axis=2, keepdims=True)
        offsets = directions * self._log_uniform(0.7, reach, (*directions.shape[:2], 1))
        near = self.places_read[self.tree.query(positions[place, None] + offsets, eps=0.5)[1]]
        drawn = np.c_[place, near]
        return _distinct(drawn, self.observed[date[:, None], drawn], count)

    def _dates_around(self, date: np.ndarray, place: np.ndarray, count: int) -> tuple[Tensor, Tensor]:
        n = len(self.values)
        shape = len(date), 2 * SETTINGS.overdraw * count
        lags = self._log_uniform(0.6, n, shape) * self.rng.choice([-1, 1], shape)
        drawn = np.c_[date, (date[:, None] + lags.round().astype(int)).clip(0, n - 1)]
        return _distinct(drawn, self.observed[drawn, place[:, None]], count)

    def _log_uniform(self, low: float, high: float | np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.exp(np.log(low) + self.rng.random(shape) * np.log(np.divide(high, low)))


def _distinct(drawn: np.ndarray, was_read: np.ndarray, k: int) -> tuple[Tensor, Tensor]:
    """The first k of each row, those that were read before the rest and repeats last; and which are no repeats."""
    order = drawn.argsort(1, kind="stable")
    repeated = np.zeros_like(was_read)
    np.put_along_axis(repeated, order[:, 1:], np.diff(np.take_along_axis(drawn, order, 1)) == 0, 1)
    best = np.lexsort((~was_read, repeated), axis=1)[:, :k]
    chosen = np.take_along_axis(drawn, best, 1)
    return torch.from_numpy(chosen), torch.from_numpy(~np.take_along_axis(repeated, best, 1))
