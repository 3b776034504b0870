"""What a mixture consists of, and the ways to build one from others."""

import copy
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.basis.channels import with_channels
from mssr_torch.errors import InputError, SettingError
from mssr_torch.models.base import EMModel
from mssr_torch.models.design import Design
from mssr_torch.models.mixture.covariance import Components, Covariance, build_covariance
from mssr_torch.models.mixture.covariates import CovariateEffects
from mssr_torch.models.network import HasNetwork
from mssr_torch.surfaces import Surfaces


class MixtureParameters(HasNetwork, EMModel):
    """The state of a ``MixtureSSR``: that of any ``SurfaceModel``, and these.

    Attributes:
        weights: π, (g,).
        groups: (g,) the class or cluster of each component, in rising order. The noise is equal within a group.
        covariance: Σ_i, the swappable part.
        prior_means: (g, d) what the means are shrunk toward.
        effects: those of the subjects' covariates, if the model has any.
    """

    weights: Tensor
    groups: Tensor
    prior_means: Tensor

    def __init__(
        self,
        basis: Basis,
        n_components: int = 1,
        covariance: str | Covariance = "learned",
        covariates: Sequence[int] = (),
        adjust_for: Sequence[int] = (),
    ) -> None:
        if n_components < 1:
            raise SettingError("n_components", n_components, "a whole number from 1")
        super().__init__(basis, n_components)
        self.register_buffer("weights", torch.full((n_components,), 1 / n_components))
        self.register_buffer("groups", torch.zeros(n_components, dtype=torch.long))
        self.covariance = build_covariance(covariance, basis, n_components)
        self.register_buffer("noise_variance", torch.full((n_components,), 0.1))
        self.register_buffer("prior_means", torch.zeros(n_components, basis.n_nodes))
        self.effects = CovariateEffects(n_components, covariates, adjust_for) if covariates or adjust_for else None

    def standardise(self, surfaces: Surfaces) -> None:
        super().standardise(surfaces)
        if self.effects is not None:
            self.effects.standardise(surfaces.covariates)

    def log_weights(self, design: Design) -> Tensor:
        """(n or 1, g) float64 log π, given any covariates."""
        if self.effects is None:
            return self.weights.double().log()[None]
        return self.effects.log_weights(self.weights, design)

    def adjusted(self, design: Design) -> Design:
        """The readings without the shift that any covariates make."""
        return design if self.effects is None else self.effects.adjusted(design)

    @property
    def n_components(self) -> int:
        return len(self.weights)

    @property
    def n_groups(self) -> int:
        return int(self.groups[-1]) + 1

    def members(self, group: int = -1) -> slice:
        """The components of a group; all of them for -1."""
        if group < 0:
            return slice(0, self.n_components)
        groups = self.groups.tolist()
        return slice(bisect_left(groups, group), bisect_right(groups, group))

    @property
    def noise(self) -> float:
        return float(self.weights @ self.noise_variance)

    @property
    def covariance_kind(self) -> str:
        return self.covariance.kind

    @property
    def n_parameters(self) -> int:
        """The free parameters: g(d + 2) for the isotropic model, as in eq. 34."""
        count = self.n_components * (self.basis.n_nodes + 1) + self.covariance.n_parameters
        if self.effects is not None:
            count += self.effects.log_odds[1:].numel() + len(self.effects.shifts)
        return count

    @property
    def components(self) -> Components:
        return Components(self.weights, self.means, self.noise_variance, self.groups, self.prior_means)

    def covariance_matrix(self, i: int) -> Tensor:
        return self.covariance.matrix(i)

    def effect_variance(self, i: int) -> float:
        return self.covariance.mean_variance(i)

    def footprint(self, width: int) -> int:
        return self.covariance.footprint(width)

    def _coefficients(self) -> list[Tensor]:
        return [self.means] if self.effects is None else [self.means, self.effects.log_odds, self.effects.shifts]

    def pack(self) -> Tensor:
        """The parameters as one unconstrained vector, for extrapolation."""
        parts = [self.weights.log(), self.noise_variance.log(), *self._coefficients(), self.covariance.pack()]
        return torch.cat([part.flatten() for part in parts])

    def unpack(self, vector: Tensor) -> None:
        """Set the parameters from a vector like ``pack``'s."""
        sizes = [self.n_components, self.n_components, *(own.numel() for own in self._coefficients())]
        weights, noise, *coefficients, rest = vector.split([*sizes, len(vector) - sum(sizes)])
        self.weights.copy_(weights.softmax(0).clamp(min=1e-20))
        for own, new in zip(self._coefficients(), coefficients, strict=True):
            own.copy_(new.view_as(own))
        self.covariance.unpack(rest, noise.exp(), self.components)

    # Building one mixture from others

    def select(self, index: Tensor, groups: Tensor | None = None) -> Self:
        """A new mixture of copies of the components ``index``. Repeated ones share their weight."""
        index = index.to(self.means.device)
        other = copy.copy(self)
        other._buffers = {k: v[index] if v.ndim else v.clone() for k, v in self.named_buffers(recurse=False)}
        other._modules = {"basis": self.basis, "covariance": self.covariance.select(index)}
        other.effects = None if self.effects is None else self.effects.select(index)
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
        if any(part.effects is not None for part in parts):
            raise InputError("mixtures with covariates cannot be joined")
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
        self.covariance = other.covariance
        self.effects = other.effects
        self.link = other.link
        self.network = other.network
        self.basis = with_channels(self.basis, other.basis.n_channels)
        self.covariance.__dict__["basis"] = self.basis

    def with_channels(self, n_channels: int) -> Self:
        """An unfitted model like this one, for surfaces with that many channels."""
        return self.blank(self.outline() | {"basis": with_channels(self.basis, n_channels).spec()})

    def _take_outline(self, outline: Mapping[str, Any]) -> None:
        self.become(self.blank(outline).to(self.means.dtype))

    def outline(self) -> dict[str, Any]:
        effects = {} if self.effects is None else {"effects": self.effects.spec()}
        return (
            super().outline()
            | effects
            | {
                "n_components": self.n_components,
                "covariance": self.covariance.spec(),
                "network": None if self.network is None else self.network.spec(),
            }
        )
