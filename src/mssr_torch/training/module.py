"""The LightningModule through which every model is fitted."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from mssr_torch.errors import InputError, SettingError, check_choice, check_number
from mssr_torch.models import MixtureSSR
from mssr_torch.models.numerics import own_numerics
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.channels import ChannelGrid
from mssr_torch.training.batches import UNLABELLED, Batches, Block, Prebuilt
from mssr_torch.training.loaders import Label, Minibatch, genuine_items, starting_sample
from mssr_torch.training.processes import Processes
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import EMRun, Stage

#: From a blank model, surfaces, their (n,) classes if each gets a mixture, and a seed, to a model for EM to go on from.
Starter = Callable[[MixtureSSR, Surfaces, Tensor | None, int], MixtureSSR]
#: By the kind of covariance. Each recipe registers its own, so this layer need know none.
STARTERS: dict[str, Starter] = {}

# As many readings as a recipe's searches would look at.
MAX_STARTING_VALUES = 20_000_000
CHECKPOINT_VERSION = 1


class EMModule(LightningModule):
    """Fits a ``MixtureSSR`` by EM. An epoch sums the statistics of all minibatches, and ends with one M-step.

    Batches are images (b, height, width) or (b, channels, height, width) with NaN where missing, likewise curves or
    volumes, or ``Surfaces``; each alone or paired with labels. It logs ``log_likelihood``, ``val_log_likelihood``
    and ``test_log_likelihood`` per surface, and with ``per_class`` also ``val_accuracy`` and ``test_accuracy``.

    Args:
        model: is fitted in place. A new one is first standardised and started from the training data, as the
            estimators would; one that has been fitted goes on from where it is.
        per_class: learn a mixture of ``model``'s size for each label. -1 marks an unlabelled surface.
        random_state: seeds the start.

    Attributes:
        classes: with ``per_class``, the labels in the order of the predicted probabilities.
    """

    def __init__(self, model: MixtureSSR | Mapping[str, Any], per_class: bool = False, random_state: int = 0) -> None:
        super().__init__()
        check_choice("per_class", per_class, (True, False))
        check_number("random_state", random_state, whole=True, least=0)
        model = MixtureSSR.blank(model) if isinstance(model, Mapping) else model  # from a checkpoint
        if not isinstance(model, MixtureSSR):
            raise SettingError("model", type(model).__name__, "a MixtureSSR")
        self.model, self.per_class, self.random_state = model, per_class, random_state
        self.classes: list[Label] = list(range(model.n_groups)) if per_class and not model.is_blank else []
        self.automatic_optimization = False
        # DDP refuses a module without parameters, and Lightning counts steps by an optimiser's.
        self.placeholder = nn.Parameter(torch.zeros(()))
        #: The estimators' own cached minibatches, where they drive the module.
        self.data: Batches | Prebuilt | None = None
        self.run = EMRun(model, Stage("EM", sys.maxsize, accelerate=True, final=True, extrapolate=False), Processes())
        self._starter = STARTERS.get(model.covariance.kind)
        self._whole_pass = False
        self._scores: dict[int, Tensor] = {}  # by loader: the sum and count of log-likelihoods, then of right labels

    @classmethod
    def of_run(cls, run: EMRun, data: Batches | Prebuilt) -> "EMModule":
        """A module for one stage of a recipe."""
        module = cls(run.model)
        module.run, module.data = run, data
        return module

    @property
    def stage(self) -> Stage:
        return self.run.stage

    @property
    def progress(self) -> Progress:
        return self.run.progress

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.placeholder], lr=0.0)

    def train_dataloader(self) -> Any:
        return super().train_dataloader() if self.data is None else self.data.loader()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Designs are built on the device, so batches stay where they are."""
        return batch

    # Training

    def _processes(self) -> Processes:
        return Processes(self.global_rank, self.trainer.world_size, self.trainer.num_devices)

    def on_train_start(self) -> None:
        if self.model.means.dtype not in (torch.float32, torch.float64):
            raise SettingError("precision", self.trainer.precision, "32-true, 64-true or a mixed precision")
        if self.data is None:
            self.run.processes = self._processes()
            if self.model.is_blank:
                self._start()

    def _start(self) -> None:
        starter, processes, trainer = self._starter, self.run.processes, self.trainer
        if starter is None:
            raise InputError(f"no recipe starts a {self.model.covariance.kind} covariance: set its means yourself")
        sample = starting_sample(
            trainer.train_dataloader,
            self.model.basis.plane.dim,
            self.per_class,
            trainer.num_training_batches,
            MAX_STARTING_VALUES,
            processes,
        )

        def start() -> tuple[MixtureSSR, list[Label]]:
            assert sample is not None
            surfaces, labels = sample
            self.classes = sorted(set(labels) - {UNLABELLED}) if self.per_class else []
            codes = self._encode(labels) if self.per_class else None
            blank = self.model.clone().cpu()
            if isinstance(surfaces.grid, ChannelGrid) and not blank.basis.n_channels:
                blank = blank.with_channels(surfaces.grid.shape[0])
            return starter(blank, surfaces, codes, self.random_state), self.classes

        started, self.classes = processes.once(start)
        self.model.become(started)

    def on_train_epoch_start(self) -> None:
        self.run.begin_pass()

    @torch.no_grad()
    @own_numerics()
    def training_step(self, batch: Any, batch_idx: int) -> None:
        trainer = self.trainer
        if batch_idx == 0:
            self._whole_pass = True
        self.run.add(batch if self.data is not None else self._blocks(batch, batch_idx, trainer.train_dataloader))
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            # Resuming in mid-epoch replays only part of the data, which must not move the model.
            log_likelihood = self.run.end_pass(update=self._whole_pass)
            self._whole_pass = False
            optimiser: Any = self.optimizers()
            optimiser.step()
            trainer.should_stop |= self.progress.done
            # Every process holds the same figure; under the estimators, not all of them have the same callbacks.
            self._log("log_likelihood", log_likelihood, sync=self.data is None)

    def _log(self, name: str, value: float, sync: bool = True) -> None:
        self.log(name, value, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, sync_dist=sync)

    # Batches

    def _encode(self, labels: list[Label]) -> Tensor:
        codes = {UNLABELLED: UNLABELLED} | {label: code for code, label in enumerate(self.classes)}
        for label in set(labels) - codes.keys():
            raise InputError(f"the label {label!r} is not among the training classes {self.classes}")
        return torch.tensor([codes[label] for label in labels], dtype=torch.long)

    def _blocks(self, batch: Any, batch_idx: int, loader: Any) -> list[Block]:
        """A user's batch by class, without the repeats that pad a process's shard."""
        minibatch = Minibatch.of(batch, self.model.basis.plane.dim)
        size, genuine = len(minibatch.surfaces), genuine_items(loader)
        labels = self._encode(minibatch.labels()) if self.per_class else torch.full((size,), UNLABELLED)
        labels = labels if genuine is None else labels[: max(0, genuine - batch_idx * loader.batch_sampler.batch_size)]
        members = {label: (labels == label).nonzero()[:, 0] for label in labels.unique().tolist()}
        return [Block(self.model.design(minibatch.surfaces.take(rows), rows), h, rows) for h, rows in members.items()]

    # Scoring

    def _check_fitted(self) -> None:
        if self.model.is_blank:
            raise InputError("the model has not been fitted: call trainer.fit, or load a checkpoint")

    @own_numerics()
    def _score(self, batch: Any, batch_idx: int, loaders: Any, dataloader_idx: int) -> None:
        self._check_fitted()
        loaders = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
        several = isinstance(loaders, list | tuple) and dataloader_idx < len(loaders)
        sums = self._scores.setdefault(dataloader_idx, torch.zeros(2, 2, dtype=torch.float64))
        for design, label, _ in self._blocks(batch, batch_idx, loaders[dataloader_idx] if several else loaders):
            joint = self.model.by_group(self.model.joint_log_prob(design, exact=False))
            total = (joint.logsumexp(1) if label == UNLABELLED else joint[:, label]).sum()
            right, labelled = (joint.argmax(1) == label).sum(), len(design) * (label != UNLABELLED)
            sums += sums.new_tensor([[total, len(design)], [right, labelled]])

    def _log_scores(self, prefix: str) -> None:
        """Lightning's own mean over processes is inexact where their shards differ in size."""
        scores, self._scores = self._scores, {}
        for k, sums in scores.items():
            sums = sums.to(self.device, copy=True)
            self._processes().add_up([sums])
            for name, (total, count) in zip(("log_likelihood", "accuracy"), sums.tolist(), strict=True):
                if count:
                    self._log(f"{prefix}_{name}" + f"/dataloader_idx_{k}" * (len(scores) > 1), total / count)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if not (self.trainer.sanity_checking and self.model.is_blank):
            self._score(batch, batch_idx, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(batch, batch_idx, self.trainer.test_dataloaders, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def forward(self, batch: Any) -> Tensor:
        """(b, classes) probabilities with ``per_class``, and otherwise the (b, g) responsibilities."""
        self._check_fitted()
        joint = self.model.joint_log_prob(Minibatch.of(batch, self.model.basis.plane.dim).surfaces, exact=False)
        return (self.model.by_group(joint) if self.per_class else joint).softmax(1).to(self.model.means.dtype)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch)

    # Checkpoints hold plain values and tensors alone, so that they open with ``weights_only=True``.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arguments = {"model": self.model.outline(), "per_class": self.per_class, "random_state": self.random_state}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {**self.hparams, **arguments}
        checkpoint["mssr_torch"] = {"version": CHECKPOINT_VERSION, "classes": self.classes}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (version := checkpoint.get("mssr_torch", {}).get("version")) != CHECKPOINT_VERSION:
            raise InputError(
                "this checkpoint is from a newer release: upgrade mssr-torch"
                if version
                else "this is no checkpoint of an EMModule"
            )
        saved = MixtureSSR.blank(checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]["model"])
        if repr(saved.basis.plane) != repr(self.model.basis.plane):
            raise InputError(f"the checkpoint's basis is {saved.basis}, but the model's is {self.model.basis}")
        self.model.become(saved.to(self.model.means.dtype))  # classes may have multiplied the components
        self.classes = checkpoint["mssr_torch"]["classes"]
