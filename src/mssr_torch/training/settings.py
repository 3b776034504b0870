"""The estimators' parameters, checked once."""

import math
import os
import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from mssr_torch.basis import Basis
from mssr_torch.errors import SettingError, check_choice
from mssr_torch.surfaces import Source, Surfaces

BASES = ("auto", "grid", "bspline", "mesh")
_CHOICES: dict[str, tuple[object, ...]] = {
    "covariance": ("learned", "isotropic"),
    "criterion": ("bic", "icl"),
    "init": ("auto", "kmeans", "graph", "random"),
    "dtype": ("auto", "float32", "float64"),
    "accelerator": ("cpu", "cuda"),
    "shared_noise": (True, False),
    "accelerate": (True, False),
    "stepwise": (True, False),
}


@dataclass(frozen=True)
class Settings:
    """See ``SurfaceEstimator`` for what each one means."""

    covariance: str
    basis: Any
    degree: Any
    nodes: Any
    bounds: Any
    n_components: Any
    max_components: int
    criterion: str
    init: str
    n_init: int
    kernel_range: Any
    noise: Any
    shrinkage: Any
    shared_noise: bool
    max_iter: int
    tol: Any
    accelerate: bool
    stepwise: bool
    batch_size: Any
    memory_budget: Any
    dtype: str
    accelerator: str
    devices: int
    num_nodes: int
    checkpoint_dir: Any

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            value = getattr(self, key)
            check_choice(key, value.item() if isinstance(value, np.generic) else value, choices)
        for key in ("max_components", "n_init", "max_iter", "devices", "num_nodes"):
            check_number(key, getattr(self, key), whole=True, least=1)
        for key in ("n_components", "batch_size", "degree"):
            check_number(key, getattr(self, key), whole=True, least=1, auto=True)
        for key in ("kernel_range", "noise", "shrinkage"):
            check_number(key, getattr(self, key), auto=True)
        check_number("tol", self.tol, least=0, auto=True)
        sides = list(self.nodes) if isinstance(self.nodes, list | tuple | np.ndarray) else [self.nodes]
        if not is_auto(self.nodes) and not (sides and all(isinstance(n, Integral) and int(n) >= 2 for n in sides)):
            raise SettingError("nodes", self.nodes, "auto, a whole number from 2, or one such number per axis")
        named = isinstance(self.basis, str | os.PathLike) and (self.basis in BASES or os.path.isfile(self.basis))
        if not named and not isinstance(self.basis, Basis):
            raise SettingError("basis", self.basis, f"{', '.join(BASES)}, or the path of a mesh file")
        parse_bytes(self.memory_budget)

    def initialiser(self, usual: str) -> str:
        return usual if is_auto(self.init) else self.init

    def budget(self, source: Source) -> int:
        """``memory_budget`` in bytes.

        "auto" keeps more isotropic designs, which are dear to rebuild, and few of data that had to stay on disk.
        """
        if not is_auto(self.memory_budget):
            return parse_bytes(self.memory_budget)
        return parse_bytes(
            "256MB" if not isinstance(source, Surfaces) else "2GB" if self.covariance == "isotropic" else "auto"
        )


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def check_number(key: str, value: Any, whole: bool = False, least: float | None = None, auto: bool = False) -> None:
    """Raise unless ``value`` is a finite number from ``least``, or above zero if there is no ``least``."""
    if auto and is_auto(value):
        return
    number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool) and math.isfinite(value)
    if not number or (float(value) <= 0 if least is None else float(value) < least):
        accepts = f"a {'whole ' * whole}number " + ("above 0" if least is None else f"from {least}")
        raise SettingError(key, value, "auto or " * auto + accepts)


def parse_bytes(size: Any) -> int:
    """A number of bytes, or text such as ``"500MB"``."""
    size = "640MB" if is_auto(size) else size
    match = re.fullmatch(r"(\d+\.?\d*(?:E\+?\d+)?)\s*([KMGT]?)I?B?", str(size).strip().upper())
    if not match:
        raise SettingError("memory_budget", size, "auto, a number of bytes, or a size such as 500MB or 2GB")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))
