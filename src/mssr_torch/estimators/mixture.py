"""Clustering."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from mssr_torch.errors import Auto, InputError, is_auto
from mssr_torch.estimators.grouping import GroupingEstimator
from mssr_torch.surfaces.channels import in_channels
from mssr_torch.training.parameters import Settings


@dataclass(eq=False, repr=False)
class SurfaceMixture(ClusterMixin, GroupingEstimator):
    """Clusters surfaces (section 3.2 of the paper).

    Args:
        n_clusters: groups the components into this many clusters. ``"auto"`` finds the number of groups that stand
            apart. So does the default, unless ``n_components`` is given or the covariance is the paper's: then each
            component is a cluster.
        samples, smoothing: as for ``SurfaceClassifier``. Dates are smoothed by default, which gives regimes
            and their ``transitions_``.

    Attributes:
        labels_: (n,) the cluster of each training surface.

    Examples:
        >>> curves = np.random.default_rng(0).normal(size=(40, 12)) + 5 * (np.arange(40) % 2)[:, None]
        >>> curves[::3, 4:8] = np.nan
        >>> np.bincount(SurfaceMixture(n_clusters=2).fit_predict(curves)).tolist()
        [20, 20]
        >>> mixture = SurfaceMixture(n_components=2).fit(curves)
        >>> mixture.predict_proba(curves).shape, mixture.sample(3).shape
        ((40, 2), (3, 12))
        >>> bool(mixture.bic(curves) <= mixture.icl(curves)), int(mixture.outlier_score(curves + 99).min()) > 3
        (True, True)
    """

    n_clusters: int | Auto | None = None

    _goal = "cluster"

    def check_parameters(self, **changes: Any) -> Settings:
        settings = super().check_parameters(**changes)
        settings.check_clusters(self.n_clusters)
        return settings

    def _n_clusters(self, n: int) -> int | Auto | None:
        for name in ("n_clusters", "n_components"):
            if (wanted := getattr(self, name)) is not None and not is_auto(wanted) and wanted > n:
                raise InputError(f"{name}={wanted} is more than the number of surfaces (n_samples={n})")
        if self.n_clusters is None:
            return "auto" if self.covariance == "learned" and is_auto(self.n_components) else None
        return self.n_clusters if self.n_clusters == "auto" else int(self.n_clusters)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from further surfaces by stepwise EM. The first call is ``fit``, and settles the settings.

        Args:
            X, y: as for ``fit``.

        Returns:
            The estimator.
        """
        return self._partial_fit(X, None)

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Find the clusters.

        Args:
            X: an array with NaN in its gaps, an xarray object, a long table, a list of curves, or ``Surfaces``.
            y: is not used.
            groups: (n,) or the name of a column. Samples of one group are held out together when settings are chosen.

        Returns:
            The estimator.
        """
        super().fit(X, y, groups)
        if self._is_mapping or hasattr(self, "transitions_"):
            self.labels_ = self.predict(X)
        return self

    def predict_proba(self, X: Any) -> Any:
        """Give the probability of each cluster.

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            (n, clusters). For places, a map with the clusters as its last axis.
        """
        check_is_fitted(self, "predictor_")
        return self._probabilities(X, np.arange(self.model_.n_groups))

    def predict(self, X: Any) -> Any:
        """Give the most probable cluster (eq. 33).

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            (n,) numbers from 0. For places, a map with -1 where there is no reading.
        """
        check_is_fitted(self, "predictor_")
        return self._likeliest(X, np.arange(self.model_.n_groups))

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion. It overcounts a learned covariance's shrunk parameters.

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            The criterion. Lower is better.
        """
        scores = self.score_samples(X)
        return float(-2 * scores.sum() + self.model_.n_parameters * math.log(len(scores)))

    def icl(self, X: Any) -> float:
        """BIC plus twice the entropy of the responsibilities (eq. 34).

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            The criterion. Lower is better.
        """
        source = self._read(X).source
        joint = self.predictor_.map(source, lambda block: self.model_.joint_log_prob(block.design, exact=False))
        return self.bic(X) + 2 * float(torch.special.entr(joint.softmax(1)).sum())

    def sample(self, n_samples: int = 1, points: Any = None) -> np.ndarray:
        """Draw new surfaces from the model.

        Channels follow along a last axis, or along ``channel_axis`` for arrays.

        Args:
            n_samples: how many.
            points: (q, dim) where. By default, the points of the training arrays.

        Returns:
            Surfaces shaped like the training arrays; or (n_samples, q) at the ``points``.
        """
        check_is_fitted(self, "predictor_")
        grid = self.layout_.grid
        generator = torch.Generator().manual_seed(self._seed())
        if points is None and grid is None:
            raise InputError("this model was fitted on scattered points: say where to sample with points=")
        basis = self.model_.basis
        on_grid = grid if points is None else None
        points = basis.plane.as_points(points if on_grid is None else on_grid.sites)
        drawn = self.model_.sample(
            n_samples, in_channels([points] * basis.n_channels) if basis.n_channels else points, generator
        )
        return self._arranged(drawn.cpu(), on_grid).numpy()
