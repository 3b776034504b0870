"""Principal components."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils.extmath import randomized_svd, svd_flip
from sklearn.utils.validation import check_array, check_is_fitted
from torch import Tensor

from mssr_torch.errors import Auto, InputError, SettingError, check_number, is_auto
from mssr_torch.estimators.filling import FillingEstimator
from mssr_torch.estimators.inputs import Input
from mssr_torch.models import Posterior
from mssr_torch.recipes.settings import Settings
from mssr_torch.surfaces.batch import distinct_points
from mssr_torch.surfaces.channels import in_channels

# The share of the variance that ``n_components="auto"`` keeps.
USUAL_SHARE = 0.95
# The uncertainty in the gaps is estimated from about this many drawn surfaces, and at most this many draws of each.
DRAWN_SURFACES = 2000
MAX_DRAWS = 20
MAX_DRAWN_VALUES = 20_000_000
# Points that are read on less than this share of the surfaces are no common ground. Curves then get an even grid.
MIN_SHARED = 0.1
CURVE_POINTS = 101
# Up to this many rows or columns the decomposition is exact. Beyond, a share of the variance is sought among so many.
MAX_EXACT = 1000
MAX_SOUGHT = 200


@dataclass(eq=False, repr=False)
class SurfacePCA(ClassNamePrefixFeaturesOutMixin, FillingEstimator):
    """Principal components of gappy curves and maps: functional PCA, or empirical orthogonal functions.

    It learns a covariance as ``SurfaceImputer`` does, and decomposes the scatter that the complete data is expected to
    have under it. A score is likewise the one that the complete surface is expected to have. So on complete arrays it
    is ordinary PCA. Channels are first brought to the same spread. See ``SurfaceEstimator`` for the shared parameters.

    Args:
        n_components: how many to keep, or the share of the variance that they must explain; ``"auto"`` is 0.95.
        time: whether dates inform each other's gaps; ``"auto"`` does if held-out data agrees.

    Attributes:
        components_: (k, ...) shaped like the training arrays, with a last axis for any channels; for tables and
            ``Surfaces``, (k, q) at ``points_``.
        mean_: the mean surface, shaped like one component.
        points_: (q, dim) where those are given.
        explained_variance_, explained_variance_ratio_: (k,).

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> curves = rng.normal(size=(60, 1)) * np.sin(np.linspace(0, 3, 20)) + rng.normal(0, 0.05, (60, 20))
        >>> pca = SurfacePCA(n_components=2).fit(np.where(rng.random(curves.shape) < 0.4, np.nan, curves))
        >>> pca.components_.shape, bool(pca.explained_variance_ratio_[0] > 0.9)
        ((2, 20), True)
        >>> pca.inverse_transform(pca.transform(curves[:5])).shape
        (5, 20)
    """

    n_components: Any = "auto"
    time: bool | Auto = "auto"

    _stored = ("axes_", "centre_", "spread_", "sites_", "explained_variance_", "explained_variance_ratio_")
    assignment = "soft"
    clip = False

    def check_parameters(self, **changes: Any) -> Settings:
        wanted = self.n_components
        if not (wanted is None or (isinstance(wanted, Real) and 0 < float(wanted) < 1)):
            check_number("n_components", wanted, whole=True, least=1, auto=True)
        return super().check_parameters(**{"n_components": 1} | changes)

    def fit(self, X: Any, y: Any = None, times: Any = None) -> Self:
        """Learn the covariance and its components.

        Args:
            X: the surfaces, in any form that ``SurfaceImputer`` takes.
            y: is not used.
            times: (n,) those of a plain array's rows.

        Returns:
            The estimator.
        """
        self.fit_transform(X, times=times)
        return self

    def fit_transform(self, X: Any, y: Any = None, times: Any = None) -> np.ndarray:
        """``fit``, then ``transform``.

        Args:
            X, y, times: as for ``fit``.

        Returns:
            (n, k) scores.
        """
        given = self._fit_timed(X, None, times)
        sites = self._common_points(given)
        self.sites_ = sites.numpy()
        expected = self._expected(given)
        errors = self._errors(given)
        self.centre_ = expected.mean(0)
        self.spread_ = np.ones_like(self.centre_)
        for channel in range(self.model_.basis.n_channels):
            own = self.sites_[:, -1] == channel
            self.spread_[own] = np.sqrt(expected[:, own].var(0).mean() + np.square(errors[:, own]).sum(0).mean()) or 1
        centred = (expected - self.centre_) / np.sqrt(max(1, len(expected) - 1))
        self._decompose(np.concatenate([centred, errors]) / self.spread_)
        return self._scores(expected, given)

    def transform(self, X: Any, times: Any = None) -> np.ndarray:
        """Project surfaces on the components.

        Args:
            X, times: as for ``fit``.

        Returns:
            (n, k) each surface's expected scores, given its readings.
        """
        given = self._timed(X, times)
        return self._scores(self._expected(given), given)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Give the surfaces that have these scores.

        Args:
            X: (n, k) scores.

        Returns:
            n surfaces, each shaped like ``mean_``.
        """
        check_is_fitted(self, "axes_")
        scores = check_array(X)
        if scores.shape[1] != len(self.axes_):
            raise InputError(f"X has {scores.shape[1]} scores a row, but there are {len(self.axes_)} components")
        return self._shaped(scores @ self.axes_ * self.spread_ + self.centre_)

    @property
    def components_(self) -> np.ndarray:
        """The k components, each shaped like ``mean_``."""
        return self._shaped(self.axes_)

    @property
    def mean_(self) -> np.ndarray:
        """The mean surface: shaped like a training array, or for tables given at ``points_``."""
        return self._shaped(self.centre_[None])[0]

    @property
    def points_(self) -> np.ndarray:
        """The points at which the mean and the components are given."""
        return self.sites_[self.sites_[:, -1] == 0, :-1] if self.model_.basis.n_channels else self.sites_

    @property
    def n_components_(self) -> int:
        """How many were kept."""
        return len(self.axes_)

    _n_features_out = n_components_

    def _common_points(self, given: Input) -> Tensor:
        """(q, dim) the surfaces' own, if they share them; or else an even cover of the model's domain."""
        basis = self.model_.basis
        sites = given.source.sites
        n_channels = basis.n_channels
        if given.layout.grid is not None:
            places = given.layout.grid.sites
        else:
            places = distinct_points(sites[:, :-1])[0] if n_channels else sites
            some = given.source.take(torch.arange(0, len(given.source), 1 + len(given.source) // 200))
            if float(some.counts.double().mean()) < MIN_SHARED * len(sites) and not self.model_.relates_dates:
                low, high = map(float, places.aminmax())
                even = torch.linspace(low, high, CURVE_POINTS, dtype=torch.float64)[:, None]
                places = even if basis.plane.dim == 1 else basis.plane.positions()
        places = places[basis.plane.contains(places)]
        return in_channels([places] * n_channels) if n_channels else places

    def _readings(self, given: Input) -> tuple[np.ndarray, bool]:
        """(n, q) X's readings at the common points, NaN elsewhere; and whether it has none at other points."""
        sites = given.source.sites
        place = distinct_points(torch.cat([torch.from_numpy(self.sites_), sites]))[1]
        ours = torch.full((int(place.max()) + 1,), -1).index_put(
            (place[: len(self.sites_)],), torch.arange(len(self.sites_))
        )
        column = ours[place[len(self.sites_) :]]
        readings = np.full((len(given.source), len(self.sites_)), np.nan)
        is_common = bool((column >= 0).all())
        if is_common:
            readings[:, column.numpy()] = given.source.take(torch.arange(len(given.source))).dense().numpy()
        return readings, is_common

    def _expected(self, given: Input) -> np.ndarray:
        """(n, q) the readings at the common points, or else their posterior means."""
        self._check_room(given, 1)
        readings, _ = self._readings(given)
        if not np.isnan(readings).any():
            return readings
        answers = self._answers(given, torch.from_numpy(self.sites_))
        means = self._layers(given, self._ask(self._screened(given)[0], None, answers.mean))[0]
        return np.where(np.isnan(readings), means.double().numpy(), readings)

    def _errors(self, given: Input) -> np.ndarray:
        """(m, q) rows whose products sum to the mean posterior covariance, by draws. Smooth curves have no noise."""
        readings, is_common = self._readings(given)
        if not np.isnan(readings).any():
            return readings[:0]
        n_draws = int(np.clip(min(DRAWN_SURFACES / len(readings), MAX_DRAWN_VALUES / readings.size), 1, MAX_DRAWS))
        generator = torch.Generator().manual_seed(self._seed())
        question = partial(_drawn_errors, torch.from_numpy(self.sites_), n_draws, generator, is_common)
        errors = self._ask_at_once(self._screened(given)[0], None, question).double().numpy()
        return (errors * np.isnan(readings)[:, None]).reshape(-1, readings.shape[1]) / np.sqrt(n_draws * len(readings))

    def _decompose(self, rows: np.ndarray) -> None:
        """Of (m, q) rows whose products sum to the covariance."""
        wanted = USUAL_SHARE if is_auto(self.n_components) else self.n_components or min(rows.shape)
        if wanted > min(rows.shape):
            raise SettingError("n_components", wanted, f"at most {min(rows.shape)} for these surfaces")
        if min(rows.shape) <= MAX_EXACT:
            left, values, axes = np.linalg.svd(rows, full_matrices=False)
        else:
            left, values, axes = randomized_svd(rows, wanted if wanted >= 1 else MAX_SOUGHT, random_state=self._seed())
        shares = values**2 / (np.square(rows).sum() or 1)
        count = wanted if wanted >= 1 else 1 + np.searchsorted(shares.cumsum(), wanted)
        self.axes_ = svd_flip(left, axes, u_based_decision=False)[1][:count].copy()
        self.explained_variance_ = values[:count] ** 2
        self.explained_variance_ratio_ = shares[:count]

    def _scores(self, expected: np.ndarray, given: Input) -> np.ndarray:
        scores = (expected - self.centre_) / self.spread_ @ self.axes_.T
        return scores.astype(np.float32) if given.source.dtype == torch.float32 else scores

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """(k, q) values at the common points, in the form of the training surfaces."""
        grid = self.layout_.grid
        return self._arranged(torch.from_numpy(values), grid).numpy()


def _drawn_errors(
    points: Tensor, n_draws: int, generator: torch.Generator, noise: bool, posterior: Posterior, rows: Tensor
) -> Tensor:
    """(k, n_draws, q)."""
    draws = posterior.sample(points, n_draws, generator=generator, noise=noise)
    return (draws - posterior.mean(points)).transpose(0, 1)
