"""The mixture of the readings, where it stands beside a model of the slopes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mssr_torch.errors import is_auto
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.recipes.base import BaseRecipe
from mssr_torch.recipes.features.search import coarser, on_basis
from mssr_torch.recipes.learned import LearnedRecipe
from mssr_torch.recipes.learned.scorers import MAX_HELD_OUT, LabelScorer, Scorer
from mssr_torch.recipes.learned.tuning import Tuner, seconds_each
from mssr_torch.recipes.problem import Problem, Result
from mssr_torch.selection import outliers
from mssr_torch.selection.stacking import sparing_weights, stacking_weights
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.batches import Batches

# Where slopes lead, it is tuned on surfaces thinned to this share of the points, or to this many.
SPARSE_SHARE = 1 / 12
SPARSE_READINGS = 32
# It makes do with this many nodes if that is this many times quicker.
MAX_NODES = 400
WORTH_THINNING = 3.0
# Its effort falls where a surface takes longer than this.
FULL_EFFORT_SECONDS = 8e-6
# The weights are measured on surfaces thinned by this factor at a time, down to about this many readings.
THINNING = 2.5
FEWEST_READINGS = 8
# Enough surfaces to state the likelihood from, in a hurry.
SCORED_SURFACES = 400


class LikelihoodRecipe(LearnedRecipe):
    """Is tuned on the (n,) surfaces of the sample that the slopes ``held`` out.

    Where the slopes lead, the likelihood matters for sparse surfaces alone, and gets only the effort that they need.
    """

    scorer: LabelScorer
    trial: MixtureSSR  # has not seen the held surfaces

    def __init__(self, parent: BaseRecipe, problem: Problem, held: Tensor, gradients_lead: bool, effort: float) -> None:
        super().__init__(parent.engine, parent.settings, problem)
        self.budget = parent.budget.scaled(effort)
        self.held = held
        self.gradients_lead = gradients_lead

    def solve_from(self, blank: MixtureSSR, sample: Surfaces, rows: Tensor) -> Result:
        width = math.inf
        labels = self.problem.labels[rows]
        if self.gradients_lead:
            width = max(SPARSE_READINGS, SPARSE_SHARE * len(sample.sites))
            fewer = on_basis(blank, coarser(blank.basis, MAX_NODES))
            is_ours = is_auto(self.settings.nodes) and isinstance(self.settings.basis, str)
            if is_ours and WORTH_THINNING * seconds_each(fewer, sample) < seconds_each(blank, sample):
                blank = fewer
            self.budget = self.budget.scaled(min(1.0, FULL_EFFORT_SECONDS / seconds_each(blank, sample)))
        size = min(self.budget.repeats(MAX_HELD_OUT), MAX_HELD_OUT)
        self.scorer = LabelScorer(self.engine, sample[self.held], labels[self.held], blank, width, size)
        return super().solve_from(blank, sample, rows)

    def tuner(self, blank: MixtureSSR, sample: Surfaces, labels: Tensor) -> Tuner:
        return Tuner(self, blank, sample[~self.held], labels[~self.held], self.scorer)

    def calibrate(self, model: MixtureSSR, scorer: Scorer) -> None:
        self.trial = model
        whole = self.engine.batches(self.scorer.surfaces, self.scorer.labels, model)
        self.calibration |= scorer.calibrate(model)
        self.calibration["outliers"] = outliers.calibrate(model, whole)

    def summarise(self, model: MixtureSSR, data: Batches) -> tuple[float, Tensor]:
        step = max(1, data.n_surfaces // SCORED_SURFACES) if self.budget.is_low_effort else 1
        return super().summarise(model, data.every(step))

    def weights(self, slopes: Callable[[Surfaces | None], Tensor]) -> tuple[Tensor, Tensor]:
        """``FeatureClassifier.widths`` and ``weights``, from the held-out surfaces, ever thinner, and their ``slopes``.

        Where the slopes lead, a likelihood that adds nothing at one width is not computed at a larger one.
        """
        scorer = self.scorer
        rows = list[Tensor]()
        widths = [max(2.0, float(scorer.surfaces.counts.double().mean()))]
        while widths[0] / THINNING >= FEWEST_READINGS:
            widths.insert(0, widths[0] / THINNING)
        for width in widths:
            weights = torch.zeros(2)
            if not (self.gradients_lead and rows and not rows[-1][1]):
                surfaces, labels = scorer.thinned(width, scorer.data.n_surfaces)
                likelihood = scorer.scores(self.trial, surfaces, float(self.calibration["degrees_of_freedom"]))
                weights = sparing_weights(torch.stack([slopes(surfaces), likelihood]), labels)
            if not weights[1]:
                whole = width == widths[-1]
                thinned, labels = (None, scorer.labels) if whole else scorer.thinned(width, scorer.data.n_surfaces)
                weights = stacking_weights(slopes(thinned)[None], labels)[0]
            rows.append(torch.nn.functional.pad(weights, (0, 2 - len(weights))))
            self.engine.agenda.step()
        return torch.tensor(widths), torch.stack(rows)
