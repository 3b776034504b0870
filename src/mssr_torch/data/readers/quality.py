"""Choosing readings by a quality flag or a threshold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.errors import InputError, SettingError

RULES = "data.quality_keep, data.quality_drop, data.quality_min or data.quality_max"


def has_rule(options: ReadOptions) -> bool:
    rules = options.quality_keep, options.quality_drop, options.quality_min, options.quality_max
    if options.quality not in (None, "none") and all(rule is None for rule in rules):
        raise InputError(f"data.quality={options.quality} needs {RULES}")
    return any(rule is not None for rule in rules)


@dataclass(frozen=True)
class Quality:
    """The options' rule for the variable or column ``name``, with its CF ``attributes``."""

    name: str
    attributes: Mapping[str, Any]
    options: ReadOptions

    def __call__(self, piece: Any) -> Any:
        """Which values of an xarray variable pass, by its coordinate of this name."""
        return piece[self.name].copy(data=self.accepts(piece[self.name].values))

    def accepts(self, flags: np.ndarray) -> np.ndarray:
        options = self.options
        cells = pd.Series(flags.ravel())
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        good = np.ones(flags.size, bool)
        if options.quality_keep is not None:
            good &= self._any_of("data.quality_keep", options.quality_keep, cells, numbers)
        if options.quality_drop is not None:
            good &= ~self._any_of("data.quality_drop", options.quality_drop, cells, numbers)
        for key, limit, sign in (("min", options.quality_min, 1), ("max", options.quality_max, -1)):
            if limit is not None:
                if not isinstance(limit, int | float):
                    raise SettingError(f"data.quality_{key}", limit, "a number")
                good &= sign * numbers >= sign * limit
        return good.reshape(flags.shape)

    def _any_of(self, key: str, wanted: Any, cells: pd.Series, numbers: np.ndarray) -> np.ndarray:
        meanings = str(self.attributes.get("flag_meanings", "")).casefold().split()
        masks, codes = (np.ravel(self.attributes.get(name, [])) for name in ("flag_masks", "flag_values"))
        found = np.zeros(len(cells), bool)
        for item in wanted if isinstance(wanted, list) else [wanted]:
            k = meanings.index(text) if (text := str(item).casefold()) in meanings else None
            if k is not None and len(masks):
                bits = np.nan_to_num(numbers).astype(np.int64) & int(masks[k])
                found |= (bits == codes[k] if len(codes) else bits != 0) & np.isfinite(numbers)
            elif k is not None or isinstance(item, int | float):
                found |= numbers == (item if k is None else codes[k])
            elif pd.api.types.is_numeric_dtype(cells) and cells.dtype != bool:
                raise SettingError(key, item, f"numbers, or the flag_meanings of {self.name}: {', '.join(meanings)}")
            else:
                found |= (cells.astype(str).str.casefold() == text).to_numpy(bool, na_value=False)
        return found
