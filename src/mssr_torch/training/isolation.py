"""Running a fit inside someone else's program, whose settings it borrows and gives back."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

import torch
from threadpoolctl import ThreadpoolController

from mssr_torch.lease import Lease
from mssr_torch.numerics.context import own_numerics


@lru_cache(1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """The search is slow, and is repeated only when more modules have been imported."""
    return ThreadpoolController()


@contextmanager
def _process_settings() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"lightning\.")
        stack.enter_context(_thread_pools(len(sys.modules)).select(user_api="blas").limit(limits=1))
        yield


_lease = Lease(_process_settings)


@contextmanager
def isolated() -> Iterator[None]:
    """A block for a whole fit. NumPy's and scikit-learn's threads spin as torch's do, so they rest too."""
    with _lease.held(), torch.inference_mode(False), torch.no_grad(), own_numerics():  # noqa: SIM117
        with _thread_pools(len(sys.modules)).select(user_api="openmp").limit(limits=1):
            yield
