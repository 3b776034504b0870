"""From surfaces to a fitted model: the steps that every kind of model shares."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.errors import InputError, is_auto
from mssr_torch.models import MixtureSSR
from mssr_torch.models.covariance import Covariance
from mssr_torch.models.link import ChannelLink, Link
from mssr_torch.recipes.domain import NodeRule, choose_basis
from mssr_torch.recipes.problem import Choices, Problem, Result, Searches
from mssr_torch.recipes.settings import Settings
from mssr_torch.selection.budget import EFFORTS, Budget
from mssr_torch.selection.calibration import Calibration, value_range
from mssr_torch.selection.holdout import draw_rows
from mssr_torch.selection.scales import choose_link
from mssr_torch.surfaces import Description, Surfaces
from mssr_torch.surfaces.channels import one_channel
from mssr_torch.training.batches import UNLABELLED, Batches, Block
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.isolation import isolated
from mssr_torch.training.run import Stage
from mssr_torch.training.settings import DEFAULT_CACHE, parse_bytes

# Data that had to stay on disk is too large for a cache to help much.
STREAMING_CACHE = "256MB"
# However rare a class is, the sample holds this many of its surfaces.
MIN_CLASS_SAMPLE = 20


class Recipe(ABC):
    """One fit of one kind of model."""

    #: The value of ``covariance=`` that selects this recipe, and the kinds of ``Covariance`` that it fits.
    name: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]]
    node_rule: ClassVar[NodeRule]
    #: What ``memory_budget="auto"`` stands for.
    cache_size: ClassVar[str] = DEFAULT_CACHE
    #: Whether ``scale="auto"`` may become another than the linear.
    chooses_scale: ClassVar[bool] = False

    def __init__(self, engine: Engine, settings: Settings, problem: Problem) -> None:
        self.engine, self.settings, self.problem = engine, settings, problem
        self.budget = Budget().scaled(EFFORTS[settings.effort])
        self.calibration: Calibration = {}
        self.choices: Choices = {}
        self.searches: Searches = {}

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
        """Fit a model from nothing."""
        rows, sample = self.draw_sample()
        return self.solve_from(self.blank_for(sample), sample, rows)

    def draw_sample(self) -> tuple[Tensor, Surfaces]:
        """The (k,) rows that searches may look at, and their surfaces."""
        engine, problem = self.engine, self.problem
        source, labels = problem.source, problem.labels
        cache_size = self.cache_size if isinstance(source, Surfaces) else STREAMING_CACHE
        engine.cache.budget = parse_bytes(self.settings.memory_budget, cache_size)
        rows = draw_rows(labels, self.budget.sample_size(source), engine.generator, MIN_CLASS_SAMPLE).nonzero()[:, 0]
        sample = Surfaces.cat([source.take(part) for part in rows.split(1024)])
        if not sample.counts[(labels[rows] >= 0) | (not problem.class_names)].any():
            raise InputError("the training surfaces have no observed value")
        return rows, sample

    def solve_from(self, blank: MixtureSSR, sample: Surfaces, rows: Tensor) -> Result:
        engine, problem = self.engine, self.problem
        source, labels = problem.source, problem.labels
        self.calibration["range"] = self.value_range(sample)
        rest = engine.batches(source, labels, blank) if len(rows) < len(source) else None
        with engine.agenda.part("fitting", 0.95, 60):
            fit, data = self.fit(blank, sample, labels[rows], rest)
        model, data = fit.model, rest or data
        if problem.goal == "cluster" and problem.n_clusters in (None, model.n_components):
            model.groups = torch.arange(model.n_components, device=engine.device)
        mean, best = self.summarise(model, data if problem.class_names else data.without_classes())
        clusters, choices = best if problem.goal == "cluster" else None, self.describe(model) | self.choices
        return Result(model.cpu(), fit.progress, mean, clusters, self.calibration, choices, self.searches)

    def summarise(self, model: MixtureSSR, data: Batches) -> tuple[float, Tensor]:
        """The log-likelihood a surface, and each one's likeliest group."""

        def of_block(block: Block) -> Tensor:
            joint = model.by_group(model.joint_log_prob(block.design, block.label, exact=False))
            return torch.stack([joint.logsumexp(1), joint.argmax(1)], 1)

        scores, best = data.map(of_block).T
        return float(scores.mean()), best.long()

    def update(self, model: MixtureSSR, n_seen: int) -> Fit:
        """One pass of stepwise EM over new surfaces, for a model that has learned from ``n_seen``."""
        engine, model = self.engine, model.clone().to(self.engine.device)
        stage = Stage("update", 1, final=True, stepwise=True, surfaces_before=n_seen)
        fit = engine.run(model, engine.batches(self.problem.source, self.problem.labels, model), stage)
        return Fit(fit.model.cpu(), fit.progress)

    @classmethod
    def start(cls, blank: MixtureSSR, surfaces: Surfaces, labels: Tensor | None, seed: int) -> MixtureSSR:
        """An ``EMModule``'s start: all that an estimator would do for this model, up to its last run of EM."""
        g, surfaces = blank.n_components, surfaces.with_values(surfaces.values.to(blank.means.dtype))
        if g > len(surfaces):
            raise InputError(f"n_components={g} is more than the number of surfaces ({len(surfaces)})")
        settings = Settings(covariance=cls.name, basis=blank.basis, n_components=g, max_iter=1)
        about = Description(channels=tuple(Description(str(c)) for c in range(blank.basis.n_channels)))
        if labels is None:
            problem = Problem(surfaces, torch.full((len(surfaces),), UNLABELLED), [], "cluster", None, about, blank)
        else:
            problem = Problem(surfaces, labels, list(map(str, range(labels.max() + 1))), "classify", None, about, blank)
        with isolated():
            model = cls(Engine(settings, seed), settings, problem).solve().model
        if labels is None:
            model.groups.zero_()
        return model

    def blank_for(self, sample: Surfaces) -> MixtureSSR:
        """One standardised, untrained component."""
        settings, source, template = self.settings, self.problem.source, self.problem.template
        basis = choose_basis(settings, self.node_rule, source.sites, sample, self.problem.about)
        part = self.covariance(basis) if template is None else template.covariance.select(torch.tensor([0]))
        return self.standardised(MixtureSSR(basis, 1, part), sample)

    def standardised(self, model: MixtureSSR, sample: Surfaces) -> MixtureSSR:
        """The model in the fit's type, on the sample's scale."""
        settings = self.settings
        dtype = self.problem.source.dtype if settings.dtype == "auto" else getattr(torch, settings.dtype)
        model = model.to(self.engine.device, dtype)
        model.link = self.link_for(sample)
        model.standardise(sample)
        return model

    def _channels(self, sample: Surfaces) -> list[Surfaces]:
        parts = [one_channel(sample, c) for c in range(len(self.problem.about.channels))]
        for part, about in zip(parts, self.problem.about.channels, strict=True):
            if not len(part.values):
                raise InputError(f"the channel {about.variable} has no observed value")
        return parts

    def link_for(self, sample: Surfaces) -> Link:
        if parts := self._channels(sample):
            return ChannelLink.fitted([self._link(part) for part in parts], [part.values for part in parts])
        return self._link(sample)

    def _link(self, sample: Surfaces) -> Link:
        if self.settings.scale != "auto":
            return Link.of(self.settings.scale, sample.values)
        return choose_link(sample) if self.chooses_scale and is_auto(self.settings.noise) else Link()

    def value_range(self, sample: Surfaces) -> list[Any]:
        about = self.problem.about
        ends = [
            value_range(x.values, own.bounds) for x, own in zip(self._channels(sample), about.channels, strict=True)
        ]
        return list(map(list, zip(*ends, strict=True))) or value_range(sample.values, about.bounds)

    def describe(self, model: MixtureSSR) -> Choices:
        basis, names = model.basis.plane, [model.link.of_channel(c).name for c in range(model.basis.n_channels or 1)]
        scale: Choices = {} if set(names) == {"linear"} else {"scale": ", ".join(names)}
        return scale | {
            "covariance": model.covariance.kind,
            "basis": basis.kind,
            "nodes": basis.spec().get("nodes", basis.n_nodes),
            "n_components": torch.bincount(model.groups).tolist() if self.problem.class_names else model.n_components,
            "noise": float(model.weights @ model.noise_variance) * float(model.scale) ** 2,
        }
