"""Running a fit inside someone else's program, whose settings it borrows and gives back."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from mssr_torch.lease import Lease
from mssr_torch.numerics.context import own_numerics
from mssr_torch.numerics.threads import library_pools


@contextmanager
def _process_settings() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"lightning\.")
        stack.enter_context(library_pools("blas").limit(limits=1))
        yield


_lease = Lease(_process_settings)


@contextmanager
def isolated() -> Iterator[None]:
    """A block for a whole fit. NumPy's and scikit-learn's threads spin as torch's do, so they rest too."""
    with _lease.held(), torch.inference_mode(False), torch.no_grad(), own_numerics():  # noqa: SIM117
        with library_pools("openmp").limit(limits=1):
            yield
