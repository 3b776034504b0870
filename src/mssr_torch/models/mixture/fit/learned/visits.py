"""Curves with a few visits a subject: how many nodes they support."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mssr_torch.errors import is_auto
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import DenseCovariance
from mssr_torch.models.mixture.fit.domain import MARGIN, choose_basis, extent
from mssr_torch.models.mixture.fit.learned.hierarchy import Hierarchy
from mssr_torch.models.mixture.fit.learned.hyperparameters import Hyperparameters
from mssr_torch.models.mixture.fit.learned.scorers import negative_log_likelihood
from mssr_torch.models.mixture.fit.learned.tuning import first_kernel
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe, on_basis
from mssr_torch.selection.holdout import deal_folds, draw_rows, some_groups
from mssr_torch.selection.search import clearly_lower
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.batch import n_sites_read
from mssr_torch.training.run import Stage


@dataclass(frozen=True)
class VisitSettings:
    #: Subjects have few visits if they have at most this many on average, in each channel.
    few: int = 10
    #: Curves that are read at nearly all of their common points keep a node at each.
    complete: float = 0.95
    #: A classifier keeps one at each down to this share, since a class may show in what the others lack.
    scheduled: float = 0.1
    node_counts: tuple[int, ...] = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
    #: Over all channels. More would make each trial slow.
    max_nodes: int = 200
    #: The search looks at this many subjects in this many folds, and needs a few in each.
    subjects: int = 1000
    folds: int = 4
    min_subjects: int = 12
    #: Searches end after this many steps in a row that gain nothing.
    patience: int = 2
    node_passes: int = 15
    node_tol: float = 1e-3
    #: How many subjects the kernel is worth.
    strength_a_node: float = 0.25


VISITS = VisitSettings()


def has_few_visits(blank: MixtureSSR, sample: Surfaces) -> bool:
    each = float(sample.counts.double().mean()) / max(1, blank.basis.n_channels)
    return blank.basis.plane.dim == 1 and each <= VISITS.few and len(sample) >= VISITS.min_subjects


def learning_noise(model: MixtureSSR, recipe: MixtureRecipe, n_sites: int) -> MixtureSSR:
    if isinstance(model.covariance, DenseCovariance):
        model.covariance.learns_noise = is_auto(recipe.settings.noise) and n_sites > model.basis.n_nodes
    return model


def coarser_models(recipe: MixtureRecipe, blank: MixtureSSR, sample: Surfaces, most: int) -> Iterator[MixtureSSR]:
    """The blank model on 2, 3, 4, 6, … nodes, up to that many."""
    sites = recipe.data.source.sites
    settings = recipe.settings
    if settings.bounds is None and sample.counts.double().mean() < VISITS.scheduled * n_sites_read(sample):
        settings = replace(settings, bounds=extent(sites[:, :1], MARGIN))
    for count in VISITS.node_counts:
        if getattr(blank.basis.plane, "degree", 1) < count <= most:
            yield on_basis(
                blank, choose_basis(replace(settings, nodes=count), recipe.node_rule, sites, sample, recipe.data.about)
            )


def with_best_nodes(recipe: MixtureRecipe, blank: MixtureSSR, sample: Surfaces) -> MixtureSSR:
    """The blank model on the nodes under which held-out subjects are likeliest. A tie goes to the fewer."""
    engine = recipe.engine
    share = float(sample.counts.double().mean()) / n_sites_read(sample)
    if share >= (VISITS.scheduled if recipe.goal.task == "classify" else VISITS.complete):
        return blank
    most = min(blank.basis.plane.n_nodes - 1, VISITS.max_nodes // max(1, blank.basis.n_channels))
    none = torch.zeros(len(sample), dtype=torch.long)
    drawn = draw_rows(none, VISITS.subjects, engine.generator)
    subjects = sample[drawn]
    folds = deal_folds(none[drawn], some_groups(recipe.groups, drawn), VISITS.folds, engine.generator)

    best = blank
    best_losses = None
    misses = 0
    for candidate in coarser_models(recipe, blank, sample, most):
        losses = _held_out_losses(recipe, candidate, subjects, folds)
        misses += 1
        if best_losses is None or clearly_lower(losses, best_losses, errors=1.0):
            best = candidate
            best_losses = losses
            misses = 0
        if misses == VISITS.patience:
            break
    if best_losses is None or share < VISITS.scheduled:
        return best
    if blank.basis.n_nodes > VISITS.max_nodes:
        return best if misses == VISITS.patience else blank
    # Columns that have nothing to do with their neighbours gain nothing until each has its own node.
    return blank if _held_out_losses(recipe, blank, subjects, folds).mean() < best_losses.mean() else best


def _held_out_losses(recipe: MixtureRecipe, blank: MixtureSSR, subjects: Surfaces, folds: Tensor) -> Tensor:
    """(n,) each subject's negative log-likelihood, under one Gaussian that was fitted to the other folds."""
    none = torch.zeros_like(folds)
    losses = torch.zeros(len(folds), dtype=torch.float64)
    kernel = first_kernel(recipe, blank, subjects, none)
    hierarchy = Hierarchy(recipe, blank, kernel, subjects, none)
    start = hierarchy.classes(Hyperparameters(strength=VISITS.strength_a_node * blank.basis.n_nodes), converge=False)
    start = learning_noise(start, recipe, hierarchy.n_sites)
    stage = Stage(f"trying {blank.basis.plane.n_nodes} nodes", VISITS.node_passes, VISITS.node_tol, accelerate=True)
    for fold in range(VISITS.folds):
        model = recipe.engine.run(start, hierarchy.data.only(folds != fold), stage).model
        losses[folds == fold] = negative_log_likelihood(model, hierarchy.data.only(folds == fold))
    return losses
