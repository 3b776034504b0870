"""What the imputer and the principal components share: surfaces that may have times and known errors."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import TransformerMixin
from torch import Tensor

from mssr_torch import inputs
from mssr_torch.errors import InputError, warn_unused
from mssr_torch.estimators.base import SurfaceEstimator
from mssr_torch.inputs.alike import holding
from mssr_torch.inputs.forms import Layout, settled
from mssr_torch.limits import check_memory
from mssr_torch.predictors import FillPredictor, Predictor
from mssr_torch.surfaces import Data, Source
from mssr_torch.surfaces.dates import read_times
from mssr_torch.surfaces.sources import WithErrors
from mssr_torch.training.result import Result


@dataclass(kw_only=True, eq=False, repr=False)
class FillingEstimator(TransformerMixin, SurfaceEstimator):
    _goal = "impute"
    _predictor_class: ClassVar[type[FillPredictor]] = FillPredictor

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _predictor_of(self, result: Result, data: Data) -> Predictor:
        return self._predictor_class(result.model, data.form.tensors, data.about, result.calibration)

    def _fit_timed(
        self, X: Any, y: Any, times: Any, errors: Any = None, groups: Any = None, covariates: Any = None
    ) -> Data:
        names = None if covariates is None else np.ravel(covariates).tolist()
        data = _at_times(self._read(X, False, names), times)
        if data.about.holds_classes:
            raise InputError(
                f"{data.about.variable or 'the map'} holds the codes of classes, between which nothing lies. Fill it "
                "from the nearest pixel, or use it as the labels of a stack"
            )
        self._fit_readings(self._with_errors(X, data, errors), y, groups)
        self.predictor_.remember_times(data)
        return data

    def _fit_readings(self, data: Data, y: Any, groups: Any) -> None:
        self._fit(data, y, groups)

    def _timed(self, X: Any, times: Any, errors: Any = None) -> Data:
        """The training array itself needs no times a second time."""
        data = _at_times(self._read(X), times)
        data = self._on_the_same_scale(self.predictor_.dated(data))
        if times is not None and not self.model_.relates_dates and not self._are_training_times(data):
            warn_unused("the times are not used: the model was fitted to independent surfaces")
        if errors is not None and not self.model_.uses_errors:
            warn_unused("the errors are not used: the model was fitted without any, and is of a kind that takes none")
        return self._with_errors(X, data, errors)

    def _are_training_times(self, data: Data) -> bool:
        """Of which the fit has said already that they are not used."""
        known = self.predictor_.training_times
        times = data.about.times
        return known is not None and times is not None and np.array_equal(known[1].days, times.days)

    def _read_alike(self, X: Any, data: Data, values: Any, name: str) -> Source:
        """The source of other values at the places of X."""
        alike = holding(X, values, self.columns, data.form.covariates, name)
        return inputs.read(alike, replace(self._reading(Layout.of(data)), sentinel=[])).source

    def _with_errors(self, X: Any, data: Data, errors: Any) -> Data:
        if errors is None:
            return data
        known = float(errors) if isinstance(errors, Real) else self._read_alike(X, data, errors, "the errors")
        return replace(data, source=settled(WithErrors(data.source, known)))

    @staticmethod
    def _check_room(data: Data, n_layers: int) -> None:
        size = 24 * n_layers * len(data.source) * len(data.source.sites)
        check_memory(size, "the result", "pass fewer surfaces at a time, or use predict_at")

    @staticmethod
    def _layers(data: Data, results: Any) -> tuple[Tensor, ...]:
        return results[torch.arange(len(data.source))].cpu().unbind(1)


def _at_times(data: Data, times: Any) -> Data:
    """The same surfaces at these (n,) times, if any are given."""
    if times is None:
        return data
    times = read_times(times)
    if len(times) != len(data):
        raise InputError(f"times must be {len(data)} dates or numbers, one for each surface")
    return replace(data, about=replace(data.about, times=times))
