"""Handing an estimator's settings and data to the training layer."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.estimators.checkpoint import plain
from mssr_torch.surfaces import Source, Surfaces
from mssr_torch.training import journal
from mssr_torch.training.callbacks import ProgressBar
from mssr_torch.training.engine import Engine
from mssr_torch.training.launch import is_first_launcher, launch
from mssr_torch.training.settings import Settings
from mssr_torch.training.world import World

# These do not change what is fitted, so a fit may resume under others.
_PLACEMENT = ("devices", "num_nodes", "accelerator", "checkpoint_dir", "memory_budget")


@dataclass(frozen=True)
class Job:
    """What every process of a fit runs."""

    work: Callable[[Engine], Any]
    settings: Settings
    seed: int
    fingerprint: str
    callbacks: Sequence[Any] = ()

    def __call__(self, world: World) -> Any:
        saved = journal.Journal(self.settings.checkpoint_dir, self.fingerprint, world)
        seed = world.once(lambda: self.seed)
        with torch.no_grad():
            return self.work(Engine(self.settings, seed, world, saved, self.callbacks))


def run(job: Job, verbose: bool) -> Any:
    """Run a job on the processes that its settings ask for."""
    settings, bar = job.settings, ProgressBar()
    first = is_first_launcher(settings.devices, settings.num_nodes)
    watched = replace(job, callbacks=[*job.callbacks, *[bar] * (verbose and first)])
    try:
        return launch(watched, replace(job, callbacks=()), settings.devices, settings.num_nodes)
    finally:
        bar.close()


def fingerprint(settings: Settings, source: Source, labels: Tensor, *others: Any) -> str:
    """Tells this fit's saved progress from another's. Data on disk is judged by a sample."""
    if settings.checkpoint_dir is None:
        return ""
    described = {key: value for key, value in vars(settings).items() if key not in _PLACEMENT}
    tensors = [labels]
    if isinstance(settings.basis, Basis):
        described["basis"], tensors = repr(settings.basis), [labels, settings.basis.positions()]
    step = 1 + len(source) * len(source.sites) // 5_000_000
    data = source if isinstance(source, Surfaces) else source.take(torch.arange(0, len(source), step))
    digest = hashlib.sha256(repr(plain([version("mssr-torch"), described, *others])).encode())
    for tensor in (*tensors, data.sites, data.site, data.values, data.counts):
        digest.update(tensor.contiguous().numpy().tobytes())
    return digest.hexdigest()[:16]
