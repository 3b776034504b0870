"""How much each of two sets of class scores should count, by the log loss of held-out labels."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from mssr_torch.selection.search import clearly_lower

# No calibration trusts scores more than they ask for, or a few labels that are all right would have no bound.
MAX_WEIGHT = 1.0


def stacking_weights(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The (s,) weights of lowest log loss for (s, n, classes) scores, and the (n,) losses. The problem is convex."""
    scores = (scores - scores.gather(2, labels.view(1, -1, 1).expand(len(scores), -1, 1))).double().clamp(-1e6, 1e6)

    def losses(weights: np.ndarray) -> tuple[Tensor, Tensor]:
        joint = torch.tensordot(torch.from_numpy(weights), scores, 1)
        return joint.logsumexp(1), (joint.softmax(1) * scores).sum(2)

    def mean(weights: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = losses(weights)
        return float(loss.mean()), slope.mean(1).numpy()

    weights = minimize(mean, np.full(len(scores), 0.05), jac=True, bounds=[(0, MAX_WEIGHT)] * len(scores)).x
    return torch.from_numpy(weights), losses(weights)[0]


def sparing_weights(scores: Tensor, labels: Tensor) -> Tensor:
    """(2,) weights. One set alone is quicker to compute, so both count only where that is clearly better."""
    alone = [stacking_weights(part, labels) for part in scores.split(1)]
    best = 1 if alone[1][1].mean() < alone[0][1].mean() else 0
    weight, best_losses = alone[best]
    both, losses = stacking_weights(scores, labels)
    return both if clearly_lower(losses, best_losses) else weight.where(torch.arange(2) == best, 0)
