"""A first fill of a three-way array, by sums of a few products of vectors (CP) under a ridge."""

import torch
from torch import Tensor

# From the mean profile, EM leaves long gaps far off. From a fit of this rank it does not.
RANK = 16
RIDGE = 0.25
SWEEPS = 30
# Each fit ends in a minimum of its own, and their mean is better than any.
FITS = 10


def first_fill(array: Tensor, generator: torch.Generator) -> Tensor:
    """(a, b, c) from an array with NaN in its gaps."""
    return torch.stack([_alternating_fit(array, generator) for _ in range(FITS)]).mean(0)


def _alternating_fit(array: Tensor, generator: torch.Generator) -> Tensor:
    present = (~array.isnan()).to(array.dtype)
    values = array.nan_to_num()
    factors = [0.3 * torch.randn(n, RANK, generator=generator, dtype=array.dtype) for n in array.shape]
    for axis in [2, 1, 0] * SWEEPS:
        first, second = (factor for k, factor in enumerate(factors) if k != axis)
        grams = (present.movedim(axis, 0) @ _outer(second) * _outer(first)).sum(1).view(-1, RANK, RANK)
        right = (values.movedim(axis, 0) @ second * first).sum(1)
        factors[axis] = torch.linalg.solve(grams + RIDGE * torch.eye(RANK), right)
    return torch.einsum("ar,br,cr->abc", *factors)


def _outer(factor: Tensor) -> Tensor:
    return (factor[:, :, None] * factor[:, None]).flatten(1)
