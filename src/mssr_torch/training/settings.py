"""The parameters that say how and where training runs, whatever the model."""

import os
import re
from dataclasses import dataclass
from typing import Literal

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
    accelerator: Literal["cpu", "cuda"] = "cpu"
    devices: int = 1
    num_nodes: int = 1
    checkpoint_dir: str | os.PathLike[str] | None = None

    def check_training(self) -> None:
        check_choice("accelerator", self.accelerator, ("cpu", "cuda"))
        for key in ("accelerate", "stepwise"):
            check_choice(key, getattr(self, key), (True, False))
        for key in ("max_iter", "devices", "num_nodes"):
            check_number(key, getattr(self, key), whole=True, least=1)
        check_number("batch_size", self.batch_size, whole=True, least=1, auto=True)
        check_number("tol", self.tol, least=0, auto=True)
        parse_bytes(self.memory_budget)


def parse_bytes(size: int | str, auto: str = DEFAULT_CACHE) -> int:
    """A number of bytes, or text such as ``"500MB"``."""
    size = auto if is_auto(size) else size
    match = re.fullmatch(r"(\d+\.?\d*(?:E\+?\d+)?)\s*([KMGT]?)I?B?", str(size).strip().upper())
    if not match:
        raise SettingError("memory_budget", size, "auto, a number of bytes, or a size such as 500MB or 2GB")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))
