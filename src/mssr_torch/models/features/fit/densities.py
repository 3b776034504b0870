"""Finding out whether gradients and warped copies help to tell surfaces apart, and fitting a model of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from mssr_torch.models.features import GradientFeatures
from mssr_torch.models.features.fit.recovery import Recovery
from mssr_torch.models.features.mixture_discriminant import MixtureDiscriminant, along_axes
from mssr_torch.models.mixture.fit.partition import leading_axes, rough_kmeans
from mssr_torch.numerics import linalg, threads
from mssr_torch.selection.budget import Budget
from mssr_torch.selection.search import clearly_lower, line_search
from mssr_torch.selection.stacking import stacking_weights
from mssr_torch.surfaces import Source, Surfaces

T = TypeVar("T")

AXES = 128
# A class gets a component for every so many vectors, up to this many, in each of a few partitions that are averaged.
MEMBERS = 300
MAX_COMPONENTS = 16
PARTITIONS = 3
# How many vectors the covariance pooled within a class is worth to each of its components.
POOLED_STRENGTH = 200.0
# What is added to that covariance's diagonal, as a share of its mean.
RIDGES = (0.03, 0.1, 0.4, 1.5, 6.0)
FIRST_RIDGE = 0.4
MAX_COPIES = 12
TRIAL_COPIES = 2
# Surfaces of more nodes than this take longer to copy, and get fewer copies.
CHEAP_NODES = 256
# Among a few errors a gain is hard to show. So where gradients lead, copies go only if they do this much harm, in
# standard errors.
HARM = 2.0


@dataclass(frozen=True)
class FeatureSettings:
    ridge: float = FIRST_RIDGE
    copies: int = 0
    partitions: int = 1


class Reduced(NamedTuple):
    """Features along their leading axes."""

    centre: Tensor
    axes: Tensor

    @classmethod
    def of(cls, features: Tensor) -> "Reduced":
        return cls(*leading_axes(features, AXES)[:2])

    def __call__(self, features: Tensor) -> Tensor:
        return along_axes(features, *self)


def fit_components(
    points: Tensor, labels: Tensor, plan: FeatureSettings, seed: int, reduced: Reduced
) -> MixtureDiscriminant:
    """Of (n, p) reduced features with (n,) classes: k-means within each class, and moments shrunk to the class's."""
    variance = points.square().mean()
    least = 1e-4 * variance + 1e-12  # for a class of one, or of copies

    def fit(label: int) -> tuple[Tensor, ...]:
        own = points.index_select(0, (labels == label).nonzero()[:, 0])
        members = list[Tensor]()
        size = max(1, min(MAX_COMPONENTS, len(own) // MEMBERS))
        for k in range(repeats := plan.partitions if size > 1 else 1):
            part = rough_kmeans(own, size, seed + k)
            members += own.index_select(0, part.argsort(stable=True)).split(part.unique(return_counts=True)[1].tolist())
        counts = own.new_tensor([len(x) for x in members])
        means = torch.stack([x.mean(0) for x in members])
        scatter = torch.stack([(x - mean).T @ (x - mean) for x, mean in zip(members, means, strict=True)])
        pooled = scatter.sum(0) / counts.sum()
        # A few vectors say little of their class's spread.
        spread = torch.lerp(variance, pooled.diagonal().mean(), len(own) / (len(own) + 5))
        pooled.diagonal().add_(plan.ridge * spread + least)
        covariances = (scatter + POOLED_STRENGTH * pooled) / (counts + POOLED_STRENGTH)[:, None, None]
        return torch.full_like(counts, label).long(), counts / repeats, means, linalg.whitener(covariances)

    groups, counts, means, whiteners = map(
        torch.cat, zip(*threads.each(fit, labels.unique().tolist(), points), strict=True)
    )
    return MixtureDiscriminant(*reduced, groups, counts / (1 + plan.copies), means, whiteners)


class DensitySearch:
    """Tries densities of the gradients of a sample's recovered images.

    Attributes:
        intensities, gradients: (n, d) the recovered coefficients, and their (n, f) features.
    """

    # After ``tune``:
    held: Tensor
    trial: MixtureDiscriminant  # has not seen the held surfaces
    copies_help: bool  # clearly
    leads: bool  # whether the gradients are clearly better than the intensities under the same model

    def __init__(self, recovery: Recovery, budget: Budget, sample: Surfaces) -> None:
        self.recovery = recovery
        self.engine = recovery.engine
        self.budget = budget
        self.plan = FeatureSettings()
        self.features = GradientFeatures(recovery.model.basis).to(recovery.model.means.dtype)
        self.intensities = recovery.coefficients(sample)
        self.gradients = self.features(self.intensities)

    def _copy(self, intensities: Tensor, generator: torch.Generator, reduced: Reduced | None = None) -> Tensor:
        """The features of a warped copy of each of (n, d) intensities."""
        order = torch.randperm(len(intensities), generator=generator)  # or neighbours would always share a warp
        return self.features(intensities.index_select(0, order), generator, reduced).index_select(0, order.argsort())

    def _once(self, compute: Callable[[int], T]) -> T:
        seed = self.engine.seed()
        found = self.engine.processes.once(lambda: compute(seed))
        self.engine.agenda.step()
        return found

    def tune(self, labels: Tensor, held: Tensor) -> None:
        """Choose the plan."""
        train = ~held & (labels >= 0)
        tried = dict[FeatureSettings, tuple[Tensor, MixtureDiscriminant]]()

        def reduce(features: Tensor) -> tuple[Reduced, Tensor]:
            own = features[train]
            reduced = Reduced.of(own)
            return reduced, reduced(own)

        def judge(
            features: Tensor, plan: FeatureSettings, reduced: Reduced, own: Tensor
        ) -> tuple[Tensor, MixtureDiscriminant]:
            def compute(seed: int) -> MixtureDiscriminant:
                generator = torch.Generator().manual_seed(seed)
                copies = (self._copy(self.intensities[train], generator, reduced) for _ in range(plan.copies))
                points = torch.cat([own, *copies])
                return fit_components(points, labels[train].repeat(1 + plan.copies), plan, seed, reduced)

            components = self._once(compute)
            return stacking_weights(components(features[held])[None], labels[held])[1], components

        def losses(**change: float) -> Tensor:
            if (plan := replace(self.plan, **change)) not in tried:  # type: ignore[arg-type]
                tried[plan] = judge(self.gradients, plan, *of_gradients)
            return tried[plan][0]

        of_gradients, of_intensities = self._once(
            lambda _: threads.each(reduce, (self.gradients, self.intensities), train)
        )
        self.plan = replace(self.plan, ridge=line_search(RIDGES, FIRST_RIDGE, lambda r: losses(ridge=r), clearly_lower))
        self.held = held
        self.leads = clearly_lower(losses(), judge(self.intensities, self.plan, *of_intensities)[0])
        copied = losses(copies=TRIAL_COPIES)
        if not clearly_lower(losses(), copied, HARM) if self.leads else clearly_lower(copied, losses()):
            self.plan = replace(self.plan, copies=TRIAL_COPIES)
        self.trial = tried[self.plan][1]
        self.copies_help = clearly_lower(copied, losses(copies=0))

    def final_fit(
        self, labels: Tensor, more: tuple[Source, Tensor] | None, is_alone: bool
    ) -> Callable[[], MixtureDiscriminant]:
        """What fits the plan's model to the labelled part of the sample, and to ``more`` surfaces with their labels.

        Unless the model ``is_alone``, copies must have shown their worth to grow. The function needs the engine
        no more, so one process may call it alone.
        """
        intensities, gradients, labels = (x[labels >= 0] for x in (self.intensities, self.gradients, labels))
        if more is not None:
            intensities = torch.cat([intensities, self.recovery.coefficients(more[0])])
            gradients = torch.cat([gradients, self.features(intensities[len(gradients) :])])
            labels = torch.cat([labels, more[1]])
        room = self.budget.slope_surfaces * min(1.0, CHEAP_NODES / intensities.shape[1]) ** 0.5
        copies = min(self.budget.repeats(MAX_COPIES), round(room / len(labels)) - 1)
        copies = max(0, copies) if self.plan.copies else 0
        copies = copies if is_alone or self.copies_help else min(copies, TRIAL_COPIES)
        partitions = self.budget.repeats(PARTITIONS)
        self.plan = replace(self.plan, copies=copies, partitions=partitions)
        intensities = intensities if copies else torch.empty(0)  # they are large, and only copies need them

        def compute(seed: int) -> MixtureDiscriminant:
            generator = torch.Generator().manual_seed(seed)
            classes = labels.repeat(1 + copies)
            first = torch.cat([gradients, self._copy(intensities, generator)]) if copies else gradients
            reduced = Reduced.of(first)
            points = torch.cat(
                [reduced(first), *(self._copy(intensities, generator, reduced) for _ in range(copies - 1))]
            )
            return fit_components(points, classes, self.plan, seed, reduced)

        return partial(compute, self.engine.seed())

    def scores(self, surfaces: Surfaces | None) -> Tensor:
        """(n, classes) under the trial, which has not seen the held surfaces; given None, for those."""
        if surfaces is None:
            return self.trial(self.gradients[self.held])
        return self.trial(self.features(self.recovery.coefficients(surfaces)))
