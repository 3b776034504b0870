"""What the imputer and the principal components share: surfaces that may have times and known errors."""

import copy
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from sklearn.base import TransformerMixin
from torch import Tensor

from mssr_torch.errors import warn_unused
from mssr_torch.estimators.alike import holding
from mssr_torch.estimators.base import SurfaceEstimator
from mssr_torch.estimators.inputs import Input, settled
from mssr_torch.limits import check_memory
from mssr_torch.predictors import FillPredictor, Predictor
from mssr_torch.recipes.problem import Result
from mssr_torch.selection.leads import FirstLeadSpreads
from mssr_torch.surfaces import Source
from mssr_torch.surfaces.sources import WithErrors

E = TypeVar("E", bound="FillingEstimator")


@dataclass(kw_only=True, eq=False, repr=False)
class FillingEstimator(TransformerMixin, SurfaceEstimator):
    _goal = "impute"
    _predictor_class: ClassVar[type[FillPredictor]] = FillPredictor

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _predictor_of(self, result: Result, given: Input) -> Predictor:
        return self._predictor_class(result.model, given.form, given.layout.about, result.calibration)

    def _fit_timed(self, X: Any, y: Any, times: Any, errors: Any = None) -> Input:
        given = self._read(X, fitted=False).at(times)
        self._fit(self._with_errors(X, given, errors, fitted=False), y)
        self.predictor_.remember_times(given.described)
        return given

    def _timed(self, X: Any, times: Any, errors: Any = None) -> Input:
        """The training array itself needs no times a second time."""
        given = self._read(X).at(times)
        given = given.at(self.predictor_.dated(given.described).description.times)
        if times is not None and not self.model_.relates_dates and not self._are_training_times(given):
            warn_unused("the times are not used: the model was fitted to independent surfaces")
        if errors is not None and not self.model_.uses_errors:
            warn_unused("the errors are not used: the model was fitted without any, and is of a kind that takes none")
        return self._with_errors(X, given, errors)

    def _are_training_times(self, given: Input) -> bool:
        """Of which the fit has said already that they are not used."""
        known = self.predictor_.training_times
        times = given.layout.about.times
        return known is not None and times is not None and np.array_equal(known[1].days, times.days)

    def _read_alike(self, X: Any, given: Input, values: Any, name: str, fitted: bool = True) -> Source:
        """The source of other values at the places of X."""
        return self._read(holding(X, values, self.columns, given.layout.covariates, name), fitted).source

    def _with_errors(self, X: Any, given: Input, errors: Any, fitted: bool = True) -> Input:
        if errors is None:
            return given
        known = float(errors) if isinstance(errors, Real) else self._read_alike(X, given, errors, "the errors", fitted)
        return replace(given, source=settled(WithErrors(given.source, known)))

    @staticmethod
    def _check_room(given: Input, n_layers: int) -> None:
        size = 24 * n_layers * len(given.source) * len(given.source.sites)
        check_memory(size, "the result", "pass fewer surfaces at a time, or use predict_at")

    @staticmethod
    def _layers(given: Input, results: Any) -> tuple[Tensor, ...]:
        return results[torch.arange(len(given.source))].cpu().unbind(1)


def calibrating_once(estimator: E) -> E:
    """A copy for forecasts from later and later origins of one record, which share the first one's calibration."""
    other = copy.copy(estimator)
    other.predictor_ = copy.copy(estimator.predictor_)
    other.predictor_.lead_spreads = FirstLeadSpreads()
    return other
