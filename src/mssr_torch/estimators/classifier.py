"""Classification."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted

from mssr_torch.errors import InputError, check_choice, is_auto
from mssr_torch.estimators.grouping import GroupingEstimator
from mssr_torch.inputs.labels import find_classes, is_unlabelled
from mssr_torch.inputs.maps import per_place
from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.predictors.groups import log_priors_of
from mssr_torch.training.parameters import Settings


@dataclass(eq=False, repr=False)
class SurfaceClassifier(ClassifierMixin, GroupingEstimator):
    """Classifies surfaces with a mixture for each class (section 4 of the paper).

    ``n_components`` counts those of one class. Surfaces labelled None or NaN take part without a class.

    Args:
        priors: how common each class is taken to be: ``"uniform"``, a number for each of ``classes_``, or a dict by
            label. By default, as common as in training. Changing it needs no new fit.
        samples: ``"places"`` makes each pixel or station of a series a curve over time, and gives results as maps.
            Otherwise each date is a sample.
        smoothing: lets neighbours inform each other's classes: adjacent places, or successive dates. ``"auto"`` learns
            how much, and a number from 0 to 1 says so. By default places are smoothed, and dates are not.

    Attributes:
        classes_: the labels, in the order of ``predict_proba``'s columns.

    Examples:
        >>> curves = np.random.default_rng(0).normal(size=(40, 12)) + 5 * (np.arange(40) % 2)[:, None]
        >>> curves[::3, 4:8] = np.nan
        >>> SurfaceClassifier().fit(curves, ["low", "high"] * 20).predict(curves[:2]).tolist()
        ['low', 'high']
        >>> classifier = SurfaceClassifier().fit(curves, [0, 1] * 20).partial_fit(curves, [0, 1] * 20)
        >>> classifier.predict_proba(curves).shape, classifier.score(curves, [0, 1] * 20)
        ((40, 2), 1.0)
    """

    priors: str | Sequence[float] | Mapping[Any, float] | None = field(default=None, kw_only=True)

    _goal = "classify"

    def check_parameters(self, **changes: Any) -> Settings:
        if isinstance(self.priors, str):
            check_choice("priors", self.priors, ("uniform",))
        return super().check_parameters(**changes)

    def _classes_of(self, y: Any, n: int) -> np.ndarray:
        if y is None:
            raise InputError("SurfaceClassifier requires y to be passed, but the target y is None")
        classes = find_classes(y, n, self.unlabelled, "unlabelled")
        log_priors_of(self.priors, classes)  # wrong ones should not wait for the fit
        return classes

    def _configure(self) -> None:
        super()._configure()
        self.predictor_.set_priors(log_priors_of(self.priors, self.classes_))

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None) -> Self:
        """Learn from further surfaces by stepwise EM. The first call is ``fit``, and must see every class.

        Args:
            X, y: as for ``fit``.
            classes: all the labels, as scikit-learn passes them.

        Returns:
            The estimator.
        """
        if classes is not None:
            seen = self.classes_ if hasattr(self, "classes_") else self._classes_of(y, len(y))
            if lacking := sorted(set(np.asarray(classes).tolist()) - set(seen.tolist())):
                raise InputError(
                    f"the first call to partial_fit must hold a surface of every class; {lacking} had none"
                )
        return self._partial_fit(X, y)

    @property
    def discriminant_(self) -> DiscriminantSSR:
        """The part of the predictor that joins the mixture, the features and the priors for each surface."""
        return self.predictor_.rule

    def predict_log_proba(self, X: Any) -> Any:
        """Give the log probability of each class (eq. 37).

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            The logarithm of ``predict_proba``.
        """
        check_is_fitted(self, "predictor_")
        return self._probabilities(X, self.classes_, as_logs=True)

    def predict_proba(self, X: Any) -> Any:
        """Give the probability of each class.

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            (n, classes), in the order of ``classes_``. For places, a map with the classes as its last axis.
        """
        check_is_fitted(self, "predictor_")
        return self._probabilities(X, self.classes_)

    def predict(self, X: Any) -> Any:
        """Give the most probable label (eq. 38).

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            (n,) labels. For places, a map with -1 or None where there is no reading.
        """
        check_is_fitted(self, "predictor_")
        return self._likeliest(X, self.classes_)

    def predict_by_mixture(self, X: Any) -> np.ndarray:
        """Give the label by the paper's rule alone (eq. 38), without features, calibration or neighbours.

        Args:
            X: the surfaces, in any form that ``fit`` takes.

        Returns:
            (n,) labels. For places, one for each in a list.
        """
        source = self._read_new(X).source
        return self.classes_[self.predictor_.by_mixture(source).numpy()]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Measure the accuracy.

        Args:
            X, y: as for ``fit``.
            sample_weight: (n,) how much each counts.

        Returns:
            The share of the labelled surfaces or places that are classified correctly.
        """
        if self.samples != "places":
            labels = np.ravel(self._given_labels(self._read(X), y))
            marker = -1 if is_auto(self.unlabelled) else self.unlabelled
            known = ~is_unlabelled(labels, None if marker in self.classes_.tolist() else marker)
            weights = None if sample_weight is None else np.asarray(sample_weight)[known]
            return float(accuracy_score(labels[known].tolist(), self.predict(X)[known], sample_weight=weights))
        stack, places = self._stack(X)
        rows, labels = self._training_places(stack, places, y)
        weights = None if sample_weight is None else per_place(stack, sample_weight, "sample_weight")[rows.numpy()]
        guesses = self.classes_[self.predictor_.of_places(places)[rows].argmax(1).numpy()]
        return float(accuracy_score(labels, guesses, sample_weight=weights))
