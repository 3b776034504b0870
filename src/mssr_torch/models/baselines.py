"""The simple ways to fill a series. They are candidates like any model, and count as far as they earn it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from mssr_torch.kernels import Geometry
from mssr_torch.models.nearness import N_NEIGHBOURS, inverse_distance
from mssr_torch.numerics import linalg


class Gaps(NamedTuple):
    """A window of a series, and the cells of it that are to be estimated."""

    values: Tensor  # (n, d) standardised, with NaN in the gaps
    days: Tensor | None  # (n,) rising
    prior: Tensor  # (n or 1, d) the mean, with its seasons
    geometry: Geometry
    positions: Tensor  # (d, dim) the nodes in the user's coordinates
    wanted: Tensor  # (n, d) True at some of the gaps
    slope: Tensor | float = 0.0  # (d,) the prior's trend, a day


def adjacent_readings(observed: Tensor) -> tuple[Tensor, Tensor]:
    """For each of (n, d) cells, the rows of its node's latest and next reading. Where there is none, -1 and n."""
    rows = torch.arange(len(observed), device=observed.device)[:, None]
    before = rows.where(observed, -1).cummax(0).values
    after = rows.where(observed, len(observed)).flip(0).cummin(0).values.flip(0)
    return before, after


def steps_from_a_reading(observed: Tensor) -> Tensor:
    """(n, d) how many rows away each cell's node was read. Where it never was, the number is very large."""
    rows = torch.arange(len(observed), device=observed.device)[:, None]
    before, after = adjacent_readings(observed)
    never = torch.iinfo(torch.int32).max
    return torch.minimum((rows - before).where(before >= 0, never), (after - rows).where(after < len(rows), never))


def linear_in_time(values: Tensor, days: Tensor) -> Tensor:
    """(n, d) straight lines across the gaps, level ones beyond the ends, and NaN at a node without readings."""
    n = len(values)
    before, after = adjacent_readings(~values.isnan())
    start = before.where(before >= 0, after).clamp(max=n - 1)
    end = after.where(after < n, start)
    share = ((days[:, None] - days[start]) / (days[end] - days[start])).nan_to_num(0, 0, 0).to(values)
    known = values.nan_to_num()  # or the gradient would be NaN
    return known.gather(0, start).lerp(known.gather(0, end), share).masked_fill(values.isnan().all(0), torch.nan)


def at_even_steps(values: Tensor, steps: Tensor) -> Tensor:
    """A row for each of the steps from the first to the last: the mean of the (n, k) readings at it, or else NaN."""
    rows = steps - steps[0]
    zero = values.new_zeros(int(rows[-1]) + 1, values.shape[1])
    counts = zero.index_add(0, rows, (~values.isnan()).to(values))
    return (zero.index_add(0, rows, values.nan_to_num()) / counts.clamp(min=1)).masked_fill(counts == 0, torch.nan)


def fading_sums(values: Tensor, steps: Tensor, memory: float) -> Tensor:
    """(n, ...) for each row, the sum of all rows, whose weights fall by e over ``memory`` of the (n,) rising steps."""
    return (
        _backward_sums(values, steps, memory) + _backward_sums(values.flip(0), -steps.flip(0), memory).flip(0) - values
    )


def _backward_sums(values: Tensor, steps: Tensor, memory: float) -> Tensor:
    """The same over each row and those before it. Each round doubles the rows that it covers."""
    sums = values
    shift = 1
    while shift < len(sums):
        weights = ((steps[:-shift] - steps[shift:]) / memory).exp()
        weights = weights.where(weights > torch.finfo(sums.dtype).eps, 0).to(sums)  # tiny numbers are slow
        if not weights.any():
            break
        sums = torch.cat([sums[:shift], torch.addcmul(sums[shift:], weights[:, None], sums[:-shift])])
        shift *= 2
    return sums


def local_mean(values: Tensor, steps: Tensor, memory: float, strength: float) -> Tensor:
    """(n, d) the mean of the readings around each row, under such weights. Zero is worth ``strength`` readings."""
    both = torch.cat([values.nan_to_num(), (~values.isnan()).to(values.dtype)], 1)
    sums, weights = fading_sums(both, steps, memory).chunk(2, 1)
    return sums / (weights + strength)


class Baseline(nn.Module, ABC):
    """From ``Gaps`` to (n, d) estimates at the wanted cells, with NaN where it has none. Its buffers are its state."""

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["Baseline"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Baseline.kinds[cls.kind] = cls

    @property
    def memory(self) -> int:
        """The steps of the past that a forecast reads, if that is settled."""
        return 0

    @property
    def reach(self) -> int | None:
        """The longest lead that it answers, in steps, if it has one."""
        return None

    @abstractmethod
    def forward(self, gaps: Gaps) -> Tensor: ...

    def with_deviations(self, gaps: Gaps) -> tuple[Tensor, Tensor | None]:
        """The estimates, and their standard deviations if it has any of its own."""
        return self(gaps), None

    def outline(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "shapes": {name: list(value.shape) for name, value in self.named_buffers(recurse=False)},
        }

    @staticmethod
    def blank(outline: Mapping[str, Any]) -> "Baseline":
        """One that can load the state of the one that gave this outline."""
        buffers = {name: torch.zeros(shape) for name, shape in outline["shapes"].items()}
        return Baseline.kinds[outline["kind"]](**buffers, **outline.get("arguments", {}))


class SeasonalMean(Baseline):
    kind = "seasonal mean"

    def forward(self, gaps: Gaps) -> Tensor:
        return gaps.prior.expand_as(gaps.values)


class Interpolation(Baseline):
    """Beyond the last reading, it is persistence."""

    kind = "interpolation in time"

    def forward(self, gaps: Gaps) -> Tensor:
        if gaps.days is None:
            return torch.full_like(gaps.values, torch.nan)
        return linear_in_time(gaps.values, gaps.days)


class SeasonalNaive(Baseline):
    """Repeats the ``period`` up to the last date with readings."""

    kind = "seasonal naive"
    period: Tensor

    def __init__(self, period: Tensor) -> None:
        super().__init__()
        self.register_buffer("period", period)

    def forward(self, gaps: Gaps) -> Tensor:
        days = gaps.days
        assert days is not None
        last = days[~gaps.values.isnan().all(1)][-1]
        # Months and years are uneven, so a little less than a period counts as one.
        cycle = (days <= last) & (days > last - 0.99 * self.period)
        phases = (days[:, None] - days[cycle]) / self.period
        return linear_in_time(gaps.values, days)[cycle][(phases - phases.round()).abs().argmin(1)]


class InverseDistance(Baseline):
    """The nearest readings of the same date and channel, weighted by their inverse squared distances."""

    kind = "inverse distance"

    def forward(self, gaps: Gaps) -> Tensor:
        places = gaps.geometry.plane.positions
        maps = gaps.values.reshape(-1, len(places))
        wanted = gaps.wanted.reshape(maps.shape) & ~maps.isnan().all(1, keepdim=True)
        rows = wanted.any(1).nonzero()[:, 0]
        parts = [maps.new_empty(0)]
        for some in linalg.chunks(len(rows), N_NEIGHBOURS * len(places)):
            own = maps[rows[some]]
            read, asked = (~own.isnan()).nonzero().T, wanted[rows[some]].nonzero().T
            nearest = inverse_distance(places[read[1]], places[asked[1]], groups=(read[0], asked[0]))
            parts.append(nearest.apply(own[read[0], read[1]]))
        return torch.full_like(maps, torch.nan).masked_scatter(wanted, torch.cat(parts)).view_as(gaps.values)


class NeighbourRegression(Baseline):
    """Each node's regression on whichever of the k nodes that it is most correlated with were read on the date.

    Attributes:
        neighbours: (d, k).
        levels: (d,) the nodes' means.
        covariances: (d, 1 + k, 1 + k) of each node and its neighbours.
    """

    kind = "regression on neighbours"
    neighbours: Tensor
    levels: Tensor
    covariances: Tensor

    def __init__(self, neighbours: Tensor, levels: Tensor, covariances: Tensor) -> None:
        super().__init__()
        self.register_buffer("neighbours", neighbours.long())
        self.register_buffer("levels", levels)
        self.register_buffer("covariances", covariances)

    @classmethod
    def fitted(cls, filled: Tensor, strength: float = 0.05) -> "NeighbourRegression":
        """To (n, d) values without gaps. That share of each variance is added to it as a ridge."""
        levels = filled.mean(0)
        covariance = (filled - levels).T @ (filled - levels) / len(filled)
        covariance.diagonal().mul_(1 + strength).add_(1e-9)
        deviations = covariance.diagonal().sqrt()
        correlation = (covariance / deviations / deviations[:, None]).abs()
        nodes = correlation.fill_diagonal_(2).topk(min(1 + N_NEIGHBOURS, len(levels)), 1).indices
        return cls(nodes[:, 1:], levels, covariance[nodes[:, :, None], nodes[:, None]])

    def forward(self, gaps: Gaps) -> Tensor:
        date, node = gaps.wanted.nonzero().T
        anomalies = gaps.values - self.levels
        parts = [anomalies.new_empty(0)]
        for cells in linalg.chunks(len(date), self.covariances[0].numel()):
            around = anomalies[date[cells, None], self.neighbours[node[cells]]]
            present = (~around.isnan()).to(around)
            covariance = self.covariances[node[cells]]
            among = covariance[:, 1:, 1:] * present[:, :, None] * present[:, None] + torch.diag_embed(1 - present)
            weights = torch.linalg.solve(among, covariance[:, 0, 1:] * present)
            parts.append(self.levels[node[cells]] + (weights * around.nan_to_num()).sum(1))
        return torch.full_like(anomalies, torch.nan).masked_scatter(gaps.wanted, torch.cat(parts))
