"""What the fits of all the series models share: the readings, and each place's level, seasons and scale."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from mssr_torch.kernels import Geometry
from mssr_torch.models import baselines
from mssr_torch.models.gp.start import MEAN_STRENGTH
from mssr_torch.models.nearness import inverse_distance
from mssr_torch.models.series import SeriesModel
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.models.series.posterior import trusted
from mssr_torch.selection.budget import Budget
from mssr_torch.selection.rules import RULES
from mssr_torch.selection.seasons import Found, date_weights, find_seasons, profiles, wandering
from mssr_torch.surfaces.seasons import Seasons
from mssr_torch.training.engine import Engine
from mssr_torch.training.progress import Progress

M = TypeVar("M", bound=SeriesModel)


@dataclass
class SeriesFitter:
    """Holds (n, d) standardised values with NaN in the gaps, at (n,) rising times or none."""

    engine: Engine
    budget: Budget
    values: Tensor
    days: Tensor | None
    geometry: Geometry
    errors: Tensor | None = None  # (n, d) known variances

    def anomalies(self, model: SeriesModel) -> Tensor:
        return model.anomalies(self.values, self.days)

    def passes(self, usual: int) -> int:
        settings = self.engine.settings
        return settings.max_iter if settings.tol == 0 else min(usual, settings.max_iter)

    def fit_places(self, model: SeriesModel) -> None:
        """Give each node its own scale and its own level, in place. Short records borrow from their neighbours."""
        residuals = self.values - model.prior_mean(self.days)
        counts = (~residuals.isnan()).sum(0)
        squares = (residuals - residuals.nanmean(0)).square()
        varies = (self.values < self.values.nan_to_num(-torch.inf).amax(0)).any(0)
        squares = squares.where(varies, torch.nan)  # a constant record shows no scale
        for channel in torch.arange(self.geometry.size).chunk(self.geometry.channels):
            # Places are read on different dates, so what a date's places share is no part of any one's scale or level.
            own = squares[:, channel]
            activity = (own / own.nanmean(0)).nanmean(1, keepdim=True).where(~own.isnan(), torch.nan)
            logs = (own.nanmean(0) / activity.nanmean(0)).log() / 2
            typical = logs.nanmedian().nan_to_num()
            scales = (typical + self._shrunk(logs - typical, counts[channel], 0.5)).exp()
            model.scales[channel] = scales

            own = residuals[:, channel]
            shared = scales * ((own - own.nanmean(0)) / scales).nanmean(1, keepdim=True)
            offsets = (own - shared).nanmean(0)
            noise = (own - shared - offsets).square().nanmean(0).nan_to_num()
            model.means[0, channel] += self._shrunk(offsets, counts[channel], noise).to(model.means)

    def _shrunk(self, estimates: Tensor, counts: Tensor, noise: Tensor | float) -> Tensor:
        """(k,) estimates at the places, drawn toward their neighbours' as far as the differences may be chance.

        Args:
            counts: (k,) the readings that each rests on. Where it is NaN, the neighbours' stands.
            noise: the variance of an estimate from one independent reading.
        """
        around = self._around(estimates[None], counts)[0]
        doubt = noise * SETTINGS.dependent_readings / counts
        between = ((estimates - around).square() - doubt).nanmean().clamp(min=0)
        return around + ((estimates - around) * between / (between + doubt)).nan_to_num(0, 0, 0)

    def _around(self, maps: Tensor, counts: Tensor) -> Tensor:
        """(m, k) the mean of the nearest other places' values, weighted by their (k,) readings and by nearness."""
        places = self.geometry.plane.positions
        is_known = maps.isfinite().all(0) & (counts > 0)
        if is_known.sum() < 2:
            return torch.zeros_like(maps)
        itself = (is_known.cumsum(0) - 1).where(is_known, -1)
        nearest = inverse_distance(places[is_known], places, itself=itself)
        readings = counts[is_known].to(maps)
        return nearest.apply(readings * maps[:, is_known]) / nearest.apply(readings)

    def find_seasons(self, model: SeriesModel, year: float | None) -> Found:
        if self.days is None or model.step is None or len(self.values) < RULES.few_dates:
            return Found(Seasons(), [])
        return find_seasons(trusted(self.anomalies(model), self.errors), self.days, model.step, year)

    def fit_seasons(self, model: SeriesModel, seasons: Seasons, are_shared: bool = False) -> None:
        """Give the mean these seasons, in place: each node its own, or one for all the nodes of a channel."""
        if not seasons or self.days is None:
            return
        channels = trusted(model.anomalies(self.values, None), self.errors).chunk(self.geometry.channels, 1)
        cycles = [profiles(channel, self.days, seasons) for channel in channels]
        if are_shared:
            cycles = [own.mean(1, keepdim=True).expand_as(own) for own in cycles]
        model.set_seasons(seasons, model.scales * torch.cat(cycles, 1))

    def with_mean_of_readings(self, model: M) -> M:
        """A copy whose levels and seasons rest on these readings alone."""
        model = model.clone()
        self.fit_seasons(model, model.seasons)
        model.means += (self.values - model.prior_mean(self.days)).nanmean(0).nan_to_num()
        return model

    def with_mean(self, model: M, filled: Tensor, fraction: float = 1.0) -> M:
        """A copy with β and its cycles moved, node by node, that far toward those of an (n, d) series without gaps."""
        model = model.clone()
        observed = ~self.values.isnan()
        dates_read = observed.any(1)

        # Least squares on a constant and the waves, with a little ridge on the latter.
        design = filled.new_ones(len(filled), 1)
        if self.days is not None:
            design = torch.cat([design, model.waves(self.days)], 1)
        design = design[dates_read].double()
        anomalies = (filled - model.prior_mean(self.days))[dates_read]
        if self.days is not None and model.seasons.periods:
            level = wandering(anomalies, self.days[dates_read], max(model.seasons.periods))
            anomalies = anomalies - level + level.mean(0)
        weighted = design.T if self.days is None else design.T * date_weights(anomalies)
        ridge = 1e-2 * len(design) * torch.eye(design.shape[1], dtype=torch.float64)
        ridge[0, 0] = 0
        projection = torch.linalg.solve(weighted @ design + ridge, weighted).to(filled)
        change = projection @ anomalies

        # A node moves as far as its readings warrant. One without any was kriged from the rest.
        counts = observed.sum(0).to(filled)
        counts = counts.where(counts > 0, counts[counts > 0].median())
        trust = counts / (counts + MEAN_STRENGTH)
        usual = torch.zeros_like(change)
        if has_own_places(self.geometry, self.values):  # for the rest, it moves as its neighbours do
            for own in torch.arange(self.geometry.size).chunk(self.geometry.channels):
                relative = change[:, own] / model.scales[own]
                usual[:, own] = model.scales[own] * self._around(relative, observed[:, own].sum(0))
        change = fraction * usual.lerp(change, trust)
        model.means += change[0].to(model.means)
        model.cycles[: len(change) - 1] += change[1:]
        return model

    def rough_anomalies(self, model: SeriesModel) -> Tensor:
        """(n, d) without gaps: the neighbours' by inverse distance, plus each node's own part, which fades in a gap."""
        assert self.days is not None
        places = self.geometry.plane.positions
        nearness = (torch.cdist(places, places).square() + 1e-6).reciprocal().fill_diagonal_(0).float()
        parts = []
        for anomalies in self.anomalies(model).chunk(self.geometry.channels, 1):
            is_read = ~anomalies.isnan()
            around = anomalies.nan_to_num() @ nearness / (is_read.float() @ nearness)
            around = baselines.linear_in_time(around, self.days).nan_to_num()
            offsets = (anomalies - around).nansum(0) / (is_read.sum(0) + MEAN_STRENGTH)
            own = anomalies - around - offsets
            persistence = ((own[1:] * own[:-1]).nanmean() / own.square().nanmean()).nan_to_num().clamp(0, 1)
            fading = persistence ** baselines.steps_from_a_reading(is_read)
            parts.append(around + offsets + fading * baselines.linear_in_time(own, self.days).nan_to_num())
        return torch.cat(parts, 1)

    def rough_fill(self, model: SeriesModel) -> Tensor:
        """(n, d) by ``rough_anomalies`` at the nodes that report, and kriged from those at the others."""
        filled = self.rough_anomalies(model)
        reports = ~self.values.isnan().all(0)
        within = model.unscaled_covariance().double()[reports]
        among = within[:, reports] + model.noise * torch.eye(len(within))
        kriged = filled[:, reports] @ torch.linalg.solve(among, within).to(filled)
        return model.prior_mean(self.days) + model.scales * filled.where(reports, kriged)


def has_own_places(geometry: Geometry, values: Tensor) -> bool:
    """Whether each node gets a level and a scale. On a grid, the kernels' lasting terms and amplitudes serve."""
    return geometry.kind == "points" and len(values) >= RULES.few_dates


def has_levelled(progress: Progress, n_readings: int) -> bool:
    """Whether the last pass of EM gained next to nothing."""
    gains = np.diff(progress.objectives[-2:]) / n_readings
    return bool(len(gains) and gains[0] <= SETTINGS.em_tol)
