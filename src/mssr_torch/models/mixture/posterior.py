"""What a mixture says about a surface away from its readings, in standardised units."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.models.design import Design
from mssr_torch.models.mixture.covariance.base import standard_normal
from mssr_torch.models.mixture.parameters import MixtureParameters
from mssr_torch.models.posterior import Moments, Posterior


class MixturePosterior(Posterior):
    """Of independent surfaces, with (n, g) responsibilities. At a time without a surface, it is the prior."""

    def __init__(self, model: MixtureParameters, design: Design, days: Tensor | None, responsibilities: Tensor) -> None:
        super().__init__(model, design, days)
        self.model = model
        self.responsibilities = responsibilities

    def with_empty(self, days: Tensor) -> Posterior:
        assert self.days is not None
        priors = self.model.weights.to(self.responsibilities).expand(len(days), -1)
        responsibilities = torch.cat([self.responsibilities, priors])
        design = self.design.with_empty(len(days))
        return MixturePosterior(self.model, design, torch.cat([self.days, days]), responsibilities)

    def moments(self, points: Tensor, with_variance: bool = True, noise: bool = True) -> Moments:
        at = self.model.rows_at(points)
        design = self.model.adjusted(self.design)
        if with_variance:
            mean, variance = moments(self.model, design, self.responsibilities, at, noise)
            return Moments(self._shifted(mean), variance)
        mean = at.apply(coefficients(self.model, design, self.responsibilities))
        return Moments(self._shifted(mean), mean.new_empty(0))

    def _shifted(self, values: Tensor) -> Tensor:
        effects = self.model.effects
        return values if effects is None else values + effects.shift(self.design)

    def draws(self, points: Tensor, n_draws: int, generator: torch.Generator | None, noise: bool = True) -> Tensor:
        at = self.model.rows_at(points)
        draws = []
        for _ in range(n_draws):
            component = choose(self.responsibilities, generator)
            surfaces = draw_given(self.model, self.model.adjusted(self.design), component, generator)
            draws.append(read(self.model, surfaces, component, at, generator, noise))
        return self._shifted(torch.stack(draws))


def _by_component(
    model: MixtureParameters, design: Design, responsibilities: Tensor
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Each component, the surfaces that give it any weight, and their coefficients under it."""
    for i in responsibilities.any(0).nonzero()[:, 0].tolist():
        which = responsibilities[:, i].nonzero()[:, 0]
        yield i, which, model.means[i] + model.covariance.effects(design, model.components, i, which)


def coefficients(model: MixtureParameters, design: Design, responsibilities: Tensor) -> Tensor:
    """(n, d) E[β + b | y] under (n, g) responsibilities."""
    responsibilities = responsibilities.to(model.means.dtype)
    total = model.means.new_zeros(len(design), design.n_nodes)
    for i, which, surface in _by_component(model, design, responsibilities):
        total.index_add_(0, which, responsibilities[which, i, None] * surface)
    return total


def moments(model: MixtureParameters, design: Design, responsibilities: Tensor, at: Rows, noise: bool) -> Moments:
    """The (n, q) mean and variance at q points, by the law of total variance."""
    first, second = (responsibilities.new_zeros(len(design), len(at.nodes), dtype=torch.float64) for _ in range(2))
    responsibilities = responsibilities.double() / responsibilities.double().sum(1, keepdim=True)
    for i, which, surface in _by_component(model, design, responsibilities):
        mean = at.apply(surface).double()
        variance = model.covariance.variance(design, model.components, i, which, at).clamp(min=0)
        if noise:
            variance = variance + model.noise_variance[i]
        first.index_add_(0, which, responsibilities[which, i, None] * mean)
        second.index_add_(0, which, responsibilities[which, i, None] * (variance + mean.square()))
    return Moments(first.to(model.means.dtype), (second - first.square()).clamp(min=0).to(model.means.dtype))


def choose(responsibilities: Tensor, generator: torch.Generator | None) -> Tensor:
    """(n,) a component drawn for each row of (n, g) probabilities."""
    return torch.multinomial(responsibilities.detach().cpu(), 1, generator=generator)[:, 0].to(responsibilities.device)


def draw_effects(model: MixtureParameters, component: Tensor, generator: torch.Generator | None) -> Tensor:
    """(n, d) random effects drawn from the prior of each surface's component."""
    effects = model.means.new_empty(len(component), model.basis.n_nodes)
    for i in component.unique().tolist():
        effects[component == i] = model.covariance.draw(i, int((component == i).sum()), generator).to(effects)
    return effects


def draw_given(
    model: MixtureParameters, design: Design, component: Tensor, generator: torch.Generator | None
) -> Tensor:
    """(n, d) coefficients drawn from the posterior: a prior draw, kriged to meet the readings (Matheron)."""
    effects = draw_effects(model, component, generator)
    site = design.site.expand_as(design.values)
    errors = standard_normal(design.values.shape, design.values, generator).where(site < design.n_sites, 0)
    nodes, weights = design.rows.take(site)
    readings = (effects.gather(1, nodes.flatten(1)).view_as(nodes) * weights.to(effects.dtype)).sum(2)
    readings += errors * model.noise_variance[component, None].sqrt()
    shifted = replace(design, values=design.values - readings, _memos={})
    return effects + coefficients(model, shifted, torch.nn.functional.one_hot(component, model.n_components))


def read(
    model: MixtureParameters,
    surface: Tensor,
    component: Tensor,
    at: Rows,
    generator: torch.Generator | None,
    noise: bool,
) -> Tensor:
    """(n, q) readings of surfaces with (n, d) coefficients."""
    values = at.apply(surface)
    if not noise:
        return values
    return values + standard_normal(values.shape, values, generator) * model.noise_variance[component, None].sqrt()
