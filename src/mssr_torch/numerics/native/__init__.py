"""Kernels in C, built for this processor on first use. Each has a twin in torch, which runs where they cannot."""

import ctypes
import hashlib
import os
import shlex
import subprocess
import tempfile
import threading
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

_HERE = Path(__file__).parent
_TYPES = {torch.float32: "float", torch.float64: "double"}
_FLAGS = ("-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno")
# Compilers differ in how they name the processor at hand.
_TARGETS = ("-march=native", "-mcpu=native")
_BUILD_SECONDS = 120
_lock = threading.Lock()


def available(*tensors: Tensor | None) -> bool:
    """Whether the kernels can take these tensors, of which the first gives the type. They record no gradients."""
    given = [tensor for tensor in tensors if tensor is not None]
    if os.environ.get("MSSR_NATIVE") == "0" or given[0].dtype not in _TYPES:
        return False
    if any(not t.is_cpu or (t.requires_grad and torch.is_grad_enabled()) for t in given):
        return False
    with _lock:
        return _library(given[0].dtype) is not None


def call(name: str, dtype: torch.dtype, *arguments: int | Tensor | None) -> bool:
    """Run a kernel on contiguous tensors, without Python's lock. Returns whether it succeeded."""
    assert all(a.is_contiguous() for a in arguments if isinstance(a, Tensor))
    values = [
        ctypes.c_int64(a) if isinstance(a, int) else ctypes.c_void_p(None if a is None else a.data_ptr())
        for a in arguments
    ]
    return not getattr(_library(dtype), name)(*values)


def _run(*command: str | Path) -> bytes:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=_BUILD_SECONDS)
    return done.stdout


@cache
def _library(dtype: torch.dtype) -> ctypes.CDLL | None:
    for target in _TARGETS:
        command = [*shlex.split(os.environ.get("CC") or "cc"), *_FLAGS, target, f"-DREAL={_TYPES[dtype]}"]
        with suppress(OSError, subprocess.SubprocessError):
            # The macros name the compiler and the instructions, so unlike machines can share a home folder.
            digest = hashlib.sha256(repr(command).encode() + _run(*command, "-dM", "-E", "-xc", os.devnull))
            for path in sorted(_HERE.glob("*.[ch]")):
                digest.update(path.read_bytes())
            with suppress(OSError, RuntimeError):  # a read-only home, or none
                folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mssr-torch"
                return _built(command, folder / f"{digest.hexdigest()[:20]}.so")
            with tempfile.TemporaryDirectory() as scratch:
                return _built(command, Path(scratch) / f"{_TYPES[dtype]}.so")
    message = "no C compiler built mssr-torch's kernels, so fits are slower: install gcc or clang, or set MSSR_NATIVE=0"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return None


def _built(command: list[str], path: Path) -> ctypes.CDLL:
    if not path.exists():
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:  # another process may be building it too
            _run(*command, "-shared", "-fPIC", "-o", Path(scratch) / path.name, *sorted(_HERE.glob("*.c")), "-lm")
            os.replace(Path(scratch) / path.name, path)
    return ctypes.CDLL(str(path))
