"""The recipe for the learned covariance: three levels, each the prior of the next.

1. A Matérn kernel scaled by the local standard deviation.
2. A covariance for each class, or one pooled over the classes.
3. A covariance for each component.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mssr_torch.models import MixtureSSR
from mssr_torch.models.covariance import DenseCovariance, FactorCovariance, LearnedCovariance
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.batches import Batches
from mssr_torch.training.engine import Engine
from mssr_torch.training.initialise import branch, describe, release, subdivide
from mssr_torch.training.kernel import Kernel, apply_kernel
from mssr_torch.training.loop import Stage

TOL = 1e-3
MAX_FACTORS = 64
# Seconds, as ``LearnedCovariance.cost`` estimates them, that a pass over all components may take.
FREE_PASS = 0.7


@dataclass(frozen=True)
class Plan:
    """The settings that held-out data decides. Those of the kernel multiply its fitted values."""

    strength: float = 30.0  # of the kernel
    stretch: float = 1.0  # of its range
    amplitude: float = 1.0  # of its standard deviation
    noise: float = 1.0
    class_strength: float | None = None  # of the pooled covariance; None shrinks each class to its own kernel
    members: float = math.inf  # surfaces a component
    warp: float = 0.0
    blur: float = 0.0  # noise added after EM, as a share of the data's variance

    def level_two(self) -> "Plan":
        return replace(self, members=math.inf, warp=0.0, blur=0.0)


class Levels:
    """Builds the model of a ``Plan`` on some surfaces."""

    def __init__(self, engine: Engine, blank: MixtureSSR, kernel: Kernel, surfaces: Surfaces, labels: Tensor) -> None:
        self.engine, self.blank, self.kernel = engine, blank, kernel
        self.data = engine.batches(surfaces, labels, blank)
        self.width, self.n_sites = int(surfaces.counts.double().mean()), len(surfaces.site.unique())
        #: Estimated seconds of work so far.
        self.spent = 0.0
        self._described: tuple[MixtureSSR, Tensor, Tensor] | None = None

    def only(self, keep: Tensor) -> "Levels":
        """The same on the surfaces where (n,) ``keep`` is True."""
        other = copy.copy(self)
        other.data, other._described = self.data.only(keep), None
        return other

    def pass_cost(self, model: MixtureSSR, components_each: float = 1.0) -> float:
        """Estimated seconds for a pass in which each surface meets that many components."""
        part = model.covariance
        assert isinstance(part, LearnedCovariance)
        solves = self.data.n_surfaces * (components_each + 0.8) * part.cost(self.width, self.n_sites)
        return 1e-6 * (solves + model.n_components * part.overhead())

    def affordable(self, model: MixtureSSR, components_each: float) -> bool:
        """Whether EM should revisit assignments. With many points a surface they hardly move anyway."""
        return self.width <= 100 and self.pass_cost(model, components_each) - self.pass_cost(model) <= FREE_PASS

    def tolerance(self, model: MixtureSSR, components_each: float = 1.0) -> float:
        """Looser where passes are dear, since late iterations change predictions little."""
        return TOL * min(30.0, max(1.0, 10 * self.pass_cost(model, components_each)))

    def _converge(self, model: MixtureSSR, name: str, data: Batches | None = None) -> MixtureSSR:
        stage = Stage(name, 20, self.tolerance(model), accelerate=True)
        fit = self.engine.run(model, data or self.data, stage)
        self.spent += len(fit.progress.objectives) * self.pass_cost(model)
        return fit.model

    def classes(self, plan: Plan, start: MixtureSSR | None = None, converge: bool = True) -> MixtureSSR:
        """Level 2: one component a class, warm-started from an earlier such model if there is one.

        Without ``converge``, the last run of EM is left to the caller.
        """
        k, pooled = self.kernel, plan.class_strength is not None
        kernel = Kernel(k.means, k.deviation * plan.amplitude, k.length * plan.stretch, k.noise * plan.noise)
        model = apply_kernel(self.blank, kernel, pooled)
        part = model.covariance
        assert isinstance(part, LearnedCovariance)
        part.strength.fill_(plan.strength)
        labelled = self.data.only(self.data.labels >= 0)
        if start is not None and not self._needs_more_factors(start):
            model.means.copy_(start.means)
            model.weights.copy_(start.weights)
            part.start_from(start.covariance)
        elif isinstance(part, FactorCovariance):
            part.set_factors(self._principal_axes(model, labelled))
        if plan.class_strength is not None and plan.class_strength < math.inf:
            model = self._converge(model, "pooled covariance", labelled)
            release(model, plan.class_strength)
        return self._converge(model, "covariance", labelled) if converge else model

    def _needs_more_factors(self, model: MixtureSSR) -> bool:
        return isinstance(model.covariance, FactorCovariance) and model.covariance.factors.shape[1] < self._n_factors()

    def _n_factors(self) -> int:
        return min(MAX_FACTORS, max(1, int((self.data.labels >= 0).sum()) // 2))

    def _principal_axes(self, model: MixtureSSR, data: Batches) -> Tensor:
        """(q, d) starting factors: the principal components of the kriged surfaces."""
        parent, features = describe(model, data)
        centred = (features - model.means.cpu()[parent])[:: 1 + len(features) // 1500].double()
        q = self._n_factors()

        def compute() -> Tensor:
            vectors = torch.linalg.eigh(centred @ centred.T).eigenvectors[:, -q:]
            vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
            return vectors.T @ centred / math.sqrt(len(centred))

        return self.engine.world.once(compute)

    def sizes(self, members: float) -> list[int]:
        """How many components each class gets: as the user asked, or one for every ``members`` surfaces."""
        wanted, labels = self.engine.settings.n_components, self.data.labels
        counts = torch.bincount(labels[labels >= 0]).tolist()
        if wanted != "auto":
            return [min(int(wanted), count) for count in counts]
        return [min(self.engine.settings.max_components, max(1, round(count / members))) for count in counts]

    def component_strength(self, sizes: list[int]) -> float:
        """Small components are local: they need their own few directions more than the pooled ones."""
        return min(20.0, max(2.0, self.data.n_surfaces / sum(sizes) / 8))

    def _branch(self, base: MixtureSSR, sizes: list[int], tries: int = 1) -> tuple[MixtureSSR, Tensor]:
        if self._described is None or self._described[0] is not base:
            self._described = base, *describe(base, self.data)
        _, parent, features = self._described
        method = self.engine.settings.initialiser("kmeans")
        assignment = subdivide(self.engine, parent, features, sizes, method, tries)
        return branch(
            self.engine, base, self.data, sizes, assignment, features, self.component_strength(sizes)
        ), assignment

    def tied_components(self, base: MixtureSSR, g: int) -> MixtureSSR:
        """g components with one covariance between them, after a few iterations."""
        model, assignment = self._branch(base, [g], tries=4)
        part, kernel = model.covariance, base.covariance
        assert isinstance(part, LearnedCovariance) and isinstance(kernel, LearnedCovariance)
        part.targets, part.strength = kernel.targets, kernel.strength
        part.tied.fill_(True)
        return self.engine.step(model, self.data, f"trying g={g}", None if self.affordable(model, g) else assignment, 3)

    def components(self, base: MixtureSSR, sizes: list[int]) -> tuple[MixtureSSR, Tensor | None]:
        """The start of level 3, and the k-means assignment if EM cannot afford to revisit it."""
        model, assignment = self._branch(base, sizes)
        self.spent += 2 * self.pass_cost(model)
        unlabelled = float((self.data.labels < 0).double().mean())
        each = model.n_components * (unlabelled + (1 - unlabelled) / len(sizes))
        return model, None if self.affordable(model, each) else assignment

    def trial_components(self, base: MixtureSSR, sizes: list[int]) -> MixtureSSR:
        """Level 3 with only as many iterations as a comparison needs."""
        if max(sizes) == 1:
            return base
        model, assignment = self.components(base, sizes)
        times, each = (4, max(sizes)) if assignment is None else (2, 1)
        self.spent += times * self.pass_cost(model, each)
        return self.engine.step(model, self.data, f"trying g={max(sizes)}", assignment, times)


def widen(model: MixtureSSR, plan: Plan) -> MixtureSSR:
    """The model with the plan's warp and added noise, which make room for surfaces unlike those seen."""
    if not plan.warp and not plan.blur:
        return model
    model = model.clone()
    model.noise_variance += plan.blur
    if plan.warp:
        assert isinstance(model.covariance, DenseCovariance)
        model.covariance.warp(model.means, plan.warp)
    return model


def describe_plan(plan: Plan, model: MixtureSSR, kernel: Kernel) -> dict[str, Any]:
    """The plan under the names of the estimators' parameters."""
    choices: dict[str, Any] = {"kernel_range": kernel.length * plan.stretch, "shrinkage": plan.strength}
    if plan.class_strength is not None and model.n_groups > 1:
        choices["class_shrinkage"] = "pooled" if plan.class_strength == math.inf else plan.class_strength
    if isinstance(model.covariance, FactorCovariance):
        return choices | {"factors": model.covariance.factors.shape[1]}
    return choices | {"warp": plan.warp}
