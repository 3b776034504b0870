"""What every model offers. Training, selection, estimators and tasks use nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, ChannelBasis, Rows
from mssr_torch.models.design import Design, Prepared
from mssr_torch.models.posterior import Posterior
from mssr_torch.models.statistics import Statistics, gaussian_log_density
from mssr_torch.models.units import Units
from mssr_torch.numerics.context import is_differentiated, own_numerics
from mssr_torch.numerics.linalg import mahalanobis
from mssr_torch.surfaces import Surfaces


class SurfaceModel(Units, ABC):
    """y = S(β_i + b) + e, in component i with probability π_i. The methods take and return the user's units.

    Attributes:
        weights: π, (g,).
        means: β, (g, d), standardised.
        noise_variance: σ², (g,), standardised; equal within a group.
        groups: (g,) the class or cluster of each component, in rising order.
    """

    #: Names the model in a checkpoint.
    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["SurfaceModel"]]] = {}
    weights: Tensor
    means: Tensor
    noise_variance: Tensor
    groups: Tensor

    def __init__(self, basis: Basis, n_components: int) -> None:
        super().__init__(basis)
        self.register_buffer("weights", torch.full((n_components,), 1 / n_components))
        self.register_buffer("means", torch.zeros(n_components, basis.n_nodes))
        self.register_buffer("groups", torch.zeros(n_components, dtype=torch.long))

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            SurfaceModel._kinds[cls.kind] = cls

    @property
    def n_components(self) -> int:
        return len(self.weights)

    @property
    def n_groups(self) -> int:
        return int(self.groups[-1]) + 1

    @property
    def is_blank(self) -> bool:
        """Whether the model is still as it was built, with nothing learned."""
        return not self.means.any() and bool(self.offset == 0) and bool(self.scale == 1)

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """How many numbers were learned."""

    @property
    @abstractmethod
    def covariance_kind(self) -> str:
        """The form of the covariance, as ``choices_`` names it."""

    def members(self, group: int = -1) -> slice:
        """The components of a group; all of them for -1."""
        if group < 0:
            return slice(0, self.n_components)
        return slice(int((self.groups < group).sum()), int((self.groups <= group).sum()))

    # The posterior

    @abstractmethod
    def condition(
        self, surfaces: Surfaces | Design, times: Any = None, responsibilities: Tensor | None = None
    ) -> Posterior:
        """What the model believes about n surfaces, given their readings.

        Args:
            surfaces: the readings.
            times: (n,) dates or numbers. Where the model relates dates, they then inform each other.
            responsibilities: (n, g) the probability of each component, if not the model's own.

        Returns:
            A posterior, with ``mean``, ``std`` and ``sample`` at any points and times.
        """

    @property
    def relates_dates(self) -> bool:
        """Whether surfaces that have times inform each other."""
        return False

    @property
    def uses_errors(self) -> bool:
        """Whether it heeds the readings' known errors."""
        return False

    def has_tiles(self, n_surfaces: int) -> bool:
        """Whether a window of that many surfaces is solved in pieces that processes can share."""
        return False

    def window_size(self, with_times: bool = True) -> int | None:
        """How many surfaces it conditions on together; None if it solves each one alone."""
        return None

    @abstractmethod
    def footprint(self, width: int) -> int:
        """About how many numbers a batch holds for each surface of ``width`` points."""

    @abstractmethod
    def without_stations(self, points: Tensor) -> Self:
        """A view of the model to which the stations at (k, dim) points are new places, for calibration."""

    def rows_at(self, points: Any) -> Rows:
        """The basis rows of (q, dim) points, on the model's device."""
        return self.basis.rows(self.basis.as_points(points).to(self.means.device)).pruned()

    def mean_surfaces(self, points: Any) -> Tensor:
        """Evaluate each component's mean (eq. 48).

        Args:
            points: (q, dim) where.

        Returns:
            (g, q).
        """
        return self.to_units(self.rows_at(points).apply(self.means), points)

    def predict(self, surfaces: Surfaces | Design, points: Any, responsibilities: Tensor | None = None) -> Tensor:
        """Give the posterior mean of each surface, taken alone.

        One-hot ``responsibilities`` (n, g) give the paper's hard assignment (eq. 45).

        Args:
            surfaces: the readings of n surfaces.
            points: (q, dim) where.
            responsibilities: (n, g) the probability of each component, if not the model's own.

        Returns:
            (n, q).
        """
        return self.condition(surfaces, responsibilities=responsibilities).mean(points)

    @own_numerics()
    def predict_with_std(
        self, surfaces: Surfaces | Design, points: Any, responsibilities: Tensor | None = None, noise: bool = True
    ) -> tuple[Tensor, Tensor]:
        """``predict``, with its uncertainty.

        Args:
            surfaces, points, responsibilities: as for ``predict``.
            noise: with it, the deviation is that of a new reading; without, that of the surface.

        Returns:
            (n, q) means, and (n, q) standard deviations.
        """
        points = self.checked_points(points)
        mean, variance = self.condition(surfaces, responsibilities=responsibilities).moments(points, noise=noise)
        return self.to_units(mean, points), self.deviation(mean, variance.sqrt(), points)

    def sample_posterior(
        self,
        surfaces: Surfaces | Design,
        points: Any,
        responsibilities: Tensor | None = None,
        generator: torch.Generator | None = None,
        noise: bool = True,
    ) -> Tensor:
        """Draw each surface once, given its readings, jointly over the points.

        Args:
            surfaces, points, responsibilities: as for ``predict``.
            generator: the random stream; by default torch's own.
            noise: whether to add that of a reading.

        Returns:
            (n, q).
        """
        posterior = self.condition(surfaces, responsibilities=responsibilities)
        return posterior.sample(points, 1, generator=generator, noise=noise)[0]

    @abstractmethod
    def sample(self, n: int, points: Any, generator: torch.Generator | None = None, noise: bool = True) -> Tensor:
        """(n, q) new surfaces drawn from the model, read at (q, dim) points."""

    # Densities, of each surface alone

    @abstractmethod
    def covariance_matrix(self, i: int) -> Tensor:
        """(d, d) the covariance of b in component i, dense. For inspection, and as the plain twin of the fast paths."""

    @abstractmethod
    def effect_variance(self, i: int) -> float:
        """The mean of that matrix's diagonal."""

    @abstractmethod
    def _distances(self, design: Design, chosen: slice, exact: bool) -> tuple[Tensor, Tensor]:
        """``distances`` in standardised units."""

    @own_numerics()
    def distances(self, surfaces: Surfaces | Design, group: int = -1, exact: bool = True) -> tuple[Tensor, Tensor]:
        """Squared Mahalanobis distances and log determinants under a group's c components, (n, c) float64.

        With ``exact=False``, components that are far from a surface may be approximated.
        """
        design = self.design(surfaces)
        if is_differentiated(design.rows.weights):
            distance, log_det = self._plain_distances(design, self.members(group))
        else:
            distance, log_det = self._distances(design, self.members(group), exact)
        return distance, log_det + 2 * design.counts[:, None] * self.scale.double().log() - 2 * design.log_slope

    def _plain_distances(self, design: Design, chosen: slice) -> tuple[Tensor, Tensor]:
        """Eq. 29 as written, which autograd can follow back to the points."""
        matrix = design.matrix(design.site).expand(len(design), -1, -1)
        present = (design.site < design.n_sites).expand(len(design), -1)
        results = []
        for i in range(chosen.start, chosen.stop):
            noise = torch.diag_embed(self.noise_variance[i].double().where(present, 1))
            covariance = matrix @ self.covariance_matrix(i).double() @ matrix.mT + noise
            results.append(mahalanobis(covariance, design.values - matrix @ self.means[i].double()))
        distance, log_det = (torch.stack(part, 1) for part in zip(*results, strict=True))
        return distance, log_det

    def joint_log_prob(self, surfaces: Surfaces | Design, group: int = -1, exact: bool = True) -> Tensor:
        """(n, g) float64 log π_i + log f_i(y); minus infinity outside ``group``, if one is given."""
        design = self.design(surfaces)
        chosen = self.members(group)
        joint = gaussian_log_density(*self.distances(design, group, exact), design.counts)
        joint = joint + self.weights[chosen].double().log()
        return nn.functional.pad(joint, (chosen.start, self.n_components - chosen.stop), value=-torch.inf)

    def by_group(self, joint: Tensor) -> Tensor:
        """(n, g) log terms summed within each group: (n, groups)."""
        sizes = torch.bincount(self.groups).tolist()
        if set(sizes) == {1}:
            return joint
        return torch.stack([part.logsumexp(1) for part in joint.split(sizes, 1)], 1)

    def log_prob(self, surfaces: Surfaces | Design) -> Tensor:
        """Give the log density of each surface (eq. 29).

        Args:
            surfaces: the readings of n surfaces.

        Returns:
            (n,), differentiable in the values and the points.
        """
        return self.joint_log_prob(surfaces).logsumexp(1).to(self.means.dtype)

    def forward(self, surfaces: Surfaces | Design) -> Tensor:
        """``log_prob``."""
        return self.log_prob(surfaces)

    def responsibilities(self, surfaces: Surfaces | Design, group: int = -1) -> Tensor:
        """Give the probability of each component (eq. 53).

        Args:
            surfaces: the readings of n surfaces.
            group: the class that they are all known to belong to, or -1.

        Returns:
            τ, (n, g).
        """
        return self.joint_log_prob(surfaces, group).softmax(1).to(self.means.dtype)

    def log_prior(self) -> float:
        """What shrinkage adds to the log-likelihood to make the objective that training raises."""
        return 0.0

    # Copying and saving

    @abstractmethod
    def clone(self) -> Self:
        """A copy that shares no state that training changes."""

    def outline(self) -> dict[str, Any]:
        """The model without its state, as plain values and tensors."""
        return {
            "kind": self.kind,
            "basis": self.basis.spec(),
            "link": self.link.spec(),
            "dtype": str(self.means.dtype).removeprefix("torch."),
        }

    @classmethod
    @abstractmethod
    def from_outline(cls, outline: Mapping[str, Any]) -> "SurfaceModel":
        """``blank``, for an outline of this kind."""

    @staticmethod
    def blank(outline: Mapping[str, Any]) -> Any:
        """An unfitted model like the one that gave this ``outline``. One that names no kind is a mixture's."""
        return SurfaceModel._kinds[outline.get("kind", "mixture")].from_outline(outline)

    def spec(self) -> dict[str, Any]:
        """The whole model as plain values and tensors."""
        return self.outline() | {"state": {name: value.detach().cpu() for name, value in self.state_dict().items()}}

    @staticmethod
    def from_spec(spec: dict[str, Any]) -> Any:
        """The model that ``spec`` described."""
        means = spec["state"]["means"]
        sizes = {"n_components": len(means), "dtype": str(means.dtype).removeprefix("torch."), "link": {}}
        model = SurfaceModel.blank(sizes | spec)
        model.load_state_dict(spec["state"])
        return model


class EMModel(SurfaceModel):
    """A model that EM fits. Its buffers are the EM state."""

    @abstractmethod
    def empty_statistics(self, group: int = -1) -> Statistics:
        """The statistics of no surfaces."""

    @abstractmethod
    def e_step(self, surfaces: Any, group: int = -1, assignment: Tensor | None = None) -> Statistics:
        """The sufficient statistics of a minibatch."""

    @abstractmethod
    def m_step(self, statistics: Statistics, damping: float = 0.0, expand: bool = False) -> None:
        """Update the buffers."""

    def pack(self) -> Tensor:
        """The parameters that EM may extrapolate, as one unconstrained vector. By default there are none."""
        return self.means.new_empty(0)

    def unpack(self, vector: Tensor) -> None:
        """Set those parameters from a vector like ``pack``'s."""

    def become(self, other: Any) -> None:
        """Take copies of another such model's state, in place, for whoever holds this module."""
        self.load_state_dict(other.state_dict())

    def with_channels(self, n_channels: int) -> Self:
        """An unfitted model like this one, for surfaces with that many channels."""
        return self.blank(self.outline() | {"basis": ChannelBasis(self.basis.plane, n_channels).spec()})


class GradientModel(SurfaceModel):
    """A model that an optimiser fits, through its parameters' gradients."""

    #: The typical time between surfaces, which ``start_from`` finds; None if they are independent.
    step: float | None

    @abstractmethod
    def start_from(self, surfaces: Surfaces, times: Any = None) -> None:
        """Set what no gradient moves: the units, the mean and the time step."""

    @abstractmethod
    def minibatch(self, surfaces: Surfaces, times: Any = None, seed: int | None = None) -> Prepared:
        """A random sample of the readings, in independent parts."""

    @abstractmethod
    def log_likelihood(self, minibatch: Any) -> Tensor:
        """(b,) the log density of each part, in standardised units. It is differentiable in the parameters."""
