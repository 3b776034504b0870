"""The mixture of the readings, where it stands beside a model of the slopes."""

from collections.abc import Callable

import torch
from torch import Tensor

from mssr_torch.models import MixtureSSR
from mssr_torch.recipes.base import Recipe
from mssr_torch.recipes.learned import LearnedRecipe
from mssr_torch.recipes.learned.tuning import Tuner
from mssr_torch.recipes.problem import Problem
from mssr_torch.selection import outliers
from mssr_torch.selection.budget import Budget
from mssr_torch.selection.scorers import MAX_HELD_OUT, LabelScorer, Scorer
from mssr_torch.selection.weighing import weigh, weigh_sparingly
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.batches import Batches

# The weights are measured on surfaces thinned by this factor at a time, down to about this many readings.
THINNING, FEWEST_READINGS = 2.5, 8
# Enough surfaces to state the likelihood from, in a hurry.
SCORED_SURFACES = 1000


class LikelihoodRecipe(LearnedRecipe):
    """Is tuned on the (n,) surfaces of the sample that the slopes ``held`` out, thinned to about ``width`` readings."""

    scorer: LabelScorer
    trial: MixtureSSR  # has not seen them

    def __init__(self, parent: Recipe, problem: Problem, budget: Budget, held: Tensor, width: float) -> None:
        super().__init__(parent.engine, parent.settings, problem)
        self.budget, self.held, self.width = budget, held, width

    def tuner(self, blank: MixtureSSR, sample: Surfaces, labels: Tensor) -> Tuner:
        size, held = min(self.budget.repeats(MAX_HELD_OUT), MAX_HELD_OUT), self.held
        self.scorer = LabelScorer(self.engine, sample[held], labels[held], blank, self.width, size)
        return Tuner(self, blank, sample[~held], labels[~held], self.scorer)

    def calibrate(self, model: MixtureSSR, scorer: Scorer) -> None:
        self.trial, whole = model, self.engine.batches(self.scorer.surfaces, self.scorer.labels, model)
        self.calibration |= scorer.calibrate(model)
        self.calibration["outliers"] = outliers.calibrate(model, whole)

    def summarise(self, model: MixtureSSR, data: Batches) -> tuple[float, Tensor]:
        step = max(1, data.n_surfaces // SCORED_SURFACES) if self.budget.is_hurried else 1
        return super().summarise(model, data.only(torch.arange(data.n_surfaces) % step == 0))

    def weights(self, slopes: Callable[[Surfaces], Tensor], leads: bool) -> tuple[Tensor, Tensor]:
        """``SlopeClassifier.widths`` and ``weights``, from the held-out surfaces, ever thinner, and their ``slopes``.

        Where the slopes lead, a likelihood that adds nothing at one width is not computed at a larger one.
        """
        scorer, rows = self.scorer, list[Tensor]()
        widths = [max(2.0, float(scorer.surfaces.counts.double().mean()))]
        while widths[0] / THINNING >= FEWEST_READINGS:
            widths.insert(0, widths[0] / THINNING)
        for width in widths:
            surfaces, labels = scorer.thinned(width, MAX_HELD_OUT if width == widths[-1] else scorer.data.n_surfaces)
            if leads and rows and not rows[-1][1]:
                rows.append(torch.nn.functional.pad(weigh(slopes(surfaces)[None], labels)[0], (0, 1)))
            else:
                likelihood = scorer.scores(self.trial, surfaces, float(self.calibration["degrees_of_freedom"]))
                rows.append(weigh_sparingly(torch.stack([slopes(surfaces), likelihood]), labels))
            self.engine.agenda.step()
        return torch.tensor(widths), torch.stack(rows)
