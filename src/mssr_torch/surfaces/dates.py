"""Dates written as text: in cells, and inside names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces.times import Times

ORDERS = ("dayfirst", "monthfirst", "none")
_YEAR = r"(?P<y>(?:18|19|20|21)\d\d)"
_MONTH = r"(?P<m>0[1-9]|1[0-2])"
_DAY = r"(?P<d>0[1-9]|[12]\d|3[01])"
_CLOCK = r"(?:[T_ .-]?(?P<H>[01]\d|2[0-3])(?:[:h-]?(?P<M>[0-5]\d)(?:[:-]?(?P<S>[0-5]\d))?)?)?"
_MONTH_NAME = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?([T ].*)?|\d{{4}}[-/]\d\d|{_YEAR}{_MONTH}{_DAY}(T?\d{{4,6}}Z?)?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)([T ,].*)?")
_SPELLED = re.compile(rf"(\w+, )?(\d\d?[-. ]*{_MONTH_NAME}|{_MONTH_NAME}( \d\d?,?)?)[- ]*\d{{4}}([ ,].*)?")
# Inside a name, tried in this order: a whole date, a day of the year, the year last, a month.
_IN_NAMES = [
    re.compile(rf"(?<!\d){pattern}(?!\d)")
    for pattern in (
        rf"{_YEAR}(?P<s>[-_./]?){_MONTH}(?P=s){_DAY}{_CLOCK}",
        rf"{_YEAR}[-_]?(?P<j>00[1-9]|0[1-9]\d|[12]\d\d|3[0-5]\d|36[0-6])(?:\d{{4}}|\d{{6}}|\d{{7}})?",
        rf"(?P<a>\d\d)(?P<s>[-_.])(?P<b>\d\d)(?P=s){_YEAR}",
        rf"{_YEAR}[-_.]?{_MONTH}",
    )
]


class DateDoubt(InputError):
    """Dates that could be read in two ways."""


def looks_like_date(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_YEAR_FIRST, _YEAR_LAST, _SPELLED))


def holds_date(name: str) -> bool:
    """Whether a name is a date, or has a word beside one, as ``ndvi_2021-03-01`` has."""
    inside = any(pattern.search(name) for pattern in _IN_NAMES[::2])
    return looks_like_date(name) or (inside and not re.fullmatch(r"[-+]?\d*[.,]?\d*([eE][-+]?\d+)?", name))


def parse_dates(cells: Sequence[object], order: str | None = None) -> Times | None:
    """The cells' times, or None if they are not dates.

    Args:
        order: one of ``ORDERS``, or a ``strptime`` format.
    """
    texts = pd.Series([str(cell).strip() for cell in cells], dtype=object)
    if order is not None and order not in ORDERS:
        if "%" not in str(order):
            raise SettingError("data.dates", order, f"{', '.join(ORDERS)}, or a format such as %d.%m.%Y")
        return _converted(texts, texts, order)
    dated = texts.map(looks_like_date)
    if order == "none" or dated.mean() <= 0.5 or not len(texts):
        return None
    if not dated.all():
        raise DateDoubt(
            f"{texts[dated.idxmin()]!r} is not a date, as the others are: correct it, or set data.dates=none"
        )
    parts = texts.str.extract(f"^{_YEAR_LAST.pattern}$").dropna(subset=0).fillna("")
    if not len(parts):
        return _converted(texts, texts, "mixed")
    first, second, year, clock = (parts[k] for k in range(4))
    order = order or _evident_order(first.astype(int), second.astype(int), year, texts[parts.index[0]])
    day, month = (first, second) if order == "dayfirst" else (second, first)
    year = year.map(lambda y: y if len(y) == 4 else ("19" if int(y) >= 69 else "20") + y)  # as strptime does
    standard = texts.copy()
    standard[parts.index] = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + clock.str.lstrip(",")
    return _converted(standard, texts, "mixed")


def read_times(times: Any) -> Times:
    """Whatever a user passes as ``times=``: dates, dates written as text, or numbers."""
    if isinstance(times, Times):
        return times
    values = np.ravel(times.detach().cpu() if hasattr(times, "detach") else times)
    if not len(values) or not isinstance(values[0], str):
        return Times.of(values if hasattr(times, "detach") else times)
    found = parse_dates(values.tolist())
    if found is None:
        raise InputError(f"times must be dates or numbers, not {str(values[0])!r}")
    return found


def _evident_order(first: pd.Series, second: pd.Series, year: pd.Series, example: str) -> str:
    day_first = (first > 12).any()
    month_first = (second > 12).any()
    if (year.str.len() == 4).all() and (day_first != month_first or (first == second).all()):
        return "monthfirst" if month_first else "dayfirst"
    raise DateDoubt(
        f"the date {example} can be read in more than one way: set data.dates=dayfirst, monthfirst or a format "
        "such as %y/%m/%d"
    )


def _converted(texts: pd.Series, shown: pd.Series, form: str) -> Times:
    # Loggers write midnight as 24:00 of the day before.
    late = texts.str.contains(r"[T ]24:00(?::00)?(?![\d:])").to_numpy(bool)
    texts = texts.where(~late, texts.str.replace("24:00", "00:00", n=1))
    stamps = pd.to_datetime(texts, format=form, utc=True, errors="coerce")
    if stamps.isna().any():
        raise DateDoubt(f"{shown[stamps.isna().idxmax()]!r} is not a date that exists: correct it, or set data.dates")
    days = Times.of(stamps.dt.tz_localize(None).to_numpy()).days + late
    return Times(days, zone=pd.to_datetime(texts.iloc[days.argmax()], format=form).tzinfo)


def dates_in_names(names: Sequence[str], order: str | None = None) -> Times | None:
    """The first date in each name, if all hold one of the same form and no two are the same."""
    if order == "none" or not len(names):
        return None
    if order is not None and "%" in order:
        stamps = pd.to_datetime(pd.Series(names), format=order, exact=False, errors="coerce")
        return None if stamps.isna().any() else Times.of(stamps.to_numpy())
    found = [[pattern.search(name) for name in names] for pattern in _IN_NAMES]
    complete = [[match for match in matches if match] for matches in found if all(matches)]
    if not complete:
        return None
    # A later date in a name is that of its processing, or the end of its period.
    matches = min(complete, key=lambda matches: matches[0].start())
    times = parse_dates([_as_cell(match.groupdict()) for match in matches], order)
    return times if times is not None and len(np.unique(times.days)) == len(names) else None


def date_in_name(name: str) -> str:
    """The first date in a name, as it is written there; empty if there is none."""
    matches = [match for pattern in _IN_NAMES if (match := pattern.search(name))]
    return min(matches, key=lambda match: match.start())[0] if matches else ""


def _as_cell(part: dict[str, str | None]) -> str:
    if part.get("a"):
        return f"{part['a']}/{part['b']}/{part['y']}"
    if day_of_year := part.get("j"):
        return str(np.datetime64(f"{part['y']}-01-01") + int(day_of_year) - 1)
    clock = ":".join(part.get(key) or "00" for key in "HMS")
    return f"{part['y']}-{part['m']}-{part.get('d') or '01'} {clock}"
