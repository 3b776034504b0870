"""A series turned round: each pixel or station becomes a curve over time."""

import tempfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces.batch import Surfaces, distinct_points
from mssr_torch.surfaces.channels import in_channels
from mssr_torch.surfaces.description import Description
from mssr_torch.surfaces.grid import Grid
from mssr_torch.surfaces.sources import Source, pieces

# A stack of more values than this is turned on disk.
MAX_IN_MEMORY = 100_000_000


@dataclass(frozen=True)
class Places:
    """The readings of u places on n dates, in the order of the dates. It is a ``Source`` of the places' curves.

    Attributes:
        points: (u, dim) where the places are.
        values: (channels · n, u), with NaN in the gaps.
        axis: (n,) where each date lies along the curves.
        dates: (n,) which surface of the series each date is.
        maps: the description of the series as it was given.
        map_grid: its grid, if it had one. The places are then that grid's sites.
    """

    points: Tensor
    values: np.ndarray
    axis: np.ndarray
    dates: np.ndarray
    maps: Description
    map_grid: Grid | None
    _folder: Any = None  # which holds the values of a large stack

    dtype = torch.float32

    @classmethod
    def of(cls, source: Source, about: Description) -> "Places":
        if about.time_doubt is not None:
            raise InputError(about.time_doubt)
        n = len(source)
        if n < 2:
            raise InputError(f"places are curves over time, and need two dates or more, but there is only {n}")
        points, place = distinct_points(source.sites[:, : about.dim(source)])
        channel = source.sites[:, -1].long() if about.channels else torch.zeros_like(place)
        grid = about.channels[0].grid if about.channels else source.grid
        order = torch.arange(n) if about.times is None else torch.from_numpy(about.times.order())

        shape = max(1, len(about.channels)) * n, len(points)
        folder = tempfile.TemporaryDirectory(prefix="mssr-") if np.prod(shape) > MAX_IN_MEMORY else None
        values = np.empty(shape, np.float32) if folder is None else np.memmap(f"{folder.name}/v", "f4", "w+", 0, shape)
        values.fill(np.nan)
        for dates in pieces(n, 4 * len(source.sites)):
            for date, row in zip(dates.tolist(), source.take(order[dates]).dense(), strict=True):
                values[channel * n + date, place] = row
        axis = np.arange(1.0, n + 1) if about.times is None else about.times.days[order.numpy()]
        grid = grid if grid and len(grid.sites) == len(points) else None
        return cls(points, values, axis, order.numpy(), about, grid, folder)

    def __getstate__(self) -> dict[str, Any]:
        """Other processes open the file again; pickle would copy it."""
        state = self.__dict__ | {"_folder": None}
        if isinstance(self.values, np.memmap) and self.values.filename:
            state["values"] = self.values.filename, self.values.shape
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(stored := state["values"], tuple):
            state = state | {"values": np.memmap(stored[0], "f4", "r", 0, stored[1])}
        self.__dict__.update(state)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def has_dates(self) -> bool:
        return self.maps.times is not None and self.maps.times.calendar is not None

    @property
    def _curve_grid(self) -> Grid:
        distinct = np.unique(self.axis)
        return Grid((distinct,))

    @property
    def grid(self) -> Grid | None:
        return None if self.maps.channels else self._curve_grid

    @property
    def sites(self) -> Tensor:
        own = self._curve_grid.sites
        return in_channels([own] * len(self.maps.channels)) if self.maps.channels else own

    def take(self, rows: Tensor) -> Surfaces:
        return self.curves(torch.from_numpy(np.ascontiguousarray(self.values[:, rows.numpy()].T)))

    def curves(self, values: Tensor) -> Surfaces:
        """The curves of k places, from their (k, channels · n) values."""
        distinct, site = np.unique(self.axis, return_inverse=True)
        site = (np.arange(len(self.values) // len(site))[:, None] * len(distinct) + site).ravel()
        device = values.device
        return Surfaces.at_sites(values, self.sites.to(device), self.grid, torch.from_numpy(site).to(device))

    @property
    def about(self) -> Description:
        """Of the curves."""
        maps = self.maps
        channels = tuple(replace(own, grid=self._curve_grid) for own in maps.channels)
        names = () if maps.times is None else ("time",)
        about = Description(maps.variable, maps.units, maps.bounds, axis_names=names, channels=channels)
        return replace(about, axis_has_dates=self.has_dates, n_mapped=len(self))

    def is_read(self) -> Tensor:
        """(u,) which places have any reading."""
        found = np.zeros(len(self), bool)
        for row in self.values:
            found |= ~np.isnan(row)
        return torch.from_numpy(found)

    def contrasts(self, pairs: Tensor) -> Tensor:
        """(e,) the mean squared difference between (2, e) places, with each date in its own spread; NaN if unknown."""
        first, second = pairs.numpy()
        sums, counts = np.zeros((2, len(first)), np.float32)
        for row in self.values:
            squares = np.square(row[first] - row[second])
            is_known = ~np.isnan(squares)
            if (usual := squares[is_known].mean() if is_known.any() else 0) > 0:
                sums += np.where(is_known, squares / usual, 0)
                counts += is_known
        return torch.from_numpy(sums) / torch.from_numpy(counts)
