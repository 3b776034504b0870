"""Cutting a series into the parts that EM takes as minibatches."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mssr_torch.models.series.autoregression import SEGMENT, lattice, on_lattice
from mssr_torch.models.series.axes import Geometry, Timeline
from mssr_torch.models.series.base import Excerpts

# A block is this many cells: a few dates at the same few nodes. Minibatches differ in how many of them are dates.
BLOCK_CELLS, BLOCK_DATES, BLOCKS_A_BATCH = 120, (3, 6, 10, 15), 24
# Draws for each place in a block, so that enough fall on readings.
OVERDRAW = 5
# A block holds its places in this many of the channels.
BLOCK_CHANNELS = 4


def blocks(
    values: Tensor, geometry: Geometry, timeline: Timeline, n_batches: int, rng: np.random.Generator, worth: np.ndarray
) -> list[Excerpts]:
    """Minibatches of blocks from (n, d) values, each around a random reading.

    Distances and lags are uniform in their logarithm, so that every scale is seen alike. Channels are drawn by their
    (c,) ``worth``, from 0 to 1, so that one of noise takes no room from the others.
    """
    (n, d), observed, positions = values.shape, (~values.isnan()).numpy(), geometry.positions.numpy()
    channels, d_plane = geometry.channels, geometry.plane.size
    readings, anywhere = np.flatnonzero(observed), observed.reshape(n, channels, -1).sum(1) > 0
    seen, observed, together = (
        np.flatnonzero(anywhere.any(0)),
        anywhere,
        int(np.clip(worth.sum().round(), min(channels, 2), BLOCK_CHANNELS)),
    )
    tree, batches, size = KDTree(positions[seen], balanced_tree=False), [], BLOCKS_A_BATCH
    for wanted in rng.choice(BLOCK_DATES, n_batches) if timeline.related else np.ones(n_batches, int):
        q = min(n, max(2, round(wanted / together**0.5)) if wanted > 1 else 1)
        p, (date, node) = min(len(seen), BLOCK_CELLS // (q * together)), np.divmod(rng.choice(readings, size), d)
        node = node % d_plane
        reach = _log_uniform(rng, min(3, geometry.extent), geometry.extent, (size, 1, 1))
        turns = rng.normal(size=(size, OVERDRAW * p, positions.shape[1]))
        offsets = (
            turns / np.linalg.norm(turns, axis=2, keepdims=True) * _log_uniform(rng, 0.7, reach, (*turns.shape[:2], 1))
        )
        near = seen[tree.query(positions[node, None] + offsets, eps=0.5)[1]]
        nodes, own_nodes = _distinct(np.c_[node, near], np.c_[observed[date, node], observed[date[:, None], near]], p)
        lags = _log_uniform(rng, 0.6, n, (size, 2 * OVERDRAW * q)) * rng.choice([-1, 1], (size, 2 * OVERDRAW * q))
        then = np.c_[date, (date[:, None] + lags.round().astype(int)).clip(0, n - 1)]
        dates, own_dates = _distinct(then, observed[then, node[:, None]], q)
        if channels > 1:
            layers = (
                torch.from_numpy((rng.exponential(size=(size, channels)) / worth).argsort(1)[:, :together, None])
                * d_plane
            )
            nodes, own_nodes = (nodes[:, None] + layers).flatten(1), own_nodes.repeat(1, together)
        block = values[dates[:, :, None], nodes[:, None]].where(own_dates[:, :, None] & own_nodes[:, None], torch.nan)
        batches.append(Excerpts(block, dates, nodes, timeline))
    return batches


def _log_uniform(rng: np.random.Generator, low: float, high: float | np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.exp(np.log(low) + rng.random(shape) * np.log(np.divide(high, low)))


def _distinct(drawn: np.ndarray, good: np.ndarray, k: int) -> tuple[Tensor, Tensor]:
    """The first k of each row, the good ones before the rest and repeats last; and which are no repeats."""
    order, repeated = drawn.argsort(1, kind="stable"), np.zeros_like(good)
    np.put_along_axis(repeated, order[:, 1:], np.diff(np.take_along_axis(drawn, order, 1)) == 0, 1)
    best = (2 * repeated + ~good).argsort(1, kind="stable")[:, :k]
    return torch.from_numpy(np.take_along_axis(drawn, best, 1)), torch.from_numpy(
        ~np.take_along_axis(repeated, best, 1)
    )


def segments(values: Tensor, nodes: Tensor, timeline: Timeline) -> list[Excerpts]:
    """One minibatch of all (n, d) values at (k,) nodes, in segments of evenly spaced steps."""
    steps = on_lattice(values[:, nodes], lattice(timeline))
    count = -(-len(steps) // (SEGMENT // 2))
    steps = torch.nn.functional.pad(steps, (0, 0, 0, -len(steps) % count), value=torch.nan).view(count, -1, len(nodes))
    return [Excerpts(steps, torch.arange(steps[..., 0].numel()).view(count, -1), nodes.expand(count, -1), timeline)]
