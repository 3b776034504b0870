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
# A place that is asked about in this many layers first gets a list of its nearest places, this many times as long as
# the answer. Away from large gaps that holds the answer, and is far quicker than a tree.
MIN_REPEATS = 8
LIST_FACTOR = 3


class Search:
    """Among n readings in the order of their (n,) ``layers``, at (n,) of u ``places``.

    Args:
        positions: (u, D) float64.
        ranks: (u,) an order of the places.
        numbers: (n_layers, u) or larger, int32: each cell's reading, or -1. It only speeds the search up.
    """

    def __init__(
        self,
        positions: Tensor,
        ranks: Tensor,
        layers: Tensor,
        places: Tensor,
        n_layers: int,
        numbers: Tensor | None = None,
    ) -> None:
        self._given_positions = positions
        self.numbers = numbers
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
        if not native.available("find_nearest", torch.empty(0, dtype=torch.float32, device="cpu")):
            return False
        self._from_lists(*asked, only_earlier)
        forest = self.positions, self.ranks, self.starts, self._trees

        def find(part: tuple[Tensor, ...]) -> bool:
            sizes = *part[2].shape, self.positions.shape[1], int(only_earlier)
            return native.call("find_nearest", torch.float32, *sizes, *forest, *part)

        return all(threads.each(find, zip(*(own.split(QUERIES) for own in asked), strict=True), asked[2]))

    @cached_property
    def _of_places(self) -> "Search":
        """Among the places that have any reading, as one layer."""
        read = torch.bincount(self.places).nonzero()[:, 0].int()
        return Search(self._given_positions, self.ranks, torch.zeros_like(read), read, 1)

    def _from_lists(self, layers: Tensor, places: Tensor, found: Tensor, only_earlier: bool) -> None:
        """Fill the rows of ``found`` whose readings all lie among the few places nearest to their own."""
        is_asked = torch.bincount(places) > 0
        asked = is_asked.nonzero()[:, 0]
        if self.numbers is None or not len(asked) or len(places) < MIN_REPEATS * len(asked):
            return
        k = found.shape[1]
        listed = self._of_places.nearest(torch.zeros_like(asked), asked, LIST_FACTOR * k, only_earlier)
        lists = self._of_places.places[listed].where(listed >= 0, -1)
        which_list = (is_asked.cumsum(0) - 1).int().index_select(0, places)
        sizes = len(places), k, lists.shape[1], self.numbers.shape[1]
        native.call("find_listed", torch.float32, *sizes, lists, self.numbers, layers, which_list, found)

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
