"""The errors that a user can put right, and the checks that raise them."""

import math
import warnings
from collections.abc import Collection
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType
from typing import Any, Literal

import numpy as np

#: A setting left to the fit.
Auto = Literal["auto"]


class InputError(ValueError):
    """Data or a setting that cannot be used. The message names the cause.

    Examples:
        >>> from mssr_torch import Surfaces
        >>> Surfaces([[0.5]], [1.0], index=[-1])
        Traceback (most recent call last):
        mssr_torch.errors.InputError: index must hold whole numbers from 0
    """


class SettingError(InputError):
    """A setting with a value that it does not accept."""

    def __init__(self, key: str, value: object, accepts: str) -> None:
        super().__init__(key, value, accepts)
        self.key = key
        self.value = value
        self.accepts = accepts

    def __str__(self) -> str:
        return f"{self.key}={self.value!r} is not valid: it accepts {self.accepts}"


class SolverWarning(UserWarning):
    """An iterative solver stopped short of its tolerance."""


class CompilerWarning(RuntimeWarning):
    """The C kernels could not be built, so their slower twins run."""


class UnusedInputWarning(UserWarning):
    """Times, labels, covariates or a setting that the chosen model cannot use."""


class WorkerError(RuntimeError):
    """Another process of a distributed fit stopped."""


def warn_unused(*notes: str) -> None:
    for note in notes:
        warnings.warn(note, UnusedInputWarning, stacklevel=4)


def check_choice(key: str, value: object, choices: Collection[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    value = value.item() if isinstance(value, np.generic) else value
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise SettingError(key, value, ", ".join(map(str, choices)))


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def check_number(key: str, value: Any, whole: bool = False, least: float | None = None, auto: bool = False) -> None:
    """Raise unless ``value`` is a finite number from ``least``, or above zero if there is no ``least``."""
    if auto and is_auto(value):
        return
    number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool) and math.isfinite(value)
    if not number or (float(value) <= 0 if least is None else float(value) < least):
        kind = "a whole number" if whole else "a number"
        accepts = f"{kind} above 0" if least is None else f"{kind} from {least}"
        raise SettingError(key, value, f"auto or {accepts}" if auto else accepts)


def check_share(key: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise SettingError(key, value, "a share from 0 up to, but not including, 1")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"this needs {module}: install mssr-torch with its [{extra}] extra") from error


def checked_levels(key: str, levels: Any) -> list[float]:
    """One probability or several, each strictly between 0 and 1."""
    given = levels.tolist() if hasattr(levels, "tolist") else levels
    found = list(given) if isinstance(given, list | tuple) else [given]
    if not found or not all(isinstance(level, Real) and 0 < float(level) < 1 for level in found):
        raise SettingError(key, levels, "numbers between 0 and 1, such as [0.05,0.5,0.95]")
    return list(map(float, found))
