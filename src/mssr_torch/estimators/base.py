"""What the estimators share: their parameters, fitting, scoring and saving."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from mssr_torch import inputs
from mssr_torch.errors import Auto, InputError, SettingError, is_auto, warn_unused
from mssr_torch.estimators import checkpoint, fitting, solving
from mssr_torch.estimators.parameters import SHARED
from mssr_torch.execution.isolation import isolated
from mssr_torch.inputs import Layout, Reading, curves
from mssr_torch.inputs.groups import with_groups, with_spells
from mssr_torch.inputs.kinds import describe_kinds
from mssr_torch.inputs.labels import encode
from mssr_torch.models.features import FeatureClassifier
from mssr_torch.models.markov import Links
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit import recipe_for
from mssr_torch.predictors import Predictor, Resources
from mssr_torch.predictors.scale import check_scale
from mssr_torch.surfaces import Data, Grid
from mssr_torch.text import describe_value
from mssr_torch.training.goal import Goal, Study, Task
from mssr_torch.training.parameters import ModelSettings, Settings
from mssr_torch.training.result import Result
from mssr_torch.training.settings import parse_bytes

if TYPE_CHECKING:
    from lightning.pytorch import Callback
    from lightning.pytorch.loggers import Logger

# The parameters that a fitted estimator follows without a new fit.
_APPLY_AT_ONCE = {"batch_size", "memory_budget", "devices", "verbose", "clip", "assignment", "priors"}
_APPLY_AT_ONCE |= {"samples", "smoothing"}


@dataclass(kw_only=True, eq=False, repr=False)
class SurfaceEstimator(ModelSettings, BaseEstimator):
    """The parameters of every estimator. ``docs/reference.md`` describes each.

    X is an array (n, height, width) with NaN where missing, or (n, width) curves or (n, depth, height,
    width) volumes; or a list of curves of any lengths, masked array, tensor, memory map, xarray variable, long pandas
    or polars table (with ``columns``), torch Dataset or DataLoader, or
    ``Surfaces``. Channels lie along ``channel_axis``, or are the
    variables of an xarray Dataset, or several value columns.

    Attributes:
        predictor_: the ``Predictor``, a torch module that gives all the answers.
        model_: the part of it that is the fitted ``MixtureSSR``, or the model of a series.
        slopes_: the ``FeatureClassifier`` that helps it tell classes or clusters apart, or None.
        choices_: what each ``"auto"`` became, beginning with the ``method``, its ``reason`` and the ``weights``.
        n_iter_, converged_, history_: the last run of training, and its objective per surface at each pass.
        log_likelihood_: the training surfaces' mean log density, with their labels where they have any.
        searches_: for each search over the number of components, the (number, criterion) pairs tried.
    """

    image_shape: Sequence[int] | None = None
    columns: Mapping[str, str | Sequence[str]] | None = None
    channel_axis: int | str | None = None
    mask: ArrayLike | None = None
    sentinel: float | Sequence[float] | None = None
    unlabelled: Any = "auto"
    callbacks: "Callback | Sequence[Callback] | None" = None
    logger: "Logger | Sequence[Logger] | None" = None
    verbose: bool = False
    random_state: int | np.random.RandomState | None = 0

    _goal: ClassVar[Task]
    #: Whether a fit prepares for forecasts. One that only serves to fill can spare that time.
    _may_forecast = True
    #: Further fitted arrays that a checkpoint holds.
    _stored: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__doc__:
            cls.__doc__ = cls.__doc__.rstrip() + "\n" + SHARED

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in _APPLY_AT_ONCE and "predictor_" in vars(self):
            self._configure()

    def _configure(self) -> None:
        """Hand the predictor the parameters that need no new fit."""
        size = None if is_auto(self.batch_size) else int(self.batch_size)
        self.predictor_.resources = Resources(size, parse_bytes(self.memory_budget), self.devices, self.verbose)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def check_parameters(self, **changes: Any) -> Settings:
        """Raise if a parameter has a value that it does not accept. ``fit`` calls this."""
        names = {field.name for field in fields(Settings)} & {field.name for field in fields(self)}
        given: dict[str, Any] = {"scale": "linear"}  # only the imputer has another
        settings = Settings(**given | {name: getattr(self, name) for name in names} | changes)
        recipe_for(settings.covariance)
        return settings

    def _seed(self) -> int:
        state = self.random_state
        if isinstance(state, Integral) and 0 <= int(state) < 2**63:
            return int(state)
        if state is None or isinstance(state, np.random.RandomState):
            return int(check_random_state(state).randint(2**31 - 1))
        raise SettingError("random_state", state, "a whole number from 0")

    def _reading(self, fitted: Layout | None) -> Reading:
        names = ("image_shape", "columns", "channel_axis", "mask", "sentinel")
        options = {name: getattr(self, name) for name in names}
        return Reading(type(self).__name__, fitted, finds_domain=fitted is None and self._goal == "impute", **options)

    def _read(self, X: Any, fitted: bool = True, covariates: Sequence[str] | None = None) -> Data:
        if fitted:
            check_is_fitted(self, "predictor_")
        else:
            self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame) and self.columns is None:  # flat rows, whose names must not change
            validate_data(self, X, reset=not fitted, skip_check_array=True, ensure_2d=False)
        data = inputs.read(X, replace(self._reading(self.layout_ if fitted else None), covariates=covariates))
        return curves.within(data, self.model_.basis) if fitted and self._goal != "impute" else data

    def _read_new(self, X: Any) -> Data:
        """X for an answer that rests on the training data's scale. Scores of how unusual X is do not."""
        return self._on_the_same_scale(self._read(X))

    def _on_the_same_scale(self, data: Data) -> Data:
        check_scale(self.predictor_.modelled(data).source, self.model_)
        return data

    def _for_the_model(self, data: Data) -> Data:
        """Training data as the model is to be shown it."""
        return data

    @staticmethod
    def _given_labels(data: Data, y: Any) -> Any:
        """One label a surface, from ``y`` or else from the table or the Dataset."""
        y = data.form.per_surface(y.detach().cpu().numpy() if isinstance(y, Tensor) else y)
        return data.labels if y is None else y

    def _classes_of(self, y: Any, n: int) -> np.ndarray | None:
        """The classes to fit a mixture each for, if any."""
        return None

    def _n_clusters(self, n: int) -> int | Auto | None:
        return None

    def _chain(self, data: Data) -> Links | None:
        """The links between successive surfaces, if those are to inform each other's groups."""
        return None

    def _predictor_of(self, result: Result, data: Data) -> Predictor:
        raise NotImplementedError

    def _labels(self, data: Data, y: Any) -> Tensor | None:
        """(n,) class numbers of new surfaces, if they have labels."""
        if y is None:
            return None
        if not hasattr(self, "classes_"):
            raise InputError("this model was fitted without classes, so it cannot use labels")
        return encode(self._given_labels(data, y), len(data), self.classes_, self.unlabelled)

    def _fit(self, data: Data, y: Any, groups: Any = None, study: Study | None = None) -> Self:
        settings = self.check_parameters(**({"time": True, "scale": "linear"} if data.about.effects else {}))
        seed = self._seed()
        n = len(data)
        labels = None if self._goal == "cluster" else self._given_labels(data, y)
        classes = None if self._goal == "cluster" else self._classes_of(labels, n)
        data = with_groups(data, groups)
        if classes is not None:
            codes = encode(labels, n, classes, self.unlabelled)
            data = data.with_classes(codes, list(map(str, classes)))
            if self._goal == "classify":
                data = with_spells(data, np.where(codes < 0, np.nan, codes))
        goal = Goal(self._goal, self._n_clusters(n), None, self._chain(data), self._may_forecast, study)
        if settings.shrinkage == 0 and study is None:
            raise SettingError("shrinkage", 0, "auto or a number above 0. Only latent classes can do without it")

        modelled = self._for_the_model(data)
        with isolated():
            profile, plan = solving.make_plan(modelled, goal, settings)
        if y is not None and classes is None:
            why = "clustering takes none" if self._goal == "cluster" else "they are quantities, and name no classes"
            warn_unused(f"the labels are not used: {why}")
        warn_unused(*plan.notes)
        mark = fitting.fingerprint(settings, modelled, goal, seed)
        solve = partial(solving.solve, settings=settings, data=modelled, goal=goal, profile=profile, chosen=plan)
        classes = classes if plan.uses_labels else None
        record = checkpoint.before_fit(self, Layout.of(data), data.form.tensors, classes, n)
        result = fitting.Job(solve, settings, seed, mark).run(self.callbacks, self.logger, self.verbose, record)
        warn_unused(*result.notes)

        self.__dict__.pop("classes_", None)
        if classes is not None:
            self.classes_ = classes
        if result.clusters is not None:
            self.labels_ = result.clusters.numpy()
        self.layout_ = Layout.of(data)
        self.predictor_: Any = self._predictor_of(result, data)
        self._configure()
        self.n_seen_ = n
        self.choices_ = result.choices
        if data.about.quantities[0].kind is not None and self._goal == "impute":
            self.choices_["values"] = describe_kinds(data.about)
        self.searches_ = result.searches
        self.n_iter_ = result.progress.n_iter
        self.converged_ = result.progress.converged
        self.history_ = [objective / n for objective in result.progress.objectives]
        self.log_likelihood_ = result.log_likelihood
        self.metadata_: dict[str, Any] = {}
        if not self.converged_ and self.n_iter_ >= self.max_iter and self.tol != 0:
            message = f"training had not converged after max_iter={self.max_iter} iterations; raise max_iter or tol"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if self.verbose:
            print("Chose", ", ".join(f"{name}={describe_value(value)}" for name, value in self.choices_.items()))
        return self

    def fit(self, X: Any, y: Any = None, *more: Any, **named: Any) -> Self:
        """Choose the ``"auto"`` settings on X alone, and train the model."""
        raise NotImplementedError

    def _partial_fit(self, X: Any, y: Any) -> Self:
        return self._update(self._read(X), y) if hasattr(self, "predictor_") else self.fit(X, y)

    def _update(self, data: Data, y: Any) -> Self:
        labels = data.codes
        if hasattr(self, "classes_") and (given := self._given_labels(data, y)) is not None:
            labels = encode(given, len(data), self.classes_, self.unlabelled)
        settings = replace(self.check_parameters(basis=self.model_.basis), checkpoint_dir=None)
        data = self.predictor_.modelled(data).with_classes(labels, [])
        update = partial(
            solving.update, settings=settings, data=data, goal=Goal(self._goal), model=self.model_, n_seen=self.n_seen_
        )
        record = checkpoint.before_fit(self, self.layout_, self.predictor_.form, getattr(self, "classes_", None), 0)
        fit = fitting.Job(update, settings, self._seed()).run(self.callbacks, self.logger, record=record)
        self.predictor_ = self.predictor_.updated(fit.model.to(self.model_.means.device), data.source, labels)
        self._configure()
        self.n_seen_ = self.n_seen_ + len(labels)
        self.n_iter_ = self.n_iter_ + 1
        self.log_likelihood_ = fit.progress.log_likelihoods[-1] / len(labels)
        return self

    def _arranged(self, values: Tensor, grid: Grid | None) -> Tensor:
        """(n, channels · q) values on the grid if there is one, with the channels along their own axis or the last."""
        n_channels = self.model_.basis.n_channels
        values = values.unflatten(1, (n_channels, -1)) if n_channels else values
        values = values if grid is None else grid.arrange(values)
        axis = self.channel_axis if isinstance(self.channel_axis, int) and grid is not None else -1
        return values.movedim(1, axis) if n_channels else values

    def score_samples(self, X: Any) -> np.ndarray:
        """Say how likely each surface is.

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            (n,) log densities. They grow with the number of points; ``outlier_score`` does not.
        """
        data = self._read(X)
        source = self.predictor_.modelled(data).source
        return self.predictor_.log_densities(source).numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """Say how well the model fits.

        Args:
            X: the surfaces, in any form that ``fit`` takes.
            y: is not used.

        Returns:
            The mean log density. Higher is better.
        """
        return float(self.score_samples(X).mean())

    def outlier_score(self, X: Any) -> np.ndarray:
        """Say how unusual each surface is.

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            (n,) −log₁₀ of the chance that an ordinary surface with as many points fits as badly.
        """
        data = self._read(X)
        source = self.predictor_.modelled(data).source
        return self.predictor_.outlier_scores(source)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that ``mssr_torch.load`` opens.

        Args:
            path: the file, which is replaced in one step.
        """
        check_is_fitted(self, "predictor_")
        checkpoint.write(path, self)

    @property
    def model_(self) -> Any:
        """The predictor's model of the surfaces, without its calibration."""
        return self.predictor_.model

    @property
    def slopes_(self) -> FeatureClassifier | None:
        """The predictor's classifier of features, if it has one."""
        return self.predictor_.rule.slopes if hasattr(self.predictor_, "rule") else None

    @property
    def _mixture(self) -> MixtureSSR:
        if not isinstance(self.model_, MixtureSSR):
            raise AttributeError("only a mixture has components, and this is the model of a series")
        return self.model_

    @property
    def n_features_in_(self) -> int:
        """The number of entries in a training array."""
        if self.layout_.grid is None:
            raise AttributeError("a model of scattered points has no fixed number of features")
        return len(self.layout_.grid.points) * len(self.layout_.about.quantities)

    @property
    def n_components_(self) -> int:
        """The number of a mixture's components in all."""
        return self._mixture.n_components

    @property
    def weights_(self) -> np.ndarray:
        """π, (g,)."""
        return self._mixture.weights.cpu().numpy().copy()

    @property
    def means_(self) -> np.ndarray:
        """β in the user's units, (g, d)."""
        return self.model_.to_units(self.model_.means.double()).cpu().numpy()

    @property
    def noise_variance_(self) -> np.ndarray:
        """σ² in the user's units, (g,)."""
        scale = self.model_.scale.double() * self.model_.typical_scale
        return (self.model_.noise_variance.double() * scale**2).cpu().numpy()
