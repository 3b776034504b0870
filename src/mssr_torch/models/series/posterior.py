"""What the model of a series says about it, in standardised units."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.models.design import Design
from mssr_torch.models.posterior import Moments, Posterior
from mssr_torch.models.series.blend import Blended
from mssr_torch.models.series.model import SeriesModel
from mssr_torch.models.spikes import find_spikes
from mssr_torch.models.windows import Window, windows
from mssr_torch.numerics.context import is_differentiated

# What is estimated from a date's readings as they are leaves out those with this many times the median error variance.
UNTRUSTED = 4.0
# Readings between the nodes are moved to them in this many rounds. More gain little.
SLOPE_ROUNDS = 2


def trusted(values: Tensor, errors: Tensor | None) -> Tensor:
    """(n, d) values without those whose known errors are far above the usual."""
    if errors is None or values.isnan().all():
        return values
    return values.masked_fill(errors > UNTRUSTED * errors[~values.isnan()].median(), torch.nan)


def spikes_among(model: SeriesModel, values: Tensor, days: Tensor | None) -> Tensor:
    """(n, d) True at the standardised values that their neighbours contradict, on each place's own scale."""
    geometry = model.geometry
    prior = model.prior_mean(days)
    return find_spikes(values.detach(), geometry.positions, days is not None, geometry.channel, prior, model.scales)


class NodePosterior:
    """Of one window at every node, given (n, d) values with NaN in the gaps, at (n,) rising times or none.

    Attributes:
        spikes: (n, d) the readings that their neighbours contradict. With ``screen`` they are left out.
    """

    def __init__(
        self,
        model: SeriesModel,
        values: Tensor,
        days: Tensor | None,
        screen: bool = True,
        errors: Tensor | None = None,
    ) -> None:
        self.model = model
        self.days = days
        self.prior = model.prior_mean(days)
        self.spikes = spikes_among(model, values, days) if screen else torch.zeros_like(values, dtype=torch.bool)
        self.values = values.masked_fill(self.spikes, torch.nan)
        self.anomalies = model.anomalies(self.values, days)
        # The mean is linear in the readings once these are settled, and its gradient is that of the linear map.
        with torch.no_grad():
            self.timeline = model.timeline(days, trusted(self.anomalies.detach(), errors))
            self.solver = model.solver(self.timeline, self.anomalies.detach(), errors)

    @cached_property
    def blended(self) -> Blended:
        with torch.set_grad_enabled(is_differentiated(self.anomalies)):
            model = self.model
            own = self.prior + model.scales * self.solver.mean(self.anomalies)
            if model.blend is None:
                return Blended(own)
            return model.blend(model.gaps(self.values, self.days, self.values.isnan()), own, model.step)

    @property
    def mean(self) -> Tensor:
        """(n, d), differentiable in the readings alone."""
        return self.blended.mean

    def variance(self, nodes: Tensor) -> Tensor:
        """(n, k) of a new reading at (k,) nodes."""
        own = self.solver.variance(nodes) * self.model.scales[nodes] ** 2
        return own if isinstance(self.blended.share, float) else self.blended.std(own.sqrt(), (..., nodes)).square()

    @cached_property
    def _error_scales(self) -> Tensor:
        """(n or 1, d) from the solver's errors to those of the weighted fill."""
        if isinstance(self.blended.share, float):
            return self.model.scales[None]
        nodes = torch.arange(self.values.shape[1])
        return (self.variance(nodes) / self.solver.variance(nodes)).sqrt()

    def draw(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """(n, d) surfaces, and noise for them. A prior draw, less what kriging makes of it, is an error (Matheron)."""
        effects, noise = self.solver.prior_draw(generator)
        return self.mean + self._error_scales * (
            effects - self.solver.mean(effects + noise)
        ), self._error_scales * noise


class SeriesPosterior(Posterior):
    """Of surfaces in any order and any number. Between its nodes it interpolates, unless a subclass knows better."""

    def __init__(self, model: SeriesModel, design: Design, days: Tensor | None) -> None:
        super().__init__(model, design, days)
        self._given = model
        self.model = model.on_cpu()
        self.values = design.at_nodes().to("cpu", model.dtype)
        self.errors = model.errors_at_nodes(design)
        self.order = torch.arange(len(design))
        self.sorted_days = None
        if days is not None and model.relates_dates:
            self.sorted_days, self.order = days.sort(stable=True)
            self.values = self.values[self.order]
        related = self.sorted_days is not None
        self.windows = list(windows(len(design), model.window_size(related), related))
        self._latest: tuple[Window, NodePosterior] | None = None
        if model.geometry.kind != "points" and not design.is_on_nodes:
            for _ in range(SLOPE_ROUNDS):
                self._allow_for_slopes(design)

    def _allow_for_slopes(self, design: Design) -> None:
        """Readings between the nodes are moved to them along the surface as it is estimated so far."""
        surface = self._joined([solved.mean[window.core] for window, solved in self._solved()]).to(design.values)
        expected = design.rows.apply(surface).gather(1, design.site.expand_as(design.values))
        misfits = replace(design, values=design.values - expected).at_nodes()
        self.values = (surface + misfits).to(self.values)[self.order]
        self._latest = None

    def with_empty(self, days: Tensor) -> Self:
        assert self.days is not None
        return type(self)(self._given, self.design.with_empty(len(days)), torch.cat([self.days, days]))

    # Windows

    def _solve(self, window: Window, values: Tensor) -> NodePosterior:
        days = None if self.sorted_days is None else self.sorted_days[window.whole]
        errors = None if self.errors is None else self.errors[self.order[window.whole]]
        return NodePosterior(self.model, values, days, errors=errors)

    def _solved(self) -> Iterator[tuple[Window, NodePosterior]]:
        """Each window in turn. Only the latest is kept, since a solver is far larger than its readings."""
        for window in self.windows:
            if self._latest is None or self._latest[0] != window:
                self._latest = window, self._solve(window, self.values[window.whole])
            yield self._latest

    def _joined(self, cores: list[Tensor]) -> Tensor:
        """The windows' (..., core, q) results as one, in the order of the surfaces and on the model's device."""
        return torch.cat(cores, -2)[..., self.order.argsort(), :].to(self._given.means)

    # From the nodes to any points

    def _rows(self, points: Tensor) -> Rows:
        """(q, k) the weights of the nodes in each point's estimate."""
        return self.model.rows_at(points)

    def _variance(self, solved: NodePosterior, points: Tensor, rows: Rows) -> Tensor:
        """(n, q) of a new reading."""
        nodes, renumbered = rows.nodes.unique(return_inverse=True)
        return Rows(renumbered, rows.weights).apply(solved.variance(nodes))

    def _read(self, drawn: Tensor, window: Window, points: Tensor, rows: Rows, rng: torch.Generator | None) -> Tensor:
        """(n_draws, n, q) from a window's (n_draws, n, d) surfaces at the nodes."""
        return rows.apply(drawn)

    # Results

    def scales(self, points: Tensor) -> Tensor:
        return self._rows(points.cpu()).apply(self.model.scales.log()).exp().to(self._given.means)

    def moments(self, points: Tensor, with_variance: bool = True, noise: bool = True) -> Moments:
        points = points.cpu()
        rows = self._rows(points)
        means = []
        variances = []
        for window, solved in self._solved():
            means.append(rows.apply(solved.mean[window.core]))
            if with_variance:
                with torch.no_grad():
                    variances.append(self._variance(solved, points, rows)[window.core].detach())
        mean = self._joined(means)
        if not with_variance:
            return Moments(mean, mean.new_empty(0))
        variance = self._joined(variances)
        if not noise:
            variance = (variance - self.model.noise * self.scales(points) ** 2).clamp(min=0)
        return Moments(mean, variance)

    @torch.no_grad()
    def spikes(self, points: Tensor) -> Tensor:
        rows, inside = self.model.basis.locate(points.cpu())
        rows = rows.pruned()
        shares = [rows.apply(solved.spikes[window.core].float()) for window, solved in self._solved()]
        return (self._joined(shares) > 0.5) & inside.to(self._given.means.device)

    @torch.no_grad()
    def draws(self, points: Tensor, n_draws: int, generator: torch.Generator | None, noise: bool = True) -> Tensor:
        """Each window takes the draws of the one before as readings, so they are joint over the whole series."""
        points = points.cpu()
        rows = self._rows(points)
        cores = []
        earlier = self.values.new_empty(n_draws, 0, self.values.shape[1])  # the last window's, up to its core's end
        for window in self.windows:
            values = self.values[window.whole]
            overlap = window.core.start
            alone = None if overlap else self._solve(window, values)
            drawn = []
            for previous in earlier:
                solved = alone or self._solve(window, torch.cat([previous[-overlap:], values[overlap:]]))
                drawn.append(solved.draw(generator))
            surfaces, errors = map(torch.stack, zip(*drawn, strict=True))
            earlier = values.where(~values.isnan(), surfaces + errors)[:, : window.core.stop]
            cores.append(self._read(surfaces, window, points, rows, generator)[:, window.core])
        draws = self._joined(cores)
        if noise:
            normal = torch.randn(draws.shape, generator=generator, dtype=draws.dtype).to(draws)
            draws += self.model.noise**0.5 * self.scales(points) * normal
        return draws
