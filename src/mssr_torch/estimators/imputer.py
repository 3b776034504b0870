"""Filling in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import NormalDist
from typing import Any, Literal, Self

import numpy as np
import torch
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from torch import Tensor

from mssr_torch.errors import Auto, SettingError, check_choice, check_number
from mssr_torch.estimators import windows
from mssr_torch.estimators.base import SurfaceEstimator
from mssr_torch.estimators.inputs import Input
from mssr_torch.estimators.labels import find_classes, is_quantity
from mssr_torch.limits import check_memory
from mssr_torch.models import posterior
from mssr_torch.models.link import Scale
from mssr_torch.models.series import SeriesCovariance
from mssr_torch.recipes.settings import Settings
from mssr_torch.selection.calibration import at_nodes
from mssr_torch.selection.screening import screen
from mssr_torch.surfaces.channels import in_channels
from mssr_torch.surfaces.sources import checksum
from mssr_torch.training.batches import Block

#: From (b, layers, q) standardised moments or draws, to what is asked for in the user's units.
Convert = Callable[[Tensor], Tensor]


@dataclass(kw_only=True, eq=False, repr=False)
class SurfaceImputer(OneToOneFeatureMixin, TransformerMixin, SurfaceEstimator):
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

    assignment: Literal["soft", "hard"] = "soft"
    clip: bool = True
    time: bool | Auto = "auto"
    scale: Scale | Auto = "auto"

    _goal = "impute"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def check_parameters(self, **changes: Any) -> Settings:
        check_choice("assignment", self.assignment, ("soft", "hard"))
        check_choice("clip", self.clip, (True, False))
        return super().check_parameters(**{"time": self.time, "scale": self.scale} | changes)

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
        """Choose the ``"auto"`` settings on X alone, and run EM."""
        given = self._read(X, fitted=False).at(times)
        self._fit(given, y)
        own = given.layout.about.times if times is not None else None
        self._training_times = None if own is None else (checksum(given.source), own)
        return self

    def fit_transform(self, X: Any, y: Any = None, times: Any = None) -> Any:
        """``fit``, then ``transform`` without ``y``, so that a Pipeline's training features do not leak the label.

        A Pipeline's target may be an age or a count, so here only whole numbers that look like codes are classes.
        """
        return self.fit(X, None if is_quantity(y) else y, times).transform(X, times=times)

    def partial_fit(self, X: Any, y: Any = None, times: Any = None) -> Self:
        """Learn from further surfaces by stepwise EM. The first call is ``fit``, and settles the settings."""
        return self._update(self._timed(X, times), y) if hasattr(self, "model_") else self.fit(X, y, times)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns of ``transform``'s result, as a data frame."""
        if self.columns is None:
            return super().get_feature_names_out(input_features)
        roles = [role for role in ("id", "coords", "value") if role in self.columns]
        return np.concatenate([np.ravel(self.columns[role]).astype(object) for role in roles])

    @property
    def _is_series(self) -> bool:
        return isinstance(self.model_.covariance, SeriesCovariance)

    def _timed(self, X: Any, times: Any) -> Input:
        """The training array itself needs no times a second time."""
        given, known = self._read(X).at(times), getattr(self, "_training_times", None)
        if known and given.layout.about.times is None and known[0] == checksum(given.source):
            return given.at(known[1])
        return given

    # From the model to the user's units

    def _at(self, setting: Any, points: Tensor) -> Tensor:
        """A number, or (q,) each point's from a list of the channels'."""
        return at_nodes(setting, posterior.query(self.model_, points).nodes[:, 0], self.model_.basis)

    def _in_units(self, given: Input, points: Tensor) -> Convert:
        about, model = given.layout.about, self.model_
        declared = list(zip(*(own.bounds for own in about.channels), strict=True)) or about.bounds
        ranges = [[self._at(end, points) for end in ends] for ends in (self.calibration_["range"], declared)]

        def convert(values: Tensor) -> Tensor:
            values = model.to_units(values.to(model.means.dtype), points)
            for low, high in ranges * self.clip:
                values = values.clamp(low.to(values), high.to(values))
            return values

        return convert

    def _mean_and_std(self, given: Input, points: Tensor) -> Convert:
        in_units = self._in_units(given, points)

        def convert(moments: Tensor) -> Tensor:
            moments = moments.to(self.model_.means.dtype, copy=True)
            if moments.shape[1] > 1:
                moments[:, 1] = self.model_.deviation(moments[:, 0], moments[:, 1], points)
            moments[:, 0] = in_units(moments[:, 0])
            return moments

        return convert

    def _spread(self, points: Tensor) -> Tensor:
        return self._at(self.calibration_.get("spread", 1.0), points).to(self.model_.means)

    def _share(self, block: Block) -> Tensor:
        if self.model_.n_components == 1:
            return block.design.values.new_ones(len(block.design), 1).double()
        joint = self._joint(block)
        if self.assignment == "hard":
            return torch.nn.functional.one_hot(joint.argmax(1), joint.shape[1]).double()
        return posterior.shortlist(joint)

    def _moments(
        self, given: Input, y: Any, points: Tensor, with_std: bool, finish: windows.Finish, folder: Path | None = None
    ) -> Any:
        """By row of X, ``finish`` of (b, 1 or 3, q): the mean; the standard deviation, and 1 at a spike."""
        model, at = self.model_, posterior.query(self.model_, points)
        if self._is_series:
            self._labels(given, y)  # which refuses any
            about = given.layout.about
            series = windows.Series(model, self.calibration_, given.source, given.layout.about.times, at)
            asked = repr(
                (self.calibration_, self.clip, [own.bounds for own in (about, *about.channels)], model.link.spec())
            )
            return windows.fill(series, with_std, finish, folder, self.devices, self.verbose, asked)
        screened, spikes = self._screened(given)
        if spikes is not None:  # they matter only to callers who ask at the sites
            inside = model.basis.contains(given.source.sites)
            spikes = spikes[:, inside] if torch.equal(points, given.source.sites[inside]) else None

        def compute(block: Block) -> Tensor:
            if not with_std:
                mean = at.apply(posterior.coefficients(model, block.design, self._share(block)))
                return finish(block.positions, mean[:, None])
            mean, variance = posterior.moments(model, block.design, self._share(block), at, noise=True)
            std = variance.sqrt() * self._spread(points)
            flags = torch.zeros_like(std) if spikes is None else spikes[block.positions].to(std)
            return finish(block.positions, torch.stack([mean, std, flags], 1))

        return self._map(screened, compute, y)

    def _at_sites(
        self, given: Input, converter: Callable[[Input, Tensor], Convert], filled: int
    ) -> tuple[Tensor, windows.Finish]:
        """X's sites that the model covers, and how to finish results there. The first ``filled`` keep X's readings."""
        source, inside = given.source, self.model_.basis.contains(given.source.sites)
        convert = converter(given, source.sites[inside])

        def finish(rows: Tensor, found: Tensor) -> Tensor:
            readings, found = source.take(rows).dense()[:, None], convert(found)
            result = readings.new_full((*found.shape[:2], len(inside)), torch.nan)
            result[:, :, inside] = found.to(result)
            result[:, :filled] = readings.where(~readings.isnan(), result[:, :filled])
            return result

        return source.sites[inside], finish

    def _restored(self, given: Input, depth: int, filled: int, compute: Callable[[], Any]) -> list[Any]:
        size = 24 * depth * len(given.source) * len(given.source.sites)
        check_memory(size, "the result", "pass fewer surfaces at a time, or use predict_at")
        layers = compute()[torch.arange(len(given.source))].unbind(1)[:depth]
        return [given.restore(layer, k < filled) for k, layer in enumerate(layers)]

    def _fill(self, given: Input, y: Any, with_std: bool = True, folder: Path | None = None) -> Any:
        points, finish = self._at_sites(given, self._mean_and_std, 1)
        return self._moments(given, y, points, with_std, finish, folder)

    def _screened(self, given: Input) -> tuple[Input, Tensor | None]:
        """For a mixture that was fitted without spikes: X without its own, and (n, u) where they were."""
        if not self.calibration_.get("screened"):
            return given, None
        source, spikes = screen(given.source, given.layout.about, self.model_.link)
        return replace(given, source=source), spikes

    # The public methods

    def transform(self, X: Any, y: Any = None, return_std: bool = False, times: Any = None) -> Any:
        """X with its gaps filled and its readings untouched; and the standard deviation of a new reading.

        Tables and ``Surfaces`` come back with every surface at every one of their distinct points.
        """
        given = self._timed(X, times)
        layers = self._restored(given, 1 + return_std, 1, lambda: self._fill(given, y, return_std))
        output = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if output != "default" and getattr(layers[0], "ndim", 0) > 2:  # a data frame holds a surface a row
            layers = [np.asarray(layer).reshape(len(layer), -1) for layer in layers]
        return tuple(layers) if return_std else layers[0]

    def predict_at(self, X: Any, points: Any, y: Any = None, return_std: bool = False, times: Any = None) -> Any:
        """(n, q) each surface's smooth estimate at (q, dim) points; and the standard deviation of a reading.

        With c channels they are (n, q, c).
        """
        given = self._timed(X, times)
        points, count = self.model_.basis.plane.as_points(points).double(), self.model_.basis.n_channels
        points = in_channels([points] * count) if count else points
        convert = self._mean_and_std(given, points)
        check_memory(48 * len(given.source) * len(points), "the result", "ask for fewer points")
        found = self._moments(given, y, points, return_std, lambda rows, moments: convert(moments))
        layers = found[torch.arange(len(given.source))]
        layers = (layers.unflatten(2, (count, -1)).mT if count else layers).numpy()
        return (layers[:, 0], layers[:, 1]) if return_std else layers[:, 0]

    def interval(self, X: Any, y: Any = None, level: float = 0.9, times: Any = None) -> tuple[Any, Any]:
        """The lower and upper ends, each shaped like X, between which a missing value lies with that probability."""
        if not 0 < level < 1:
            raise SettingError("level", level, "a number between 0 and 1")
        given, reach = self._timed(X, times), NormalDist().inv_cdf((1 + level) / 2)

        def ends(given: Input, points: Tensor) -> Convert:
            in_units = self._in_units(given, points)
            return lambda moments: in_units(moments[:, :1] + moments.new_tensor([[-reach], [reach]]) * moments[:, 1:2])

        points, finish = self._at_sites(given, ends, 2)
        lower, upper = self._restored(given, 2, 2, lambda: self._moments(given, y, points, True, finish))
        return lower, upper

    def sample(self, X: Any, y: Any = None, n_draws: int = 5, times: Any = None) -> list[Any]:
        """``n_draws`` completions of X, for multiple imputation. A surface's gaps, or a series', are drawn jointly."""
        check_number("n_draws", n_draws, whole=True, least=1)
        given, generator, model = self._timed(X, times), torch.Generator().manual_seed(self._seed()), self.model_
        points, finish = self._at_sites(given, self._in_units, n_draws)
        at = posterior.query(model, points)

        def draws(block: Block) -> Tensor:
            share = self._share(block)
            mean = at.apply(posterior.coefficients(model, block.design, share))[:, None]
            drawn = torch.stack([posterior.draw(model, block.design, share, at, generator) for _ in range(n_draws)], 1)
            return finish(block.positions, mean + self._spread(points) * (drawn - mean))

        def compute() -> Tensor:
            if not self._is_series:
                return self._map(self._screened(given)[0], draws, y)
            series = windows.Series(model, self.calibration_, given.source, given.layout.about.times, at)
            return series.draws(n_draws, generator, finish)

        return self._restored(given, n_draws, n_draws, compute)

    def flag_spikes(self, X: Any, times: Any = None) -> Any:
        """Shaped like X: 1 at the readings that the rest contradict, and that the fills therefore ignore."""
        given = self._timed(X, times)
        return self._restored(given, 1, 0, lambda: self._fill(given, None)[torch.arange(len(given.source))][:, 2:])[0]

    def fill_by_row(self, X: Any, y: Any = None, folder: Path | None = None) -> Any:
        """For records larger than memory. Index the result by a tensor of k rows for (k, 3, u) at X's sites.

        The three are the filled values, their standard deviations, and 1 at a spike. A series' windows are kept in
        ``folder``, where a later call with the same model and data finds them.
        """
        given = self._timed(X, None)
        if folder is None or not self._is_series:
            check_memory(32 * len(given.source) * len(given.source.sites), "the result", "fill the data in parts")
        return self._fill(given, y, True, folder)
