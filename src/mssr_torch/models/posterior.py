"""What a mixture says about a surface away from its readings, in standardised units."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.models.covariance.base import standard_normal
from mssr_torch.models.design import Design
from mssr_torch.models.parameters import MixtureParameters


def query(model: MixtureParameters, points: Any) -> Rows:
    """The basis rows of (q, dim) points, on the model's device."""
    return model.basis.rows(model.basis.as_points(points).to(model.means.device)).pruned()


def shortlist(joint: Tensor) -> Tensor:
    """(n, g) responsibilities from joint log densities, without those too small to be worth a solve."""
    share = joint.softmax(1)
    share = share * (share >= 1e-3 * share.amax(1, keepdim=True))
    return share / share.sum(1, keepdim=True)


def _by_component(model: MixtureParameters, design: Design, share: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Each component, the surfaces that give it any weight, and their coefficients under it."""
    for i in share.any(0).nonzero()[:, 0].tolist():
        which = share[:, i].nonzero()[:, 0]
        yield i, which, model.means[i] + model.covariance.effects(design, model.components, i, which)


def coefficients(model: MixtureParameters, design: Design, share: Tensor) -> Tensor:
    """(n, d) E[β + b | y] under (n, g) responsibilities."""
    share, total = share.to(model.means.dtype), model.means.new_zeros(len(design), design.n_nodes)
    for i, which, surface in _by_component(model, design, share):
        total.index_add_(0, which, share[which, i, None] * surface)
    return total


def moments(model: MixtureParameters, design: Design, share: Tensor, at: Rows, noise: bool) -> tuple[Tensor, Tensor]:
    """The (n, q) mean and variance at q points, by the law of total variance."""
    first, second = (share.new_zeros(len(design), len(at.nodes), dtype=torch.float64) for _ in range(2))
    share = share.double() / share.double().sum(1, keepdim=True)
    for i, which, surface in _by_component(model, design, share):
        mean = at.apply(surface).double()
        variance = model.covariance.variance(design, model.components, i, which, at).clamp(min=0)
        variance = variance + noise * model.noise_variance[i]
        first.index_add_(0, which, share[which, i, None] * mean)
        second.index_add_(0, which, share[which, i, None] * (variance + mean.square()))
    return first.to(model.means.dtype), (second - first.square()).clamp(min=0).to(model.means.dtype)


def choose(share: Tensor, generator: torch.Generator | None) -> Tensor:
    """(n,) a component drawn for each row of (n, g) probabilities."""
    return torch.multinomial(share.detach().cpu(), 1, generator=generator)[:, 0].to(share.device)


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
    errors = standard_normal(design.values.shape, design.values, generator) * (site < design.n_sites)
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


def draw(
    model: MixtureParameters,
    design: Design,
    share: Tensor,
    at: Rows,
    generator: torch.Generator | None,
    noise: bool = True,
) -> Tensor:
    """(n, q) one joint draw of each surface, given its readings."""
    component = choose(share, generator)
    return read(model, draw_given(model, design, component, generator), component, at, generator, noise)
