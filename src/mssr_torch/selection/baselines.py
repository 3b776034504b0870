"""The simple ways to fill an (n, u) series with NaN in its gaps, against which a model is checked."""

import torch
from torch import Tensor

from mssr_torch.models import baselines
from mssr_torch.selection.seasons import fitted, regression
from mssr_torch.surfaces.seasons import Seasons
from mssr_torch.surfaces.times import typical_step

SEASONAL_HARMONICS = 3
EOF_RANKS = (1, 2, 4, 7, 12, 20, 32)
EOF_ITERATIONS = 12


def site_means(values: Tensor) -> Tensor:
    """Each site's mean, or that of all where it has no reading."""
    return values.nanmean(0).nan_to_num(float(values.nanmean())).expand_as(values)


def linear_in_time(values: Tensor, days: Tensor) -> Tensor:
    """At (n,) rising times. Before a site's first reading and after its last, it is that reading."""
    lines = baselines.linear_in_time(values, days)
    return lines.where(~lines.isnan(), site_means(values))


def seasonal_fit(values: Tensor, days: Tensor, period: float | None, with_trend: bool = True) -> Tensor:
    """Each site's regression on a few harmonics of the period, if there is one, and on a straight line."""
    read = days[~values.isnan().all(1)]
    trend = (float(read.mean()), float(read.std().nan_to_num()) or 1.0) if with_trend else None
    seasons = Seasons(trend=trend) if period is None else Seasons((period,), (SEASONAL_HARMONICS,), trend)
    waves = seasons.waves(days)
    fit = fitted(regression(values, waves, torch.ones(len(days))), waves)
    return fit.where(~values.isnan().all(0), site_means(values))


def main_period(days: Tensor, year: float | None) -> float | None:
    """The day, the year or the week: the first that (n,) dates show about twice, in steps that are fine enough."""
    step = typical_step(days.numpy())
    if year is None or step is None:
        return None
    span = float(days.max() - days.min())
    return next((period for period in (1.0, year, 7.0) if span / 1.9 > period > 2 * SEASONAL_HARMONICS * step), None)


def leading_maps(series: Tensor, rank: int) -> Tensor:
    """(u, rank) W with W Wᵀ the best such approximation of seriesᵀ series / n, the weightiest first."""
    n, u = series.shape
    values, vectors = torch.linalg.eigh((series @ series.T if n < u else series.T @ series).double())
    values = values.flip(0)[:rank].clamp(min=0).to(series)
    vectors = vectors.flip(1)[:, :rank].to(series)
    return (series.T @ vectors if n < u else vectors * values.sqrt()) / n**0.5


def iterated_eof(values: Tensor, truth: Tensor) -> Tensor:
    """As in DINEOF, of the rank that best predicts ``truth`` where that is not NaN, which favours it."""
    ever = (~values.isnan()).any(0)
    best = site_means(values)
    lowest = float("inf")
    mean = values.nanmean()
    gaps = values[:, ever].isnan()
    filled = (best.where(values.isnan(), values)[:, ever] - mean).float()
    generator = torch.Generator().manual_seed(0)
    maps = filled.new_zeros(filled.shape[1], 0)
    for rank in (rank for rank in EOF_RANKS if rank < min(filled.shape)):
        maps = torch.cat([maps, torch.randn(len(maps), rank - maps.shape[1], generator=generator).to(maps)], 1)
        for _ in range(EOF_ITERATIONS):
            maps = torch.linalg.qr(filled.T @ (filled @ maps)).Q
            filled = (filled @ maps @ maps.T).where(gaps, filled)
        trial = site_means(values).clone()
        trial[:, ever] = filled.to(trial) + mean
        error = float((trial - truth).square().nanmean())
        if error < lowest:
            best = trial
            lowest = error
        elif error > 1.05 * lowest:
            break
    return best
