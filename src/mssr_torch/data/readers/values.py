"""Marking missing values in arrays as they are read."""

from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.collection import ReadOptions
from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces.arrays import as_floats

COMMON_SENTINELS = (-99999, -32768, -32767, -9999, -999.9, -999, -99.9, 9999, 99999, 1e20, -1e20, 1e36, -1e34)
# A code lies this many times the readings' range beyond them. One that repeats and is written as codes are need only
# stand apart from the next value, by this share of the range.
FAR = 2.0
APART = 0.25
# Any other number must repeat this often, as a spike would not. A file has at most this many codes at each end.
MIN_REPEATS = 3
MAX_CODES = 3
# Fewer distinct values than this may be classes, whose range means nothing.
MIN_LEVELS = 8
# Night, drought and full cover: where one of these is this share of the values, it is taken to be real.
NATURAL_ENDS = (0, 1, 100)
MIN_CONSTANT_SHARE = 0.25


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


def check_for_sentinels(values: np.ndarray, path: Path, are_pictures: bool) -> list[str]:
    """Stop at a number that lies far from all others and is likely a code for "missing". Returns notes on the rest.

    In pictures, a background or a highlight is no code, so only the customary ones count there.
    """
    levels, counts = np.unique(values, return_counts=True)
    is_common = is_sentinel(levels, list(COMMON_SENTINELS))
    if 1 < (~is_common).sum() < len(levels):
        low, high = levels[~is_common][[0, -1]].tolist()
        for number in levels[is_common].tolist():
            if max(low - number, number - high) > FAR * (high - low):
                raise _undeclared(path, number, low, high)

    # Set aside the suspects at each end, and measure them against what is left.
    is_repeated = counts >= MIN_REPEATS
    ends = [range(min(MAX_CODES, len(levels))), range(len(levels) - 1, max(-1, len(levels) - 1 - MAX_CODES), -1)]
    lowest, highest = (list(takewhile(lambda k: is_repeated[k] or _is_customary(levels[k]), end)) for end in ends)
    rest = levels[len(lowest) : len(levels) - len(highest)]
    if len(rest) < MIN_LEVELS:
        return []
    low, high = rest[[0, -1]].tolist()
    notes = []
    for k in lowest + highest:
        number = float(levels[k])
        inner = float(levels[k + 1] if k in lowest else levels[k - 1])
        ranges_away = max(low - number, number - high) / (high - low)
        if _is_customary(number):
            is_apart = is_repeated[k] and abs(number - inner) > APART * (high - low)
            if ranges_away > FAR or is_apart:
                raise _undeclared(path, number, low, high)
        elif ranges_away > FAR and not are_pictures:
            if number not in NATURAL_ENDS or counts[k] < MIN_CONSTANT_SHARE * len(values):
                raise _undeclared(path, number, low, high)
            notes.append(f"{number:g} lies far from all other values, and is taken as real: see data.sentinel")
    return notes


def _is_customary(number: float) -> bool:
    """Whether it is written as codes are: -99, 999.9, -8888 or 1e30."""
    digits = f"{abs(float(number)):.7g}".replace(".", "").rstrip("0")
    is_run = len(set(digits)) == 1 and digits[0] in "789" and abs(number) > (8 if number < 0 else 100)
    return (is_run and (len(digits) > 1 or number == -9)) or abs(number) >= 1e20


def _undeclared(path: Path, number: float, low: float, high: float) -> InputError:
    return InputError(
        f"{path} holds the value {number:.7g}, far from all others ({low:g} to {high:g}): set "
        f"data.sentinel={number:.7g} if it means missing, or data.sentinel=[] if it is real"
    )
