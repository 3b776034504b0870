"""Running independent pieces of algebra side by side.

On small matrices torch's own threads gain nothing, while one piece on each thread nearly divides the
time by their number.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

A = TypeVar("A")
R = TypeVar("R")

# Estimated microseconds below which handing work to threads costs more than it saves.
MIN_WORK = 3000
_local = threading.local()


def _start_worker() -> None:
    from threadpoolctl import threadpool_limits

    torch.get_num_threads()  # torch sets up a new thread on first use, which would undo the limit
    threadpool_limits(1, user_api="openmp")  # OpenMP's limit belongs to the calling thread alone
    torch.set_grad_enabled(False)
    _local.is_worker = True


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "mssr", _start_worker)


def available(like: Tensor, work: float) -> int:
    """How many threads ``each`` would use for that much work."""
    alone = work < MIN_WORK or not like.is_cpu or torch.is_grad_enabled() or hasattr(_local, "is_worker")
    return 1 if alone else torch.get_num_threads()


def each(function: Callable[[A], R], items: Iterable[A], like: Tensor, work: float = MIN_WORK) -> list[R]:
    """``function`` of every item, in order. ``like`` gives the device."""
    items, threads = list(items), available(like, work)
    if threads == 1 or len(items) < 2:
        return [function(item) for item in items]
    return list(_pool(threads, os.getpid()).map(function, items))
