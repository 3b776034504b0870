"""For each of many cells of a series, a few readings that say most about it."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mssr_torch.kernels import Coordinates, Geometry
from mssr_torch.numerics import threads

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Readings of the same date, for the likelihood and the preconditioner; a variance makes do with fewer.
SAME_DATE = 12
FOR_VARIANCE = 8
# How many of their nodes, beside the cell's own, are looked up on other dates too.
FOLLOWED = 3
# The same on the date before, in a thorough search. Detail that lasts cancels only at the nodes that both dates have.
THOROUGHLY_FOLLOWED = 8
# Readings of the other channels, in all; but at least one of each.
OTHER_CHANNELS = 10
# Cells that are searched for at a time, which bounds the memory.
QUERIES = 2**17


class Neighbourhoods(NamedTuple):
    """n neighbourhoods of w slots. A slot pairs one of q dates with one of p nodes; the last is the cell itself.

    So a term is evaluated between p nodes and between q dates, and not between w readings.
    """

    dates: Tensor  # (q, n), the cell's own first; -1 for none
    nodes: Tensor  # (p, n), likewise
    slots: list[tuple[int, int]]


class Cells:
    """The readings of an (n_dates, d) series, numbered by date and then by node.

    Args:
        further: places without readings, which are numbered on from the nodes.
        errors: each reading's known variance.
    """

    def __init__(
        self, geometry: Geometry, observed: Tensor, further: Coordinates | None = None, errors: Tensor | None = None
    ) -> None:
        self.errors = errors
        self.geometry = geometry
        self.places = geometry.nodes
        self.observed = observed
        if further is not None:
            self.places = geometry.nodes.followed_by(further)
            self.observed = nn.functional.pad(observed, (0, len(further)))
        self.date, self.node = observed.nonzero().int().T.contiguous()
        #: The number of each cell's reading, or -1. A last row and column answer for the date or node -1.
        self.number = torch.full((len(observed) + 1, len(self.places) + 1), -1, dtype=torch.int32)
        self.number[:-1, :-1][self.observed] = torch.arange(len(self.date), dtype=torch.int32)
        #: No two places are further apart.
        self.extent = geometry.extent
        if further is not None:
            low, high = self.places.along("space").aminmax(dim=0)
            self.extent = max(self.extent, float((high - low).norm()))

    def _points(self, date: Tensor, node: Tensor, shift: int = 0) -> np.ndarray:
        """With dates and channels so far apart that one tree serves them all. ``shift`` moves to a later channel."""
        assert self.places.channel is not None
        channels = self.geometry.channels
        layer = date * channels + (self.places.channel[node] + shift) % channels
        return torch.cat([self.places.along("space")[node], layer[:, None].double() * 4 * self.extent], 1).numpy()

    def _quotas(self, own: int) -> list[int]:
        """How many neighbours come from the cell's own channel, and from each later one."""
        others = self.geometry.channels - 1
        return [own] + [min(own, max(1, OTHER_CHANNELS // max(1, others)))] * others

    def _nearest(self, tree: "KDTree", points: np.ndarray, k: int) -> np.ndarray:
        """(n, k) positions in the tree, or its size where the date has no more."""
        found = tree.query(points, k, distance_upper_bound=2 * self.extent, workers=threads.count())[1]
        return found.reshape(len(points), k).astype(np.int32)

    def _nodes_of(self, readings: Tensor) -> Tensor:
        return torch.cat([self.node, self.node.new_full((1,), -1)])[readings]

    def _last_reading(self, backward: bool = True) -> Tensor:
        """(n_dates + 1, d) the latest earlier date on which a node was read, or else the earliest later one."""
        n, d = self.observed.shape
        none = torch.full((1, d), -1, dtype=torch.int32)
        order = torch.arange(n, dtype=torch.int32)[:, None]
        last = order.where(self.observed if backward else self.observed.flip(0), -1).cummax(0).values
        last = torch.cat([none, last[:-1]])
        return torch.cat([last if backward else (n - 1 - last).where(last >= 0, -1).flip(0), none])

    def earlier(self, history: bool, is_thorough: bool = False) -> Neighbourhoods:
        """For each reading, some that come before it in an order by date, and from coarse to fine (Vecchia 1988)."""
        nodes = torch.cat([self.node[None], self._nodes_of(self._earlier_on_the_date().T)])
        dates = [self.date]
        slots = [(0, j) for j in range(1, len(nodes))]
        if history:  # the node's last three readings, and with the first two, those of its nearest neighbours
            last_reading = self._last_reading()
            for followed in (THOROUGHLY_FOLLOWED if is_thorough else FOLLOWED, FOLLOWED, 0):
                slots += [(len(dates), j) for j in range(1 + followed)]
                dates.append(last_reading[dates[-1], self.node])
        return Neighbourhoods(torch.stack(dates), nodes, [*slots, (0, 0)])

    def _earlier_on_the_date(self) -> Tensor:
        """(n, k) the nearest readings of a lower random rank, or -1."""
        from scipy.spatial import KDTree

        plane = self.geometry.plane.size
        channel, place = np.divmod(self.node.numpy(), plane)
        rank = np.random.default_rng(0).random(plane)[place] * (1 - 1e-12 * channel)  # a place's channels go together
        points = self._points(self.date, self.node)
        quotas = self._quotas(SAME_DATE)
        near = [np.full((len(rank), quota), -1, np.int32) for quota in quotas]
        busiest = int(self.observed.sum(1).max())

        # Halve the ranks level by level. A level looks among the readings up to itself, of which half come earlier.
        top = 1.0
        while top > 0:
            pool = np.flatnonzero(rank < top).astype(np.int32)
            is_last = busiest * top <= 3 * SAME_DATE
            top = 0.0 if is_last else top / 2
            if not len(pool):
                break
            tree = KDTree(points[pool], balanced_tree=False, compact_nodes=False)
            for own in np.array_split(pool[rank[pool] >= top], 1 + len(pool) // QUERIES):
                for shift, quota in enumerate(quotas):
                    asked = self._points(self.date[own], self.node[own], shift) if shift else points[own]
                    found = np.append(pool, np.int32(-1))[self._nearest(tree, asked, (4 if is_last else 2) * quota)]
                    found[rank[found] >= rank[own, None]] = -1
                    near[shift][own] = np.take_along_axis(found, (found < 0).argsort(1, kind="stable")[:, :quota], 1)
        return torch.from_numpy(np.hstack(near))

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self._points(self.date, self.node), balanced_tree=False, compact_nodes=False)

    @cached_property
    def _adjacent_readings(self) -> dict[int, Tensor]:
        return {step: self._last_reading(backward=step < 0) for step in (-1, 1)}

    def around(self, nodes: Tensor, history: bool) -> Neighbourhoods:
        """For the (k,) nodes on every date, date by date: the nearest readings then, before and after."""
        n = len(self.observed)
        k = len(nodes)
        date = torch.arange(n, dtype=torch.int32).repeat_interleave(k)
        node = nodes.int().repeat(n)

        # On the date itself. An empty one is skipped, since it would search the whole tree.
        tree = self._tree
        quotas = self._quotas(FOR_VARIANCE)
        near = torch.full((n * k, sum(quotas)), -1, dtype=torch.int32)
        for part in self.observed.any(1)[date].nonzero()[:, 0].split(QUERIES):
            found = [self._nearest(tree, self._points(date[part], node[part], s), q) for s, q in enumerate(quotas)]
            near[part] = torch.from_numpy(np.hstack(found))
        places = [node[None], self._nodes_of(near.T)]
        dates = [date]
        slots = [(0, j) for j in range(1, sum(quotas) + 1)]

        for step in (-1, 1) if history else ():
            # The adjacent date's two nearest readings.
            slots += [(len(dates), sum(map(len, places)) + j) for j in range(2)]
            dates.append((date + step).where(date + step < n, -1))
            places.append(places[1][:2].roll(-step * k, 1))
            # The node's own last two.
            last_reading = self._adjacent_readings[step]
            slots += [(len(dates), j) for j in range(FOLLOWED)] + [(len(dates) + 1, 0)]
            dates.append(last_reading[date, node])
            dates.append(last_reading[dates[-1], node])
        return Neighbourhoods(torch.stack(dates), torch.cat(places), [*slots, (0, 0)])
