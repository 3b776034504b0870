"""The paper's recipe: isotropic components, as many as forward selection keeps."""

import math

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.execution.batches import Batches
from mssr_torch.limits import check_memory
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import IsotropicCovariance
from mssr_torch.models.mixture.fit.clusters import fit_clusters, fit_components
from mssr_torch.models.mixture.fit.criteria import information_criterion
from mssr_torch.models.mixture.fit.domain import NodeRule
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe
from mssr_torch.models.mixture.fit.splitting import Splitter
from mssr_torch.selection import outliers
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.engine import Fit
from mssr_torch.training.run import Stage

# Searches, and passes over more than the sample, stop sooner than the last run on the sample.
TOL = 1e-5
ROUGH_TOL = 1e-4
# The cached design grows with the square of the nodes.
MAX_AUTO_NODES = 400
# With far fewer points than nodes, BIC keeps adding narrow components for surfaces that happen to show only
# background. They drag σ² down and mislead on fuller surfaces, so a class's components must each have
# this many readings a node, beyond the first few, and their means are held closer to the class's.
READINGS_PER_NODE = 50
ALWAYS_ALLOWED = 2
SPARSE_SHRINKAGE = 5.0


def _search_stage(name: str) -> Stage:
    return Stage(name, 100, ROUGH_TOL, accelerate=True)


class IsotropicRecipe(MixtureRecipe):
    name = "isotropic"
    kinds = ("isotropic",)
    # A node for every two pixels along each axis, as in the paper, or for every two scattered points.
    node_rule = NodeRule(
        pixels_a_node=2,
        affordable=lambda nodes, degree: math.prod(nodes) <= MAX_AUTO_NODES,
        for_scattered=lambda points, sites: np.clip(points / 2, 16, MAX_AUTO_NODES / 2),
        at_stations=False,
    )
    cache_size = "2GB"  # its designs are slow to rebuild

    def covariance(self, basis: Basis) -> IsotropicCovariance:
        part = IsotropicCovariance(basis, 1, self.settings.shared_noise)
        wanted = self.settings.n_components
        g = (1 if wanted == "auto" else wanted) * max(1, len(self.data.class_names))
        what = f"{g} components over {basis.n_nodes} nodes"
        check_memory(40 * g * basis.n_nodes**2, what, "lower n_components or nodes")
        return part

    def fit(self, blank: MixtureSSR, sample: Surfaces, labels: Tensor, rest: Batches | None) -> tuple[Fit, Batches]:
        engine = self.engine
        data = self.engine.batches(sample, labels, blank)
        fit = self._each_class(blank, data) if self.data.class_names else self._one_mixture(blank, data)
        self.calibration["outliers"] = outliers.calibrate(fit.model, data)
        if rest is not None:
            engine.cache.clear()
            fit = engine.run(fit.model, rest, engine.final_stage(ROUGH_TOL))
        return fit, data

    def _one_mixture(self, blank: MixtureSSR, data: Batches) -> Fit:
        settings = self.settings
        n_clusters = self.goal.given_clusters
        splitter = Splitter(self.engine)
        final = self.engine.final_stage(TOL)
        base = self._one_component(blank, data, "")
        wanted = 0 if settings.n_components == "auto" else settings.n_components
        if n_clusters and wanted > n_clusters:
            return fit_clusters(splitter, settings, base.model, data, n_clusters, wanted, final)
        if n_clusters or wanted:
            return fit_components(splitter, settings, base.model, data, [n_clusters or wanted], final)
        return self.engine.run(self._forward_selection(base, data, "").model, data, final)

    def _each_class(self, blank: MixtureSSR, data: Batches) -> Fit:
        engine = self.engine
        wanted = self.settings.n_components
        per_node = data.map(lambda block: block.design.counts) / blank.basis.n_nodes
        parts = []
        shares = []
        sparse = per_node.mean() < 0.5
        for label, name in enumerate(self.data.class_names):
            members = data.only(data.labels == label).without_classes()
            fit = self._one_component(blank, members, f"class {name}: ")
            if wanted == "auto":
                most = math.inf
                if sparse:
                    _part(fit.model).mean_shrinkage = SPARSE_SHRINKAGE
                    most = max(ALWAYS_ALLOWED, float(per_node[data.labels == label].sum()) / READINGS_PER_NODE)
                fit = self._forward_selection(fit, members, f"class {name}: ", most)
            else:
                sizes = [min(wanted, members.n_surfaces)]
                stage = _search_stage(f"class {name}")
                fit = fit_components(Splitter(engine), self.settings, fit.model, members, sizes, stage)
            fit.model.groups = torch.full_like(fit.model.groups, label)
            parts.append(fit.model)
            shares.append(members.n_surfaces)
        joined = MixtureSSR.join(parts, shares)
        if _part(joined).shared_noise:  # EM's promise holds only from a start that obeys the constraint
            joined.noise_variance.fill_(joined.weights @ joined.noise_variance)
        return engine.run(joined, data, engine.final_stage(TOL))

    def _one_component(self, blank: MixtureSSR, data: Batches, name: str) -> Fit:
        fit = self.engine.run(blank, data, _search_stage(f"{name}g=1"))
        fit.model.prior_means.copy_(fit.model.means)
        return fit

    def _forward_selection(self, fit: Fit, data: Batches, name: str, most: float = math.inf) -> Fit:
        """Add components until the criterion stops falling. Each size starts from the last with one split."""
        settings = self.settings
        n = data.n_surfaces
        splitter = Splitter(self.engine)

        def criterion(fit: Fit) -> float:
            return information_criterion(fit, n, settings.criterion)

        tried = self.searches[f"{name}{settings.criterion.upper()}"] = [(1, criterion(fit))]
        for g in range(2, int(min(settings.max_components, n, most)) + 1):
            starts = (splitter.split_widest(fit.model, data, rank=rank) for rank in range(settings.n_init))
            larger = min((self.engine.run(s, data, _search_stage(f"{name}g={g}")) for s in starts), key=criterion)
            tried.append((g, criterion(larger)))
            if tried[-1][1] >= tried[-2][1]:
                break
            fit = larger
        return fit


def _part(model: MixtureSSR) -> IsotropicCovariance:
    assert isinstance(model.covariance, IsotropicCovariance)
    return model.covariance
