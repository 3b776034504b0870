"""Holding out blocks of space, since a place's neighbours would give its label away."""

import numpy as np

# The labelled extent is cut into about this many blocks along each axis.
BLOCKS_A_SIDE = 8


def held_out_blocks(points: np.ndarray, classes: np.ndarray, share: float, seed: int) -> np.ndarray:
    """(n,) True for whole blocks of (n, dim) places, up to about that share. Each class keeps half of its own."""
    cells = (BLOCKS_A_SIDE * (points - points.min(0)) / (np.ptp(points, axis=0) * (1 + 1e-9) + 1e-300)).astype(int)
    block = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    counts = np.zeros((block.max() + 1, classes.max() + 1), int)
    np.add.at(counts, (block, classes), 1)
    held = np.zeros(len(counts), bool)
    for k in np.random.default_rng(seed).permutation(len(counts)):
        taken = counts[held].sum(0)
        if taken.sum() >= share * len(points):
            break
        held[k] = (2 * (taken + counts[k]) <= counts.sum(0)).all()
    return held[block]
