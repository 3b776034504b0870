"""Scoring a model on held-out training data, and calibrating its uncertainty there."""

import math
from typing import Protocol

import torch
from torch import Tensor

from mssr_torch.models import DiscriminantSSR, MixtureSSR, posterior
from mssr_torch.selection.calibration import Calibration, spread, temperature_table
from mssr_torch.selection.holdout import hide_points, hold_out_rows
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.batches import Batches, Block
from mssr_torch.training.engine import Engine

MAX_HELD_OUT, HIDDEN_SHARE = 1500, 0.2
# With fewer surfaces than this, points are held out instead, so that every surface can still teach.
MIN_TO_SPLIT, MIN_COMPLETE_TO_SPLIT = 1000, 100
# Above this share of the log loss of guessing, a model is near chance.
NEAR_CHANCE = 0.85
NEGATIVE_LOG_LIKELIHOOD = "held-out negative log-likelihood"
DEGREES_OF_FREEDOM = (math.inf, 30.0, 10.0, 4.0)
TEMPERATURES = 2 ** torch.arange(0, 8, 0.125, dtype=torch.float64)


class Scorer(Protocol):
    #: What the losses are, for plots.
    name: str
    #: The held-out surfaces, as far as a model is shown them.
    data: Batches

    def losses(self, model: MixtureSSR) -> Tensor:
        """(n,) each held-out surface's loss."""

    def calibrate(self, model: MixtureSSR) -> Calibration:
        """What an estimator needs to state this model's uncertainty honestly."""


def negative_log_likelihood(model: MixtureSSR, data: Batches) -> Tensor:
    """(n,) each surface's negative log-likelihood, with its label if it has one."""
    return -data.map(lambda block: model.joint_log_prob(block.design, block.label, exact=False).logsumexp(1))


class LabelScorer:
    """The log loss of held-out labels, after the best calibration.

    Where the first model is near chance, that loss is mostly luck. The surfaces' likelihood, which draws
    on every reading, is then scored in its place.
    """

    name = "held-out log loss"

    def __init__(self, engine: Engine, surfaces: Surfaces, labels: Tensor, model: MixtureSSR) -> None:
        self.engine, self.surfaces, self.labels = engine, surfaces, labels
        self.data = engine.batches(surfaces, labels, model).without_classes()
        self._near_chance: bool | None = None

    def _scores(self, rule: DiscriminantSSR, data: Batches, counts: Tensor, choices: tuple[float, ...]) -> list[Tensor]:
        """(n, classes) scores for each of the degrees of freedom."""
        both = data.map(lambda block: torch.stack(rule.mixture.distances(block.design, exact=False), 2))
        both, counts, scores = both.to(self.engine.device), counts.to(self.engine.device), []
        for dof in choices:
            rule.degrees_of_freedom.fill_(dof)
            scores.append(rule.scores(both[..., 0], both[..., 1], counts).cpu())
        return scores

    def _temper(self, scores: Tensor) -> tuple[Tensor, float]:
        """The losses at the best temperature, and that temperature."""
        losses = -(scores / TEMPERATURES[:, None, None]).log_softmax(2)[:, torch.arange(len(scores)), self.labels]
        best = int(losses.mean(1).argmin())
        return losses[best], float(TEMPERATURES[best])

    def _best(self, model: MixtureSSR) -> tuple[Tensor, float, float]:
        scores = self._scores(DiscriminantSSR(model), self.data, self.surfaces.counts, DEGREES_OF_FREEDOM)
        options = [(*self._temper(s), dof) for s, dof in zip(scores, DEGREES_OF_FREEDOM, strict=True)]
        return min(options, key=lambda option: round(float(option[0].mean()), 5))

    def losses(self, model: MixtureSSR) -> Tensor:
        if not self._near_chance:
            losses = self._best(model)[0]
            if self._near_chance is None:
                chance = torch.special.entr(torch.bincount(self.labels) / len(self.labels)).sum()
                self._near_chance = bool(losses.mean() > NEAR_CHANCE * chance)
            if not self._near_chance:
                return losses
        self.name = NEGATIVE_LOG_LIKELIHOOD
        # Standardised, so that the user's units do not shift what counts as a small gain.
        return negative_log_likelihood(model, self.data.relabelled(self.labels)) - self.surfaces.counts * float(
            model.scale.log()
        )

    def calibrate(self, model: MixtureSSR) -> Calibration:
        """Find the temperature at the surfaces' own size and at thinner ones, since new ones may differ."""
        _, temperature, dof = self._best(model)
        rule, surfaces = DiscriminantSSR(model), self.surfaces
        width = max(1.0, float(surfaces.counts.double().mean()))
        widths, temperatures = [width], [temperature]
        for target in (t for t in (48, 12) if t < width / 1.9):
            thin = surfaces.where(torch.rand(len(surfaces.values), generator=self.engine.generator) < target / width)
            data = self.engine.batches(thin, self.labels, model).without_classes()
            widths.append(target)
            temperatures.append(self._temper(self._scores(rule, data, thin.counts, (dof,))[0])[1])
        rule.degrees_of_freedom.fill_(dof)
        rule.temperatures.copy_(temperature_table(widths, temperatures))
        return {"degrees_of_freedom": rule.degrees_of_freedom.cpu(), "temperatures": rule.temperatures.cpu()}


class FillScorer:
    """The squared error at hidden points, in standardised units."""

    name = "held-out squared error"

    def __init__(self, engine: Engine, surfaces: Surfaces, labels: Tensor, hidden: Tensor, model: MixtureSSR) -> None:
        self.data, self.hidden = (engine.batches(surfaces.where(~hidden), labels, model), surfaces.where(hidden))
        self.typical = max(1.0, float(self.hidden.counts.double().mean()))

    def _errors(self, model: MixtureSSR, block: Block, with_variance: bool) -> Tensor:
        """(b, most hidden points) errors, in standard deviations if asked, and NaN as padding."""
        share = posterior.shortlist(model.joint_log_prob(block.design, block.label, exact=False))
        truth = model.design(self.hidden.take(block.positions))
        site = truth.site.expand_as(truth.values)
        if with_variance:
            mean, variance = posterior.moments(model, block.design, share, truth.rows, noise=True)
        else:
            mean = truth.rows.apply(posterior.coefficients(model, block.design, share))
            variance = torch.ones_like(mean)
        errors = ((truth.values - mean.gather(1, site)) / variance.gather(1, site).sqrt()).double()
        padding = (0, max(1, int(self.hidden.counts.max())) - truth.width)
        return torch.nn.functional.pad(errors.where(site < truth.n_sites, torch.nan), padding, value=torch.nan)

    def losses(self, model: MixtureSSR) -> Tensor:
        return self.data.map(lambda block: self._errors(model, block, False).square().nansum(1)) / self.typical

    def calibrate(self, model: MixtureSSR) -> Calibration:
        """The factor on the standard deviations that makes 90% intervals cover 90% of the hidden values."""
        step = 1 + self.data.n_surfaces * len(self.hidden.sites) // 400_000
        data = self.data.only(torch.arange(self.data.n_surfaces) % step == 0)
        factor = spread(data.map(lambda b: self._errors(model, b._replace(positions=b.positions * step), True)))
        return {} if factor is None else {"spread": factor}


def hold_out(
    engine: Engine, model: MixtureSSR, surfaces: Surfaces, labels: Tensor, by_labels: bool
) -> tuple[Scorer, Surfaces, Tensor]:
    """A scorer of held-out labels or else points, and the surfaces and (n,) labels left to train on."""
    n = len(surfaces)
    held = hold_out_rows(surfaces, labels, min(MAX_HELD_OUT, n // 4), engine.generator)
    if by_labels and held.sum() >= 4:
        return LabelScorer(engine, surfaces[held], labels[held], model), surfaces[~held], labels[~held]
    complete = len(surfaces.values) >= 0.99 * n * len(surfaces.site.unique())
    if n >= (MIN_COMPLETE_TO_SPLIT if complete else MIN_TO_SPLIT) and held.any():
        hidden = hide_points(surfaces[held], 0.5 if complete else HIDDEN_SHARE, engine.generator)
        return FillScorer(engine, surfaces[held], labels[held], hidden, model), surfaces[~held], labels[~held]
    hidden = hide_points(surfaces, HIDDEN_SHARE, engine.generator)
    hidden[0] = False  # leave something to learn from
    return FillScorer(engine, surfaces, labels, hidden, model), surfaces.where(~hidden), labels
