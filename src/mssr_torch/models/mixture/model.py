"""Mixtures of spatial spline regressions (section 3 of the paper)."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.errors import InputError
from mssr_torch.models.design import Design, Prepared
from mssr_torch.models.link import link_from_spec
from mssr_torch.models.mixture import posterior
from mssr_torch.models.mixture.covariance import Covariance
from mssr_torch.models.mixture.parameters import MixtureParameters
from mssr_torch.models.network import Network
from mssr_torch.models.posterior import Posterior, as_days
from mssr_torch.models.statistics import COMMON_SUMS, Statistics, Weigher, gaussian_log_density
from mssr_torch.models.units import Readings
from mssr_torch.numerics.context import own_numerics


class MixtureSSR(MixtureParameters):
    """y = S(β_i + b) + e with probability π_i, where b ~ N(0, Σ_i) and e ~ N(0, σ²I) (eq. 28, 29).

    The methods take and return the user's units. They take ``Surfaces``, or a plain tensor with NaN in its gaps.

    Args:
        basis: the d functions that surfaces are made of.
        n_components: g.
        covariance: ``"learned"``, ``"isotropic"`` (the paper's Σ_i = ξ_i² I), or a ``Covariance``.
        covariates: the columns of ``Surfaces.with_covariates`` on which π depends, by a multinomial logit.
        adjust_for: those that shift a surface's values, by the same amount in every component.

    Examples:
        >>> from mssr_torch import NodalBasisLayer, Surfaces
        >>> model = MixtureSSR(NodalBasisLayer((4, 4)), n_components=2)
        >>> surfaces = Surfaces(torch.rand(30, 2), torch.randn(30), index=torch.arange(30) % 3)
        >>> model.m_step(model.e_step(surfaces))
        >>> model.condition(surfaces).mean([[0.5, 0.5]]).shape
        torch.Size([3, 1])
        >>> model.log_prob(surfaces).shape, model.responsibilities(surfaces).shape
        (torch.Size([3]), torch.Size([3, 2]))
        >>> model.sample(5, [[0.1, 0.1], [0.9, 0.9]]).shape
        torch.Size([5, 2])
    """

    kind = "mixture"

    def _distances(self, design: Design, chosen: slice, exact: bool) -> tuple[Tensor, Tensor]:
        measure = self.covariance.distances if exact else self.covariance.quick_distances
        return measure(design, self.components, chosen)

    def distances(self, surfaces: Readings, group: int = -1, exact: bool = True) -> tuple[Tensor, Tensor]:
        """Squared Mahalanobis distances and log determinants under a group's c components, (n, c) float64.

        With ``exact=False``, components that are far from a surface may be approximated.
        """
        return self._measure(self.adjusted(self.design(surfaces)), self.members(group), exact)

    def joint_log_prob(self, surfaces: Readings, group: int = -1, exact: bool = True) -> Tensor:
        """(n, g) float64 log π_i + log f_i(y); minus infinity outside ``group``, if one is given."""
        design = self.design(surfaces)
        chosen = self.members(group)
        joint = gaussian_log_density(*self.distances(design, group, exact), design.counts)
        joint = joint + self.log_weights(design)[:, chosen]
        return nn.functional.pad(joint, (chosen.start, self.n_components - chosen.stop), value=-torch.inf)

    def by_group(self, joint: Tensor) -> Tensor:
        """(n, g) log terms summed within each group: (n, groups)."""
        sizes = torch.bincount(self.groups).tolist()
        if set(sizes) == {1}:
            return joint
        return torch.stack([part.logsumexp(1) for part in joint.split(sizes, 1)], 1)

    def score(self, design: Design, exact: bool = True) -> tuple[Tensor, Tensor]:
        """(n,) float64 each: the log density of a surface, and its squared distance from its likeliest component."""
        distance, log_det = self.distances(design, exact=exact)
        joint = gaussian_log_density(distance, log_det, design.counts) + self.log_weights(design)
        return joint.logsumexp(1), distance.gather(1, joint.argmax(1, keepdim=True))[:, 0]

    def responsibilities(self, surfaces: Readings, group: int = -1) -> Tensor:
        """Give the probability of each component (eq. 53).

        Args:
            surfaces: the readings of n surfaces.
            group: the class that they are all known to belong to, or -1.

        Returns:
            τ, (n, g).
        """
        return self.joint_log_prob(surfaces, group).softmax(1).to(self.means.dtype)

    # Surfaces

    def _alone(self, surfaces: Readings, responsibilities: Tensor | None) -> Posterior:
        return self.condition(surfaces, responsibilities=responsibilities)

    @own_numerics()
    def condition(self, surfaces: Readings, times: Any = None, responsibilities: Tensor | None = None) -> Posterior:
        """What the model believes about n surfaces, given their readings.

        Args:
            surfaces: the readings.
            times: (n,) dates or numbers. They only name the surfaces, which a mixture takes to be independent.
            responsibilities: (n, g) the probability of each component, if not the model's own.

        Returns:
            A posterior, with ``mean``, ``std`` and ``sample`` at any points and times.
        """
        design = self.design(surfaces)
        if responsibilities is None:
            responsibilities = self.responsibilities(design)
        own = posterior.MixturePosterior(self, design, as_days(times, len(design)), responsibilities)
        return self.with_new_places(own, self.noise)

    @own_numerics()
    def random_effects(self, surfaces: Readings) -> Tensor:
        """Give each surface's expected departure from each component's mean (eq. 54).

        Args:
            surfaces: the readings of n surfaces.

        Returns:
            (n, g, d) E[b | y, component i].
        """
        design = self.adjusted(self.design(surfaces))
        everyone = torch.arange(len(design), device=self.means.device)
        effects = [self.covariance.effects(design, self.components, i, everyone) for i in range(self.n_components)]
        return torch.stack(effects, 1) * self.scale

    @own_numerics()
    def sample(self, n: int, points: Any, generator: torch.Generator | None = None, noise: bool = True) -> Tensor:
        """Draw new surfaces from the model.

        Args:
            n: how many.
            points: (q, dim) where.
            generator: the random stream; by default torch's own.
            noise: whether to add that of a reading.

        Returns:
            (n, q).
        """
        component = posterior.choose(self.weights.expand(n, -1), generator)
        coefficients = self.means[component] + posterior.draw_effects(self, component, generator)
        at = self.rows_at(points)
        return self.to_units(posterior.read(self, coefficients, component, at, generator, noise), points)

    # EM

    def empty_statistics(self, group: int = -1) -> Statistics:
        """The statistics of no surfaces."""
        chosen = self.members(group)
        shapes = dict.fromkeys(COMMON_SUMS, ()) | self.covariance.statistic_shapes()
        if self.effects is not None:
            if group >= 0:
                raise InputError("a mixture with covariates finds its own classes, and takes no labels")
            shapes |= self.effects.statistic_shapes()
        size = chosen.stop - chosen.start
        like = self.means
        sums = {name: like.new_zeros(size, *shape, dtype=torch.float64) for name, shape in shapes.items()}
        return Statistics(sums, chosen.start)

    @torch.no_grad()
    @own_numerics()
    def e_step(self, surfaces: Readings | Prepared, group: int = -1, assignment: Tensor | None = None) -> Statistics:
        """The sufficient statistics of a batch (eq. 53 to 60), in standardised units.

        Args:
            surfaces: the readings of n surfaces.
            group: the class that all these surfaces are known to belong to, or -1.
            assignment: (n,) each surface's component, where that is taken as known.

        Returns:
            Sums that add over batches with ``+``.
        """
        design: Any = surfaces if isinstance(surfaces, Prepared) else self.design(surfaces)
        chosen = self.members(group)
        statistics = self.empty_statistics(group)
        fixed = None if assignment is None else assignment.to(self.means.device) - chosen.start
        log_weights = self.log_weights(design)[:, chosen]
        weigh = Weigher(log_weights, design.counts, fixed)
        design = self.adjusted(design)
        self.covariance.expect(design, self.components, chosen, weigh, statistics)
        weigh.add_to(statistics)
        if self.effects is not None:
            self.effects.expect(
                design,
                log_weights.exp(),
                weigh.responsibilities,
                lambda moved: self._distances(moved, chosen, exact=True)[0],
                statistics,
            )
        return statistics

    @torch.no_grad()
    @own_numerics()
    def m_step(self, statistics: Statistics, damping: float = 0.0, expand: bool = False) -> None:
        """Update the buffers from statistics of all components (eq. 61 to 64).

        Args:
            statistics: the sum of the results of ``e_step``.
            damping: how many times as much the present parameters weigh as the statistics (stepwise EM).
            expand: also move each mean by its average random effect (parameter-expanded EM).
        """
        count = statistics["count"]
        expected = self.weights.double() * count.sum()
        self.covariance.maximise(statistics, self.components, expected, damping, expand)
        if self.effects is not None:
            return self.effects.maximise(statistics, self.weights, 1 / (1 + damping))
        count = (count + damping * expected).clamp(min=1e-12)
        self.weights.copy_(count / count.sum())

    @torch.no_grad()
    @own_numerics()
    def log_prior(self) -> float:
        """What shrinkage adds to the log-likelihood to make the objective that EM raises."""
        return self.covariance.log_prior(self.components) + (0 if self.effects is None else self.effects.log_prior())

    @classmethod
    def from_outline(cls, outline: Mapping[str, Any]) -> "MixtureSSR":
        basis = basis_from_spec(outline["basis"])
        n_components = outline["n_components"]
        covariance = Covariance.from_spec(outline["covariance"], basis, n_components)
        model = MixtureSSR(basis, n_components, covariance, **outline.get("effects", {}))
        model.link = link_from_spec(outline["link"])
        model.network = Network.from_spec(outline["network"])
        return model.to(getattr(torch, outline["dtype"]))


class MixedSSR(MixtureSSR):
    """The linear mixed model of one family of surfaces (eq. 12): a mixture of one component.

    Args:
        basis, covariance: as for ``MixtureSSR``.

    Examples:
        >>> from mssr_torch import NodalBasisLayer, Surfaces
        >>> MixedSSR(NodalBasisLayer((4, 4))).random_effects(Surfaces([[0.2, 0.3]], [1.0])).shape
        torch.Size([1, 1, 16])
    """

    def __init__(self, basis: Basis, covariance: str | Covariance = "learned") -> None:
        super().__init__(basis, 1, covariance)
