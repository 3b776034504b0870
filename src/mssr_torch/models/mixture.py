"""Mixtures of spatial spline regressions (section 3 of the paper)."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.errors import InputError, SettingError
from mssr_torch.models import posterior
from mssr_torch.models.covariance import Components, Covariance, build_covariance
from mssr_torch.models.design import Design
from mssr_torch.models.linalg import mahalanobis
from mssr_torch.models.statistics import COMMON_SUMS, Statistics, Weigher, gaussian_log_density
from mssr_torch.surfaces import Surfaces


class MixtureSSR(nn.Module):
    """y = S(β_i + b) + e with probability π_i, where b ~ N(0, Σ_i) and e ~ N(0, σ²I) (eq. 28, 29).

    The buffers describe standardised values, (y − ``offset``) / ``scale``. The methods take and return
    the user's units.

    Args:
        basis: the d functions that surfaces are made of.
        n_components: g.
        covariance: ``"learned"``, ``"isotropic"`` (the paper's Σ_i = ξ_i² I), or a ``Covariance``.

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
        values = (surfaces.values.double() - self.offset.double()) / self.scale.double()
        return Design.of(surfaces, self.basis, values.to(self.means.dtype), names)

    def to_units(self, values: Tensor) -> Tensor:
        """Standardised values in the user's units."""
        return values * self.scale + self.offset

    # Densities

    def distances(self, surfaces: Surfaces | Design, group: int = -1, exact: bool = True) -> tuple[Tensor, Tensor]:
        """Squared Mahalanobis distances and log determinants under a group's c components, (n, c) float64.

        With ``exact=False``, components that are far from a surface may be approximated.
        """
        design, chosen = self.design(surfaces), self.members(group)
        if design.rows.weights.requires_grad:
            distance, log_det = self._plain_distances(design, chosen)
        else:
            measure = self.covariance.distances if exact else self.covariance.quick_distances
            distance, log_det = measure(design, self.components, chosen)
        return distance, log_det + 2 * design.counts[:, None] * self.scale.double().log()

    def _plain_distances(self, design: Design, chosen: slice) -> tuple[Tensor, Tensor]:
        """Eq. 29 as written, which autograd can follow back to the points."""
        matrix = design.matrix(design.site).expand(len(design), -1, -1)
        present, results = (design.site < design.n_sites).expand(len(design), -1), []
        for i in range(chosen.start, chosen.stop):
            noise = torch.diag_embed(self.noise_variance[i].double().where(present, 1))
            covariance = matrix @ self.covariance.matrix(i).double() @ matrix.mT + noise
            results.append(mahalanobis(covariance, design.values - matrix @ self.means[i].double()))
        distance, log_det = (torch.stack(part, 1) for part in zip(*results, strict=True))
        return distance, log_det

    def joint_log_prob(self, surfaces: Surfaces | Design, group: int = -1, exact: bool = True) -> Tensor:
        """(n, g) float64 log π_i + log f_i(y); minus infinity outside ``group``, if one is given."""
        design, chosen = self.design(surfaces), self.members(group)
        joint = gaussian_log_density(*self.distances(design, group, exact), design.counts)
        joint = joint + self.weights[chosen].double().log()
        return nn.functional.pad(joint, (chosen.start, self.n_components - chosen.stop), value=-torch.inf)

    def by_group(self, joint: Tensor) -> Tensor:
        """(n, g) log terms summed within each group: (n, groups)."""
        return torch.stack([joint[:, self.members(h)].logsumexp(1) for h in range(self.n_groups)], 1)

    def log_prob(self, surfaces: Surfaces | Design) -> Tensor:
        """(n,) log densities (eq. 29), differentiable in the values and the points."""
        return self.joint_log_prob(surfaces).logsumexp(1).to(self.means.dtype)

    def forward(self, surfaces: Surfaces | Design) -> Tensor:
        """``log_prob``."""
        return self.log_prob(surfaces)

    def responsibilities(self, surfaces: Surfaces | Design, group: int = -1) -> Tensor:
        """τ, (n, g): the probability of each component given the surface (eq. 53)."""
        return self.joint_log_prob(surfaces, group).softmax(1).to(self.means.dtype)

    # Surfaces

    def mean_surfaces(self, points: Any) -> Tensor:
        """(g, q) each component's mean at (q, dim) points (eq. 48)."""
        return self.to_units(posterior.query(self, points).apply(self.means))

    def random_effects(self, surfaces: Surfaces | Design) -> Tensor:
        """(n, g, d) E[b | y, component i] (eq. 54)."""
        design = self.design(surfaces)
        everyone = torch.arange(len(design), device=self.means.device)
        effects = [self.covariance.effects(design, self.components, i, everyone) for i in range(self.n_components)]
        return torch.stack(effects, 1) * self.scale

    def predict(self, surfaces: Surfaces | Design, points: Any, responsibilities: Tensor | None = None) -> Tensor:
        """(n, q) the posterior mean of each surface at (q, dim) points.

        One-hot ``responsibilities`` (n, g) give the paper's hard assignment (eq. 45).
        """
        design = self.design(surfaces)
        share = self.responsibilities(design) if responsibilities is None else responsibilities
        return self.to_units(posterior.query(self, points).apply(posterior.coefficients(self, design, share)))

    def predict_with_std(
        self, surfaces: Surfaces | Design, points: Any, responsibilities: Tensor | None = None, noise: bool = True
    ) -> tuple[Tensor, Tensor]:
        """``predict``, and the standard deviation of a new reading there; of the surface, without ``noise``."""
        design = self.design(surfaces)
        share = self.responsibilities(design) if responsibilities is None else responsibilities
        mean, variance = posterior.moments(self, design, share, posterior.query(self, points), noise)
        return self.to_units(mean), variance.sqrt() * self.scale

    def sample(self, n: int, points: Any, generator: torch.Generator | None = None, noise: bool = True) -> Tensor:
        """(n, q) new surfaces drawn from the model, read at (q, dim) points."""
        component = posterior.choose(self.weights.expand(n, -1), generator)
        coefficients = self.means[component] + posterior.draw_effects(self, component, generator)
        return posterior.read(self, coefficients, component, points, noise, generator)

    def sample_posterior(
        self,
        surfaces: Surfaces | Design,
        points: Any,
        responsibilities: Tensor | None = None,
        generator: torch.Generator | None = None,
        noise: bool = True,
    ) -> Tensor:
        """(n, q) one joint draw of each surface at (q, dim) points, given its readings."""
        design = self.design(surfaces)
        share = self.responsibilities(design) if responsibilities is None else responsibilities
        component = posterior.choose(share, generator)
        coefficients = posterior.draw_given(self, design, component, generator)
        return posterior.read(self, coefficients, component, points, noise, generator)

    # EM

    def empty_statistics(self, group: int = -1) -> Statistics:
        """The statistics of no surfaces."""
        chosen = self.members(group)
        shapes = dict.fromkeys(COMMON_SUMS, ()) | self.covariance.statistic_shapes()
        size, like = chosen.stop - chosen.start, self.means
        sums = {name: like.new_zeros(size, *shape, dtype=torch.float64) for name, shape in shapes.items()}
        return Statistics(sums, chosen.start)

    @torch.no_grad()
    def e_step(self, surfaces: Surfaces | Design, group: int = -1, assignment: Tensor | None = None) -> Statistics:
        """The sufficient statistics of a batch (eq. 53 to 60), in standardised units.

        Args:
            group: the class that all these surfaces are known to belong to, or -1.
            assignment: (n,) each surface's component, where that is taken as known.
        """
        design, chosen, statistics = self.design(surfaces), self.members(group), self.empty_statistics(group)
        fixed = None if assignment is None else assignment.to(self.means.device) - chosen.start
        weigh = Weigher(statistics, self.weights[chosen].double().log(), design.counts, fixed)
        self.covariance.expect(design, self.components, chosen, weigh, statistics)
        return statistics

    @torch.no_grad()
    def m_step(self, statistics: Statistics, damping: float = 0.0, expand: bool = False) -> None:
        """Update the buffers from statistics of all components (eq. 61 to 64).

        Args:
            damping: how many times as much the present parameters weigh as the statistics (stepwise EM).
            expand: also move each mean by its average random effect (parameter-expanded EM).
        """
        count = statistics["count"]
        expected = self.weights.double() * count.sum()
        self.covariance.maximise(statistics, self.components, expected, damping, expand)
        count = (count + damping * expected).clamp(min=1e-12)
        self.weights.copy_(count / count.sum())

    @torch.no_grad()
    def log_prior(self) -> float:
        """What shrinkage adds to the log-likelihood to make the objective that EM raises."""
        return self.covariance.log_prior(self.components)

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

    def select(self, index: Tensor, groups: Tensor | None = None) -> "MixtureSSR":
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

    def clone(self) -> "MixtureSSR":
        """A copy that shares only the basis."""
        other = self.select(torch.arange(self.n_components))
        other.weights.copy_(self.weights)
        return other

    @staticmethod
    def join(parts: Sequence["MixtureSSR"], shares: Sequence[float]) -> "MixtureSSR":
        """One mixture of the components of all parts, each part weighted by its share."""
        whole = parts[0].select(torch.tensor([0]))
        for name in ("means", "noise_variance", "groups", "prior_means"):
            setattr(whole, name, torch.cat([getattr(part, name) for part in parts]))
        whole.weights = torch.cat([part.weights * share for part, share in zip(parts, shares, strict=True)])
        whole.covariance = Covariance.join([part.covariance for part in parts])
        return whole.select(whole.groups.argsort(stable=True))

    def spec(self) -> dict[str, Any]:
        """The whole model as plain values and tensors."""
        state = {name: value.detach().cpu() for name, value in self.state_dict().items()}
        return {"basis": self.basis.spec(), "covariance": self.covariance.spec(), "state": state}

    @staticmethod
    def from_spec(spec: dict[str, Any]) -> "MixtureSSR":
        """The model that ``spec`` described."""
        basis, means = basis_from_spec(spec["basis"]), spec["state"]["means"]
        model = MixtureSSR(basis, len(means), Covariance.from_spec(spec["covariance"], basis, len(means)))
        model.to(means.dtype).load_state_dict(spec["state"])
        return model


class MixedSSR(MixtureSSR):
    """The linear mixed model of one family of surfaces (eq. 12): a mixture of one component."""

    def __init__(self, basis: Basis, covariance: str | Covariance = "learned") -> None:
        super().__init__(basis, 1, covariance)
