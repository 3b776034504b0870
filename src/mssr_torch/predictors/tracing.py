"""Running under ``torch.jit.trace``, which TensorBoard's ``add_graph`` uses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


def as_one_operation(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """``function(x)``, as a single node of the trace that calls the function again on every new input.

    A trace of its steps would keep the example's gaps as constants, and so be wrong for any other input.
    """
    return Predict.apply(x, _Step(function))


@dataclass(repr=False)
class _Step:
    """A function without its address in its name. Torch checks a trace by comparing its text with a second one."""

    function: Callable[[Tensor], Tensor]

    def __repr__(self) -> str:
        return "predictor"


class Predict(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, step: _Step) -> Tensor:
        ctx.function = step.function
        ctx.save_for_backward(x)
        trace = torch._C._get_tracing_state()
        torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
        try:
            return step.function(x)
        finally:
            torch._C._set_tracing_state(trace)  # type: ignore[attr-defined]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        x = ctx.saved_tensors[0].detach().requires_grad_()
        with torch.enable_grad():
            return torch.autograd.grad(ctx.function(x), x, gradients)[0], None
