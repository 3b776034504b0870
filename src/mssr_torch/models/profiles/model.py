"""Each place's own profile over a cycle, and how the cycle's repeats resemble each other."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.errors import InputError
from mssr_torch.kernels import Geometry, Separable, Timeline
from mssr_torch.models.design import Prepared
from mssr_torch.models.profiles.folding import Folding
from mssr_torch.models.profiles.kronecker import FLOOR, Kronecker, bands, rotated
from mssr_torch.models.profiles.solver import FoldedSolver, Part
from mssr_torch.models.profiles.start import first_fill
from mssr_torch.models.series.model import Solver
from mssr_torch.models.series.reporting import ReportingModel
from mssr_torch.models.statistics import COMMON_SUMS, Statistics, Weigher
from mssr_torch.numerics.context import own_numerics
from mssr_torch.surfaces.seasons import Seasons

# The steps and the tolerance of the one conditional draw that stands in for an E-step's expectation.
DRAWING = 30, 1e-3


@dataclass
class Folded(Prepared):
    """A whole series as one item."""

    start: Tensor  # (1, repeats, phases, k) the readings, with a first fill in the gaps
    gaps: Tensor

    def __post_init__(self) -> None:
        self.counts = (~self.gaps).sum((1, 2, 3))

    def __getitem__(self, rows: slice) -> "Folded":
        return Folded(self.start[rows], self.gaps[rows])


class Profiles(ReportingModel):
    """b, folded into repeats × phases × nodes, is Gaussian with learned eigenvectors along each of the three axes.

    That is a sum of separable kernels, but one whose structure allows a far quicker solver than theirs.
    A repeat that training did not see is the usual one of its kind, plus a departure of its own.

    Attributes:
        amplitudes: (k,) the scale of each node that reports.
        along_repeats, along_phases, along_nodes: the eigenvectors.
        spectrum: (repeats, phases, k) the variances on them.
        usual: (kinds, phases, k) the expected repeat of each kind.
        departures: (phases, k) the variances of an unseen repeat about it.
    """

    kind = "profiles"
    amplitudes: Tensor
    along_repeats: Tensor
    along_phases: Tensor
    along_nodes: Tensor
    spectrum: Tensor
    usual: Tensor
    departures: Tensor
    n_updates: Tensor
    _settled = (*ReportingModel._settled, "folding")

    def __init__(
        self, basis: Basis, n_states: int, geometry: Geometry, step: float | None, seasons: Seasons, folding: Folding
    ) -> None:
        super().__init__(basis, n_states, geometry, step, seasons)
        self.folding = folding
        shape = len(folding.repeats), len(folding.phases), n_states
        for name, size in zip(("along_repeats", "along_phases", "along_nodes"), shape, strict=True):
            self.register_buffer(name, torch.eye(size))
        self.register_buffer("amplitudes", torch.ones(n_states))
        self.register_buffer("spectrum", torch.ones(shape))
        self.register_buffer("usual", torch.zeros(folding.n_kinds, *shape[1:]))
        self.register_buffer("departures", torch.ones(shape[1:]))
        self.register_buffer("n_updates", torch.tensor(0))

    @property
    def _seen(self) -> Kronecker:
        return Kronecker([self.along_repeats, self.along_phases, self.along_nodes], self.spectrum)

    # Conditioning

    def timeline(self, days: Tensor | None, anomalies: Tensor) -> Timeline:
        return Timeline.unrelated(len(anomalies)) if days is None else Timeline(self.folding.steps(days))

    def within_a_date(self) -> list[Separable]:
        return self._terms(self.amplitudes[:, None] * self.along_nodes * self.spectrum.mean((0, 1)).sqrt())

    def solver(self, timeline: Timeline, anomalies: Tensor, errors: Tensor | None = None) -> Solver:
        if not timeline.related:
            return super().solver(timeline, anomalies)
        observed = ~anomalies.isnan()
        repeat = self.folding.locate(timeline.steps)[0]
        seen = torch.tensor(self.folding.repeats)
        unseen = repeat.unique()
        parts = []
        if 2 * torch.isin(seen, repeat[observed.any(1)]).sum() > len(seen):  # a few would not pin the patterns down
            parts.append(Part(seen, torch.zeros_like(self.spectrum), self._seen))
            unseen = unseen[~torch.isin(unseen, seen)]
        if len(unseen):
            axes = [torch.eye(len(unseen), dtype=self.dtype), self.along_phases, self.along_nodes]
            gaussian = Kronecker(axes, self.departures.expand(len(unseen), -1, -1))
            parts.append(Part(unseen, self.usual[unseen % len(self.usual)], gaussian))
        return FoldedSolver(parts, self.folding, self.regression, self.amplitudes, timeline.steps, observed)

    # EM

    def _fold(self, anomalies: Tensor, days: Tensor, repeats: Tensor) -> Tensor:
        return self.folding.folded(anomalies[:, self.nodes] / self.amplitudes, self.folding.steps(days), repeats)

    def start_from(self, anomalies: Tensor, days: Tensor) -> Folded:
        """Take a first state from (n, d) values less the mean, and return them as EM needs them."""
        # Halfway to each node's own scale: the busiest then count for more, but do not set every pattern.
        sizes = anomalies[:, self.nodes].square().nanmean(0).clamp(min=FLOOR) ** 0.25
        self.amplitudes.copy_(sizes / sizes.mean())
        array = self._fold(anomalies, days, torch.tensor(self.folding.repeats))
        generator = torch.Generator().manual_seed(0)
        fill = first_fill(array, generator)
        noise = (fill - array).square().nanmean().sqrt() * torch.randn(array.shape, generator=generator)
        start = array.where(~array.isnan(), fill + noise)
        self._learn(start)
        return Folded(start[None], array.isnan()[None])

    def empty_statistics(self, group: int = -1) -> Statistics:
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(COMMON_SUMS, ())
        shapes["completed"] = tuple(self.spectrum.shape)
        return Statistics({name: self.means.new_zeros(1, *shape).double() for name, shape in shapes.items()})

    @torch.no_grad()
    @own_numerics()
    def e_step(self, surfaces: Any, group: int = -1, assignment: Tensor | None = None) -> Statistics:
        if not isinstance(surfaces, Folded):
            raise InputError("profiles are learned from surfaces with their times: use the imputer's partial_fit")
        generator = torch.Generator().manual_seed(1 + int(self.n_updates))
        completed = self._seen.completed(surfaces.start[0], surfaces.gaps[0], *DRAWING, generator)
        statistics = self.empty_statistics()
        statistics["completed"][0] += completed

        # The readings' share of the completed array's density stands in for their own, which has no closed form.
        share = surfaces.counts[:, None] / completed.numel()
        distance, log_det = self._seen.distance_and_log_det(completed)
        weigher = Weigher.of_one_model(surfaces.counts)
        weigher(share * distance.view(1, 1), share * log_det.view(1, 1))
        weigher.add_to(statistics)
        return statistics

    @torch.no_grad()
    @own_numerics()
    def m_step(self, statistics: Statistics, damping: float = 0.0, expand: bool = False) -> None:
        self._learn(statistics["completed"][0].to(self.dtype))
        self.n_updates += 1

    def _learn(self, array: Tensor) -> None:
        found = Kronecker.of(array)
        for ours, theirs in zip([*self._seen.axes, self.spectrum], [*found.axes, found.spectrum], strict=True):
            ours.copy_(theirs)

        # A one-way analysis of variance by kind, of each coefficient on the phases' and the nodes' eigenvectors.
        coefficients = self.along_phases.T @ array @ self.along_nodes
        kind = torch.tensor(self.folding.repeats) % len(self.usual)
        members = torch.nn.functional.one_hot(kind, len(self.usual)).to(array)
        sizes = members.sum(0)[:, None, None]
        overall = coefficients.mean(0)
        means = torch.einsum("rk,rpu->kpu", members, coefficients - overall) / sizes.clamp(min=1)
        n_kinds = int(sizes.count_nonzero())
        within = _pooled((coefficients - overall - means[kind]).square().sum(0)) / max(1, len(array) - n_kinds)
        between = (_pooled(means.square().sum(0)) / max(1, n_kinds - 1) - within * n_kinds / len(array)).clamp(min=0)
        trust = sizes * between / (sizes * between + within + FLOOR)
        self.usual.copy_(self.along_phases @ (overall + trust * means) @ self.along_nodes.T)
        self.departures.copy_(within * (1 + 1 / len(array)) + (between * (1 - trust)).mean(0) + FLOOR)

    def move_toward(self, anomalies: Tensor, days: Tensor, fraction: float) -> None:
        """Move the usual repeats toward those of further (n, d) values less the mean, which have no gaps."""
        repeats = self.folding.locate(self.folding.steps(days))[0].unique()
        array = self._fold(anomalies, days, repeats)
        for kind, usual in enumerate(self.usual):
            usual += fraction * (array[repeats % len(self.usual) == kind].nanmean(0) - usual).nan_to_num()

    # Saving

    def outline(self) -> dict[str, Any]:
        return super().outline() | {"folding": asdict(self.folding)}

    @classmethod
    def from_outline(cls, outline: Mapping[str, Any]) -> "Profiles":
        basis = basis_from_spec(outline["basis"])
        geometry = Geometry.from_spec(outline["geometry"])
        folding = Folding(**outline["folding"])
        model = cls(basis, outline["n_states"], geometry, outline["step"], Seasons.from_spec(outline), folding)
        return model._as_outlined(outline)


def _pooled(squares: Tensor) -> Tensor:
    """(phases, k) averaged within bands of ranks."""
    return rotated(squares, [bands(n, squares) for n in squares.shape])
