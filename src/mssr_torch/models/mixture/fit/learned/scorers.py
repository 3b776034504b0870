"""Scoring a model on held-out training data, and calibrating its uncertainty there."""

import math
from typing import Protocol

import torch
from torch import Tensor

from mssr_torch.execution.batches import UNLABELLED, Batches, Block
from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.models.mixture import MixtureSSR, posterior
from mssr_torch.models.posterior import shortlist
from mssr_torch.selection.calibration import Calibration, HeldOut, temperature_table
from mssr_torch.selection.holdout import draw_rows, hide_points, hold_out_rows, thin
from mssr_torch.selection.nearby import nearby_means, weigh_nearby
from mssr_torch.selection.stacking import stacking_weights
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.batch import n_sites_read
from mssr_torch.training.engine import Engine

MAX_HELD_OUT = 1500
MIN_HELD_OUT = 4
HIDDEN_SHARE = 0.2
# With fewer surfaces than this, points are held out instead, so that every surface can still teach.
MIN_TO_SPLIT = 1000
MIN_COMPLETE_TO_SPLIT = 100
# Above this share of the log loss of guessing, a model is near chance.
NEAR_CHANCE = 0.85
NEGATIVE_LOG_LIKELIHOOD = "held-out negative log-likelihood"
DEGREES_OF_FREEDOM = (math.inf, 30.0, 10.0, 4.0)
# While settings are compared, a light tail and a heavy one are enough.
TRIAL_FREEDOMS = (math.inf, 10.0)
MAX_TEMPERATURE = 256.0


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


def class_scores(
    engine: Engine, model: MixtureSSR, surfaces: Surfaces, freedoms: tuple[float, ...], data: Batches | None = None
) -> list[Tensor]:
    """(n, classes) before any temperature, for each of the degrees of freedom. Any ``data`` holds the surfaces."""
    data = data or engine.batches(surfaces, torch.full((len(surfaces),), UNLABELLED), model)
    both = data.map(lambda block: torch.stack(model.distances(block.design, exact=False), 2)).to(engine.device)
    rule = DiscriminantSSR(model)
    scores = []
    for freedom in freedoms:
        rule.degrees_of_freedom.fill_(freedom)
        scores.append(rule.scores(both[..., 0], both[..., 1], surfaces.counts.to(engine.device)).cpu())
    return scores


class LabelScorer:
    """The log loss of held-out labels, after the best calibration.

    Where the first model is near chance, that loss is mostly luck. The surfaces' likelihood, which draws
    on every reading, is then scored in its place.

    Args:
        width, size: score about this many of the surfaces, thinned to about that many readings.
    """

    name = "held-out log loss"

    def __init__(
        self,
        engine: Engine,
        surfaces: Surfaces,
        labels: Tensor,
        model: MixtureSSR,
        width: float = math.inf,
        size: int = MAX_HELD_OUT,
    ) -> None:
        self.engine = engine
        self.surfaces = surfaces
        self.labels = labels
        self._scored, self._labels = self.thinned(width, size)
        self.data = engine.batches(self._scored, self._labels, model).without_classes()
        self._near_chance: bool | None = None
        self._latest: tuple[MixtureSSR, list[Tensor]] | None = None

    def thinned(self, width: float, size: int = MAX_HELD_OUT) -> tuple[Surfaces, Tensor]:
        """Some of the held-out surfaces with some of their readings, and their labels."""
        surfaces = self.surfaces
        labels = self.labels
        generator = self.engine.generator
        if size < len(labels):
            rows = draw_rows(labels, size, generator)
            surfaces = surfaces[rows]
            labels = labels[rows]
        return thin(surfaces, width, generator), labels

    @staticmethod
    def _temper(scores: Tensor, labels: Tensor) -> tuple[Tensor, float]:
        """The losses at the best temperature, and that temperature."""
        weight, losses = stacking_weights(scores[None], labels)
        return losses, 1 / max(float(weight), 1 / MAX_TEMPERATURE)

    def _best(self, model: MixtureSSR, freedoms: tuple[float, ...]) -> tuple[Tensor, float, float]:
        """The losses, the temperature and the degrees of freedom at which the losses are lowest."""
        if self._latest is None or self._latest[0] is not model:
            self._latest = model, class_scores(self.engine, model, self._scored, DEGREES_OF_FREEDOM, self.data)
        scores = dict(zip(DEGREES_OF_FREEDOM, self._latest[1], strict=True))
        options = [(*self._temper(scores[dof], self._labels), dof) for dof in freedoms]
        return min(options, key=lambda option: round(float(option[0].mean()), 5))

    def best_freedom(self, model: MixtureSSR) -> float:
        return self._best(model, DEGREES_OF_FREEDOM)[2]

    def losses(self, model: MixtureSSR) -> Tensor:
        if not self._near_chance:
            losses = self._best(model, TRIAL_FREEDOMS)[0]
            if self._near_chance is None:
                chance = torch.special.entr(torch.bincount(self._labels) / len(self._labels)).sum()
                self._near_chance = bool(losses.mean() > NEAR_CHANCE * chance)
            if not self._near_chance:
                return losses
        self.name = NEGATIVE_LOG_LIKELIHOOD
        # Standardised, so that the user's units do not shift what counts as a small gain.
        return negative_log_likelihood(model, self.data.relabelled(self._labels)) - self._scored.counts * float(
            model.scale.log()
        )

    def calibrate(self, model: MixtureSSR) -> Calibration:
        """Find the temperature at the surfaces' own size and at thinner ones, since new ones may differ."""
        _, temperature, dof = self._best(model, DEGREES_OF_FREEDOM)
        rule = DiscriminantSSR(model)
        width = max(1.0, float(self._scored.counts.double().mean()))
        widths = [width]
        temperatures = [temperature]
        for target in (t for t in (48, 12) if t < width / 1.9):
            widths.append(target)
            thinned, labels = self.thinned(target)
            temperatures.append(self._temper(class_scores(self.engine, model, thinned, (dof,))[0], labels)[1])
        rule.degrees_of_freedom.fill_(dof)
        rule.temperatures.copy_(temperature_table(widths, temperatures))
        return {"degrees_of_freedom": rule.degrees_of_freedom.cpu(), "temperatures": rule.temperatures.cpu()}


class FillScorer:
    """The squared error at hidden points, in standardised units."""

    name = "held-out squared error"

    def __init__(self, engine: Engine, surfaces: Surfaces, labels: Tensor, hidden: Tensor, model: MixtureSSR) -> None:
        self._shown = surfaces.where(~hidden)
        self.data = engine.batches(self._shown, labels, model)
        self.hidden = surfaces.where(hidden)
        self._step = 1 + len(surfaces) * len(surfaces.sites) // 400_000  # between the surfaces that calibrate
        self.typical = max(1.0, float(self.hidden.counts.double().mean()))

    def _predicted(self, model: MixtureSSR, block: Block, with_variance: bool) -> Tensor:
        """(b, most hidden points, 3) the hidden readings, their means and any variances, with NaN as padding."""
        responsibilities = shortlist(model.joint_log_prob(block.design, block.label, exact=False))
        truth = model.design(self.hidden.take(block.positions))
        site = truth.site.expand_as(truth.values)
        if with_variance:
            mean, variance = posterior.moments(model, block.design, responsibilities, truth.rows, noise=True)
        else:
            mean = truth.rows.apply(posterior.coefficients(model, block.design, responsibilities))
            variance = torch.ones_like(mean)
        found = torch.stack([truth.values, mean.gather(1, site), variance.gather(1, site)], 2).double()
        padding = (0, 0, 0, max(1, int(self.hidden.counts.max())) - truth.width)
        return torch.nn.functional.pad(
            found.where(site[..., None] < truth.n_sites, torch.nan), padding, value=torch.nan
        )

    def losses(self, model: MixtureSSR) -> Tensor:
        def squared_error(block: Block) -> Tensor:
            truth, mean, _ = self._predicted(model, block, False).unbind(2)
            return (truth - mean).square().nansum(1)

        return self.data.map(squared_error) / self.typical

    def calibrate(self, model: MixtureSSR) -> Calibration:
        """The hidden readings beside their predictions, to which the imputer's distributions are fitted."""
        step = self._step
        data = self.data.every(step)
        found = data.map(lambda b: self._predicted(model, b._replace(positions=b.positions * step), True))
        hidden = self.hidden[::step]
        truth, mean, variance = found[torch.arange(found.shape[1]) < hidden.counts[:, None]].T
        usual = model.prior_at(hidden.sites, None)[0].cpu()[hidden.site]
        zeros = torch.zeros_like(hidden.index)
        held = HeldOut(truth, mean, variance.sqrt(), usual, hidden.points, zeros.double(), zeros, hidden.index)
        return {"held_out": {"gaps": held}}

    def weigh_baseline(self, model: MixtureSSR, calibration: Calibration, most: int = 300) -> None:
        """Give inverse distance its weight in a ``calibrate``d model's fills, by up to that many surfaces. In place."""
        held = calibration["held_out"]["gaps"]
        step = self._step
        rows = held.block.unique()
        rows = rows[:: 1 + len(rows) // most]
        design = model.design(self._shown.take(rows * step))
        others = torch.full_like(held.mean, torch.nan)
        own = torch.isin(held.block, rows)
        surfaces = held.block[own].unique(return_inverse=True)[1]
        others[own] = nearby_means(design, surfaces, held.points[own], model.basis.n_channels).to(others)
        if weight := weigh_nearby(held, others):
            calibration["inverse_distance"] = weight
            calibration["held_out"]["gaps"] = held._replace(mean=held.mean.lerp(others, weight)).where(~others.isnan())


def held_out_rows(engine: Engine, surfaces: Surfaces, labels: Tensor, groups: Tensor | None) -> Tensor:
    """(n,) True for a quarter of the labelled surfaces, or fewer if those are plenty."""
    size = min(MAX_HELD_OUT, int((labels >= 0).sum()) // 4)
    return hold_out_rows(surfaces, labels, groups, size, engine.generator)


def hold_out(
    engine: Engine, model: MixtureSSR, surfaces: Surfaces, labels: Tensor, groups: Tensor | None, by_labels: bool
) -> tuple[Scorer, Surfaces, Tensor]:
    """A scorer of held-out labels or else points, and the surfaces and (n,) labels left to train on."""
    n = len(surfaces)
    held = held_out_rows(engine, surfaces, labels, groups)
    if by_labels and held.sum() >= MIN_HELD_OUT:
        return LabelScorer(engine, surfaces[held], labels[held], model), surfaces[~held], labels[~held]
    complete = len(surfaces.values) >= 0.99 * n * n_sites_read(surfaces)
    if n >= (MIN_COMPLETE_TO_SPLIT if complete else MIN_TO_SPLIT) and held.any():
        hidden = hide_points(surfaces[held], 0.5 if complete else HIDDEN_SHARE, engine.generator)
        return FillScorer(engine, surfaces[held], labels[held], hidden, model), surfaces[~held], labels[~held]
    hidden = hide_points(surfaces, HIDDEN_SHARE, engine.generator)
    hidden[0] = False  # leave something to learn from
    return FillScorer(engine, surfaces, labels, hidden, model), surfaces.where(~hidden), labels
