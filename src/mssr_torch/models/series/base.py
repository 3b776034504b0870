"""What every covariance of a series offers: to the series as a whole, and to ``MixtureSSR`` for one surface alone."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from mssr_torch.basis import Basis, Rows
from mssr_torch.errors import InputError
from mssr_torch.models.covariance.base import Components, Covariance
from mssr_torch.models.design import Design, Prepared
from mssr_torch.models.series.axes import Geometry, Timeline
from mssr_torch.models.series.conjugate import ConjugateGradients
from mssr_torch.models.series.local import krige
from mssr_torch.models.series.neighbours import Cells
from mssr_torch.models.series.terms import Term

# As a share of the data's variance. Below it, float32 could not tell the readings' covariance from a singular one.
MIN_NOISE = 2e-4
# Cells of a series that are solved together. They take a few hundred bytes each.
WINDOW_CELLS = 1_500_000
HARMONICS = 2


class Solver(Protocol):
    """The posterior of b (n, d) given which cells were observed."""

    converged: bool

    def mean(self, values: Tensor) -> Tensor:
        """E[b] given (n, d) values, of which only the observed count."""

    def variance(self, nodes: Tensor) -> Tensor:
        """(n, k) the variance of a new reading at (k,) nodes."""

    def prior_draw(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """b and the noise, (n, d) each."""


@dataclass
class Excerpts(Prepared):
    """b parts of a series, each of q dates at p nodes, which a fit takes to be independent."""

    values: Tensor  # (b, q, p), less the mean, with NaN in the gaps
    dates: Tensor  # (b, q) on the timeline
    nodes: Tensor  # (b, p)
    timeline: Timeline
    folds: Tensor | None = None  # (b,) which copy of the map holds the patterns that each is scored under

    def __post_init__(self) -> None:
        self.counts = (~self.values.isnan()).sum((1, 2))

    def __getitem__(self, rows: slice) -> "Excerpts":
        return Excerpts(
            self.values[rows],
            self.dates[rows],
            self.nodes[rows],
            self.timeline,
            None if self.folds is None else self.folds[rows],
        )


class SeriesCovariance(Covariance):
    """The covariance of b between the nodes and between the times, for a single component.

    It computes in float32 on the CPU. EM takes ``Excerpts``; the other methods of a ``Covariance`` treat each
    surface alone, under the covariance within one date.

    Args:
        step: the typical time between surfaces, in days; None if they are independent.
        periods: of the cycles in the mean, in days.

    Attributes:
        cycles: (2 · HARMONICS · periods, d) the mean's coefficients on their sines and cosines.
    """

    per_component = ()
    cycles: Tensor

    def __init__(
        self, basis: Basis, n_components: int, geometry: Any, step: float | None, periods: Sequence[float] = ()
    ) -> None:
        super().__init__(basis, n_components)
        self.geometry = geometry if isinstance(geometry, Geometry) else Geometry.from_spec(geometry)
        self.step, self.periods = step, list(periods)
        self.register_buffer("cycles", torch.zeros(2 * HARMONICS * len(periods), basis.n_nodes, dtype=torch.float32))

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        return self

    def spec(self) -> dict[str, Any]:
        return {"kind": self.kind, "geometry": self.geometry.spec(), "step": self.step, "periods": self.periods}

    def select(self, index: Tensor) -> Self:
        if len(index) != 1:
            raise InputError("the model of a series has one component")
        return copy.deepcopy(self, {id(self.basis): self.basis, id(self.geometry): self.geometry})

    # The series

    def waves(self, days: Tensor) -> Tensor:
        """(n, len(cycles))."""
        turns = [k / period for period in self.periods for k in range(1, HARMONICS + 1)]
        angles = 2 * math.pi * days[:, None] * days.new_tensor(turns)
        return torch.cat([angles.cos(), angles.sin()], 1).float()

    def timeline(self, days: Tensor | None, values: Tensor) -> Timeline:
        """Of (n, d) values, less the mean, at (n,) rising times."""
        if days is None or self.step is None:
            return Timeline.unrelated(len(values))
        return Timeline((days - days[0])[:, None] / self.step)

    def window(self) -> int:
        """How many dates are solved together."""
        return max(5, WINDOW_CELLS // self.geometry.size)

    @abstractmethod
    def solver(self, timeline: Timeline, values: Tensor, noise: float) -> Solver:
        """For (n, d) values with NaN in the gaps."""

    @abstractmethod
    def within_a_date(self) -> Sequence[Term]:
        """Terms that give this covariance on a timeline of unrelated surfaces."""

    # One surface alone

    @property
    def n_parameters(self) -> int:
        return sum(value.numel() for name, value in self.state_dict().items() if not name.startswith("adam"))

    def _within(self, between: Callable[[Term], Tensor]) -> Tensor:
        alone = Timeline.unrelated(1)
        with torch.no_grad():
            return reduce(torch.add, (between(term) * term.time.matrix(alone) for term in self.within_a_date()))

    def matrix(self, i: int) -> Tensor:
        return self._within(lambda term: term.matrix(self.geometry))

    def mean_variance(self, i: int) -> float:
        nodes = torch.arange(0, self.geometry.size, 1 + self.geometry.size // 4096)[None]
        return float(self._within(lambda term: term.over_nodes(self.geometry, nodes, nodes)).mean())

    def footprint(self, width: int) -> int:
        return 100 * self.geometry.size

    def _anomalies(self, design: Design, components: Components, which: Tensor | slice) -> Tensor:
        return (design.at_nodes()[which] - components.means[0]).float().cpu()

    def distances(self, design: Design, components: Components, chosen: slice) -> tuple[Tensor, Tensor]:
        """Under Vecchia's approximation, which is a density in its own right."""
        values, (distance, log_det) = self._anomalies(design, components, slice(None)), torch.zeros(2, len(design), 1)
        cells = Cells(self.geometry, ~values.isnan())
        if not len(cells.date):
            return distance.double(), log_det.double()
        with torch.no_grad():
            alone, noise = Timeline.unrelated(len(design)), float(components.noise[0])
            variance, numbers, weights = krige(self.within_a_date(), noise, cells, alone, cells.earlier(False), True)
        squares = (values[cells.observed][numbers] * weights).sum(1).double().square()
        distance = distance.double().index_add(0, cells.date, squares[:, None])
        return distance, log_det.double().index_add(0, cells.date, variance.double().log()[:, None])

    def _alone(self, values: Tensor, components: Components) -> ConjugateGradients:
        alone, noise = Timeline.unrelated(len(values)), float(components.noise[0])
        return ConjugateGradients(self.within_a_date(), noise, self.geometry, alone, ~values.isnan())

    @torch.no_grad()
    def effects(self, design: Design, components: Components, i: int, which: Tensor) -> Tensor:
        parts = self._anomalies(design, components, which).split(256)
        return torch.cat([self._alone(values, components).mean(values) for values in parts]).to(components.means)

    @torch.no_grad()
    def variance(self, design: Design, components: Components, i: int, which: Tensor, at: Rows) -> Tensor:
        nodes, place = at.nodes.unique(return_inverse=True)
        parts = self._anomalies(design, components, which).split(256)
        at_nodes = torch.cat([self._alone(values, components).variance(nodes) for values in parts])
        return Rows(place, at.weights).apply(at_nodes).to(components.means) - components.noise[0]

    @torch.no_grad()
    def draw(self, i: int, n: int, generator: torch.Generator | None) -> Tensor:
        alone = Timeline.unrelated(1)
        parts = [
            term.space.draw(self.geometry, n, generator) * term.amplitude(self.geometry) * term.time.root(alone)
            for term in self.within_a_date()
        ]
        return torch.stack(parts).sum(0)

    def log_prior(self, components: Components) -> float:
        return 0.0

    def pack(self) -> Tensor:
        raise NotImplementedError("the fit of a series is not extrapolated")

    def unpack(self, vector: Tensor, noise: Tensor, components: Components) -> None:
        raise NotImplementedError("the fit of a series is not extrapolated")


def as_excerpts(design: Prepared) -> Excerpts:
    if not isinstance(design, Excerpts):
        raise InputError("the model of a series learns from surfaces with their times: use the imputer's partial_fit")
    return design
