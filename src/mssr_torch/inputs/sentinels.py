"""Numbers that stand for "missing", such as -999: those that are declared, and those that give themselves away."""

from itertools import takewhile
from typing import Any

import numpy as np
import torch

from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.channels import one_channel
from mssr_torch.surfaces.sources import Source, Wrapper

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
# So many values show whether there are codes among them.
CHECKED_VALUES = 2_000_000


def declared(sentinel: Any, key: str = "sentinel") -> list[float]:
    """The numbers that the setting ``key`` declares to mean "missing"."""
    try:
        return [] if sentinel is None else np.array(sentinel, dtype=float).ravel().tolist()
    except (TypeError, ValueError) as error:
        raise SettingError(key, sentinel, "a number or a list of numbers") from error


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
        values = as_floats(self.array[rows]).detach().cpu().numpy()
        values[is_sentinel(values, self.numbers)] = np.nan
        return values


class Without(Wrapper):
    """A source without the readings that are sentinels."""

    def __init__(self, source: Source, numbers: list[float]) -> None:
        super().__init__(source)
        self.numbers = numbers

    def take(self, rows: torch.Tensor) -> Surfaces:
        surfaces = self.source.take(rows)
        return surfaces.where(~torch.isin(surfaces.values, surfaces.values.new_tensor(self.numbers)))


def check_for_sentinels(data: Data, name: str, key: str, are_pictures: bool) -> None:
    """Stop at a number that lies far from all others and is likely a code for "missing".

    Args:
        name, key: the input and the setting, as the message is to call them.
        are_pictures: a background or a highlight is no code, so only the customary ones count in pictures.
    """
    step = 1 + len(data) * len(data.source.sites) // CHECKED_VALUES
    sample = data.source.take(torch.arange(0, len(data), step))
    for own in [one_channel(sample, c) for c in range(len(data.about.channels))] or [sample]:
        if found := _far_value(own.values.detach().cpu().numpy(), are_pictures):
            number, low, high = found
            raise InputError(
                f"{name} holds the value {number:.7g}, far from all others ({low:g} to {high:g}): set "
                f"{key}={number:.7g} if it means missing, or {key}=[] if it is real"
            )


def _far_value(values: np.ndarray, are_pictures: bool) -> tuple[float, float, float] | None:
    """A likely code, and the range of the other values."""
    levels, counts = np.unique(values, return_counts=True)
    is_common = is_sentinel(levels, list(COMMON_SENTINELS))
    if 1 < (~is_common).sum() < len(levels):
        low, high = levels[~is_common][[0, -1]].tolist()
        for number in levels[is_common].tolist():
            if max(low - number, number - high) > FAR * (high - low):
                return number, low, high

    # Set aside the suspects at each end, and measure them against what is left.
    is_repeated = counts >= MIN_REPEATS
    ends = [range(min(MAX_CODES, len(levels))), range(len(levels) - 1, max(-1, len(levels) - 1 - MAX_CODES), -1)]
    lowest, highest = (list(takewhile(lambda k: is_repeated[k] or _is_customary(levels[k]), end)) for end in ends)
    rest = levels[len(lowest) : len(levels) - len(highest)]
    if len(rest) < MIN_LEVELS:
        return None
    low, high = rest[[0, -1]].tolist()
    for k in lowest + highest:
        number = float(levels[k])
        inner = float(levels[k + 1] if k in lowest else levels[k - 1])
        ranges_away = max(low - number, number - high) / (high - low)
        if _is_customary(number):
            is_apart = is_repeated[k] and abs(number - inner) > APART * (high - low)
            if ranges_away > FAR or is_apart:
                return number, low, high
        elif ranges_away > FAR and not are_pictures:
            return number, low, high
    return None


def _is_customary(number: float) -> bool:
    """Whether it is written as codes are: -99, 999.9, -8888 or 1e30."""
    digits = f"{abs(float(number)):.7g}".replace(".", "").rstrip("0")
    is_run = len(set(digits)) == 1 and digits[0] in "789" and abs(number) > (8 if number < 0 else 100)
    return (is_run and (len(digits) > 1 or number == -9)) or abs(number) >= 1e20
