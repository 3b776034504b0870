"""Which cells of a series of maps are to be filled."""

from typing import Any

import numpy as np

from mssr_torch.data.collection import ReadOptions
from mssr_torch.errors import InputError
from mssr_torch.surfaces.sources import pieces

# A mask's code is sea if it has at least this share of the readings a cell of the best-observed code.
SEA_SHARE = 0.25


def find_domain(
    values: Any, shape: tuple[int, ...], codes: np.ndarray | None, name: str, options: ReadOptions
) -> tuple[np.ndarray | None, list[str]]:
    """The inside of a mask with these ``codes``, or else wherever (n, *shape) values ever have a reading; and notes."""
    if options.mask == "none" or (codes is None and len(values) == 1):
        return None, []
    seen = np.zeros(shape, int)
    for rows in pieces(len(values), seen.size):
        seen += (~np.isnan(values[rows.numpy()])).sum(0)
    if seen.all() if codes is None else not seen.any():
        return None, []
    if codes is None:
        never = f"{(seen == 0).sum():,} cells have no reading at all and stay masked; data.mask=none fills them"
        return (seen > 0, [never]) if seen.any() else (None, [])
    if options.mask is None and not options.invert_mask:
        domain = _side_with_the_readings(codes, seen, name)
        notes = list[str]()
    else:
        domain, notes = _as_told(codes, seen, name, options.invert_mask)
    if outside := int(seen[~domain].sum()):
        notes.append(f"{outside:,} readings outside {name} are kept in the result, but not learned from")
    return domain, notes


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
