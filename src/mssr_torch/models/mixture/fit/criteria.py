"""Information criteria."""

import math

from mssr_torch.training.engine import Fit


def information_criterion(fit: Fit, n_surfaces: int, name: str) -> float:
    """BIC, or ICL, which also charges for the entropy of the responsibilities (eq. 34)."""
    deviance = -2 * fit.progress.log_likelihoods[-1]
    if name == "icl":
        deviance += 2 * fit.progress.entropy
    return deviance + fit.model.n_parameters * math.log(n_surfaces)
