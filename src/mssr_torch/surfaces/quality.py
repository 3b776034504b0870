"""Choosing readings by a quality flag or a threshold."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mssr_torch.errors import SettingError

# A word of a flag's meaning that condemns a reading, unless a word such as "no" stands before it.
_CONDEMNS = re.compile(
    r"(?<!no_)(?<!not_)(?<![a-z])(bad|worst|fail(ed|ure)?|invalid|erroneous|rejected|missing|cloudy?)$"
)
_PADDING = re.compile(r"_(data|values?|quality|pixels?|retrieval)$")


class Rule(NamedTuple):
    """Which flags mark good readings. Each of ``keep`` and ``drop`` is a number, a meaning, or a list of those."""

    keep: Any = None
    drop: Any = None
    lowest: Any = None
    highest: Any = None

    @classmethod
    def declared(cls, attributes: Mapping[str, Any]) -> "Rule | None":
        """The rule that drops what a flag's own CF meanings call bad, if they call anything so."""
        meanings = str(attributes.get("flag_meanings", "")).casefold().split()
        n_codes = max(np.size(attributes.get(key, [])) for key in ("flag_values", "flag_masks"))
        bad = [meaning for meaning in meanings if _CONDEMNS.search(_PADDING.sub("", meaning))]
        return cls(drop=bad) if bad and n_codes == len(meanings) else None


@dataclass(frozen=True)
class Quality:
    """A rule for the variable or column ``name``, with its CF ``attributes``."""

    name: str
    attributes: Mapping[str, Any]
    rule: Rule

    def __call__(self, piece: Any) -> Any:
        """Which values of an xarray variable pass, by its coordinate of this name."""
        return piece[self.name].copy(data=self.accepts(piece[self.name].values))

    def accepts(self, flags: np.ndarray) -> np.ndarray:
        rule = self.rule
        cells = pd.Series(flags.ravel())
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        good = np.ones(flags.size, bool)
        if rule.keep is not None:
            good &= self._any_of("data.quality_keep", rule.keep, cells, numbers)
        if rule.drop is not None:
            good &= ~self._any_of("data.quality_drop", rule.drop, cells, numbers)
        for key, limit, sign in (("min", rule.lowest, 1), ("max", rule.highest, -1)):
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
