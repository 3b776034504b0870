"""Kernels in C, each built for this processor on first use. Each has a twin in torch, which runs where it cannot."""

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
_built = cache(build.library)


def available(name: str, *tensors: Tensor | None) -> bool:
    """Whether a kernel can take these tensors, of which the first gives the type. It records no gradients."""
    given = [tensor for tensor in tensors if tensor is not None]
    if os.environ.get("MSSR_NATIVE") == "0" or given[0].dtype not in _TYPES:
        return False
    if torch.jit.is_tracing() or torch.compiler.is_compiling():  # neither could see what a kernel does
        return False
    if any(not _is_plain(tensor) for tensor in given):
        return False
    return _library(name, given[0].dtype) is not None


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
    return not getattr(_library(name, dtype), name)(*values)


def _library(name: str, dtype: torch.dtype) -> ctypes.CDLL | None:
    with _lock:
        return _built(build.source_of(name), _TYPES[dtype])
