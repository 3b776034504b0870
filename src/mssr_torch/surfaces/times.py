"""When surfaces were observed."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mssr_torch.errors import InputError

EPOCH = "days since 1970-01-01"
_YEAR_DAYS = {"360_day": 360.0, "365_day": 365.0, "noleap": 365.0, "366_day": 366.0, "all_leap": 366.0}
_UNITS = {"day": 1.0, "d": 1.0, "hour": 1 / 24, "hr": 1 / 24, "h": 1 / 24, "minute": 1 / 1440, "min": 1 / 1440}
_UNITS |= {"second": 1 / 86400, "sec": 1 / 86400, "s": 1 / 86400, "week": 7.0}
_UNITS |= {f"{prefix}second": 1e-3**k / 86400 for k, prefix in enumerate(("milli", "micro", "nano"), 1)}

_MONTHS = {"month": 1, "year": 12, "yr": 12, "common_year": 12}


@dataclass(frozen=True, eq=False)
class Times:
    """(n,) days since 1970 in a CF calendar; or, with no calendar, plain numbers in any one unit."""

    days: np.ndarray
    calendar: str | None = "standard"

    @classmethod
    def of(cls, values: Any, units: str = "", calendar: str = "standard") -> "Times":
        """From dates of NumPy, pandas, Python or cftime, or from numbers, perhaps with CF ``units``."""
        import pandas as pd

        array: Any = np.ravel(values.to_timestamp() if isinstance(values, pd.PeriodIndex) else values)
        first: Any = array[0] if len(array) else None
        if hasattr(first, "calendar"):
            import cftime

            calendar = first.calendar
            times = cls(np.asarray(cftime.date2num(array, EPOCH, calendar), float), calendar)
        elif array.dtype.kind == "M" or isinstance(first, datetime.date | pd.Period):
            array = [period.start_time for period in array] if isinstance(first, pd.Period) else array
            stamps = pd.to_datetime(array, utc=True).tz_localize(None).to_numpy("datetime64[us]")
            times = cls((stamps - np.datetime64(0, "us")) / np.timedelta64(1, "D"))
        elif array.dtype.kind == "m":
            times = cls(array / np.timedelta64(1, "D"), None)
        elif array.dtype.kind in "iuf":
            times = cls._counted(array.astype(float), units, calendar.lower())
        else:
            raise InputError(f"times must be dates or numbers, not {first!r}")
        if not np.isfinite(times.days).all():
            raise InputError(f"surface {np.isfinite(times.days).argmin()} has no time")
        return times

    @classmethod
    def _counted(cls, numbers: np.ndarray, units: str, calendar: str) -> "Times":
        if absolute := re.fullmatch(r"(day|month|year) as %Y(%m)?(%d)?(\.%f)?", units.strip()):
            return cls(_written_out(numbers, absolute[1], calendar), calendar)
        unit, since, origin = re.sub(" since ", " since ", units, flags=re.IGNORECASE).strip().partition(" since ")
        unit = unit.lower().removesuffix("s") or "s"
        if not since or (unit not in _UNITS and unit not in _MONTHS):
            return cls(numbers, None)
        import cftime

        try:
            start = float(cftime.date2num(cftime.num2date(0, f"days since {origin}", calendar), EPOCH, calendar))
        except (ValueError, TypeError):
            return cls(numbers, None)
        if unit in _MONTHS and np.isfinite(numbers).all():
            return cls(add_months(start, numbers * _MONTHS[unit], calendar), calendar)
        return cls(start + numbers * _UNITS.get(unit, np.nan), calendar)

    def __len__(self) -> int:
        return len(self.days)

    def __getitem__(self, rows: Any) -> "Times":
        return Times(self.days[rows], self.calendar)

    def order(self) -> np.ndarray:
        """(n,) the rows from the earliest on. Those of one time stay as they are."""
        return self.days.argsort(kind="stable")

    @property
    def year(self) -> float | None:
        """The days in a year, if these are dates."""
        return None if self.calendar is None else _YEAR_DAYS.get(self.calendar, 365.2425)

    def steps_after(self, start: float, step: float, counts: np.ndarray) -> np.ndarray:
        """The days that lie so many steps after one. Steps of whole months follow the calendar."""
        months = step / (self.year / 12) if self.year else 0.0
        if self.calendar and round(months) and abs(months - round(months)) < 0.04 * round(months) ** 0.5:
            return add_months(start, counts * round(months), self.calendar)
        return start + counts * step

    def following(self, count: int) -> "Times":
        """That many steps after the last."""
        if (step := typical_step(self.days)) is None:
            raise InputError("a forecast needs at least two different times, to know the step")
        if self.calendar is not None:
            step = round(step * 86400e3) / 86400e3  # the mean of rounded gaps would drift
        return Times(self.steps_after(float(self.days.max()), step, np.arange(1, count + 1)), self.calendar)

    def stamps(self, cftime: bool = False) -> np.ndarray:
        """(n,) as numbers, as NumPy's dates, or as cftime's where asked or where the calendar needs them."""
        if self.calendar is None:
            return self.days
        milliseconds = (self.days * 86400e3).round().astype(np.int64)
        if cftime or self.calendar in _YEAR_DAYS or self.calendar == "julian":
            from cftime import num2date

            return np.asarray(num2date(milliseconds, EPOCH.replace("days", "milliseconds"), self.calendar))
        return milliseconds.astype("datetime64[ms]").astype("datetime64[us]")

    def in_calendar(self, calendar: str | None) -> "Times":
        """The dates of the same names in another calendar."""
        if calendar is None or Times(self.days, calendar).year == self.year:
            return self
        import cftime

        try:
            origin = cftime.datetime(1970, 1, 1, calendar=calendar)
            parts = ("year", "month", "day", "hour", "minute", "second")
            dates = [
                origin.replace(**{name: getattr(date, name) for name in parts}) for date in self.stamps(cftime=True)
            ]
        except ValueError as error:
            raise InputError(f"a wanted date is not in the {calendar} calendar ({error})") from error
        return Times.of(dates)

    def labels(self) -> np.ndarray:
        """(n,) as text."""
        if self.calendar is None:
            return np.array([f"{day:g}" for day in self.days])
        seconds = (self.days * 86400).round().astype(np.int64)
        if self.calendar in _YEAR_DAYS or self.calendar == "julian":
            import cftime

            dates = cftime.num2date(seconds, EPOCH.replace("days", "seconds"), self.calendar)
            return np.array([date.isoformat(timespec="seconds").removesuffix("T00:00:00") for date in dates])
        return np.datetime_as_string(seconds.astype("datetime64[s]"), "auto")


def typical_step(days: np.ndarray) -> float | None:
    """The usual time between two of (n,) dates; None if all are the same. Months have their mean length."""
    gaps = np.diff(np.unique(days))
    if not len(gaps):
        return None
    return float(gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < 0.2].mean())


def add_months(start: float, months: np.ndarray, calendar: str) -> np.ndarray:
    """The days that lie so many calendar months after a day. A fraction is of the month that it falls in."""
    import cftime

    origin = cftime.num2date(start, EPOCH, calendar)
    whole = np.floor(months + 1e-9).astype(int)
    days = {}
    for count in {*whole.tolist(), *(whole + 1).tolist()}:
        year, month = divmod(origin.year * 12 + origin.month - 1 + count, 12)
        first = origin.replace(year=year, month=month + 1, day=1)
        is_last_day = origin.day == origin.daysinmonth
        day = first.daysinmonth if is_last_day else min(origin.day, first.daysinmonth)
        days[count] = float(cftime.date2num(first, EPOCH, calendar)) + day - 1
    before, after = (np.array([days[count] for count in counts.tolist()]) for counts in (whole, whole + 1))
    return before + (months - whole) * (after - before)


def _written_out(numbers: np.ndarray, unit: str, calendar: str) -> np.ndarray:
    """Days from CDO's absolute times, such as 20210131.5 for noon on that day."""
    import cftime

    days = []
    for number in numbers.tolist():
        try:
            digits = (
                int(number) * {"day": 1, "month": 100, "year": 10000}[unit] + {"day": 0, "month": 1, "year": 101}[unit]
            )
            date = cftime.datetime(digits // 10000, digits // 100 % 100, digits % 100, calendar=calendar)
        except ValueError as error:
            raise InputError(f"the time {number} is no {unit} of the {calendar} calendar") from error
        length = {"day": 1, "month": date.daysinmonth, "year": _YEAR_DAYS.get(calendar, 365)}[unit]
        days.append(float(cftime.date2num(date, EPOCH, calendar)) + number % 1 * length)
    return np.array(days)


def whole_years(days: np.ndarray, centre: float) -> np.ndarray:
    """(n,) the days in the calendar years between each day and the ``centre``, so that a day of the year stays one."""
    count = np.round((days - centre) / 365.2425).astype(int)
    year = np.datetime64(int(centre), "D").astype("datetime64[Y]")
    return ((year + count).astype("datetime64[D]") - year.astype("datetime64[D]")).astype(float)
