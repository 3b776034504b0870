"""Choosing the ``Hyperparameters`` on held-out training data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from mssr_torch.errors import is_auto
from mssr_torch.execution.batches import Batches
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.learned.hierarchy import Hierarchy
from mssr_torch.models.mixture.fit.learned.hyperparameters import Hyperparameters, learned_part
from mssr_torch.models.mixture.fit.learned.kernel import Kernel, fit_kernel, local_moments
from mssr_torch.models.mixture.fit.learned.scorers import LabelScorer, Scorer, hold_out, negative_log_likelihood
from mssr_torch.models.mixture.fit.learned.structures import STRUCTURES
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe
from mssr_torch.selection.budget import FEW_COMPONENTS
from mssr_torch.selection.holdout import draw_rows, some_groups
from mssr_torch.selection.search import clearly_lower, line_search
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.batch import n_sites_read

STRENGTHS = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e4)
CLASS_STRENGTHS = (30.0, 200.0, 1500.0, math.inf)
STRETCHES = (0.18, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)
NOISES = (1 / 16, 1 / 4, 1.0, 4.0, 16.0, 64.0)
NOISE_FACTORS = tuple(2 ** (k / 6) for k in range(-18, 19))
COMPONENT_COUNTS = (3, 9, 27)
# A class with fewer surfaces for each node than this shares the pooled covariance, and so its factorisation.
MIN_SURFACES_A_NODE = 0.04
# All classes share the kernel. Each that takes part in its fit costs a factorisation, and this many are enough to
# classify. Fills depend on it more.
KERNEL_CLASSES = 5
# Fewer members than this cannot shape a covariance.
MIN_MEMBERS = 12
# Components that win only a tie must leave room for an ensemble of this many.
TIED_ROOM = 3
# How far the classes' shrinkage, which comes last, may overrun the search's budget.
OVERRUN = 1.5
# An ensemble slows every prediction, so it must gain this many standard errors.
ENSEMBLE_ERRORS = 2.0


def covariance_size(model: MixtureSSR) -> int:
    """How many numbers one component's covariance holds."""
    return learned_part(model).learned()[0].numel()


def seconds_each(blank: MixtureSSR, surfaces: Surfaces, width: float = math.inf) -> float:
    """The estimate for one of these surfaces under one component, if thinned to at most ``width`` readings."""
    points = max(1, int(min(width, float(surfaces.counts.double().mean()))))
    return 1e-6 * learned_part(blank).cost(points, n_sites_read(surfaces))


def first_kernel(recipe: MixtureRecipe, blank: MixtureSSR, surfaces: Surfaces, labels: Tensor) -> Kernel:
    """The kernel that a search starts from."""
    engine = recipe.engine
    settings = recipe.settings
    structure = STRUCTURES[blank.covariance.kind]
    moments = engine.processes.once(lambda: local_moments(blank, surfaces, labels))
    size = recipe.budget.kernel_surfaces(seconds_each(blank, surfaces) * structure.kernel_cost)
    one_in = math.ceil((int(labels.max()) + 1) / KERNEL_CLASSES) if recipe.goal.task == "classify" else 1
    has_turn = labels % one_in == 0
    few = has_turn.clone()
    few[has_turn] = draw_rows(labels[has_turn], size, engine.generator)
    length = None if is_auto(settings.kernel_range) else float(settings.kernel_range)
    kernel = fit_kernel(blank, *moments, engine.batches(surfaces[few], labels[few], blank), length)
    if is_auto(settings.noise):
        return structure.adjust_kernel(kernel, int(surfaces.counts.double().mean()))
    return kernel._replace(noise=float(settings.noise) / float(blank.scale) ** 2)


def _misfit(model: MixtureSSR, data: Batches, noise_factor: float) -> float:
    model = model.clone()
    model.noise_variance *= noise_factor
    return float(negative_log_likelihood(model, data).sum())


class Tuner:
    """Holds data out, fits the kernel, and then improves a plan one setting at a time.

    Args:
        blank: a model of one component a class.
        labels: (n,) classes; unlabelled surfaces take no part.
        scorer: of other surfaces, if some have been held out already.
    """

    def __init__(
        self, recipe: MixtureRecipe, blank: MixtureSSR, surfaces: Surfaces, labels: Tensor, scorer: Scorer | None = None
    ) -> None:
        self.recipe = recipe
        self.blank = blank
        self.structure = STRUCTURES[blank.covariance.kind]
        engine = recipe.engine
        settings = recipe.settings
        known = (labels >= 0).nonzero()[:, 0]
        surfaces = surfaces[labels >= 0]
        labels = labels[known]
        self.n_labelled = len(labels) + (0 if scorer is None else scorer.data.n_surfaces)
        size = recipe.budget.tuning_surfaces(seconds_each(blank, surfaces), self.structure.min_tuning_surfaces)
        size = min(size, self.structure.most_tuning_surfaces(blank, surfaces))
        keep = draw_rows(labels, size, engine.generator, at_least=5)
        surfaces = surfaces[keep]
        labels = labels[keep]
        if scorer is None:
            groups = some_groups(recipe.groups, known[keep])  # without a scorer, the surfaces are the recipe's sample
            scorer, surfaces, labels = hold_out(engine, blank, surfaces, labels, groups, recipe.goal.task == "classify")
        self.scorer = scorer
        kernel = first_kernel(recipe, blank, surfaces, labels)
        self.hierarchy = Hierarchy(recipe, blank, kernel, surfaces, labels)
        self.plan = self.structure.first_plan
        if blank.n_components > 1 and self._surfaces_a_node < 1:
            self.plan = replace(self.plan, class_strength=math.inf)  # too few for a class's own, until shown otherwise
        if not is_auto(settings.shrinkage):
            self.plan = replace(self.plan, strength=float(settings.shrinkage))
        self._models: dict[Hyperparameters, MixtureSSR] = {}
        self._losses: dict[Hyperparameters, Tensor] = {}

    @property
    def _surfaces_a_node(self) -> float:
        return self.n_labelled / (self.blank.n_components * self.blank.basis.n_nodes)

    def model(self, plan: Hyperparameters) -> MixtureSSR:
        """The plan's model on the tuning data."""
        plain = plan.uninflated()
        hierarchy = self.hierarchy
        if plain not in self._models:
            if plain == plan.of_classes():
                alike = (plan.class_strength is None) == (self.plan.class_strength is None)
                model = hierarchy.classes(plain, self._models.get(self.plan.of_classes()) if alike else None)
            else:
                model = hierarchy.trial_components(self.model(plan.of_classes()), hierarchy.sizes(plan.members))
            self._models[plain] = model
        return self.structure.inflate(self._models[plain], plan)

    def refitted(self, surfaces: Surfaces, labels: Tensor) -> MixtureSSR:
        """The chosen plan's model on other surfaces. The kernel's means are found anew, or they would leak."""
        plan = self.plan
        means = self.recipe.engine.processes.once(lambda: local_moments(self.blank, surfaces, labels)[0])
        hierarchy = Hierarchy(self.recipe, self.blank, self.hierarchy.kernel._replace(means=means), surfaces, labels)
        model = hierarchy.trial_components(hierarchy.classes(plan.of_classes()), hierarchy.sizes(plan.members))
        return self.structure.inflate(model, plan)

    def losses(self, plan: Hyperparameters) -> Tensor:
        if plan not in self._losses:
            self._losses[plan] = self.scorer.losses(self.model(plan))
        return self._losses[plan]

    def _adopt(self, plan: Hyperparameters) -> None:
        self.plan = plan
        needed = {plan.of_classes(), plan.uninflated()}
        self._models = {key: model for key, model in self._models.items() if key in needed}

    def _search(self, name: str, values: Sequence[float | None], seconds: float = math.inf) -> None:
        def changed(value: float | None) -> Hyperparameters:
            return replace(self.plan, **{name: value})  # type: ignore[arg-type]

        def loss(value: float | None) -> Tensor:
            affordable = self.hierarchy.spent < seconds or changed(value) in self._losses
            return self.losses(changed(value) if affordable else self.plan)

        if len(values) > 1:
            self._adopt(changed(line_search(values, getattr(self.plan, name), loss, clearly_lower)))

    def tune_classes(self) -> None:
        """The settings that a class's components share, the weightiest first, until the budget is spent."""
        settings = self.recipe.settings
        structure = self.structure
        several = self.blank.n_components > 1
        steps: list[tuple[str, Sequence[float]]] = [("amplitude", structure.amplitudes)]
        steps += [("strength", STRENGTHS)] if is_auto(settings.shrinkage) else []
        steps += [("stretch", STRETCHES)] if is_auto(settings.kernel_range) else []
        if self._noise_is_evident:
            self._fit_noise()
        elif is_auto(settings.noise):
            steps.append(("noise", NOISES))
        seconds = self.recipe.budget.search * structure.search_share
        if isinstance(self.scorer, LabelScorer) and self.recipe.budget.search_passes:
            self._search_nugget()  # or the other settings would stand in for it
        passes = self.recipe.budget.search_passes * self.hierarchy.pass_seconds(self.model(self.plan))
        seconds = min(seconds, self.hierarchy.spent + passes)
        several &= self._surfaces_a_node >= MIN_SURFACES_A_NODE
        if several and structure.first_plan.class_strength is None and self._surfaces_a_node < 2:
            self._search("class_strength", (None, math.inf))
        for name, values in steps:
            self._search(name, values, seconds)
        if several and self.plan.class_strength is not None:
            self._search("class_strength", CLASS_STRENGTHS, OVERRUN * seconds)
        if self._noise_is_evident:
            self._fit_noise()

    def tune_shrinkage(self) -> None:
        """Only the two settings that decide how well one Gaussian fills."""
        settings = self.recipe.settings
        for name, values, given in (("strength", STRENGTHS, settings.shrinkage), ("noise", NOISES, settings.noise)):
            if is_auto(given):
                self._search(name, values, self.recipe.budget.search / 4)

    @property
    def _noise_is_evident(self) -> bool:
        """Whether the basis is too coarse to pass through the readings, so that the likelihood can tell the noise.

        The error of fills cannot: it would use the noise only to shrink, and leave it several times too large.
        """
        settings = self.recipe.settings
        n_nodes = self.blank.basis.n_nodes
        # For curves, held-out subjects may have chosen fewer nodes than there are points.
        is_given = not is_auto(settings.nodes) or not isinstance(settings.basis, str) or self.blank.basis.plane.dim == 1
        # With fewer readings than entries, the covariance learns the noise by heart, and the likelihood sees none.
        is_determined = self.hierarchy.points_each * self.hierarchy.data.n_surfaces > n_nodes**2
        is_coarse = (self.hierarchy.n_sites if is_given and is_determined else self.hierarchy.points_each) > n_nodes
        return is_coarse and is_auto(settings.noise) and not isinstance(self.scorer, LabelScorer)

    def _fit_noise(self) -> None:
        """Take the noise under which the plan's model makes its own data likeliest."""
        model = self.model(self.plan)
        factor = line_search(NOISE_FACTORS, 1.0, partial(_misfit, model, self.hierarchy.data))
        plan = replace(self.plan, noise=self.plan.noise * factor)
        self.model(plan)  # while the present one is there to start from
        self._adopt(plan)

    def tune_components(self, most_each: float) -> None:
        """How local the components are, up to ``most_each`` a class, and how much to inflate them."""
        settings = self.recipe.settings
        n_classes = self.blank.n_components
        n = self.hierarchy.data.n_surfaces
        if not self.recipe.budget.is_low_effort and not self.hierarchy.moments_suffice:
            self._search_inflation()
        elif not self.recipe.budget.search_passes:  # which is quickest with one component a class
            self._search_nugget()
        if not is_auto(settings.n_components):
            self._adopt(replace(self.plan, members=1.0))
        else:
            typical = n / n_classes
            room = self.recipe.budget.covariance_numbers / covariance_size(self.blank)
            fitting = room / n_classes * n / self.n_labelled
            most_each = max(most_each * n / self.n_labelled, min(most_each, FEW_COMPONENTS))
            # Labels gain as much from an ensemble as from the smallest components, which take longest to try.
            if isinstance(self.scorer, LabelScorer) and fitting >= TIED_ROOM * COMPONENT_COUNTS[-2]:
                most_each = min(most_each, fitting / TIED_ROOM)
            most = min(most_each, settings.max_components, typical / MIN_MEMBERS, fitting)
            top = max(COMPONENT_COUNTS)
            counts = sorted({g for g in COMPONENT_COUNTS if g <= most} | ({int(most)} if 2 <= most < top else set()))
            counts = [g for g in counts if g == counts[-1] or 1.5 * g <= counts[-1]]
            if self.hierarchy.moments_suffice:  # which makes the most components as quick to try as the fewest
                counts = counts[-1:]
            self._search_members([math.inf, *(typical / g for g in counts)], typical / (fitting / TIED_ROOM))
            tried = [p for p in self._losses if replace(p, members=self.plan.members) == self.plan]
            self.recipe.searches[self.scorer.name] = [
                (max(1, round(typical / p.members)), float(self._losses[p].mean())) for p in tried
            ]
        self._search_inflation()
        if self._noise_is_evident and is_auto(settings.n_components):
            self._fit_noise()

    def _search_members(self, sizes: list[float], roomy: float) -> None:
        """Go on to ever smaller components.

        One step may gain too little to show, and all the data supports more components than the part here. So
        down to ``roomy`` members, a tie goes to the smaller ones, if those clearly beat a single component.
        """
        first = best = last = replace(self.plan, members=sizes[0])
        self.losses(first)
        for plan in (replace(self.plan, members=size) for size in sizes[1:]):
            if clearly_lower(self.losses(plan), self.losses(best)):
                best = plan
            elif plan.members < roomy or clearly_lower(self.losses(last), self.losses(plan)):
                break
            elif clearly_lower(self.losses(plan), self.losses(first)):
                best = plan
            last = plan
        self._adopt(best)

    def ensemble_helps(self) -> bool:
        """Whether the plan's components, averaged with those of a second partition, clearly score better."""
        plain = self.plan.uninflated()
        sizes = self.hierarchy.sizes(plain.members)
        if max(sizes) == 1:
            return False
        second = self.hierarchy.trial_components(self.model(plain.of_classes()), sizes)
        both = MixtureSSR.join([self.model(self.plan), self.structure.inflate(second, self.plan)], [1, 1])
        return clearly_lower(self.scorer.losses(both), self.losses(self.plan), ENSEMBLE_ERRORS)

    def _search_inflation(self) -> None:
        if self.blank.n_components == 1 or self._surfaces_a_node >= MIN_SURFACES_A_NODE:
            self._search("warp", self.structure.warps)
        self._search_nugget()

    def _search_nugget(self) -> None:
        if is_auto(self.recipe.settings.noise) and not self._noise_is_evident:
            self._search("nugget", self.structure.nuggets)
