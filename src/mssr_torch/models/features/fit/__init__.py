"""The recipe for classifying surfaces by their features, beside the likelihood of their readings."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mssr_torch.execution.batches import UNLABELLED
from mssr_torch.models.features import FeatureClassifier
from mssr_torch.models.features.extractors import Extractor, ImageFeatures, Recovered
from mssr_torch.models.features.fit.densities import DensitySearch
from mssr_torch.models.features.fit.likelihood import MANY_SCORED, SPARSE_READINGS, LikelihoodRecipe
from mssr_torch.models.features.fit.recovery import Recovery
from mssr_torch.models.features.fit.regression import Regression, RegressionTrial, adapted, extractor_for
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.learned import LearnedRecipe
from mssr_torch.models.mixture.fit.learned.scorers import MIN_HELD_OUT, held_out_rows
from mssr_torch.selection.holdout import deal_folds, draw_rows, some_groups
from mssr_torch.selection.rules import RULES
from mssr_torch.selection.stacking import careful_weights
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.sources import Selection
from mssr_torch.training.engine import Engine
from mssr_torch.training.goal import Goal
from mssr_torch.training.parameters import Settings
from mssr_torch.training.recipe import BaseRecipe
from mssr_torch.training.result import Result

FOLDS = 4
# The ensemble weight of the regression beside the densities, whose final fit has more warped copies than their trial.
REGRESSION_WEIGHT = 0.6
# The most that its scores are multiplied by, where the densities tell nothing.
MAX_GAIN = 100.0

#: Scores the scored surfaces, as they are or thinned, by models that have not seen them.
Trial = Callable[[Surfaces | None], Tensor]


class FeatureRecipe(BaseRecipe):
    """Fits a classifier of features beside a mixture, and weighs the two on surfaces that neither has seen.

    Args:
        effort: the share of the usual that the mixture gets.
    """

    def __init__(self, engine: Engine, settings: Settings, data: Data, goal: Goal, effort: float = 1.0) -> None:
        super().__init__(engine, settings, data, goal)
        self.mixture = LearnedRecipe(engine, settings, data, goal)
        self.effort = effort

    def solve(self) -> Result:
        rows, sample = self.mixture.draw_sample()
        blank = self.mixture.blank_for(sample)
        held = held_out_rows(self.engine, sample, self.data.codes[rows], self.data.group_numbers(rows))
        with self.engine.agenda.part("recovering the surfaces", 0.15, 8):
            recovery = Recovery(self.mixture, blank, sample, None if blank.basis.plane.dim == 1 else held)
        return self.solve_from(blank, sample, rows, recovery, held)

    def solve_from(self, blank: MixtureSSR, sample: Surfaces, rows: Tensor, recovery: Recovery, held: Tensor) -> Result:
        """Fit the features' models, then the mixture, and weigh them. (n,) ``held`` surfaces choose the settings."""
        engine = self.engine
        labels = self.data.codes[rows]
        extractor = extractor_for(blank.basis, recovery.model.basis, sample, self.data.about.n_mapped > 0)
        has_images = isinstance(extractor, ImageFeatures)
        groups = self.data.group_numbers(rows)
        folds = deal_folds(labels, groups, FOLDS, engine.generator)
        densities = None
        fit_densities = fit_regression = _nothing
        with engine.agenda.part("trying features", 0.15):
            if has_images and held.sum() >= MIN_HELD_OUT:
                densities = DensitySearch(recovery, self.budget, sample)
                densities.tune(labels, held)
            if densities is not None or held.sum() >= MANY_SCORED:
                folds = held.long() - 1
            is_exact = densities is None or int((labels >= 0).sum()) <= RULES.max_exact_images
            if is_exact:
                fit_regression = self._regression(recovery, extractor, sample, labels, groups, folds >= 0)
            if densities is not None:
                fit_densities = densities.final_fit(labels, self._more(rows), is_alone=not is_exact)

        # Where the features lead, the likelihood matters only for surfaces that are sparser than these.
        is_full = float(sample.counts.double().mean()) > SPARSE_READINGS
        is_mostly_labelled = 2 * int((labels >= 0).sum()) >= len(labels)  # only the mixture learns from the others
        leads = self.effort < 1 or (is_full and is_mostly_labelled and (densities is None or densities.leads))
        likelihood = LikelihoodRecipe(self, folds, leads, self.effort)
        with engine.agenda.part("fitting", 0.7):
            result = likelihood.solve_from(blank, sample, rows)
            regression, components = engine.processes.once(lambda: (fit_regression(), fit_densities()))

        with engine.agenda.part("weighing the features", 1.0, 5):
            trials = list[Trial]()
            if densities is not None:
                trials.append(densities.scores)
            if regression is not None:
                trials.append(RegressionTrial(regression, recovery, sample, folds))
                if densities is not None:
                    regression.rescale(_gain(trials, labels[held]))
            widths, weights, share = likelihood.weights(lambda x: torch.stack([own(x) for own in trials]).sum(0))

        if self.settings.features is True or bool(weights[:, 0].any()) or leads:
            shares = {"features": share, "mixture": 1 - share}
            ridge = None if regression is None else regression.model
            discriminant = None
            if regression is not None and regression.discriminant is not None:
                discriminant = regression.discriminant.model
                shares["linear discriminant"] = share * regression.discriminant.share
                shares["features"] -= shares["linear discriminant"]
            result.choices["weights"] = {name: round(value, 3) for name, value in shares.items()}
            result.slopes = FeatureClassifier(
                recovery.model, components, widths, weights, ridge=ridge, discriminant=discriminant
            )
            result.slopes.to(engine.device)
            result.choices["features"] = "gradients" if ridge is None else ", ".join(ridge.shares())
            if densities is not None:
                result.choices["warped_copies"] = densities.plan.copies
        return result

    def _regression(
        self,
        recovery: Recovery,
        extractor: Extractor,
        sample: Surfaces,
        labels: Tensor,
        groups: Tensor | None,
        is_scored: Tensor,
    ) -> Callable[[], Regression]:
        """What fits the regression. It needs the engine no more, so one process may call it alone."""
        surfaces: Recovered = recovery.read(sample[labels >= 0], extractor)
        seed = self.engine.seed()
        scored = is_scored[labels >= 0].nonzero()[:, 0]
        groups = some_groups(groups, labels >= 0)

        def fit() -> Regression:
            ready = adapted(extractor, surfaces, self.budget, seed)
            return Regression.fitted(
                ready, surfaces, labels[labels >= 0], groups, scored, seed, self.data.about.n_mapped
            )

        return fit

    def _more(self, rows: Tensor) -> tuple[Selection, Tensor] | None:
        """Labelled surfaces beyond the sample, as many as the densities can learn from."""
        labels = self.data.codes
        most = int(self.budget.slope_surfaces)
        others = (labels.index_fill(0, rows, UNLABELLED) >= 0).nonzero()[:, 0]
        if not len(others) or most <= len(rows):
            return None
        others = others[draw_rows(labels[others], most - len(rows), self.engine.generator)]
        return Selection([self.data.source], others), labels[others]


def _nothing() -> Any:
    return None


def _gain(trials: list[Trial], labels: Tensor) -> float:
    """The factor on the regression's scores that gives it its weight beside the densities', each calibrated alone.

    Weights that are fitted together follow the luck of a few errors, and did worse on new surfaces.
    """
    densities, regression = (trial(None) for trial in trials)
    no_priors = torch.zeros(densities.shape[1])
    own, other = (float(careful_weights(scores[None], labels, no_priors)[0][0]) for scores in (regression, densities))
    return min(MAX_GAIN, REGRESSION_WEIGHT * own / max(other, 1e-9))
