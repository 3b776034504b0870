"""The user's Lightning callbacks and loggers, shared out over the many Trainers of one fit."""

from collections.abc import Iterable
from typing import Any

from lightning.pytorch import Callback, callbacks
from lightning.pytorch.loggers import Logger

from mssr_torch.errors import InputError, SettingError
from mssr_torch.training.callbacks import Metadata, ProgressBar, TensorBoardCurves
from mssr_torch.training.run import Stage

# These take decisions together with the other processes, so each process needs its own.
_COLLECTIVE = (callbacks.Checkpoint, callbacks.EarlyStopping)
# These would cut a search short, flood the screen or miss a logger, so they follow only the last run of EM.
_FINAL_ONLY = (*_COLLECTIVE, Metadata, callbacks.ProgressBar, callbacks.ModelSummary, callbacks.DeviceStatsMonitor)
# Lightning resumes from any "hpc_ckpt" in its root folder under SLURM, so that must not be the user's.
ROOT_FOLDER = "mssr_logs"


class Observers:
    """``record`` describes the estimator to the checkpoints that the callbacks write."""

    def __init__(
        self, watching: Callback | Iterable[Callback] | None = None, logger: Any = None, record: Any = None
    ) -> None:
        self.record = record
        self.callbacks = _listed("callbacks", watching, Callback)
        self.loggers = _listed("logger", logger, Logger)

    @property
    def want_scores(self) -> bool:
        """Whether any of them could use more than the likelihood that training gives for free."""
        return bool(self.loggers) or any(not isinstance(callback, ProgressBar) for callback in self.callbacks)

    def of_helpers(self) -> "Observers":
        return Observers(
            [callback for callback in self.callbacks if isinstance(callback, _COLLECTIVE)], None, self.record
        )

    def callbacks_of(self, stage: Stage) -> list[Callback]:
        return [callback for callback in self.callbacks if stage.final or not isinstance(callback, _FINAL_ONLY)]

    def need_a_trainer(self, stage: Stage) -> bool:
        """The last run always has one. The package's own callbacks can follow the others without."""
        return stage.final or any(type(own) not in (ProgressBar, TensorBoardCurves) for own in self.callbacks_of(stage))

    def trainer_arguments(self, stage: Stage) -> dict[str, Any]:
        chosen = self.callbacks_of(stage)
        for callback in chosen:
            _check_monitor(callback, stage)
            if isinstance(callback, callbacks.EarlyStopping):  # a restart must not be judged by another's best
                callback.wait_count = 0
                callback.best_score = callback.best_score.new_tensor(float("inf" if callback.mode == "min" else "-inf"))
        return {
            "callbacks": chosen,
            "logger": (stage.final and self.loggers) or False,
            "enable_checkpointing": any(isinstance(callback, callbacks.Checkpoint) for callback in chosen),
            "enable_progress_bar": any(isinstance(callback, callbacks.ProgressBar) for callback in chosen),
            "enable_model_summary": False,
            "default_root_dir": ROOT_FOLDER,
        }


def _check_monitor(callback: Callback, stage: Stage) -> None:
    monitor = str(getattr(callback, "monitor", "")) if isinstance(callback, _COLLECTIVE) else ""
    if monitor.startswith("test_") or (monitor.startswith("val_") and stage.validation is None):
        raise InputError(
            f"{type(callback).__name__} monitors {monitor}, but this fit has no validation set: monitor "
            "log_likelihood with mode max, or fit an EMModule with a Trainer of your own"
        )


def _listed(key: str, given: Any, kind: type) -> list[Any]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else ([given] if given else [])
    for item in items:
        if not isinstance(item, kind):
            raise SettingError(key, item, f"instances of lightning.pytorch's {kind.__name__}")
    return items
