"""Mixtures of spatial spline regressions (section 3 of the paper)."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, ChannelBasis, basis_from_spec
from mssr_torch.models import posterior
from mssr_torch.models.covariance import Covariance
from mssr_torch.models.design import Design, Prepared
from mssr_torch.models.linalg import mahalanobis
from mssr_torch.models.link import link_from_spec
from mssr_torch.models.numerics import own_numerics
from mssr_torch.models.parameters import MixtureParameters
from mssr_torch.models.statistics import COMMON_SUMS, Statistics, Weigher, gaussian_log_density
from mssr_torch.surfaces import Surfaces


class MixtureSSR(MixtureParameters):
    """y = S(β_i + b) + e with probability π_i, where b ~ N(0, Σ_i) and e ~ N(0, σ²I) (eq. 28, 29).

    The methods take and return the user's units. ``MixtureParameters`` lists the buffers.

    Args:
        basis: the d functions that surfaces are made of.
        n_components: g.
        covariance: ``"learned"``, ``"isotropic"`` (the paper's Σ_i = ξ_i² I), or a ``Covariance``.
    """

    # Densities

    @own_numerics()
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
        return distance, log_det + 2 * design.counts[:, None] * self.scale.double().log() - 2 * design.log_slope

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
        return self.to_units(posterior.query(self, points).apply(self.means), points)

    @own_numerics()
    def random_effects(self, surfaces: Surfaces | Design) -> Tensor:
        """(n, g, d) E[b | y, component i] (eq. 54)."""
        design = self.design(surfaces)
        everyone = torch.arange(len(design), device=self.means.device)
        effects = [self.covariance.effects(design, self.components, i, everyone) for i in range(self.n_components)]
        return torch.stack(effects, 1) * self.scale

    @own_numerics()
    def predict(self, surfaces: Surfaces | Design, points: Any, responsibilities: Tensor | None = None) -> Tensor:
        """(n, q) the posterior mean of each surface at (q, dim) points.

        One-hot ``responsibilities`` (n, g) give the paper's hard assignment (eq. 45).
        """
        design = self.design(surfaces)
        share = self.responsibilities(design) if responsibilities is None else responsibilities
        return self.to_units(posterior.query(self, points).apply(posterior.coefficients(self, design, share)), points)

    @own_numerics()
    def predict_with_std(
        self, surfaces: Surfaces | Design, points: Any, responsibilities: Tensor | None = None, noise: bool = True
    ) -> tuple[Tensor, Tensor]:
        """``predict``, and the standard deviation of a new reading there; of the surface, without ``noise``."""
        design = self.design(surfaces)
        share = self.responsibilities(design) if responsibilities is None else responsibilities
        mean, variance = posterior.moments(self, design, share, posterior.query(self, points), noise)
        return self.to_units(mean, points), self.deviation(mean, variance.sqrt(), points)

    @own_numerics()
    def sample(self, n: int, points: Any, generator: torch.Generator | None = None, noise: bool = True) -> Tensor:
        """(n, q) new surfaces drawn from the model, read at (q, dim) points."""
        component = posterior.choose(self.weights.expand(n, -1), generator)
        coefficients = self.means[component] + posterior.draw_effects(self, component, generator)
        at = posterior.query(self, points)
        return self.to_units(posterior.read(self, coefficients, component, at, generator, noise), points)

    @own_numerics()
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
        return self.to_units(
            posterior.draw(self, design, share, posterior.query(self, points), generator, noise), points
        )

    # EM

    def empty_statistics(self, group: int = -1) -> Statistics:
        """The statistics of no surfaces."""
        chosen = self.members(group)
        shapes = dict.fromkeys(COMMON_SUMS, ()) | self.covariance.statistic_shapes()
        size, like = chosen.stop - chosen.start, self.means
        sums = {name: like.new_zeros(size, *shape, dtype=torch.float64) for name, shape in shapes.items()}
        return Statistics(sums, chosen.start)

    @torch.no_grad()
    @own_numerics()
    def e_step(self, surfaces: Surfaces | Prepared, group: int = -1, assignment: Tensor | None = None) -> Statistics:
        """The sufficient statistics of a batch (eq. 53 to 60), in standardised units.

        Args:
            group: the class that all these surfaces are known to belong to, or -1.
            assignment: (n,) each surface's component, where that is taken as known.
        """
        design: Any = surfaces if isinstance(surfaces, Prepared) else self.design(surfaces)
        chosen, statistics = self.members(group), self.empty_statistics(group)
        fixed = None if assignment is None else assignment.to(self.means.device) - chosen.start
        weigh = Weigher(self.weights[chosen].double().log(), design.counts, fixed)
        self.covariance.expect(design, self.components, chosen, weigh, statistics)
        weigh.add_to(statistics)
        return statistics

    @torch.no_grad()
    @own_numerics()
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
    @own_numerics()
    def log_prior(self) -> float:
        """What shrinkage adds to the log-likelihood to make the objective that EM raises."""
        return self.covariance.log_prior(self.components)

    def with_channels(self, n_channels: int) -> "MixtureSSR":
        """An unfitted model like this one, for surfaces with that many channels."""
        outline = self.outline() | {"basis": ChannelBasis(self.basis.plane, n_channels).spec()}
        return MixtureSSR.blank(outline)

    @staticmethod
    def blank(outline: Mapping[str, Any]) -> "MixtureSSR":
        """An unfitted model like the one that gave this ``outline``."""
        basis, g = basis_from_spec(outline["basis"]), outline["n_components"]
        model = MixtureSSR(basis, g, Covariance.from_spec(outline["covariance"], basis, g))
        model.link = link_from_spec(outline["link"])
        return model.to(getattr(torch, outline["dtype"]))

    @staticmethod
    def from_spec(spec: dict[str, Any]) -> "MixtureSSR":
        """The model that ``spec`` described."""
        basis, means = basis_from_spec(spec["basis"]), spec["state"]["means"]
        model = MixtureSSR(basis, len(means), Covariance.from_spec(spec["covariance"], basis, len(means)))
        model.to(means.dtype).load_state_dict(spec["state"])
        model.link = link_from_spec(spec.get("link", {}))
        return model


class MixedSSR(MixtureSSR):
    """The linear mixed model of one family of surfaces (eq. 12): a mixture of one component."""

    def __init__(self, basis: Basis, covariance: str | Covariance = "learned") -> None:
        super().__init__(basis, 1, covariance)
