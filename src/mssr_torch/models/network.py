"""New places, for the models whose covariance is a table over their nodes and says nothing of the space between.

Such a model keeps the ``Network`` of stations that it learned from, with a stationary kernel fitted to their readings.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.kernels import (
    Coordinates,
    Geometry,
    Kernel,
    Timeline,
)
from mssr_torch.kernels.base import within_a_date
from mssr_torch.kernels.layout import geometry_of_points, positions_among
from mssr_torch.models import kriging
from mssr_torch.models.posterior import Moments, Posterior
from mssr_torch.models.stationary import stationary_kernel
from mssr_torch.surfaces.channels import in_channels


@dataclass(frozen=True)
class NetworkSettings:
    #: Fewer stations than this, in any channel, say too little about the space between them.
    min_stations: int = 6
    #: A point nearer to a station than this many spacings is that station, with rounded coordinates.
    same_place: float = 1e-3


SETTINGS = NetworkSettings()


@dataclass(frozen=True, eq=False)
class Network:
    """Stations, and how alike their readings are at each distance. It computes in float64 on the CPU.

    Attributes:
        sites: (u, dim) the stations, without channels.
        geometry: their true distances.
        read: (channels · u,) whether each reported each channel.
        kernel: the covariance of one surface's standardised readings, noise included.
    """

    sites: Tensor
    geometry: Geometry
    read: Tensor
    kernel: Kernel
    has_channels: bool

    @classmethod
    def fitted(
        cls, sites: Tensor, values: Tensor, geographic: tuple[int, ...] | None, n_channels: int
    ) -> "Network | None":
        """From (n, channels · u) standardised values with NaN in the gaps; None if too few stations reported."""
        read = (~values.isnan()).any(0)
        if read.view(-1, len(sites)).sum(1).min() < SETTINGS.min_stations:
            return None
        geometry = replace(geometry_of_points(sites, geographic), channels=max(1, n_channels))
        return cls(sites, geometry, read, stationary_kernel(geometry, values), bool(n_channels))

    @cached_property
    def points(self) -> Tensor:
        """(channels · u, dim) the stations as a model takes points."""
        return in_channels([self.sites] * self.geometry.channels) if self.has_channels else self.sites

    def without(self, points: Tensor) -> "Network":
        """As if the stations at (k, dim) points had not reported."""
        withheld = self._nearest(self.coordinates(points), 1)[~self.is_new(points), 0]
        return replace(self, read=self.read.index_fill(0, self.read.nonzero()[withheld, 0], False))

    def coordinates(self, points: Tensor) -> Coordinates:
        points = points.detach().cpu()
        channel = points[:, -1].long() if self.has_channels else torch.zeros(len(points), dtype=torch.long)
        position = positions_among(self.geometry, self.sites, points[:, : self.sites.shape[1]])
        return Coordinates(position, channel=channel)

    @cached_property
    def known(self) -> Coordinates:
        """The stations that reported."""
        return Coordinates(self.geometry.positions, channel=self.geometry.channel)[self.read]

    def _nearest(self, places: Coordinates, k: int) -> Tensor:
        return kriging.nearest(self.known, torch.ones(len(self.known), dtype=torch.bool), places, k)

    def is_new(self, points: Tensor) -> Tensor:
        """(q,) True where no station reported."""
        places = self.coordinates(points)
        offset = places.along("space") - self.known.along("space")[self._nearest(places, 1)[:, 0]]
        return offset.norm(dim=1) > SETTINGS.same_place

    def rows(self, places: Coordinates) -> Rows:
        """The kriging weights of new places on the stations that reported."""
        return kriging.kriging_rows(self.kernel.terms(), self.known, self._nearest(places, kriging.NEIGHBOURS), places)

    def spec(self) -> dict[str, Any]:
        return {
            "sites": self.sites,
            "geometry": self.geometry.spec(),
            "read": self.read,
            "kernel": self.kernel.spec(),
            "state": dict(self.kernel.state_dict()),
            "has_channels": self.has_channels,
        }

    @classmethod
    def from_spec(cls, spec: dict[str, Any] | None) -> "Network | None":
        if spec is None:
            return None
        kernel = Kernel.from_spec(spec["kernel"]).double().requires_grad_(False)
        kernel.load_state_dict(spec["state"])
        geometry = Geometry.from_spec(spec["geometry"] | {"frame": spec["geometry"]["frame"].cpu()})
        return cls(spec["sites"].cpu(), geometry, spec["read"].cpu(), kernel, spec["has_channels"])


class HasNetwork:
    """For such a model. ``network`` is None unless its points were stations."""

    network: Network | None = None

    def with_new_places(self, own: Posterior, noise_variance: float, scale: float = 1.0) -> Posterior:
        return own if self.network is None else NetworkPosterior(own, self.network, noise_variance, scale)

    def without_stations(self, points: Tensor) -> Self:
        other = copy.copy(self)
        other.network = self.network and self.network.without(points)
        return other


class NetworkPosterior(Posterior):
    """A model's own posterior at its stations, and kriging from those at any other place.

    Args:
        own: the model's posterior.
        noise_variance: the model's, in standardised units.
        scale: its factor on the noise at a new place.
    """

    def __init__(self, own: Posterior, network: Network, noise_variance: float, scale: float) -> None:
        super().__init__(own.units, own.design, own.days)
        self.own = own
        self.network = network
        self.noise_variance = noise_variance
        self.scale = scale

    def with_empty(self, days: Tensor) -> Posterior:
        return NetworkPosterior(self.own.with_empty(days), self.network, self.noise_variance, self.scale)

    def is_new(self, points: Tensor) -> Tensor:
        return self.network.is_new(points)

    def kriging(self, points: Tensor) -> tuple[Tensor, Rows]:
        return self.network.points[self.network.read], self.network.rows(self.network.coordinates(points))

    def spikes(self, points: Tensor) -> Tensor:
        return self.own.spikes(points)

    def scales(self, points: Tensor) -> Tensor:
        is_known = ~self.is_new(points)
        scales = self.design.values.new_full((len(points),), self.scale)
        if is_known.any():
            scales[is_known] = self.own.scales(points[is_known]).to(scales)
        return scales

    def _asked(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """(q,) which points are stations; and those points, followed by all the stations."""
        covered = ~self.is_new(points).to(points.device)
        return covered, torch.cat([points[covered], self.network.points[self.network.read].to(points.device)])

    def _split(self, values: Tensor, covered: Tensor) -> tuple[Tensor, Tensor]:
        """(..., asked) values, as (..., q) at the points with zero where they are not covered, and at the stations."""
        count = int(covered.sum())
        at_points = values.new_zeros(*values.shape[:-1], len(covered))
        at_points[..., covered] = values[..., :count]
        return at_points, values[..., count:]

    def moments(self, points: Tensor, with_variance: bool = True, noise: bool = True) -> Moments:
        new = self.is_new(points)
        if not new.any():
            return self.own.moments(points, with_variance, noise)
        covered, asked = self._asked(points)
        own = self.own.moments(asked, with_variance, noise=False)
        mean, station_means = self._split(own.mean, covered)
        places = self.network.coordinates(points[new])
        rows = self.network.rows(places)
        on_device = Rows(*(part.to(mean.device) for part in rows))
        mean[:, new] = on_device.apply(station_means)
        if not with_variance:
            return Moments(mean, own.variance)

        variance, station_variances = self._split(own.variance, covered)
        residual = kriging.residual_variance(self.network.kernel.terms(), self.network.known, rows, places).to(mean)
        variance[:, new] = self._without_noise(residual + self._inherited(on_device, station_variances))
        return Moments(mean, variance + self.noise_variance * self.scales(points) ** 2 if noise else variance)

    def _without_noise(self, variance: Tensor) -> Tensor:
        """From the kriging variance of a reading, to that of the surface."""
        return (variance - self.noise_variance * self.scale**2).clamp(min=0)

    def _inherited(self, rows: Rows, variances: Tensor) -> Tensor:
        """(n, q) what the (n, k) variances at the stations add to a value kriged from them.

        Stations that are known well err independently. Those of which nothing is known err together, as the field does.
        """
        known = self.network.known
        prior = within_a_date(self.network.kernel.terms(), known, known).to(variances)
        shared = variances * (variances / prior).clamp(max=1)
        independent = Rows(rows.nodes, rows.weights.square()).apply(variances - shared)
        return independent + rows.apply(shared.sqrt()).square()

    def draws(self, points: Tensor, n_draws: int, generator: torch.Generator | None, noise: bool = True) -> Tensor:
        new = self.is_new(points)
        if not new.any():
            return self.own.draws(points, n_draws, generator, noise)
        covered, asked = self._asked(points)
        draws, at_stations = self._split(self.own.draws(asked, n_draws, generator, noise=False), covered)
        places = self.network.coordinates(points[new])
        rows = self.network.rows(places)
        on_device = Rows(*(part.to(draws.device) for part in rows))
        terms = self.network.kernel.terms()

        # What kriging leaves, without the noise in it.
        timeline = Timeline.unrelated(draws.shape[1])
        residual = kriging.residual_draws(terms, self.network.known, rows, places, timeline, n_draws, generator)
        variance = kriging.residual_variance(terms, self.network.known, rows, places).clamp(min=1e-30)
        residual = residual * (self._without_noise(variance) / variance).sqrt()
        draws[..., new] = on_device.apply(at_stations) + residual.to(draws)
        if not noise:
            return draws
        errors = torch.randn(draws.shape, generator=generator, dtype=draws.dtype).to(draws.device)
        return draws + self.noise_variance**0.5 * self.scales(points) * errors
