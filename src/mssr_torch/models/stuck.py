"""Sensors that repeat one value while the field around them moves."""

import math

import numpy as np
import torch
from torch import Tensor

NEIGHBOURS = 8
# A shorter run of equal readings happens by rounding, whatever the neighbours do.
MIN_RUN = 6
# A run is a fault only if readings that repeat as often as the neighbours' would give it less often than this.
CHANCE = 1e-7
# Meanwhile a typical neighbour must move by this many steps of the instrument's resolution.
MIN_MOVE = 5
# A value at which this many places rest is nature's, as the freezing point is.
MIN_SHARING = 3
# With more runs than this share of the readings, resting is the data's nature.
MAX_SHARE = 0.2


def find_stuck(values: Tensor, positions: Tensor) -> Tensor:
    """(n, d) True in the runs of a stuck sensor, among one channel's values in time order, with NaN in the gaps.

    Real constants stay: a value at which several places rest, or a true bound that another place reads too.
    """
    stuck = torch.zeros_like(values, dtype=torch.bool)
    if len(values) < MIN_RUN:
        return stuck
    series = values.numpy()
    node, date = np.nonzero(~np.isnan(series.T))  # by node, and then in time
    readings = series[date, node]
    starts = np.flatnonzero(np.r_[True, (np.diff(readings) != 0) | (np.diff(node) != 0)])
    lengths = np.diff(starts, append=len(readings))
    runs = np.flatnonzero(lengths >= MIN_RUN)
    if not len(runs):
        return stuck
    runs = runs[~np.isin(readings[starts[runs]], _real_constants(readings, node, starts[runs]))]
    runs = runs[~_is_a_habit(readings[starts[runs]], node[starts[runs]], lengths[runs], np.bincount(node))]
    nodes = np.unique(node)
    if not len(runs) or len(nodes) < 3 or lengths[runs].sum() > MAX_SHARE * len(readings):
        return stuck
    from scipy.spatial import KDTree

    resolution = np.median(np.diff(np.unique(readings))) if np.ptp(readings) else np.inf
    tree = KDTree(positions.numpy()[nodes], balanced_tree=False)
    near = nodes[tree.query(positions.numpy()[node[starts[runs]]], min(NEIGHBOURS + 1, len(nodes)))[1]]
    for start, length, around in zip(starts[runs], lengths[runs], near, strict=True):
        dates = date[start : start + length]
        if _moves(series[dates][:, around[around != node[start]]], resolution):
            stuck[dates, node[start]] = True
    return stuck


def _real_constants(readings: np.ndarray, node: np.ndarray, run_starts: np.ndarray) -> list[float]:
    resting = np.unique(np.c_[readings[run_starts], node[run_starts]], axis=0)[:, 0]
    levels, n_places = np.unique(resting, return_counts=True)
    ends = [end for end in (readings.min(), readings.max()) if np.ptp(node[readings == end]) > 0]
    return [*levels[n_places >= MIN_SHARING], *(end for end in ends if _is_approached(end, readings))]


def _is_approached(end: float, readings: np.ndarray) -> bool:
    """Whether other readings come near it, as drizzle does to a dry day. None comes near a dead thermometer's zero."""
    others = readings[readings != end]
    return not len(others) or np.abs(others - end).min() <= others.std() / 2


def _is_a_habit(levels: np.ndarray, node: np.ndarray, lengths: np.ndarray, n_read: np.ndarray) -> np.ndarray:
    """For each run, whether its place keeps returning to that value for much of its record, as light does at night."""
    _, alike, counts = np.unique(np.c_[levels, node], axis=0, return_inverse=True, return_counts=True)
    alike = alike.ravel()
    return (counts[alike] >= MIN_SHARING) & (np.bincount(alike, lengths)[alike] > MAX_SHARE * n_read[node])


def _moves(neighbours: np.ndarray, resolution: float) -> bool:
    """Whether the (length, k) readings of the neighbours during a run show that it cannot be chance."""
    changes = np.diff(neighbours, axis=0)
    n_pairs = (~np.isnan(changes)).sum()
    if n_pairs < len(changes):
        return False
    repeats = ((changes == 0).sum() + 1) / (n_pairs + 2)
    ranges = np.fmax.reduce(neighbours) - np.fmin.reduce(neighbours)
    return len(changes) * math.log(repeats) < math.log(CHANCE) and np.nanmedian(ranges) >= MIN_MOVE * resolution
