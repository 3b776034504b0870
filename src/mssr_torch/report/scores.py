"""How good a result is."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.metrics.cluster import contingency_matrix
from torch import Tensor

from mssr_torch.selection.calibration import Z_90


def calibration_error(confidence: np.ndarray, correct: np.ndarray, bins: int = 15) -> float:
    """The expected calibration error: the mean gap between confidence and accuracy, over equal-width bins."""
    gaps = np.bincount(np.minimum((confidence * bins).astype(int), bins - 1), correct - confidence)
    return float(np.abs(gaps).sum() / len(correct))


def agreement(labels: np.ndarray, clusters: np.ndarray) -> dict[str, float]:
    """``accuracy`` under the best one-to-one matching of clusters to labels, ``nmi`` and ``ari``."""
    table = contingency_matrix(labels, clusters)
    return {
        "accuracy": float(table[linear_sum_assignment(-table)].sum() / len(labels)),
        "nmi": float(normalized_mutual_info_score(labels, clusters)),
        "ari": float(adjusted_rand_score(labels, clusters)),
    }


def recovery(truth: Tensor, shown: Tensor, mean: Tensor, std: Tensor) -> dict[str, float]:
    """Errors of (n, u) filled values, if any known ones were hidden. The baseline fills with each site's mean."""
    known = ~truth.isnan() & ~mean.isnan()
    hidden = known & shown.isnan()
    if not hidden.any():
        return {}
    error = (mean - truth).double()
    baseline = shown.double().nanmean(0).nan_to_num(float(shown.double().nanmean())) - truth
    scores = {
        "mse": error[known].square().mean(),
        "mad": error[known].abs().mean(),
        "mse_missing": error[hidden].square().mean(),
        "mse_missing_mean_fill": baseline[hidden].square().mean(),
        "coverage_90": (error.abs() <= Z_90 * std)[hidden].double().mean(),
    }
    return {name: float(value) for name, value in scores.items()}
