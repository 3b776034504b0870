"""Handing an estimator's settings and data to a recipe, on as many processes as they ask for."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from mssr_torch.basis import Basis
from mssr_torch.execution.isolation import isolated
from mssr_torch.execution.launch import is_first_launcher, launch
from mssr_torch.execution.processes import Processes
from mssr_torch.plain import plain
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.sources import checksum, digest
from mssr_torch.training.engine import Engine
from mssr_torch.training.goal import Goal
from mssr_torch.training.parameters import Settings

if TYPE_CHECKING:
    from mssr_torch.training.observers import Observers

T = TypeVar("T")

# These do not change what is fitted, so a fit may resume under others.
_PLACEMENT = ("devices", "num_nodes", "accelerator", "checkpoint_dir", "memory_budget", "assignment", "clip")


@dataclass(frozen=True)
class Job(Generic[T]):
    """What every process of a fit runs."""

    work: Callable[[Engine], T]
    settings: Settings
    seed: int
    fingerprint: str = ""
    observers: "Observers | None" = None

    def __call__(self, processes: Processes) -> T:
        with isolated():
            return self.work(Engine(self.settings, self.seed, processes, self.fingerprint, self.observers))

    def run(self, callbacks: Any, logger: Any, verbose: bool = False, record: dict[str, Any] | None = None) -> T:
        """``record`` describes the estimator to the checkpoints that any callback writes."""
        from mssr_torch.training.callbacks import ProgressBar  # only a fit waits for Lightning's import
        from mssr_torch.training.observers import Observers

        settings = self.settings
        observers = Observers(callbacks, logger, record)
        bar = ProgressBar()
        if verbose and is_first_launcher(settings.devices, settings.num_nodes):
            observers = Observers([*observers.callbacks, bar], observers.loggers, record)
        jobs = replace(self, observers=observers), replace(self, observers=observers.of_helpers())
        try:
            return launch(*jobs, settings.devices, settings.num_nodes)
        finally:
            bar.close()


def fingerprint(settings: Settings, data: Data, goal: Goal, seed: int) -> str:
    """Tells this fit's saved progress from another's. Data on disk is judged by a sample."""
    if settings.checkpoint_dir is None:
        return ""
    described = {key: value for key, value in vars(settings).items() if key not in _PLACEMENT}
    groups = data.group_numbers()
    tensors = [data.codes] if groups is None else [data.codes, groups]
    if isinstance(settings.basis, Basis):
        described["basis"] = repr(settings.basis)
        tensors.append(settings.basis.positions())
    if isinstance(data.source, Surfaces) and data.source.covariates is not None:
        tensors.append(data.source.covariates)
    times = data.about.times
    sums = [
        checksum(data.source),
        digest(*tensors, *(driver.values for driver in data.about.drivers)),
        *map(checksum, data.about.covariates),
    ]
    asked = [seed, goal.task, goal.n_clusters, goal.chain is None, goal.may_forecast, repr(goal.study)]
    parts = [version("mssr-torch"), described, times and times.days, *sums, *asked]
    return hashlib.sha256(repr(plain(parts)).encode()).hexdigest()[:16]
