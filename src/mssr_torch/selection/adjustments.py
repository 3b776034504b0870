"""Fitting the distribution of a reading to held-out ones: a factor on the deviations, and then a ``Shape``."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.models.effects import effect_at
from mssr_torch.models.link import Link
from mssr_torch.models.marginal import SCORES, Belief, Marginal, Shape, piecewise_linear, ramps
from mssr_torch.models.units import Units
from mssr_torch.selection.calibration import MIN_ERRORS, Adjustment, HeldOut, spread, spread_by_lead
from mssr_torch.selection.closed import Closed, is_closed
from mssr_torch.surfaces import Description
from mssr_torch.surfaces.channels import channel_numbers

# A shape is fitted to at most this many readings, shared among the channels, and to no fewer than this many.
MOST_READINGS = 8000
FEWEST_READINGS = 250
# The errors of a few maps show the shape of those maps alone.
FEWEST_BLOCKS = 12
# A forecast's shape is that of the first bands of leads, up to 32 steps. Longer trials overlap too much to show one.
SHAPE_BANDS = 6
# It must lower the quantile loss of other readings by this share. So must a new mean lower the squared error.
MIN_GAIN = 0.02
# The Gaussian is worth about this many readings.
RIDGE = 30.0


def adjustments(held: HeldOut, model: Units, about: Description, closed: Closed | None) -> list[Adjustment | None]:
    """For each channel of the model's data; None where too few of its readings were held out."""
    held = held.where(held.truth.isfinite() & held.mean.isfinite() & held.std.isfinite() & (held.std > 0))
    if closed is not None:
        held = held.where(~is_closed(closed, held.days, channel_numbers(held.points, about)))
    if about.effects is not None and len(held.days):
        held = _with_effects(held, model, about)
    channel = channel_numbers(held.points, about)
    most = MOST_READINGS // round(len(about.quantities) ** 0.75)
    return [_of_a_channel(held.where(channel == c), model, c, own, most) for c, own in enumerate(about.quantities)]


def _with_effects(held: HeldOut, model: Units, about: Description) -> HeldOut:
    """The readings as the user has them, with the covariates' part, since it is those that have bounds."""
    (days, row), (points, column) = (own.unique(dim=0, return_inverse=True) for own in (held.days, held.points))
    needed = torch.zeros(len(days), len(points), dtype=torch.bool)
    scales = torch.tensor([model.linked_units(c)[1] for c in range(len(about.quantities))])
    effects = effect_at(about, days, points, needed)[row, column] / scales[channel_numbers(held.points, about)]
    return held._replace(truth=held.truth + effects, mean=held.mean + effects, usual=held.usual + effects)


def _of_a_channel(held: HeldOut, model: Units, channel: int, quantity: Description, most: int) -> Adjustment | None:
    if len(held.truth) < MIN_ERRORS:
        return None
    errors = (held.truth - held.mean) / held.std
    if held.group.any():
        logs, doubts = spread_by_lead(errors, held.block, held.group)
        # Trials flatter a forecast, which was weighed on them. So its intervals are wider by their own doubt.
        factors, stated = logs.exp(), (logs + doubts).exp()
    else:
        factors = stated = torch.tensor([spread(errors, held.block)])
    held = held.where(held.group < SHAPE_BANDS)
    if quantity.kind is None or min(most, len(held.truth)) < FEWEST_READINGS:
        return Adjustment(stated.tolist())

    # A small group, such as the first lead, keeps more of its readings.
    draws = torch.rand(len(held.truth), generator=torch.Generator().manual_seed(0))
    held = held.where((draws * torch.bincount(held.group)[held.group]).argsort())
    offset, scale = model.linked_units(channel)
    truth, mean, usual = (offset + scale * column.double() for column in (held.truth, held.mean, held.usual))
    belief = Belief(mean, scale * held.std.double() * factors[held.group], usual)
    link = model.link.of_channel(channel)
    shape = fit_shape(Belief(*(own[:most] for own in belief)), truth[:most], held.block[:most], link, quantity)
    if link.name != "linear":
        shape = shape or Shape(torch.empty(3, 0), torch.zeros(1), torch.zeros(1), SCORES, moves_mean=True)
        means = Marginal.of(belief, shape, link, quantity).mean()
        shape = shape._replace(gain=_gain(means, link.inverse(truth), held.block))
    return Adjustment(stated.tolist(), shape)


def _gain(means: Tensor, readings: Tensor, block: Tensor, usual_bias: float = 0.1) -> float:
    """The (m,) readings' total over that of their means, shrunk toward 1 as far as the (m,) blocks leave it in doubt.

    On a skewed scale, a mean rests on the far tail, which the quantile loss hardly sees.
    """
    ratio = readings.sum() / means.sum()
    doubt = torch.bincount(block, readings - ratio * means).norm() / readings.sum()
    return float((ratio.log() * usual_bias**2 / (usual_bias**2 + doubt**2)).nan_to_num(0, 0, 0).exp())


def fit_shape(belief: Belief, truth: Tensor, block: Tensor, link: Link, quantity: Description) -> Shape | None:
    """The shape of least quantile loss at (m,) readings on the link's scale; None if the Gaussian is as good.

    Alternate runs of the (m,) blocks make two halves. Each fits a shape, which the other judges. The two are averaged.
    """
    readings = link.inverse(truth)
    low, high = quantity.bounds
    if quantity.kind == "count":  # each whole number stands for the interval around it
        jitter = torch.rand(len(truth), generator=torch.Generator().manual_seed(0)) - 0.5
        truth = link(readings + jitter)
        low, high = low + 0.5, high - 0.5
    ends = [float(link(truth.new_tensor(end))) if math.isfinite(end) else end for end in (low, high)]
    knots = torch.stack([_knots(x) for x in belief.predictors])
    design = torch.stack(list(ramps(belief, knots)), 1)
    rank = block.unique(return_inverse=True)[1]
    half = 6 * rank // (rank.max() + 1) % 2
    if not 0.2 < half.double().mean() < 0.8:
        half = torch.arange(len(half)) % 2

    # Distances are in the model's deviations. Where it is sure, as of a dry day, they count for less.
    weight = (belief.std / belief.std.mean()).clamp(max=1)
    low_end, high_end = ((end - belief.mean) / belief.std for end in ends)
    target = (truth.clamp(*ends) - belief.mean) / belief.std
    whitener = _whitener(design, weight)
    problem = torch.cat([torch.stack([low_end, high_end, target, weight], 1), design @ whitener], 1).float()
    # Only atoms need a shift. Elsewhere it would follow the luck of these few dates.
    has_atoms = bool(((target - low_end).minimum(high_end - target) < 1e-3).double().mean() > MIN_GAIN)
    if not has_atoms and rank.max() + 1 < FEWEST_BLOCKS:
        return None
    halves = [problem[half == k] for k in (0, 1)]
    fits = [_descend(own, has_atoms) for own in halves]
    gains = [
        1 - _loss(fit, other, has_atoms) / _loss(0 * fit, other, has_atoms)
        for fit, other in zip(fits, halves[::-1], strict=True)
    ]
    is_better = min(gains) > 0 and sum(gains) / 2 > MIN_GAIN
    if not (is_better or (has_atoms and max(gains) > MIN_GAIN)):
        return None

    shift, log_spread, residuals = _unpacked(((fits[0] + fits[1]) / 2).double())
    shape = Shape(knots, whitener @ shift, whitener @ log_spread, residuals, moves_mean=True)
    # The predictors move together here. Where they part, their terms could add up to any size.
    least, most = (design @ shape.spread).aminmax()
    shape = shape._replace(spread_limits=(float(least), float(most)))
    marginal = Marginal.of(belief, shape, link, quantity)
    new, old = ((own.mean() - readings).square().mean() for own in (marginal, replace(marginal, own_mean=belief.mean)))
    return shape._replace(moves_mean=has_atoms and bool(new < (1 - MIN_GAIN) * old))


def _knots(x: Tensor, count: int = 6) -> Tensor:
    """Their density follows the root of that of the (m,) values, so that a long tail gets some too."""
    quantiles = x.quantile(torch.linspace(0.002, 0.998, 101).to(x))
    lengths = torch.nn.functional.pad(quantiles.diff().sqrt().cumsum(0), (1, 0))
    return quantiles[torch.searchsorted(lengths, torch.linspace(0, 1, count).to(x) * lengths[-1]).clamp(max=100)]


def _whitener(design: Tensor, weights: Tensor) -> Tensor:
    """(p, p) which makes (m, p) regressors nearly uncorrelated, so that a few steps of descent are enough."""
    variances, axes = torch.linalg.eigh(design.T * weights @ design / weights.sum())
    return axes * (variances + 0.01).rsqrt()


def _unpacked(parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The shift, the spread and the residuals. Zeros give the Gaussian."""
    scores = SCORES.to(parameters)
    shift, log_spread = parameters[len(scores) - 1 :].chunk(2)
    steps = scores.diff() * parameters[: len(scores) - 1].exp()
    residuals = torch.nn.functional.pad(steps.cumsum(0), (1, 0))
    return shift, log_spread, residuals - residuals[len(scores) // 2]


def _loss(parameters: Tensor, problem: Tensor, has_atoms: bool) -> Tensor:
    """The mean pinball loss at the ``SCORES``. A row holds two bounds, a reading, its weight and its regressors.

    That loss cannot tell a dry day from a drizzle, so the chance of each atom adds its Brier score.
    """
    shift, log_spread, residuals = _unpacked(parameters)
    low, high, target, weight = problem[:, :4, None].unbind(1)
    design = problem[:, 4:]
    scale, centre = (design @ log_spread).exp()[:, None], (design @ shift)[:, None]
    misses = target - (scale * (centre + residuals)).clamp(low, high)
    loss = (weight * misses * (torch.special.ndtr(SCORES).to(misses) - (misses < 0).to(misses))).mean()
    for end, side in ((low, 1), (high, -1)) if has_atoms else ():
        if end.isfinite().all():
            chance = torch.special.ndtr(side * piecewise_linear(end / scale - centre, residuals, SCORES))
            loss = loss + (chance - ((target - end).abs() < 1e-3).to(chance)).square().mean()
    return loss


@torch.enable_grad()
def _descend(problem: Tensor, has_atoms: bool, steps: int = 50, rate: float = 0.1) -> Tensor:
    """By Adam, with a ridge toward the Gaussian."""
    parameters = torch.zeros(len(SCORES) - 1 + 2 * (problem.shape[1] - 4), requires_grad=True)
    optimiser = torch.optim.Adam([parameters], betas=(0.8, 0.9))
    # With atoms, the Gaussian is known to be wrong.
    ridge = (0.2 if has_atoms else 1) * RIDGE * float(_loss(parameters.detach(), problem, has_atoms)) / len(problem)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = rate * (1 - step / steps) ** 2
        optimiser.zero_grad()
        (_loss(parameters, problem, has_atoms) + ridge * parameters.square().sum()).backward()
        if not has_atoms and parameters.grad is not None:
            parameters.grad[len(SCORES) - 1 :].chunk(2)[0].zero_()
        optimiser.step()
    return parameters.detach()
