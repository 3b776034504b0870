"""Forecasts by one network for all the series: from each one's last readings to its next ones."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.models.baselines import Baseline, Gaps, adjacent_readings, at_even_steps
from mssr_torch.models.quantiles.network import QuantileNetwork, calendar

# The correlated series, and all the series together, are shown over this many steps.
SHARED_LAGS = 4
# It goes on from its own forecasts for up to this many horizons.
MOST_ROUNDS = 16


class Inputs(NamedTuple):
    """For b pairs of an origin and a series. The network's targets are (reading − centre) / scale."""

    features: Tensor  # (b, f)
    centre: Tensor  # (b, 1)
    scale: Tensor  # (b, 1)


class LagNetwork(Baseline):
    """A series' lags are centred on its last season, and scaled by its changes from season to season.

    So series of all sizes teach the same network, and it follows a trend beyond the training range.

    Args:
        levels, scales: (d,) how high each series usually is, and how much it varies.
        changes: (d,) the root mean square of its changes over a season.
        correlated: (d, k) the series that each is most like.
        periods: (p,) of the calendar's cycles.
        step: between two readings, in the same unit.
        season, n_lags, horizon: in steps.
    """

    kind = "network on lags"
    levels: Tensor
    scales: Tensor
    changes: Tensor
    correlated: Tensor
    periods: Tensor

    def __init__(
        self,
        levels: Tensor,
        scales: Tensor,
        changes: Tensor,
        correlated: Tensor,
        periods: Tensor,
        step: float,
        season: int,
        n_lags: int,
        horizon: int,
    ) -> None:
        super().__init__()
        buffers = {"levels": levels, "scales": scales, "changes": changes}
        buffers |= {"correlated": correlated.long(), "periods": periods.double()}
        for name, value in buffers.items():
            self.register_buffer(name, value)
        self.step = step
        self.season = season
        self.n_lags = n_lags
        self.horizon = horizon
        self.network = QuantileNetwork(2 * n_lags + 3 + 2 * SHARED_LAGS + 4 * len(periods), horizon)

    @property
    def memory(self) -> int:
        """The steps over which a series' lasting level is taken."""
        return min(4 * self.n_lags, 256)

    @property
    def reach(self) -> int:
        return MOST_ROUNDS * self.horizon

    def outline(self) -> dict[str, Any]:
        arguments = {name: getattr(self, name) for name in ("step", "season", "n_lags", "horizon")}
        return super().outline() | {"arguments": arguments}

    def on_even_steps(self, values: Tensor, days: Tensor) -> Tensor:
        """(steps, d) values from the first of the (n,) rising times on."""
        return at_even_steps(values, ((days - days[0]) / self.step).round().long())

    def inputs(
        self, series: Tensor, start: float, origins: Tensor, nodes: Tensor, largest: Tensor | None = None
    ) -> Inputs:
        """Of (steps, d) values from the time ``start`` on, for (b,) last known steps and (b,) series.

        Args:
            largest: (b, 1) limits on their scales.
        """
        padded = torch.nn.functional.pad(series, (0, 0, self.n_lags, 0), value=torch.nan)
        is_read = ~padded.isnan()
        latest = adjacent_readings(is_read)[0]
        carried = padded.nan_to_num().gather(0, latest.clamp(min=0)).where(latest >= 0, self.levels)
        rows = origins[:, None] + 1 + torch.arange(self.n_lags)
        lags, known = carried[rows, nodes[:, None]], (latest >= 0)[rows, nodes[:, None]]

        season = min(self.season, self.n_lags // 2)
        centre = (lags * known)[:, -season:].sum(1, keepdim=True) / known[:, -season:].sum(1, keepdim=True).clamp(min=1)
        changes = ((lags[:, season:] - lags[:, :-season]).abs() * known[:, :-season]).sum(1, keepdim=True)
        usual = self.changes[nodes, None]  # or a quiet spell would magnify whatever ends it
        scale = ((changes + usual) / (known[:, :-season].sum(1, keepdim=True) + 1) + usual) / 2
        scale = scale if largest is None else scale.minimum(largest)

        anomalies = (carried - self.levels) / self.scales
        others = anomalies[:, self.correlated].mean(2)[rows, nodes[:, None]], anomalies.mean(1)[rows]
        shared = [own[:, -SHARED_LAGS:] - own[:, -season:].mean(1, keepdim=True) for own in others]
        sums, counts = (own.double().cumsum(0) for own in (padded.nan_to_num(), is_read))
        ends = rows[:, -1:], (rows[:, -1:] - self.memory).clamp(min=0)
        total, count = (own[ends[0], nodes[:, None]] - own[ends[1], nodes[:, None]] for own in (sums, counts))
        level = (total / count.clamp(min=1)).to(lags)
        sizes = [level, (level - centre) / scale, (scale / usual).log()]
        columns = [(lags - centre) / scale * known, 1.0 * ~is_read[rows, nodes[:, None]], *sizes, *shared]
        columns.append(calendar(start + self.step * origins.double(), self.periods))
        return Inputs(torch.cat([column.to(lags) for column in columns], 1).clamp(-10, 10), centre, scale)

    def forward(self, gaps: Gaps) -> Tensor:
        return self.with_deviations(gaps)[0]

    def with_deviations(self, gaps: Gaps) -> tuple[Tensor, Tensor]:
        """Beyond its horizon it goes on from its own forecasts, and the variances add up."""
        assert gaps.days is not None
        last = gaps.days[~gaps.values.isnan().all(1)][-1]
        is_past = (gaps.days <= last) & (gaps.days > last - self.memory * self.step)
        series = self.on_even_steps(gaps.values[is_past], gaps.days[is_past])
        start = float(gaps.days[is_past][0])
        leads = ((gaps.days - last) / self.step).round().long()
        nodes = torch.arange(series.shape[1])
        means, variances = [series[-1:]], [torch.zeros_like(series[-1:])]
        largest = None
        for _ in range(0, min(int(leads.max()), self.reach), self.horizon):
            found = self.inputs(series, start, torch.full_like(nodes, len(series) - 1), nodes, largest)
            largest = found.scale if largest is None else largest  # or its errors would magnify themselves
            mean, std = self.network.moments(found.features)
            means.append((found.centre + found.scale * mean).T)
            variances.append(variances[-1][-1] + (found.scale * std).T.square())
            series = torch.cat([series, means[-1]])
        mean, variance = torch.cat(means), torch.cat(variances)
        is_answered = ((leads > 0) & (leads < len(mean)))[:, None] & ~gaps.values[is_past].isnan().all(0)
        rows = leads.clamp(0, len(mean) - 1)
        return mean[rows].where(is_answered, torch.nan), variance[rows].detach().sqrt().where(is_answered, torch.nan)
