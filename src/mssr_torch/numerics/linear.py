"""Gradients through an iterative solver, by one more solve in place of a record of its iterations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mssr_torch.numerics.context import is_differentiated, own_numerics

Map = Callable[[Tensor], Tensor]


def linear_map(x: Tensor, apply: Map, transpose: Map) -> Tensor:
    """``apply(x)`` for a linear map, whose gradient in x is its ``transpose`` of the result's gradient."""
    return _LinearMap.apply(x, apply, transpose) if is_differentiated(x) else apply(x)


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, apply: Map, transpose: Map) -> Tensor:
        with own_numerics():
            return apply(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map, Map], output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        apply, transpose = ctx.maps
        return _LinearMap.apply(gradients[0], transpose, apply), None, None
