"""A Gaussian process over space and time, as a module that any optimiser can train."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.errors import InputError, SettingError, check_number
from mssr_torch.kernels import Coregionalisation, Geometry, Kernel, Separable, Sum, Timeline
from mssr_torch.kernels.empirical import extended_to_empty_dates
from mssr_torch.kernels.layout import geometry_of
from mssr_torch.models.base import GradientModel
from mssr_torch.models.design import Design
from mssr_torch.models.gp import densities, start
from mssr_torch.models.gp.blocks import Blocks, BlockSampler
from mssr_torch.models.gp.posterior import GPPosterior
from mssr_torch.models.posterior import Posterior, as_days
from mssr_torch.models.series.model import MIN_NOISE, SeriesModel
from mssr_torch.models.series.wildness import excess_variance
from mssr_torch.models.units import Readings
from mssr_torch.numerics.context import own_numerics
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.seasons import Seasons
from mssr_torch.surfaces.times import typical_step

# The noise starts at this share of the data's variance, well below the kernel's, which must explain the data first.
FIRST_NOISE = 0.02
# The dates that are solved together. Kernels in time are dense, and an empirical one must be determined by the pixels.
MAX_WINDOW = 512
MAX_EMPIRICAL_WINDOW = 160
# The default kernel's lasting terms start as they would for a record of this many dates.
USUAL_DATES = 32
_KRIGING_KERNELS = "kriging_kernel", "anomaly_kernel"


class SpaceTimeGP(SeriesModel, GradientModel):
    """y_t(s) = mean(s, t) + b_t(s) + e, where Cov(b_t(s), b_t'(s')) is a sum of terms space(s, s') · time(t, t').

    The kernel describes standardised values, with distances in node spacings and times in typical steps. A reading
    between the nodes counts as one at the nearest. ``GPModule`` trains it, and so does any loop over ``loss``.

    Args:
        basis: a ``NodalBasisLayer`` with a node at every pixel, or a ``MeshBasis`` with one at every station.
        kernel: from ``mssr_torch.kernels``. The default has fields of three scales, some passing and some lasting.
        step: the typical time between surfaces, in days for dates. ``start_from`` finds it if it is left out.
        periods: of cycles in the mean, in the same unit. ``start_from`` fits them.
        geographic: which two coordinates are degrees of longitude and latitude, such as (0, 1).
        geometry: the distances between the nodes, if they are not those that the basis gives.

    Attributes:
        log_noise: the logarithm of the noise variance above its floor.
        kriging_kernel: if given, it weighs the nodes around a new place. Low-rank terms know only the nodes.
        anomaly_kernel: if given too, it weighs what the nodes have beyond their means, which is smoother.
        read: (d,) the nodes that it has learned from.
        has_wild_dates: whether a date that stands far from the others gets a variance of its own.
        seasonal_share: under an empirical kernel, how far each pixel follows its own seasons on an empty date.

    Examples:
        >>> from mssr_torch import NodalBasisLayer
        >>> surfaces = Surfaces.from_images(torch.randn(10, 4, 6).cumsum(0))
        >>> model = SpaceTimeGP(NodalBasisLayer((6, 4), bounds=((1, 6), (1, 4))))
        >>> model.start_from(surfaces, times=range(10))
        >>> model.loss(surfaces, times=range(10)).backward()
        >>> model.condition(surfaces, times=range(10)).mean([[2.5, 3.0]], times=[4.5, 11]).shape
        torch.Size([2, 1])
    """

    kind = "gp"
    read: Tensor
    #: (d,) nodes that count as new places, although they were read.
    withheld: Tensor | None = None
    has_wild_dates = False
    seasonal_share = 0.0
    _settled = (*SeriesModel._settled, "has_wild_dates", "seasonal_share", *_KRIGING_KERNELS)

    def __init__(
        self,
        basis: Basis,
        kernel: Kernel | None = None,
        step: float | None = None,
        periods: Sequence[float] = (),
        geographic: tuple[int, int] | None = None,
        geometry: Geometry | None = None,
    ) -> None:
        if step is not None:
            check_number("step", step)
        for period in periods:
            check_number("periods", period)
        if kernel is not None and not isinstance(kernel, Kernel):
            raise SettingError("kernel", kernel, "a Kernel of mssr_torch.kernels")
        super().__init__(basis, geometry or geometry_of(basis, geographic), step, periods)
        self.kernel = Sum([kernel or _default_kernel(self.geometry)])
        self.kriging_kernel: Kernel | None = None
        self.anomaly_kernel: Kernel | None = None
        self.log_noise = nn.Parameter(torch.zeros(()))
        self.register_buffer("read", torch.zeros(basis.n_nodes, dtype=torch.bool))
        self.set_noise(FIRST_NOISE)

    @property
    def covariance_kind(self) -> str:
        return "terms"

    @property
    def uses_errors(self) -> bool:
        return True

    @property
    def noise_variance(self) -> Tensor:  # type: ignore[override]
        return (MIN_NOISE + self.log_noise.detach().exp()).to(self.means.dtype)[None]

    @torch.no_grad()
    def set_noise(self, variance: float) -> None:
        """Set σ², as a share of the data's variance."""
        self.log_noise.fill_(math.log(max(variance - MIN_NOISE, 1e-12)))

    def with_terms(self, terms: Sequence[Separable]) -> Self:
        """A copy whose kernel is the sum of copies of these terms."""
        other = self.clone()
        other.kernel = Sum(copy.deepcopy(list(terms))).to(self.log_noise)
        return other

    # Training

    def _in_time_order(self, surfaces: Tensor | Surfaces, times: Any) -> tuple[Design, Tensor | None]:
        """The surfaces, and their (n,) rising times if it can use them."""
        surfaces = self.as_surfaces(surfaces)
        if not len(surfaces.values):
            raise InputError("the surfaces have no observed value")
        days = as_days(times, len(surfaces))
        if days is None or self.step is None:
            return self.design(surfaces), None
        days, order = days.sort(stable=True)
        return self.design(surfaces.take(order), order), days

    @torch.no_grad()
    @own_numerics()
    def start_from(self, surfaces: Tensor | Surfaces, times: Any = None) -> None:
        """Set what no gradient moves: the units, the time step, and the mean with its cycles.

        Args:
            surfaces: the training data, or a good part of it.
            times: (n,) their dates or numbers. Without any, surfaces are taken to be independent.
        """
        surfaces = self.as_surfaces(surfaces)
        if not len(surfaces.values):
            raise InputError("the surfaces have no observed value")
        self.standardise(surfaces)
        if self.step is None and (all_days := as_days(times, len(surfaces))) is not None:
            self.step = typical_step(all_days.numpy())
        design, days = self._in_time_order(surfaces, times)
        values = self.values_at_nodes(design)
        self.read.copy_(~values.isnan().all(0))
        self.means[0] = start.broad_mean(values, self.geometry)
        if days is not None and self.periods:
            self.cycles.copy_(start.shared_cycles(values - self.prior_mean(None), self.waves(days), self.geometry))

    @torch.no_grad()
    def minibatch(self, surfaces: Tensor | Surfaces, times: Any = None, seed: int | None = None) -> Blocks:
        if self.is_blank:
            raise InputError("the model has not seen any data: call start_from first, or train it with GPModule")
        design, days = self._in_time_order(surfaces, times)
        anomalies = self.anomalies(self.values_at_nodes(design), days)
        rng = np.random.default_rng(int(torch.randint(2**31, ())) if seed is None else seed)
        timeline = self.timeline(days, anomalies)
        return BlockSampler(anomalies, self.geometry, timeline, rng, errors=self.errors_at_nodes(design)).draw(1)[0]

    @own_numerics()
    def log_likelihood(self, minibatch: Blocks) -> Tensor:
        noise = MIN_NOISE + self.log_noise.exp()
        return densities.log_likelihood(minibatch.to(noise.device), self.kernel.terms(), noise)

    def loss(self, surfaces: Tensor | Surfaces | Blocks, times: Any = None, seed: int | None = None) -> Tensor:
        """The negative composite log-likelihood a standardised reading, differentiable in all the parameters.

        Args:
            surfaces: the readings, from which it draws a few small blocks; or a ``minibatch`` of such blocks.
            times: (n,) the surfaces' dates or numbers.
            seed: fixes the blocks. By default torch's random stream gives new ones at every call.

        Returns:
            A scalar on the model's device.
        """
        minibatch = surfaces if isinstance(surfaces, Blocks) else self.minibatch(surfaces, times, seed)
        return -self.log_likelihood(minibatch).sum() / int(minibatch.counts.sum())

    # Conditioning

    @own_numerics()
    def condition(self, surfaces: Readings, times: Any = None) -> Posterior:
        design = self.design(surfaces)
        return GPPosterior(self, design, as_days(times, len(design)))

    def within_a_date(self) -> list[Separable]:
        return self.kernel.terms()

    def _empirical_kernels(self) -> list[Kernel]:
        return [factor for term in self.kernel.terms() for factor in term.time.factors() if factor.is_empirical]

    def window_size(self, with_times: bool = True) -> int:
        most = MAX_EMPIRICAL_WINDOW if self._empirical_kernels() else MAX_WINDOW
        return min(super().window_size(with_times), most)

    @torch.no_grad()
    def timeline(self, days: Tensor | None, anomalies: Tensor) -> Timeline:
        timeline = super().timeline(days, anomalies)
        if not timeline.related:
            return timeline
        if not self._empirical_kernels():  # those give each date a variance of its own already
            return replace(timeline, excess=excess_variance(anomalies) if self.has_wild_dates else None)
        model = self.on_cpu()
        prior = model._pixel_correlation(timeline)
        tables: dict[int, Tensor] = {}
        for kernel in model._empirical_kernels():
            kernel.estimate(anomalies, self.geometry.shape, prior, tables)
        is_empty = anomalies.isnan().all(1)
        if self.seasonal_share and days is not None and is_empty.any() and not is_empty.all():
            waves = nn.functional.normalize(nn.functional.pad(model.waves(days), (1, 0), value=1))
            seasonal = prior.lerp(waves @ waves.T, self.seasonal_share)
            tables = {layer: extended_to_empty_dates(table, seasonal, is_empty) for layer, table in tables.items()}
        return replace(timeline, tables=tables)

    def _pixel_correlation(self, timeline: Timeline) -> Tensor:
        """(n, n) between the dates at one place, under the terms that have a range in time."""
        covariance = 1e-6 * torch.eye(timeline.size, dtype=self.dtype)
        for term in self.kernel.terms():
            # The broadest term speaks of whole maps, and not of what pixels have in common.
            if term.time.length is not None and term.space.reach < 10 * self.geometry.extent:
                covariance += term.time.matrix(timeline.dates) * term.log_variance.exp()
        return covariance / covariance[0, 0]

    def without_stations(self, points: Tensor) -> Self:
        other = copy.copy(self)
        nearest = self.basis.rows(points).nearest
        other.withheld = torch.zeros(self.geometry.size, dtype=torch.bool).index_fill(0, nearest, True)
        return other

    # Saving

    def outline(self) -> dict[str, Any]:
        options = {"has_wild_dates": self.has_wild_dates, "seasonal_share": self.seasonal_share}
        kriging = {name: own.spec() for name in _KRIGING_KERNELS if (own := getattr(self, name)) is not None}
        return super().outline() | {"kernel": self.kernel.spec()} | options | kriging

    def _take_outline(self, outline: Mapping[str, Any]) -> None:
        """The kernel keeps its own parameters, since an optimiser may hold them."""
        if Kernel.from_spec(outline["kernel"]).spec() != self.kernel.spec():
            raise InputError("this state is of a Gaussian process with another kernel: build one with the same terms")
        super()._take_outline(outline)

    @classmethod
    def from_outline(cls, outline: Mapping[str, Any]) -> "SpaceTimeGP":
        basis = basis_from_spec(outline["basis"])
        kernel = Kernel.from_spec(outline["kernel"])
        geometry = Geometry.from_spec(outline["geometry"])
        model = SpaceTimeGP(basis, kernel, outline["step"], geometry=geometry)
        seasons = Seasons.from_spec(outline)
        model.set_seasons(seasons, torch.zeros(len(seasons), basis.n_nodes))
        model.has_wild_dates = outline["has_wild_dates"]
        model.seasonal_share = outline["seasonal_share"]
        for name in _KRIGING_KERNELS:
            if name in outline:
                setattr(model, name, Kernel.from_spec(outline[name]))
        return model._as_outlined(outline)


def _default_kernel(geometry: Geometry) -> Kernel:
    terms = start.first_terms(geometry, USUAL_DATES, related=True)
    if geometry.channels > 1:
        for term in terms:
            term.space = Coregionalisation(term.space, geometry.channels)
    return Sum(terms)
