"""Filling in."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal, Self

import numpy as np
import torch
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from torch import Tensor

from mssr_torch.errors import SettingError, check_choice, check_number
from mssr_torch.estimators.base import SurfaceEstimator
from mssr_torch.estimators.inputs import Input
from mssr_torch.estimators.labels import find_classes, is_quantity
from mssr_torch.limits import check_memory
from mssr_torch.models import posterior
from mssr_torch.recipes.settings import Settings
from mssr_torch.training.batches import Block


@dataclass(kw_only=True, eq=False, repr=False)
class SurfaceImputer(OneToOneFeatureMixin, TransformerMixin, SurfaceEstimator):
    """Fills the gaps in surfaces. See ``SurfaceEstimator`` for the shared parameters.

    ``fit(X, y)`` fits a mixture for each class. Methods that are then given ``y`` use each surface's own
    class, and otherwise average over the classes.

    Args:
        assignment: ``"soft"`` averages over the components; ``"hard"`` takes the likeliest (eq. 45).
        clip: keep filled values within the training range, at an end where the training values pile up.
    """

    assignment: Literal["soft", "hard"] = "soft"
    clip: bool = True

    _goal = "impute"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def check_parameters(self, **changes: Any) -> Settings:
        check_choice("assignment", self.assignment, ("soft", "hard"))
        check_choice("clip", self.clip, (True, False))
        return super().check_parameters(**changes)

    def _classes_of(self, y: Any, n: int) -> np.ndarray | None:
        """A Pipeline passes its target on whatever that is, so ignore one that is not a class."""
        if y is None or np.asarray(y).squeeze().ndim > 1:
            return None
        values = np.asarray(y)
        if values.dtype.kind == "f" and (values[np.isfinite(values)] % 1).any():
            return None
        classes = find_classes(y, n)
        return classes if len(classes) <= max(20, n // 2) or values.dtype.kind in "OUS" else None

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """``fit``, then ``transform`` without ``y``, so that a Pipeline's training features do not leak the label.

        A Pipeline's target may be an age or a count, so here only whole numbers that look like codes are classes.
        """
        return self.fit(X, None if is_quantity(y) else y, **fit_params).transform(X)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from further surfaces by stepwise EM. The first call is ``fit``, and settles the settings."""
        return self._partial_fit(X, y)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns of ``transform``'s result, as a data frame."""
        if self.columns is None:
            return super().get_feature_names_out(input_features)
        roles = [role for role in ("id", "coords", "value") if role in self.columns]
        return np.concatenate([np.ravel(self.columns[role]).astype(object) for role in roles])

    def _share(self, block: Block) -> Tensor:
        joint = self._joint(block)
        if self.assignment == "hard":
            return torch.nn.functional.one_hot(joint.argmax(1), joint.shape[1]).double()
        return posterior.shortlist(joint)

    def _clipped(self, values: Tensor) -> Tensor:
        return values.clamp(*self.calibration_["range"]) if self.clip else values

    def _estimate(self, block: Block, points: Tensor, with_std: bool) -> Tensor:
        """(b, 1 or 2, q) the mean, and the standard deviation if asked."""
        if not with_std:
            return self._clipped(self.model_.predict(block.design, points, self._share(block)))[:, None]
        mean, std = self.model_.predict_with_std(block.design, points, self._share(block))
        return torch.stack([self._clipped(mean), std * self.calibration_.get("spread", 1.0)], 1)

    def _at_sites(
        self, given: Input, y: Any, depth: int, compute: Callable[[Block, Tensor], Tensor], filled: int
    ) -> list[Any]:
        """Results (b, depth, q) at X's own sites, each in X's form. The first ``filled`` keep X's readings."""
        source = given.source
        check_memory(
            24 * depth * len(source) * len(source.sites),
            "the result",
            "pass fewer surfaces at a time, or use predict_at",
        )
        inside = self.model_.basis.contains(source.sites)

        def complete(block: Block) -> Tensor:
            readings = source.take(block.positions).dense()[:, None]
            result = readings.new_full((len(readings), depth, len(inside)), torch.nan)
            result[:, :, inside] = compute(block, source.sites[inside]).to(result.dtype)
            result[:, :filled] = readings.where(~readings.isnan(), result[:, :filled])
            return result

        return [given.restore(layer, k < filled) for k, layer in enumerate(self._map(given, complete, y).unbind(1))]

    def transform(self, X: Any, y: Any = None, return_std: bool = False) -> Any:
        """X with its gaps filled and its readings untouched; and the standard deviation of a new reading.

        Tables and ``Surfaces`` come back with every surface at every one of their distinct points.
        """
        layers = self._at_sites(self._read(X), y, 1 + return_std, lambda b, at: self._estimate(b, at, return_std), 1)
        output = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if output != "default" and getattr(layers[0], "ndim", 0) > 2:  # a data frame holds a surface a row
            layers = [np.asarray(layer).reshape(len(layer), -1) for layer in layers]
        return tuple(layers) if return_std else layers[0]

    def predict_at(self, X: Any, points: Any, y: Any = None, return_std: bool = False) -> Any:
        """(n, q) each surface's smooth estimate at (q, dim) points; and the standard deviation of a reading."""
        given = self._read(X)
        points = self.model_.basis.as_points(points).double()
        check_memory(48 * len(given.source) * len(points), "the result", "ask for fewer points")
        layers = self._map(given, lambda block: self._estimate(block, points, return_std), y).numpy()
        return (layers[:, 0], layers[:, 1]) if return_std else layers[:, 0]

    def interval(self, X: Any, y: Any = None, level: float = 0.9) -> tuple[Any, Any]:
        """The lower and upper ends, each shaped like X, between which a missing value lies with that probability."""
        if not 0 < level < 1:
            raise SettingError("level", level, "a number between 0 and 1")
        reach = NormalDist().inv_cdf((1 + level) / 2)

        def ends(block: Block, points: Tensor) -> Tensor:
            mean, std = self._estimate(block, points, True).unbind(1)
            return self._clipped(torch.stack([mean - reach * std, mean + reach * std], 1))

        lower, upper = self._at_sites(self._read(X), y, 2, ends, 2)
        return lower, upper

    def sample(self, X: Any, y: Any = None, n_draws: int = 5) -> list[Any]:
        """``n_draws`` completions of X, for multiple imputation. Each surface's gaps are drawn jointly."""
        check_number("n_draws", n_draws, whole=True, least=1)
        given, generator = self._read(X), torch.Generator().manual_seed(self._seed())

        def draws(block: Block, points: Tensor) -> Tensor:
            share = self._share(block)
            mean = self.model_.predict(block.design, points, share)[:, None]
            drawn = torch.stack(
                [self.model_.sample_posterior(block.design, points, share, generator) for _ in range(n_draws)], 1
            )
            return self._clipped(mean + self.calibration_.get("spread", 1.0) * (drawn - mean))

        return self._at_sites(given, y, n_draws, draws, n_draws)
