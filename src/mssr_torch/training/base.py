"""What the two LightningModules share, and what callbacks may ask of either."""

import json
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from mssr_torch.errors import InputError, SettingError, check_number
from mssr_torch.models import SurfaceModel
from mssr_torch.models.link import link_from_spec
from mssr_torch.training.batches import Batches, Prebuilt
from mssr_torch.training.processes import Processes
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import Stage

# As many readings as a recipe's searches would look at.
MAX_STARTING_VALUES = 20_000_000
CHECKPOINT_VERSION = 1


class SurfaceModule(LightningModule):
    """Trains ``model`` in place, from the user's loader or from a recipe's own minibatches.

    Attributes:
        data: those minibatches, where an estimator drives the module.
    """

    #: How it trains, which names its curves in TensorBoard.
    algorithm: ClassVar[str]
    model: Any

    def __init__(self, model: SurfaceModel | Mapping[str, Any], random_state: int) -> None:
        super().__init__()
        check_number("random_state", random_state, whole=True, least=0)
        self.model = SurfaceModel.blank(model) if isinstance(model, Mapping) else model  # from a checkpoint
        self.random_state = random_state
        self.data: Batches | Prebuilt | None = None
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

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch)

    # A state_dict alone must restore a fit, since that is all that comes back from spawned processes.

    def _learned_form(self) -> dict[str, Any]:
        """What a fit settles beside the tensors, as plain values."""
        return {"link": self.model.link.spec()}

    def _take_form(self, form: dict[str, Any]) -> None:
        self.model.link = link_from_spec(form["link"])

    def get_extra_state(self) -> Tensor:
        """As bytes, so that a ``state_dict`` holds only tensors."""
        return torch.tensor(list(json.dumps(self._learned_form()).encode()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        self._take_form(json.loads(bytes(state.tolist())))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        state_dict.setdefault(f"{prefix}_extra_state", self.get_extra_state())  # the first releases saved none
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    # Checkpoints hold plain values and tensors alone, so that they open with ``weights_only=True``.

    def _describe(self, checkpoint: dict[str, Any], arguments: dict[str, Any], **state: Any) -> None:
        """Add what ``load_from_checkpoint`` needs."""
        arguments = arguments | {"model": self.model.outline(), "random_state": self.random_state}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {**self.hparams, **arguments}
        checkpoint["mssr_torch"] = {"version": CHECKPOINT_VERSION, "algorithm": self.algorithm, **state}

    def _saved_model(self, checkpoint: dict[str, Any], module: str) -> Any:
        """A blank model like the checkpoint's, which must be one of that ``module`` and of this basis."""
        header = checkpoint.get("mssr_torch", {})
        if not header or header.get("algorithm", "em") != self.algorithm:
            raise InputError(f"this is no checkpoint of {module}")
        if header.get("version") != CHECKPOINT_VERSION:
            raise InputError("this checkpoint is from a newer release: upgrade mssr-torch")
        saved = SurfaceModel.blank(checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]["model"])
        if repr(saved.basis.plane) != repr(self.model.basis.plane):
            raise InputError(f"the checkpoint's basis is {saved.basis}, but the model's is {self.model.basis}")
        return saved
