"""The base of the models of a series."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from mssr_torch import limits
from mssr_torch.basis import Basis
from mssr_torch.kernels import Geometry, Separable, Timeline
from mssr_torch.kernels.base import within_a_date
from mssr_torch.models.base import SurfaceModel
from mssr_torch.models.design import Design
from mssr_torch.models.link import link_from_spec
from mssr_torch.models.series.local import krige
from mssr_torch.models.series.neighbours import Cells
from mssr_torch.models.series.tiles import needs_tiles, solver_for
from mssr_torch.models.units import Readings
from mssr_torch.numerics.context import own_numerics
from mssr_torch.plain import encode
from mssr_torch.surfaces.seasons import Seasons

# As a share of the data's variance. Below it, float32 could not tell the readings' covariance from a singular one.
MIN_NOISE = 2e-4
# Surfaces that have no times are solved this many at a time, which bounds the memory.
UNRELATED_AT_A_TIME = 256


class Solver(Protocol):
    """The posterior of b, (n, d), given which cells were observed."""

    converged: bool

    def mean(self, values: Tensor) -> Tensor:
        """E[b] given (n, d) values, of which only the observed count."""

    def variance(self, nodes: Tensor) -> Tensor:
        """(n, k) the variance of a new reading at (k,) nodes."""

    def prior_draw(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """b and the noise, (n, d) each."""


class SeriesModel(SurfaceModel):
    """y_t = β + cycles(t) + b_t + e_t at the nodes, where b is Gaussian over all nodes and dates together.

    Densities take each surface alone, under the covariance within one date.

    Args:
        basis: has a node at every pixel or station.
        geometry: the true distances between those.
        step: the typical time between surfaces, in days; None if they are independent.
        periods: of the cycles in the mean, in days; or its ``Seasons``.

    Attributes:
        cycles: (len(seasons), d) the mean's coefficients on their waves.
    """

    cycles: Tensor
    #: Where conjugate gradients iterate, if this is the host's copy of a model that is elsewhere.
    solver_device: torch.device | None = None
    #: What a fit settles beside the tensors.
    _settled: ClassVar[tuple[str, ...]] = ("link", "step", "seasons")

    def __init__(
        self, basis: Basis, geometry: Geometry, step: float | None, periods: Sequence[float] | Seasons
    ) -> None:
        super().__init__(basis)
        self.geometry = geometry
        self.step = step
        self.seasons = Seasons.of(periods)
        self.register_buffer("cycles", torch.zeros(len(self.seasons), basis.n_nodes))

    @property
    def periods(self) -> list[float]:
        return list(self.seasons.periods)

    def set_seasons(self, seasons: Seasons, cycles: Tensor) -> None:
        self.seasons = seasons
        self.cycles = cycles.to(self.cycles).contiguous()

    @property
    def dtype(self) -> torch.dtype:
        """The type that the solvers compute in. The mean and the units may have a finer one."""
        return self.cycles.dtype

    def with_types(self, solvers: torch.dtype, units: torch.dtype) -> Self:
        """Convert in place: the mean, the offset and the scale to ``units``, and the rest to ``solvers``."""
        names = {"means", "offset", "scale", "noise_variance"}
        kept = {name: value.to(units) for name, value in self.named_buffers(recurse=False) if name in names}
        self.to(solvers)
        self._buffers.update(kept)
        return self

    def take_mean_of(self, other: "SeriesModel") -> None:
        """Take copies of another model's units, mean, cycles and types."""
        self.to(other.means.device).with_types(other.dtype, other.means.dtype)
        self.link = other.link
        for name in ("means", "cycles", "offset", "scale"):
            getattr(self, name).copy_(getattr(other, name))

    def on_cpu(self) -> Self:
        """The model on the host, which finds neighbours and sets up the solvers. They iterate where this model is."""
        if self.means.is_cpu:
            return self
        other = self.clone().cpu()
        other.solver_device = self.means.device
        return other

    @property
    def n_parameters(self) -> int:
        return sum(value.numel() for value in self.state_dict().values() if value.is_floating_point())

    def footprint(self, width: int) -> int:
        return 100 * self.geometry.size

    # The series

    @property
    def relates_dates(self) -> bool:
        return self.step is not None

    def window_size(self, with_times: bool = True) -> int:
        if with_times and self.relates_dates:
            return max(5, limits.window_dates(self.geometry.size))
        return min(max(1, limits.WINDOW_CELLS // self.geometry.size), UNRELATED_AT_A_TIME)

    def has_tiles(self, n_surfaces: int) -> bool:
        return needs_tiles(self.geometry, n_surfaces)

    def values_at_nodes(self, surfaces: Readings) -> Tensor:
        """(n, d) the standardised readings, with NaN in the gaps, as the solvers take them."""
        return self.design(surfaces).at_nodes().detach().to("cpu", self.dtype)

    def errors_at_nodes(self, surfaces: Readings) -> Tensor | None:
        """(n, d) likewise, the variances of their known errors, with zero in the gaps."""
        design = self.design(surfaces)
        if design.error_variances is None:
            return None
        return self.values_at_nodes(replace(design, values=design.error_variances)).nan_to_num()

    def waves(self, days: Tensor) -> Tensor:
        """(n, len(cycles)) at (n,) times."""
        return self.seasons.waves(days).to(self.dtype)

    def prior_mean(self, days: Tensor | None) -> Tensor:
        """β and its cycles: (n, d), or (1, d) without times."""
        mean = self.means.to("cpu", self.dtype)
        if days is None or not self.seasons:
            return mean
        return mean + self.waves(days) @ self.cycles.cpu()

    def timeline(self, days: Tensor | None, anomalies: Tensor) -> Timeline:
        """Of (n, d) values less the prior mean, at (n,) rising times."""
        if days is None or self.step is None:
            return Timeline.unrelated(len(anomalies))
        return Timeline((days - days[0]) / self.step)

    @abstractmethod
    def within_a_date(self) -> Sequence[Separable]:
        """Terms that give the model's covariance on a timeline of unrelated surfaces."""

    def solver(self, timeline: Timeline, anomalies: Tensor, slack: float = 1.0, errors: Tensor | None = None) -> Solver:
        """For (n, d) values less the prior mean, with NaN in the gaps. ``slack`` multiplies any tolerance."""
        terms = self.within_a_date()
        observed = ~anomalies.isnan()
        return solver_for(terms, self.noise, self.geometry, timeline, observed, slack, errors, self.solver_device)

    # Each surface alone

    @torch.no_grad()
    def covariance_matrix(self, i: int = 0) -> Tensor:
        terms = self.on_cpu().within_a_date()
        return reduce(torch.add, (term.space_matrix(self.geometry.nodes) * term.time_variance() for term in terms))

    @torch.no_grad()
    def effect_variance(self, i: int = 0) -> float:
        some = self.geometry.nodes[:: 1 + self.geometry.size // 4096]
        return float(within_a_date(self.on_cpu().within_a_date(), some, some).mean())

    @torch.no_grad()
    def _distances(self, design: Design, chosen: slice, exact: bool) -> tuple[Tensor, Tensor]:
        """Under Vecchia's approximation, which is a density in its own right."""
        anomalies = self.values_at_nodes(design) - self.prior_mean(None)
        cells = Cells(self.geometry, ~anomalies.isnan())
        distance, log_det = torch.zeros(2, len(design), 1, dtype=torch.float64)
        if len(cells.date):
            terms = self.on_cpu().within_a_date()
            neighbourhoods = cells.earlier(history=False)
            found = krige(terms, self.noise, cells, Timeline.unrelated(len(design)), neighbourhoods, with_weights=True)
            innovations = (anomalies[cells.observed][found.readings] * found.weights).sum(1).double()
            distance.index_add_(0, cells.date, innovations.square()[:, None])
            log_det.index_add_(0, cells.date, found.variance.double().log()[:, None])
        return distance.to(self.means.device), log_det.to(self.means.device)

    @torch.no_grad()
    @own_numerics()
    def random_effects(self, surfaces: Readings) -> Tensor:
        """(n, 1, d) E[b | y] of each surface, taken alone."""
        model = self.on_cpu()
        parts = (self.values_at_nodes(surfaces) - self.prior_mean(None)).split(UNRELATED_AT_A_TIME)
        effects = [model.solver(Timeline.unrelated(len(part)), part).mean(part) for part in parts]
        return torch.cat(effects)[:, None].to(self.means) * self.scale

    @torch.no_grad()
    @own_numerics()
    def sample(self, n: int, points: Any, generator: torch.Generator | None = None, noise: bool = True) -> Tensor:
        nodes = self.geometry.nodes
        effects = torch.zeros(n, self.geometry.size, dtype=self.dtype)
        for term in self.on_cpu().within_a_date():
            effects += term.space.draw(nodes, n, generator) * term.amplitude(nodes) * term.time_variance().sqrt()
        values = self.rows_at(points).apply(self.means + effects.to(self.means))
        if noise:
            values += self.noise**0.5 * torch.randn(values.shape, generator=generator, dtype=values.dtype).to(values)
        return self.to_units(values, points)

    # Copying and saving

    def clone(self) -> Self:
        return copy.deepcopy(self, {id(self.basis): self.basis, id(self.geometry): self.geometry})

    def outline(self) -> dict[str, Any]:
        return super().outline() | {
            "geometry": self.geometry.spec(),
            "step": self.step,
            **self.seasons.spec(),
            "solver_dtype": str(self.dtype).removeprefix("torch."),
        }

    def _take_outline(self, outline: Mapping[str, Any]) -> None:
        other = self.blank(outline).to(self.means.device).with_types(self.dtype, self.means.dtype)
        if not torch.equal(encode(other.geometry.spec()), encode(self.geometry.spec())):
            self.geometry = other.geometry
        for name in self._settled:
            setattr(self, name, getattr(other, name))
        self._buffers.update(other._buffers)

    def _as_outlined(self, outline: Mapping[str, Any]) -> Self:
        """The last step of ``from_outline``: the link and the types."""
        self.link = link_from_spec(outline["link"])
        return self.with_types(getattr(torch, outline["solver_dtype"]), getattr(torch, outline["dtype"]))
