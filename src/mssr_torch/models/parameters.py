"""What a mixture consists of, and the ways to build one from others."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis
from mssr_torch.basis.channels import with_channels
from mssr_torch.errors import InputError, SettingError
from mssr_torch.models.covariance import Components, Covariance, build_covariance
from mssr_torch.models.design import Design
from mssr_torch.models.link import Link, standard_scale
from mssr_torch.surfaces import Surfaces


class MixtureParameters(nn.Module):
    """The buffers of a ``MixtureSSR``. They describe standardised values, (``link``(y) − ``offset``) / ``scale``.

    Attributes:
        weights: π, (g,).
        means: β, (g, d).
        noise_variance: σ², (g,); equal within a group.
        groups: (g,) the class or cluster of each component, in rising order.
        prior_means: (g, d) what the means are shrunk toward.
    """

    weights: Tensor
    means: Tensor
    noise_variance: Tensor
    groups: Tensor
    prior_means: Tensor
    offset: Tensor
    scale: Tensor
    link = Link()

    def __init__(self, basis: Basis, n_components: int = 1, covariance: str | Covariance = "learned") -> None:
        super().__init__()
        if n_components < 1:
            raise SettingError("n_components", n_components, "a whole number from 1")
        self.basis = basis
        self.covariance = build_covariance(covariance, basis, n_components)
        self.register_buffer("weights", torch.full((n_components,), 1 / n_components))
        self.register_buffer("means", torch.zeros(n_components, basis.n_nodes))
        self.register_buffer("noise_variance", torch.full((n_components,), 0.1))
        self.register_buffer("groups", torch.zeros(n_components, dtype=torch.long))
        self.register_buffer("prior_means", torch.zeros(n_components, basis.n_nodes))
        self.register_buffer("offset", torch.zeros(()))
        self.register_buffer("scale", torch.ones(()))

    @property
    def n_components(self) -> int:
        return len(self.weights)

    @property
    def n_groups(self) -> int:
        return int(self.groups[-1]) + 1

    @property
    def is_blank(self) -> bool:
        """Whether the mixture is still as it was built, with nothing learned."""
        return not self.means.any() and bool(self.offset == 0) and bool(self.scale == 1)

    @property
    def n_parameters(self) -> int:
        """The free parameters: g(d + 2) for the isotropic model, as in eq. 34."""
        return self.n_components * (self.basis.n_nodes + 1) + self.covariance.n_parameters

    @property
    def components(self) -> Components:
        return Components(self.weights, self.means, self.noise_variance, self.groups, self.prior_means)

    def members(self, group: int = -1) -> slice:
        """The components of a group; all of them for -1."""
        if group < 0:
            return slice(0, self.n_components)
        return slice(int((self.groups < group).sum()), int((self.groups <= group).sum()))

    def design(self, surfaces: Surfaces | Design, names: Tensor | None = None) -> Design:
        """Prepare surfaces once for several calls. Every method takes the result in their place."""
        if isinstance(surfaces, Design):
            return surfaces
        if not isinstance(surfaces, Surfaces):
            raise InputError("the modules take Surfaces: wrap an array in Surfaces.from_images")
        surfaces = surfaces.to(self.means.device)
        design = Design.of(surfaces, self.basis, self.standardised(surfaces).to(self.means.dtype), names)
        if self.link != Link():
            slopes = self._link_of(surfaces).log_slope(surfaces.values.double())
            design.log_slope = slopes.new_zeros(len(surfaces)).index_add(0, surfaces.index, slopes)[:, None]
        return design

    def _link_of(self, surfaces: Surfaces) -> Link:
        if self.basis.n_channels:
            self.basis.as_points(surfaces.sites)  # which refuses points without a channel
        return self.link.at(surfaces.sites[:, -1:][surfaces.site] if self.basis.n_channels else None)

    def standardised(self, surfaces: Surfaces) -> Tensor:
        """(p,) the readings as the buffers describe them, in float64."""
        return (self._link_of(surfaces)(surfaces.values.double()) - float(self.offset)) / float(self.scale)

    def standardise(self, surfaces: Surfaces) -> None:
        """Set ``offset`` and ``scale`` from the readings."""
        offset, scale = standard_scale(self._link_of(surfaces)(surfaces.values.double()))
        self.offset.fill_(offset)
        self.scale.fill_(scale)
        if not self.scale.isfinite() or not self.scale > 0:
            raise InputError(f"the values are too large or too small for {self.scale.dtype}; rescale them")

    def _link_at(self, points: Any) -> Link:
        if not self.basis.n_channels:
            return self.link
        return self.link.at(self.basis.positions() if points is None else self.basis.as_points(points))

    def to_units(self, values: Tensor, points: Any = None) -> Tensor:
        """(..., q) standardised values at (q, dim) points, or else at the nodes, in the user's units."""
        return self._link_at(points).inverse(values * self.scale + self.offset)

    def deviation(self, mean: Tensor, std: Tensor, points: Any = None) -> Tensor:
        """Likewise, the standard deviation of values with these standardised moments."""
        return self._link_at(points).deviation(mean * self.scale + self.offset, std * self.scale)

    def pack(self) -> Tensor:
        """The parameters as one unconstrained vector, for extrapolation."""
        parts = [self.weights.log(), self.means, self.noise_variance.log(), self.covariance.pack()]
        return torch.cat([part.flatten() for part in parts])

    def unpack(self, vector: Tensor) -> None:
        """Set the parameters from a vector like ``pack``'s."""
        sizes = [self.n_components, self.means.numel(), self.n_components]
        weights, means, noise, rest = vector.split([*sizes, len(vector) - sum(sizes)])
        self.weights.copy_(weights.softmax(0).clamp(min=1e-20))
        self.means.copy_(means.view_as(self.means))
        self.covariance.unpack(rest, noise.exp(), self.components)

    # Building one mixture from others

    def select(self, index: Tensor, groups: Tensor | None = None) -> Self:
        """A new mixture of copies of the components ``index``. Repeated ones share their weight."""
        index = index.to(self.means.device)
        other = copy.copy(self)
        other._buffers = {k: v[index] if v.ndim else v.clone() for k, v in self.named_buffers(recurse=False)}
        other._modules = {"basis": self.basis, "covariance": self.covariance.select(index)}
        other.weights /= torch.bincount(index)[index]
        other.weights /= other.weights.sum()
        if groups is not None:
            other.groups = groups.to(index.device).clone()
        return other

    def clone(self) -> Self:
        """A copy that shares only the basis."""
        other = self.select(torch.arange(self.n_components))
        other.weights.copy_(self.weights)
        return other

    @classmethod
    def join(cls, parts: Sequence[Self], shares: Sequence[float]) -> Self:
        """One mixture of the components of all parts, each part weighted by its share."""
        whole = parts[0].select(torch.tensor([0]))
        for name in ("means", "noise_variance", "groups", "prior_means"):
            setattr(whole, name, torch.cat([getattr(part, name) for part in parts]))
        whole.weights = torch.cat([part.weights * share for part, share in zip(parts, shares, strict=True)])
        whole.covariance = Covariance.join([part.covariance for part in parts])
        return whole.select(whole.groups.argsort(stable=True))

    def become(self, other: "MixtureParameters") -> None:
        """Take copies of another mixture's components, in place, for whoever holds this module."""
        other = other.clone().to(self.means.device)
        self._buffers.update(other._buffers)
        self.covariance, self.link = other.covariance, other.link
        self.basis = with_channels(self.basis, other.basis.n_channels)
        self.covariance.__dict__["basis"] = self.basis

    def outline(self) -> dict[str, Any]:
        """The model without its buffers, as plain values and tensors."""
        sizes = {
            "n_components": self.n_components,
            "dtype": str(self.means.dtype).removeprefix("torch."),
            "link": self.link.spec(),
        }
        return {"basis": self.basis.spec(), "covariance": self.covariance.spec(), **sizes}

    def spec(self) -> dict[str, Any]:
        """The whole model as plain values and tensors."""
        state = {name: value.detach().cpu() for name, value in self.state_dict().items()}
        return {
            "basis": self.basis.spec(),
            "covariance": self.covariance.spec(),
            "link": self.link.spec(),
            "state": state,
        }
