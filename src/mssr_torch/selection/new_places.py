"""Withholding whole stations, to weigh and calibrate the estimates at new places."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.selection import drift
from mssr_torch.selection.calibration import MIN_ERRORS, HeldOut
from mssr_torch.selection.weights import stacked
from mssr_torch.surfaces import Description, Surfaces
from mssr_torch.surfaces.channels import channel_numbers


@dataclass(frozen=True)
class NewPlaceSettings:
    #: One station in so many is withheld at a time, which leaves the network about as dense as it is.
    folds: int = 10
    #: A station's errors go together, so the stations must be many. Each needs dates enough for some rain.
    stations: int = 150
    dates: int = 96
    #: With fewer stations than this, those that are left say too little.
    min_stations: int = 6


SETTINGS = NewPlaceSettings()


class Withheld(NamedTuple):
    """A fold of k sites on n dates."""

    points: Tensor  # (k, dim)
    posterior: Posterior  # without them
    truth: Tensor  # (n, k) standardised; NaN where there is no reading
    mean: Tensor  # (n, k)
    std: Tensor  # (n, k)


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


def weigh(folds: Sequence[Withheld], about: Description) -> tuple[drift.NewPlaces, HeldOut]:
    """The slopes and the weights of the candidates, and their weighted estimates at the withheld stations."""
    n_channels = len(about.quantities)
    known = drift.NewPlaces(
        names=list(about.covariate_names),
        points=[field.points.double() for field in about.covariates],
        values=[field.values.double() for field in about.covariates],
        geographic=about.geographic,
        slopes=torch.zeros(n_channels, len(about.covariates), dtype=torch.float64),
        weights=torch.eye(1, len(drift.CANDIDATES), dtype=torch.float64).repeat(n_channels, 1),
    )
    held = []
    for c in range(n_channels):
        parts = [_of_channel(fold, channel_numbers(fold.points, about) == c) for fold in folds]
        if not (parts := [part for part in parts if len(part.points)]):
            continue
        if about.covariates:
            known["slopes"][c] = torch.cat([_estimates(known, part)[1] for part in parts]).mean(0)
        found = [_estimates(known, part)[0] for part in parts]

        # A station's errors go together, so the stations are the blocks.
        errors = torch.cat([(own - part.truth).permute(2, 1, 0) for own, part in zip(found, parts, strict=True)])
        is_read = errors.isfinite().all(2)
        if is_read.sum() >= MIN_ERRORS:
            known["weights"][c] = stacked(errors[is_read], is_read.nonzero()[:, 0])
        first = 0
        for own, part in zip(found, parts, strict=True):
            mean = torch.tensordot(known["weights"][c], own, 1)
            columns = {"truth": part.truth, "mean": mean, "std": part.std, "usual": mean}
            block = first + torch.arange(len(part.points))
            first += len(block)
            held.append(
                HeldOut.at(part.truth.isfinite(), part.points, part.posterior.days, group=0, block=block, **columns)
            )
    return known, HeldOut.cat(held)


def _of_channel(fold: Withheld, own: Tensor) -> Withheld:
    return Withheld(fold.points[own], fold.posterior, *(layer[:, own] for layer in fold[2:]))


def _estimates(known: drift.NewPlaces, fold: Withheld) -> tuple[Tensor, Tensor]:
    return drift.estimates(known, fold.posterior, fold.points, fold.mean, drift.covariates_at(known, fold.points))


def _without(model: SurfaceModel, surfaces: Surfaces, days: Tensor | None, withheld: Tensor) -> Withheld:
    points = surfaces.sites[withheld].double()
    rest = surfaces.where(~withheld[surfaces.site])
    posterior = model.without_stations(points).condition(rest, days)
    mean, variance = posterior.moments(points)
    truth = surfaces.with_values(model.standardised(surfaces)).dense()[:, withheld]
    return Withheld(points, posterior, truth.cpu(), mean.cpu(), variance.sqrt().cpu())
