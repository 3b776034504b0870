"""Curves with a few visits a subject: how many nodes they support, and their clusters.

So few readings say little about any one curve. Such data needs a small model, and EM run to the end from many starts.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mssr_torch.errors import is_auto
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import DenseCovariance
from mssr_torch.models.mixture.covariance.learned import MEAN_STRENGTH
from mssr_torch.models.mixture.fit.domain import MARGIN, choose_basis, extent
from mssr_torch.models.mixture.fit.learned.hierarchy import Hierarchy, untie
from mssr_torch.models.mixture.fit.learned.hyperparameters import Hyperparameters, learned_part
from mssr_torch.models.mixture.fit.learned.scorers import negative_log_likelihood
from mssr_torch.models.mixture.fit.learned.tuning import first_kernel
from mssr_torch.models.mixture.fit.partition import partition
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe, on_basis
from mssr_torch.models.mixture.fit.splitting import posterior_features
from mssr_torch.selection.holdout import deal_folds, draw_rows, some_groups
from mssr_torch.selection.search import clearly_lower
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.batch import n_sites_read
from mssr_torch.training.engine import Fit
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
    #: How many subjects the kernel is worth. On few nodes it is crude, and clusters must be free to leave it.
    strength_a_node: float = 0.25
    cluster_strength: float = 0.5
    #: How many the shared covariance is worth to a cluster's own.
    shared_strength: float = 10.0
    #: Means that are held in place get a prior worth this many times the subjects.
    held_strength: float = 10.0
    #: With more nodes than this, BIC would charge a cluster more than its few readings can repay.
    max_cluster_nodes: int = 12
    #: Each of the starts gets a few passes, and the best one runs on.
    starts: int = 8
    trial_passes: int = 6
    #: So many of the starts lie along principal axes. At each, the means explain up to this share of the variance.
    axes: int = 3
    explained: float = 0.85
    max_passes: int = 150
    tol: float = 1e-5
    min_members: int = 6


VISITS = VisitSettings()
BIC = "BIC"


def has_few_visits(blank: MixtureSSR, sample: Surfaces) -> bool:
    each = float(sample.counts.double().mean()) / max(1, blank.basis.n_channels)
    return blank.basis.plane.dim == 1 and each <= VISITS.few and len(sample) >= VISITS.min_subjects


def _learning_noise(model: MixtureSSR, recipe: MixtureRecipe, n_sites: int) -> MixtureSSR:
    if isinstance(model.covariance, DenseCovariance):
        model.covariance.learns_noise = is_auto(recipe.settings.noise) and n_sites > model.basis.n_nodes
    return model


def with_best_nodes(recipe: MixtureRecipe, blank: MixtureSSR, sample: Surfaces) -> MixtureSSR:
    """The blank model on the nodes under which held-out subjects are likeliest. A tie goes to the fewer."""
    engine = recipe.engine
    share = float(sample.counts.double().mean()) / n_sites_read(sample)
    if share >= (VISITS.scheduled if recipe.goal.task == "classify" else VISITS.complete):
        return blank
    sites = recipe.data.source.sites
    finest = blank.basis.plane.n_nodes
    most = min(finest - 1, VISITS.max_nodes // max(1, blank.basis.n_channels))
    settings = recipe.settings
    if settings.bounds is None and share < VISITS.scheduled:
        settings = replace(settings, bounds=extent(sites[:, :1], MARGIN))
    bases = [
        choose_basis(replace(settings, nodes=count), recipe.node_rule, sites, sample, recipe.data.about)
        for count in VISITS.node_counts
        if getattr(blank.basis.plane, "degree", 1) < count <= most
    ]
    none = torch.zeros(len(sample), dtype=torch.long)
    drawn = draw_rows(none, VISITS.subjects, engine.generator)
    subjects = sample[drawn]
    folds = deal_folds(none[drawn], some_groups(recipe.groups, drawn), VISITS.folds, engine.generator)

    best = blank
    best_losses = None
    misses = 0
    for basis in bases:
        candidate = on_basis(blank, basis)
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
    start = _learning_noise(start, recipe, hierarchy.n_sites)
    stage = Stage(f"trying {blank.basis.plane.n_nodes} nodes", VISITS.node_passes, VISITS.node_tol, accelerate=True)
    for fold in range(VISITS.folds):
        model = recipe.engine.run(start, hierarchy.data.only(folds != fold), stage).model
        losses[folds == fold] = negative_log_likelihood(model, hierarchy.data.only(folds == fold))
    return losses


def suits_clusters(recipe: MixtureRecipe, blank: MixtureSSR, sample: Surfaces) -> bool:
    """Whether ``cluster`` can do what the settings ask. It gives each cluster one component."""
    wanted = recipe.settings.n_components
    has_one_each = recipe.goal.given_clusters in (None, wanted) or wanted in ("auto", 1)
    is_small = blank.basis.n_nodes <= VISITS.max_cluster_nodes and isinstance(blank.covariance, DenseCovariance)
    return has_few_visits(blank, sample) and is_small and has_one_each and is_auto(recipe.settings.init)


def cluster(recipe: MixtureRecipe, hierarchy: Hierarchy) -> Fit:
    """The last run of EM: for as many clusters as were asked for, or else for the number that BIC prefers."""
    settings = recipe.settings
    strength = VISITS.cluster_strength if is_auto(settings.shrinkage) else float(settings.shrinkage)
    base = _learning_noise(
        hierarchy.classes(Hyperparameters(strength=strength), converge=False), recipe, hierarchy.n_sites
    )
    learned_part(base).tied.fill_(True)
    search = _ClusterSearch(recipe, hierarchy, base)

    given = recipe.goal.given_clusters or (None if settings.n_components == "auto" else int(settings.n_components))
    most = min(settings.max_components, max(1, hierarchy.data.n_surfaces // VISITS.min_members))
    fits = dict[int, tuple[float, MixtureSSR]]()
    for g in [given] if given else range(1, most + 1):
        fits[g] = search.best_of(g)
        ranked = sorted(fits, key=lambda g: fits[g][0])
        # Two clusters may gain nothing where three gain much.
        if g - ranked[0] >= VISITS.patience and g > VISITS.patience + 1:
            break
    if not given:
        recipe.searches[BIC] = [(g, bic) for g, (bic, _) in fits.items()]
        recipe.choices["n_clusters"] = ranked[0]
        if len(ranked) > 1:
            recipe.choices["runner_up"] = ranked[1]

    fit = recipe.engine.run(fits[ranked[0]][1], search.data, recipe.engine.final_stage(VISITS.tol))
    _dense(fit.model).learns_noise = False
    _dense(fit.model).mean_strength = MEAN_STRENGTH
    fit.model.prior_means = fit.model.means.clone()
    recipe.choices["shared_covariance"] = bool(learned_part(fit.model).tied)
    return fit


def _dense(model: MixtureSSR) -> DenseCovariance:
    assert isinstance(model.covariance, DenseCovariance)
    return model.covariance


def _unshrunk(model: MixtureSSR) -> MixtureSSR:
    """With each mean as its own prior. Readings this few would not keep clusters apart against a common one."""
    model.prior_means = model.means.clone()
    return model


class _ClusterSearch:
    def __init__(self, recipe: MixtureRecipe, hierarchy: Hierarchy, base: MixtureSSR) -> None:
        self.engine = recipe.engine
        self.data = hierarchy.data.without_classes()
        self.n_starts = max(recipe.settings.n_init, recipe.budget.repeats(VISITS.starts))
        self.one = self._converged(base)
        self.features = posterior_features(self.one.model, self.data)[1]
        variances, axes = torch.linalg.eigh(self.one.model.covariance_matrix(0).double().cpu())
        self.root = (axes * variances.clamp(min=0).sqrt()).T.flip(0)  # the principal axes, each as long as it is wide

    def _converged(self, model: MixtureSSR) -> Fit:
        stage = Stage(f"trying g={model.n_components}", VISITS.max_passes, VISITS.tol, accelerate=True)
        return self.engine.run(model, self.data, stage)

    def _bic(self, fit: Fit, n_spared: int = 0) -> tuple[float, MixtureSSR]:
        charge = (fit.model.n_parameters - n_spared) * math.log(self.data.n_surfaces)
        return charge - 2 * fit.progress.log_likelihoods[-1], fit.model

    def _in_line(self, model: MixtureSSR) -> tuple[float, MixtureSSR]:
        """With the means held on a line: the clusters then differ only in how much of one shape they have."""
        model = model.clone()
        centre = model.weights @ model.means
        shape = torch.linalg.svd((model.means - centre) * model.weights[:, None].sqrt()).Vh[:1]
        model.means.copy_(centre + (model.means - centre) @ shape.T @ shape)
        model.prior_means = model.means.clone()
        _dense(model).mean_strength = VISITS.held_strength * self.data.n_surfaces
        return self._bic(self._converged(model), (model.n_components - 2) * (model.basis.n_nodes - 1))

    def _starts(self, g: int, seed: int) -> list[Tensor]:
        """(g, d) places for the means, in units of ``root``: by k-means, along the main axes, and at random."""
        one = self.one.model
        whitened = (self.features.double() - one.means.cpu()) @ torch.linalg.pinv(self.root)
        starts = []
        for points in self.features, whitened:
            groups = partition(points, g, "kmeans", seed)
            starts.append(torch.stack([whitened[groups == k].mean(0) for k in range(g)]).nan_to_num())
        steps = torch.linspace(-1, 1, g, dtype=torch.float64)[:, None]
        starts += [steps * axis for axis in torch.eye(len(self.root))[: VISITS.axes]]
        generator = torch.Generator().manual_seed(seed)
        starts += list(torch.randn(self.n_starts, g, len(self.root), generator=generator, dtype=torch.float64))
        return starts[: self.n_starts]

    def _placed(self, offsets: Tensor) -> MixtureSSR:
        """Components there, whose means take over most of the variance. From a wide start, EM would merge them."""
        offsets = offsets - offsets.mean(0)
        widest = torch.linalg.matrix_norm(offsets, 2).clamp(min=1e-9) / math.sqrt(len(offsets))
        model = self.one.model.select(torch.zeros(len(offsets), dtype=torch.long))
        moves = (offsets * math.sqrt(VISITS.explained) / widest @ self.root).to(model.means)
        model.means += moves
        _dense(model).matrices -= moves.T @ moves / len(moves)
        return _unshrunk(model)

    def best_of(self, g: int) -> tuple[float, MixtureSSR]:
        """The BIC and the model of g clusters, with one covariance between them unless their own fit better."""
        if g == 1:
            return self._bic(self.one)
        stage = Stage(f"trying g={g}", VISITS.trial_passes, accelerate=True)
        starts = self.engine.processes.once(partial(self._starts, g, self.engine.seed()))
        trials = [self.engine.run(self._placed(offsets), self.data, stage) for offsets in starts]
        best = max(trials, key=lambda trial: round(trial.progress.log_likelihoods[-1], 3))
        shared = self._converged(_unshrunk(best.model))
        apart = shared.model.clone()
        untie(apart, VISITS.shared_strength)
        candidates = [self._bic(shared), self._bic(self._converged(apart))]
        candidates += [self._in_line(shared.model)] if g > 2 else []
        return min(candidates, key=lambda scored: scored[0])
