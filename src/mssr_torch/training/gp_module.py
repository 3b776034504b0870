"""The LightningModule that fits a model by gradient descent."""

import math
import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mssr_torch.errors import SettingError, check_number
from mssr_torch.execution.batches import Prebuilt
from mssr_torch.models import GradientModel
from mssr_torch.surfaces.items import unpacked
from mssr_torch.training.base import MAX_STARTING_VALUES, SurfaceModule
from mssr_torch.training.loaders import Dated, genuine_rows, starting_series
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import Stage
from mssr_torch.training.settings import LEARNING_RATE

# A fit takes a hundred steps or two, so Adam must forget sooner than it usually does.
BETAS = 0.85, 0.99


class GPModule(SurfaceModule):
    """Trains a ``SpaceTimeGP`` with Adam. Each step draws a few small blocks from its batch, and descends their loss.

    A batch is images with NaN where missing, or ``Surfaces``, paired with their (b,) times as numbers. Dates inform
    each other only within a batch, so give it a long stretch or the whole record. About 150 steps are enough.
    It logs ``log_likelihood``, ``val_log_likelihood`` and ``test_log_likelihood``, each per reading of the blocks.

    Args:
        model: is trained in place. A new one is first standardised, and takes its mean from the training data.
        learning_rate: holds for the first half of the trainer's steps, and then falls to zero.
        random_state: seeds the blocks.

    Examples:
        >>> from lightning import Trainer
        >>> from mssr_torch import NodalBasisLayer, SpaceTimeGP
        >>> data = torch.utils.data.TensorDataset(torch.randn(10, 4, 6).cumsum(0), torch.arange(10))
        >>> model = SpaceTimeGP(NodalBasisLayer((6, 4), bounds=((1, 6), (1, 4))))
        >>> Trainer(max_steps=3, barebones=True).fit(GPModule(model), torch.utils.data.DataLoader(data, 10))
        >>> model.step
        1.0
    """

    algorithm = "adam"
    model: GradientModel

    def __init__(
        self, model: GradientModel | Mapping[str, Any], learning_rate: float = LEARNING_RATE, random_state: int = 0
    ) -> None:
        check_number("learning_rate", learning_rate)
        super().__init__(model, random_state)
        self._check_model()
        self.learning_rate = learning_rate
        self._stage = Stage("Adam", sys.maxsize, final=True)
        self._progress = Progress()
        self._pass_total = 0.0
        self._pass_readings = 0

    def _check_model(self) -> None:
        if not isinstance(self.model, GradientModel):
            raise SettingError("model", type(self.model).__name__, "a SpaceTimeGP")

    @classmethod
    def of_stage(cls, model: Any, data: Prebuilt, stage: Stage, progress: Progress, learning_rate: float) -> "GPModule":
        """A module for one stage of a recipe, which goes on from ``progress``."""
        module = cls(model, learning_rate)
        module.data = data
        module._stage = stage
        module._progress = progress
        return module

    @property
    def stage(self) -> Stage:
        return self._stage

    @property
    def progress(self) -> Progress:
        return self._progress

    @property
    def n_items(self) -> int:
        return max(1, self._pass_readings)

    def _optimiser(self, fused: bool) -> torch.optim.Optimizer:
        learned = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        return torch.optim.Adam(learned, self.learning_rate, BETAS, fused=fused)

    def configure_optimizers(self) -> Any:
        optimiser = self._optimiser(fused=self.device.type in ("cpu", "cuda"))
        planned = self.trainer.estimated_stepping_batches if self.data is None else self.stage.max_iter * len(self.data)
        taken = 0 if self.data is None else self.progress.n_updates
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, partial(_share_of_rate, taken, planned))
        if self.data is not None and self.progress.optimiser is not None:
            optimiser.load_state_dict(self.progress.optimiser)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    # Training

    def on_train_start(self) -> None:
        if not self.model.is_blank or self.data is not None:
            return
        processes = self._processes()
        sample = starting_series(self.trainer, self.model, MAX_STARTING_VALUES, processes)
        self.model.load_state_dict(processes.once(partial(self._started, sample)))

    def _started(self, sample: Dated | None) -> dict[str, Tensor]:
        assert sample is not None
        model = self.model.clone().cpu()
        model.start_from(*sample)
        return model.state_dict()

    def on_train_epoch_start(self) -> None:
        self._pass_total = 0.0
        self._pass_readings = 0

    def _blocks(self, batch: Any, batch_idx: int, loader: Any, seed: int) -> Any:
        """Random blocks of all the processes' batches together, and the same on each, since a shard skips dates."""
        own = Dated.of(batch, self.model).take(genuine_rows(loader, batch_idx))
        whole = Dated.cat(self._processes().gather([own]))
        if not len(whole.surfaces.values):
            return None
        return self.model.minibatch(*whole, seed=self.random_state * 2**32 + seed)

    def _log_likelihood(self, blocks: Any) -> tuple[Tensor, int]:
        """That of this process's share of the blocks, in the user's units; and the readings in the share."""
        processes = self._processes()
        share = blocks[processes.rank :: processes.size]
        if not len(share):  # it must still take part in the gradient's sum
            return 0 * self.model.log_likelihood(blocks[:1]).sum(), 0
        n_readings = int(share.counts.sum())
        return self.model.log_likelihood(share).sum() - n_readings * self.model.scale.log(), n_readings

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        trainer = self.trainer
        processes = self._processes()
        blocks = batch
        if self.data is None:
            seed = trainer.fit_loop.epoch_loop.total_batch_idx
            blocks = self._blocks(batch, batch_idx, trainer.train_dataloader, seed)
        if blocks is None:  # a batch without readings
            loss = 0 * torch.stack([parameter.sum() for parameter in self.model.parameters()]).sum()
        else:
            own = self._log_likelihood(blocks)[0]
            n_readings = int(blocks.counts.sum())
            self._record(own.detach().double().clone(), n_readings)
            loss = -own * processes.size / n_readings  # DDP averages the gradients
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._end_pass()
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [parameter.grad for parameter in self.model.parameters() if parameter.grad is not None]
        processes = self._processes()
        if self.data is not None and processes.size > 1:  # a recipe's stages run without DDP's wrapper
            processes.add_up(gradients)
            torch._foreach_div_(gradients, processes.size)
        for gradient in gradients:
            gradient.nan_to_num_(0, 0, 0)  # one bad block must not end the fit

    def _record(self, total: Tensor, n_readings: int) -> None:
        self._processes().add_up([total])
        self._pass_total += float(total)
        self._pass_readings += n_readings
        self.progress.n_updates += 1
        self.progress.step_scores.append(float(total) / n_readings)

    def _end_pass(self) -> None:
        progress = self.progress
        progress.n_iter += 1
        progress.objectives.append(self._pass_total)
        progress.log_likelihoods.append(self._pass_total)
        # Every process holds the same figure; under the estimators, not all of them have the same callbacks.
        self._log("log_likelihood", self._pass_total / self.n_items, sync=self.data is None)
        if self.data is not None:
            progress.converged = progress.latest_gain(len(self.data)) <= self.stage.tol
            progress.done = progress.n_iter >= self.stage.max_iter
            self.trainer.should_stop |= progress.done

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.data is not None and batch_idx + 1 == len(self.data):
            self.progress.optimiser = None if self.progress.done else self.trainer.optimizers[0].state_dict()

    # Scoring and filling

    def _score(self, batch: Any, batch_idx: int, loader: Any) -> dict[str, tuple[float, int]]:
        blocks = self._blocks(batch, batch_idx, loader, batch_idx)  # the same blocks in every epoch
        total, n_readings = (0.0, 0) if blocks is None else self._log_likelihood(blocks)
        return {"log_likelihood": (float(total), n_readings)}

    def forward(self, batch: Any) -> Tensor:
        """The posterior mean of a batch: shaped like its images, or (b, u) at the distinct points of ``Surfaces``."""
        self._check_fitted()
        if self.predictor is None:
            return self._posterior_mean(batch)
        return self.predictor(*unpacked(batch))

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"learning_rate": self.learning_rate}


class NetworkModule(GPModule):
    """The same training for a quantile network, whose minibatches an estimator has built."""

    algorithm = "network"

    def _check_model(self) -> None:
        """Any module with a ``log_likelihood`` of its minibatches will do."""

    def _optimiser(self, fused: bool) -> torch.optim.Optimizer:
        weights, biases = ([own for own in self.model.parameters() if own.ndim == ndim] for ndim in (2, 1))
        groups: Any = [
            {"params": weights, "weight_decay": self.model.weight_decay},
            {"params": biases, "weight_decay": 0},
        ]
        return torch.optim.AdamW(groups, self.learning_rate, BETAS, fused=fused)

    def setup(self, stage: str) -> None:
        """The estimator has settled the precision."""

    def on_train_start(self) -> None:
        """The network has been given its start."""


def _share_of_rate(taken: int, planned: float, step: int) -> float:
    """Level for the first half, and then down to nothing, which averages out the blocks' noise."""
    if planned <= 0 or math.isinf(planned):
        return 1.0
    return min(1.0, max(0.0, 2 * (1 - (taken + step) / planned)))
