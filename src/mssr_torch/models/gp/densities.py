"""The log density of blocks of a series, with a gradient that is far cheaper than one through the factorisation.

With K the covariance of a block's readings y, and α = K⁻¹y, the gradient in K is (ααᵀ − K⁻¹) / 2.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.kernels import Separable
from mssr_torch.kernels.base import stacked
from mssr_torch.models.gp.blocks import Blocks
from mssr_torch.numerics import linalg, native


class _Inputs(NamedTuple):
    """Of b blocks with q dates at p places, under k terms. Their gradients have the same form."""

    space: Tensor  # (k, p, p, b)
    time: Tensor  # (k, q, q, b)
    noise: Tensor  # (b, q p) variances
    values: Tensor  # (b, q p), with NaN in the gaps


def log_likelihood(blocks: Blocks, terms: Sequence[Separable], noise: Tensor) -> Tensor:
    """(b,) the log density of each block under a sum of separable kernels, plus noise of that variance."""
    amplitudes = torch.stack([term.amplitude(blocks.places) for term in terms])
    space = stacked([term.space for term in terms], blocks.places[:, None], blocks.places[None])
    space = space * amplitudes[:, :, None] * amplitudes[:, None]
    dates = blocks.dates[:, None], blocks.dates[None]
    time = Separable.with_wild_dates(stacked([term.time for term in terms], *dates), *dates)
    values = blocks.values.flatten(1).to(space.dtype)
    densities = _Densities.apply(space, time, noise + blocks.errors.flatten(1).to(values), values)
    return densities - 0.5 * math.log(2 * math.pi) * blocks.counts


class _Densities(torch.autograd.Function):
    """(b,) −(yᵀK⁻¹y + log |K|) / 2, with K = Σ time ⊗ space + diag(noise) at the cells that were read."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        given = _Inputs(*(tensor.contiguous() for tensor in tensors))
        densities, gradients = _in_c(given) or _in_torch(given)
        ctx.save_for_backward(*gradients)
        return densities

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, ...]:
        space, time, noise, values = ctx.saved_tensors
        return space * outer, time * outer, noise * outer[:, None], values * outer[:, None]


def _in_c(given: _Inputs) -> tuple[Tensor, _Inputs] | None:
    if not native.available("block_densities", *given):
        return None
    k, p, _, b = given.space.shape
    densities = given.values.new_empty(b)
    gradients = _Inputs(*map(torch.zeros_like, given))
    sizes = b, given.time.shape[1], p, k
    succeeded = native.call("block_densities", densities.dtype, *sizes, *given, densities, *gradients)
    return (densities, gradients) if succeeded else None


def _in_torch(given: _Inputs) -> tuple[Tensor, _Inputs]:
    _, p, _, b = given.space.shape
    q = given.time.shape[1]
    space = given.space.flatten(1, 2).permute(2, 0, 1).contiguous()
    time = given.time.flatten(1, 2).permute(2, 0, 1).contiguous()

    # K, as one batched product. A gap gets a row of the identity.
    is_gap = given.values.isnan()
    pairs = (~is_gap[:, :, None] & ~is_gap[:, None]).to(space.dtype)
    matrix = (time.mT @ space).view(b, q, q, p, p).transpose(2, 3).reshape(b, q * p, q * p) * pairs
    matrix.diagonal(dim1=1, dim2=2).add_(torch.where(is_gap, 1, given.noise))

    whitener = linalg.whitener(matrix)
    white = linalg.times(whitener, given.values.nan_to_num())
    densities = 0.5 * (linalg.log_determinant(whitener).to(white.dtype) - white.square().sum(1))

    # The gradient in K, and from it those in the two factors.
    alpha = linalg.times(whitener.mT, white)
    slopes = torch.baddbmm(alpha[:, :, None] * alpha[:, None], whitener.mT, whitener, alpha=-1).mul_(pairs).div_(2)
    by_pairs = slopes.view(b, q, p, q, p).transpose(2, 3).reshape(b, q * q, p * p)
    by_space = (time @ by_pairs).permute(1, 2, 0).unflatten(1, (p, p))
    by_time = (space @ by_pairs.mT).permute(1, 2, 0).unflatten(1, (q, q))
    return densities, _Inputs(by_space, by_time, slopes.diagonal(dim1=1, dim2=2), -alpha)
