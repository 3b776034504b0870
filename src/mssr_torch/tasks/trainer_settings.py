"""Lightning's own names under ``trainer``, as the settings that they mean here."""

from typing import Any

import torch
from omegaconf import DictConfig, open_dict

from mssr_torch.errors import SettingError, check_choice, check_number
from mssr_torch.training.settings import device_type

_DTYPES = {"32": "float32", "32-true": "float32", "64": "float64", "64-true": "float64"}
# Each accepts the values that describe how a fit runs anyway.
_ALREADY_SO: dict[str, tuple[Any, ...]] = {
    "strategy": ("auto", "ddp"),
    "deterministic": (True, False, "warn"),
    "check_val_every_n_epoch": (1,),
    "accumulate_grad_batches": (1,),
    "enable_model_summary": (False,),
}
_OURS = {
    "default_root_dir": "use output_dir",
    "logger": "use logger=tensorboard or logger=csv",
    "callbacks": "use callbacks=checkpoint or callbacks=early_stopping",
    "enable_checkpointing": "model.ckpt is always written, and callbacks=checkpoint saves each epoch",
    "fast_dev_run": "use model.effort=quick",
    "max_time": "use model.effort or trainer.max_epochs",
    "max_steps": "EM takes one step an epoch, so use trainer.max_epochs",
    "min_steps": "use model.tol=0 with trainer.max_epochs",
    "min_epochs": "use model.tol=0 with trainer.max_epochs",
    "limit_train_batches": "use model.effort=quick, or trainer.stepwise=true",
    "log_every_n_steps": "every epoch is logged",
    "gradient_clip_val": "EM takes no gradients, and model.shrinkage steadies it",
}


def translate(config: DictConfig) -> None:
    """Rewrite the config in place, so that it holds only our names. A saved config then holds what was run."""
    trainer = config.trainer
    with open_dict(trainer):
        if (epochs := trainer.pop("max_epochs", None)) not in (None, -1):
            check_number("trainer.max_epochs", epochs, whole=True, least=1)
            config.model.max_iter = epochs
        if (precision := trainer.pop("precision", None)) is not None:
            if str(precision) not in _DTYPES:
                why = "32-true or 64-true, like trainer.dtype: the factorisations do not survive half precision"
                raise SettingError("trainer.precision", precision, why)
            trainer.dtype = _DTYPES[str(precision)]
        for name in _ALREADY_SO.keys() & trainer.keys():
            check_choice(f"trainer.{name}", trainer.pop(name), _ALREADY_SO[name])
        for name in _OURS.keys() & trainer.keys():
            raise SettingError(f"trainer.{name}", trainer[name], f"nothing here: {_OURS[name]}")
        trainer.enable_progress_bar = trainer.get("enable_progress_bar", True)
    check_choice("trainer.enable_progress_bar", trainer.enable_progress_bar, (True, False))
    trainer.devices = _count(trainer.devices, device_type(trainer.accelerator))


def _count(devices: Any, kind: str) -> Any:
    """The number of processes that Lightning's ``devices`` stands for."""
    if devices in ("auto", -1):
        return max(1, torch.cuda.device_count()) if kind == "cuda" else 1
    if isinstance(devices, str | int | float | None):
        return devices
    if list(devices) != list(range(len(devices))):
        raise SettingError("trainer.devices", devices, "a number, or auto; CUDA_VISIBLE_DEVICES says which GPUs")
    return len(devices)
