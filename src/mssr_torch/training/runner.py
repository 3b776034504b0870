"""Carrying out a recipe's stages through the LightningModules. Only a fit imports this, and Lightning with it."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from mssr_torch.execution.batches import Batches, Prebuilt
from mssr_torch.execution.processes import Processes
from mssr_torch.models import GradientModel
from mssr_torch.training import trainer
from mssr_torch.training.agenda import Agenda
from mssr_torch.training.base import SurfaceModule
from mssr_torch.training.callbacks import ProgressBar
from mssr_torch.training.em_module import EMModule
from mssr_torch.training.gp_module import GPModule, NetworkModule
from mssr_torch.training.journal import Journal
from mssr_torch.training.observers import Observers
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import EMRun, Stage


class _SaveProgress(Callback):
    def __init__(self, journal: Journal, agenda: Agenda, trained: Any) -> None:
        self.journal = journal
        self.agenda = agenda
        self.trained = trained

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, SurfaceModule)
        self.journal.save(self.trained, module.progress)
        self.agenda.step(module.stage.name)


class Runner:
    """Trains models in place, while the user's ``observers`` watch and the journal saves."""

    def __init__(self, journal: Journal, processes: Processes, observers: Observers | None) -> None:
        self.journal = journal
        self.processes = processes
        self.observers = observers or Observers()
        self.agenda = Agenda([bar.show for bar in self.observers.callbacks if isinstance(bar, ProgressBar)])

    def em(self, run: EMRun, data: Batches | Prebuilt) -> None:
        observers = self.observers
        # Only the first process has all the callbacks, and the processes must take the same steps.
        needs_a_trainer, is_watched = self.processes.once(
            lambda: (observers.need_a_trainer(run.stage), run.stage.final and observers.want_scores)
        )
        module = EMModule.of_run(run, data, is_watched)
        module.part = self.agenda.current
        if needs_a_trainer:
            self._train(module, run.model)
        else:
            self._iterate(module, data)

    def adam(self, model: Any, data: Prebuilt, stage: Stage, progress: Progress, rate: float) -> None:
        kind = GPModule if isinstance(model, GradientModel) else NetworkModule
        self._train(kind.of_stage(model, data, stage, progress, rate), model)

    def _iterate(self, module: EMModule, data: Batches | Prebuilt) -> None:
        """A search makes hundreds of short runs, and a Trainer would take longer to set up than each of them."""
        saving = _SaveProgress(self.journal, self.agenda, module.run.model)
        watching = [saving, *self.observers.callbacks_of(module.stage)]
        no_trainer: Any = None
        while not module.progress.done:
            module.run.begin_pass()
            for k in range(len(data)):
                module.run.add(data[k])
            module.run.end_pass()
            for callback in watching:
                callback.on_train_epoch_end(no_trainer, module)
        module.release()

    def _train(self, module: SurfaceModule, trained: Any) -> None:
        """``trained`` is what the stage updates. The module's own model is the one that would be saved."""
        module.stand_for(self.observers.record)
        watched = self.observers.trainer_arguments(module.stage)
        watched["callbacks"].insert(0, _SaveProgress(self.journal, self.agenda, trained))
        trainer.train(module, self.processes, trained.scale.device.type, watched)
        if not module.progress.done:  # a callback stopped it
            module.progress.stop_early(trained)
            self.journal.save(trained, module.progress)
        module.release()
