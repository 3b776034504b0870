"""Fitting an autoregression by EM."""

import math

import torch

from mssr_torch.execution.batches import Prebuilt
from mssr_torch.models.autoregression import Autoregression, CurveAutoregression
from mssr_torch.models.autoregression.dynamics import MOMENTUM_PATTERNS, NODES_A_PATTERN, Dynamics, Segments
from mssr_torch.models.autoregression.smoother import step_numbers
from mssr_torch.models.baselines import at_even_steps, linear_in_time
from mssr_torch.models.gp import SpaceTimeGP
from mssr_torch.models.series import SeriesModel
from mssr_torch.models.series.fit.fitter import SeriesFitter, has_levelled
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.training.engine import Fit
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import Stage


def fit_autoregression(fitter: SeriesFitter, kernels: SpaceTimeGP) -> Fit:
    """At the nodes that report. The kernels stay only to krige the others from them."""
    nodes = (~fitter.values.isnan()).any(0).nonzero()[:, 0]
    n_patterns = min(MOMENTUM_PATTERNS, max(1, len(nodes) // NODES_A_PATTERN))
    model = Autoregression(kernels.basis, len(nodes), fitter.geometry, kernels.step, kernels.seasons, n_patterns)
    model.take_mean_of(kernels)
    model.has_levels = True
    timeline = model.timeline(fitter.days, fitter.values)
    series = at_even_steps(fitter.rough_anomalies(model)[:, nodes], step_numbers(timeline))
    model.start_from(nodes, kernels.unscaled_covariance(), series[~series.isnan().any(1)])
    model.noise_variance.clamp_(min=kernels.noise)
    stage = Stage(
        "autoregression", fitter.passes(fitter.budget.repeats(SETTINGS.em_iterations)), scored=False, final=True
    )
    return _run(fitter, model, [_segments(fitter, model)], stage)


def fit_along_curves(fitter: SeriesFitter, blank: SeriesModel) -> Fit:
    """Of the channels of independent curves, in the units of a ``blank`` model."""
    n_channels = blank.basis.n_channels
    model = CurveAutoregression(blank.basis, fitter.geometry, min(MOMENTUM_PATTERNS, n_channels))
    model.take_mean_of(blank)
    by_channel = fitter.values.unflatten(1, (n_channels, -1))
    levels = by_channel.nanmean((0, 2)).nan_to_num()[:, None].expand(by_channel.shape[1:])
    model.means[0] = levels.flatten()

    # A step's mean is that of the joined curves, which is steadier than that of its own readings.
    steps = model.by_step(fitter.anomalies(model))
    lines = linear_in_time(steps.flatten(1), torch.arange(len(steps)).double()).nan_to_num().view(steps.shape)
    model.means[0] += lines.mean(1).T.flatten()
    model.start_dynamics((lines - lines.mean(1, keepdim=True)).transpose(0, 1))

    # Where few passes are affordable, stepwise EM makes up for it with several updates in each.
    affordable = fitter.budget.kalman_steps(len(model.transition)) / steps[..., 0].numel()
    passes = fitter.passes(int(min(max(affordable, 1), fitter.budget.repeats(SETTINGS.curve_iterations))))
    n_minibatches = min(max(1, SETTINGS.fewest_updates // passes), steps.shape[1])
    curves = _segments(fitter, model)[:: math.ceil(1 / affordable)]
    stage = Stage("autoregression", passes, scored=False, final=True, stepwise=n_minibatches > 1)
    return _run(fitter, model, [curves[k::n_minibatches] for k in range(n_minibatches)], stage)


def continue_autoregression(
    fitter: SeriesFitter, model: Autoregression | CurveAutoregression, fraction: float | None = None
) -> Fit:
    """One step on all that the model is to learn from; or on new surfaces that are this ``fraction`` of it."""
    segments = _segments(fitter, model)
    if fraction is None:
        affordable = fitter.budget.kalman_steps(len(model.transition)) / segments.values[..., 0].numel()
        stage = Stage("autoregression on all readings", 1, scored=False)
        return _run(fitter, model, [segments], stage) if affordable > 2 else Fit(model, Progress())
    before = round(len(segments) * (1 / fraction - 1))
    stage = Stage("autoregression", 1, scored=False, final=True, stepwise=True, surfaces_before=before)
    return _run(fitter, model, [segments], stage)


def _segments(fitter: SeriesFitter, model: Autoregression | CurveAutoregression) -> Segments:
    anomalies = fitter.anomalies(model)
    if isinstance(model, Autoregression):
        return model.segments(anomalies, model.timeline(fitter.days, anomalies))
    return Segments.of(model.by_step(anomalies).transpose(0, 1))


def _run(fitter: SeriesFitter, model: Dynamics, minibatches: list[Segments], stage: Stage) -> Fit:
    fit = fitter.engine.run(model, Prebuilt.for_em(minibatches, fitter.engine.processes), stage)
    fit.progress.converged = has_levelled(fit.progress, sum(int(own.counts.sum()) for own in minibatches))
    return fit
