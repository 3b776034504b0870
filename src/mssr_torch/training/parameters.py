"""The estimators' parameters, each declared once, and their checks."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal

import numpy as np

from mssr_torch.basis import Basis
from mssr_torch.errors import Auto, SettingError, check_choice, check_number, is_auto
from mssr_torch.models.link import Scale
from mssr_torch.selection.budget import EFFORTS, Effort
from mssr_torch.training.settings import TrainerSettings

BASES = ("auto", "grid", "bspline", "mesh")
_CHOICES: dict[str, tuple[object, ...]] = {
    "method": ("auto", "mixture", "gp"),
    "criterion": ("bic", "icl"),
    "init": ("auto", "kmeans", "graph", "random"),
    "dtype": ("auto", "float32", "float64"),
    "shared_noise": (True, False),
    "effort": tuple(EFFORTS),
    "features": ("auto", True, False),
    "assignment": ("soft", "hard"),
    "clip": (True, False),
    "time": ("auto", True, False),
    "scale": ("auto", "linear", "sqrt", "log"),
}


@dataclass(kw_only=True, eq=False, repr=False)
class ModelSettings(TrainerSettings):
    """Those of every estimator. ``docs/reference.md`` describes each."""

    method: Literal["auto", "mixture", "gp"] = "auto"
    covariance: str = "learned"
    basis: str | os.PathLike[str] | Basis = "auto"
    degree: int | Auto = "auto"
    nodes: int | Sequence[int] | Auto = "auto"
    bounds: Sequence[Sequence[float]] | None = None
    n_components: int | Auto = "auto"
    max_components: int = 40
    criterion: Literal["bic", "icl"] = "bic"
    init: Literal["auto", "kmeans", "graph", "random"] = "auto"
    n_init: int = 1
    kernel_range: float | Auto = "auto"
    noise: float | Auto = "auto"
    shrinkage: float | Auto = "auto"
    shared_noise: bool = True
    effort: Effort = "default"
    features: bool | Auto = "auto"
    dtype: Literal["auto", "float32", "float64"] = "auto"


@dataclass(kw_only=True, eq=False, repr=False)
class FillSettings:
    """Those of the imputer alone."""

    assignment: Literal["soft", "hard"] = "soft"
    clip: bool = True
    time: bool | Auto = "auto"
    scale: Scale | Auto = "auto"
    values: Any = "auto"


@dataclass(kw_only=True, eq=False)
class Settings(FillSettings, ModelSettings):
    """Both sets together, checked. This is what a recipe reads."""

    def __post_init__(self) -> None:
        self.check_training()
        for key, choices in _CHOICES.items():
            check_choice(key, getattr(self, key), choices)
        for key in ("max_components", "n_init"):
            check_number(key, getattr(self, key), whole=True, least=1)
        for key in ("n_components", "degree"):
            check_number(key, getattr(self, key), whole=True, least=1, auto=True)
        for key in ("kernel_range", "noise"):
            check_number(key, getattr(self, key), auto=True)
        check_number("shrinkage", self.shrinkage, least=0, auto=True)
        sides = list(self.nodes) if isinstance(self.nodes, list | tuple | np.ndarray) else [self.nodes]
        if not is_auto(self.nodes) and not (sides and all(isinstance(n, Integral) and int(n) >= 2 for n in sides)):
            raise SettingError("nodes", self.nodes, "auto, a whole number from 2, or one such number per axis")
        if self.features is True and self.covariance != "learned":
            raise SettingError("features", True, f"only auto or false with the {self.covariance} covariance")
        if not _names_a_basis(self.basis):
            raise SettingError("basis", self.basis, f"{', '.join(BASES)}, or the path of a mesh file")

    def check_clusters(self, n_clusters: int | Auto | None) -> None:
        if n_clusters is None:
            return
        check_number("n_clusters", n_clusters, whole=True, least=1, auto=True)
        if self.n_components != "auto" and n_clusters != "auto" and 1 < self.n_components < n_clusters:
            accepts = f"auto, 1 for one in each cluster, or at least n_clusters ({n_clusters})"
            raise SettingError("n_components", self.n_components, accepts)

    def initialiser(self, usual: str) -> str:
        return usual if is_auto(self.init) else self.init

    def given(self, *names: str) -> list[str]:
        """Those of the settings that are not at their defaults."""
        defaults = {field.name: field.default for field in fields(self)}
        return [name for name in names if not _is_same(getattr(self, name), defaults[name])]

    def asking_for_a_mixture(self) -> list[str]:
        """The given settings that describe a mixture, and that no other model could honour."""
        names = self.given("covariance", "basis", "degree", "nodes", "kernel_range", "shrinkage", "bounds")
        return names if self.n_components in ("auto", 1) else [*names, "n_components"]


def _is_same(value: object, default: object) -> bool:
    return value is default or (np.isscalar(value) and value == default)


def _names_a_basis(basis: object) -> bool:
    if isinstance(basis, str | os.PathLike):
        return basis in BASES or os.path.isfile(os.path.expanduser(basis))
    return isinstance(basis, Basis)
