"""The LightningModule that fits a model by EM."""

import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mssr_torch.errors import InputError, SettingError, check_choice
from mssr_torch.execution.batches import UNLABELLED, Batches, Block, Prebuilt
from mssr_torch.execution.processes import Processes
from mssr_torch.models import EMModel
from mssr_torch.numerics.context import own_numerics
from mssr_torch.predictors import GroupPredictor
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.channels import ChannelGrid
from mssr_torch.surfaces.items import unpacked
from mssr_torch.training import validation
from mssr_torch.training.base import MAX_STARTING_VALUES, SurfaceModule
from mssr_torch.training.loaders import Label, Minibatch, genuine_rows, starting_sample
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import STARTERS, EMRun, Stage, Starter

# So many of the training surfaces show how a watched model is doing.
SCORED_SURFACES = 400


class EMModule(SurfaceModule):
    """Fits a ``MixtureSSR`` by EM. An epoch sums the statistics of all minibatches, and ends with one M-step.

    Batches are images (b, height, width) or (b, channels, height, width) with NaN where missing, likewise curves or
    volumes, or ``Surfaces``; each alone or paired with labels. For a model with covariates they are paired with those,
    (b, columns), or come in a dict with the key ``covariates``. It logs ``log_likelihood``, ``val_log_likelihood``
    and ``test_log_likelihood`` per surface, and with ``per_class`` also ``val_accuracy`` and ``test_accuracy``.

    Args:
        model: is fitted in place. A new one is first standardised and started from the training data, as the
            estimators would; one that has been fitted goes on from where it is.
        per_class: learn a mixture of ``model``'s size for each label. -1 marks an unlabelled surface, unless it is
            one of only two labels.
        random_state: seeds the start.

    Attributes:
        classes: with ``per_class``, the labels in the order of the predicted probabilities.

    Examples:
        >>> from lightning import Trainer
        >>> from mssr_torch import MixtureSSR, NodalBasisLayer
        >>> model = MixtureSSR(NodalBasisLayer((3, 3), bounds=((1, 6), (1, 6))), 2, "isotropic")
        >>> loader = torch.utils.data.DataLoader(torch.randn(40, 6, 6), batch_size=20)
        >>> Trainer(max_epochs=2, barebones=True).fit(EMModule(model), loader)
        >>> model.is_blank
        False
    """

    algorithm = "em"
    model: Any

    def __init__(self, model: EMModel | Mapping[str, Any], per_class: bool = False, random_state: int = 0) -> None:
        check_choice("per_class", per_class, (True, False))
        super().__init__(model, random_state)
        if not issubclass(type(self.model), EMModel):
            raise SettingError("model", type(self.model).__name__, "a MixtureSSR")
        if per_class and self.model.effects is not None:
            raise SettingError("per_class", True, "only False for a model with covariates, which finds its own classes")
        self.per_class = per_class
        self.classes = list(range(self.model.n_groups)) if per_class and not self.model.is_blank else []
        self.automatic_optimization = False
        # DDP refuses a module without parameters, and Lightning counts steps by an optimiser's.
        self.placeholder = nn.Parameter(torch.zeros(()))
        endless = Stage("EM", sys.maxsize, accelerate=True, final=True, extrapolate=False)
        self.run = EMRun(self.model, endless, Processes())
        self._starter = STARTERS.get(self.model.covariance_kind)
        self._whole_pass = False
        self._is_watched = False

    @classmethod
    def of_run(cls, run: EMRun, data: Batches | Prebuilt, is_watched: bool = False) -> "EMModule":
        """A module for one stage of a recipe. If it ``is_watched``, it scores its model after every epoch."""
        module = cls(run.result())
        module._is_watched = is_watched
        module.run = run
        module.data = data
        return module

    @property
    def stage(self) -> Stage:
        return self.run.stage

    @property
    def progress(self) -> Progress:
        return self.run.progress

    @property
    def n_items(self) -> int:
        return self.run.n_surfaces

    def release(self) -> None:
        super().release()
        del self.run

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.placeholder], lr=0.0)

    # Training

    def on_fit_start(self) -> None:
        self._watch()

    @torch.no_grad()
    def _watch(self) -> None:
        """Hold the model that the estimator would save now, and score it."""
        if not self._is_watched:
            return
        run = self.run
        model = self.model = run.result()
        if not isinstance(self.data, Batches):
            return
        run.validate()
        some = self.data.every(max(1, self.data.n_surfaces // SCORED_SURFACES))
        scores = {"train_log_likelihood": validation.log_likelihood(model, some)}
        accuracies = {"train_accuracy": validation.accuracy(model, some)}
        if run.stage.validation is not None and not run.progress.done:
            scores["val_log_likelihood"] = run.progress.validation[-1]
            accuracies["val_accuracy"] = validation.accuracy(model, run.stage.validation)
        self.scores = scores | {name: value for name, value in accuracies.items() if value is not None}

    def on_train_start(self) -> None:
        if self.data is not None:
            return
        processes = self.run.processes = self._processes()
        if not self.model.is_blank:
            return
        if self._starter is None:
            raise InputError(f"no recipe starts a {self.model.covariance_kind} covariance: set its means yourself")
        sample = starting_sample(self.trainer, self.model, self.per_class, MAX_STARTING_VALUES, processes)
        started, self.classes = processes.once(partial(self._started, self._starter, sample))
        self.model.become(started)

    def _started(self, starter: Starter, sample: tuple[Surfaces, list[Label]] | None) -> tuple[EMModel, list[Label]]:
        assert sample is not None
        surfaces, labels = sample
        self.classes = _classes_among(labels) if self.per_class else []
        codes = self._encode(labels) if self.per_class else None
        blank = self.model.clone().cpu()
        if isinstance(surfaces.grid, ChannelGrid) and not blank.basis.n_channels:
            blank = blank.with_channels(surfaces.grid.shape[0])
        return starter(blank, surfaces, codes, self.random_state), self.classes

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
            self._watch()
            for name, value in self.scores.items():
                self._log(name, value, sync=False)

    # Batches

    def _encode(self, labels: list[Label]) -> Tensor:
        codes = {UNLABELLED: UNLABELLED} | {label: code for code, label in enumerate(self.classes)}
        if getattr(self._trainer, "fast_dev_run", False):  # which started from too few to see every class
            codes = dict.fromkeys(labels, UNLABELLED) | codes
        for label in set(labels) - codes.keys():
            raise InputError(f"the label {label!r} is not among the training classes {self.classes}")
        return torch.tensor([codes[label] for label in labels], dtype=torch.long)

    def _blocks(self, batch: Any, batch_idx: int, loader: Any) -> list[Block]:
        """A user's batch by class, without the repeats that pad a process's shard."""
        minibatch = Minibatch.of(batch, self.model)
        size = len(minibatch.surfaces)
        labels = self._encode(minibatch.labels()) if self.per_class else torch.full((size,), UNLABELLED)
        labels = labels[genuine_rows(loader, batch_idx)]
        members = {label: (labels == label).nonzero()[:, 0] for label in labels.unique().tolist()}
        return [Block(self.model.design(minibatch.surfaces.take(rows), rows), h, rows) for h, rows in members.items()]

    # Scoring

    @own_numerics()
    def _score(self, batch: Any, batch_idx: int, loader: Any) -> dict[str, tuple[float, int]]:
        total = 0.0
        n_surfaces = n_right = n_labelled = 0
        for design, label, _ in self._blocks(batch, batch_idx, loader):
            joint = self.model.by_group(self.model.joint_log_prob(design, exact=False))
            scores = self.predictor.rule(design, exact=False) if isinstance(self.predictor, GroupPredictor) else joint
            n_surfaces += len(design)
            if label == UNLABELLED:
                total += float(joint.logsumexp(1).sum())
            else:
                total += float(joint[:, label].sum())
                n_right += int((scores.argmax(1) == label).sum())
                n_labelled += len(design)
        return {"log_likelihood": (total, n_surfaces), "accuracy": (n_right, n_labelled)}

    def forward(self, batch: Any) -> Tensor:
        """(b, classes) probabilities with ``per_class``, and otherwise the (b, g) responsibilities.

        A module from a ``model.ckpt`` answers as its estimator does: with probabilities, fills or scores.
        """
        self._check_fitted()
        x, targets = unpacked(batch)
        x = as_floats(x) if isinstance(x, np.ndarray) else x
        if self.model.kind == "mixture" and self.model.effects is not None:
            x = Minibatch.of(batch, self.model).surfaces
        if isinstance(self.predictor, GroupPredictor):
            return self.predictor(x).exp()
        if self.predictor is not None:
            return self.predictor(x, targets if self.model.relates_dates else None)
        if self.model.kind != "mixture":
            return self._posterior_mean(batch)
        joint = self.model.joint_log_prob(x, exact=False)
        return (self.model.by_group(joint) if self.per_class else joint).softmax(1).to(self.model.means.dtype)

    # Checkpoints

    def stand_for(self, record: dict[str, Any] | None) -> None:
        super().stand_for(record)
        if record is not None and self.model.kind == "mixture" and (self.classes or self.model.n_groups > 1):
            self.per_class = True
            self.classes = self.classes or list(range(self.model.n_groups))

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"per_class": self.per_class}

    def _share_model(self, *_: Any) -> None:
        super()._share_model()
        if self.data is None:
            self.run.model = self.model


def _classes_among(labels: list[Label]) -> list[Label]:
    known = set(labels) - {UNLABELLED}
    are_signs = len(known) == 1 and not any(isinstance(label, str) for label in known)
    return sorted(set(labels) if are_signs else known)
