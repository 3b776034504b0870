"""How much each of several estimates of held-out readings should count: stacking (Wolpert 1992; Breiman 1996)."""

from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

# Neighbouring readings err together, so they are resampled in this many blocks.
N_BLOCKS = 20
MIN_DATES = 3
N_RESAMPLES = 30


def _on_the_simplex(products: np.ndarray) -> np.ndarray:
    """The (k,) non-negative weights with a sum of one that give the least squared error, from (k, k) error products."""
    scale = products.diagonal().min() + 1e-30
    root = np.linalg.cholesky(products / scale + 1e-6 * np.diag(1 + products.diagonal() / scale)).T
    # The last row asks for a sum of one. However far it is heeded, it changes only the solution's length.
    weights = scipy.optimize.nnls(np.vstack([root, np.ones(len(root))]), np.append(np.zeros(len(root)), 1))[0]
    return weights / weights.sum()


def _products(errors: Tensor, dates: Tensor) -> np.ndarray:
    """(blocks, k, k) of (m, k) errors on (m,) rising dates. A date stays whole, unless there are very few."""
    order = dates.unique(return_inverse=True)[1]
    if len(order) and order[-1] < MIN_DATES - 1:
        order = torch.arange(len(errors))
    blocks = order * N_BLOCKS // (1 + order[-1:])
    parts = errors.double().split(blocks.unique(return_counts=True)[1].tolist()) if len(errors) else [errors.double()]
    return torch.stack([block.T @ block for block in parts]).numpy()


def _held_out_error(products: np.ndarray) -> float:
    """The root of the total squared error, with each block under the weights of the others."""
    weights = [_on_the_simplex(products.sum(0) - block) for block in products]
    return float(sum(own @ block @ own for own, block in zip(weights, products, strict=True))) ** 0.5


def worth_keeping(errors: Tensor, dates: Tensor, prices: Sequence[float]) -> list[int]:
    """The columns of (m, k) errors that earn their place. The first always stays.

    Args:
        dates: (m,) rising numbers, the same for errors that go together.
        prices: for each, the share by which the weighted error must rise without it.
    """
    products = _products(errors, dates)

    def error(columns: list[int]) -> float:
        return _held_out_error(products[:, columns][:, :, columns])

    kept = list(range(errors.shape[1]))
    while len(kept) > 1:
        lowest, column = min((error([j for j in kept if j != k]) / (1 + prices[k]), k) for k in kept[1:])
        if lowest > error(kept):
            break
        kept.remove(column)
    return kept


def stacked(errors: Tensor, dates: Tensor, prior: Tensor | None = None) -> Tensor:
    """(k,) weights for (m, k) errors. They are averaged over a Bayesian bootstrap, which shrinks what is in doubt.

    Args:
        prior: (k, k) error products that count beside these, such as a share of those of other kinds of question.
    """
    products = _products(errors, dates)
    counts = np.random.default_rng(0).exponential(size=(N_RESAMPLES, len(products)))
    resampled = np.tensordot(counts, products, 1) + (0 if prior is None else prior.numpy())
    return torch.from_numpy(np.mean([_on_the_simplex(own) for own in resampled], 0))


def stacked_by_kind(errors: Tensor, dates: Tensor, kinds: Tensor, n_kinds: int, strength: float = 0.1) -> Tensor:
    """(kinds, k) ``stacked`` within each of the (m,) kinds. That share of all the errors counts in each."""
    prior = strength * errors.double().T @ errors.double()
    return torch.stack([stacked(errors[kinds == kind], dates[kinds == kind], prior) for kind in range(n_kinds)])


def with_benefit_of_doubt(weights: Tensor, errors: Tensor, kinds: Tensor, column: int) -> Tensor:
    """(kinds, k) weights, with more for a candidate that was tried before it had learned from all the data.

    It gains up to half of the weight, which falls steeply as its (m, k) errors exceed the best candidate's.
    """
    sizes = torch.stack([errors[kinds == kind].abs().double().mean(0) for kind in range(len(weights))])
    sizes = sizes.where(sizes.isfinite(), errors.abs().double().mean(0)) + 1e-12
    share = (sizes.amin(1) / sizes[:, column]) ** 4 / 2
    return weights.lerp(torch.eye(weights.shape[1]).to(weights)[column], share[:, None].to(weights))
