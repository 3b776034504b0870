"""The conditions that the models compute under, whatever the caller has set."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from mssr_torch.numerics import threads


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
        yield
