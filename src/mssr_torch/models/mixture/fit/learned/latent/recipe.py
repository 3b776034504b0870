"""Fitting latent classes: the number that BIC prefers, in order of size, with what a paper reports of them."""

import math
from typing import Any

import torch
from torch import Tensor

from mssr_torch.errors import InputError, SettingError, is_auto
from mssr_torch.execution.batches import Batches
from mssr_torch.inputs.kinds import evident_bounds
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import DenseCovariance
from mssr_torch.models.mixture.covariance.growth import GrowthCovariance, growth_part
from mssr_torch.models.mixture.covariates import CovariateEffects
from mssr_torch.models.mixture.fit.learned.hierarchy import Hierarchy
from mssr_torch.models.mixture.fit.learned.hyperparameters import Hyperparameters
from mssr_torch.models.mixture.fit.learned.latent.likelihood import parameter_covariance
from mssr_torch.models.mixture.fit.learned.latent.search import (
    TOL,
    Candidate,
    ClassSearch,
    count_parameters,
)
from mssr_torch.models.mixture.fit.learned.tuning import first_kernel
from mssr_torch.models.mixture.fit.learned.visits import VISITS, coarser_models, learning_noise
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe
from mssr_torch.selection import outliers
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.channels import channel_numbers
from mssr_torch.training.engine import Fit
from mssr_torch.training.goal import Study
from mssr_torch.training.run import Stage

# How many subjects the kernel is worth. On few nodes it is crude, and the classes must be free to leave it.
KERNEL_STRENGTH = 0.5
STARTS = 6
MIN_MEMBERS = 6
# The search ends after this many numbers of classes that gain nothing. Two may gain nothing where three gain much.
PATIENCE = 2
# The work on the standard errors grows as the fifth power of the nodes.
MAX_NODES = 24
# Unless the user asks for latent classes, curves get them if they have few visits and need at most so many nodes.
MAX_UNASKED_NODES = 12
# Or with up to so many visits, if a node serves three of them: the curves are then mostly noise around a plain course.
MAX_UNASKED_VISITS = 30
CURVATURE_SUBJECTS = 5000


def for_latent_classes(recipe: MixtureRecipe, blank: MixtureSSR, sample: Surfaces) -> MixtureSSR | None:
    """The blank model on the nodes that latent classes need; None if the clusters are to be found otherwise."""
    settings = recipe.settings
    has_one_each = recipe.goal.given_clusters in (None, settings.n_components) or settings.n_components in ("auto", 1)
    has_curves = blank.basis.plane.dim == 1
    is_free = has_curves and is_auto(settings.nodes) and isinstance(settings.basis, str)
    if recipe.goal.study is not None:
        if not has_one_each:
            raise SettingError("n_components", settings.n_components, "auto with latent classes, which have one each")
        return _with_least_bic(recipe, blank, sample, MAX_NODES) if is_free else blank

    n_channels = max(1, blank.basis.n_channels)
    visits = float(sample.counts.double().mean()) / n_channels
    is_plain = (
        has_one_each and is_auto(settings.init) and settings.features is not True and settings.covariance == "learned"
    )
    if not (is_plain and has_curves) or len(sample) < VISITS.min_subjects or visits > MAX_UNASKED_VISITS:
        return None
    most = MAX_UNASKED_NODES
    if visits > VISITS.few:
        most = min(most, int(visits / 3) * n_channels) if is_free and recipe.goal.chain is None else 0
    small = _with_least_bic(recipe, blank, sample, most) if is_free and most >= 2 * n_channels else blank
    return small if small.basis.n_nodes <= most and isinstance(small.covariance, DenseCovariance) else None


def _with_least_bic(recipe: MixtureRecipe, blank: MixtureSSR, sample: Surfaces, most: int) -> MixtureSSR:
    """The blank model on the nodes that suit a single class. The search ends early once it needs more than ``most``."""
    n_channels = max(1, blank.basis.n_channels)
    candidates = list(
        coarser_models(recipe, blank, sample, min(blank.basis.plane.n_nodes - 1, MAX_NODES // n_channels))
    )
    scored = []
    for candidate in [*candidates, blank] if blank.basis.n_nodes <= MAX_NODES else candidates:
        start = _one_class(recipe, candidate, sample, Study())
        data = recipe.engine.batches(sample, torch.full((len(sample),), -1), start)
        fit = recipe.engine.run(start, data, Stage(f"trying {start.basis.n_nodes} nodes", 30, 1e-4, accelerate=True))
        scored.append(
            (count_parameters(start) * math.log(len(sample)) - 2 * fit.progress.log_likelihoods[-1], candidate)
        )
        best = min(range(len(scored)), key=lambda k: scored[k][0])
        if len(scored) - best > PATIENCE or scored[best][1].basis.n_nodes > most:
            break
    return scored[best][1] if scored else blank


def fit_classes(
    recipe: MixtureRecipe, blank: MixtureSSR, sample: Surfaces, rest: Batches | None
) -> tuple[Fit, Batches]:
    """The last run of EM, and the sample's batches. The search sees the sample, and that run all the subjects."""
    engine = recipe.engine
    settings = recipe.settings
    study = recipe.goal.study or Study()
    base = _one_class(recipe, blank, sample, study)
    unlabelled = torch.full((len(sample),), -1)
    data = engine.batches(sample, unlabelled, base)
    n_starts = max(settings.n_init, recipe.budget.repeats(STARTS))
    search = ClassSearch(engine, data, base, study.variances, n_starts)
    found, g = _search(recipe, search)

    everyone = data if rest is None else engine.batches(recipe.data.source, recipe.data.codes, base)
    fit = engine.run(found[g].fit.model, everyone, engine.final_stage(TOL / 10))
    probabilities = _probabilities(fit.model, everyone)
    model = fit.model.select(_by_size(probabilities))
    found[g] = found[g]._replace(fit=Fit(model, fit.progress))
    rows = [_row(own, everyone if k == g else data) for k, own in found.items()]
    if recipe.goal.template is None:
        design = model.design(sample[:: 1 + len(sample) // CURVATURE_SUBJECTS])
        recipe.calibration["classes"] = {
            "models": rows,
            "classification": _classification(probabilities[:, _by_size(probabilities)]),
            "covariance": parameter_covariance(model, design, everyone.n_surfaces).cpu(),
            "bounds": growth_part(model).bounds.cpu(),
        }
    recipe.calibration["outliers"] = outliers.calibrate(model, data)
    recipe.choices["shared_covariance"] = bool(model.covariance.tied)
    recipe.choices["classes_differ_in"] = found[g].form
    recipe.choices["shrinkage"] = float(model.covariance.strength)

    model.covariance = growth_part(model).as_dense()
    model.prior_means = model.means.clone()  # which a later partial_fit starts from
    return Fit(model.to(blank.means.dtype), fit.progress), engine.batches(sample, unlabelled, blank)


def _one_class(recipe: MixtureRecipe, blank: MixtureSSR, sample: Surfaces, study: Study) -> MixtureSSR:
    """Unfitted, in float64. With ``shrinkage=0`` it has no priors and no bounds, and so gives maximum likelihood."""
    if blank.basis.n_nodes > MAX_NODES or not isinstance(blank.covariance, DenseCovariance):
        raise InputError(
            f"latent classes take up to {MAX_NODES} nodes over all channels, not {blank.basis.n_nodes}: lower nodes"
        )
    labels = torch.zeros(len(sample), dtype=torch.long)
    hierarchy = Hierarchy(recipe, blank, first_kernel(recipe, blank, sample, labels), sample, labels)
    strength = KERNEL_STRENGTH if is_auto(recipe.settings.shrinkage) else float(recipe.settings.shrinkage)
    model = hierarchy.classes(Hyperparameters(strength=strength), converge=False)
    model = learning_noise(model, recipe, hierarchy.n_sites)
    if study.covariates or study.adjust_for:
        model.effects = CovariateEffects(1, study.covariates, study.adjust_for).to(model.means.device)
    model = model.double()
    assert isinstance(model.covariance, DenseCovariance)
    part = model.covariance = GrowthCovariance.like(model.covariance)
    part.tied.fill_(True)
    if strength:
        part.mean_precision = strength * part.targets[0].inverse()
        part.bounds = _bounds(recipe, model, sample).to(model.means)
    if model.effects is not None:
        model.effects.standardise(sample.covariates)
    return model


def _bounds(recipe: MixtureRecipe, model: MixtureSSR, sample: Surfaces) -> Tensor:
    """(2, d) standardised. A spline keeps within the range of its coefficients."""
    about = recipe.data.about
    channel = channel_numbers(sample.points, about)
    ends = []
    for c, quantity in enumerate(about.quantities):
        readings = sample.values[channel == c]
        low, high = evident_bounds(readings, quantity.bounds) if len(readings) > 1 else quantity.bounds
        offset, scale = model.linked_units(c)
        ends.append((torch.tensor([low, high] if low < high else [-torch.inf, torch.inf]).double() - offset) / scale)
    return torch.stack(ends, 1)[:, channel_numbers(model.basis.positions().cpu(), about)]


def _search(recipe: MixtureRecipe, search: ClassSearch) -> tuple[dict[int, Candidate], int]:
    """The best model of each number of classes that was tried, and the number to keep."""
    settings = recipe.settings
    given = recipe.goal.given_clusters or (None if settings.n_components == "auto" else int(settings.n_components))
    most = given or min(settings.max_components, max(1, search.data.n_surfaces // MIN_MEMBERS))
    found = {}
    for g in range(1, most + 1):
        found[g] = search.best_of(g)
        ranked = sorted(found, key=lambda g: found[g].bic)
        if not given and g - ranked[0] >= PATIENCE and g > PATIENCE + 1:
            break
    if given:
        return found, given
    recipe.searches["BIC"] = [(g, own.bic) for g, own in found.items()]
    recipe.choices["n_clusters"] = ranked[0]
    if len(ranked) > 1:
        recipe.choices["runner_up"] = ranked[1]
    return found, ranked[0]


def _probabilities(model: MixtureSSR, data: Batches) -> Tensor:
    return data.map(lambda block: model.responsibilities(block.design)).cpu()


def _by_size(probabilities: Tensor) -> Tensor:
    """(g,) the classes, the one with the most members first. Their summed probabilities break a tie."""
    sizes = torch.bincount(probabilities.argmax(1), minlength=probabilities.shape[1])
    return (sizes + probabilities.mean(0)).argsort(descending=True, stable=True)


def _classification(probabilities: Tensor) -> Tensor:
    """(g, g) the summed probabilities of the subjects that each class is given."""
    g = probabilities.shape[1]
    return probabilities.new_zeros(g, g).index_add(0, probabilities.argmax(1), probabilities)


def _row(candidate: Candidate, data: Batches) -> dict[str, Any]:
    """What the table of models says of one number of classes."""
    model = candidate.fit.model
    joint = data.map(lambda block: model.joint_log_prob(block.design)).cpu()
    sizes = torch.bincount(joint.argmax(1), minlength=model.n_components)
    return {
        "differ_in": candidate.form,
        "log_likelihood": float(joint.logsumexp(1).sum()),
        "parameters": candidate.n_parameters,
        "total_entropy": float(torch.special.entr(joint.softmax(1)).sum()),
        "sizes": sizes.sort(descending=True).values.tolist(),
        "starts": candidate.n_starts,
        "starts_at_best": candidate.n_at_best,
        "converged": candidate.fit.progress.converged,
    }
