"""The recipe for classifying and clustering images: their slopes, beside the likelihood of their readings."""

from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.errors import SettingError, is_auto
from mssr_torch.models import DiscriminantSSR, MixtureSSR, SlopeClassifier
from mssr_torch.recipes.images.likelihood import LikelihoodRecipe
from mssr_torch.recipes.images.slopes import MIN_SIDE, SlopeSearch, has_outlines
from mssr_torch.recipes.learned import LearnedRecipe
from mssr_torch.recipes.partition import for_neighbours, partition, strays
from mssr_torch.recipes.problem import Problem, Result
from mssr_torch.selection.holdout import draw_rows
from mssr_torch.selection.scorers import held_out_rows
from mssr_torch.selection.search import clearly_lower
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.sources import Selection
from mssr_torch.training.batches import UNLABELLED, Block

# Fewer surfaces than this cannot show that slopes help; and a quarter of these is the least to weigh them on.
MIN_SURFACES, FEWEST_SURFACES = 400, 16
# The share of the effort for a classifier of clusters, whose labels are too rough to reward more.
CLUSTERING_EFFORT = 0.3


class ImageRecipe(LearnedRecipe):
    """Adds the slopes to a classifier's or a clustering's fit where that pays."""

    def solve_from(self, blank: MixtureSSR, sample: Surfaces, rows: Tensor) -> Result:
        if not self._tries_slopes(blank, rows):
            return super().solve_from(blank, sample, rows)
        if self.problem.goal == "cluster":
            return self._cluster(blank, sample, rows)
        held = held_out_rows(self.engine, sample, self.problem.labels[rows])
        with self.engine.agenda.part("trying slopes", 0.25):
            search = SlopeSearch(self, blank, sample, held)
            search.tune(self.problem.labels[rows], held)
        return self._classify(self.problem, search, blank, sample, rows)

    def _tries_slopes(self, blank: MixtureSSR, rows: Tensor) -> bool:
        settings, problem = self.settings, self.problem
        if settings.slopes is False or problem.goal == "impute":
            return False
        clusters = problem.goal == "cluster"
        labels = problem.labels[rows]
        n = len(rows) if clusters else int((labels >= 0).sum())
        needs = {
            f"a grid or B-spline basis of two dimensions, with {MIN_SIDE} nodes along each": has_outlines(blank.basis),
            f"{FEWEST_SURFACES} surfaces, and 4 a group": n >= max(FEWEST_SURFACES, 4 * (problem.n_clusters or 0))
            and (clusters or 8 * int((torch.bincount(labels[labels >= 0]) // 4).sum()) >= n),
            "two classes": clusters or len(problem.class_names) > 1,
            "n_clusters above 1, and n_components and init at auto": not clusters
            or ((problem.n_clusters or 1) > 1 and is_auto(settings.n_components) and is_auto(settings.init)),
        }
        lacking = [what for what, met in needs.items() if not met]
        if lacking and settings.slopes is True:
            raise SettingError("slopes", True, f"only auto or false without {lacking[0]}")
        return not lacking and (settings.slopes is True or n >= MIN_SURFACES)

    def _classify(
        self, problem: Problem, search: SlopeSearch, blank: MixtureSSR, sample: Surfaces, rows: Tensor
    ) -> Result:
        """Fit the mixture, then the slopes, and weigh the two."""
        of_clusters = self.problem.goal == "cluster"
        leads = search.leads or of_clusters
        likelihood = LikelihoodRecipe(self, problem, search.held, leads, CLUSTERING_EFFORT if of_clusters else 1.0)
        with self.engine.agenda.part("fitting", 0.7):
            result = likelihood.solve_from(blank, sample, rows)
        with self.engine.agenda.part("fitting the slopes", 1.0, 5):
            more, boundaries = self._more(problem, rows), not of_clusters and not self.budget.is_hurried
            fitted, trial = search.finish(problem.labels[rows], more, boundaries)
            widths, weights = likelihood.weights(trial)
        result.choices["slopes"] = self.settings.slopes is True or bool(weights[-1, 0] > 0) or leads
        if result.choices["slopes"]:
            result.slopes = SlopeClassifier(
                search.recovery.cpu(), fitted.components, widths, weights, fitted.boundaries
            )
            result.choices["warped_copies"] = search.plan.copies
        return result

    def _more(self, problem: Problem, rows: Tensor) -> tuple[Selection, Tensor] | None:
        """Labelled surfaces beyond the sample, as many as the slopes can learn from."""
        labels, most = problem.labels, int(self.budget.slope_surfaces)
        others = (labels.index_fill(0, rows, UNLABELLED) >= 0).nonzero()[:, 0]
        if not len(others) or most <= len(rows):
            return None
        others = others[draw_rows(labels[others], most - len(rows), self.engine.generator)]
        return Selection([problem.source], others), labels[others]

    def _cluster(self, blank: MixtureSSR, sample: Surfaces, rows: Tensor) -> Result:
        """Cut the slopes' neighbourhood graph, and fit a classifier to the pieces."""
        engine, problem = self.engine, self.problem
        with engine.agenda.part("trying slopes", 0.3):
            search = SlopeSearch(self, blank, sample, torch.zeros(len(sample), dtype=torch.bool))
            seed = engine.seed()
            found = engine.processes.once(lambda: self._cut(search, seed))
        if found is None:
            self.choices["slopes"] = False
            return super().solve_from(blank, sample, rows)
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

    def _cut(self, search: SlopeSearch, seed: int) -> Tensor | None:
        """(n,) clusters by the slopes, if a surface's neighbours foretell its cluster better there than by heights."""
        k, views = self.problem.n_clusters or 1, (for_neighbours(search.slopes), for_neighbours(search.heights))
        cuts = [partition(view, k, "graph", seed) for view in views]
        usable = int(torch.bincount(cuts[0], minlength=k).min()) >= 4
        better = self.settings.slopes is True or clearly_lower(strays(views[0], cuts[0]), strays(views[1], cuts[1]))
        return cuts[0] if usable and better else None
