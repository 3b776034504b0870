"""Finding the readings that are nearest to a place, within one layer: a date, or one channel of a date."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mssr_torch.numerics import linalg, native, threads

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Places that are searched for at a time, and layers whose trees are.
QUERIES = 2**15
LAYERS = 8
# Every place is moved by up to this many node spacings, so that no two distances on a grid are equal.
JITTER = 1e-5


class Search:
    """Among n readings in the order of their (n,) ``layers``, at (n,) of u ``places``.

    Args:
        positions: (u, D) float64.
        ranks: (u,) an order of the places.
    """

    def __init__(self, positions: Tensor, ranks: Tensor, layers: Tensor, places: Tensor, n_layers: int) -> None:
        jitter = JITTER * np.random.default_rng(0).random(positions.shape)
        self.positions = positions.detach().double().contiguous() + torch.from_numpy(jitter)
        self.ranks = ranks.int()
        self.layers = layers
        self.places = places
        #: (n_layers + 1,) each layer's first reading.
        self.starts = torch.searchsorted(layers, torch.arange(n_layers + 1, dtype=layers.dtype))

    def nearest(self, layers: Tensor, places: Tensor, k: int, only_earlier: bool = False) -> Tensor:
        """(q, k) the readings nearest to (q,) places, each in its own layer, and -1 where that has no more.

        With ``only_earlier``, they must be at a place of a lower rank.
        """
        found = torch.full((len(places), k), -1, dtype=torch.int32)
        asked = layers.int().contiguous(), places.int().contiguous(), found
        if len(self.places) and not self._in_c(asked, only_earlier):
            (self._earlier_by_scipy if only_earlier else self._by_scipy)(*asked)
        return found

    @cached_property
    def _trees(self) -> Tensor:
        """(n, 4) the entries of ``nearest.c``."""
        entries = torch.zeros(len(self.places), 4, dtype=torch.int32)
        entries[:, 0] = torch.arange(len(entries))
        entries[:, 1] = self.places

        def plant(some: slice) -> None:
            sizes = some.stop - some.start, self.positions.shape[1]
            starts = self.starts[some.start :]
            native.call("plant_trees", torch.float32, *sizes, self.positions, self.ranks, starts, entries)

        threads.each(plant, linalg.chunks(len(self.starts) - 1, 1, LAYERS), entries, work=len(entries))
        return entries

    def _in_c(self, asked: tuple[Tensor, Tensor, Tensor], only_earlier: bool) -> bool:
        if not native.available(torch.empty(0, dtype=torch.float32, device="cpu")):
            return False
        forest = self.positions, self.ranks, self.starts, self._trees

        def find(part: tuple[Tensor, ...]) -> bool:
            sizes = *part[2].shape, self.positions.shape[1], int(only_earlier)
            return native.call("find_nearest", torch.float32, *sizes, *forest, *part)

        return all(threads.each(find, zip(*(own.split(QUERIES) for own in asked), strict=True), asked[2]))

    # Without a compiler

    @cached_property
    def _extent(self) -> float:
        low, high = self.positions.aminmax(dim=0)
        return 1 + float((high - low).norm())

    def _points(self, layers: Tensor, places: Tensor) -> np.ndarray:
        """With the layers so far apart that one tree serves them all."""
        return torch.cat([self.positions[places], layers[:, None].double() * 4 * self._extent], 1).numpy()

    def _tree_of(self, readings: Tensor | slice) -> "KDTree":
        from scipy.spatial import KDTree

        points = self._points(self.layers[readings], self.places[readings])
        return KDTree(points, balanced_tree=False, compact_nodes=False)

    @cached_property
    def _whole_tree(self) -> "KDTree":
        return self._tree_of(slice(None))

    def _query(self, tree: "KDTree", layers: Tensor, places: Tensor, k: int) -> Tensor:
        """(q, k) positions in the tree, or -1."""
        points = self._points(layers, places)
        found = tree.query(points, k, distance_upper_bound=2 * self._extent, workers=threads.count())[1]
        return torch.from_numpy(np.where(found < tree.n, found, -1).reshape(len(points), k)).int()

    def _by_scipy(self, layers: Tensor, places: Tensor, found: Tensor) -> None:
        has_readings = self.starts.diff()[layers] > 0  # an empty layer would search the whole tree
        for part in has_readings.nonzero()[:, 0].split(QUERIES):
            found[part] = self._query(self._whole_tree, layers[part], places[part], found.shape[1])

    def _earlier_by_scipy(self, layers: Tensor, places: Tensor, found: Tensor) -> None:
        """Halve the ranks level by level. A level looks among the readings up to itself, of which most come earlier."""
        k = found.shape[1]
        ranks = self.ranks[places]
        theirs = self.ranks[self.places]
        top = int(self.ranks.max()) + 1
        while len(pool := (theirs < top).nonzero()[:, 0]):
            tree = self._tree_of(pool)
            for part in ((top // 2 <= ranks) & (ranks < top)).nonzero()[:, 0].split(QUERIES):
                near = self._query(tree, layers[part], places[part], 3 * k)
                near = pool[near].where((near >= 0) & (theirs[pool[near]] < ranks[part, None]), -1)
                found[part] = near.gather(1, (near < 0).byte().argsort(dim=1, stable=True)[:, :k]).int()
            top //= 2
