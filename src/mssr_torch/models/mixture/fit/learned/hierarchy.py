"""The hierarchy of a learned covariance, each level the prior of the next: kernel, classes, components."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mssr_torch.errors import is_auto
from mssr_torch.execution.batches import Batches
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.clusters import KMEANS_TRIES
from mssr_torch.models.mixture.fit.learned.hyperparameters import Hyperparameters, learned_part
from mssr_torch.models.mixture.fit.learned.kernel import Kernel, apply_kernel
from mssr_torch.models.mixture.fit.learned.moments import ClassMoments
from mssr_torch.models.mixture.fit.learned.structures import STRUCTURES
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe
from mssr_torch.models.mixture.fit.splitting import Splitter
from mssr_torch.selection.budget import FEW_COMPONENTS
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.batch import n_sites_read
from mssr_torch.training.run import Stage

TOL = 1e-3
# Where components follow from the moments, the classes only have to recover the surfaces, and settle sooner.
MOMENTS_TOL = 1e-2
CLASS_ITERATIONS = 20
# EM's pace is about the share that is observed. A rough fit gets this many passes, divided by that share.
COMPLETE_PASSES = 1.5
# Where no setting is searched, features lead, and the labels hardly change after the first passes.
UNSEARCHED_PASSES = 0.5
UNSEARCHED_TOL = 0.1
# From a neighbouring setting's model, this many show which way a setting leads.
TRIAL_ITERATIONS = 2
# Summing a surface's statistics costs about this many times as much as measuring it under one component.
STATISTICS_COST = 2.0
# Small components are local, and need their own few directions more than the pooled ones. So the pooled covariance
# is worth one surface for every so many members, within these limits.
MEMBERS_A_PRIOR_SURFACE = 8
MIN_COMPONENT_STRENGTH = 2.0
MAX_COMPONENT_STRENGTH = 20.0


def untie(model: MixtureSSR, strength: float) -> None:
    """Give each component a covariance of its own, shrunk toward the one that its family shares now."""
    part = learned_part(model)
    part.anchor()
    part.tied.fill_(False)
    part.strength.fill_(strength)


@dataclass(frozen=True)
class PoolingSplitter(Splitter):
    """Pools a covariance over the copies of a component, and makes that the target of each one's own."""

    strength: float

    def settle(
        self, model: MixtureSSR, parents: Tensor, children: MixtureSSR, data: Batches, assignment: Tensor
    ) -> MixtureSSR:
        children.prior_means = model.means[parents]
        learned_part(children).separate(parents)
        learned_part(children).tied.fill_(True)
        children = super().settle(model, parents, children, data, assignment)
        untie(children, self.strength)
        return children


class Hierarchy:
    """Builds the model of a ``Hyperparameters`` on some surfaces.

    Attributes:
        spent: estimated seconds of work so far.
        moments_suffice: whether components go without EM. It lowers the error of fills, but hardly that of labels.
    """

    def __init__(
        self, recipe: MixtureRecipe, blank: MixtureSSR, kernel: Kernel, surfaces: Surfaces, labels: Tensor
    ) -> None:
        self.engine = recipe.engine
        self.settings = recipe.settings
        self.budget = recipe.budget
        self.blank = blank
        self.kernel = kernel
        self.structure = STRUCTURES[blank.covariance.kind]
        self.data = self.engine.batches(surfaces, labels, blank)
        self.points_each = int(surfaces.counts.double().mean())
        self.n_sites = n_sites_read(surfaces)
        self.spent = 0.0
        self.moments_suffice = self.structure.has_moments and recipe.goal.task == "classify"
        self.moments_suffice &= is_auto(self.settings.n_components) and is_auto(self.settings.tol)
        self._moments: ClassMoments | None = None

    def only(self, keep: Tensor) -> "Hierarchy":
        """The same on the surfaces where (n,) ``keep`` is True."""
        other = copy.copy(self)
        other.data = self.data.only(keep)
        other._moments = None
        return other

    def pass_seconds(self, model: MixtureSSR, components_each: float = 1.0) -> float:
        """The estimate for a pass in which each surface meets that many components."""
        part = learned_part(model)
        solves = self.data.n_surfaces * (components_each + STATISTICS_COST) * part.cost(self.points_each, self.n_sites)
        return 1e-6 * (solves + model.n_components * part.overhead())

    def can_reassign(self, model: MixtureSSR, components_each: float) -> bool:
        """Whether EM should revisit the k-means assignment."""
        extra = self.pass_seconds(model, components_each) - self.pass_seconds(model)
        return self.budget.allows_reassignment(self.points_each, extra)

    def tolerance(self, model: MixtureSSR, components_each: float = 1.0) -> float:
        if self.moments_suffice and not self.budget.search_passes:
            return UNSEARCHED_TOL
        loosened = TOL * self.budget.loosening(self.pass_seconds(model, components_each))
        return max(loosened, MOMENTS_TOL) if self.moments_suffice else loosened

    @property
    def share_read(self) -> float:
        return max(1, self.points_each) / max(1, self.n_sites)

    def rough_stage(self, name: str, tol: float, complete_passes: float = COMPLETE_PASSES) -> Stage:
        """For a model that only serves another, and gains nothing from settling."""
        passes = min(CLASS_ITERATIONS, math.ceil(complete_passes / self.share_read))
        return Stage(name, passes, tol, accelerate=True, scored=False)

    def _converge(self, model: MixtureSSR, name: str, data: Batches, is_warm: bool) -> MixtureSSR:
        stage = Stage(name, CLASS_ITERATIONS, self.tolerance(model), accelerate=True)
        if not self.budget.search_passes:
            stage = self.rough_stage(name, stage.tol, UNSEARCHED_PASSES)
        if is_warm and self.budget.search_passes < math.inf:
            stage = Stage(name, TRIAL_ITERATIONS, accelerate=True, scored=False, extrapolate=False)
        fit = self.engine.run(model, data, stage)
        self.spent += len(fit.progress.objectives) * self.pass_seconds(model)
        return fit.model

    def classes(self, plan: Hyperparameters, start: MixtureSSR | None = None, converge: bool = True) -> MixtureSSR:
        """One component a class, warm-started from an earlier such model if there is one.

        Without ``converge``, the last run of EM is left to the caller.
        """
        k = self.kernel
        kernel = Kernel(k.means, k.deviation * plan.amplitude, k.length * plan.stretch, k.noise * plan.noise)
        model = apply_kernel(self.blank, kernel, pooled=plan.class_strength is not None)
        learned_part(model).strength.fill_(plan.strength)
        labelled = self.data.only(self.data.labels >= 0)
        if start is not None and self.structure.can_resume(start, labelled.n_surfaces):
            model.means.copy_(start.means)
            model.weights.copy_(start.weights)
            learned_part(model).start_from(start.covariance)
        else:
            self.structure.initialise(model, labelled)
        if plan.class_strength is not None and plan.class_strength < math.inf:
            model = self._converge(model, "pooled covariance", labelled, start is not None)
            untie(model, plan.class_strength)
        return self._converge(model, "covariance", labelled, start is not None) if converge else model

    def sizes(self, members: float) -> list[int]:
        """How many components each class gets: as the user asked, or one for every ``members`` surfaces."""
        wanted = self.settings.n_components
        labels = self.data.labels
        counts = torch.bincount(labels[labels >= 0]).tolist()
        if wanted != "auto":
            return [min(int(wanted), count) for count in counts]
        return [min(self.settings.max_components, max(1, round(count / members))) for count in counts]

    def _strength(self, sizes: list[int]) -> float:
        """How many surfaces the covariance pooled in a class is worth to each of its components."""
        strength = self.data.n_surfaces / sum(sizes) / MEMBERS_A_PRIOR_SURFACE
        return min(MAX_COMPONENT_STRENGTH, max(MIN_COMPONENT_STRENGTH, strength))

    def splitter(self, sizes: list[int]) -> Splitter:
        return PoolingSplitter(self.engine, self._strength(sizes))

    def _partition(self, base: MixtureSSR, sizes: list[int], tries: int = 1) -> tuple[ClassMoments, Tensor]:
        if self._moments is None or self._moments.base is not base:
            self._moments = ClassMoments(base, self.data)
        moments = self._moments
        # Many components only have to cover a class, and tell its label as well wherever their borders fall.
        is_rough = self.moments_suffice and max(sizes) > FEW_COMPONENTS
        method = self.settings.initialiser("rough" if is_rough else "kmeans")
        return moments, self.splitter(sizes).subdivide(moments.parent, moments.coefficients, sizes, method, tries)

    def _split(self, base: MixtureSSR, sizes: list[int], tries: int = 1) -> tuple[MixtureSSR, Tensor]:
        moments, assignment = self._partition(base, sizes, tries)
        return self.splitter(sizes).split(base, self.data, sizes, assignment, moments.coefficients), assignment

    def tied_components(self, base: MixtureSSR, g: int) -> MixtureSSR:
        """g components with one covariance between them, after a few iterations."""
        model, assignment = self._split(base, [g], KMEANS_TRIES)
        part = learned_part(model)
        kernel = learned_part(base)
        part.targets = kernel.targets
        part.strength = kernel.strength
        part.tied.fill_(True)
        fixed = None if self.can_reassign(model, g) else assignment
        return self.engine.step(model, self.data, f"trying g={g}", fixed, 3)

    def components(self, base: MixtureSSR, sizes: list[int]) -> tuple[MixtureSSR, Tensor | None]:
        """Starting components, and the k-means assignment if EM cannot afford to revisit it."""
        if self.structure.has_moments:
            moments, assignment = self._partition(base, sizes)
            model = moments.components(sizes, assignment, self._strength(sizes))
        else:
            model, assignment = self._split(base, sizes)
        self.spent += 2 * self.pass_seconds(model)
        unlabelled = float((self.data.labels < 0).double().mean())
        each = model.n_components * (unlabelled + (1 - unlabelled) / len(sizes))
        return model, None if self.can_reassign(model, each) else assignment

    def trial_components(self, base: MixtureSSR, sizes: list[int]) -> MixtureSSR:
        """Components after only as many iterations as a comparison needs."""
        if max(sizes) == 1:
            return base
        model, assignment = self.components(base, sizes)
        if self.moments_suffice:
            return model
        times, each = (3, max(sizes)) if assignment is None else (1 if self.structure.has_moments else 2, 1)
        self.spent += times * self.pass_seconds(model, each)
        return self.engine.step(model, self.data, f"trying g={max(sizes)}", assignment, times)
