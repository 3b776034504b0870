"""What every model offers, and what each way of training asks of one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, Rows, basis_from_spec
from mssr_torch.errors import InputError
from mssr_torch.models.design import Design, Prepared
from mssr_torch.models.posterior import Posterior
from mssr_torch.models.statistics import Statistics, gaussian_log_density
from mssr_torch.models.units import Readings, Units
from mssr_torch.numerics.context import is_differentiated, own_numerics
from mssr_torch.numerics.linalg import mahalanobis
from mssr_torch.plain import EXTRA_STATE, decode, encode
from mssr_torch.surfaces import Surfaces


class SurfaceModel(Units, ABC):
    """y = S(β + b) + e, with a random surface b and noise e. The methods take and return the user's units.

    They take ``Surfaces``, or a plain tensor with NaN in its gaps. The ``state_dict`` holds the whole model, and
    refuses to load into another basis.

    Attributes:
        means: β, (g, d), standardised. Only a mixture has more than one.
        noise_variance: σ², (g,), standardised.
    """

    #: Names the model in a checkpoint.
    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["SurfaceModel"]]] = {}
    means: Tensor
    noise_variance: Tensor

    def __init__(self, basis: Basis, n_means: int = 1) -> None:
        super().__init__(basis)
        self.register_buffer("means", torch.zeros(n_means, basis.n_nodes))

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            SurfaceModel._kinds[cls.kind] = cls

    @property
    def is_blank(self) -> bool:
        """Whether the model is still as it was built, with nothing learned."""
        return not self.means.any() and bool(self.offset == 0) and bool(self.scale == 1)

    @property
    def noise(self) -> float:
        """The noise variance of a typical reading, standardised."""
        return float(self.noise_variance[0])

    @property
    def typical_scale(self) -> float:
        """The factor on b and on the noise at a typical place, where places have scales of their own."""
        return 1.0

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """How many numbers were learned."""

    @property
    @abstractmethod
    def covariance_kind(self) -> str:
        """The form of the covariance, as ``choices_`` names it."""

    # The posterior

    @abstractmethod
    def condition(self, surfaces: Readings, times: Any = None) -> Posterior:
        """What the model believes about n surfaces, given their readings.

        Args:
            surfaces: the readings.
            times: (n,) dates or numbers. Where the model relates dates, they then inform each other.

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

    def memory(self) -> int:
        """How many dates on each side of a time bear on it."""
        return 2

    def for_forecasts(self) -> Self:
        """A view of the model that may answer only for the times after the last reading, and does so sooner."""
        return self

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
        """Evaluate the mean, or each component's (eq. 48).

        Args:
            points: (q, dim) where.

        Returns:
            (g, q).
        """
        return self.to_units(self.rows_at(points).apply(self.means), points)

    def prior_at(self, points: Tensor, days: Tensor | None) -> Tensor:
        """(n or 1, q) the standardised prior mean at (q, dim) points, at (n,) times or none."""
        return self.basis.locate(points.to(self.means.device))[0].apply(self.prior_mean(days).to(self.means))

    def prior_mean(self, days: Tensor | None) -> Tensor:
        """(n or 1, d) the same at the nodes."""
        return self.means.mean(0, keepdim=True)

    def _alone(self, surfaces: Readings, responsibilities: Tensor | None) -> Posterior:
        """The posterior of each surface by itself."""
        if responsibilities is not None:
            raise InputError("only a mixture has components, and so responsibilities")
        return self.condition(surfaces)

    def predict(self, surfaces: Readings, points: Any, responsibilities: Tensor | None = None) -> Tensor:
        """Give the posterior mean of each surface, taken alone.

        One-hot ``responsibilities`` (n, g) give the paper's hard assignment (eq. 45).

        Args:
            surfaces: the readings of n surfaces.
            points: (q, dim) where.
            responsibilities: for a mixture, (n, g) the probability of each component, if not its own.

        Returns:
            (n, q).
        """
        return self._alone(surfaces, responsibilities).mean(points)

    @own_numerics()
    def predict_with_std(
        self, surfaces: Readings, points: Any, responsibilities: Tensor | None = None, noise: bool = True
    ) -> tuple[Tensor, Tensor]:
        """``predict``, with its uncertainty.

        Args:
            surfaces, points, responsibilities: as for ``predict``.
            noise: with it, the deviation is that of a new reading; without, that of the surface.

        Returns:
            (n, q) means, and (n, q) standard deviations.
        """
        points = self.checked_points(points)
        mean, variance = self._alone(surfaces, responsibilities).moments(points, noise=noise)
        return self.to_units(mean, points), self.deviation(mean, variance.sqrt(), points)

    def sample_posterior(
        self,
        surfaces: Readings,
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
        posterior = self._alone(surfaces, responsibilities)
        return posterior.sample(points, 1, generator=generator, noise=noise)[0]

    @abstractmethod
    def sample(self, n: int, points: Any, generator: torch.Generator | None = None, noise: bool = True) -> Tensor:
        """(n, q) new surfaces drawn from the model, read at (q, dim) points."""

    # Densities, of each surface alone

    @abstractmethod
    def covariance_matrix(self, i: int) -> Tensor:
        """(d, d) the covariance of b about the i-th mean. For inspection, and as the plain twin of the fast paths."""

    @abstractmethod
    def effect_variance(self, i: int) -> float:
        """The mean of that matrix's diagonal."""

    @abstractmethod
    def _distances(self, design: Design, chosen: slice, exact: bool) -> tuple[Tensor, Tensor]:
        """``_measure`` in standardised units."""

    @own_numerics()
    def _measure(self, design: Design, chosen: slice, exact: bool) -> tuple[Tensor, Tensor]:
        """Squared Mahalanobis distances from c of the means, and log determinants: (n, c) float64 each."""
        if is_differentiated(design.rows.weights):
            distance, log_det = self._plain_distances(design, chosen)
        else:
            distance, log_det = self._distances(design, chosen, exact)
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

    def score(self, design: Design, exact: bool = True) -> tuple[Tensor, Tensor]:
        """(n,) float64 each: the log density of a surface, and its squared Mahalanobis distance from the model."""
        distance, log_det = self._measure(design, slice(0, 1), exact)
        return gaussian_log_density(distance, log_det, design.counts)[:, 0], distance[:, 0]

    def log_prob(self, surfaces: Readings) -> Tensor:
        """Give the log density of each surface (eq. 29).

        Args:
            surfaces: the readings of n surfaces.

        Returns:
            (n,). A mixture's is differentiable in the values and the points.
        """
        return self.score(self.design(surfaces))[0].to(self.means.dtype)

    def forward(self, surfaces: Readings) -> Tensor:
        """``log_prob``."""
        return self.log_prob(surfaces)

    # Copying and saving

    @abstractmethod
    def clone(self) -> Self:
        """A copy that shares no state that training changes."""

    def outline(self) -> dict[str, Any]:
        """The model without its parameters and buffers, as plain values and tensors."""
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
        """An unfitted model like the one that gave this ``outline``."""
        return SurfaceModel._kinds[outline["kind"]].from_outline(outline)

    @staticmethod
    def from_state(state: Mapping[str, Tensor]) -> Any:
        """The model that gave this ``state_dict``."""
        model = SurfaceModel.blank(decode(state[EXTRA_STATE]))
        model.load_state_dict(state)
        return model

    @abstractmethod
    def _take_outline(self, outline: Mapping[str, Any]) -> None:
        """Take whatever a fit settles beside the tensors, such as their shapes and the link."""

    def get_extra_state(self) -> Tensor:
        return encode(self.outline())

    def set_extra_state(self, state: Tensor) -> None:
        """The outline has been taken already, since it gives the shapes of the tensors."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        own = self.get_extra_state()
        saved = state_dict.setdefault(prefix + EXTRA_STATE, own)
        if not torch.equal(saved.cpu(), own):
            outline = decode(saved)
            if outline["kind"] != self.kind:
                raise InputError(f"this state is of a model of the kind {outline['kind']}, and not {self.kind}")
            basis = basis_from_spec(outline["basis"])
            if not torch.equal(encode(basis.plane.spec()), encode(self.basis.plane.spec())):
                raise InputError(f"this state is of a model with the basis {basis}, but here the basis is {self.basis}")
            self._take_outline(outline)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class EMState(nn.Module, ABC):
    """What EM updates: a model, or several that are fitted side by side. Its buffers are the state."""

    #: The unit of the standardised values, in the user's.
    scale: Tensor

    @abstractmethod
    def empty_statistics(self, group: int = -1) -> Statistics:
        """The statistics of no surfaces."""

    @abstractmethod
    def e_step(self, surfaces: Any, group: int = -1, assignment: Tensor | None = None) -> Statistics:
        """The sufficient statistics of a minibatch."""

    @abstractmethod
    def m_step(self, statistics: Statistics, damping: float = 0.0, expand: bool = False) -> None:
        """Update the buffers."""

    def log_prior(self) -> float:
        """What shrinkage adds to the log-likelihood to make the objective that EM raises."""
        return 0.0

    def pack(self) -> Tensor:
        """The parameters that EM may extrapolate, as one unconstrained vector. By default there are none."""
        return self.scale.new_empty(0)

    def unpack(self, vector: Tensor) -> None:
        """Set those parameters from a vector like ``pack``'s."""

    @abstractmethod
    def clone(self) -> Self:
        """A copy that shares no state that training changes."""

    @abstractmethod
    def result(self) -> "EMModel":
        """The model that would be saved if training stopped now."""


class EMModel(SurfaceModel, EMState):
    """A model that EM fits."""

    def result(self) -> Self:
        return self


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
