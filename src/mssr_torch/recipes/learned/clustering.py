"""Clusters under a learned covariance."""

import math

import torch

from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.recipes.clusters import fit_clusters, fit_components
from mssr_torch.recipes.learned.hierarchy import Hierarchy
from mssr_torch.recipes.learned.regimes import regimes
from mssr_torch.recipes.learned.scorers import NEGATIVE_LOG_LIKELIHOOD, negative_log_likelihood
from mssr_torch.recipes.learned.tuning import covariance_size
from mssr_torch.recipes.mixture import MixtureRecipe
from mssr_torch.selection.holdout import draw_rows
from mssr_torch.training.engine import Fit

CLUSTER_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32, 40)
# By default a cluster gets a component for every so many surfaces, up to a few.
SURFACES_A_COMPONENT = 60
MAX_COMPONENTS_A_CLUSTER = 4
MIN_CLUSTER_SIZE = 6
# A small steady gain comes from any skew in a cluster; a real one is worth a good part of a nat.
MIN_GAIN = 0.1


def cluster(recipe: MixtureRecipe, hierarchy: Hierarchy, base: MixtureSSR) -> Fit:
    """The last run of EM, from ``base`` split into the components that the settings ask for."""
    engine = recipe.engine
    settings = recipe.settings
    n_clusters = recipe.problem.given_clusters
    data = hierarchy.data.without_classes()
    if settings.n_components != "auto":
        g = max(settings.n_components, n_clusters or 1)
    elif n_clusters is None:
        g = _held_out_count(recipe, hierarchy, base)
    elif recipe.chain is not None:
        g = n_clusters
    else:
        room = recipe.budget.covariance_numbers // (n_clusters * covariance_size(base))
        each = min(MAX_COMPONENTS_A_CLUSTER, room, data.n_surfaces // (SURFACES_A_COMPONENT * n_clusters))
        g = n_clusters * max(1, each) if n_clusters > 1 else 1
    if recipe.chain is not None and g > 1 and n_clusters in (None, g):
        return regimes(recipe, hierarchy, base, g, recipe.chain)
    splitter = hierarchy.splitter([g])
    if n_clusters is None or n_clusters == g:
        return fit_components(splitter, settings, base, data, [g], engine.final_stage(hierarchy.tolerance(base, g)))
    free = hierarchy.can_reassign(base, g)
    stage = engine.final_stage(hierarchy.tolerance(base, g if free else g / n_clusters))
    return fit_clusters(splitter, settings, base, data, n_clusters, g, stage, free)


def _held_out_count(recipe: MixtureRecipe, hierarchy: Hierarchy, base: MixtureSSR) -> int:
    """The number of clusters: add components while they make held-out surfaces likelier.

    BIC would count every entry of a shrunk covariance as free, and so always answer 1.
    """
    n = hierarchy.data.n_surfaces
    held = draw_rows(hierarchy.data.labels, min(1000, n // 3), recipe.engine.generator, at_least=0)
    if held.sum() < 3:
        return 1
    train = hierarchy.only(~held)
    test = hierarchy.data.only(held)
    tried = recipe.searches[NEGATIVE_LOG_LIKELIHOOD] = []
    best = 1
    best_losses = torch.empty(0)
    misses = 0
    for g in CLUSTER_COUNTS:
        if g > 1 and (g > min(recipe.settings.max_components, n / MIN_CLUSTER_SIZE) or misses == 2):
            break
        losses = negative_log_likelihood(train.tied_components(base, g), test)
        tried.append((g, float(losses.mean())))
        gain = best_losses - losses if g > 1 else None
        if gain is None or gain.mean() > MIN_GAIN + gain.std() / math.sqrt(len(gain)):
            best = g
            best_losses = losses
            misses = 0
        else:
            misses += 1
    return best
