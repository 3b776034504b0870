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
from mssr_torch.models.baselines import Baseline, Gaps
from mssr_torch.models.design import Design
from mssr_torch.models.link import link_from_spec
from mssr_torch.models.series.blend import Blend
from mssr_torch.models.series.local import krige
from mssr_torch.models.series.neighbours import Cells
from mssr_torch.models.series.tiles import needs_tiles, solver_for
from mssr_torch.models.units import Readings
from mssr_torch.models.windows import windows
from mssr_torch.numerics.context import own_numerics
from mssr_torch.plain import encode
from mssr_torch.surfaces.seasons import Seasons

# As a share of the data's variance. Below it, float32 could not tell the readings' covariance from a singular one.
MIN_NOISE = 2e-4
# Surfaces that have no times are solved this many at a time, which bounds the memory.
UNRELATED_AT_A_TIME = 256
# A date is estimated from this many on each side, unless a candidate reads further.
MEMORY = 256
# In a forecast, kernels take this many of each node's latest readings. More cost time, and gain nothing.
HISTORY = 32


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
    """y_t = β + cycles(t) + scales · (b_t + e_t) at the nodes, where b is Gaussian over all nodes and dates together.

    Densities take each surface alone, under the covariance within one date.

    Args:
        basis: has a node at every pixel or station.
        geometry: the true distances between those.
        step: the typical time between surfaces, in days; None if they are independent.
        periods: of the cycles in the mean, in days; or its ``Seasons``.

    Attributes:
        cycles: (len(seasons), d) the mean's coefficients on their waves.
        scales: (d,) how much each node varies.
        blend: the other candidates that have earned a share in its fills, if any have.
    """

    cycles: Tensor
    scales: Tensor
    #: Where conjugate gradients iterate, if this is the host's copy of a model that is elsewhere.
    solver_device: torch.device | None = None
    #: Whether only the times after the last reading are asked about.
    only_forecasts = False
    #: What a fit settles beside the tensors.
    _settled: ClassVar[tuple[str, ...]] = ("link", "step", "seasons", "blend")

    def __init__(
        self, basis: Basis, geometry: Geometry, step: float | None, periods: Sequence[float] | Seasons
    ) -> None:
        super().__init__(basis)
        self.geometry = geometry
        self.step = step
        self.seasons = Seasons.of(periods)
        self.register_buffer("cycles", torch.zeros(len(self.seasons), basis.n_nodes))
        self.register_buffer("scales", torch.ones(basis.n_nodes))
        self.blend: Blend | None = None

    @property
    def periods(self) -> list[float]:
        return list(self.seasons.periods)

    @property
    def typical_scale(self) -> float:
        return float(self.scales.median())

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
        """Take copies of another model's units, mean, cycles, scales and types."""
        self.to(other.means.device).with_types(other.dtype, other.means.dtype)
        self.link = other.link
        for name in ("means", "cycles", "scales", "offset", "scale"):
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

    def memory(self) -> int:
        candidates = [] if self.blend is None else self.blend.candidates.values()
        wanted = [own.memory for own in candidates if isinstance(own, Baseline)]
        return min(max([MEMORY, *wanted]), self.window_size() // 2 + 1)

    def for_forecasts(self) -> Self:
        other = copy.copy(self)
        other.only_forecasts = True
        return other

    def has_tiles(self, n_surfaces: int) -> bool:
        return needs_tiles(self.geometry, n_surfaces)

    def values_at_nodes(self, surfaces: Readings) -> Tensor:
        """(n, d) the standardised readings, with NaN in the gaps, as the solvers take them."""
        return self.design(surfaces).at_nodes().detach().to("cpu", self.dtype)

    def errors_at_nodes(self, surfaces: Readings) -> Tensor | None:
        """(n, d) the variances of their known errors, on the scale of b, with zero in the gaps."""
        design = self.design(surfaces)
        if design.error_variances is None:
            return None
        variances = self.values_at_nodes(replace(design, values=design.error_variances)).nan_to_num()
        return variances / self.scales.cpu() ** 2

    def waves(self, days: Tensor) -> Tensor:
        """(n, len(cycles)) at (n,) times."""
        return self.seasons.waves(days).to(self.dtype)

    def prior_mean(self, days: Tensor | None) -> Tensor:
        """β and its cycles: (n, d), or (1, d) without times."""
        mean = self.means.to("cpu", self.dtype)
        if days is None or not self.seasons:
            return mean
        return mean + self.waves(days) @ self.cycles.cpu()

    def anomalies(self, values: Tensor, days: Tensor | None) -> Tensor:
        """b + e, of (n, d) standardised values."""
        return (values - self.prior_mean(days)) / self.scales.cpu()

    def gaps(self, values: Tensor, days: Tensor | None, wanted: Tensor) -> Gaps:
        """The question that a baseline takes."""
        slope = 0.0 if self.seasons.trend is None else self.cycles[-1].cpu() / self.seasons.trend[1]
        return Gaps(values, days, self.prior_mean(days), self.geometry, self.basis.positions(), wanted, slope)

    def mean_at_nodes(self, values: Tensor, days: Tensor | None) -> Tensor:
        """(n, d) its own fill of standardised values with NaN in the gaps, at (n,) rising times or none."""
        related = days is not None
        parts = []
        for whole, core in windows(len(values), self.window_size(related), related):
            own_days = None if days is None else days[whole]
            anomalies = self.anomalies(values[whole], own_days)
            with torch.no_grad():
                solver = self.solver(self.timeline(own_days, anomalies.detach()), anomalies.detach())
            parts.append((self.prior_mean(own_days) + self.scales * solver.mean(anomalies))[core])
        return torch.cat(parts)

    def timeline(self, days: Tensor | None, anomalies: Tensor) -> Timeline:
        """Of (n, d) values less the prior mean, at (n,) rising times."""
        if days is None or self.step is None:
            return Timeline.unrelated(len(anomalies))
        return Timeline((days - days[0]) / self.step)

    @abstractmethod
    def within_a_date(self) -> Sequence[Separable]:
        """Terms that give the model's covariance on a timeline of unrelated surfaces."""

    def solver(self, timeline: Timeline, anomalies: Tensor, errors: Tensor | None = None) -> Solver:
        """For (n, d) values less the prior mean, with NaN in the gaps."""
        terms = self.within_a_date()
        observed = ~anomalies.isnan()
        if self.only_forecasts:
            observed &= observed.sum(0) - observed.cumsum(0) < HISTORY
        return solver_for(terms, self.noise, self.geometry, timeline, observed, errors, self.solver_device)

    # Each surface alone

    def covariance_matrix(self, i: int = 0) -> Tensor:
        scales = self.scales.cpu()
        return scales[:, None] * self.unscaled_covariance() * scales

    @torch.no_grad()
    def unscaled_covariance(self) -> Tensor:
        """(d, d) of b within a date."""
        terms = self.on_cpu().within_a_date()
        return reduce(torch.add, (term.space_matrix(self.geometry.nodes) * term.time_variance() for term in terms))

    @torch.no_grad()
    def effect_variance(self, i: int = 0) -> float:
        some = self.geometry.nodes[:: 1 + self.geometry.size // 4096]
        return float(within_a_date(self.on_cpu().within_a_date(), some, some).mean()) * self.typical_scale**2

    @torch.no_grad()
    def _distances(self, design: Design, chosen: slice, exact: bool) -> tuple[Tensor, Tensor]:
        """Under Vecchia's approximation, which is a density in its own right."""
        anomalies = self.anomalies(self.values_at_nodes(design), None)
        cells = Cells(self.geometry, ~anomalies.isnan())
        distance, log_det = torch.zeros(2, len(design), 1, dtype=torch.float64)
        if len(cells.date):
            terms = self.on_cpu().within_a_date()
            neighbourhoods = cells.earlier(history=False)
            found = krige(terms, self.noise, cells, Timeline.unrelated(len(design)), neighbourhoods, with_weights=True)
            innovations = (anomalies[cells.observed][found.readings] * found.weights).sum(1).double()
            distance.index_add_(0, cells.date, innovations.square()[:, None])
            log_det.index_add_(0, cells.date, found.variance.double().log()[:, None])
        log_det += 2 * cells.observed.double() @ self.scales.cpu().double().log()[:, None]
        return distance.to(self.means.device), log_det.to(self.means.device)

    @torch.no_grad()
    @own_numerics()
    def random_effects(self, surfaces: Readings) -> Tensor:
        """(n, 1, d) E[b | y] of each surface, taken alone."""
        model = self.on_cpu()
        values = self.values_at_nodes(surfaces)
        filled = model.mean_at_nodes(values, None)
        if model.blend is not None:
            filled = model.blend(model.gaps(values, None, values.isnan()), filled, None).mean
        return (filled - self.prior_mean(None))[:, None].to(self.means) * self.scale

    @torch.no_grad()
    @own_numerics()
    def sample(self, n: int, points: Any, generator: torch.Generator | None = None, noise: bool = True) -> Tensor:
        rows = self.rows_at(points)
        values = rows.apply(self.means + self.scales * self._prior_effects(n, generator).to(self.means))
        if noise:
            errors = torch.randn(values.shape, generator=generator, dtype=values.dtype).to(values)
            values += self.noise**0.5 * rows.apply(self.scales) * errors
        return self.to_units(values, points)

    def _prior_effects(self, n: int, generator: torch.Generator | None) -> Tensor:
        """(n, d) draws of b."""
        nodes = self.geometry.nodes
        effects = torch.zeros(n, self.geometry.size, dtype=self.dtype)
        for term in self.on_cpu().within_a_date():
            effects += term.space.draw(nodes, n, generator) * term.amplitude(nodes) * term.time_variance().sqrt()
        return effects

    # Copying and saving

    def clone(self) -> Self:
        return copy.deepcopy(self, {id(self.basis): self.basis, id(self.geometry): self.geometry})

    def outline(self) -> dict[str, Any]:
        return super().outline() | {
            "geometry": self.geometry.spec(),
            "step": self.step,
            **self.seasons.spec(),
            "solver_dtype": str(self.dtype).removeprefix("torch."),
            "blend": None if self.blend is None else self.blend.outline(),
        }

    def _take_outline(self, outline: Mapping[str, Any]) -> None:
        other = self.blank(outline).to(self.means.device).with_types(self.dtype, self.means.dtype)
        if not torch.equal(encode(other.geometry.spec()), encode(self.geometry.spec())):
            self.geometry = other.geometry
        for name in self._settled:
            setattr(self, name, getattr(other, name))
        self._buffers.update(other._buffers)

    def _as_outlined(self, outline: Mapping[str, Any]) -> Self:
        """The last step of ``from_outline``: the link, the blend and the types."""
        self.link = link_from_spec(outline["link"])
        self.blend = outline["blend"] and Blend.blank(outline["blend"], self.basis.n_nodes)
        return self.with_types(getattr(torch, outline["solver_dtype"]), getattr(torch, outline["dtype"]))
