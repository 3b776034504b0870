"""Fills by a network on the other quantities of the same place and time, such as a tower's light and temperature."""

from typing import Any

import torch
from torch import Tensor

from mssr_torch.models.baselines import Baseline, Gaps, linear_in_time, local_mean, steps_from_a_reading
from mssr_torch.models.quantiles.network import QuantileNetwork, calendar

# The readings around a gap are averaged over about this many cycles.
CYCLES = 7.0


class ColumnNetwork(Baseline):
    """One network serves every place and every column, and is told which column it is to fill.

    It sees no other model's fill, only readings. So all of them may teach it.

    Args:
        nodes: (places, columns).
        levels, scales: (places, columns) which standardise the readings.
        periods: (p,) of the calendar's cycles.
        step: between two readings, in the same unit.
        season: the steps in the shortest cycle.
    """

    kind = "network on other columns"
    nodes: Tensor
    levels: Tensor
    scales: Tensor
    periods: Tensor

    def __init__(
        self, nodes: Tensor, levels: Tensor, scales: Tensor, periods: Tensor, step: float, season: int
    ) -> None:
        super().__init__()
        buffers = {"nodes": nodes.long(), "levels": levels, "scales": scales, "periods": periods.double()}
        for name, value in buffers.items():
            self.register_buffer(name, value)
        self.step = step
        self.season = season
        self.network = QuantileNetwork(5 * nodes.shape[1] + 5 + 4 * len(periods), 1)

    def outline(self) -> dict[str, Any]:
        return super().outline() | {"arguments": {"step": self.step, "season": self.season}}

    def standardised(self, values: Tensor) -> Tensor:
        """(n, places, columns) of (n, d) values."""
        return (values[:, self.nodes] - self.levels) / self.scales

    def features(self, values: Tensor, days: Tensor, cells: Tensor) -> Tensor:
        """(b, f) for the b ``cells`` that are True among (n, places, columns) standardised values at rising times."""
        flat = values.flatten(1)
        steps = (days - days[0]) / self.step
        distances = steps_from_a_reading(~flat.isnan()).clamp(max=10**4).to(flat)
        lines = linear_in_time(flat, days).nan_to_num() * (-distances / self.season).exp()
        daily = local_mean(flat, steps, self.season / 2, 0.5)
        slow = local_mean(flat, steps, CYCLES * self.season, 0.5)
        in_phase = self._in_phase(flat, steps)
        best = lines + (1 - (-distances / self.season).exp()) * in_phase
        layers = [
            own.view_as(values) for own in (best, daily, in_phase, flat.isnan().to(flat), slow, distances.log1p())
        ]

        date, place, column = cells.nonzero().T
        columns = [own[date, place] for own in layers[:4]]
        columns += [own[date, place, column, None] for own in (*layers[:3], *layers[4:])]
        columns += [torch.nn.functional.one_hot(column, values.shape[2]), calendar(days, self.periods)[date]]
        return torch.cat([own.to(flat) for own in columns], 1).clamp(-10, 10)

    def _in_phase(self, flat: Tensor, steps: Tensor) -> Tensor:
        """(n, k) the mean of the readings at the same time of the cycles around."""
        whole = steps.round().long()
        cycle, order = (whole // self.season).unique(return_inverse=True)
        phase = whole % self.season
        folded = flat.new_full((len(cycle), self.season, flat.shape[1]), torch.nan).index_put((order, phase), flat)
        return local_mean(folded.flatten(1), cycle.double(), CYCLES, 0.1).view_as(folded)[order, phase]

    def forward(self, gaps: Gaps) -> Tensor:
        return self.with_deviations(gaps)[0]

    def with_deviations(self, gaps: Gaps) -> tuple[Tensor, Tensor]:
        nothing = torch.full_like(gaps.values, torch.nan)
        if gaps.days is None:
            return nothing, nothing
        cells = gaps.wanted[:, self.nodes]
        features = self.features(self.standardised(gaps.values), gaps.days, cells)
        mean, std = (own[:, 0] for own in self.network.moments(features))
        date, place, column = cells.nonzero().T
        level, scale, node = (own[place, column] for own in (self.levels, self.scales, self.nodes))
        return nothing.index_put((date, node), level + scale * mean), nothing.index_put((date, node), scale * std)
