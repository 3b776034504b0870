"""Running one stage of a recipe under a Lightning Trainer, unheard and without a trace."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from mssr_torch.execution.processes import Processes
from mssr_torch.lease import Lease
from mssr_torch.training.base import SurfaceModule

# Left by ``seed_everything``. Every Trainer would rewind the caller's random streams to it.
_GLOBAL_SEED = "PL_GLOBAL_SEED"


@contextmanager
def _lightnings_settings() -> Iterator[None]:
    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        if _GLOBAL_SEED in os.environ:
            stack.callback(os.environ.setdefault, _GLOBAL_SEED, os.environ.pop(_GLOBAL_SEED))
        yield


_lease = Lease(_lightnings_settings)


def train(module: SurfaceModule, processes: Processes, accelerator: str, watched: dict[str, Any]) -> None:
    """Fit the module among these processes. ``watched`` are the Trainer's arguments for callbacks and loggers."""
    placed: dict[str, Any] = {"accelerator": accelerator, "devices": processes.devices}
    placed["plugins"] = [_Launched(processes)]
    if processes.size > 1:
        placed |= {"strategy": _SummingDDP(), "num_nodes": processes.size // processes.devices}
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with _lease.held(), torch.no_grad():  # on leaving it, for Lightning turns gradients on and leaves them so
            Trainer(max_epochs=-1, use_distributed_sampler=False, **watched, **placed).fit(module)
    except SIGTERMException as stop:  # which would exit with status 0
        raise SystemExit(128 + signal.SIGTERM) from stop
    except SystemExit as stop:
        # Lightning turns Ctrl-C into an exit and then ignores the key; a notebook must survive it.
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None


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
