"""Small simulated data with a known truth."""

import numpy as np
import torch

from mssr_torch import Surfaces


def families(n=60, shape=(6, 8), k=3, missing=0.3, noise=0.1, seed=0):
    """Gappy images of k smooth families: (gappy, complete, labels)."""
    rng = np.random.default_rng(seed)
    y, x = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    means = np.stack([2 * np.sin(3 * x + 2.1 * i) + 2 * np.cos(2 * y * (i + 1) + i) for i in range(k)])
    labels = np.arange(n) % k
    wobble = np.einsum("nk,khw->nhw", rng.normal(0, 0.3, (n, 3)), np.stack([x, y, np.ones(shape)]))
    complete = means[labels] + wobble + rng.normal(0, noise, (n, *shape))
    return np.where(rng.random(complete.shape) < missing, np.nan, complete), complete, labels


def scattered(counts, seed=0):
    """Noise at each surface's own points in the unit square."""
    generator = torch.Generator().manual_seed(seed)
    draw = {"generator": generator, "dtype": torch.float64}
    return Surfaces.from_list([(torch.rand(m, 2, **draw), torch.randn(m, **draw)) for m in counts])


def on_sites(n, side, missing, seed=0):
    """Noise on a side × side grid over the unit square, with random gaps."""
    rng = np.random.default_rng(seed)
    images = np.where(rng.random((n, side, side)) < missing, np.nan, rng.normal(size=(n, side, side)))
    return Surfaces.from_images(images, coords=[np.linspace(0, 1, side)] * 2)
