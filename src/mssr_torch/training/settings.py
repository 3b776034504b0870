"""The parameters that say how and where training runs, whatever the model."""

import os
import re
from dataclasses import dataclass
from typing import Literal

import torch

from mssr_torch.errors import Auto, SettingError, check_choice, check_number, is_auto

DEFAULT_CACHE = "640MB"
# A kernel's parameters are logarithms, so a step changes each by about a tenth.
LEARNING_RATE = 0.12


@dataclass(kw_only=True, eq=False, repr=False)
class TrainerSettings:
    """``docs/reference.md`` describes each."""

    max_iter: int = 200
    tol: float | Auto = "auto"
    accelerate: bool = True
    stepwise: bool = False
    batch_size: int | Auto = "auto"
    memory_budget: int | str = "auto"
    accelerator: Literal["cpu", "cuda", "gpu", "auto"] = "cpu"
    devices: int = 1
    num_nodes: int = 1
    checkpoint_dir: str | os.PathLike[str] | None = None

    def check_training(self) -> None:
        device_type(self.accelerator)
        for key in ("accelerate", "stepwise"):
            check_choice(key, getattr(self, key), (True, False))
        for key in ("max_iter", "devices", "num_nodes"):
            check_number(key, getattr(self, key), whole=True, least=1)
        check_number("batch_size", self.batch_size, whole=True, least=1, auto=True)
        check_number("tol", self.tol, least=0, auto=True)
        parse_bytes(self.memory_budget)


def device_type(accelerator: str) -> str:
    """``"cpu"`` or ``"cuda"``. Apple's GPUs lack float64, which the models need, so they do not count."""
    check_choice("accelerator", accelerator, ("cpu", "cuda", "gpu", "auto"))
    if accelerator == "auto":
        return "cuda" if torch.cuda.device_count() else "cpu"
    return "cpu" if accelerator == "cpu" else "cuda"


def device_of(accelerator: str, devices: int = 1, rank: int = 0) -> torch.device:
    """The device of one among that many processes on a machine."""
    if device_type(accelerator) == "cpu":
        return torch.device("cpu")
    if torch.cuda.device_count() < devices:
        raise SettingError("accelerator", accelerator, f"only cpu here: torch sees {torch.cuda.device_count()} GPUs")
    return torch.device("cuda", rank % devices)


def parse_bytes(size: int | str, auto: str = DEFAULT_CACHE) -> int:
    """A number of bytes, or text such as ``"500MB"``."""
    size = auto if is_auto(size) else size
    match = re.fullmatch(r"(\d+\.?\d*(?:E\+?\d+)?)\s*([KMGT]?)I?B?", str(size).strip().upper())
    if not match:
        raise SettingError("memory_budget", size, "auto, a number of bytes, or a size such as 500MB or 2GB")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))
