"""Marking missing values in arrays as they are read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.collection import ReadOptions
from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces.arrays import as_floats

COMMON_SENTINELS = (-99999, -32768, -32767, -9999, -999.9, -999, -99.9, 9999, 99999, 1e20, -1e20, 1e36, -1e34)


def sentinels(options: ReadOptions) -> list[float]:
    """The numbers that ``data.sentinel`` declares to mean "missing"."""
    try:
        return [] if options.sentinel is None else np.array(options.sentinel, dtype=float).ravel().tolist()
    except (TypeError, ValueError) as error:
        raise SettingError("data.sentinel", options.sentinel, "a number or a list of numbers") from error


def is_sentinel(values: np.ndarray, numbers: list[float]) -> np.ndarray:
    return np.isin(values, np.array(numbers, dtype=values.dtype))


class Blanked:
    """An array whose sentinels read as NaN. It stays on disk."""

    def __init__(self, array: Any, numbers: list[float]) -> None:
        self.array = array
        self.numbers = numbers
        self.dtype = array.dtype

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, rows: Any) -> np.ndarray:
        values = as_floats(self.array[rows]).numpy()
        values[is_sentinel(values, self.numbers)] = np.nan
        return values


class Joined:
    """Arrays laid end to end along their first axis, and then put in (n,) ``order``. They stay on disk."""

    def __init__(self, parts: Sequence[Any], order: np.ndarray) -> None:
        self.parts = parts
        self.order = order
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.starts = np.cumsum([0, *map(len, parts)])

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, rows: Any) -> np.ndarray:
        wanted, back = np.unique(self.order[rows], return_inverse=True)
        owner = np.searchsorted(self.starts, wanted, "right") - 1
        found = [self.parts[k][wanted[owner == k] - self.starts[k]] for k in np.unique(owner)]
        return np.concatenate(found, dtype=self.dtype)[back]


def check_for_sentinels(values: np.ndarray, path: Path) -> None:
    """Stop at a customary "missing" number that lies far from all other values."""
    suspect = is_sentinel(values, list(COMMON_SENTINELS))
    if suspect.any() and not suspect.all():
        low = float(values[~suspect].min())
        high = float(values[~suspect].max())
        for number in np.unique(values[suspect]).tolist():
            if max(low - number, number - high) > 2 * (high - low) > 0:
                raise InputError(
                    f"{path} holds the value {number:g}, far from all others ({low:g} to {high:g}): set "
                    f"data.sentinel={number:g} if it means missing, or data.sentinel=[] if it is real"
                )
