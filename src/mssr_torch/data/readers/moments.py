"""A table's times, where they take several columns: a date and an hour, or a year, a month and a day."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.readers.headers import Body
from mssr_torch.data.writers.dates import spelled_like
from mssr_torch.data.writers.sheets import Cell
from mssr_torch.errors import InputError
from mssr_torch.surfaces import Times
from mssr_torch.surfaces.roles import normalise
from mssr_torch.surfaces.tables import times_of_ids

_CLOCK = re.compile(r"(\d\d?)[:h](\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?z?", re.IGNORECASE)
_NAMES = {
    "year": r"year|yr|yyyy|yy|jahr|année|año",
    "month": r"month|mo|mon|mm|monat|mois|mes",
    "day": r"day|dy|dd|tag|jour|d[ií]a",
    "day of the year": r"doy|yday|day_?of_?year|julian_?day|jday",
    "hour": r"(hour|hr|hh|hhmm|time|stunde|uhrzeit|zeit|heure|hora|ora|uur)s?([_(\[].*)?",
    "minute": r"minute|min|mn|mi",
}
# A few repeats of a date and place are twin instruments; above this share, the hour tells them apart.
MAX_REPEATS = 0.2


@dataclass(frozen=True)
class Moments:
    """The column that tells the surfaces apart, or the columns that together say when each row was read."""

    date: list[str]  # one; or the year and its day; or the year, the month and perhaps the day
    clock: list[str]  # none, one, or the hour and the minute

    @property
    def columns(self) -> list[str]:
        return self.date + self.clock

    @classmethod
    def named(cls, body: Body, names: Sequence[object]) -> "Moments":
        """From a list in ``data.id``, the coarsest first."""
        columns = [body.column(name, "data.id") for name in names]
        in_parts = len(columns) > 1 and _is_called(columns[0], "year")
        n_date = (2 if _counts_days(columns) else min(3, len(columns))) if in_parts else 1
        if not 0 < len(columns) <= n_date + 2:
            raise InputError("a list in data.id names a date and an hour, or a year, a month, a day and an hour")
        return cls(columns[:n_date], columns[n_date:])

    @classmethod
    def found(cls, rows: pd.DataFrame, date: str | None, places: list[str], others: list[str]) -> "Moments | None":
        """Among the ``others``, where they tell apart the rows of one place that the ``date``, or none, does not."""
        called = {part: [name for name in others if _is_called(name, part)] for part in _NAMES}
        dates = [date] if date else [*called["year"][:1], *called["month"][:1], *called["day"][:1]]
        if not date and not called["day"] and called["day of the year"]:
            dates = [*called["year"][:1], called["day of the year"][0]]
        if not date and not (called["year"] and len(dates) > 1 and (called["month"] or _counts_days(dates))):
            return None
        repeats = rows.duplicated([*dates, *places]).sum()
        if repeats > MAX_REPEATS * len(rows) and (len(dates) != 2 or _counts_days(dates)):
            clocks = [[name] for name in others if name not in dates and _holds_clocks(rows[name])]
            clocks += [[hour, *called["minute"][:1]] for hour in called["hour"] if _holds_hours(rows[hour])]
            for clock in clocks:
                if rows.duplicated([*dates, *clock, *places]).sum() < repeats / 2:
                    return cls(dates, clock)
        return None if date else cls(dates, [])

    def ids(self, body: Body, order: str | None) -> pd.Series:
        """Each row's date as it is written, followed by its time of day. ``order`` is ``data.dates``."""
        for name in self.columns:
            body.check_given(name)
        if _counts_days(self.date) or (len(self.date) > 1 and order != "none"):
            year = self.date[0]
            _check(body, year, _whole_numbers(body, year) < 100, "a year with its century, such as 1998")
        dates = self._dates(body)
        if not self.clock:
            return dates
        seconds = self._seconds(body)
        clocks = {s: f"{s // 3600:02}:{s // 60 % 60:02}" + (f":{s % 60:02}" if s % 60 else "") for s in set(seconds)}
        return dates + " " + seconds.map(clocks)

    def times(self, ids: np.ndarray, order: str | None) -> Times | None:
        """Of such ids. ``order`` is ``data.dates``."""
        order = order if len(self.date) == 1 or order == "none" else None
        if not self.clock:
            return times_of_ids(ids, "date", order)
        dates, clocks = zip(*(text.rsplit(" ", 1) for text in ids), strict=True)
        days = times_of_ids(np.array(dates, object), "date", order)
        shares = [sum(int(part) / 24 / 60**k for k, part in enumerate(clock.split(":"))) for clock in clocks]
        return days and Times(days.days + shares, days.calendar)

    def spelled(self, rows: pd.DataFrame, known: Times, wanted: Times) -> dict[str, list[Any]]:
        """Each column's cells for the ``wanted`` times, in the style of the ``rows`` that hold the ``known`` ones."""
        if len(self.columns) == 1:
            return {self.date[0]: spelled_like(rows[self.date[0]].to_numpy(object), known, wanted)}
        stamps = pd.to_datetime(wanted.labels(), format="ISO8601")
        cells: dict[str, list[Any]] = {}
        numbers = dict(zip(self.date, (stamps.year, stamps.month, stamps.day), strict=False))
        if _counts_days(self.date):
            numbers[self.date[1]] = stamps.dayofyear
        if len(self.date) == 1:
            dates = rows[self.date[0]].to_numpy(object)
            days = (Times(np.floor(times.days + 1e-9), times.calendar) for times in (known, wanted))
            cells[self.date[0]] = spelled_like(dates, *days)
            numbers = {}
        if self.clock and _holds_clocks(rows[self.clock[0]]):
            cells[self.clock[0]] = list(stamps.strftime("%H:%M:%S" if stamps.second.any() else "%H:%M"))
        elif self.clock and pd.to_numeric(rows[self.clock[0]]).max() >= 100:
            numbers[self.clock[0]] = 100 * stamps.hour + stamps.minute
        elif len(self.clock) == 1:
            numbers[self.clock[0]] = stamps.hour + stamps.minute / 60 if stamps.minute.any() else stamps.hour
        else:
            numbers |= dict(zip(self.clock, (stamps.hour, stamps.minute), strict=False))
        for name, own in numbers.items():
            cells[name] = list(map(Cell.of, own.tolist())) if isinstance(rows[name].iloc[0], str) else own.tolist()
        return cells

    def _dates(self, body: Body) -> pd.Series:
        if len(self.date) == 1:
            return body.frame[self.date[0]].astype(str).astype(object)
        if _counts_days(self.date):
            years, days = (_whole_numbers(body, name) for name in self.date)
            _check(body, self.date[1], ~days.between(1, 367), "a day of the year")
            dates = pd.to_datetime(years.astype(str), format="%Y") + pd.to_timedelta(days - 1, "D")
            return dates.dt.strftime("%Y-%m-%d").astype(object)
        year, *finer = (_whole_numbers(body, name).astype(str).astype(object) for name in self.date)
        day = finer[1].str.zfill(2) if len(finer) > 1 else "01"
        return year + "-" + finer[0].str.zfill(2) + "-" + day

    def _seconds(self, body: Body) -> pd.Series:
        cells = body.frame[self.clock[0]].astype(str)
        if _holds_clocks(cells):
            seconds = cells.map({cell: _seconds_of(cell) for cell in cells.unique()})
        else:
            hours = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
            seconds = hours // 100 * 3600 + hours % 100 * 60 if hours.max() >= 100 else hours * 3600
        if len(self.clock) > 1:
            seconds = seconds + 60 * _whole_numbers(body, self.clock[1])
        _check(body, self.clock[0], ~seconds.between(0, 86400), "a time of day")
        return seconds.round().astype(int)


def are_a_time_and_a_value(names: Sequence[str]) -> bool:
    """Whether all these columns but one are the parts of a time, from the year down."""
    parts = []
    for name in names:
        parts.append(next((part for part in _NAMES if _is_called(name, part)), None))
        if parts.count(None) > 1:  # a wide table has thousands more
            return False
    return None in parts and "year" in parts and ("month" in parts or "day of the year" in parts)


def _is_called(name: str, part: str) -> bool:
    return bool(re.fullmatch(_NAMES[part], normalise(name)))


def _counts_days(columns: Sequence[str]) -> bool:
    return len(columns) > 1 and _is_called(columns[1], "day of the year")


def _holds_clocks(column: pd.Series) -> bool:
    return bool(np.mean([bool(_CLOCK.fullmatch(str(cell))) for cell in column.iloc[:: 1 + len(column) // 50]]) > 0.5)


def _holds_hours(column: pd.Series) -> bool:
    """Whether it counts hours, as 0 to 24 or as 0000 to 2400."""
    numbers = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce").dropna()
    are_hhmm = numbers.between(0, 2400).all() and (numbers % 100 < 60).all() and numbers.max() >= 100
    return len(numbers) > 0 and bool(numbers.between(0, 24).all() or are_hhmm)


def _seconds_of(cell: str) -> float:
    match = _CLOCK.fullmatch(cell)
    if match is None:
        return np.nan
    hour = int(match[1])
    if match[4]:
        hour = hour % 12 + (12 if match[4].lower() == "p" else 0)
    return hour * 3600 + int(match[2]) * 60 + round(float(match[3] or 0))


def _whole_numbers(body: Body, name: str) -> pd.Series:
    numbers = pd.to_numeric(body.frame[name], errors="coerce").astype(float)
    _check(body, name, numbers % 1 != 0, "a whole number")
    return numbers.astype(int)


def _check(body: Body, name: str, wrong: pd.Series, wanted: str) -> None:
    if wrong.any():
        k = int(wrong.to_numpy().argmax())
        cell = body.frame[name].iloc[k]
        raise InputError(f"{body.path}, {body.unit} {body.frame.index[k]}, column {name}: {cell!r} is not {wanted}")
