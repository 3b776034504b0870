"""The paper's protocol for its Tables 2 and 3, for any model."""

from collections.abc import Sequence

import numpy as np
from common import LEVELS, zip_data

from mssr_torch import SurfaceClassifier
from mssr_torch.data.masking import hide
from mssr_torch.report.scores import calibration_error


def training_images(level: float, seed: int) -> np.ndarray:
    """Masked as ``missing.train`` masks them."""
    return hide(zip_data()[0], level, seed=seed)


def scoring_images(level: float, seed: int) -> np.ndarray:
    """Masked as ``missing.test`` masks them."""
    return hide(zip_data()[2], level, seed=seed, stream=1)


def classification_scores(classifier: SurfaceClassifier, seed: int) -> dict[str, float]:
    """The error and the calibration error at every test level."""
    scores = {}
    for level in LEVELS:
        probabilities = classifier.predict_proba(scoring_images(level, seed))
        correct = classifier.classes_[probabilities.argmax(1)] == zip_data()[3]
        scores[f"error {level}"] = 1 - correct.mean()
        scores[f"calibration {level}"] = calibration_error(probabilities.max(1), correct)
    return scores


def recovery_scores(filled: np.ndarray) -> dict[str, float]:
    """Over all 256 pixels of the training images, observed ones included."""
    error = filled.reshape(zip_data()[0].shape) - zip_data()[0]
    return {"mse": np.mean(error**2), "mad": np.mean(np.abs(error))}


def beside(names: Sequence[str], ours: Sequence[Sequence[float]], theirs: Sequence[Sequence[float]]) -> list[list[str]]:
    """Named rows of our figures, with the paper's in brackets."""
    return [
        [name, *(f"{own:.3f} ({printed:.3f})" for own, printed in zip(*pair, strict=True))]
        for name, *pair in zip(names, ours, theirs, strict=True)
    ]
