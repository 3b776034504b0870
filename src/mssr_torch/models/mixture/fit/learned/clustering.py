"""Clusters under a learned covariance."""

from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.clusters import fit_clusters, fit_components
from mssr_torch.models.mixture.fit.learned.hierarchy import Hierarchy
from mssr_torch.models.mixture.fit.learned.regimes import regimes
from mssr_torch.models.mixture.fit.learned.tuning import covariance_size
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe
from mssr_torch.training.engine import Fit

# By default a cluster gets a component for every so many surfaces, up to a few.
SURFACES_A_COMPONENT = 60
MAX_COMPONENTS_A_CLUSTER = 4


def cluster(recipe: MixtureRecipe, hierarchy: Hierarchy, base: MixtureSSR) -> Fit:
    """The last run of EM, from ``base`` split into the components that the settings ask for."""
    engine = recipe.engine
    settings = recipe.settings
    n_clusters = recipe.goal.given_clusters
    data = hierarchy.data.without_classes()
    if settings.n_components != "auto":
        g = max(settings.n_components, n_clusters or 1)
    elif n_clusters is None or recipe.chain is not None:
        g = n_clusters or 1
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
