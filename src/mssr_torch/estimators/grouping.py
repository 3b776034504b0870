"""What the classifier and the mixture share: which axis holds the samples, and neighbours that inform each other."""

import warnings
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from mssr_torch.errors import InputError, SettingError, UnusedInputWarning, check_choice
from mssr_torch.estimators import channels, covariates
from mssr_torch.estimators.base import SurfaceEstimator
from mssr_torch.estimators.inputs import Input, Layout, check_alike
from mssr_torch.estimators.labels import is_unlabelled
from mssr_torch.estimators.mapping import Stack
from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.models.markov import Links
from mssr_torch.predictors import GroupPredictor, Predictor, neighbours
from mssr_torch.recipes.problem import Result
from mssr_torch.recipes.settings import Settings
from mssr_torch.surfaces import Described
from mssr_torch.surfaces.places import Places

# Clusters of places are learned from this many, which settle their curves.
CLUSTERED_PLACES = 3000


@dataclass(kw_only=True, eq=False, repr=False)
class GroupingEstimator(SurfaceEstimator):
    """Its parameters are described with those of ``SurfaceClassifier``."""

    samples: Literal["auto", "dates", "places"] = "auto"
    smoothing: Literal["auto"] | float | bool | None = None

    def check_parameters(self, **changes: Any) -> Settings:
        check_choice("samples", self.samples, ("auto", "dates", "places"))
        given = self.smoothing
        if not (given in (None, "auto") or (isinstance(given, Real) and 0 <= float(given) <= 1)):
            raise SettingError("smoothing", given, "auto, False, or a strength from 0 to 1")
        return super().check_parameters(**changes)

    @property
    def _is_mapping(self) -> bool:
        return self.samples == "places"

    @property
    def _smooths(self) -> bool:
        return GroupPredictor.smoothing_options(self.samples, self.smoothing)["smooths"]

    def _configure(self) -> None:
        super()._configure()
        vars(self.predictor_).update(GroupPredictor.smoothing_options(self.samples, self.smoothing))

    def _predictor_of(self, result: Result, given: Input) -> Predictor:
        rule = DiscriminantSSR(result.model, result.slopes)
        predictor = GroupPredictor(rule, given.form, given.layout.about, result.calibration)
        predictor.curves_have_dates = given.layout.about.axis_has_dates
        if given.layout.grid is not None:
            predictor.curve_axis = torch.tensor(given.layout.grid.axes[-1])
        return predictor

    # Fitting

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the ``"auto"`` settings on X alone, and train the model.

        Args:
            X: the surfaces. With ``samples="places"``, a series of maps or of stations' readings.
            y: for a classifier, a label for each sample, or -1. For places, in the shape of one map.

        Returns:
            The estimator.
        """
        self.check_parameters()
        if self._is_mapping:
            return self._fit_places(self._stack(X, fitted=False), y)
        given = self._read(X, fitted=False)
        self._warn_of_places(given)
        self._fit(given, y)
        if self._smooths:
            self.choices_["smoothing"] = self.predictor_.learn_chain(given.described)
            self.predictor_.remember_times(given.described)
        return self

    def _warn_of_places(self, given: Input) -> None:
        field = given.field
        if self.samples != "auto" or field is None or given.layout.about.times is None or field.original.ndim != 2:
            return
        if field.original.dims[0] not in field.along:
            message = f"each {field.along[0]} is taken as a sample, and not each {field.dims[0]}"
            warnings.warn(f'{message}; set samples="places" for those, or samples="dates"', UnusedInputWarning, 3)

    def _chain(self, given: Input) -> Links | None:
        if self._is_mapping or not self._smooths:
            return None
        return neighbours.between_dates(given.layout.about.times, len(given.source))

    def _stack(self, X: Any, fitted: bool = True) -> Stack:
        if fitted:
            check_is_fitted(self, "predictor_")
        mask = self.mask if not fitted else None
        options = self.channel_axis, self.image_shape, self.columns, mask, type(self).__name__
        if isinstance(X, Described):
            given = Input(X.source, X, Layout(about=X.description))
        else:
            given = covariates.resolve(X, None, lambda varying: channels.resolve(varying, None, *options))
        places = Places.of(given.source, given.layout.about)
        if not fitted:
            return Stack(given, places)
        trained = [own.variable for own in self.layout_.about.channels]
        if (names := [own.variable for own in places.maps.channels]) != trained:
            raise InputError(f"the stack has the channels {names or '(none)'}, but the model {trained or '(none)'}")
        check_alike(places.about, self.layout_.about)
        return Stack(given, self.predictor_.aligned(places))

    def _training_places(self, stack: Stack, y: Any) -> tuple[Tensor, Any]:
        """The places to learn from, and their labels."""
        is_read = stack.places.is_read()
        if self._goal == "cluster":
            read = is_read.nonzero()[:, 0]
            order = torch.randperm(len(read), generator=torch.Generator().manual_seed(self._seed()))
            return read[order[:CLUSTERED_PLACES]].sort().values, y
        labels = stack.labels(y)
        rows = (is_read & torch.from_numpy(~is_unlabelled(labels))).nonzero()[:, 0]
        if not len(rows):
            raise InputError("no place has both a label and a reading")
        labels = labels[rows.numpy()]
        return rows, np.array(labels.tolist()) if labels.dtype == object else labels

    def _fit_places(self, stack: Stack, y: Any) -> Self:
        places = stack.places
        rows, labels = self._training_places(stack, y)
        curves = Described(places.take(rows), places.about)
        self._fit(channels.resolve(curves, None, None, None, None, None, type(self).__name__), labels)
        predictor = self.predictor_
        predictor.take_stacks(stack.given.form, stack.given.described)
        if self._smooths:
            strength = predictor.strength or predictor.field_strength(places, int(rows.median()))
            self.choices_["smoothing"] = predictor.calibration["smoothing"] = strength
        return self

    def _partial_fit(self, X: Any, y: Any) -> Self:
        if not (self._is_mapping and hasattr(self, "predictor_")):
            return super()._partial_fit(X, y)
        stack = self._stack(X)
        rows, labels = self._training_places(stack, y)
        curves = stack.places.take(rows)
        return self._update(Input(curves, curves, self.layout_), labels)

    def _read(self, X: Any, fitted: bool = True) -> Input:
        """For places, scores and densities are those of their curves, in a list."""
        if not (self._is_mapping and fitted):
            return super()._read(X, fitted)
        places = self._stack(X).places
        return Input(places, places, self.layout_)

    # Probabilities

    def _of_dates(self, X: Any) -> Tensor:
        """(n, groups) log probabilities."""
        data = self._read(X).described
        return self.predictor_.of_dates(self.predictor_.dated(data))

    def map_places(self, X: Any, folder: Path | None = None) -> tuple[Places, np.ndarray]:
        """Score the places of a large stack, in tiles.

        Args:
            X: a series of maps, or of stations' readings.
            folder: keeps the tiles, where a later call with the same model and data finds them.

        Returns:
            The u places of X, and their (u, groups) probabilities.
        """
        places = self._stack(X).places
        return places, self.predictor_.of_places(places, folder).numpy()

    def _probabilities(self, X: Any, names: np.ndarray, as_logs: bool = False) -> Any:
        if not self._is_mapping:
            logs = self._of_dates(X)
            return (logs if as_logs else logs.exp()).numpy()
        stack = self._stack(X)
        found = self.predictor_.of_places(stack.places).double()
        return stack.as_map((found.log() if as_logs else found).numpy(), np.nan, names)

    def _likeliest(self, X: Any, names: np.ndarray) -> Any:
        if not self._is_mapping:
            return names[self._of_dates(X).numpy().argmax(1)]
        stack = self._stack(X)
        found = self.predictor_.of_places(stack.places)
        blank = -1 if names.dtype.kind in "iuf" else None
        labels = names.astype(np.result_type(names, np.int8) if blank else names.dtype)[found.nan_to_num().argmax(1)]
        if (is_unread := found[:, 0].isnan().numpy()).any():
            labels = np.where(is_unread, np.array(blank), labels)
        return stack.as_map(labels, blank)

    @property
    def transitions_(self) -> np.ndarray:
        """(groups, groups) the chance of going from one to another in a step, if dates were smoothed."""
        if "transitions" not in self.predictor_.calibration:
            raise AttributeError('only a model that was fitted to dates with smoothing="auto" has transitions')
        return self.predictor_.calibration["transitions"].numpy().copy()

    @property
    def persistence_(self) -> np.ndarray:
        """(groups,) how many steps each lasts on average, likewise."""
        return 1 / (1 - self.transitions_.diagonal())
