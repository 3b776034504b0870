"""The options under which a file, or a collection of files, is read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mssr_torch.errors import InputError
from mssr_torch.inputs.sentinels import declared
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.quality import Rule
from mssr_torch.surfaces.stations import StationNames

RULES = "data.quality_keep, data.quality_drop, data.quality_min or data.quality_max"


@dataclass(frozen=True)
class ReadOptions:
    """The ``data.*`` keys that tell a reader what a file cannot. ``docs/files.md`` describes each."""

    format: str = "auto"
    variable: Any = None
    dim: Any = None
    mask: Any = None
    invert_mask: bool = False
    image_shape: Any = None
    id: Any = None
    coords: Any = None
    value: Any = None
    label: Any = None
    sentinel: Any = None
    encoding: Any = None
    delimiter: Any = None
    decimal: Any = None
    select: Any = None
    stations: Any = None
    sheet: Any = None
    dates: Any = None
    quality: Any = None
    quality_keep: Any = None
    quality_drop: Any = None
    quality_min: Any = None
    quality_max: Any = None
    colour: bool | None = None
    channel: Any = None
    angle: Any = None
    limit: Any = None
    absent_dates: bool = False
    samples: str = "auto"
    origin: str = "auto"
    errors: Any = None
    covariates: Any = None
    adjust_for: Any = None
    scale: Any = None
    classes: Any = None
    groups: Any = None
    units: Any = None
    is_grouping: bool = False  # no key: whether the surfaces are to be classified or clustered
    has_subjects: bool = False  # no key: whether the covariates are those of clusters
    curves: bool | None = None  # no key: whether the training surfaces were curves
    season: list[float] | None = None  # no key: that of the training curves
    is_listed: bool = False  # no key: whether the variable is one of a list
    band: int | None = None  # no key: the one colour to read, from 0
    orientation: str | None = None  # no key: that of the training volumes
    known_stations: StationNames | None = None  # no key: those of the training data
    is_series: bool = False  # no key: whether the surfaces must be dates, as for a forecast

    @property
    def missing_words(self) -> list[str]:
        """The words among ``data.sentinel``, which a table may hold in place of a reading."""
        return [item for item in np.ravel(np.array(self.sentinel, object)) if isinstance(item, str)]

    @property
    def codes(self) -> list[float]:
        """The numbers that mean "missing"."""
        given: Any = [] if self.sentinel is None else np.ravel(np.array(self.sentinel, object))
        return declared([item for item in given if not isinstance(item, str)], "data.sentinel")

    @property
    def subject_columns(self) -> list[str]:
        """The covariates of clusters."""
        given = [np.ravel(own) for own in (self.covariates, self.adjust_for) if own is not None]
        return list(dict.fromkeys(str(name) for own in given for name in own)) if self.has_subjects else []

    @property
    def quality_rule(self) -> Rule | None:
        rule = Rule(self.quality_keep, self.quality_drop, self.quality_min, self.quality_max)
        if rule == Rule() and self.quality not in (None, "none"):
            raise InputError(f"data.quality={self.quality} needs {RULES}")
        return None if rule == Rule() else rule


def precedent(data: Data) -> dict[str, Any]:
    """The options under which a later file is read as this one was."""
    found = {"orientation": data.orientation, "season": data.season, "curves": data.has_curves}
    return found | {"known_stations": data.about.stations}
