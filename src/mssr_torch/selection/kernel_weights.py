"""How much each of several kernels should count in a ridge regression on the labels, and its penalty.

They minimise the log loss of leave-one-out scores. Squared error would ask for too little penalty, and the marginal
likelihood favours kernels that merely know which surfaces are unusual. A prior keeps twenty labels from deciding much.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from mssr_torch.numerics import threads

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


def kernel_weights(kernels: Tensor, targets: Tensor, groups: Tensor | None, usual: Sequence[float]) -> Weighing:
    """The best weights and penalty.

    Args:
        kernels: (b, k, m, m) each of k kernels within b separate sets of m surfaces.
        targets: (b, m, classes) their class indicators.
        groups: (b, m) any groups, which are left out whole.
        usual: the k weights' prior medians.
    """
    n_sets, _, m, _ = kernels.shape
    kernels = torch.cat([kernels, torch.eye(m).expand(n_sets, 1, m, m)], 1).flatten(2).float()
    targets = targets.double()
    centred = targets - targets.mean((0, 1))
    # Where one class is the commonest, the gain alone cannot set both the odds and how fast they change.
    log_priors = targets.mean((0, 1)).clamp(min=1 / (n_sets * m)).log()
    start = np.log([*(np.array(usual) / sum(usual)), USUAL_PENALTY, USUAL_GAIN])
    precision = np.array([WEIGHT_DOUBT] * len(usual) + [PENALTY_DOUBT, GAIN_DOUBT]) ** -2

    def of_set(weights: Tensor, gain: float, b: int) -> Tensor:
        """The log loss of set b, and its slope in the logarithm of each weight and of the gain."""
        # Each surface's scores under the regression on the others.
        system = (weights.float() @ kernels[b]).view(m, m).double()
        system.diagonal().add_(MIN_PENALTY * weights[:-1].sum())
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(system))
        together = None if groups is None else groups[b, :, None] == groups[b]
        blocks = inverse.diagonal()[:, None] if together is None else inverse * together
        divided = (lambda right: right / blocks) if together is None else partial(torch.linalg.solve, blocks)
        solved = inverse @ centred[b]
        errors = divided(solved)
        scores = gain * (centred[b] - errors)
        log_probabilities = (scores + log_priors).log_softmax(1)

        # The loss's slope in the scores, then in the system, then in the weights.
        by_score = log_probabilities.exp() - targets[b]
        pull = divided(gain * by_score)
        pulled = inverse * (pull * errors).sum(1) if together is None else inverse @ (pull @ errors.T * together)
        through_blocks = pulled.float() @ inverse.float()
        by_entry = (inverse @ pull @ solved.T).float() - through_blocks
        by_kernel = (kernels[b] @ by_entry.flatten()).double()
        by_kernel[:-1] += MIN_PENALTY * by_kernel[-1]
        log_loss = -(targets[b] * log_probabilities).sum()
        return torch.cat([log_loss[None], weights * by_kernel, (by_score * scores).sum()[None]])

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        of_one = partial(of_set, torch.from_numpy(np.exp(logs[:-1])), float(np.exp(logs[-1])))
        total = torch.stack(threads.each(of_one, range(n_sets), kernels)).sum(0).numpy()
        away = logs - start
        return float(precision @ away**2 / 2 + total[0]), total[1:] + precision * away

    bounds = [(log - 7, log + 7) for log in start]
    options = {"maxiter": MAX_STEPS, "ftol": 1e-4}
    best = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options=options)
    *weights, penalty = (np.exp(best.x[:-1]) / np.exp(best.x[:-2]).sum()).tolist()
    return Weighing(weights, penalty + MIN_PENALTY)
