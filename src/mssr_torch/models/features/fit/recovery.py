"""The one Gaussian that recovers surfaces for their features. It sees no label."""

import copy
import math
from functools import partial

import torch
from torch import Tensor

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.basis.box import BoxBasis
from mssr_torch.basis.channels import with_channels
from mssr_torch.execution.batches import UNLABELLED
from mssr_torch.models.features.classifier import read, recover
from mssr_torch.models.features.extractors import Extractor, Recovered
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import MAX_DENSE_NODES
from mssr_torch.models.mixture.fit.learned.hierarchy import Hierarchy
from mssr_torch.models.mixture.fit.learned.hyperparameters import Hyperparameters
from mssr_torch.models.mixture.fit.learned.kernel import Kernel
from mssr_torch.models.mixture.fit.learned.scorers import hold_out
from mssr_torch.models.mixture.fit.learned.tuning import Tuner, first_kernel, seconds_each
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe, on_basis
from mssr_torch.selection.holdout import draw_rows, some_groups
from mssr_torch.selection.rules import RULES
from mssr_torch.surfaces import Source, Surfaces
from mssr_torch.surfaces.batch import n_sites_read

# All the surfaces must be recovered anyway, so learning from one in this many adds little.
ONE_IN = 25
# Curves need no more nodes than this, over all channels, since their features see the readings too.
CURVE_NODES = 160
# A few images teach little of a covariance, and their nodes would be all the cost.
NODES_A_SURFACE = 4
FEWEST_NODES = 512
# A channel of a curve keeps a level, a trend and a bend.
MIN_CURVE_NODES = 3
# Below this share of the points, the recovery of curves decides their features, and is worth a search.
GAPPY = 0.5


def coarser(basis: Basis, most_nodes: int) -> Basis:
    """The same box with every second node, or every third, until there are at most that many. A mesh stays."""
    if basis.n_channels:
        fewest = MIN_CURVE_NODES if basis.plane.dim == 1 else RULES.min_side**2
        return with_channels(coarser(basis.plane, max(fewest, most_nodes // basis.n_channels)), basis.n_channels)
    if not isinstance(basis, BoxBasis):
        return basis
    thinned = ([max(basis.degree + 1, -(-n // step)) for n in basis.nodes] for step in range(1, basis.n_nodes))
    nodes = next((nodes for nodes in thinned if math.prod(nodes) <= most_nodes), [basis.degree + 1] * basis.dim)
    return basis if math.prod(nodes) == basis.n_nodes else basis_from_spec(basis.spec() | {"nodes": nodes})


def _fitted(
    recipe: MixtureRecipe,
    blank: MixtureSSR,
    kernel: Kernel,
    plan: Hyperparameters,
    surfaces: Surfaces,
    start: MixtureSSR | None,
) -> MixtureSSR:
    hierarchy = Hierarchy(recipe, blank, kernel, surfaces, torch.zeros(len(surfaces), dtype=torch.long))
    start = hierarchy.classes(plan, start, converge=False)
    stage = hierarchy.rough_stage("covariance", hierarchy.tolerance(start))
    return recipe.engine.run(start, hierarchy.data, stage).model


class Recovery:
    """Fits ``model`` to some surfaces, but for any (n,) ``held`` ones.

    A mixture would fill better, but commits to a class, and its features then tell less.
    """

    def __init__(
        self, recipe: MixtureRecipe, blank: MixtureSSR, surfaces: Surfaces, held: Tensor | None = None
    ) -> None:
        self.engine = recipe.engine
        self.is_blind = held is not None
        groups = recipe.groups if held is None else some_groups(recipe.groups, ~held)
        surfaces = surfaces if held is None else surfaces[~held]
        has_curves = blank.basis.plane.dim == 1
        image_nodes = min(MAX_DENSE_NODES, max(FEWEST_NODES, NODES_A_SURFACE * len(surfaces)))
        blank = on_basis(blank, coarser(blank.basis, CURVE_NODES if has_curves else image_nodes))
        affordable = recipe.budget.recovery_surfaces(seconds_each(blank, surfaces))
        self.size = max(affordable, len(recipe.data.source) // ONE_IN)
        drawn = draw_rows(torch.zeros(len(surfaces), dtype=torch.long), self.size, self.engine.generator)
        surfaces = surfaces[drawn]
        none = torch.zeros(len(surfaces), dtype=torch.long)
        share = float(surfaces.counts.double().mean()) / max(1, n_sites_read(surfaces))
        plan = Hyperparameters(strength=max(Hyperparameters.strength, blank.basis.n_nodes / 8))
        start = None
        if has_curves and share < GAPPY and not recipe.budget.is_low_effort and len(surfaces.values) > 1:
            scorer, shown, labels = hold_out(self.engine, blank, surfaces, none, some_groups(groups, drawn), False)
            tuner = Tuner(recipe, blank, shown, labels, scorer)
            tuner.tune_shrinkage()
            plan = tuner.plan
            start = tuner.model(plan)
            kernel = tuner.hierarchy.kernel
        else:
            kernel = first_kernel(recipe, blank, surfaces, none)
        self._fit = partial(_fitted, recipe, blank, kernel, plan)
        self.model = self._fit(surfaces, start)

    def without(self, surfaces: Surfaces, left_out: Tensor) -> "Recovery":
        """Its like that has not seen the (n,) ``left_out`` surfaces. It would recover those from far fewer readings."""
        other = copy.copy(self)
        kept = (~left_out).nonzero()[:, 0]
        other.model = self._fit(surfaces.take(kept[:: 1 + (len(kept) - 1) // self.size]), None)
        return other

    def coefficients(self, source: Source) -> Tensor:
        """(n, d)."""
        data = self.engine.batches(source, torch.full((len(source),), UNLABELLED), self.model)
        found = data.map(lambda block: recover(self.model, block.design))
        self.engine.cache.clear()
        return found

    def read(self, source: Source, extractor: Extractor) -> Recovered:
        data = self.engine.batches(source, torch.full((len(source),), UNLABELLED), self.model)
        both = data.map(lambda block: torch.cat(read(self.model, extractor, block.design), 1))
        self.engine.cache.clear()
        return Recovered(*both.tensor_split([extractor.basis.n_nodes], 1))
