"""What the classifier and the mixture share: which axis holds the samples, and neighbours that inform each other."""

import warnings
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from mssr_torch import inputs
from mssr_torch.errors import InputError, SettingError, UnusedInputWarning, check_choice, is_auto
from mssr_torch.estimators.base import SurfaceEstimator
from mssr_torch.inputs import Form, Reading
from mssr_torch.inputs.checks import check_alike
from mssr_torch.inputs.fields import FieldForm
from mssr_torch.inputs.groups import patches
from mssr_torch.inputs.labels import is_unlabelled
from mssr_torch.inputs.maps import as_map, per_place
from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.models.markov import Links
from mssr_torch.predictors import GroupPredictor, Predictor, neighbours
from mssr_torch.predictors.scale import check_scale
from mssr_torch.surfaces import Data, Source
from mssr_torch.surfaces.geometry import unwrapped
from mssr_torch.surfaces.places import Places
from mssr_torch.training.parameters import Settings
from mssr_torch.training.result import Result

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

    def _configure(self) -> None:
        super()._configure()
        vars(self.predictor_).update(GroupPredictor.smoothing_options(self.samples, self.smoothing))

    def _predictor_of(self, result: Result, data: Data) -> Predictor:
        rule = DiscriminantSSR(result.model, result.slopes)
        predictor = GroupPredictor(rule, data.form.tensors, data.about, result.calibration)
        predictor.curves_have_dates = data.about.axis_has_dates
        if data.form.plain.grid is not None:
            predictor.curve_axis = torch.tensor(data.form.plain.grid.axes[-1])
        return predictor

    # Fitting

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Choose the ``"auto"`` settings on X alone, and train the model.

        Args:
            X: the surfaces. With ``samples="places"``, a series of maps or of stations' readings.
            y: for a classifier, a label for each sample, or None. For places, in the shape of one map.
            groups: like y, or the name of a column. Samples of one group, such as a subject's, are held out together
                when settings are chosen. By default the groups are a long table's recurring subjects, runs of dates
                with one label, or patches of places with one label. False makes every sample independent.

        Returns:
            The estimator.

        Examples:
            >>> from mssr_torch import SurfaceClassifier
            >>> subjects = np.arange(12).repeat(4)
            >>> curves = np.random.default_rng(0).normal(size=(48, 10)) + 5 * (subjects % 2)[:, None]
            >>> SurfaceClassifier().fit(curves, subjects % 2, groups=subjects).score(curves, subjects % 2)
            1.0
        """
        self.check_parameters()
        if self._is_mapping:
            return self._fit_places(*self._stack(X, fitted=False), y, groups)
        data = self._read(X, fitted=False)
        self._warn_of_places(data)
        self._fit(data, y, groups)
        if self._chain(data) is not None:
            self.choices_["smoothing"] = self.predictor_.learn_chain(data)
            self.predictor_.remember_times(data)
        return self

    def _warn_of_places(self, data: Data) -> None:
        if self.samples != "auto" or not isinstance(data.form, FieldForm) or data.about.times is None:
            return
        field = data.form.field
        if field.original.ndim == 2 and field.original.dims[0] not in field.along:
            message = f"each {field.along[0]} is taken as a sample, and not each {field.dims[0]}"
            warnings.warn(f'{message}; set samples="places" for those, or samples="dates"', UnusedInputWarning, 3)

    def _chain(self, data: Data) -> Links | None:
        has_regimes = self._goal == "cluster" and data.about.times is not None
        if self._is_mapping or not (has_regimes if self.smoothing is None else self.smoothing):
            return None
        return neighbours.between_dates(data.about.times, len(data))

    def _stack(self, X: Any, fitted: bool = True) -> tuple[Data, Places]:
        """X as it was read, and its places as curves."""
        if fitted:
            check_is_fitted(self, "predictor_")
        stack = inputs.read(X, replace(self._reading(None), mask=None if fitted else self.mask))
        places = Places.of(stack.source, stack.about)
        if not fitted:
            return stack, places
        trained = [own.variable for own in self.layout_.about.channels]
        if (names := [own.variable for own in places.maps.channels]) != trained:
            raise InputError(f"the stack has the channels {names or '(none)'}, but the model {trained or '(none)'}")
        check_alike(places.about, self.layout_.about)
        places = self.predictor_.aligned(places)
        check_scale(places, self.model_)
        return stack, places

    def _training_places(self, stack: Data, places: Places, y: Any) -> tuple[Tensor, Any]:
        """The places to learn from, and their labels."""
        is_read = places.is_read()
        if self._goal == "cluster":
            read = is_read.nonzero()[:, 0]
            order = torch.randperm(len(read), generator=torch.Generator().manual_seed(self._seed()))
            return read[order[:CLUSTERED_PLACES]].sort().values, y
        labels = per_place(stack, y)
        is_unknown = is_unlabelled(labels) | is_unlabelled(labels, -1 if is_auto(self.unlabelled) else self.unlabelled)
        rows = (is_read & torch.from_numpy(~is_unknown)).nonzero()[:, 0]
        if not len(rows):
            raise InputError("no place has both a label and a reading")
        labels = labels[rows.numpy()]
        return rows, np.array(labels.tolist()) if labels.dtype == object else labels

    def _fit_places(self, stack: Data, places: Places, y: Any, groups: Any) -> Self:
        rows, labels = self._training_places(stack, places, y)
        if groups is None and self._goal == "classify":
            groups = patches(unwrapped(places.points[rows].numpy(), stack.about), labels)
        elif groups is not None and groups is not False:
            groups = per_place(stack, groups, "groups")[rows.numpy()]
        self._fit(inputs.read(Data(places.take(rows), places.about), Reading(type(self).__name__)), labels, groups)
        predictor = self.predictor_
        predictor.take_stacks(stack.form.tensors, stack)
        if predictor.smooths is not False:
            strength = predictor.strength or predictor.field_strength(places, int(rows.median()))
            self.choices_["smoothing"] = predictor.calibration["smoothing"] = strength
        return self

    def _partial_fit(self, X: Any, y: Any) -> Self:
        if not (self._is_mapping and hasattr(self, "predictor_")):
            return super()._partial_fit(X, y)
        stack, places = self._stack(X)
        rows, labels = self._training_places(stack, places, y)
        return self._update(self._as_curves(places.take(rows)), labels)

    def _as_curves(self, source: Source) -> Data:
        return Data(source, self.layout_.about, form=Form(source=source))

    def _read(self, X: Any, fitted: bool = True, covariates: Any = None) -> Data:
        """For places, scores and densities are those of their curves, in a list."""
        return (
            self._as_curves(self._stack(X)[1]) if self._is_mapping and fitted else super()._read(X, fitted, covariates)
        )

    # Probabilities

    def _of_dates(self, X: Any) -> Tensor:
        """(n, groups) log probabilities."""
        return self.predictor_.of_dates(self.predictor_.dated(self._read_new(X)))

    def map_places(self, X: Any, folder: Path | None = None) -> tuple[Places, np.ndarray]:
        """Score the places of a large stack, in tiles.

        Args:
            X: a series of maps, or of stations' readings.
            folder: keeps the tiles, where a later call with the same model and data finds them.

        Returns:
            The u places of X, and their (u, groups) probabilities.
        """
        places = self._stack(X)[1]
        return places, self.predictor_.of_places(places, folder).numpy()

    def _probabilities(self, X: Any, names: np.ndarray, as_logs: bool = False) -> Any:
        if not self._is_mapping:
            logs = self._of_dates(X)
            return (logs if as_logs else logs.exp()).numpy()
        stack, places = self._stack(X)
        found = self.predictor_.of_places(places).double()
        return as_map(stack, (found.log() if as_logs else found).numpy(), np.nan, names)

    def _likeliest(self, X: Any, names: np.ndarray) -> Any:
        if not self._is_mapping:
            return names[self._of_dates(X).numpy().argmax(1)]
        stack, places = self._stack(X)
        found = self.predictor_.of_places(places)
        blank = -1 if names.dtype.kind in "iuf" else None
        labels = names.astype(np.result_type(names, np.int8) if blank else names.dtype)[found.nan_to_num().argmax(1)]
        if (is_unread := found[:, 0].isnan().numpy()).any():
            labels = np.where(is_unread, np.array(blank), labels)
        return as_map(stack, labels, blank)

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
