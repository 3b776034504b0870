"""From surfaces to a fitted mixture: the steps that every kind of covariance shares."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.errors import InputError
from mssr_torch.execution.batches import Batches, Block
from mssr_torch.execution.isolation import isolated
from mssr_torch.models.markov import Links
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import Covariance
from mssr_torch.models.mixture.fit.domain import NodeRule, choose_basis
from mssr_torch.selection.holdout import draw_rows
from mssr_torch.selection.sample import Sample, stretches
from mssr_torch.selection.screening import screen
from mssr_torch.surfaces import Data, Description, Surfaces
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.goal import Goal
from mssr_torch.training.parameters import Settings
from mssr_torch.training.recipe import BaseRecipe
from mssr_torch.training.result import Result
from mssr_torch.training.run import Stage
from mssr_torch.training.settings import DEFAULT_CACHE, parse_bytes

# Data that had to stay on disk is too large for a cache to help much.
STREAMING_CACHE = "256MB"
# However rare a class is, the sample holds this many of its surfaces.
MIN_CLASS_SAMPLE = 20


def on_basis(blank: MixtureSSR, basis: Basis) -> MixtureSSR:
    """A blank model that standardises like the given one."""
    model = MixtureSSR(basis).to(blank.means.device, blank.means.dtype)
    model.link = blank.link
    model.offset = blank.offset.clone()
    model.scale = blank.scale.clone()
    return model


class MixtureRecipe(BaseRecipe, ABC):
    """One fit of one kind of mixture."""

    #: The value of ``covariance=`` that selects this recipe, and the kinds of ``Covariance`` that it fits.
    name: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]]
    node_rule: ClassVar[NodeRule]
    #: What ``memory_budget="auto"`` stands for.
    cache_size: ClassVar[str] = DEFAULT_CACHE
    #: The goal's chain, between the dates of the sample.
    chain: Links | None = None
    #: (k,) the groups of the sample, if the data has any.
    groups: Tensor | None = None

    @abstractmethod
    def covariance(self, basis: Basis) -> Covariance:
        """The covariance of one untrained component."""

    @abstractmethod
    def fit(self, blank: MixtureSSR, sample: Surfaces, labels: Tensor, rest: Batches | None) -> tuple[Fit, Batches]:
        """The model after its last run of EM, and the sample's batches. Fills in the three records.

        Args:
            blank: one standardised, untrained component.
            rest: all the surfaces, if the sample is not.
        """

    def solve(self) -> Result:
        """Fit a model from nothing. One that fills dated or geographic data learns nothing from its spikes."""
        source = self.data.source
        about = self.data.about
        if self.screens_spikes and self.goal.task == "impute" and (about.times or about.geographic):
            sample = Sample.of(source, about.times).surfaces
            if len(sample.values):
                self.data = replace(self.data, source=screen(source, about, self.link_for(sample))[0])
            self.calibration["screened"] = True
        return self.solve_as_given()

    @property
    def screens_spikes(self) -> bool:
        """A mixture that the user has specified, or that has classes, takes the readings as they are."""
        return not self.settings.asking_for_a_mixture() and not self.data.class_names

    def solve_as_given(self) -> Result:
        rows, sample = self.draw_sample()
        return self.solve_from(self.blank_for(sample), sample, rows)

    def draw_sample(self) -> tuple[Tensor, Surfaces]:
        """The (k,) rows that searches may look at, and their surfaces."""
        engine = self.engine
        source = self.data.source
        labels = self.data.codes
        cache_size = self.cache_size if isinstance(source, Surfaces) else STREAMING_CACHE
        engine.cache.budget = parse_bytes(self.settings.memory_budget, cache_size)
        size = self.budget.sample_size(source)
        if self.goal.chain is None or len(source) <= size:
            rows = draw_rows(labels, size, engine.generator, MIN_CLASS_SAMPLE).nonzero()[:, 0]
        else:  # dates drawn one by one would lose their neighbours
            in_order = torch.cat([self.goal.chain.pairs[0, :1], self.goal.chain.pairs[1]])
            rows = in_order[stretches(len(source), size)].sort().values
        self.groups = self.data.group_numbers(rows)
        sample = Surfaces.cat([source.take(part) for part in rows.split(1024)])
        if not sample.counts[(labels[rows] >= 0) | (not self.data.class_names)].any():
            raise InputError("the training surfaces have no observed value")
        return rows, sample

    def solve_from(self, blank: MixtureSSR, sample: Surfaces, rows: Tensor) -> Result:
        engine = self.engine
        source = self.data.source
        labels = self.data.codes
        self.groups = self.data.group_numbers(rows)
        self.chain = None if self.goal.chain is None else self.goal.chain.among(rows)
        rest = engine.batches(source, labels, blank) if len(rows) < len(source) else None
        with engine.agenda.part("fitting", 0.95, 60):
            fit, data = self.fit(blank, sample, labels[rows], rest)
        model = fit.model
        data = rest or data
        if self.goal.task == "cluster" and self.goal.given_clusters in (None, model.n_components):
            model.groups = torch.arange(model.n_components, device=engine.device)
        mean, best = self.summarise(model, data if self.data.class_names else data.without_classes())
        clusters = best if self.goal.task == "cluster" else None
        choices = self.describe(model) | self.choices
        return Result(model, fit.progress, mean, clusters, self.calibration, choices, self.searches)

    def summarise(self, model: MixtureSSR, data: Batches) -> tuple[float, Tensor]:
        """The log-likelihood a surface, and each one's likeliest group."""

        def of_block(block: Block) -> Tensor:
            joint = model.by_group(model.joint_log_prob(block.design, block.label, exact=False))
            return torch.stack([joint.logsumexp(1), joint.argmax(1)], 1)

        scores, best = data.map(of_block).T
        return float(scores.mean()), best.long()

    def update(self, model: Any, n_seen: int) -> Fit:
        """One pass of stepwise EM over new surfaces, for a model that has learned from ``n_seen``."""
        engine = self.engine
        model = model.clone().to(self.engine.device)
        stage = Stage("update", 1, final=True, stepwise=True, surfaces_before=n_seen)
        return engine.run(model, engine.batches(self.data.source, self.data.codes, model), stage)

    @classmethod
    def start(cls, blank: MixtureSSR, surfaces: Surfaces, labels: Tensor | None, seed: int) -> MixtureSSR:
        """An ``EMModule``'s start: all that an estimator would do for this model, up to its last run of EM."""
        g = blank.n_components
        surfaces = surfaces.with_values(surfaces.values.to(blank.means.dtype))
        if g > len(surfaces):
            raise InputError(f"n_components={g} is more than the number of surfaces ({len(surfaces)})")
        settings = Settings(covariance=cls.name, basis=blank.basis, n_components=g, max_iter=1, scale="linear")
        about = Description(channels=tuple(Description(str(c)) for c in range(blank.basis.n_channels)))
        data = Data(surfaces, about)
        if labels is not None:
            data = data.with_classes(labels, list(map(str, range(labels.max() + 1))))
        goal = Goal("cluster" if labels is None else "classify", template=blank)
        with isolated():
            model = cls(Engine(settings, seed), settings, data, goal).solve().model
        if labels is None:
            model.groups.zero_()
        if blank.effects is not None:
            model.effects = blank.effects.select(torch.arange(g))
            model.effects.standardise(surfaces.covariates)
        return model

    def blank_for(self, sample: Surfaces) -> MixtureSSR:
        """One standardised, untrained component."""
        settings = self.settings
        source = self.data.source
        template = self.goal.template
        basis = choose_basis(settings, self.node_rule, source.sites, sample, self.data.about)
        part = self.covariance(basis) if template is None else template.covariance.select(torch.tensor([0]))
        return self.standardised(MixtureSSR(basis, 1, part).to(self.engine.device, self.dtype), sample)
