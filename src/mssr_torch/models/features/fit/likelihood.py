"""The mixture of the readings, where it stands beside a model of the features."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.errors import is_auto
from mssr_torch.execution.batches import Batches
from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.models.features.fit.recovery import CURVE_NODES, coarser
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import MAX_DENSE_NODES
from mssr_torch.models.mixture.fit.learned import Finish, LearnedRecipe
from mssr_torch.models.mixture.fit.learned.scorers import MAX_HELD_OUT, MIN_HELD_OUT, LabelScorer, Scorer, class_scores
from mssr_torch.models.mixture.fit.learned.tuning import Tuner, seconds_each
from mssr_torch.models.mixture.fit.recipe import on_basis
from mssr_torch.selection import outliers
from mssr_torch.selection.budget import EFFORTS
from mssr_torch.selection.holdout import thin
from mssr_torch.selection.stacking import sparing_weights
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.engine import Fit
from mssr_torch.training.recipe import BaseRecipe
from mssr_torch.training.result import Result

# Where features lead, it is tuned on surfaces thinned to this share of the points, or to this many.
SPARSE_SHARE = 1 / 16
TUNING_READINGS = 16
# Features can lead only on surfaces with more readings than this.
SPARSE_READINGS = 32
# It makes do with a node for each surface, within these limits, if that is this many times quicker.
MAX_NODES = 400
MIN_NODES = 196
WORTH_THINNING = 3.0
# Its effort falls where a surface takes longer than this.
FULL_EFFORT_SECONDS = 8e-6
LED_EFFORT = 0.24
# The passes of EM that its search for settings may take. Where the features lead, only a thorough fit searches.
SEARCH_PASSES = 10
# The weights are measured on surfaces thinned by this factor at a time, down to about this many readings.
THINNING = 2.5
FEWEST_READINGS = 8
ENOUGH_THINNED = 50
MAX_DRAWS = 4
# At a width that would take longer than this, fewer surfaces are scored, down to this many.
WEIGHING_SECONDS = 0.25
ENOUGH_WEIGHED = 500
# Enough surfaces to state the likelihood from, in a hurry.
SCORED_SURFACES = 400
# This many scored surfaces settle how the two models compare. With fewer, every fold is scored.
MANY_SCORED = 100
# With one surface a class, nothing can be scored, and the features decide with little confidence.
UNSCORED_WEIGHTS = [0.15, 0.0, 0.0]


class LikelihoodRecipe(LearnedRecipe):
    """Is tuned on the surfaces of the first fold.

    Where the features lead, the likelihood matters for sparse surfaces alone, and gets only the effort that they need.

    Args:
        folds: (n,) for each surface of the sample, the fold in which it is scored; -1 for none.
    """

    trials: list[MixtureSSR]  # for each fold, a model that has not seen it

    def __init__(self, parent: BaseRecipe, folds: Tensor, features_lead: bool, effort: float) -> None:
        super().__init__(parent.engine, parent.settings, parent.data, parent.goal)
        self.budget = parent.budget.scaled(effort)
        self.folds = folds
        self.features_lead = features_lead

    def solve_from(self, blank: MixtureSSR, sample: Surfaces, rows: Tensor) -> Result:
        self.sample = sample
        self.labels = self.data.codes[rows]
        if is_auto(self.settings.nodes) and isinstance(self.settings.basis, str):
            blank = self._affordable(blank, sample)
        if self.features_lead:
            self.budget = self.budget.scaled(min(LED_EFFORT, FULL_EFFORT_SECONDS / seconds_each(blank, sample)))
        passes = 0 if self.features_lead and self.settings.effort != "thorough" else SEARCH_PASSES
        if self.features_lead or blank.basis.plane.dim > 1:  # sparse curves are cheap, and rest on the mixture
            self.budget = replace(self.budget, search_passes=passes * EFFORTS[self.settings.effort])
        return super().solve_from(blank, sample, rows)

    def _affordable(self, blank: MixtureSSR, sample: Surfaces) -> MixtureSSR:
        """On fewer nodes, where the features see the detail."""
        if blank.basis.plane.dim == 1:
            return on_basis(blank, coarser(blank.basis, CURVE_NODES))
        fewer = on_basis(blank, coarser(blank.basis, max(MIN_NODES, min(MAX_NODES, len(sample)))))
        is_quicker = WORTH_THINNING * seconds_each(fewer, sample) < seconds_each(blank, sample)
        is_few = len(sample) < blank.basis.n_nodes  # then the nodes cost more than the surfaces do
        is_large = blank.basis.n_nodes > MAX_DENSE_NODES
        return fewer if (is_quicker or is_few) and (self.features_lead or is_large) else blank

    def tuner(self, blank: MixtureSSR, sample: Surfaces, labels: Tensor) -> Tuner:
        held = self.folds == 0
        if held.sum() < MIN_HELD_OUT:
            self._tuner = Tuner(self, blank, sample, labels)
            return self._tuner
        width = max(TUNING_READINGS, SPARSE_SHARE * len(sample.sites)) if self.features_lead else math.inf
        # So few readings are quick to score, and each surface then says little.
        size = MAX_HELD_OUT if width == TUNING_READINGS else min(self.budget.repeats(MAX_HELD_OUT), MAX_HELD_OUT)
        scorer = LabelScorer(self.engine, sample[held], labels[held], blank, width, size)
        self._tuner = Tuner(self, blank, sample[~held], labels[~held], scorer)
        return self._tuner

    def calibrate(self, model: MixtureSSR, scorer: Scorer) -> None:
        held = self.folds == 0
        is_blind = bool(held.sum() >= MIN_HELD_OUT)
        self.trials = [model] if is_blind else []
        for fold in range(len(self.trials), int(self.folds.max()) + 1):
            others = (self.folds != fold) & (self.labels >= 0)
            self.trials.append(self._tuner.refitted(self.sample[others], self.labels[others]))
        del self._tuner
        if self.features_lead and isinstance(scorer, LabelScorer):  # the weights take the temperatures' place
            self.calibration["temperatures"] = DiscriminantSSR(model).temperatures.cpu()
            self.calibration["degrees_of_freedom"] = torch.tensor(scorer.best_freedom(model))
        else:
            self.calibration |= scorer.calibrate(model)
        ordinary = self.engine.batches(self.sample[held], self.labels[held], model) if is_blind else scorer.data
        self.calibration["outliers"] = outliers.calibrate(model, ordinary)

    def fit_all(self, of_sample: Fit, data: Batches, n_steps: int = 1, finish: Finish | None = None) -> Fit:
        """Where the features lead, the sample has taught it enough, but for the classes' shares."""
        if not self.features_lead or not is_auto(self.settings.tol):
            return super().fit_all(of_sample, data, n_steps, finish)
        model = of_sample.model
        counts = torch.bincount(data.labels[data.labels >= 0]).to(model.weights)
        in_sample = torch.zeros_like(counts).index_add_(0, model.groups, model.weights)
        model.weights *= (counts / counts.sum() / in_sample)[model.groups]
        return of_sample

    def summarise(self, model: MixtureSSR, data: Batches) -> tuple[float, Tensor]:
        step = max(1, data.n_surfaces // SCORED_SURFACES) if self.budget.is_low_effort else 1
        return super().summarise(model, data.every(step))

    def _scores(self, surfaces: Surfaces, folds: Tensor) -> Tensor:
        """(s, classes) of some of the scored surfaces, each under the model of its (s,) fold."""
        freedom = float(self.calibration.get("degrees_of_freedom", math.inf))
        scores = torch.empty(len(folds), self.trials[0].n_groups, dtype=torch.float64)
        for fold, trial in enumerate(self.trials):
            scores[folds == fold] = class_scores(self.engine, trial, surfaces[folds == fold], (freedom,))[0]
        return scores

    def weights(self, features: Callable[[Surfaces | None], Tensor]) -> tuple[Tensor, Tensor, float]:
        """``FeatureClassifier.widths`` and ``weights`` from ever thinner scored surfaces, and the features' share.

        ``features`` gives their other scores. Where those lead, a likelihood that adds nothing at one width is not
        computed at a larger one.
        """
        scored = self.sample[self.folds >= 0]
        labels = self.labels[self.folds >= 0]
        widths = [max(2.0, float((scored if len(scored) else self.sample).counts.double().mean()))]
        if not len(scored):
            return torch.tensor(widths), torch.tensor([UNSCORED_WEIGHTS]), 1.0
        while widths[0] / THINNING >= FEWEST_READINGS:
            widths.insert(0, widths[0] / THINNING)
        folds = self.folds[self.folds >= 0]
        log_priors = (torch.bincount(self.labels[self.labels >= 0]) / len(labels)).log()
        rows = list[Tensor]()
        for width in widths:
            needed = 1 if len(labels) >= MANY_SCORED else 2  # widths running at which the likelihood added nothing
            is_settled = self.features_lead and len(rows) >= needed and not any(row[1] for row in rows[-needed:])
            # A few surfaces are thinned several times, or one lucky draw would set the weights.
            n_draws = 1 if width == widths[-1] else min(MAX_DRAWS, math.ceil(ENOUGH_THINNED / len(labels)))
            seconds = len(labels) * self.trials[0].n_components * seconds_each(self.trials[0], scored, width)
            step = min(round(seconds / WEIGHING_SECONDS), len(labels) // ENOUGH_WEIGHED)
            some = slice(None, None, 1 if is_settled else max(1, step))
            draws = []
            for _ in range(n_draws):
                surfaces = scored if width == widths[-1] else thin(scored, width, self.engine.generator)
                own = features(None if surfaces is scored else surfaces)
                if is_settled:
                    draws.append(torch.stack([own, torch.zeros_like(own)]))
                else:
                    draws.append(torch.stack([own[some], self._scores(surfaces[some], folds[some])]))
            rows.append(sparing_weights(torch.cat(draws, 1), labels[some].repeat(n_draws), log_priors))
            self.engine.agenda.step()
        return torch.tensor(widths), torch.stack(rows), _share_of_first(draws[0], rows[-1][:2])


def _share_of_first(scores: Tensor, weights: Tensor) -> float:
    """Of two models with (2, n, classes) scores on scales of their own: its part of the typical winning margin."""
    margins = -scores.topk(2, dim=2).values.diff(dim=2)[..., 0].median(1).values
    first, second = (weights * margins).tolist()
    return first / (first + second) if first else 0.0
