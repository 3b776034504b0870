"""Clustering."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Self, get_args

import numpy as np
import pandas as pd
import torch
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mssr_torch.errors import Auto, InputError, SettingError, check_choice, check_number, is_auto, warn_unused
from mssr_torch.estimators.grouping import GroupingEstimator
from mssr_torch.estimators.summary import Estimates, Summary
from mssr_torch.inputs.subjects import Coding, table_of
from mssr_torch.models.mixture.posterior import choose
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.channels import in_channels
from mssr_torch.training.goal import Study, Variances
from mssr_torch.training.parameters import Settings


@dataclass(eq=False, repr=False)
class SurfaceMixture(ClusterMixin, GroupingEstimator):
    """Clusters surfaces (section 3.2 of the paper).

    Args:
        n_clusters: groups the components into this many clusters. ``"auto"`` finds the number of groups that stand
            apart. So does the default, unless ``n_components`` is given or the covariance is the paper's: then each
            component is a cluster.
        class_variances: what latent classes may have of their own beside their means: nothing (``"equal"``), their
            ``"noise"``, or ``"all"``, which adds the covariance of their curves. By default BIC chooses.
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
    class_variances: Variances = field(default="auto", kw_only=True)

    _goal = "cluster"

    def check_parameters(self, **changes: Any) -> Settings:
        settings = super().check_parameters(**changes)
        settings.check_clusters(self.n_clusters)
        check_choice("class_variances", self.class_variances, get_args(Variances))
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

    def fit(self, X: Any, y: Any = None, groups: Any = None, covariates: Any = None, adjust_for: Any = None) -> Self:
        """Find the clusters.

        Args:
            X: an array with NaN in its gaps, an xarray object, a long table, a list of curves, or ``Surfaces``.
            y: is not used.
            groups: (n,) or the name of a column. Samples of one group are held out together when settings are chosen.
            covariates: what changes a subject's odds of each class: names of a long table's columns, or a frame with
                a row a subject. Text and categories are compared with their first.
            adjust_for: likewise, what shifts a subject's values in every class.

        Returns:
            The estimator.
        """
        is_plain = covariates is None and adjust_for is None
        if is_plain and self.class_variances == "auto" and self.shrinkage != 0:
            super().fit(X, y, groups)
            if self._is_mapping or hasattr(self, "transitions_"):
                self.labels_ = self.predict(X)
        else:
            self._fit_study(X, groups, covariates, adjust_for)
        for doubt in self.summary().doubts if "classes" in self.predictor_.calibration else ():
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return self

    def _fit_study(self, X: Any, groups: Any, covariates: Any, adjust_for: Any) -> None:
        for name, usual in (("covariance", "learned"), ("samples", "auto"), ("smoothing", None), ("init", "auto")):
            if getattr(self, name) != usual:
                raise SettingError(name, getattr(self, name), f"only {usual} for latent classes")
        self.check_parameters()
        data = self._read(X, fitted=False)
        data = replace(data, about=replace(data.about, times=None))
        coding, table = Coding.of(table_of(covariates, data, "covariates"), table_of(adjust_for, data, "adjust_for"))
        if coding.adjust_for and data.about.channels:
            raise InputError("adjust_for shifts one quantity, but these curves have several")
        if coding.categories:
            data = coding.attach(data, table)
        for names, what in (coding.covariates, "odds ratios"), (coding.adjust_for, "effects"):
            is_missing = table[names].isna() | table[names].astype(object).eq("")
            if count := int(is_missing.any(axis=1).sum()):
                lacking = " or ".join(is_missing.columns[is_missing.any()])
                warn_unused(f"{count} subjects lack {lacking}. They get a class, but the {what} rest on the others")
        of_odds, of_shift = (tuple(coding.columns(names)) for names in (coding.covariates, coding.adjust_for))
        self._fit(data, None, groups, Study(of_odds, of_shift, self.class_variances))
        if coding.categories:
            self.predictor_.calibration["coding"] = coding._asdict()

    def _read(self, X: Any, fitted: bool = True, covariates: Any = None) -> Data:
        """With the covariates that the model was fitted with: those that are given, or else X's own."""
        data = super()._read(X, fitted)
        if not fitted or "coding" not in self.predictor_.calibration:
            if covariates is not None:
                raise InputError("this model was fitted without covariates, so it cannot use them")
            return data
        if covariates is None and isinstance(data.source, Surfaces) and data.source.covariates is not None:
            return data
        coding = Coding(**self.predictor_.calibration["coding"])
        return coding.attach(
            data, table_of(list(coding.categories) if covariates is None else covariates, data, "covariates")
        )

    def _with(self, X: Any, covariates: Any) -> Any:
        return X if covariates is None else self._read(X, covariates=covariates)

    def predict_proba(self, X: Any, covariates: Any = None) -> Any:
        """Give the probability of each cluster.

        Args:
            X: the surfaces, in any form that ``fit`` takes.
            covariates: a frame with a row a subject, of all that ``fit`` was given. A long table brings its own.

        Returns:
            (n, clusters). For places, a map with the clusters as its last axis.
        """
        check_is_fitted(self, "predictor_")
        return self._probabilities(self._with(X, covariates), np.arange(self.model_.n_groups))

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """Give the most probable cluster (eq. 33).

        Args:
            X, covariates: as for ``predict_proba``.

        Returns:
            (n,) numbers from 0. For places, a map with -1 where there is no reading.
        """
        check_is_fitted(self, "predictor_")
        return self._likeliest(self._with(X, covariates), np.arange(self.model_.n_groups))

    def sample_classes(self, X: Any, n_draws: int = 20, covariates: Any = None) -> np.ndarray:
        """Draw each subject's latent class, for multiple imputation. Each draw has parameters of its own too.

        Args:
            X, covariates: as for ``predict_proba``.
            n_draws: how many.

        Returns:
            (n_draws, n) numbers from 0.
        """
        check_number("n_draws", n_draws, whole=True, least=1)
        data = self._read_new(self._with(X, covariates))
        estimates = Estimates(self.predictor_)
        design = estimates.model.design(self.predictor_.modelled(data).source.take(torch.arange(len(data))))
        generator = torch.Generator().manual_seed(self._seed())
        draws = [choose(estimates.drawn_model(generator).responsibilities(design), generator) for _ in range(n_draws)]
        return torch.stack(draws).numpy()

    def summary(self) -> Summary:
        """Give the tables that a paper on latent classes shows.

        Returns:
            The ``models`` that were tried, and the ``classification``, ``membership`` and ``effects`` of this one.
        """
        check_is_fitted(self, "predictor_")
        return Estimates(self.predictor_).summary()

    @property
    def membership_(self) -> pd.DataFrame:
        """For latent classes, the odds ratios against class 0 with their 95% intervals, by cluster and covariate."""
        return self.summary().membership

    @property
    def effects_(self) -> pd.DataFrame:
        """For latent classes, what one more unit of each covariate of ``adjust_for`` adds to the values."""
        return self.summary().effects

    @property
    def entropy_(self) -> float:
        """For latent classes, the relative entropy: 1 if every subject's class is certain, and 0 if none is known."""
        return float(self.summary().models.entropy[self.n_components_])

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion. It overcounts a learned covariance's shrunk parameters.

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            The criterion. Lower is better.
        """
        scores = self.score_samples(X)
        count = self.model_.n_parameters
        if "classes" in self.predictor_.calibration:
            count = self.summary().models.parameters[self.n_components_]
        return float(-2 * scores.sum() + count * math.log(len(scores)))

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
