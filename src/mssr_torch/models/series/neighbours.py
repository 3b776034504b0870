"""For each of many cells of a series, a few readings that say most about it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssr_torch.models import threads
from mssr_torch.models.series.axes import Geometry

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Readings of the same date; and how many of their nodes, beside the cell's own, are looked up on other dates too.
SAME_DATE, FOR_VARIANCE, FOLLOWED = 12, 8, 3
# Readings of the other channels, in all; but at least one of each.
OTHER_CHANNELS = 10


class Neighbourhoods(NamedTuple):
    """n neighbourhoods of w slots. A slot pairs one of q dates with one of p nodes; the last is the cell itself.

    So a term is evaluated between p nodes and between q dates, and not between w readings.
    """

    dates: Tensor  # (q, n), the cell's own first; -1 for none
    nodes: Tensor  # (p, n), likewise
    slots: list[tuple[int, int]]


class Cells:
    """The readings of an (n_dates, d) series, numbered by date and then by node."""

    def __init__(self, geometry: Geometry, observed: Tensor) -> None:
        self.geometry, self.observed = geometry, observed
        self.date, self.node = observed.nonzero().int().T.contiguous()
        #: The number of each cell's reading, or -1. A last row and column answer for the date or node -1.
        self.number = torch.full((len(observed) + 1, geometry.size + 1), -1, dtype=torch.int32)
        self.number[:-1, :-1][observed] = torch.arange(len(self.date), dtype=torch.int32)

    def _points(self, date: Tensor, node: Tensor, shift: int = 0) -> np.ndarray:
        """With dates and channels so far apart that one tree serves them all. ``shift`` moves to a later channel."""
        geometry = self.geometry
        layer = date * geometry.channels + (geometry.channel[node] + shift) % geometry.channels
        return torch.cat([geometry.positions[node], layer[:, None].double() * 4 * geometry.extent], 1).numpy()

    def _quotas(self, own: int) -> list[int]:
        """How many neighbours come from the cell's own channel, and from each later one."""
        others = self.geometry.channels - 1
        return [own] + [min(own, max(1, OTHER_CHANNELS // max(1, others)))] * others

    def _nearest(self, tree: "KDTree", points: np.ndarray, k: int) -> np.ndarray:
        """(n, k) positions in the tree, or its size where the date has no more."""
        found = tree.query(points, k, distance_upper_bound=2 * self.geometry.extent, workers=threads.count())[1]
        return found.reshape(len(points), k).astype(np.int32)

    def _last_reading(self, backward: bool = True) -> Tensor:
        """(n_dates + 1, d) the latest earlier date on which a node was read, or else the earliest later one."""
        n, none = len(self.observed), torch.full((1, self.geometry.size), -1, dtype=torch.int32)
        order = torch.arange(n, dtype=torch.int32)[:, None]
        last = order.where(self.observed if backward else self.observed.flip(0), -1).cummax(0).values
        last = torch.cat([none, last[:-1]])
        return torch.cat([last if backward else (n - 1 - last).where(last >= 0, -1).flip(0), none])

    def earlier(self, history: bool) -> Neighbourhoods:
        """For each reading, some that come before it in an order by date, and from coarse to fine (Vecchia 1988)."""
        from scipy.spatial import KDTree

        plane, quotas = self.geometry.plane.size, self._quotas(SAME_DATE)
        channel, place = np.divmod(self.node.numpy(), plane)
        rank = np.random.default_rng(0).random(plane)[place] * (1 - 1e-12 * channel)  # a place's channels go together
        points, top = self._points(self.date, self.node), 1.0
        near = [np.full((len(rank), quota), -1, np.int32) for quota in quotas]
        busiest = int(self.observed.sum(1).max())
        while top:  # each level's readings look among those up to their own level, of which half come earlier
            pool, last = np.flatnonzero(rank < top).astype(np.int32), busiest * top <= 3 * SAME_DATE
            top = 0.0 if last else top / 2
            tree = KDTree(points[pool], balanced_tree=False, compact_nodes=False)
            for own in np.array_split(pool[rank[pool] >= top], 1 + len(pool) // 2**17) if len(pool) else ():
                for shift, quota in enumerate(quotas):
                    asked = self._points(self.date[own], self.node[own], shift) if shift else points[own]
                    found = np.append(pool, np.int32(-1))[self._nearest(tree, asked, (4 if last else 2) * quota)]
                    found[rank[found] >= rank[own, None]] = -1
                    near[shift][own] = np.take_along_axis(found, (found < 0).argsort(1, kind="stable")[:, :quota], 1)
        nodes = torch.cat([self.node[None], self._nodes_of(torch.from_numpy(np.hstack(near)).T)])
        dates, slots = [self.date], [(0, j) for j in range(1, len(nodes))]
        last_reading = self._last_reading()
        for width in (1 + FOLLOWED, 1 + FOLLOWED, 1) if history else ():
            slots += [(len(dates), j) for j in range(width)]
            dates.append(last_reading[dates[-1], self.node])
        return Neighbourhoods(torch.stack(dates), nodes, [*slots, (0, 0)])

    def _nodes_of(self, readings: Tensor) -> Tensor:
        return torch.cat([self.node, self.node.new_full((1,), -1)])[readings]

    def around(self, nodes: Tensor, history: bool) -> Neighbourhoods:
        """For the (k,) nodes on every date, date by date: the nearest readings then, before and after."""
        from scipy.spatial import KDTree

        n, k = len(self.observed), len(nodes)
        date, node = torch.arange(n, dtype=torch.int32).repeat_interleave(k), nodes.int().repeat(n)
        tree = KDTree(self._points(self.date, self.node), balanced_tree=False)
        quotas = self._quotas(FOR_VARIANCE)
        near = torch.full((n * k, sum(quotas)), -1, dtype=torch.int32)
        for part in self.observed.any(1)[date].nonzero()[:, 0].split(2**17):  # an empty date would search the tree
            found = [self._nearest(tree, self._points(date[part], node[part], s), q) for s, q in enumerate(quotas)]
            near[part] = torch.from_numpy(np.hstack(found))
        places, dates = [node[None], self._nodes_of(near.T)], [date]
        slots = [(0, j) for j in range(1, sum(quotas) + 1)]
        for step in (-1, 1) if history else ():
            # The adjacent date's nearest readings, and the node's own last two.
            slots += [(len(dates), sum(map(len, places)) + j) for j in range(2)]
            dates.append((date + step).where(date + step < n, -1))
            places.append(places[1][:2].roll(-step * k, 1))
            last_reading = self._last_reading(backward=step < 0)
            slots += [(len(dates), j) for j in range(FOLLOWED)] + [(len(dates) + 1, 0)]
            dates.append(last_reading[date, node])
            dates.append(last_reading[dates[-1], node])
        return Neighbourhoods(torch.stack(dates), torch.cat(places), [*slots, (0, 0)])
