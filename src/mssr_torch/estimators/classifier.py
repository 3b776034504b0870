"""Classification."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score

from mssr_torch.errors import InputError
from mssr_torch.estimators.base import SurfaceEstimator
from mssr_torch.estimators.labels import find_classes
from mssr_torch.models.discriminant import DiscriminantSSR


@dataclass(eq=False, repr=False)
class SurfaceClassifier(ClassifierMixin, SurfaceEstimator):
    """Classifies surfaces with a mixture for each class (section 4 of the paper).

    See ``SurfaceEstimator`` for the parameters; ``n_components`` counts those of one class. Surfaces
    labelled -1 take part without a class.

    Attributes:
        classes_: the labels, in the order of ``predict_proba``'s columns.
    """

    _goal = "classify"

    def _classes_of(self, y: Any, n: int) -> np.ndarray:
        if y is None:
            raise InputError("SurfaceClassifier requires y to be passed, but the target y is None")
        return find_classes(y, n)

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None) -> Self:
        """Learn from further surfaces by stepwise EM. The first call is ``fit``, and must see every class."""
        if classes is not None:
            seen = self.classes_ if hasattr(self, "classes_") else self._classes_of(y, len(y))
            if lacking := sorted(set(np.asarray(classes).tolist()) - set(seen.tolist())):
                raise InputError(
                    f"the first call to partial_fit must hold a surface of every class; {lacking} had none"
                )
        return self._partial_fit(X, y)

    @property
    def discriminant_(self) -> DiscriminantSSR:
        """The calibrated classifier as a torch module over ``model_``."""
        return self._rule()

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """(n, classes) log probabilities (eq. 37)."""
        return self._log_probabilities(self._read(X)).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, classes) probabilities."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """(n,) the most probable label (eq. 38)."""
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The share of surfaces classified correctly."""
        return float(accuracy_score(self._read(X).labels(y), self.predict(X), sample_weight=sample_weight))
