"""Which cells of a series of maps are to be filled: the inside of a mask, or all but those that are never read."""

from typing import Any

import numpy as np

from mssr_torch.errors import InputError
from mssr_torch.surfaces.sources import pieces

# A mask's code is sea if it has at least this share of the readings a cell of the best-observed code.
SEA_SHARE = 0.25
# Cells without a reading are land if they are this many times as many as passing gaps would leave.
BEYOND_CHANCE = 3.0


def never_read(values: Any, shape: tuple[int, ...], remedy: str, notes: list[str], is_flagged: bool = False) -> Any:
    """The domain of (n, *shape) maps without their land, or None if they show none. It adds to the ``notes``.

    A variable that ``is_flagged`` has codes for such things as land, so even a few dates show it.
    """
    if len(values) == 1 or len(shape) == 1:
        return None
    seen = _readings_by_cell(values, shape)
    never, once, twice = (int((seen == count).sum()) for count in range(3))
    # Chao's estimate of how many cells the gaps have hidden on every date, from those that they nearly have.
    hidden = 0 if is_flagged else (1 - 1 / len(values)) * once * (once - 1) / (2 * (twice + 1))
    if never <= BEYOND_CHANCE * hidden or not seen.any():
        return None
    notes.append(f"{never:,} cells have no reading at all and stay masked; {remedy} fills them")
    return seen > 0


def inside_mask(
    values: Any, codes: np.ndarray, name: str, is_named: bool, invert: bool, notes: list[str]
) -> np.ndarray | None:
    """The domain of (n, ...) maps by a mask's ``codes``. Unless it ``is_named``, the readings tell its sense."""
    seen = _readings_by_cell(values, codes.shape)
    if not seen.any():
        return None
    if is_named or invert:
        domain, said = _as_told(codes, seen, name, invert)
        notes += said
    else:
        domain = _side_with_the_readings(codes, seen, name)
    if outside := int(seen[~domain].sum()):
        notes.append(f"{outside:,} readings outside {name} are kept in the result, but not learned from")
    return domain


def _readings_by_cell(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    seen = np.zeros(shape, int)
    for rows in pieces(len(values), seen.size):
        seen += (~np.isnan(values[rows.numpy()])).sum(0)
    return seen


def _side_with_the_readings(codes: np.ndarray, seen: np.ndarray, name: str) -> np.ndarray:
    """Conventions disagree on which code is the sea, but the readings tell."""
    codes = np.nan_to_num(codes.astype(float), nan=-1)
    rates = {code: seen[codes == code].mean() for code in np.unique(codes)}
    domain = np.isin(codes, [code for code, rate in rates.items() if rate > SEA_SHARE * max(rates.values())])
    if domain.all() and len(rates) > 1:
        raise InputError(
            f"there are readings on both sides of {name}: set data.mask={name} to use where it is non-zero "
            "(data.invert_mask=true for zero), or data.mask=none"
        )
    return domain


def _as_told(codes: np.ndarray, seen: np.ndarray, name: str, invert: bool) -> tuple[np.ndarray, list[str]]:
    domain = (np.nan_to_num(codes) != 0) != invert
    if seen[domain].any():
        return domain, []
    if invert:
        raise InputError(f"there is no reading where {name} is zero: leave out data.invert_mask")
    return ~domain, [f"there is no reading where {name} is non-zero, so its zeros are taken to be inside"]
