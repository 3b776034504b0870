"""For each of many cells of a series, a few readings that say most about it."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mssr_torch.kernels import Coordinates, Geometry
from mssr_torch.models.series.history import telling_dates
from mssr_torch.models.series.search import Search

# Readings of the same date, for the likelihood and the preconditioner; a variance makes do with fewer.
SAME_DATE = 12
FOR_VARIANCE = 8
# How many of their nodes, beside the cell's own, are looked up on other dates too.
FOLLOWED = 3
# Detail that lasts cancels only at the nodes that the dates share, so the most telling ones all get the same this many.
ON_TELLING_DATES = 8
# Readings of the other channels, in all; but at least one of each.
OTHER_CHANNELS = 10


class Neighbourhoods(NamedTuple):
    """n neighbourhoods of w slots. A slot pairs one of q dates with one of p nodes; the last is the cell itself.

    So a term is evaluated between p nodes and between q dates, and not between w readings.
    """

    dates: Tensor  # (q, n), the cell's own first; -1 for none
    nodes: Tensor  # (p, n), likewise
    slots: list[tuple[int, int]]

    @property
    def n_pairs(self) -> int:
        """Of nodes, within all the neighbourhoods."""
        return self.nodes.numel() * (len(self.nodes) + 1) // 2


def _on_own_date(n_neighbours: int) -> list[tuple[int, int]]:
    """The slots of the nodes that follow the cell's own."""
    return [(0, j) for j in range(1, 1 + n_neighbours)]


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

    @cached_property
    def _search(self) -> Search:
        """Its ranks are random, so that they go from coarse to fine. A place's channels follow each other."""
        geometry = self.geometry
        order = torch.from_numpy(np.random.default_rng(0).random(geometry.plane.size).argsort().argsort())
        ranks = order.repeat(geometry.channels) * geometry.channels + (geometry.channels - 1 - geometry.channel)
        ranks = nn.functional.pad(ranks, (0, len(self.places) - geometry.size))
        layers = self._layers(self.date, self.node)
        n_layers = len(self.observed) * geometry.channels
        numbers = self.number if geometry.channels == 1 else None  # its rows are then the layers
        return Search(self.places.along("space"), ranks, layers, self.node, n_layers, numbers)

    def _layers(self, date: Tensor, node: Tensor, shift: int = 0) -> Tensor:
        """The number of each cell's date and channel. ``shift`` moves to a later channel."""
        channels = self.geometry.channels
        if channels == 1 or self.places.channel is None:
            return date
        return date * channels + (self.places.channel.int()[node] + shift) % channels

    def _quotas(self, own: int) -> list[int]:
        """How many neighbours come from the cell's own channel, and from each later one."""
        others = self.geometry.channels - 1
        return [own] + [min(own, max(1, OTHER_CHANNELS // max(1, others)))] * others

    def _on_the_date(self, date: Tensor, node: Tensor, quota: int, only_earlier: bool = False) -> Tensor:
        """(k, n) the nodes of each cell's nearest readings, or -1."""
        found = [
            self._search.nearest(self._layers(date, node, shift), node, count, only_earlier).T
            for shift, count in enumerate(self._quotas(quota))
        ]
        readings = torch.cat(found)
        return self._nodes_or_none.index_select(0, readings.flatten() + 1).view(readings.shape)

    @cached_property
    def _nodes_or_none(self) -> Tensor:
        """The node of the reading -1, which is -1, and then those of the readings."""
        return nn.functional.pad(self.node, (1, 0), value=-1)

    def _last_reading(self, backward: bool = True) -> Tensor:
        """(n_dates + 1, d) the latest earlier date on which a node was read, or else the earliest later one."""
        observed = self.observed.numpy()
        last = np.full((len(observed) + 1, observed.shape[1]), -1, np.int32)
        dates = range(len(observed))[:: 1 if backward else -1]
        for previous, date in pairwise(dates):
            last[date] = np.where(observed[previous], previous, last[previous])
        return torch.from_numpy(last)

    def earlier(self, history: bool) -> Neighbourhoods:
        """For each reading, some that come before it in an order by date, and from coarse to fine (Vecchia 1988)."""
        nodes = torch.cat([self.node[None], self._on_the_date(self.date, self.node, SAME_DATE, only_earlier=True)])
        dates = [self.date]
        slots = _on_own_date(len(nodes) - 1)
        if history:  # the node's last three readings, and with the first two, those of its nearest neighbours
            last_reading = self._last_reading()
            for followed in (FOLLOWED, FOLLOWED, 0):
                slots += [(len(dates), j) for j in range(1 + followed)]
                dates.append(last_reading[dates[-1], self.node])
        return Neighbourhoods(torch.stack(dates), nodes, [*slots, (0, 0)])

    def most_telling(self, in_time: Tensor) -> Neighbourhoods:
        """Like ``earlier``, but on the dates that say most under a node's (n_dates, n_dates) covariance."""
        near = self._on_the_date(self.date, self.node, ON_TELLING_DATES, only_earlier=True)
        dates = torch.cat([self.date[None], telling_dates(self.observed, in_time)])
        slots = _on_own_date(len(near))
        slots += [(i, j) for i in range(1, len(dates)) for j in range(1 + ON_TELLING_DATES)]
        return Neighbourhoods(dates, torch.cat([self.node[None], near]), [*slots, (0, 0)])

    @cached_property
    def _adjacent_readings(self) -> dict[int, Tensor]:
        return {step: self._last_reading(backward=step < 0) for step in (-1, 1)}

    def around(self, nodes: Tensor, history: bool) -> Neighbourhoods:
        """For the (k,) nodes on every date, date by date: the nearest readings then, before and after."""
        n = len(self.observed)
        k = len(nodes)
        date = torch.arange(n, dtype=torch.int32).repeat_interleave(k)
        node = nodes.int().repeat(n)

        places = [node[None], self._on_the_date(date, node, FOR_VARIANCE)]
        dates = [date]
        slots = _on_own_date(len(places[1]))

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
