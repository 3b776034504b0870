"""What recipes run on: it carries out each stage of training, resumably."""

import signal
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor

from mssr_torch.errors import SettingError, is_auto
from mssr_torch.models import EMModel, GradientModel, SurfaceModel
from mssr_torch.surfaces import Source
from mssr_torch.training.agenda import Agenda
from mssr_torch.training.base import SurfaceModule
from mssr_torch.training.batches import Batches, Cache, Prebuilt
from mssr_torch.training.callbacks import ProgressBar
from mssr_torch.training.em_module import EMModule
from mssr_torch.training.gp_module import GPModule
from mssr_torch.training.journal import Journal
from mssr_torch.training.observers import Observers
from mssr_torch.training.processes import Processes
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import EMRun, Stage
from mssr_torch.training.settings import TrainerSettings, parse_bytes

STEPWISE_BATCH = 1024


class Fit(NamedTuple):
    model: Any  # of the kind that was passed in
    progress: Progress


class _SaveProgress(Callback):
    def __init__(self, journal: Journal, agenda: Agenda) -> None:
        self.journal = journal
        self.agenda = agenda

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, SurfaceModule)
        self.journal.save(module.model, module.progress)
        self.agenda.step(module.stage.name)


class Engine:
    """One process's share of a fit."""

    def __init__(
        self,
        settings: TrainerSettings,
        seed: int,
        processes: Processes | None = None,
        fingerprint: str = "",
        observers: Observers | None = None,
    ) -> None:
        self.settings = settings
        self.processes = processes or Processes()
        self.observers = observers or Observers()
        rank = self.processes.rank
        devices = self.processes.devices
        if settings.accelerator == "cuda" and torch.cuda.device_count() < devices:
            raise SettingError("accelerator", "cuda", f"only cpu here: torch sees {torch.cuda.device_count()} GPUs")
        self.device = torch.device("cpu" if settings.accelerator == "cpu" else f"cuda:{rank % devices}")
        self.journal = Journal(settings.checkpoint_dir, fingerprint, self.processes)
        self.generator = torch.Generator().manual_seed(self.processes.once(lambda: seed))
        self.agenda = Agenda([bar.show for bar in self.observers.callbacks if isinstance(bar, ProgressBar)])
        self.cache = Cache(parse_bytes(settings.memory_budget))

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

    def run(self, model: EMModel, data: Batches | Prebuilt, stage: Stage) -> Fit:
        """Run a stage of EM on a copy of ``model``."""
        model = model.clone()
        if stage.stepwise:
            size = self.settings.batch_size
            data = data.shuffled(STEPWISE_BATCH if is_auto(size) else int(size), self.generator)
        progress = self.journal.open_stage(model)
        if not progress.done:
            module = EMModule.of_run(EMRun(model, stage, self.processes, progress, data.n_surfaces), data)
            if self.observers.need_a_trainer(stage) or self.device.type != "cpu":
                self._train(module)
            else:
                self._iterate(module, data)
            self.cache.settle()
            progress.path = []
        return Fit(model.to(self.device), progress)

    def descend(self, model: GradientModel, minibatches: Sequence[Any], stage: Stage, learning_rate: float) -> Fit:
        """Run a stage of gradient descent on a copy of ``model``, which comes back on the CPU."""
        model = model.clone()
        progress = self.journal.open_stage(model)
        if not progress.done:
            self._train(GPModule.of_stage(model, Prebuilt(minibatches), stage, progress, learning_rate))
        model.zero_grad()
        return Fit(model.cpu(), progress)

    def _iterate(self, module: EMModule, data: Batches | Prebuilt) -> None:
        """A search makes hundreds of short runs, and a Trainer would take longer to set up than each of them."""
        watching = [_SaveProgress(self.journal, self.agenda), *self.observers.callbacks_of(module.stage)]
        no_trainer: Any = None
        while not module.progress.done:
            module.run.begin_pass()
            for k in range(len(data)):
                module.run.add(data[k])
            module.run.end_pass()
            for callback in watching:
                callback.on_train_epoch_end(no_trainer, module)
        module.release()

    def _train(self, module: SurfaceModule) -> None:
        on_interrupt = signal.getsignal(signal.SIGINT)
        watched = self.observers.trainer_arguments(module.stage)
        watched["callbacks"].insert(0, _SaveProgress(self.journal, self.agenda))
        placed = self.processes.trainer_arguments(self.settings.accelerator)
        try:
            with torch.no_grad():  # on leaving it, for Lightning turns gradients on and leaves them so
                Trainer(max_epochs=-1, use_distributed_sampler=False, **watched, **placed).fit(module)
        except SIGTERMException as stop:  # which would exit with status 0
            raise SystemExit(128 + signal.SIGTERM) from stop
        except SystemExit as stop:
            # Lightning turns Ctrl-C into an exit and then ignores the key; a notebook must survive it.
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        if not module.progress.done:  # a callback stopped it
            module.progress.stop_early(module.model)
            self.journal.save(module.model, module.progress)
        module.release()
