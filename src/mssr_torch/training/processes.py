"""The processes that share a fit, and how Lightning is told about them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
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

    def trainer_arguments(self, accelerator: str) -> dict[str, Any]:
        """What places a ``Trainer`` among these processes."""
        placed: dict[str, Any] = {"accelerator": accelerator, "devices": self.devices, "plugins": [_Launched(self)]}
        if self.size > 1:
            placed |= {"strategy": _SummingDDP(), "num_nodes": self.size // self.devices}
        return placed


class _Launched(LightningEnvironment):
    """The processes already run, since a recipe makes many Trainers and they all share them."""

    def __init__(self, processes: Processes) -> None:
        super().__init__()
        self._place = processes

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._place.rank % self._place.devices

    def node_rank(self) -> int:
        return self._place.rank // self._place.devices

    def teardown(self) -> None:
        """Leave the environment variables as they are."""


class _SummingDDP(DDPStrategy):
    """DDP without its gradient wrapper, which each of a recipe's stages would have to build."""

    def configure_ddp(self) -> None:
        """The module all-reduces the statistics itself."""

    def _configure_launcher(self) -> None:
        """The processes already run. Lightning would refuse its own launcher in a notebook."""
