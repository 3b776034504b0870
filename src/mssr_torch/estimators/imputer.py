"""Filling in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, clone
from torch import Tensor

from mssr_torch.errors import InputError, SettingError, check_number, warn_unused
from mssr_torch.estimators.filling import FillingEstimator
from mssr_torch.estimators.points import read_points
from mssr_torch.estimators.regions import region_numbers, site_regions
from mssr_torch.inputs import Form
from mssr_torch.inputs.alike import blank_at
from mssr_torch.inputs.labels import find_classes, is_quantity
from mssr_torch.limits import check_memory
from mssr_torch.numerics.context import is_differentiated
from mssr_torch.predictors.answers import Fill
from mssr_torch.predictors.other_times import own_times
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.channels import in_channels
from mssr_torch.surfaces.dates import read_times
from mssr_torch.surfaces.geometry import areas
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
        scale: on which the values are modelled. Fills are means on the linear scale, and medians on the others.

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

    def _configure(self) -> None:
        super()._configure()
        self.predictor_.clip = self.clip
        self.predictor_.assignment = self.assignment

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
        """The imputer to ask about this data. A network that has grown is fitted anew, if the data can teach enough."""
        is_new = self.predictor_.is_new_station(data.source.sites)
        counts = Coverage.of(data.source).by_site if is_new.any() else torch.zeros(len(is_new))
        if not (n_new := int(counts[is_new].count_nonzero())):
            return self
        if 2 * len(data) < self.n_seen_ and 2 * counts[is_new].sum() < counts.sum():
            warn_unused(f"the readings of {n_new:,} new stations inform no fill: fit a model to a record that has them")
            return self
        warn_unused(f"the model has not seen {n_new:,} of these stations, so one is fitted to this data in its place")
        other = clone(self).set_params(callbacks=None, logger=None, checkpoint_dir=None)
        other._fit(replace(data, labels=None, form=data.form or Form(source=data.source)), None)
        return other

    def _asked(self, X: Any, y: Any, times: Any, errors: Any = None) -> tuple[Self, Data, Tensor | None]:
        """The imputer that is to answer, the data, and its (n,) class numbers if it has any."""
        data = self._timed(X, times, errors)
        imputer = self._knowing_stations(data)
        return imputer, data, self._labels(data, y) if imputer is self else None

    def fit(self, X: Any, y: Any = None, times: Any = None, errors: Any = None, groups: Any = None) -> Self:
        """Choose the ``"auto"`` settings on X alone, and train the model.

        Args:
            X: an array with NaN in its gaps, an xarray object, a long table, a list of curves, or ``Surfaces``.
            y: (n,) classes, each of which gets a mixture of its own.
            times, errors: as the class describes them.
            groups: (n,) or the name of a column. Surfaces of one group are held out together when settings are chosen.

        Returns:
            The estimator.
        """
        self._fit_timed(X, y, times, errors, groups)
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
            layers.append(data.form.restore(Fill(*found).std, readings=False))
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
    ) -> Any:
        """The smooth estimate at any places, and at any times.

        Args:
            X, y, times, errors: the readings, as for ``transform``.
            points: (q, dim), among the stations or beyond them; or a table with the coordinates' names as columns.
                The training data's covariates may follow as further columns.
            return_std: also give the standard deviation of a reading there.
            at_times: (k,) dates or numbers, like the surfaces' own. By default, those.

        Returns:
            An array (n, q), or (k, q) with ``at_times``; with channels, they are a last axis. Two with ``return_std``.

        Examples:
            >>> maps = np.random.default_rng(0).normal(size=(12, 4, 5)).cumsum(0)
            >>> imputer = SurfaceImputer(time=True).fit(maps, times=range(12))
            >>> imputer.predict_at(maps, [[2.5, 1.5]], at_times=[3.5, 12]).shape
            (2, 1)
        """
        imputer, data, labels = self._asked(X, y, times, errors)
        basis = imputer.model_.basis
        names = imputer.predictor_.calibration.get("drift", {"names": []})["names"]
        points, covariates = read_points(points, self.layout_.about.axis_names, basis.plane.dim, names)
        points = basis.plane.as_points(points)
        if basis.n_channels:
            points = in_channels([points] * basis.n_channels)
            covariates = None if covariates is None else covariates.repeat(basis.n_channels, 1)
        wanted = None if at_times is None else read_times(at_times)
        points = imputer.model_.checked_points(points)
        found = imputer.predictor_.at_points(data, labels, points, wanted, return_std, covariates)
        return self._as_arrays(found.unbind(1)[: 2 if return_std else 1])

    def _as_arrays(self, layers: Sequence[Tensor]) -> Any:
        """Each (n, channels · q) layer with any channels last; a single one alone."""
        n_channels = self.model_.basis.n_channels
        arrays = [(layer.unflatten(1, (n_channels, -1)).mT if n_channels else layer).numpy() for layer in layers]
        return tuple(arrays) if len(arrays) > 1 else arrays[0]

    def forecast(
        self, X: Any, horizon: int = 1, return_std: bool = False, times: Any = None, errors: Any = None
    ) -> Any:
        """The steps that follow X's last.

        Args:
            X, times, errors: the readings so far, as for ``transform``.
            horizon: how many steps.
            return_std: also give the standard deviation of a reading. It is calibrated for each lead, on forecasts
                from earlier origins in X.

        Returns:
            That many surfaces in the form of X, with their times if X holds its own. Two such with ``return_std``.

        Examples:
            >>> maps = np.random.default_rng(0).normal(size=(12, 4, 5)).cumsum(0)
            >>> SurfaceImputer(time=True).fit(maps, times=range(12)).forecast(maps, horizon=3).shape
            (3, 4, 5)
        """
        check_number("horizon", horizon, whole=True, least=1)
        imputer, data, _ = self._asked(X, None, times, errors)
        wanted = own_times(data).following(horizon)
        blank = blank_at(X, data, wanted, self.columns)
        future = imputer._read(blank)
        sites = future.source.sites
        inside = imputer.model_.basis.contains(sites)
        results: list[Any] = []
        found = imputer.predictor_.at_points(data, None, sites[inside], wanted, return_std)
        for layer in found.unbind(1)[: 2 if return_std else 1]:
            values = torch.full((horizon, len(sites)), torch.nan, dtype=data.source.dtype)
            values[:, inside] = layer.to(values)
            result = future.form.restore(values, readings=not results)
            is_wide = isinstance(blank, pd.DataFrame) and self.columns is None
            results.append(pd.DataFrame(result, blank.index, blank.columns) if is_wide else result)
        return tuple(results) if return_std else results[0]

    def average(
        self, X: Any, regions: Any, return_std: bool = False, y: Any = None, times: Any = None, errors: Any = None
    ) -> Any:
        """The mean of each filled surface over each region, weighted by area.

        Args:
            X, y, times, errors: the readings, as for ``transform``.
            regions: whole numbers in the shape of one surface, with -1 or NaN outside all regions. For a long table,
                the name of a column.
            return_std: also give the standard deviation of the mean's error. It comes from joint draws, so it allows
                for errors that go together.

        Returns:
            An array (n, regions), by rising number; with channels, they are a last axis. Two with ``return_std``.

        Examples:
            >>> maps = np.random.default_rng(0).normal(size=(12, 4, 6)).cumsum(0)
            >>> SurfaceImputer().fit(maps).average(maps, np.tile([0, 0, 0, 1, 1, 1], (4, 1))).shape
            (12, 2)
        """
        imputer, data, labels = self._asked(X, y, times, errors)
        source = data.source
        basis = imputer.model_.basis
        numbers = regions if isinstance(regions, Surfaces) else self._read_alike(X, data, regions, "the regions")
        if not torch.equal(numbers.sites, source.sites):
            raise InputError("the regions must lie at the same points as the readings")
        region = site_regions(numbers)
        names = region_numbers(regions, region)
        sites = ((region >= 0) & basis.contains(source.sites)).nonzero()[:, 0]
        if not len(sites):
            raise InputError("no place with readings lies in any of the regions")

        places, place = source.sites[:, : basis.plane.dim].unique(dim=0, return_inverse=True)
        area = torch.from_numpy(areas(places.numpy(), data.form.plain.grid, data.about)[0])[place[sites]]
        channel = source.sites[sites, -1].long() if basis.n_channels else 0
        column = channel * len(names) + torch.searchsorted(names, region[sites])
        weights = area / torch.bincount(column, area)[column]
        width = len(names) * max(1, basis.n_channels)
        seed = self._seed() if return_std else None
        found = imputer.predictor_.regional_means(data, labels, sites, column, weights, width, seed)
        return self._as_arrays(self._layers(data, found))

    def interval(
        self, X: Any, y: Any = None, level: float = 0.9, times: Any = None, errors: Any = None
    ) -> tuple[Any, Any]:
        """Give an interval for each missing value.

        Args:
            X, y, times, errors: as for ``transform``.
            level: the probability that a missing value lies inside.

        Returns:
            The lower and the upper ends, each shaped like X.
        """
        if not 0 < level < 1:
            raise SettingError("level", level, "a number between 0 and 1")
        imputer, data, labels = self._asked(X, y, times, errors)
        self._check_room(data, 2)
        lower, upper = self._layers(data, imputer.predictor_.interval(data, labels, level))
        return data.form.restore(lower), data.form.restore(upper)

    def sample(self, X: Any, y: Any = None, n_draws: int = 5, times: Any = None, errors: Any = None) -> list[Any]:
        """Fill the gaps at random, for multiple imputation. A surface's gaps, or a series', are drawn jointly.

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

    def fill_by_row(self, X: Any, y: Any = None, folder: Path | None = None) -> Any:
        """Fill a record that is larger than memory.

        Args:
            X, y: as for ``transform``.
            folder: keeps a series' windows, where a later call with the same model and data finds them.

        Returns:
            A result that, indexed by a tensor of k rows, gives (k, 3, u) at the u points of X: the filled values,
            their standard deviations, and 1 at a spike.
        """
        data = self._timed(X, None)
        if folder is None or self.model_.window_size() is None:
            check_memory(32 * len(data.source) * len(data.source.sites), "the result", "fill the data in parts")
        return self.predictor_.fill(data, self._labels(data, y), True, folder)
