"""The conditions that the models compute under, whatever the caller has set."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from mssr_torch.errors import InputError
from mssr_torch.numerics import threads


def is_differentiated(tensor: torch.Tensor) -> bool:
    """Whether autograd follows it, backward or forward. What leaves torch would then silently lose its gradient."""
    has_tangent = torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    return has_tangent or (tensor.requires_grad and torch.is_grad_enabled())


@contextmanager
def own_numerics() -> Iterator[None]:
    """A block or decorator without autocast, whose half precision no factorisation survives.

    Threads are pooled too, except under autograd, where the graph and its threads are the caller's.
    """
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        if not torch.is_grad_enabled():
            stack.enter_context(threads.pooled())
        try:
            yield
        except RuntimeError as error:
            if "doesn't have storage" not in str(error):
                raise
            raise InputError("this solver leaves torch, where torch.func cannot follow: use torch.autograd") from error
