"""Further dates for a table, written as its own are."""

import datetime
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.writers.sheets import Cell
from mssr_torch.surfaces import Times


def spelled_like(cells: np.ndarray, known: Times, wanted: Times) -> list[Any]:
    """The ``wanted`` times, written as the ``cells`` are that hold the ``known`` ones."""
    example = cells[0]
    if wanted.calendar is None:
        return [f"{day:.15g}" if isinstance(example, str) else type(example)(day) for day in wanted.days]
    if wanted.zone is not None and isinstance(example, str):
        return [label.replace("T", " ") if " " in example else label for label in wanted.labels()]
    stamps = pd.to_datetime(replace(wanted, zone=None).labels(), format="ISO8601")
    if isinstance(example, Cell) and isinstance(example.value, datetime.date):
        return [Cell.of(stamp.to_pydatetime()) for stamp in stamps]
    if not isinstance(example, str):
        return [_as_type_of(example, stamp) for stamp in stamps]
    given = pd.to_datetime(replace(known, zone=None).labels(), format="ISO8601")
    for dayfirst in (False, True):
        with warnings.catch_warnings(action="ignore"):
            style = pd.tseries.api.guess_datetime_format(str(cells[given.day.argmax()]), dayfirst)
        if style and "%z" not in style and (pd.to_datetime(cells, format=style, errors="coerce") == given).all():
            return list(stamps.strftime(style))
    return list(wanted.labels())


def _as_type_of(example: Any, stamp: pd.Timestamp) -> Any:
    if isinstance(example, int | np.integer):
        return int(stamp.strftime("%Y%m%d"))
    if type(example) is datetime.date:
        return stamp.date()
    zone = getattr(example, "tzinfo", None)
    return stamp.tz_localize("UTC").tz_convert(zone) if zone else stamp
