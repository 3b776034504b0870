"""What is known of a data set beyond its readings, whether it came from a file or from Python."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from mssr_torch.errors import InputError
from mssr_torch.plain import plain
from mssr_torch.surfaces.batch import Surfaces
from mssr_torch.surfaces.drivers import Driver
from mssr_torch.surfaces.grid import Grid
from mssr_torch.surfaces.sources import Source
from mssr_torch.surfaces.stations import StationNames
from mssr_torch.surfaces.times import Times

LONGITUDE = re.compile(r"(.*[_ .])?(lon|long|lng|longitude)([_ .(\[].*)?", re.IGNORECASE)
STATIONS = re.compile(r"(station|site|sensor|gauge|meter|place|location|pixel|id)s?([_ .].*)?", re.IGNORECASE)
LATITUDE = re.compile(r"(.*[_ .])?(lat|latitude)([_ .(\[].*)?", re.IGNORECASE)

#: What values a quantity can take, within its bounds. Those of an angle are a full turn apart.
Kind = Literal["real", "positive", "bounded", "count", "angle", "rising"]
# What a channel has of its own.
_OF_A_QUANTITY = ("variable", "units", "bounds", "kind", "standard_name", "censored", "only_informs")


class Censored(NamedTuple):
    """Readings that are only known to lie beyond a limit. The data holds the ``stand_in`` in their place."""

    stand_in: float
    limit: float
    is_below: bool


@dataclass(frozen=True, eq=False)
class Description:
    variable: str | None = None
    units: str | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)  # as declared, or as an imputer has found them
    kind: Kind | None = None  # None until the user or an imputer has settled it
    standard_name: str | None = None  # CF's
    censored: tuple[Censored, ...] = ()
    only_informs: bool = False  # whether the quantity serves the others, and is itself neither scored nor written
    times: Times | None = None
    time_doubt: str | None = None  # why dates that are there could not be read
    axis_names: tuple[str, ...] = ()  # of the coordinates, x first; empty for pixels
    axis_has_dates: bool = False  # whether the one coordinate of curves counts the days since 1970
    geographic: tuple[int, int] | None = None  # the coordinates that are degrees of longitude and latitude
    places: np.ndarray | None = None  # (*grid shape, 2) longitudes and latitudes of a curvilinear grid
    channels: tuple["Description", ...] = ()  # each one's variable, units, bounds and grid; none for a single value
    grid: Grid | None = None  # of a channel
    covariates: tuple[Surfaces, ...] = ()  # fields that are constant in time, each as one surface
    covariate_names: tuple[str, ...] = ()
    drivers: tuple[Driver, ...] = ()  # covariates that change in time
    effects: dict[str, Any] | None = None  # the ``Effects`` of those, once an imputer has found them
    n_mapped: int = 0  # for the curves of some places, how many the whole map has
    lists_stations: bool = False  # whether the one axis of a surface only numbers or names its stations
    stations: StationNames | None = None
    projection: dict[str, Any] = field(default_factory=dict)  # the attributes of a CF grid mapping
    axis_attributes: dict[str, dict[str, Any]] = field(default_factory=dict)  # by coordinate, such as its units
    holds_classes: bool = False  # whether the values are declared to be the codes of classes

    def spec(self) -> dict[str, Any]:
        """What a fitted model remembers of it, as plain values and tensors."""
        names: tuple[str, ...] = (
            "variable",
            "units",
            "bounds",
            "axis_names",
            "axis_has_dates",
            "geographic",
            "lists_stations",
            "kind",
        )
        names += ("effects",)
        places = None if self.places is None else torch.tensor(self.places)
        channels = [channel.spec() for channel in self.channels]
        stations = None if self.stations is None else self.stations.spec()
        parts = {"places": places, "channels": channels, "stations": stations}
        return {name: plain(getattr(self, name)) for name in names} | parts

    @classmethod
    def from_spec(cls, spec: dict[str, Any]) -> "Description":
        places = None if spec["places"] is None else spec["places"].numpy()
        stations = None if spec["stations"] is None else StationNames.from_spec(spec["stations"])
        channels = tuple(map(cls.from_spec, spec["channels"]))
        return replace(cls(**spec), places=places, channels=channels, stations=stations)

    def dim(self, source: Source) -> int:
        """How many coordinates the source's points have, beside any channel."""
        return source.sites.shape[1] - 1 if self.channels else source.sites.shape[1]

    @property
    def quantities(self) -> tuple["Description", ...]:
        """That of each channel, or of the only value."""
        return self.channels or (self,)

    @property
    def answered(self) -> list[tuple[int, "Description"]]:
        """The quantities that results are given for, each with its channel."""
        return [(c, own) for c, own in enumerate(self.quantities) if not own.only_informs]

    @property
    def turn(self) -> float | None:
        """A full turn, if the quantity is an angle."""
        return self.bounds[1] - self.bounds[0] if self.kind == "angle" else None

    def measuring(self, other: "Description") -> "Description":
        """These times and places, with another's quantity."""
        return replace(self, **{name: getattr(other, name) for name in _OF_A_QUANTITY})

    def with_quantities(self, quantities: Sequence["Description"]) -> "Description":
        return replace(self, channels=tuple(quantities)) if self.channels else self.measuring(quantities[0])

    def of_channel(self, channel: int) -> "Description":
        return replace(self.measuring(self.channels[channel]), channels=())

    def of_rows(self, rows: Any) -> "Description":
        return replace(self, times=None if self.times is None else self.times[rows])

    def dated(self, find: Callable[[], Times | None]) -> "Description":
        """With the times that ``find`` reads. Doubt about them is kept for whoever needs them."""
        from mssr_torch.surfaces.dates import DateDoubt

        try:
            return replace(self, times=find())
        except DateDoubt as doubt:
            return replace(self, time_doubt=str(doubt))

    def check_same_axes(self, main: "Description", name: str) -> None:
        """For the variable ``name``, beside the ``main`` one of its data set."""
        if self.axis_names != main.axis_names:
            whose = main.variable or "the others"
            raise InputError(f"{name} lies along {self.axis_names}, but {whose} along {main.axis_names}")
        self.check_same_places(main, f"that of {main.variable or 'the others'}")

    def check_same_places(self, other: "Description", whose: str = "the model's") -> None:
        """Curvilinear grids are matched cell by cell, so they must be the same one."""
        ours = self.places
        theirs = other.places
        if ours is None or theirs is None:
            return
        if ours.shape != theirs.shape:
            raise InputError(f"this curvilinear grid has shape {ours.shape[:-1]}, but {whose} has {theirs.shape[:-1]}")
        apart = np.nanmax(np.abs((ours - theirs + 180) % 360 - 180))
        if apart > 0.25 * max(np.nanmedian(np.abs(np.diff(theirs, axis=axis)).sum(-1)) for axis in (0, 1)):
            raise InputError(f"this curvilinear grid lies up to {apart:.3g}° from {whose}: regrid it first")


def geographic_axes(names: Sequence[str], points: np.ndarray) -> tuple[int, int] | None:
    """The columns of (p, dim) points that their names and values mark as longitude and latitude."""
    found = [[k for k, name in enumerate(names) if pattern.fullmatch(str(name))] for pattern in (LONGITUDE, LATITUDE)]
    if any(len(columns) != 1 for columns in found):
        return None
    (lon,), (lat,) = found
    return (lon, lat) if in_degrees(points[:, lon], points[:, lat]) else None


def in_degrees(longitudes: np.ndarray, latitudes: np.ndarray) -> bool:
    return not (np.abs(longitudes) > 720).any() and not (np.abs(latitudes) > 90.5).any()
