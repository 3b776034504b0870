"""Remembering the last result of a costly function of tensors."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import torch
from torch import Tensor

R = TypeVar("R")


def reusing_the_last(function: Callable[..., R]) -> Callable[..., R]:
    """The function, skipped where a thread calls it twice running with equal tensors. Its result must not be changed.

    Classes that share one covariance, or one set of points, thus share one factorisation.
    """
    last = threading.local()

    @wraps(function)
    def remembering(*tensors: Tensor) -> R:
        if any(tensor.requires_grad or not tensor.is_cpu for tensor in tensors) or torch.is_inference_mode_enabled():
            return function(*tensors)
        if not (hasattr(last, "tensors") and all(map(_are_equal, last.tensors, tensors))):
            last.result = function(*tensors)
            last.tensors = [tensor.clone() for tensor in tensors]
        return last.result

    return remembering


def _are_equal(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and torch.equal(first, second)
