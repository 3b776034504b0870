"""The paper's recipe: isotropic components, as many as forward selection keeps."""

import math

import torch

from mssr_torch.models import MixtureSSR
from mssr_torch.models.covariance import IsotropicCovariance
from mssr_torch.training.batches import Batches
from mssr_torch.training.clusters import fit_clusters, fit_components
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.initialise import split_widest
from mssr_torch.training.loop import Stage
from mssr_torch.training.settings import is_auto

TOL = 1e-5
SEARCH_TOL = 1e-4
# With far fewer points than nodes, BIC keeps adding narrow components for surfaces that happen to show only
# background. They drag σ² down and mislead on fuller surfaces, so a class's components must each have
# this many readings a node, beyond the first few, and their means are held closer to the class's.
READINGS_PER_NODE, ALWAYS_ALLOWED, SPARSE_SHRINKAGE = 50, 2, 5.0


def criterion(fit: Fit, n_surfaces: int, name: str) -> float:
    """BIC, or ICL, which also charges for the entropy of the responsibilities (eq. 34)."""
    deviance = -2 * fit.progress.log_likelihoods[-1] + 2 * (name == "icl") * fit.progress.entropy
    return deviance + fit.model.n_parameters * math.log(n_surfaces)


def _search_stage(name: str) -> Stage:
    return Stage(name, 100, SEARCH_TOL, accelerate=True)


def _one_family(engine: Engine, blank: MixtureSSR, data: Batches, name: str) -> Fit:
    fit = engine.run(blank, data, _search_stage(f"{name}g=1"))
    fit.model.prior_means.copy_(fit.model.means)
    return fit


def _forward_selection(engine: Engine, fit: Fit, data: Batches, name: str, most: float = math.inf) -> Fit:
    """Add components until the criterion stops falling. Each size starts from the last with one split."""
    settings, n = engine.settings, data.n_surfaces
    tried = engine.searches[f"{name}{settings.criterion.upper()}"] = [(1, criterion(fit, n, settings.criterion))]
    for g in range(2, int(min(settings.max_components, n, most)) + 1):
        stage = _search_stage(f"{name}g={g}")
        starts = (split_widest(engine, fit.model, data, rank=rank) for rank in range(settings.n_init))
        larger = min(
            (engine.run(start, data, stage) for start in starts), key=lambda f: criterion(f, n, settings.criterion)
        )
        tried.append((g, criterion(larger, n, settings.criterion)))
        if tried[-1][1] >= tried[-2][1]:
            break
        fit = larger
    return fit


def fit_paper(engine: Engine, blank: MixtureSSR, data: Batches, names: list[str], n_clusters: int | None) -> Fit:
    """Fit one mixture for each of the classes ``names``, or one in all if there are none."""
    wanted, final = engine.settings.n_components, engine.final_stage(TOL)
    if not names:
        base = _one_family(engine, blank, data, "")
        if n_clusters and not is_auto(wanted) and wanted > n_clusters:
            return fit_clusters(engine, base.model, data, n_clusters, wanted, final)
        if n_clusters or not is_auto(wanted):
            return fit_components(engine, base.model, data, [n_clusters or wanted], final)
        return engine.run(_forward_selection(engine, base, data, "").model, data, final)
    per_node = data.map(lambda block: block.design.counts) / blank.basis.n_nodes
    parts, shares, sparse = [], [], per_node.mean() < 0.5
    for label, name in enumerate(names):
        members = data.only(data.labels == label).without_classes()
        fit = _one_family(engine, blank, members, f"class {name}: ")
        if is_auto(wanted):
            most = math.inf
            if sparse and isinstance(fit.model.covariance, IsotropicCovariance):
                fit.model.covariance.mean_shrinkage = SPARSE_SHRINKAGE
                most = max(ALWAYS_ALLOWED, float(per_node[data.labels == label].sum()) / READINGS_PER_NODE)
            fit = _forward_selection(engine, fit, members, f"class {name}: ", most)
        else:
            stage = _search_stage(f"class {name}")
            fit = fit_components(engine, fit.model, members, [min(wanted, members.n_surfaces)], stage)
        fit.model.groups = torch.full_like(fit.model.groups, label)
        parts.append(fit.model)
        shares.append(members.n_surfaces)
    joined = MixtureSSR.join(parts, shares)
    if engine.settings.shared_noise:  # EM's promise holds only from a start that obeys the constraint
        joined.noise_variance.fill_(joined.weights @ joined.noise_variance)
    return engine.run(joined, data, final)
