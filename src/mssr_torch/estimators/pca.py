"""Principal components."""

from dataclasses import dataclass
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
from mssr_torch.predictors import ScorePredictor
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.batch import distinct_points
from mssr_torch.surfaces.channels import in_channels
from mssr_torch.training.parameters import Settings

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

    _stored = ("explained_variance_", "explained_variance_ratio_")
    _predictor_class = ScorePredictor
    _may_forecast = False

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
        data = self._fit_timed(X, None, times)
        self._check_room(data, 1)
        predictor = self.predictor_
        predictor.sites = self._common_points(data)
        expected = predictor.expected(data)
        n_draws = int(np.clip(min(DRAWN_SURFACES / len(expected), MAX_DRAWN_VALUES / expected.numel()), 1, MAX_DRAWS))
        errors = predictor.errors(data, n_draws, self._seed())
        centre = expected.mean(0)
        spread = torch.ones_like(centre)
        for channel in range(self.model_.basis.n_channels):
            own = predictor.sites[:, -1] == channel
            variance = expected[:, own].var(0, correction=0).mean() + errors[:, own].square().sum(0).mean()
            spread[own] = float(variance.sqrt()) or 1
        centred = (expected - centre) / max(1, len(expected) - 1) ** 0.5
        axes = self._decompose((torch.cat([centred, errors]) / spread).numpy())
        device = self.model_.means.device
        predictor.centre, predictor.spread, predictor.axes = (own.to(device) for own in (centre, spread, axes))
        return predictor.project(expected).to(data.source.dtype).numpy()

    def transform(self, X: Any, times: Any = None) -> np.ndarray:
        """Project surfaces on the components.

        Args:
            X, times: as for ``fit``.

        Returns:
            (n, k) each surface's expected scores, given its readings.
        """
        data = self._timed(X, times)
        self._check_room(data, 1)
        return self.predictor_.project(self.predictor_.expected(data)).to(data.source.dtype).numpy()

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Give the surfaces that have these scores.

        Args:
            X: (n, k) scores.

        Returns:
            n surfaces, each shaped like ``mean_``.
        """
        check_is_fitted(self, "predictor_")
        predictor = self.predictor_
        scores = torch.tensor(check_array(X)).to(predictor.axes)
        if scores.shape[1] != self.n_components_:
            raise InputError(f"X has {scores.shape[1]} scores a row, but there are {self.n_components_} components")
        return self._shaped(scores @ predictor.axes * predictor.spread + predictor.centre)

    @property
    def components_(self) -> np.ndarray:
        """The k components, each shaped like ``mean_``."""
        return self._shaped(self.predictor_.axes)

    @property
    def mean_(self) -> np.ndarray:
        """The mean surface: shaped like a training array, or for tables given at ``points_``."""
        return self._shaped(self.predictor_.centre[None])[0]

    @property
    def points_(self) -> np.ndarray:
        """The points at which the mean and the components are given."""
        sites = self.predictor_.sites.numpy()
        return sites[sites[:, -1] == 0, :-1] if self.model_.basis.n_channels else sites.copy()

    @property
    def n_components_(self) -> int:
        """How many were kept."""
        return len(self.predictor_.axes)

    _n_features_out = n_components_

    def _common_points(self, data: Data) -> Tensor:
        """(q, dim) the surfaces' own, if they share them; or else an even cover of the model's domain."""
        basis = self.model_.basis
        sites = data.source.sites
        n_channels = basis.n_channels
        if data.form.plain.grid is not None:
            places = data.form.plain.grid.sites
        else:
            places = distinct_points(sites[:, :-1])[0] if n_channels else sites
            some = data.source.take(torch.arange(0, len(data.source), 1 + len(data.source) // 200))
            if float(some.counts.double().mean()) < MIN_SHARED * len(sites) and not self.model_.relates_dates:
                low, high = map(float, places.aminmax())
                even = torch.linspace(low, high, CURVE_POINTS, dtype=torch.float64)[:, None]
                places = even if basis.plane.dim == 1 else basis.plane.positions()
        places = places[basis.plane.contains(places)]
        return in_channels([places] * n_channels) if n_channels else places

    def _decompose(self, rows: np.ndarray) -> Tensor:
        """(k, q) the components of (m, q) rows whose products sum to the covariance."""
        wanted = USUAL_SHARE if is_auto(self.n_components) else self.n_components or min(rows.shape)
        if wanted > min(rows.shape):
            raise SettingError("n_components", wanted, f"at most {min(rows.shape)} for these surfaces")
        if min(rows.shape) <= MAX_EXACT:
            left, values, axes = np.linalg.svd(rows, full_matrices=False)
        else:
            left, values, axes = randomized_svd(rows, wanted if wanted >= 1 else MAX_SOUGHT, random_state=self._seed())
        shares = values**2 / (np.square(rows).sum() or 1)
        count = wanted if wanted >= 1 else 1 + np.searchsorted(shares.cumsum(), wanted)
        self.explained_variance_ = values[:count] ** 2
        self.explained_variance_ratio_ = shares[:count]
        return torch.tensor(svd_flip(left, axes, u_based_decision=False)[1][:count])

    def _shaped(self, values: Tensor) -> np.ndarray:
        """(k, q) values at the common points, in the form of the training surfaces."""
        return self._arranged(values.cpu().clone(), self.layout_.grid).numpy()
