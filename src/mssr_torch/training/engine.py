"""What recipes run on: it puts each stage through Lightning, quietly and resumably."""

import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor

from mssr_torch.errors import SettingError
from mssr_torch.models import MixtureSSR
from mssr_torch.surfaces import Source
from mssr_torch.training.batches import Batches, Cache
from mssr_torch.training.journal import Journal
from mssr_torch.training.loop import EMLoop, Stage
from mssr_torch.training.progress import Progress
from mssr_torch.training.settings import Settings, is_auto, parse_bytes
from mssr_torch.training.world import World

STEPWISE_BATCH = 1024


class Fit(NamedTuple):
    model: MixtureSSR
    progress: Progress


class Engine:
    """One process's share of a fit. It also collects what the recipe chose, for the user to read."""

    def __init__(
        self, settings: Settings, seed: int, world: World, journal: Journal, callbacks: Sequence[Callback] = ()
    ) -> None:
        if settings.accelerator == "cuda" and torch.cuda.device_count() < world.devices:
            raise SettingError("accelerator", "cuda", f"only cpu here: torch sees {torch.cuda.device_count()} GPUs")
        self.settings, self.world, self.journal, self.callbacks = settings, world, journal, list(callbacks)
        self.device = torch.device("cpu" if settings.accelerator == "cpu" else f"cuda:{world.rank % world.devices}")
        self.generator = torch.Generator().manual_seed(seed)
        self.cache = Cache(parse_bytes(settings.memory_budget))
        self.choices: dict[str, Any] = {}
        #: For each search over g, its name and the (g, criterion) pairs that it tried.
        self.searches: dict[str, list[tuple[int, float]]] = {}

    def seed(self) -> int:
        """The next seed of this fit's random stream."""
        return int(torch.randint(2**31 - 1, (), generator=self.generator))

    def batches(self, source: Source, labels: Tensor, model: MixtureSSR) -> Batches:
        size = None if is_auto(self.settings.batch_size) else int(self.settings.batch_size)
        return Batches(source, labels, model, self.cache, size, self.world)

    def step(
        self, model: MixtureSSR, data: Batches, name: str, assignment: Tensor | None, times: int = 1
    ) -> MixtureSSR:
        """A few plain iterations, with no pass to measure them."""
        return self.run(model, data, Stage(name, times, assignment=assignment, scored=False)).model

    def final_stage(self, auto_tol: float, assignment: Tensor | None = None) -> Stage:
        """The stage that runs as the user's ``max_iter``, ``tol`` and ``stepwise`` ask."""
        settings = self.settings
        tol = auto_tol if is_auto(settings.tol) else float(settings.tol)
        accelerate = settings.accelerate and not settings.stepwise
        return Stage("EM", int(settings.max_iter), tol, accelerate, assignment, final=True, stepwise=settings.stepwise)

    def run(self, model: MixtureSSR, data: Batches, stage: Stage) -> Fit:
        """Run a stage on a copy of ``model``."""
        model = model.clone()
        if stage.stepwise:
            size = self.settings.batch_size
            data = data.shuffled(STEPWISE_BATCH if is_auto(size) else int(size), self.generator)
        progress = self.journal.open_stage(model)
        if not progress.done:
            self._train(EMLoop(model, data, stage, progress, lambda: self.journal.save(model, progress)))
            self.cache.settle()
            progress.path = []
        return Fit(model.to(self.device), progress)

    def _train(self, loop: EMLoop) -> None:
        on_interrupt = signal.getsignal(signal.SIGINT)
        with _quiet_lightning():
            trainer = Trainer(
                max_epochs=-1,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                callbacks=list(self.callbacks),
                **self.world.trainer_arguments(self.settings.accelerator),
            )
            try:
                trainer.fit(loop)
            except SIGTERMException as stop:  # which would exit with status 0
                raise SystemExit(128 + signal.SIGTERM) from stop
            except SystemExit as stop:
                # Lightning turns Ctrl-C into an exit and then ignores the key; a notebook must survive it.
                if not isinstance(stop.__context__, KeyboardInterrupt):
                    raise
                signal.signal(signal.SIGINT, on_interrupt)
                raise KeyboardInterrupt from None
        # Trainer and module refer to each other, and would hold the data until the next garbage collection.
        del loop.data, loop.after_pass, loop.model


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
