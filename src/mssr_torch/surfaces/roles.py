"""What the name of a column says of its role in a table of curves."""

import re

import numpy as np
import pandas as pd

from mssr_torch.surfaces.dates import looks_like_date

_SUBJECTS = (
    "subject|subj|patient|participant|person|individual|child|animal|mouse|rat|chick|plant|tree|plot|sample|specimen"
    "|curve|series|household|customer|meter|user|unit|case|record|trial|pixel|field|station|site|sensor|name"
)
_SUBJECT = re.compile(rf"(.*[_.])?id|id[_.]?(num|no|nr)|[psu]id|u?subjid|ptid|rid|({_SUBJECTS})([_.]?(id|no|nr|code))?")
_STATION = re.compile(r"(station|stn|site|sensor|gauge|meter|place|location)([_.]?(id|no|nr|code|name))?|name|id")
# In order of preference: a true time says more than the number of a visit.
_AXES = (
    r"(.*[_.])?(date|datetime|timestamp|time)([_. (\[].*)?",
    r"(.*[_.])?(second|sec|minute|min|hour|hr|day|doy|week|wk|month|mo|year|yr|age)s?([_. (\[].*)?|t|x",
    r"(wavelength|wavenumber|frequency|freq|nm|depth|distance|position|dose)([_. (\[].*)?",
    r"(visit|wave|step|timestep|timepoint|session|occasion|period|cycle)([_.]?(no|nr|num|number))?",
)
_LABELS = ("label", "class", "target")


def normalise(name: object) -> str:
    """A column's name without regard to case, spacing or a comment mark."""
    return re.sub(r"[\s_-]+", "_", str(name).lstrip("#").strip().casefold())


def names_a_subject(name: object) -> bool:
    return bool(_SUBJECT.fullmatch(normalise(name)))


def names_a_station(name: object) -> bool:
    return bool(_STATION.fullmatch(normalise(name)))


def names_labels(name: object) -> bool:
    return normalise(name) in _LABELS


def axis_rank(name: object) -> int | None:
    """How good an axis a column of that name makes, from 0 for the best; None if it names none."""
    return next((rank for rank, pattern in enumerate(_AXES) if re.fullmatch(pattern, normalise(name))), None)


def holds_dates(column: pd.Series) -> bool:
    if pd.api.types.is_datetime64_any_dtype(column):
        return True
    return bool(np.mean([looks_like_date(str(cell)) for cell in column.iloc[:: 1 + len(column) // 50]]) > 0.5)
