"""Plain values, which a checkpoint or a ``state_dict`` can hold without storing any code."""

import base64
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: Where torch keeps the result of a module's ``get_extra_state`` in its ``state_dict``.
EXTRA_STATE = "_extra_state"


def plain(value: Any) -> Any:
    """Lists, arrays, paths and config nodes as built-in values. Tensors stay as they are."""
    if value is None or isinstance(value, Tensor):
        return value
    if hasattr(value, "dtype"):
        return np.asarray(value).tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return (tuple if isinstance(value, tuple) else list)(plain(item) for item in value)
    return value if isinstance(value, str | int | float) else str(value)


def encode(value: Any) -> Tensor:
    """Plain values and tensors as one uint8 tensor, since many tools expect a ``state_dict`` to hold only tensors.

    Equal values give equal bytes.
    """
    text = json.dumps(_tagged(plain(value)))
    return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())


def decode(encoded: Tensor) -> Any:
    """The values that ``encode`` was given, with any tensors on the CPU."""
    return json.loads(encoded.cpu().numpy().tobytes(), object_hook=_untagged)


def state_of(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries of a ``state_dict`` whose names start with ``prefix``, without it."""
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}


def prefixed(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of ``state_of``."""
    return {prefix + name: value for name, value in state.items()}


def _tagged(value: Any) -> Any:
    """JSON has no tensors, tuples or keys that are numbers, so each becomes an object that names its kind."""
    if isinstance(value, Tensor):
        array = value.detach().cpu().numpy()
        return {"tensor": [base64.b64encode(array.tobytes()).decode(), array.dtype.str, array.shape]}
    if isinstance(value, dict):
        return {"dict": [[key, _tagged(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": list(map(_tagged, value))}
    return list(map(_tagged, value)) if isinstance(value, list) else value


def _untagged(tagged: dict[str, Any]) -> Any:
    ((kind, content),) = tagged.items()
    if kind == "tensor":
        text, dtype, shape = content
        return torch.from_numpy(np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy())
    return dict(content) if kind == "dict" else tuple(content)
