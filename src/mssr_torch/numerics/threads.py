"""Running independent pieces of algebra side by side, in place of torch's own threads.

Those gain nothing on small matrices, and they spin between operations, so two programs that share the cores
slow each other several times over. A pool's threads sleep instead, and one piece on each nearly divides the
time by their number.
"""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from mssr_torch.lease import Lease

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

A = TypeVar("A")
R = TypeVar("R")

# Estimated microseconds below which handing work to threads costs more than it saves.
MIN_WORK = 3000
# Smaller pieces are mostly Python, so threads would only queue for its lock.
MIN_PIECE = 1000
_local = threading.local()


@contextmanager
def _read_thread_count() -> Iterator[int]:
    yield torch.get_num_threads()


# A thread that starts during another's fit would read the lowered count, so the first one reads for all.
_callers_count = Lease(_read_thread_count)


def count() -> int:
    """How many threads the caller has allowed, whether or not they are pooled now."""
    return getattr(_local, "threads", None) or torch.get_num_threads()


@contextmanager
def pooled(threads: int | None = None) -> Iterator[None]:
    """Within the block, torch runs on one thread and ``each`` on ``threads``: by default as many as torch had."""
    outer = getattr(_local, "threads", None)
    with ExitStack() as stack:
        stack.callback(setattr, _local, "threads", outer)
        if outer is None:
            outer = stack.enter_context(_callers_count.held())
            stack.callback(torch.set_num_threads, outer)
            torch.set_num_threads(1)
        _local.threads = threads or outer
        yield


def library_pools(kind: str) -> "ThreadpoolController":
    """The thread pools of the loaded ``"blas"`` or ``"openmp"`` libraries."""
    return _found_pools(len(sys.modules)).select(user_api=kind)


@lru_cache(1)
def _found_pools(n_modules: int) -> "ThreadpoolController":
    """The search is slow, and is repeated only when more modules have been imported."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _start_worker() -> None:
    torch.get_num_threads()  # torch sets up a new thread on first use, which would undo the limit
    library_pools("openmp").limit(limits=1)  # OpenMP's limit belongs to the calling thread alone
    _local.threads = 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "mssr", _start_worker)


def available(like: Tensor, work: float) -> int:
    """How many threads ``each`` would use for that much work."""
    alone = work < MIN_WORK or not like.is_cpu or torch.is_grad_enabled()
    return 1 if alone else getattr(_local, "threads", None) or 1


def each(function: Callable[[A], R], items: Iterable[A], like: Tensor, work: float = math.inf) -> list[R]:
    """``function`` of every item, in order. ``like`` gives the device, and ``work`` is that of all the items."""
    items = list(items)
    threads = available(like, work)
    if threads == 1 or len(items) < 2 or work < MIN_PIECE * len(items):
        return [function(item) for item in items]
    inference = torch.is_inference_mode_enabled()

    def in_callers_mode(item: A) -> R:
        with torch.inference_mode(inference), torch.no_grad():
            return function(item)

    return list(_pool(threads, os.getpid()).map(in_callers_mode, items))
