"""Running Trainers inside someone else's program, unheard and without a trace."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

from mssr_torch.lease import Lease
from mssr_torch.numerics.context import own_numerics

# Left by ``seed_everything``. Every Trainer would rewind the caller's random streams to it.
_GLOBAL_SEED = "PL_GLOBAL_SEED"
_thread_pools = cache(ThreadpoolController)


@contextmanager
def _process_settings() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        if _GLOBAL_SEED in os.environ:
            stack.callback(os.environ.setdefault, _GLOBAL_SEED, os.environ.pop(_GLOBAL_SEED))
        stack.enter_context(_thread_pools().select(user_api="blas").limit(limits=1))
        yield


_lease = Lease(_process_settings)


@contextmanager
def isolated() -> Iterator[None]:
    """A block for a whole fit. NumPy's and scikit-learn's threads spin as torch's do, so they rest too."""
    with _lease.held(), torch.inference_mode(False), torch.no_grad(), own_numerics():  # noqa: SIM117
        with _thread_pools().select(user_api="openmp").limit(limits=1):
            yield
