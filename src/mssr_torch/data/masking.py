"""Hiding readings on purpose, to measure how well they are recovered."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from mssr_torch.errors import check_choice
from mssr_torch.surfaces import Source, Surfaces

PATTERNS = ("random", "blocks", "clouds")
# Scattered points get their blocks and clouds from a raster with this many cells a side.
RASTER = 32


class MaskedSource:
    """A source in which each surface keeps floor((1 − share) m) of its m readings, as in the paper.

    Each surface has its own random stream, so what it loses does not depend on the batch it comes in.

    Args:
        stream: separates masks of one seed, such as those of the training and test sets.
    """

    def __init__(self, source: Source, share: float, pattern: str = "random", seed: int = 0, stream: int = 0) -> None:
        check_choice("missing.pattern", pattern, PATTERNS)
        self.source = source
        self.share = share
        self.pattern = pattern
        self.key = (seed, stream)
        self.grid = source.grid
        self.sites = source.sites
        self.dtype = source.dtype
        if self.grid is not None:
            self.shape = self.grid.shape
            self.cell = self.grid.entries.numpy()
        else:
            sites = self.sites.numpy()
            self.shape = (RASTER,) * self.sites.shape[1]
            position = (sites - sites.min(0)) / np.maximum(np.ptp(sites, axis=0), 1e-300)
            self.cell = np.ravel_multi_index(tuple((position * (RASTER - 1)).round().astype(int).T), self.shape)

    def __len__(self) -> int:
        return len(self.source)

    def split(self, rows: Tensor) -> tuple[Surfaces, Tensor]:
        """The surfaces whole, and (p,) which of their readings stay."""
        whole = self.source.take(rows)
        keep = np.zeros(len(whole.values), bool)
        start = 0
        for row, site in zip(rows.tolist(), whole.site.split(whole.counts.tolist()), strict=True):
            cover = self._cover(np.random.default_rng([*self.key, row]), self.cell[site.numpy()])
            # The small term keeps a product such as 0.1 × 250 from falling just short of a whole number.
            keep[start + cover.argsort()[: math.floor((1 - self.share) * len(site) + 1e-9)]] = True
            start += len(site)
        return whole, torch.from_numpy(keep)

    def take(self, rows: Tensor) -> Surfaces:
        if not self.share:
            return self.source.take(rows)
        whole, keep = self.split(rows)
        return whole.where(keep)

    def _cover(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        """How thickly each reading is covered. The most thickly covered are hidden."""
        if self.pattern == "random":
            return rng.random(len(cells))
        if self.pattern == "clouds":
            width = max(1.0, min((size for size in self.shape if size > 1), default=1) / 10)
            return scipy.ndimage.gaussian_filter(rng.normal(size=self.shape), width).ravel()[cells] + 1e-9 * rng.random(
                len(cells)
            )
        # Later blocks lie on top, and a block that is hidden in part loses whole rows.
        sides = np.maximum(1, np.array(self.shape) // 3)
        layer = np.zeros(self.shape)
        for k, corner in enumerate(rng.integers(1 - sides, self.shape, (12 * 3 ** len(sides), len(sides))), 1):
            layer[tuple(slice(max(0, low), low + side) for low, side in zip(corner, sides, strict=True))] = k
        return layer.ravel()[cells] + cells / layer.size


class WithheldSource:
    """A source without the readings that (k, u) ``hidden`` marks in k of its rows."""

    def __init__(self, source: Source, rows: Tensor, hidden: Tensor) -> None:
        self.source = source
        self.grid = source.grid
        self.sites = source.sites
        self.dtype = source.dtype
        self.hidden = torch.cat([hidden, torch.zeros_like(hidden[:1])])
        self.place = torch.full((len(source),), -1).index_copy_(0, rows, torch.arange(len(rows)))

    def __len__(self) -> int:
        return len(self.source)

    def take(self, rows: Tensor) -> Surfaces:
        whole = self.source.take(rows)
        return whole.where(~self.hidden[self.place[rows][whole.index], whole.site])


def hide(images: np.ndarray, share: float, pattern: str = "random", seed: int = 0, stream: int = 0) -> np.ndarray:
    """(n, ...) arrays with NaN for the share of their readings that ``MaskedSource`` hides."""
    masked = MaskedSource(Surfaces.from_images(images), share, pattern, seed, stream)
    return masked.take(torch.arange(len(images))).to_images().numpy()
