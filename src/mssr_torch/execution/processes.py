"""The processes that share a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class Processes:
    """This process's place among ``size`` processes, ``devices`` of them on each machine."""

    rank: int = 0
    size: int = 1
    devices: int = 1

    def add_up(self, tensors: list[Tensor]) -> None:
        """Replace each tensor by its sum over the processes, in one message."""
        if self.size > 1:
            flat = torch.cat([tensor.flatten() for tensor in tensors])
            dist.all_reduce(flat)
            for tensor, total in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
                tensor.copy_(total.view_as(tensor))

    def gather(self, items: list[T]) -> list[T]:
        """Every process's items."""
        if self.size == 1:
            return items
        everyone: list[Any] = [None] * self.size
        dist.all_gather_object(everyone, items)
        return [item for theirs in everyone for item in theirs]

    def once(self, compute: Callable[[], T]) -> T:
        """Compute on the first process and share, so that no two machines can decide differently."""
        result: list[Any] = [compute() if self.rank == 0 else None]
        if self.size > 1:
            dist.broadcast_object_list(result)
        return result[0]
