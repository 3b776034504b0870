"""The recipe for clusters that a person would draw: count them, cut them, and fit a classifier to the pieces."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mssr_torch.errors import is_auto
from mssr_torch.execution.batches import Block
from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.models.features.extractors import Extractor, ImageFeatures, Offer, Recovered
from mssr_torch.models.features.fit import FeatureRecipe
from mssr_torch.models.features.fit.recovery import Recovery
from mssr_torch.models.features.fit.regression import adapted, extractor_for
from mssr_torch.models.features.ridge import View as Scaling
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.learned import LearnedRecipe
from mssr_torch.models.mixture.fit.learned.scorers import held_out_rows
from mssr_torch.models.mixture.fit.partition import for_neighbours, neighbour_impurity, partition
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe
from mssr_torch.selection.holdout import draw_rows
from mssr_torch.selection.search import SEPARATION, clearly_lower
from mssr_torch.selection.separation import View, best_cut, count_groups
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.training.engine import Engine
from mssr_torch.training.goal import Goal
from mssr_torch.training.parameters import Settings
from mssr_torch.training.recipe import BaseRecipe
from mssr_torch.training.result import Result

# The share of the effort for a classifier of clusters, whose labels are too rough to reward more.
CLUSTERING_EFFORT = 0.3
# Enough surfaces to show their groups. The classifier places the others.
VIEWED_SURFACES = 2000
# A classifier holds out a quarter of each cluster.
MIN_MEMBERS = 4
# Where nothing speaks for another number of regimes.
USUAL_REGIMES = 4
_SHAPES = ("gradients", "convolutions", "lines", "differences")


class GroupingRecipe(BaseRecipe):
    """For ``n_clusters="auto"``, and for a number of clusters of curves or images.

    Args:
        mixture: the recipe that fits the clusters where features do not.
    """

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        data: Data,
        goal: Goal,
        mixture: type[MixtureRecipe],
        with_features: bool,
    ) -> None:
        super().__init__(engine, settings, data, goal)
        self.learned = LearnedRecipe(engine, settings, data, goal)
        self.mixture = mixture
        self.with_features = with_features

    def solve(self) -> Result:
        engine = self.engine
        rows, sample = self.learned.draw_sample()
        blank = self.learned.blank_for(sample)
        is_learned = self.mixture is LearnedRecipe
        if is_learned and self.learned.has_latent_classes:
            return self.learned.solve_from(blank, sample, rows)

        with engine.agenda.part("finding the clusters", 0.3, 8):
            recovery = Recovery(self.learned, blank, sample)
            extractor = extractor_for(blank.basis, recovery.model.basis, sample, self.data.about.n_mapped > 0)
            has_images = isinstance(extractor, ImageFeatures)
            size = len(sample) if has_images else VIEWED_SURFACES
            viewed = draw_rows(torch.zeros(len(sample), dtype=torch.long), size, engine.generator)
            surfaces = recovery.read(sample[viewed], extractor)
            k, found, self.choices, self.searches = engine.processes.once(
                partial(self._find, extractor, surfaces, engine.seed())
            )

        if found is not None:
            labels = self.data.codes.index_put((rows[viewed],), found)
            result = self._classified(labels, blank, sample, rows, recovery)
        else:
            recipe = self.mixture(engine, self.settings, self.data, replace(self.goal, n_clusters=k))
            result = recipe.solve_from(blank, sample, rows) if is_learned else recipe.solve()
        return replace(result, choices=result.choices | self.choices, searches=self.searches or result.searches)

    def _find(self, extractor: Extractor, surfaces: Recovered, seed: int) -> tuple:
        """The number of clusters; (n,) the clusters, unless a mixture is to find them; and the records."""
        wanted = {"intensities", *(_SHAPES if self.with_features else ())}
        blocks = adapted(extractor, surfaces, self.budget, seed)(surfaces, wanted)
        blocks = {name: block for name, block in blocks.items() if name in wanted}
        has_images = isinstance(extractor, ImageFeatures)
        k = self.goal.n_clusters or 1
        views = _views(blocks, extractor.offers) if is_auto(k) or not has_images else {}
        if isinstance(k, str):
            given = self.settings.n_components
            count = count_groups(views, self.settings.max_components if given in ("auto", 1) else int(given), seed)
            k = count.best
            if k == 1 and self.goal.chain is not None:  # regimes shade into each other, and stand apart by lasting
                count = count._replace(best=count.runner_up or USUAL_REGIMES, runner_up=1)
                k = count.best
            self.choices["n_clusters"] = k
            if count.runner_up is not None:
                self.choices["runner_up"] = count.runner_up
                self.searches[SEPARATION] = count.evidence

        found = None
        if self.with_features and k > 1 and has_images:
            found = self._cut_images(blocks, k, seed)
        elif self.with_features and k > 1:
            forced = (
                {"features": views["features"]} if self.settings.features is True and "features" in views else views
            )
            best = best_cut(forced, k, seed)
            found = best.groups if best.support else None
            self.choices["cut_by"] = "features" if found is not None and best.view == "features" else "values"
        return k, found, self.choices, self.searches

    def _cut_images(self, blocks: dict[str, Tensor], k: int, seed: int) -> Tensor | None:
        """(n,) clusters by the gradients, if neighbours share their cluster more often there than by intensities."""
        views = (for_neighbours(blocks["gradients"]), for_neighbours(blocks["intensities"]))
        cuts = [partition(view, k, "graph", seed) for view in views]
        if torch.bincount(cuts[0], minlength=k).min() < MIN_MEMBERS:
            return None
        is_better = clearly_lower(neighbour_impurity(views[0], cuts[0]), neighbour_impurity(views[1], cuts[1]))
        return cuts[0] if is_better or self.settings.features is True else None

    def _classified(
        self, labels: Tensor, blank: MixtureSSR, sample: Surfaces, rows: Tensor, recovery: Recovery
    ) -> Result:
        """A classifier whose classes are the clusters, and what it makes of all the surfaces."""
        engine = self.engine
        names = list(map(str, range(int(labels.max()) + 1)))
        data = self.data.with_classes(labels, names)
        classifier = FeatureRecipe(engine, self.settings, data, replace(self.goal, task="classify"), CLUSTERING_EFFORT)
        held = held_out_rows(engine, sample, labels[rows], data.group_numbers(rows))
        result = classifier.solve_from(blank, sample, rows, recovery, held)
        rule = DiscriminantSSR(result.model, result.slopes)
        rule.degrees_of_freedom.fill_(float(result.calibration.get("degrees_of_freedom", torch.inf)))

        def summarise(block: Block) -> Tensor:
            density = result.model.joint_log_prob(block.design, exact=False).logsumexp(1)
            return torch.stack([density, rule(block.design, exact=False).argmax(1)], 1)

        scores, best = engine.batches(data.source, self.data.codes, result.model).map(summarise).T
        result.choices["n_components"] = result.model.n_components
        return replace(result, log_likelihood=float(scores.mean()), clusters=best.long())


def _views(blocks: dict[str, Tensor], offers: tuple[Offer, ...]) -> dict[str, View]:
    """The features if there are any, and the values: levelled, which finds subtle groups, and as they are."""
    blocks = {name: block[:: 1 + (len(block) - 1) // VIEWED_SURFACES] for name, block in blocks.items()}
    shapes = [offer._replace(kernel="linear") for offer in offers if offer.block in _SHAPES and offer.block in blocks]
    scaled = [Scaling.of(offer, blocks[offer.block], torch.empty(0)).scaled(blocks) for offer in shapes]
    values = View.of(blocks["intensities"], is_levelled=True)
    features = {"features": View.of(torch.cat(scaled, 1), is_levelled=True)} if scaled else {}
    return features | {"levelled values": values, "values": values._replace(is_levelled=False)}
