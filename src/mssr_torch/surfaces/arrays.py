"""Turning whatever holds numbers into float tensors."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError


def is_xarray(data: Any) -> bool:
    """Without importing xarray, which is slow."""
    return type(data).__module__.startswith("xarray")


def float_type(dtype: Any) -> torch.dtype:
    """float64 stays float64, as do integers too wide for float32 to hold; the rest becomes float32."""
    return torch.float64 if dtype.itemsize >= 8 or "int32" in str(dtype) else torch.float32


def as_floats(data: Any) -> Tensor:
    """A float tensor with NaN where ``data`` is masked. It may share memory with a tensor: never write it."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise InputError("Complex data not supported")
        return data.to(float_type(data.dtype))
    try:
        array = np.ma.asarray(data) if isinstance(data, np.ma.MaskedArray | list) else np.asarray(data)
    except ValueError as error:
        raise InputError(f"the values do not form one array of numbers: {error}") from error
    if array.dtype.kind == "c":
        raise InputError("Complex data not supported")
    if array.dtype.kind not in "biufO":
        raise InputError(f"the values must be numbers, not {array.dtype}")
    dtype = np.float64 if float_type(array.dtype) == torch.float64 else np.float32
    return torch.from_numpy(np.asarray(np.ma.filled(array.astype(dtype, order="C"), np.nan)))


def describe_point(point: Tensor) -> str:
    """A point as messages print it: ``(2, 0.5)``."""
    return "(" + ", ".join(f"{x:.10g}" for x in point.tolist()) + ")"


def true_positions(mask: Tensor) -> Tensor:
    """(k,) where the flattened mask is True. NumPy finds them several times faster than torch does."""
    if mask.is_cpu:
        with suppress(RuntimeError):  # under torch.func, no tensor can be seen by NumPy
            return torch.from_numpy(np.flatnonzero(mask.numpy()))
    return mask.flatten().nonzero()[:, 0]
