"""Kernels in C, built for this processor on first use. Each has a twin in torch, which runs where they cannot."""

import ctypes
import os
import threading
from functools import cache

import torch
from torch import Tensor

from mssr_torch.numerics.context import is_differentiated
from mssr_torch.numerics.native import build

_TYPES = {torch.float32: "float", torch.float64: "double"}
_lock = threading.Lock()


def available(*tensors: Tensor | None) -> bool:
    """Whether the kernels can take these tensors, of which the first gives the type. They record no gradients."""
    given = [tensor for tensor in tensors if tensor is not None]
    if os.environ.get("MSSR_NATIVE") == "0" or given[0].dtype not in _TYPES:
        return False
    if any(not _is_plain(tensor) for tensor in given):
        return False
    with _lock:
        return _library(given[0].dtype) is not None


def _is_plain(tensor: Tensor) -> bool:
    try:
        tensor.data_ptr()
    except RuntimeError:  # under torch.func it has no memory of its own
        return False
    return tensor.is_cpu and not is_differentiated(tensor)


def call(name: str, dtype: torch.dtype, *arguments: int | Tensor | None) -> bool:
    """Run a kernel on contiguous tensors, without Python's lock. Returns whether it succeeded."""
    assert all(a.is_contiguous() for a in arguments if isinstance(a, Tensor))
    values = [
        ctypes.c_int64(a) if isinstance(a, int) else ctypes.c_void_p(None if a is None else a.data_ptr())
        for a in arguments
    ]
    return not getattr(_library(dtype), name)(*values)


@cache
def _library(dtype: torch.dtype) -> ctypes.CDLL | None:
    return build.library(_TYPES[dtype])
