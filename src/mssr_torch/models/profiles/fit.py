"""Folding a series along its strongest cycle, and fitting its profiles by EM."""

import torch

from mssr_torch.execution.batches import Prebuilt
from mssr_torch.models.gp import SpaceTimeGP
from mssr_torch.models.profiles import Profiles
from mssr_torch.models.profiles.folding import Folding
from mssr_torch.models.series.fit.fitter import SeriesFitter, has_levelled
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.surfaces.seasons import Seasons
from mssr_torch.training.engine import Fit
from mssr_torch.training.run import Stage


def folding_for(fitter: SeriesFitter, strengths: dict[float, float], step: float) -> Folding | None:
    """Along the shortest cycle that is strong and has whole steps, if its array is of a fit size."""
    assert fitter.days is not None
    for period, strength in sorted(strengths.items()):
        if strength > SETTINGS.strong_cycle and abs(period / step - round(period / step)) < SETTINGS.whole_steps:
            found = Folding.of(fitter.days[~fitter.values.isnan().all(1)], period, step)
            sides = len(found.repeats), len(found.phases)
            return found if SETTINGS.min_folded <= min(sides) and max(sides) <= SETTINGS.max_folded else None
    return None


def fit_profiles(fitter: SeriesFitter, kernels: SpaceTimeGP, folding: Folding) -> Fit:
    """At the nodes that report. Of the kernels' mean, only the trend stays."""
    assert fitter.days is not None
    levels = fitter.values.nanmean(0)
    nodes = levels.argsort(stable=True)[: int((~levels.isnan()).sum())]  # an order that no table's columns change
    plain = kernels.clone()
    trend = Seasons(trend=kernels.seasons.trend)
    plain.set_seasons(trend, kernels.cycles[len(kernels.cycles) - len(trend) :])
    model = Profiles(kernels.basis, len(nodes), fitter.geometry, kernels.step, trend, folding)
    model.take_mean_of(plain)
    model.scales.fill_(1)  # its amplitudes take their place
    model.regress_on(nodes, kernels.covariance_matrix())
    # Busy days scale a profile up from the lowest values, so it is those that the products start from.
    without_trend = fitter.values - model.waves(fitter.days) @ model.cycles
    lowest = without_trend.nan_to_num(torch.inf).min()
    model.means += (model.loadings @ (lowest - model.means[0, nodes].float())).to(model.means)
    model.means[0, nodes] = lowest.to(model.means)  # exactly, or rounding would make the fit depend on their order
    folded = model.start_from(fitter.anomalies(model), fitter.days)
    stage = Stage("profiles", fitter.passes(SETTINGS.profile_iterations), scored=False, final=True)
    model, progress = fitter.engine.run(model, Prebuilt.for_em([folded], fitter.engine.processes), stage)
    progress.converged = has_levelled(progress, int((~fitter.values.isnan()).sum()))
    return Fit(model, progress)
