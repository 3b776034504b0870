"""Filling in."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import torch
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin

from mssr_torch.errors import SettingError, check_number
from mssr_torch.estimators.answers import AtSites, Fill
from mssr_torch.estimators.filling import FillingEstimator
from mssr_torch.estimators.labels import find_classes, is_quantity
from mssr_torch.limits import check_memory
from mssr_torch.recipes.settings import FillSettings
from mssr_torch.surfaces.channels import in_channels


@dataclass(kw_only=True, eq=False, repr=False)
class SurfaceImputer(OneToOneFeatureMixin, FillSettings, FillingEstimator):
    """Fills the gaps in surfaces. See ``SurfaceEstimator`` for the shared parameters.

    ``fit(X, y)`` fits a mixture for each class. Methods that are then given ``y`` use each surface's own
    class, and otherwise average over the classes.

    Surfaces that have times inform each other. ``times`` gives those of a plain array: (n,) dates or numbers.

    Args:
        assignment: ``"soft"`` averages over the components; ``"hard"`` takes the likeliest (eq. 45).
        clip: keep filled values within the bounds that the data declares or shows.
        time: whether to use times; ``"auto"`` does if held-out data agrees.
        scale: on which the values are modelled. Fills are means on the linear scale, and medians on the others.
    """

    def _classes_of(self, y: Any, n: int) -> np.ndarray | None:
        """A Pipeline passes its target on whatever that is, so ignore one that is not a class."""
        if y is None or np.asarray(y).squeeze().ndim > 1:
            return None
        values = np.asarray(y)
        if values.dtype.kind == "f" and (values[np.isfinite(values)] % 1).any():
            return None
        classes = find_classes(y, n)
        return classes if len(classes) <= max(20, n // 2) or values.dtype.kind in "OUS" else None

    def fit(self, X: Any, y: Any = None, times: Any = None) -> Self:
        """Choose the ``"auto"`` settings on X alone, and train the model."""
        self._fit_timed(X, y, times)
        return self

    def fit_transform(self, X: Any, y: Any = None, times: Any = None) -> Any:
        """``fit``, then ``transform`` without ``y``, so that a Pipeline's training features do not leak the label.

        A Pipeline's target may be an age or a count, so here only whole numbers that look like codes are classes.
        """
        return self.fit(X, None if is_quantity(y) else y, times).transform(X, times=times)

    def partial_fit(self, X: Any, y: Any = None, times: Any = None) -> Self:
        """Learn from further surfaces by small steps. The first call is ``fit``, and settles the settings."""
        return self._update(self._timed(X, times), y) if hasattr(self, "model_") else self.fit(X, y, times)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns of ``transform``'s result, as a data frame."""
        if self.columns is None:
            return super().get_feature_names_out(input_features)
        roles = [role for role in ("id", "coords", "value") if role in self.columns]
        return np.concatenate([np.ravel(self.columns[role]).astype(object) for role in roles])

    def transform(self, X: Any, y: Any = None, return_std: bool = False, times: Any = None) -> Any:
        """X with its gaps filled and its readings untouched; and the standard deviation of a new reading.

        Tables and ``Surfaces`` come back with every surface at every one of their distinct points.
        """
        given = self._timed(X, times)
        self._check_room(given, 2 if return_std else 1)
        found = self._layers(given, self._fill(given, y, return_std))
        layers = [given.restore(found[0])]
        if return_std:
            layers.append(given.restore(Fill(*found).std, readings=False))
        output = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if output != "default" and getattr(layers[0], "ndim", 0) > 2:  # a data frame holds a surface a row
            layers = [np.asarray(layer).reshape(len(layer), -1) for layer in layers]
        return tuple(layers) if return_std else layers[0]

    def predict_at(self, X: Any, points: Any, y: Any = None, return_std: bool = False, times: Any = None) -> Any:
        """(n, q) each surface's smooth estimate at (q, dim) points; and the standard deviation of a reading.

        With c channels they are (n, q, c). Between stations, the deviation is that of a place without readings.
        """
        given = self._timed(X, times)
        basis = self.model_.basis
        points = basis.plane.as_points(points)
        points = self.model_.checked_points(in_channels([points] * basis.n_channels) if basis.n_channels else points)
        check_memory(48 * len(given.source) * len(points), "the result", "ask for fewer points")
        answers = self._answers(given, points)
        layers = self._layers(
            given, self._ask(self._screened(given)[0], y, answers.fill if return_std else answers.mean)
        )
        if basis.n_channels:
            layers = tuple(layer.unflatten(1, (basis.n_channels, -1)).mT for layer in layers)
        return (layers[0].numpy(), Fill(*layers).std.numpy()) if return_std else layers[0].numpy()

    def interval(self, X: Any, y: Any = None, level: float = 0.9, times: Any = None) -> tuple[Any, Any]:
        """The lower and upper ends, each shaped like X, between which a missing value lies with that probability."""
        if not 0 < level < 1:
            raise SettingError("level", level, "a number between 0 and 1")
        given = self._timed(X, times)
        self._check_room(given, 2)
        screened, answers, inside = self._at_sites(given)
        question = AtSites(partial(answers.interval, NormalDist().inv_cdf((1 + level) / 2)), given.source, inside, 2)
        lower, upper = self._layers(given, self._ask(screened, y, question))
        return given.restore(lower), given.restore(upper)

    def sample(self, X: Any, y: Any = None, n_draws: int = 5, times: Any = None) -> list[Any]:
        """``n_draws`` completions of X, for multiple imputation. A surface's gaps, or a series', are drawn jointly."""
        check_number("n_draws", n_draws, whole=True, least=1)
        given = self._timed(X, times)
        self._check_room(given, n_draws)
        screened, answers, inside = self._at_sites(given)
        draws = partial(answers.draws, n_draws, torch.Generator().manual_seed(self._seed()))
        question = AtSites(draws, given.source, inside, n_draws)
        results = self._ask_at_once(screened, y, question)
        return [given.restore(layer) for layer in self._layers(given, results)]

    def flag_spikes(self, X: Any, times: Any = None) -> Any:
        """Shaped like X: 1 at the readings that the rest contradict, and that the fills therefore ignore."""
        given = self._timed(X, times)
        self._check_room(given, 1)
        return given.restore(Fill(*self._layers(given, self._fill(given, None))).spikes, readings=False)

    def fill_by_row(self, X: Any, y: Any = None, folder: Path | None = None) -> Any:
        """For records larger than memory. Index the result by a tensor of k rows for (k, 3, u) at X's sites.

        The three are the filled values, their standard deviations, and 1 at a spike. A series' windows are kept in
        ``folder``, where a later call with the same model and data finds them.
        """
        given = self._timed(X, None)
        if folder is None or self.model_.window_size() is None:
            check_memory(32 * len(given.source) * len(given.source.sites), "the result", "fill the data in parts")
        return self._fill(given, y, True, folder)
