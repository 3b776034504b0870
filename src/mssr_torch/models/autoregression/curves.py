"""Curves with channels, whose channels follow a vector autoregression along each curve."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.kernels import Geometry, LowRank, Separable, Timeline, White
from mssr_torch.kernels.base import square_root
from mssr_torch.models.autoregression import kalman, smoother
from mssr_torch.models.autoregression.dynamics import Dynamics
from mssr_torch.models.design import Design
from mssr_torch.models.posterior import Posterior, as_days
from mssr_torch.models.series.model import SeriesModel, Solver
from mssr_torch.models.series.posterior import SeriesPosterior
from mssr_torch.models.units import Readings
from mssr_torch.numerics.context import own_numerics


class CurveAutoregression(Dynamics, SeriesModel):
    """Its quantities are the channels, and its steps the nodes along a curve. Curves are independent."""

    kind = "curve autoregression"

    def __init__(self, basis: Basis, geometry: Geometry, n_patterns: int) -> None:
        SeriesModel.__init__(self, basis, geometry, None, ())
        self._add_state(basis.n_channels, n_patterns)

    @property
    def covariance_kind(self) -> str:
        return "autoregression"

    def without_stations(self, points: Tensor) -> Self:
        return self  # a curve has none

    def footprint(self, width: int) -> int:
        return 10 * self.geometry.size

    def by_step(self, values: Tensor) -> Tensor:
        """(length, n, channels) of (n, d) values."""
        return values.unflatten(1, (self.basis.n_channels, -1)).permute(2, 0, 1)

    @own_numerics()
    def condition(self, surfaces: Readings, times: Any = None) -> Posterior:
        design = self.design(surfaces)
        return SeriesPosterior(self, design, as_days(times, len(design)))

    def solver(self, timeline: Timeline, anomalies: Tensor, errors: Tensor | None = None) -> Solver:
        return _Smoother(self, anomalies)

    def within_a_date(self) -> list[Separable]:
        root = square_root(self.unscaled_covariance().double())
        return [Separable(LowRank.of(root), White("time")).to(self.dtype).requires_grad_(False)]

    @torch.no_grad()
    def unscaled_covariance(self) -> Tensor:
        transition, innovation, covariance, _ = self.state_space()
        k, length = self.basis.n_channels, self.basis.plane.n_nodes
        result = covariance.new_zeros(k, length, k, length)
        with_earlier = covariance.new_empty(0, len(transition), k)  # of the state with each earlier step's channels
        for t in range(length):
            with_earlier = torch.cat([transition @ with_earlier, covariance[None, :, :k]])
            result[:, t, :, : t + 1] = with_earlier[:, :k].permute(1, 2, 0)
            result[:, : t + 1, :, t] = with_earlier[:, :k].permute(2, 0, 1)
            covariance = transition @ covariance @ transition.T + innovation
        return result.view(k * length, -1)

    def effect_variance(self, i: int = 0) -> float:
        return float(self.stationary.diagonal()[: self.basis.n_channels].mean())

    @torch.no_grad()
    def _distances(self, design: Design, chosen: slice, exact: bool) -> tuple[Tensor, Tensor]:
        values = self.by_step(self.anomalies(self.values_at_nodes(design), None))
        parts = smoother.smooth_segments(self.state_space(), values, values.new_ones(values.shape[:2]), "volatility")
        distance = torch.cat([part.distance for part in parts])[:, None]
        log_det = torch.cat([part.log_det for part in parts])[:, None]
        return distance.to(self.means.device), log_det.to(self.means.device)

    def _prior_effects(self, n: int, generator: torch.Generator | None) -> Tensor:
        calm = torch.ones(self.basis.plane.n_nodes, n, dtype=self.dtype)
        return _by_node(kalman.draw(self.state_space(), self.basis.n_channels, calm, generator))

    def outline(self) -> dict[str, Any]:
        return super().outline() | {"n_patterns": self.n_patterns}

    @classmethod
    def from_outline(cls, outline: Mapping[str, Any]) -> "CurveAutoregression":
        basis = basis_from_spec(outline["basis"])
        return cls(basis, Geometry.from_spec(outline["geometry"]), outline["n_patterns"])._as_outlined(outline)


def _by_node(values: Tensor) -> Tensor:
    """(n, d) of (length, n, channels) values."""
    return values.permute(1, 2, 0).flatten(1)


class _Smoother:
    """The model's ``Solver``. The volatility is estimated once, from the readings, and then held."""

    converged = True

    def __init__(self, model: CurveAutoregression, anomalies: Tensor) -> None:
        self.model = model
        self.observed = ~anomalies.isnan()
        self.volatility = smoother.first_volatility(model.innovation.diagonal().cpu(), model.by_step(anomalies))
        first = self._smooth(anomalies, "volatility")
        squares = torch.cat([part.squared_innovation for part in first], 1)
        self.volatility = smoother.volatility(squares, torch.cat([part.degrees_of_freedom for part in first], 1))
        self._variance: Tensor | None = None

    def _smooth(self, values: Tensor, wanted: kalman.Wanted) -> list[kalman.Smoothed]:
        readings = self.model.by_step(values.where(self.observed, torch.nan))
        return smoother.smooth_segments(self.model.state_space(), readings, self.volatility, wanted)

    def mean(self, values: Tensor) -> Tensor:
        parts = self._smooth(values, "states")
        self._variance = _by_node(torch.cat([part.variance for part in parts], 1))
        return _by_node(torch.cat([part.mean for part in parts], 1))

    def variance(self, nodes: Tensor) -> Tensor:
        if self._variance is None:
            self.mean(torch.zeros(self.observed.shape, dtype=self.model.dtype))
        assert self._variance is not None
        return self._variance[:, nodes].clamp(min=0) + self.model.noise

    def prior_draw(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        model = self.model
        effects = _by_node(kalman.draw(model.state_space(), model.basis.n_channels, self.volatility, generator))
        return effects, model.noise**0.5 * torch.randn(effects.shape, generator=generator, dtype=effects.dtype)
