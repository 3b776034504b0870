"""How much each of several kernels should count in a ridge regression on the labels, and its penalty.

They minimise the log loss of leave-one-out scores. Squared error would ask for too little penalty, and the marginal
likelihood favours kernels that merely know which surfaces are unusual. A prior keeps twenty labels from deciding much.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

# The penalty beside kernels whose weights sum to one: its prior median, and its least value.
USUAL_PENALTY = 0.1
MIN_PENALTY = 0.003
# The factor that typically turns fitted class indicators into log odds.
USUAL_GAIN = 6.0
# The prior standard deviations of the logarithms of a kernel's weight, of the penalty and of that factor.
WEIGHT_DOUBT = 1.25
PENALTY_DOUBT = 2.0
GAIN_DOUBT = 0.5
MAX_STEPS = 15


class Weighing(NamedTuple):
    weights: list[float]  # which sum to one
    penalty: float
    loss: float  # in nats over all the labels, with the prior's


def kernel_weights(kernels: Tensor, targets: Tensor, usual: Sequence[float], hopeless: float = np.inf) -> Weighing:
    """The best weights, and their loss.

    Args:
        kernels: (b, k, m, m) each of k kernels within b separate sets of m surfaces.
        targets: (b, m, classes) their class indicators.
        usual: the k weights' prior medians.
        hopeless: a first loss above this is not worth improving.
    """
    n_sets, _, m, _ = kernels.shape
    kernels = torch.cat([kernels, torch.eye(m).expand(n_sets, 1, m, m)], 1).flatten(2).float()
    targets = targets.double()
    centred = targets - targets.mean((0, 1))
    # Where one class is the commonest, the gain alone cannot set both the odds and how fast they change.
    log_priors = targets.mean((0, 1)).clamp(min=1 / (n_sets * m)).log()
    start = np.log([*(np.array(usual) / sum(usual)), USUAL_PENALTY, USUAL_GAIN])
    precision = np.array([WEIGHT_DOUBT] * len(usual) + [PENALTY_DOUBT, GAIN_DOUBT]) ** -2

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        weights = torch.from_numpy(np.exp(logs[:-1]))
        gain = float(np.exp(logs[-1]))

        # Each surface's scores under the regression on the others.
        system = (weights.float() @ kernels).view(n_sets, m, m).double()
        system.diagonal(dim1=1, dim2=2).add_(MIN_PENALTY * weights[:-1].sum())
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(system))
        diagonal = inverse.diagonal(dim1=1, dim2=2)[..., None]
        solved = inverse @ centred
        errors = solved / diagonal
        scores = gain * (centred - errors)
        log_probabilities = (scores + log_priors).log_softmax(2)

        # The loss's slope in the scores, then in the system, then in the weights.
        by_score = log_probabilities.exp() - targets
        pull = gain * by_score / diagonal
        by_entry = inverse @ pull @ solved.mT - (inverse * (pull * errors).sum(2)[:, None]) @ inverse
        by_kernel = (kernels @ by_entry.float().reshape(n_sets, -1, 1)).sum((0, 2)).double()
        by_kernel[:-1] += MIN_PENALTY * by_kernel[-1]
        slope = np.append((weights * by_kernel).numpy(), float((by_score * scores).sum()))

        away = logs - start
        return float(precision @ away**2 / 2 - (targets * log_probabilities).sum()), slope + precision * away

    if hopeless < np.inf and (first := loss(start)[0]) > hopeless:
        return Weighing(list(np.exp(start[:-2])), USUAL_PENALTY, first)
    bounds = [(log - 7, log + 7) for log in start]
    options = {"maxiter": MAX_STEPS, "ftol": 1e-4}
    best = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options=options)
    *weights, penalty = (np.exp(best.x[:-1]) / np.exp(best.x[:-2]).sum()).tolist()
    return Weighing(weights, penalty + MIN_PENALTY, float(best.fun))
