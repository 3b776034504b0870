"""Running each stage of a fit under Lightning, so that it can be resumed."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.errors import is_auto
from mssr_torch.execution.batches import Batches, Cache, Prebuilt
from mssr_torch.execution.processes import Processes
from mssr_torch.models import EMModel, EMState, SurfaceModel
from mssr_torch.surfaces import Source
from mssr_torch.training.journal import Journal
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import EMRun, Stage
from mssr_torch.training.settings import TrainerSettings, device_of, parse_bytes

if TYPE_CHECKING:
    from mssr_torch.training.observers import Observers

STEPWISE_BATCH = 1024


class Fit(NamedTuple):
    model: Any  # of the kind that was passed in
    progress: Progress


class Engine:
    """One process's share of a fit."""

    def __init__(
        self,
        settings: TrainerSettings,
        seed: int,
        processes: Processes | None = None,
        fingerprint: str = "",
        observers: "Observers | None" = None,
    ) -> None:
        from mssr_torch.training.runner import Runner  # Lightning is slow to import

        self.settings = settings
        self.processes = processes or Processes()
        self.device = device_of(settings.accelerator, self.processes.devices, self.processes.rank)
        self.journal = Journal(settings.checkpoint_dir, fingerprint, self.processes)
        self.generator = torch.Generator().manual_seed(self.processes.once(lambda: seed))
        self._runner = Runner(self.journal, self.processes, observers)
        self.agenda = self._runner.agenda
        self.cache = Cache(parse_bytes(settings.memory_budget))
        self._is_trial = False

    @contextmanager
    def trial(self) -> Iterator[None]:
        """A block whose models are only compared, so that none of its stages counts as the last."""
        before = self._is_trial
        self._is_trial = True
        try:
            yield
        finally:
            self._is_trial = before

    def seed(self) -> int:
        """The next seed of this fit's random stream."""
        return int(torch.randint(2**31 - 1, (), generator=self.generator))

    def batches(self, source: Source, labels: Tensor, model: SurfaceModel) -> Batches:
        size = None if is_auto(self.settings.batch_size) else int(self.settings.batch_size)
        return Batches(source, labels, model, self.cache, size, self.processes)

    def step(self, model: EMModel, data: Batches, name: str, assignment: Tensor | None, times: int = 1) -> Any:
        """A few plain iterations, with no pass to measure them."""
        return self.run(model, data, Stage(name, times, assignment=assignment, scored=False)).model

    def final_stage(self, auto_tol: float, assignment: Tensor | None = None) -> Stage:
        """The stage that runs as the user's ``max_iter``, ``tol`` and ``stepwise`` ask."""
        settings = self.settings
        tol = auto_tol if is_auto(settings.tol) else float(settings.tol)
        accelerate = settings.accelerate and not settings.stepwise
        return Stage("EM", int(settings.max_iter), tol, accelerate, assignment, final=True, stepwise=settings.stepwise)

    def run(self, model: EMState, data: Batches | Prebuilt, stage: Stage) -> Fit:
        """Run a stage of EM on a copy of ``model``, on the device that it is on."""
        model = model.clone()
        device = model.scale.device
        stage = replace(stage, final=False) if self._is_trial else stage
        parts = 1
        if stage.stepwise and isinstance(data, Batches):
            size = STEPWISE_BATCH if is_auto(self.settings.batch_size) else int(self.settings.batch_size)
            if stage.n_steps is not None:
                size = math.ceil(data.n_surfaces / stage.n_steps)
                parts = math.ceil(size / data.batch_size)
            data = data.shuffled(size, self.generator, parts)
        progress = self.journal.open_stage(model)
        if not progress.done:
            n_surfaces = data.n_surfaces + (0 if stage.validation is None else stage.validation.n_surfaces)
            self._runner.em(EMRun(model, stage, self.processes, progress, n_surfaces, parts), data)
            self.cache.settle()
            progress.path = []
        return Fit(model.to(device), progress)  # a Trainer leaves it on the CPU

    def descend(self, model: Any, minibatches: Sequence[Any], stage: Stage, learning_rate: float) -> Fit:
        """Run a stage of gradient descent on a copy of ``model``, which comes back on the CPU."""
        model = model.clone()
        progress = self.journal.open_stage(model)
        if not progress.done:
            data = Prebuilt([minibatch.to(self.device) for minibatch in minibatches])
            self._runner.adam(model.to(self.device), data, stage, progress, learning_rate)
        model.zero_grad()
        return Fit(model.cpu(), progress)
