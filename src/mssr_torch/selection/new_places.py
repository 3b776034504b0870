"""Calibrating a model's uncertainty at new places, by withholding whole stations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.selection.calibration import by_channel, cautious_spread
from mssr_torch.surfaces import Surfaces


@dataclass(frozen=True)
class NewPlaceSettings:
    #: One station in so many is withheld at a time, which leaves the network about as dense as it is.
    folds: int = 10
    #: A station's errors go together, so it is the stations that must be many, and each needs only a few dates.
    stations: int = 150
    dates: int = 32
    #: With fewer stations than this, those that are left say too little.
    min_stations: int = 6


SETTINGS = NewPlaceSettings()


class Withheld(NamedTuple):
    """A fold of k sites on n dates."""

    points: Tensor  # (k, dim)
    posterior: Posterior  # without them
    errors: Tensor  # (k, n) standardised; NaN where there is no reading
    std: Tensor  # (k, n)


def withhold(model: SurfaceModel, surfaces: Surfaces, days: Tensor | None) -> list[Withheld]:
    """Predict some stations at a time from the others, in surfaces in the order of their (n,) times, if any."""
    basis = model.basis
    is_read = torch.bincount(surfaces.site, minlength=len(surfaces.sites)) > 0
    station = surfaces.sites[:, : basis.plane.dim].unique(dim=0, return_inverse=True)[1]
    channel = surfaces.sites[:, -1].long() if basis.n_channels else torch.zeros_like(station)
    stations = station[is_read].unique()
    if len(stations) < SETTINGS.min_stations:
        return []
    shuffled = stations[torch.randperm(len(stations), generator=torch.Generator().manual_seed(0))]
    folds = shuffled[: SETTINGS.stations].split(max(1, round(len(stations) / SETTINGS.folds)))
    n_dates = min(SETTINGS.dates, len(surfaces))

    found = []
    for k, fold in enumerate(folds):
        withheld = is_read & torch.isin(station, fold)
        start = (len(surfaces) - n_dates) * (2 * k + 1) // (2 * len(folds))  # each fold has a stretch of its own
        dates = slice(start, start + n_dates)
        if torch.isin(channel[withheld], channel[is_read & ~withheld]).all():
            found.append(_without(model, surfaces[dates], None if days is None else days[dates], withheld))
    return found


def new_spread(model: SurfaceModel, folds: Sequence[Withheld]) -> Any:
    """The factor on standard deviations at new places, or None."""
    if not folds:
        return None
    channel = torch.cat([fold.points[:, -1:].long() for fold in folds])
    errors = torch.cat([fold.errors / fold.std for fold in folds])
    return by_channel(cautious_spread, errors, channel, model.basis.n_channels)


def _without(model: SurfaceModel, surfaces: Surfaces, days: Tensor | None, withheld: Tensor) -> Withheld:
    points = surfaces.sites[withheld].double()
    rest = surfaces.where(~withheld[surfaces.site])
    posterior = model.without_stations(points).condition(rest, days)
    mean, variance = posterior.moments(points)
    truth = surfaces.with_values(model.standardised(surfaces)).dense()[:, withheld]
    return Withheld(points, posterior, (mean - truth).T, variance.sqrt().T)
