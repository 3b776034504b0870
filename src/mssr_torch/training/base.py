"""What the two LightningModules share, and what callbacks may ask of either."""

import atexit
import io
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from mssr_torch.checkpoints import formats, migrations
from mssr_torch.errors import InputError, SettingError, check_number
from mssr_torch.execution.batches import Batches, Prebuilt
from mssr_torch.execution.processes import Processes
from mssr_torch.models import GradientModel, SurfaceModel
from mssr_torch.plain import EXTRA_STATE, decode, encode, prefixed, state_of
from mssr_torch.predictors import Predictor
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.items import unpacked
from mssr_torch.surfaces.tensors import TensorForm
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import Stage

# As many readings as a recipe's searches would look at.
MAX_STARTING_VALUES = 20_000_000


def _leave_process_group() -> None:
    """Gloo's threads can abort a process that ends while they live. Lightning ends only NCCL's."""
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


class SurfaceModule(LightningModule):
    """Trains ``model`` in place, from the user's loader or from a recipe's own minibatches.

    Attributes:
        data: those minibatches, where an estimator drives the module.
        predictor: where it was opened from a ``model.ckpt``, all that the estimator answers with.
        record: what a checkpoint needs to open as that estimator.
    """

    #: How it trains, which names its curves in TensorBoard.
    algorithm: ClassVar[str]
    model: Any

    def __init__(self, model: SurfaceModel | Mapping[str, Any], random_state: int = 0) -> None:
        super().__init__()
        check_number("random_state", random_state, whole=True, least=0)
        self.model = SurfaceModel.blank(migrations.completed(dict(model))) if isinstance(model, Mapping) else model
        self.random_state = random_state
        self.data: Batches | Prebuilt | None = None
        self.part = ""  # of the estimator's fit that this stage belongs to
        self.scores: dict[str, float] = {}  # of the model as it is now, where an estimator's fit is watched
        self.classes: list[Any] = []
        self.predictor: Predictor | None = None
        self.record: dict[str, Any] | None = None
        self.register_load_state_dict_post_hook(type(self)._share_model)
        self._scores: dict[int, dict[str, Tensor]] = {}  # by loader and name: a sum and a count

    @property
    def stage(self) -> Stage:
        raise NotImplementedError

    @property
    def progress(self) -> Progress:
        raise NotImplementedError

    @property
    def n_items(self) -> int:
        """What a pass's log-likelihood is divided by when it is shown: its surfaces, or its readings."""
        raise NotImplementedError

    def release(self) -> None:
        """Trainer and module refer to each other, and would hold the data until the next garbage collection."""
        del self.data, self.model

    def train_dataloader(self) -> Any:
        return super().train_dataloader() if self.data is None else self.data.loader()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """The model prepares a batch on its own device, so batches stay where they are."""
        return batch

    def _processes(self) -> Processes:
        return Processes(self.global_rank, self.trainer.world_size, self.trainer.num_devices)

    def setup(self, stage: str) -> None:
        """Half precision is refused here, before Lightning would round the model to it."""
        if self.trainer.precision in ("16-true", "bf16-true") or self.model.means.element_size() < 4:
            raise SettingError("precision", self.trainer.precision, "32-true, 64-true or a mixed precision")
        if self.trainer.world_size > 1:
            atexit.unregister(_leave_process_group)
            atexit.register(_leave_process_group)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Apple's GPUs lack float64, which the models need, so there it stays on the CPU."""
        devices = [kwargs.get("device"), *args[:1]]
        if any(isinstance(device, str | torch.device) and torch.device(device).type == "mps" for device in devices):
            warnings.warn("MPS has no float64, so the model stays on the CPU", UserWarning, stacklevel=2)
            return self
        return super().to(*args, **kwargs)

    def _check_fitted(self) -> None:
        if self.model.is_blank:
            raise InputError("the model has not been fitted: call trainer.fit, or load a checkpoint")

    def _log(self, name: str, value: float, sync: bool = True) -> None:
        self.log(name, value, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, sync_dist=sync)

    # Scoring

    def _score(self, batch: Any, batch_idx: int, loader: Any) -> dict[str, tuple[float, int]]:
        """For each metric, its sum over this process's batch, and over how many items."""
        raise NotImplementedError

    def _add_scores(self, batch: Any, batch_idx: int, loaders: Any, dataloader_idx: int) -> None:
        self._check_fitted()
        loaders = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
        several = isinstance(loaders, list | tuple) and dataloader_idx < len(loaders)
        sums = self._scores.setdefault(dataloader_idx, {})
        for name, pair in self._score(batch, batch_idx, loaders[dataloader_idx] if several else loaders).items():
            sums[name] = sums.get(name, 0) + torch.tensor(pair, dtype=torch.float64, device=self.device)

    def _log_scores(self, prefix: str) -> None:
        """Lightning's own mean over processes is inexact where their shards differ in size."""
        scores = self._scores
        self._scores = {}
        for k, sums in scores.items():
            sums = {name: pair.clone() for name, pair in sums.items()}  # out of inference mode
            self._processes().add_up(list(sums.values()))
            suffix = f"/dataloader_idx_{k}" if len(scores) > 1 else ""
            for name, (total, count) in sums.items():
                if count:
                    self._log(f"{prefix}_{name}{suffix}", float(total / count))

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if not (self.trainer.sanity_checking and self.model.is_blank):
            self._add_scores(batch, batch_idx, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._add_scores(batch, batch_idx, self.trainer.test_dataloaders, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _posterior_mean(self, batch: Any) -> Tensor:
        """Of a batch with its times: shaped like its images, or (b, u) at the distinct points of ``Surfaces``."""
        x, times = unpacked(batch)
        surfaces = self.model.as_surfaces(as_floats(x) if isinstance(x, np.ndarray) else x)
        mean = self.model.condition(surfaces, times).mean(surfaces.sites)
        return mean if surfaces.grid is None else surfaces.grid.arrange(mean)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch)

    # A state_dict alone must restore a fit, since that is all that comes back from spawned processes.

    def get_extra_state(self) -> Tensor:
        return encode({"classes": self.classes})

    def set_extra_state(self, state: Tensor) -> None:
        self.classes = decode(state)["classes"]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if f"{prefix}model.means" in state_dict and f"{prefix}model.{EXTRA_STATE}" not in state_dict:
            earlier = {name: state_dict.pop(prefix + name) for name in state_of(state_dict, prefix)}
            state_dict.update(prefixed(prefix, migrations.module_state(earlier, self.model.outline())))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _share_model(self, *_: Any) -> None:
        """Training must move the model that the predictor answers with."""
        if self.predictor is not None:
            self.model = self.predictor.model

    # Checkpoints hold plain values and tensors alone, so that they open with ``weights_only=True``.

    def stand_for(self, record: dict[str, Any] | None) -> None:
        """Take the record of the estimator whose model this is, and its classes."""
        self.record = record
        if record is not None and record["arrays"]["classes_"] is not None:
            self.classes = record["arrays"]["classes_"]["values"]

    def _arguments(self) -> dict[str, Any]:
        """Those of ``__init__`` beside the model."""
        return {"random_state": self.random_state}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arguments = self._arguments() | {"model": self.model.outline()}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {**self.hparams, **arguments}
        header = {"version": migrations.TRAINER_VERSION, "algorithm": self.algorithm}
        checkpoint["mssr_torch"] = header | {"classes": self.classes, "estimator": self.record}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if formats.is_model_file(checkpoint):
            checkpoint.update(self._of_model_file(checkpoint))
        if "mssr_torch" not in checkpoint:
            raise InputError(f"this is no checkpoint of {type(self).__name__}")
        checkpoint.update(migrations.upgraded_trainers(checkpoint))
        self._check_algorithm(checkpoint["mssr_torch"]["algorithm"])
        state = state_of(checkpoint["state_dict"], "predictor.")
        self.predictor = Predictor.from_state(state) if state else None
        self.stand_for(checkpoint["mssr_torch"]["estimator"])
        if self.record is not None and (form := self.record.get("form")) is not None:
            self.model.form = TensorForm.from_spec(form)

    @classmethod
    def _check_algorithm(cls, algorithm: str) -> None:
        if algorithm != cls.algorithm:
            other = "EMModule" if algorithm == "em" else "GPModule"
            raise InputError(f"this is no checkpoint of {cls.__name__}: open it with {other}, or with mssr_torch.load")

    @classmethod
    def _of_model_file(cls, content: dict[str, Any]) -> dict[str, Any]:
        """A ``model.ckpt`` as the checkpoint of a module that answers with its predictor."""
        record = dict(migrations.upgraded(content))
        if "state_dict" not in record:
            raise InputError("this checkpoint holds only a basis: open it with mssr_torch.load")
        predictor = Predictor.from_state(record.pop("state_dict"))
        algorithm = "adam" if isinstance(predictor.model, GradientModel) else "em"
        cls._check_algorithm(algorithm)
        module = cls(predictor.model)
        module.predictor = predictor
        module.stand_for(record)
        checkpoint = formats.untrained() | {"format": None, "state_dict": module.state_dict()}
        module.on_save_checkpoint(checkpoint)
        return checkpoint

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        """Open a Trainer's checkpoint, or a ``model.ckpt``, whose ``predictor`` then gives the module's answers.

        Args:
            checkpoint_path: the file.
            *args, **kwargs: Lightning's own.

        Returns:
            The module.
        """
        content = None
        if isinstance(checkpoint_path, str | Path):
            with suppress(InputError):  # Lightning opens more kinds of file, and says what is wrong with the others
                content = formats.read(Path(checkpoint_path))
        if content is not None:
            content = cls._of_model_file(content) if formats.is_model_file(content) else content
            content = migrations.upgraded_trainers(content)
            cls._check_algorithm(content["mssr_torch"]["algorithm"])
            checkpoint_path = io.BytesIO()
            torch.save(content, checkpoint_path)
            checkpoint_path.seek(0)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)
