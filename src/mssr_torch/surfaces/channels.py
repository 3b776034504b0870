"""Several values at each point. The channel, from 0, is then a further and last coordinate of every site."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces.batch import Surfaces, distinct_points
from mssr_torch.surfaces.description import Description
from mssr_torch.surfaces.grid import Grid
from mssr_torch.surfaces.sources import Source


class ChannelGrid(Grid):
    """A grid whose first axis counts the channels."""

    @classmethod
    def over(cls, shape: Sequence[int]) -> "ChannelGrid":
        """For arrays of shape (channels, ...)."""
        return cls((np.arange(float(shape[0])), *Grid.of(shape[1:]).axes))


def in_channels(points: Sequence[Tensor]) -> Tensor:
    """Each channel's (u, dim) points in turn, as (all, dim + 1)."""
    return torch.cat([torch.nn.functional.pad(own, (0, 1), value=c) for c, own in enumerate(points)])


def one_channel(surfaces: Surfaces, channel: int, grid: Grid | None = None) -> Surfaces:
    """The readings of a channel, at its own sites."""
    own = surfaces.sites[:, -1] == channel
    kept = surfaces.where(own[surfaces.site])
    return Surfaces.of_parts(surfaces.sites[own, :-1], (own.cumsum(0) - 1)[kept.site], kept.values, kept.counts, grid)


def flattened(surfaces: Surfaces, grid: Grid | None) -> Surfaces:
    """The readings of all channels as one quantity's, which show where a basis must lie."""
    sites, place = distinct_points(surfaces.sites[:, :-1])
    return Surfaces.of_parts(sites, place[surfaces.site], surfaces.values, surfaces.counts, grid)


class Stacked:
    """A source with one of the parts as each of its channels.

    Args:
        rows: for each part, (n,) which of its surfaces belongs to each of these; -1 for none. By default they are
            in step.
    """

    grid = None

    def __init__(self, parts: Sequence[Source], rows: Sequence[Tensor] | None = None) -> None:
        if rows is None and len(set(map(len, parts))) > 1:
            raise InputError(f"the channels have {', '.join(str(len(part)) for part in parts)} surfaces")
        if len({part.sites.shape[1] for part in parts}) > 1:
            raise InputError("the channels' points differ in their number of coordinates")
        self.parts = parts
        self.rows = rows or [torch.arange(len(part)) for part in parts]
        self.sites = in_channels([part.sites for part in parts])
        self.dtype = reduce(torch.promote_types, (part.dtype for part in parts))

    def __len__(self) -> int:
        return len(self.rows[0])

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """(..., u) values at the sites, as each part's."""
        return values.split([len(part.sites) for part in self.parts], -1)

    def take(self, rows: Tensor) -> Surfaces:
        found = []
        first = 0
        for part, own in zip(self.parts, self.rows, strict=True):
            here = (own[rows] >= 0).nonzero()[:, 0]
            if len(here):
                taken = part.take(own[rows[here]])
                found.append((here[taken.index], taken.site + first, taken.values.to(self.dtype)))
            first += len(part.sites)
        index, site, values = (torch.cat(column) for column in zip(*found, strict=True))
        order = index.argsort(stable=True)
        counts = torch.bincount(index, minlength=len(rows))
        return Surfaces.of_parts(self.sites, site[order], values[order], counts, None)


class Channel:
    """One channel of a source, at its own sites."""

    def __init__(self, source: Source, channel: int, grid: Grid | None) -> None:
        self.source = source
        self.channel = channel
        self.grid = grid
        self.dtype = source.dtype
        self.columns = source.sites[:, -1] == channel
        self.sites = source.sites[self.columns, :-1]

    def __len__(self) -> int:
        return len(self.source)

    def take(self, rows: Tensor) -> Surfaces:
        return one_channel(self.source.take(rows), self.channel, self.grid)


def each_quantity(source: Source, about: Description) -> list[Source]:
    """Each channel as a source of its own, or else the source itself."""
    return [Channel(source, c, own.grid) for c, own in enumerate(about.channels)] or [source]


def channel_numbers(points: Tensor, about: Description) -> Tensor:
    """(q,) the channel of each point; 0 where there are none."""
    return points[:, -1].long().cpu() if about.channels else torch.zeros(len(points), dtype=torch.long)


def describe_together(parts: Sequence[Description], sources: Sequence[Source]) -> Description:
    """The description of parts that are stacked in step. They must agree on what their coordinates mean."""
    main = parts[0]
    channels = []
    for c, (part, source) in enumerate(zip(parts, sources, strict=True)):
        name = part.variable or str(c)
        times = part.times
        part.check_same_axes(main, name)
        if times and main.times and not np.array_equal(times.days, main.times.days):
            raise InputError(f"{name} has other times than {main.variable}")
        channels.append(Description(grid=source.grid).measuring(replace(part, variable=name)))
    return replace(main.measuring(Description()), channels=tuple(channels))
