"""The errors that a user can put right, and the checks that raise them."""

from collections.abc import Collection
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Data or a setting that cannot be used. The message names the cause."""


class SettingError(InputError):
    """A setting with a value that it does not accept."""

    def __init__(self, key: str, value: object, accepts: str) -> None:
        super().__init__(key, value, accepts)
        self.key, self.value, self.accepts = key, value, accepts

    def __str__(self) -> str:
        return f"{self.key}={self.value!r} is not valid: it accepts {self.accepts}"


class WorkerError(RuntimeError):
    """Another process of a distributed fit stopped."""


def check_choice(key: str, value: object, choices: Collection[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise SettingError(key, value, ", ".join(map(str, choices)))


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"this needs {module}: install mssr-torch with its [{extra}] extra") from error
