"""The arrays of several files as one."""

from collections.abc import Sequence
from typing import Any

import numpy as np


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
