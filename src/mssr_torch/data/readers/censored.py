"""Readings beyond an instrument's range, such as ``<0.5`` or ``ND``."""

import re
from typing import NamedTuple

import numpy as np

_BOUNDED = re.compile(r"(?P<side>[<≤>≥])=?\s*(?P<number>[-+]?[\d.,]*\d.*)")
_BELOW = re.compile(
    r"(<|≤|b\.?|below|under|less than)?\s*(the )?"
    r"(l?lo[dqr]|[mi]?dl|m?rl|pql|ql|(detection|reporting|quanti\w+) limit|limit of \w+)"
    r"|b\.?d\.?(l\.?)?|b[lq][oql]q?|n\.?d\.?|not?n?[- ]?detect(ed|able|s)?|undetect(ed|able)|below (detection|limit)"
    r"|<\s*(nwg|bg|ld|lq)|trace",
    re.IGNORECASE,
)
# The usual stand-in for a skewed quantity below its detection limit (Hornung and Reed 1990).
SHARE_OF_LIMIT = 2**-0.5


class Beyond(NamedTuple):
    is_below: bool
    limit: str  # as written; empty if the cell only says so in words


def censoring(cell: str) -> Beyond | None:
    """What a cell says, if it says that the value is beyond a limit."""
    if match := _BOUNDED.fullmatch(cell):
        return Beyond(match["side"] in "<≤", match["number"])
    return Beyond(True, "") if _BELOW.fullmatch(cell) else None


def stand_in(limits: np.ndarray, is_below: np.ndarray) -> np.ndarray:
    """What a first fit is shown: a low value below a positive limit, and otherwise the limit."""
    return np.where(is_below & (limits > 0), SHARE_OF_LIMIT * limits, limits)
