"""Calibrating a model's uncertainty at new places, by withholding whole stations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mssr_torch.models import SurfaceModel
from mssr_torch.selection.calibration import Calibration, by_channel, cautious_spread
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


def calibrate(model: SurfaceModel, surfaces: Surfaces, days: Tensor | None) -> Calibration:
    """The factor on standard deviations at new places, from surfaces in the order of their (n,) times, if any."""
    basis = model.basis
    is_read = torch.bincount(surfaces.site, minlength=len(surfaces.sites)) > 0
    station = surfaces.sites[:, : basis.plane.dim].unique(dim=0, return_inverse=True)[1]
    channel = surfaces.sites[:, -1].long() if basis.n_channels else torch.zeros_like(station)
    stations = station[is_read].unique()
    if len(stations) < SETTINGS.min_stations:
        return {}
    shuffled = stations[torch.randperm(len(stations), generator=torch.Generator().manual_seed(0))]
    folds = shuffled[: SETTINGS.stations].split(max(1, round(len(stations) / SETTINGS.folds)))
    n_dates = min(SETTINGS.dates, len(surfaces))

    errors = []
    channels = []
    for k, fold in enumerate(folds):
        withheld = is_read & torch.isin(station, fold)
        start = (len(surfaces) - n_dates) * (2 * k + 1) // (2 * len(folds))  # each fold has a stretch of its own
        dates = slice(start, start + n_dates)
        if torch.isin(channel[withheld], channel[is_read & ~withheld]).all():
            errors.append(_errors(model, surfaces[dates], None if days is None else days[dates], withheld))
            channels.append(channel[withheld, None])
    factor = by_channel(cautious_spread, torch.cat(errors), torch.cat(channels), basis.n_channels) if errors else None
    return {} if factor is None else {"new_spread": factor}


def _errors(model: SurfaceModel, surfaces: Surfaces, days: Tensor | None, withheld: Tensor) -> Tensor:
    """(k, n) in standard deviations, at the k sites that are ``withheld``; NaN where there is no reading."""
    points = surfaces.sites[withheld].double()
    rest = surfaces.where(~withheld[surfaces.site])
    mean, variance = model.without_stations(points).condition(rest, days).moments(points)
    truth = surfaces.with_values(model.standardised(surfaces)).dense()[:, withheld]
    return ((mean - truth) / variance.sqrt()).T
