"""Calibrating forecasts by their lead, on forecasts from earlier origins in the same record."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mssr_torch.models import SurfaceModel
from mssr_torch.numerics import threads
from mssr_torch.selection.calibration import by_channel, cautious_spread
from mssr_torch.surfaces import Source


@dataclass(frozen=True)
class LeadSettings:
    #: An origin's errors go together, so origins must be many: as many as fit in this many cells, within these limits.
    cells: int = 1_000_000
    fewest_origins: int = 4
    most_origins: int = 32
    #: Origins nearer to each other than this many dates make much the same errors.
    spacing: int = 3
    #: Each is given this many dates, or half of a shorter record, and is scored on up to this many later ones.
    history: int = 32
    scored_dates: int = 16
    scored_points: int = 500


SETTINGS = LeadSettings()

#: Takes and gives what ``lead_spreads`` does.
LeadSpreads = Callable[[SurfaceModel, Source, Tensor, float, Tensor], Tensor]


def lead_band(leads: Tensor) -> Tensor:
    """0 for a lead of one step, 1 for two, 2 for up to four, and so on."""
    return leads.round().clamp(min=1).log2().ceil().long()


def lead_spreads(model: SurfaceModel, source: Source, days: Tensor, step: float, leads: Tensor) -> Tensor:
    """(k, channels or 1) factors on the standard deviation at (k,) leads in steps; NaN where none can be measured.

    The source's surfaces are at (n,) rising times.
    """
    n_channels = model.basis.n_channels
    spreads = torch.full((len(leads), max(1, n_channels)), torch.nan, dtype=torch.float64)
    history = min(SETTINGS.history, len(days) // 2)
    if history < 2:
        return spreads
    sites = model.basis.contains(source.sites).nonzero()[:, 0]
    sites = sites[:: 1 + len(sites) // SETTINGS.scored_points]
    affordable = SETTINGS.cells // ((history + min(len(leads), SETTINGS.scored_dates)) * len(source.sites))
    distinct = (len(days) - history) // SETTINGS.spacing
    count = max(min(affordable, distinct, SETTINGS.most_origins), SETTINGS.fewest_origins)
    origins = torch.linspace(history - 1, len(days) - 2, count).round().long().unique().tolist()

    n_bands = int(lead_band(leads).max()) + 1
    errors = torch.full((len(origins), n_bands, SETTINGS.scored_dates, len(sites)), torch.nan, dtype=torch.float64)

    def forecast(k: int) -> None:
        origin = origins[k]
        band = lead_band((days[origin + 1 :] - days[origin]) / step)
        later = (band < n_bands).nonzero()[:, 0]
        if len(later) > SETTINGS.scored_dates:
            later = torch.logspace(0, 1, SETTINGS.scored_dates, base=len(later)).round().long().unique() - 1
        if len(later):
            found = _errors(
                model, source, days, torch.arange(origin + 1 - history, origin + 1), origin + 1 + later, sites
            )
            errors[k, band[later], torch.arange(len(later))] = found.double()

    # Two large forecasts side by side would take twice the memory, and use the threads themselves.
    work = math.inf if affordable > SETTINGS.fewest_origins else 0
    threads.each(forecast, range(len(origins)), days, work)

    channel = source.sites[sites, -1].long().repeat(SETTINGS.scored_dates)
    for own in range(n_bands):
        if (factor := by_channel(cautious_spread, errors[:, own].flatten(1), channel, n_channels)) is not None:
            spreads[lead_band(leads) >= own] = torch.tensor(factor, dtype=torch.float64)
    return spreads


class FirstLeadSpreads:
    """``lead_spreads`` for one model and one growing record. Each set of leads keeps its first result."""

    def __init__(self) -> None:
        self._found: dict[tuple[int, ...], Tensor] = {}

    def __call__(self, model: SurfaceModel, source: Source, days: Tensor, step: float, leads: Tensor) -> Tensor:
        bands = tuple(lead_band(leads).tolist())
        if bands not in self._found or self._found[bands].isnan().any():  # a longer record may measure more
            self._found[bands] = lead_spreads(model, source, days, step, leads)
        return self._found[bands]


def _errors(model: SurfaceModel, source: Source, days: Tensor, past: Tensor, future: Tensor, sites: Tensor) -> Tensor:
    """(future, sites) in standard deviations, of a forecast from the ``past`` rows."""
    rows = torch.cat([past, future])
    surfaces = source.take(rows)
    posterior = model.condition(surfaces.where(surfaces.index < len(past)), days[rows])
    mean, variance = posterior.moments(source.sites[sites].double())
    truth = surfaces.with_values(model.standardised(surfaces)).dense()[:, sites]
    return ((mean.cpu() - truth) / variance.cpu().sqrt())[len(past) :]
