"""Filling in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, clone
from torch import Tensor

from mssr_torch.errors import InputError, SettingError, check_number, checked_levels, warn_unused
from mssr_torch.estimators.filling import FillingEstimator
from mssr_torch.estimators.points import read_points
from mssr_torch.estimators.regions import in_own_order, read_regions
from mssr_torch.inputs import Form
from mssr_torch.inputs.alike import blank_at
from mssr_torch.inputs.kinds import below_limit, with_kinds
from mssr_torch.inputs.labels import find_classes, is_quantity
from mssr_torch.limits import check_memory
from mssr_torch.models.effects import fit_effects, without_effects
from mssr_torch.numerics.context import is_differentiated
from mssr_torch.predictors.answers import Fill
from mssr_torch.predictors.other_times import own_times, times_ahead
from mssr_torch.selection.drift import mean_slopes
from mssr_torch.selection.sample import Sample
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.angles import as_waves, wave_points
from mssr_torch.surfaces.channels import in_channels
from mssr_torch.surfaces.dates import read_times
from mssr_torch.surfaces.summary import Coverage
from mssr_torch.training.parameters import FillSettings


@dataclass(kw_only=True, eq=False, repr=False)
class SurfaceImputer(OneToOneFeatureMixin, FillSettings, FillingEstimator):
    """Fills the gaps in surfaces.

    ``fit(X, y)`` fits a mixture for each class. Methods that are then given ``y`` use each surface's own
    class, and otherwise average over the classes.

    Surfaces that have times inform each other. ``times`` gives those of a plain array: (n,) dates or numbers.
    ``errors`` gives each reading's known standard error: a number, anything that broadcasts against X, or the name of
    a long table's column.

    Args:
        assignment: ``"soft"`` averages over the components; ``"hard"`` takes the likeliest (eq. 45).
        clip: keep filled values within the bounds that the data declares or shows.
        time: whether to use times; ``"auto"`` does if held-out data agrees.
        scale: on which the values are modelled: ``"linear"``, ``"sqrt"`` or ``"log"``. A fill is a mean on each.
        values: ``"real"``, ``"positive"``, ``"count"``, ``"angle"``, ``"rising"`` for a running total, or (low, high).
            With channels, it may be a list of those, or a dict by their names. ``"auto"`` goes by the attributes, the
            units and the readings.
        limit: a detection limit. Readings at or below it say only that the value is no higher.

    Examples:
        >>> curves = np.random.default_rng(0).normal(size=(40, 12)) + 5 * (np.arange(40) % 2)[:, None]
        >>> curves[::3, 4:8] = np.nan
        >>> bool(np.isfinite(SurfaceImputer().fit_transform(curves)).all())
        True
        >>> imputer = SurfaceImputer().fit(curves)
        >>> filled, std = imputer.transform(curves, return_std=True)
        >>> lower, upper = imputer.interval(curves, level=0.9)
        >>> bool((lower <= filled).all() and (filled <= upper).all())
        True
        >>> len(imputer.sample(curves, n_draws=3)), int(imputer.flag_spikes(curves).sum())
        (3, 0)
        >>> imputer.partial_fit(curves).fill_by_row(curves)[torch.arange(2)].shape
        torch.Size([2, 3, 12])
    """

    limit: float | None = None

    def _configure(self) -> None:
        super()._configure()
        self.predictor_.clip = self.clip
        self.predictor_.assignment = self.assignment

    def _read(self, X: Any, fitted: bool = True, covariates: Sequence[str] | None = None) -> Data:
        return below_limit(super()._read(X, fitted, covariates), self.limit)

    def _for_the_model(self, data: Data) -> Data:
        return as_waves(without_effects(data))

    def _fit_readings(self, data: Data, y: Any, groups: Any) -> None:
        """A trial model estimates any censored readings, so that the last one learns how much they vary."""
        data = self._with_effects(with_kinds(data, self.values))
        if data.has_angles and data.source.take(torch.arange(1)).errors is not None:
            raise InputError("angles cannot have known errors: leave those out")
        if any(own.censored for own in data.about.quantities):
            trial = self._only_for_filling().set_params(
                callbacks=None, logger=None, checkpoint_dir=None, devices=1, effort="quick"
            )
            data = trial._fit(data, None).predictor_.uncensored(data, draw=True)
        self._fit(data, y, groups)
        if effects := mean_slopes(data):
            self.choices_["effects"] = effects

    def _only_for_filling(self) -> Self:
        """An unfitted copy, for a trial."""
        trial = clone(self)
        trial._may_forecast = False
        return trial

    def _with_effects(self, data: Data) -> Data:
        about = data.about
        if not about.drivers:
            return data
        said = f"with the covariate {about.drivers[0].name}, which changes in time"
        for key, accepted in ("time", ("auto", True)), ("scale", ("auto", "linear")), ("method", ("auto", "gp")):
            if getattr(self, key) not in accepted:
                raise SettingError(key, getattr(self, key), f"only auto or {accepted[1]} {said}")
        if data.has_angles:
            raise InputError(f"an angle cannot be fitted {said}: make that a channel instead")
        sample, days = Sample.of(data.source, about.times)
        assert days is not None
        return replace(data, about=replace(about, effects=dict(fit_effects(sample, days, about))))

    def _classes_of(self, y: Any, n: int) -> np.ndarray | None:
        """A Pipeline passes its target on whatever that is, so ignore one that is not a class."""
        if y is None or np.asarray(y).squeeze().ndim > 1:
            return None
        values = np.asarray(y)
        if values.dtype.kind == "f" and (values[np.isfinite(values)] % 1).any():
            return None
        classes = find_classes(y, n, self.unlabelled, None)
        return classes if len(classes) <= max(20, n // 2) or values.dtype.kind in "OUS" else None

    def _knowing_stations(self, data: Data) -> Self:
        """The imputer to ask about this data. A network that has grown is fitted anew, if the data can teach enough.

        Otherwise the new stations are estimated from the known ones, and from their own readings.
        """
        is_new = self.predictor_.is_new_station(data.source.sites)
        counts = Coverage.of(data.source).by_site if is_new.any() else torch.zeros(len(is_new))
        if not (n_new := int(counts[is_new].count_nonzero())):
            return self
        if 2 * len(data) < self.n_seen_ and 2 * counts[is_new].sum() < counts.sum():
            return self
        warn_unused(f"the model has not seen {n_new:,} of these stations, so one is fitted to this data in its place")
        other = clone(self).set_params(callbacks=None, logger=None, checkpoint_dir=None)
        other._fit_readings(replace(data, labels=None, form=data.form or Form(source=data.source)), None, None)
        return other

    def _asked(self, X: Any, y: Any, times: Any, errors: Any = None) -> tuple[Self, Data, Tensor | None]:
        """The imputer that is to answer, the data, and its (n,) class numbers if it has any."""
        data = self._timed(X, times, errors)
        imputer = self._knowing_stations(data)
        return imputer, data, self._labels(data, y) if imputer is self else None

    def fit(
        self,
        X: Any,
        y: Any = None,
        times: Any = None,
        errors: Any = None,
        groups: Any = None,
        covariates: Sequence[str] | None = None,
    ) -> Self:
        """Choose the ``"auto"`` settings on X alone, and train the model.

        Args:
            X: an array with NaN in its gaps, an xarray object, a long table, a list of curves, or ``Surfaces``.
            y: (n,) classes, each of which gets a mixture of its own.
            times, errors: as the class describes them.
            groups: (n,) or the name of a column. Surfaces of one group are held out together when settings are chosen.
            covariates: the names of columns or variables of X that enter the mean. They may belong to places, to times
                or to both. Later calls need those that change in time again.

        Returns:
            The estimator.
        """
        self._fit_timed(X, y, times, errors, groups, covariates)
        return self

    def fit_transform(self, X: Any, y: Any = None, times: Any = None, errors: Any = None) -> Any:
        """``fit``, then ``transform`` without ``y``, so that a Pipeline's training features do not leak the label.

        A Pipeline's target may be an age or a count, so here only whole numbers that look like codes are classes.

        Args:
            X, y, times, errors: as for ``fit``.

        Returns:
            X with its gaps filled.
        """
        return self.fit(X, None if is_quantity(y) else y, times, errors).transform(X, times=times, errors=errors)

    def partial_fit(self, X: Any, y: Any = None, times: Any = None, errors: Any = None) -> Self:
        """Learn from further surfaces by small steps. The first call is ``fit``, and settles the settings.

        Args:
            X, y, times, errors: as for ``fit``.

        Returns:
            The estimator.
        """
        if not hasattr(self, "predictor_"):
            return self.fit(X, y, times, errors)
        return self._update(self._timed(X, times, errors), y)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns of ``transform``'s result, as a data frame."""
        if self.columns is None:
            return super().get_feature_names_out(input_features)
        roles = [role for role in ("id", "coords", "value") if role in self.columns]
        names = [name for role in roles for name in np.ravel(self.columns[role]).astype(object)]
        if (stations := self.layout_.about.stations) is not None and stations.column not in names:
            names.insert(len(names) - np.size(self.columns["value"]), stations.column)
        return np.array(names, object)

    def transform(self, X: Any, y: Any = None, return_std: bool = False, times: Any = None, errors: Any = None) -> Any:
        """Fill the gaps.

        Tables and ``Surfaces`` come back with every surface at every one of their distinct points. A table keeps its
        rows and their index, and the rows that it lacked follow them.

        Args:
            X: the surfaces, in any form that ``fit`` takes.
            y: (n,) the surfaces' classes, if the imputer was fitted with any.
            return_std: also give the standard deviation of a new reading.
            times, errors: as the class describes them.

        Returns:
            X with its gaps filled and its readings untouched; or that and the standard deviations, in the same form.
            A tensor that requires gradients keeps them, unless ``y`` or ``errors`` is given.
        """
        imputer, data, labels = self._asked(X, y, times, errors)
        self._check_room(data, 2 if return_std else 1)
        keeps_gradient = isinstance(X, Tensor) and is_differentiated(X) and y is None and errors is None
        if return_std or not keeps_gradient:
            found = self._layers(data, imputer.predictor_.fill(data, labels, return_std))
        layers = [imputer.predictor_(X, data.about.times) if keeps_gradient else data.form.restore(found[0])]
        if return_std:
            layers.append(data.form.restore(Fill(*found[:3]).std, readings=False))
        output = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if output != "default" and getattr(layers[0], "ndim", 0) > 2:  # a data frame holds a surface a row
            layers = [np.asarray(layer).reshape(len(layer), -1) for layer in layers]
        return tuple(layers) if return_std else layers[0]

    def predict_at(
        self,
        X: Any,
        points: Any,
        y: Any = None,
        return_std: bool = False,
        times: Any = None,
        at_times: Any = None,
        errors: Any = None,
        quantiles: Sequence[float] | None = None,
    ) -> Any:
        """The smooth estimate at any places, and at any times.

        Args:
            X, y, times, errors: the readings, as for ``transform``.
            points: (q, dim), among the stations or beyond them; or a table with the coordinates' names as columns.
                The training data's covariates may follow as further columns.
            return_std: also give the standard deviation of a reading there.
            at_times: (k,) dates or numbers, like the surfaces' own. By default, those.
            quantiles: give these in place of the mean.

        Returns:
            An array (n, q), or (k, q) with ``at_times``; with channels, they are a last axis. Two with ``return_std``,
            and a list with ``quantiles``.

        Examples:
            >>> maps = np.random.default_rng(0).normal(size=(12, 4, 5)).cumsum(0)
            >>> imputer = SurfaceImputer(time=True).fit(maps, times=range(12))
            >>> imputer.predict_at(maps, [[2.5, 1.5]], at_times=[3.5, 12]).shape
            (2, 1)
        """
        levels = _levels(quantiles, return_std)
        layers = self.layers_at(X, points, y, times, at_times, errors, levels, with_std=return_std or bool(levels))
        return _chosen(layers, return_std, levels)

    def layers_at(
        self,
        X: Any,
        points: Any,
        y: Any = None,
        times: Any = None,
        at_times: Any = None,
        errors: Any = None,
        levels: Sequence[float] = (),
        with_std: bool = True,
    ) -> list[np.ndarray]:
        """The mean, the deviation and the quantiles together, from one solve.

        Args:
            X, points, y, times, at_times, errors: as for ``predict_at``.
            levels: of the quantiles.
            with_std: without it, only the mean is given.

        Returns:
            An array for each, shaped as ``predict_at``'s.

        Examples:
            >>> maps = np.random.default_rng(0).normal(size=(12, 4, 5)).cumsum(0)
            >>> mean, std, median = SurfaceImputer().fit(maps).layers_at(maps, [[2.5, 1.5]], levels=[0.5])
        """
        imputer, data, labels = self._asked(X, y, times, errors)
        predictor = imputer.predictor_
        plane = predictor.model.basis.plane
        n_channels = len(predictor.about.channels)
        points, covariates = read_points(points, self.layout_.about.axis_names, plane, predictor.calibration)
        if n_channels:
            points = in_channels([points] * n_channels)
            covariates = None if covariates is None else covariates.repeat(n_channels, 1)
        predictor.model.checked_points(wave_points(points, predictor.about)[0])
        wanted = None if at_times is None else read_times(at_times)
        found = predictor.at_points(data, labels, points, wanted, with_std, covariates, levels).unbind(1)
        return self._as_arrays([*found[:2], *found[3:]])

    def _as_arrays(self, layers: Sequence[Tensor]) -> list[np.ndarray]:
        """Each (n, channels · q) layer, with any channels last."""
        n_channels = len(self.predictor_.about.channels)
        return [(layer.unflatten(1, (n_channels, -1)).mT if n_channels else layer).numpy() for layer in layers]

    def forecast(
        self,
        X: Any,
        horizon: int = 1,
        return_std: bool = False,
        times: Any = None,
        errors: Any = None,
        quantiles: Sequence[float] | None = None,
    ) -> Any:
        """The steps that follow X's last. With covariates in time, X gives those in further rows without readings.

        Args:
            X, times, errors: the readings so far, as for ``transform``.
            horizon: how many steps.
            return_std: also give the standard deviation of a reading. It is calibrated for each lead.
            quantiles: give these in place of the mean.

        Returns:
            That many surfaces in the form of X, with their times if X holds its own. Two such with ``return_std``,
            and a list with ``quantiles``.

        Examples:
            >>> maps = np.random.default_rng(0).normal(size=(12, 4, 5)).cumsum(0)
            >>> SurfaceImputer(time=True).fit(maps, times=range(12)).forecast(maps, horizon=3).shape
            (3, 4, 5)
        """
        check_number("horizon", horizon, whole=True, least=1)
        levels = _levels(quantiles, return_std)
        imputer, data, _ = self._asked(X, None, times, errors)
        wanted = times_ahead(data, horizon)
        blank = blank_at(X, data, wanted, self.columns)
        future = imputer._read(blank)
        sites = future.source.sites
        inside = imputer.predictor_.contains(sites)
        results: list[Any] = []
        drivers = [driver.name for driver in data.about.drivers]
        found = imputer.predictor_.at_points(
            data, None, sites[inside], wanted, return_std or bool(levels), None, levels
        )
        for k, layer in enumerate([*found.unbind(1)[:2], *found.unbind(1)[3:]]):
            values = torch.full((horizon, len(sites)), torch.nan, dtype=data.source.dtype)
            values[:, inside] = layer.to(values)
            result = future.form.restore(values, readings=k != 1)
            is_wide = isinstance(blank, pd.DataFrame) and self.columns is None
            results.append(pd.DataFrame(result, blank.index, blank.columns.drop(drivers)) if is_wide else result)
        return _chosen(results, return_std, levels)

    def average(
        self,
        X: Any,
        regions: Any = None,
        return_std: bool = False,
        y: Any = None,
        times: Any = None,
        errors: Any = None,
        period: str | None = None,
    ) -> Any:
        """The mean of the filled values over each region, weighted by area, and over each period.

        Args:
            X, y, times, errors: the readings, as for ``transform``.
            regions: whole numbers in the shape of one surface, with -1 or NaN outside all regions. For a long table,
                the name of a column. Without any, each place stands by itself.
            return_std: also give the standard deviation of the mean's error. It comes from joint draws of the gaps,
                so it allows for errors that go together.
            period: ``"year"``, ``"season"``, ``"month"``, ``"week"``, ``"day"``, or a pandas frequency such as
                ``"YE"``. Each of X's dates counts alike. Without it, each surface stands by itself.

        Returns:
            An array (surfaces or periods, regions), both rising; with channels, they are a last axis. Without regions,
            the shape of one surface takes their place; a long table's places come in the order of their first rows.
            Two such with ``return_std``.

        Examples:
            >>> maps = np.random.default_rng(0).normal(size=(40, 4, 6)).cumsum(0)
            >>> imputer = SurfaceImputer().fit(maps, times=pd.date_range("2024-01-01", periods=40))
            >>> imputer.average(maps, np.tile([0, 0, 0, 1, 1, 1], (4, 1))).shape
            (40, 2)
            >>> imputer.average(maps, period="month").shape
            (2, 4, 6)
        """
        imputer, data, labels = self._asked(X, y, times, errors)
        predictor = imputer.predictor_
        numbers = regions
        if regions is not None and not isinstance(regions, Surfaces):
            numbers = self._read_alike(X, data, regions, "the regions")
        asked = read_regions(predictor.described(data), regions, numbers, predictor.contains(data.source.sites))
        index = None if period is None else torch.from_numpy(own_times(data).periods(period))
        layers = predictor.means(data, labels, asked, index, self._seed() if return_std else None)
        if regions is None:
            layers = [in_own_order(layer, data) for layer in layers]
            return _chosen([layer.numpy() for layer in layers], return_std, ())
        return _chosen(self._as_arrays(layers), return_std, ())

    def quantile(self, X: Any, levels: Any, y: Any = None, times: Any = None, errors: Any = None) -> Any:
        """Give quantiles of each missing value. They are possible values: whole for counts, and within any bounds.

        Args:
            X, y, times, errors: as for ``transform``.
            levels: probabilities between 0 and 1.

        Returns:
            A list with X filled by each quantile; or for a single number, that one alone.

        Examples:
            >>> counts = np.random.default_rng(0).poisson(2.0, size=(40, 12)).astype(float)
            >>> counts[::3, 4:8] = np.nan
            >>> median, high = SurfaceImputer().fit(counts).quantile(counts, [0.5, 0.95])
            >>> bool((median % 1 == 0).all() and (median <= high).all())
            True
        """
        wanted = _levels(levels, False)
        imputer, data, labels = self._asked(X, y, times, errors)
        self._check_room(data, 2 + len(wanted))
        layers = self._layers(data, imputer.predictor_.fill(data, labels, levels=wanted))
        found = [data.form.restore(layer) for layer in layers[len(Fill._fields) :]]
        return found if np.ndim(levels) else found[0]

    def interval(
        self, X: Any, y: Any = None, level: float = 0.9, times: Any = None, errors: Any = None
    ) -> tuple[Any, Any]:
        """Give an interval for each missing value. That of an angle runs clockwise from its first end.

        Args:
            X, y, times, errors: as for ``transform``.
            level: the probability that a missing value lies inside.

        Returns:
            The lower and the upper ends, each shaped like X.
        """
        if not 0 < level < 1:
            raise SettingError("level", level, "a number between 0 and 1")
        lower, upper = self.quantile(X, [(1 - level) / 2, (1 + level) / 2], y, times, errors)
        return lower, upper

    def probability(self, X: Any, above: Any = 0.0, y: Any = None, times: Any = None, errors: Any = None) -> Any:
        """Give the chance that each value lies above a threshold, such as the chance of rain.

        Args:
            X, y, times, errors: as for ``transform``.
            above: a number, or anything that broadcasts against X.

        Returns:
            Probabilities in the form of X. At a reading, they are 0 or 1.

        Examples:
            >>> rain = np.random.default_rng(0).normal(size=(40, 12)).cumsum(1).clip(0)
            >>> rain[::3, 4:8] = np.nan
            >>> SurfaceImputer().fit(rain).probability(rain, above=0).shape
            (40, 12)
        """
        imputer, data, labels = self._asked(X, y, times, errors)
        if any(own.turn for own in imputer.predictor_.about.quantities):
            raise InputError("no angle lies above another: count the draws of sample that lie in your sector")
        self._check_room(data, 2)
        thresholds = (
            torch.full((1, len(data.source.sites)), float(above), dtype=torch.float64)
            if isinstance(above, Real)
            else None
        )
        if thresholds is None:
            thresholds = self._read_alike(X, data, above, "the thresholds").take(torch.arange(len(data))).dense()
        (found,) = self._layers(data, imputer.predictor_.probability(data, labels, thresholds))
        return data.form.restore(found, readings=False)

    def sample(self, X: Any, y: Any = None, n_draws: int = 5, times: Any = None, errors: Any = None) -> list[Any]:
        """Fill the gaps with possible values, for multiple imputation. A surface's, or a series', are drawn jointly.

        Args:
            X, y, times, errors: as for ``transform``.
            n_draws: how many.

        Returns:
            That many completions of X.
        """
        check_number("n_draws", n_draws, whole=True, least=1)
        imputer, data, labels = self._asked(X, y, times, errors)
        self._check_room(data, n_draws)
        results = imputer.predictor_.draws(data, labels, n_draws, self._seed())
        return [data.form.restore(layer) for layer in self._layers(data, results)]

    def flag_spikes(self, X: Any, times: Any = None) -> Any:
        """Find the readings that the rest contradict, and that the fills therefore ignore.

        Args:
            X, times: as for ``transform``.

        Returns:
            An array like X, with 1 at those readings.
        """
        imputer, data, _ = self._asked(X, None, times)
        self._check_room(data, 1)
        found = Fill(*self._layers(data, imputer.predictor_.fill(data, None)))
        return data.form.restore(found.spikes, readings=False)

    def fill_by_row(self, X: Any, y: Any = None, folder: Path | None = None, quantiles: Sequence[float] = ()) -> Any:
        """Fill a record that is larger than memory.

        Args:
            X, y: as for ``transform``.
            folder: keeps a series' windows, where a later call with the same model and data finds them.
            quantiles: the levels of any that are wanted too.

        Returns:
            A result that, indexed by a tensor of k rows, gives (k, 3, u) at the u points of X: the filled values,
            their standard deviations, and 1 at a spike. Any quantiles follow as further layers.
        """
        data = self._timed(X, None)
        if folder is None or self.model_.window_size() is None:
            check_memory(32 * len(data.source) * len(data.source.sites), "the result", "fill the data in parts")
        return self.predictor_.fill(data, self._labels(data, y), True, folder, _levels(quantiles or None, False))


def _levels(quantiles: Any, return_std: bool) -> list[float]:
    if quantiles is None:
        return []
    if return_std:
        raise SettingError("return_std", True, "only False together with quantiles")
    return checked_levels("quantiles", quantiles)


def _chosen(layers: list[Any], return_std: bool, levels: Sequence[float]) -> Any:
    """What was asked for, of the mean, the deviation and the quantiles."""
    if levels:
        return layers[2:]
    return tuple(layers[:2]) if return_std else layers[0]
