"""The recipe for classifying and clustering images: their slopes, beside the likelihood of their readings."""

from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.models.features import FeatureClassifier
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.recipes.base import BaseRecipe
from mssr_torch.recipes.features.likelihood import LikelihoodRecipe
from mssr_torch.recipes.features.search import FeatureSearch
from mssr_torch.recipes.learned import LearnedRecipe
from mssr_torch.recipes.learned.scorers import held_out_rows
from mssr_torch.recipes.partition import for_neighbours, neighbour_impurity, partition
from mssr_torch.recipes.problem import Problem, Result
from mssr_torch.recipes.settings import Settings
from mssr_torch.selection.holdout import draw_rows
from mssr_torch.selection.search import clearly_lower
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.sources import Selection
from mssr_torch.training.batches import UNLABELLED, Block
from mssr_torch.training.engine import Engine

# The share of the effort for a classifier of clusters, whose labels are too rough to reward more.
CLUSTERING_EFFORT = 0.3


class FeatureRecipe(BaseRecipe):
    """Fits a classifier of gradient features beside a mixture, and keeps it where held-out surfaces show a gain."""

    def __init__(self, engine: Engine, settings: Settings, problem: Problem) -> None:
        super().__init__(engine, settings, problem)
        self.mixture = LearnedRecipe(engine, settings, problem)

    def solve(self) -> Result:
        rows, sample = self.mixture.draw_sample()
        blank = self.mixture.blank_for(sample)
        if self.problem.goal == "cluster":
            return self._cluster(blank, sample, rows)
        held = held_out_rows(self.engine, sample, self.problem.labels[rows])
        with self.engine.agenda.part("trying slopes", 0.25):
            search = FeatureSearch(self.mixture, blank, sample, held)
            search.tune(self.problem.labels[rows], held)
        return self._classify(self.problem, search, blank, sample, rows)

    def _classify(
        self, problem: Problem, search: FeatureSearch, blank: MixtureSSR, sample: Surfaces, rows: Tensor
    ) -> Result:
        """Fit the mixture, then the slopes, and weigh the two."""
        of_clusters = self.problem.goal == "cluster"
        leads = search.leads or of_clusters
        likelihood = LikelihoodRecipe(self, problem, search.held, leads, CLUSTERING_EFFORT if of_clusters else 1.0)
        with self.engine.agenda.part("fitting", 0.7):
            result = likelihood.solve_from(blank, sample, rows)
        with self.engine.agenda.part("fitting the slopes", 1.0, 5):
            more = self._more(problem, rows)
            kernel_ridge = not of_clusters and not self.budget.is_low_effort
            fitted, trial = search.finish(problem.labels[rows], more, kernel_ridge)
            widths, weights = likelihood.weights(trial)
        result.choices["slopes"] = self.settings.slopes is True or bool(weights[-1, 0] > 0) or leads
        if result.choices["slopes"]:
            result.slopes = FeatureClassifier(
                search.recovery.cpu(), fitted.components, widths, weights, fitted.kernel_ridge
            )
            result.choices["warped_copies"] = search.plan.copies
        return result

    def _more(self, problem: Problem, rows: Tensor) -> tuple[Selection, Tensor] | None:
        """Labelled surfaces beyond the sample, as many as the slopes can learn from."""
        labels = problem.labels
        most = int(self.budget.slope_surfaces)
        others = (labels.index_fill(0, rows, UNLABELLED) >= 0).nonzero()[:, 0]
        if not len(others) or most <= len(rows):
            return None
        others = others[draw_rows(labels[others], most - len(rows), self.engine.generator)]
        return Selection([problem.source], others), labels[others]

    def _cluster(self, blank: MixtureSSR, sample: Surfaces, rows: Tensor) -> Result:
        """Cut the slopes' neighbourhood graph, and fit a classifier to the pieces."""
        engine = self.engine
        problem = self.problem
        with engine.agenda.part("trying slopes", 0.3):
            search = FeatureSearch(self.mixture, blank, sample, torch.zeros(len(sample), dtype=torch.bool))
            seed = engine.seed()
            found = engine.processes.once(lambda: self._cut(search, seed))
        if found is None:
            self.mixture.choices["slopes"] = False
            return self.mixture.solve_from(blank, sample, rows)
        names = list(map(str, range(int(found.max()) + 1)))
        labels = problem.labels.index_put((rows,), found)
        problem = replace(problem, labels=labels, class_names=names, goal="classify")
        search.tune(found, held_out_rows(engine, sample, found))
        result = self._classify(problem, search, blank, sample, rows)
        rule = DiscriminantSSR(result.model, result.slopes)
        rule.degrees_of_freedom.copy_(result.calibration["degrees_of_freedom"])

        def summarise(block: Block) -> Tensor:
            density = result.model.joint_log_prob(block.design, exact=False).logsumexp(1)
            return torch.stack([density, rule(block.design, exact=False).argmax(1)], 1)

        scores, best = engine.batches(problem.source, problem.labels, result.model).map(summarise).T
        choices = result.choices | {"n_components": result.model.n_components}
        return replace(result, log_likelihood=float(scores.mean()), clusters=best.long(), choices=choices)  # type: ignore[arg-type]

    def _cut(self, search: FeatureSearch, seed: int) -> Tensor | None:
        """(n,) clusters by the gradients, if neighbours share their cluster more often there than by intensities."""
        k = self.problem.n_clusters or 1
        views = (for_neighbours(search.gradients), for_neighbours(search.intensities))
        cuts = [partition(view, k, "graph", seed) for view in views]
        usable = int(torch.bincount(cuts[0], minlength=k).min()) >= 4
        better = self.settings.slopes is True or clearly_lower(
            neighbour_impurity(views[0], cuts[0]), neighbour_impurity(views[1], cuts[1])
        )
        return cuts[0] if usable and better else None
