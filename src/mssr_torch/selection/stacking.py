"""How much each of two sets of class scores should count, by the log loss of held-out labels."""

import numpy as np
import scipy
import torch
from torch import Tensor

from mssr_torch.selection.search import clearly_lower

# No calibration trusts scores more than they ask for, or a few labels that are all right would have no bound.
MAX_WEIGHT = 1.0
# The nats, over all the labels, by which a second set of scores must help. One is quicker, and few labels mislead.
MIN_GAIN = 2.0
# With this many labels, the weights go half of the way from the first set alone to what the labels ask for.
TRUSTED_LABELS = 25
# The prior standard deviation of the weight on the classes' log frequencies.
PRIOR_DOUBT = 0.3


def stacking_weights(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The (s,) weights of lowest log loss for (s, n, classes) scores, and the (n,) losses. The problem is convex."""
    return _fitted(scores, labels, 0.0, 0)


def careful_weights(
    scores: Tensor, labels: Tensor, log_priors: Tensor, offsets: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """As ``stacking_weights``, with a last weight of either sign for the (classes,) ``log_priors``.

    A few labels that are all right do not show that the next will be. So each is doubted a little (Platt 1999).
    The (classes,) ``offsets`` are added to the weighted scores as they are.
    """
    with_priors = torch.cat([scores.double(), log_priors.double().expand(1, *scores.shape[1:])])
    return _fitted(with_priors, labels, 0.5 / (len(labels) + 1), 1, offsets)


def _fitted(
    scores: Tensor, labels: Tensor, doubt: float, n_signed: int, offsets: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    scores = (scores - scores.gather(2, labels.view(1, -1, 1).expand(len(scores), -1, 1))).double().clamp(-1e6, 1e6)
    # If a label is wrong, the right one is the runner-up of the first scores.
    rival = scores[0].scatter(1, labels[:, None], -torch.inf).argmax(1)
    expected = doubt * scores.gather(2, rival.view(1, -1, 1).expand(len(scores), -1, 1))[..., 0]
    n_plain = len(scores) - n_signed
    penalty = np.array([0.0] * n_plain + [PRIOR_DOUBT**-2 / len(labels)] * n_signed)

    flat = scores.flatten(1).numpy()  # NumPy's small steps are quicker than torch's
    doubted = expected.numpy()
    by_class = torch.as_tensor(offsets).double().expand(scores.shape[2])
    fixed = (by_class - by_class[labels, None]).numpy()

    def losses(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n,), and the (s,) slope of their mean."""
        joint = (weights @ flat).reshape(len(labels), -1) + fixed
        top = joint.max(1, keepdims=True)
        odds = np.exp(np.maximum(joint - top, -50))
        total = odds.sum(1, keepdims=True)
        slope = flat @ (odds / total).ravel() / len(labels) - doubted.mean(1)
        return (top + np.log(total))[:, 0] - weights @ doubted, slope

    def mean(weights: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = losses(weights)
        return loss.mean() + penalty @ weights**2 / 2, slope + penalty * weights

    start = np.array([0.05] * n_plain + [0.0] * n_signed)
    weights = scipy.optimize.minimize(
        mean, start, jac=True, bounds=[(0, MAX_WEIGHT)] * n_plain + [(-3, 3)] * n_signed
    ).x
    return torch.from_numpy(weights), torch.from_numpy(losses(weights)[0])


def sparing_weights(scores: Tensor, labels: Tensor, log_priors: Tensor) -> Tensor:
    """(3,) ``careful_weights`` of two sets of scores. The first stands alone unless the second clearly adds to it."""
    # Whole groups may hold the classes in other shares than the training data, and no weight may learn those.
    offsets = torch.bincount(labels, minlength=len(log_priors)).clamp(min=0.5).log() - log_priors
    alone, losses = careful_weights(scores[:1], labels, log_priors, offsets)
    both, joint_losses = careful_weights(scores, labels, log_priors, offsets)
    first = torch.stack([alone[0], torch.zeros_like(alone[0]), alone[1]])
    if clearly_lower(joint_losses, losses) and (losses - joint_losses).sum() > MIN_GAIN:
        return torch.lerp(first, both, len(labels) / (len(labels) + TRUSTED_LABELS))
    return first
