"""The one EM loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from mssr_torch.models import MixtureSSR
from mssr_torch.models.statistics import Statistics
from mssr_torch.training.batches import Batches, Block
from mssr_torch.training.progress import Progress


@dataclass(frozen=True)
class Stage:
    """One run of EM within a recipe."""

    name: str
    max_iter: int
    tol: float = 0.0  # on the objective's rise per observed value; 0 runs every iteration
    accelerate: bool = False
    assignment: Tensor | None = None  # (n,) components taken as known
    scored: bool = True  # end with a pass that measures the last update
    final: bool = False  # its history is the fit's
    stepwise: bool = False
    surfaces_before: int = 0  # that the model has learned from already


class EMLoop(LightningModule):
    """An epoch is one pass: sum the statistics over the minibatches, then take the M-step.

    Stepwise EM takes a damped M-step after every minibatch instead (Cappé and Moulines 2009).
    """

    def __init__(
        self, model: MixtureSSR, data: Batches, stage: Stage, progress: Progress, after_pass: Callable[[], None]
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.data, self.stage, self.progress, self.after_pass = (model, data, stage, progress, after_pass)
        self.totals: Statistics | None = None

    def configure_optimizers(self) -> None:
        """EM needs none."""

    def train_dataloader(self) -> DataLoader[list[Block]]:
        # Its own generator leaves the user's random state alone.
        return DataLoader(self.data, batch_size=None, collate_fn=lambda blocks: blocks, generator=torch.Generator())

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Designs are built, and cached, on the device."""
        return batch

    @torch.no_grad()
    def training_step(self, batch: list[Block], batch_idx: int) -> None:
        stage, progress = self.stage, self.progress
        if batch_idx == 0:
            self.totals = self.model.empty_statistics()
        assert self.totals is not None
        updating = stage.stepwise and not progress.converged and progress.n_iter < stage.max_iter
        sums = self.model.empty_statistics() if updating else self.totals
        for design, label, positions in batch:
            sums.add_(
                self.model.e_step(design, label, None if stage.assignment is None else stage.assignment[positions])
            )
        if updating:
            self.totals.add_(sums)
            self._update(sums)
        if batch_idx == len(self.data) - 1:
            totals, self.totals = self.totals, None
            self._end_pass(totals)
            self.after_pass()
            self.trainer.should_stop = progress.done

    def _update(self, sums: Statistics) -> None:
        self.data.world.add_up(list(sums.sums.values()))
        self.progress.n_updates += 1
        size, seen = sums.total("count"), self.data.n_surfaces + self.stage.surfaces_before
        # The step shrinks as the minibatches pile up, counting earlier surfaces as minibatches of this size.
        rate = (max(1, self.stage.surfaces_before / size) + self.progress.n_updates) ** -0.7
        self.model.m_step(sums.scale_(seen / size), damping=1 / rate - 1)

    def _end_pass(self, totals: Statistics) -> None:
        model, stage, progress, world = self.model, self.stage, self.progress, self.data.world
        # Only one process adds the prior, so all get the very same objective and stop together.
        prior = totals["count"].new_tensor(
            model.log_prior() if world.rank == 0 and (stage.scored or stage.accelerate) else 0.0
        )
        world.add_up([prior, *totals.sums.values()])
        points = totals.total("points")
        log_likelihood = totals.total("log_likelihood") - points * float(model.scale.double().log())
        objective, leapt = log_likelihood + float(prior), progress.fallback is not None
        if not progress.accepts(objective, model):
            progress.objectives.append(progress.objectives[-1])
            progress.log_likelihoods.append(progress.log_likelihoods[-1])
            progress.n_iter += 1
            return
        rise = objective - progress.objectives[-1] if progress.objectives else float("inf")
        progress.objectives.append(objective)
        progress.log_likelihoods.append(log_likelihood)
        progress.entropy = totals.total("entropy")
        level = stage.tol > 0 and not leapt and rise <= stage.tol * points
        if not stage.stepwise:
            progress.converged = level
        if progress.converged or progress.n_iter == stage.max_iter:
            progress.done = True
            return
        progress.n_iter += 1
        if stage.stepwise:
            progress.converged = level  # one more pass, without updates, measures the result
        else:
            model.m_step(totals, expand=stage.accelerate)
            if stage.accelerate and progress.n_iter < stage.max_iter - 1:
                progress.extrapolate(model)
        progress.done = progress.n_iter == stage.max_iter and not stage.scored
