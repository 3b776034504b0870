"""The time axis: when surfaces were observed, and which times follow in the record's own calendar."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mssr_torch.errors import InputError, SettingError
from mssr_torch.limits import MAX_HORIZON, check_count

EPOCH = "days since 1970-01-01"
_YEAR_DAYS = {"360_day": 360.0, "365_day": 365.0, "noleap": 365.0, "366_day": 366.0, "all_leap": 366.0}
_UNITS = {"day": 1.0, "d": 1.0, "hour": 1 / 24, "hr": 1 / 24, "h": 1 / 24, "minute": 1 / 1440, "min": 1 / 1440}
_UNITS |= {"second": 1 / 86400, "sec": 1 / 86400, "s": 1 / 86400, "week": 7.0}
_UNITS |= {f"{prefix}second": 1e-3**k / 86400 for k, prefix in enumerate(("milli", "micro", "nano"), 1)}

_MONTHS = {"month": 1, "year": 12, "yr": 12, "common_year": 12}
PERIODS = {"year": "YS", "season": "QS-DEC", "quarter": "QS", "month": "MS", "week": "W", "day": "D", "hour": "h"}
# A weekday or an hour is closed if the record's gaps would hide it throughout with less than this chance.
CLOSED = 0.01
# The last date is a slip if it follows nearly a year without readings, and this many times the longest other gap.
SLIP_DAYS = 300
SLIP_GAPS = 20


@dataclass(frozen=True, eq=False)
class Times:
    """(n,) days since 1970 in a CF calendar; or, with no calendar, plain numbers in any one unit.

    If the dates were given with a time ``zone``, the days are in UTC.
    """

    days: np.ndarray
    calendar: str | None = "standard"
    zone: datetime.tzinfo | None = None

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
            times = replace(times, zone=getattr(array[times.days.argmax()], "tzinfo", None) if len(array) else None)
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
        return replace(self, days=self.days[rows])

    def order(self) -> np.ndarray:
        """(n,) the rows from the earliest on. Those of one time stay as they are."""
        return self.days.argsort(kind="stable")

    @property
    def year(self) -> float | None:
        """The days in a year, if these are dates."""
        return None if self.calendar is None else _YEAR_DAYS.get(self.calendar, 365.2425)

    @property
    def _is_gregorian(self) -> bool:
        return self.calendar not in (None, "julian", *_YEAR_DAYS)

    def _on_the_clock(self, days: np.ndarray) -> np.ndarray:
        """Days in UTC, as the clocks of the zone show them."""
        if self.zone is None:
            return days
        return Times.of(replace(self, days=days)._zoned().tz_localize(None)).days

    def _from_the_clock(self, days: np.ndarray) -> np.ndarray:
        if self.zone is None:
            return days
        import pandas as pd

        shown = pd.DatetimeIndex(Times(days).stamps())
        return Times.of(shown.tz_localize(self.zone, np.ones(len(days), bool), "shift_forward")).days

    def _zoned(self) -> Any:
        import pandas as pd

        return pd.DatetimeIndex(self.stamps()).tz_localize("UTC").tz_convert(self.zone)

    def step(self) -> float | None:
        """The exact step of a regular record, or else the typical one. It is None if all times are the same."""
        if (usual := typical_step(self.days)) is None:
            return None
        gaps = np.diff(np.unique(self.days))
        near = gaps[np.abs(gaps / usual - 1) < 0.2]
        median = float(np.median(near)) if len(near) else usual
        step = median if np.isclose(near, median, rtol=1e-4).sum() > len(near) / 2 else usual
        return step if self.calendar is None else round(step * 86400e3) / 86400e3

    def _months_in(self, step: float) -> int:
        """How many calendar months a step is; 0 if the record counts days, as one of every 30 days does."""
        months = step / (self.year / 12) if self.year else 0.0
        if not round(months) or abs(months - round(months)) >= 0.04 * round(months) ** 0.5:
            return 0
        days = np.unique(self._on_the_clock(self.days))
        counts = np.diff(days) / step
        days_of_month = {date.day for date in Times(days, self.calendar).stamps(cftime=True)}
        drifts = np.allclose(counts, counts.round(), atol=0.002) and len(days_of_month) > 2
        return 0 if drifts and self.calendar != "360_day" else round(months)

    def steps_after(self, start: float, step: float, counts: np.ndarray) -> np.ndarray:
        """The days that lie so many steps after one. Steps of days follow the zone's clock, and months the calendar."""
        if self.calendar is None or step < 1:
            return start + counts * step
        start = float(self._on_the_clock(np.array([start]))[0])
        if not (months := self._months_in(step)):
            return self._from_the_clock(start + counts * step)
        dates = Times(self._on_the_clock(self.days), self.calendar).stamps(cftime=True)
        at_ends = all(date.day == date.daysinmonth for date in dates)
        return self._from_the_clock(add_months(start, counts * months, self.calendar, at_ends))

    def is_open(self, days: np.ndarray) -> np.ndarray:
        """(k,) False for days on a weekday, or at a time of day, that this record always leaves out."""
        step = self.step()
        if not self._is_gregorian or step is None or step >= 7 or np.ptp(self.days) > 20 * step * len(self):
            return np.ones(len(days), bool)
        last = self.days.max()
        back = np.round((last - self.days) / step).astype(int)
        possible = self.steps_after(last, step, -np.arange(back.max() + 1))
        is_seen = np.isin(np.arange(len(possible)), back)
        seconds = (self._on_the_clock(np.concatenate([possible, days])) * 86400).round().astype(np.int64)
        is_open = np.ones(len(seconds), bool)
        kinds = [np.unique(own, return_inverse=True)[1] for own in (seconds // 86400 % 7, seconds % 86400)]
        are_used = [np.isin(kind, kind[: len(possible)][is_seen]) for kind in kinds]
        rate = is_seen.sum() / ((are_used[0] & are_used[1])[: len(possible)].sum() + 1)
        for kind, is_used, each in zip(kinds, are_used, (min(1, step), 1), strict=True):
            chances = each * np.bincount(kind[: len(possible)], minlength=kind.max() + 1)[kind]  # a day counts once
            is_open &= is_used | (chances < 1.5) | ((1 - rate) ** chances >= CLOSED)
        return is_open[len(possible) :]

    def following(self, count: int) -> "Times":
        """That many steps after the last, on the weekdays and at the hours that the record has."""
        check_count(count, MAX_HORIZON, "steps of a forecast", "lower the horizon")
        if (step := self.step()) is None:
            raise InputError("a forecast needs at least two different times, to know the step")
        self._check_the_end()
        tried = count
        while True:
            days = self.steps_after(float(self.days.max()), step, np.arange(1, tried + 1))
            if len(days := days[self.is_open(days)]) >= count:
                return replace(self, days=days[:count])
            tried *= 2

    def _check_the_end(self) -> None:
        """Refuse to go on from a date that stands alone, far after all others."""
        days = np.unique(self.days)
        gaps = np.diff(days)
        if self.calendar is None or len(gaps) < 5:
            return
        k = len(gaps) - 2 + int(gaps[-2:].argmax())
        if gaps[k] > max(SLIP_DAYS, SLIP_GAPS * gaps[:-2].max()):
            before, alone = replace(self, days=days[k : k + 2]).labels()
            raise InputError(
                f"the date {alone} stands alone, long after {before}, and the forecast would start there: correct it "
                "or leave it out, or name the wanted times"
            )

    def stamps(self, cftime: bool = False) -> np.ndarray:
        """(n,) as numbers, as NumPy's dates, or as cftime's where asked or where the calendar needs them."""
        if self.calendar is None:
            return self.days
        milliseconds = (self.days * 86400e3).round().astype(np.int64)
        if cftime or not self._is_gregorian:
            from cftime import num2date

            return np.asarray(num2date(milliseconds, EPOCH.replace("days", "milliseconds"), self.calendar))
        return milliseconds.astype("datetime64[ms]").astype("datetime64[us]")

    def periods(self, period: str) -> np.ndarray:
        """(n,) the period of each date, numbered from 0 among those that have any. They follow the local clock.

        Args:
            period: one of ``PERIODS``, or a pandas frequency.
        """
        import xarray as xr

        if self.calendar is None:
            raise InputError("means over a period need dates, and these times are plain numbers")
        days = self._on_the_clock(self.days)
        order = days.argsort(kind="stable")
        dates = xr.DataArray(np.ones(len(days)), {"time": Times(days[order], self.calendar).stamps()})
        try:
            counts = dates.resample(time=PERIODS.get(period, period)).count().fillna(0).values.astype(int)
        except (ValueError, TypeError, AttributeError) as error:
            raise SettingError("period", period, f"{', '.join(PERIODS)}, or a pandas frequency such as YE") from error
        return np.arange(np.count_nonzero(counts)).repeat(counts[counts > 0])[order.argsort()]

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
        """(n,) as text, with the offset of any zone."""
        if self.calendar is None:
            return np.array([f"{day:.15g}" for day in self.days])
        if self.zone is not None:
            return np.array([stamp.isoformat() for stamp in self._zoned()])
        if not self._is_gregorian:
            import cftime

            seconds = (self.days * 86400).round().astype(np.int64)
            dates = cftime.num2date(seconds, EPOCH.replace("days", "seconds"), self.calendar)
            return np.array([date.isoformat(timespec="seconds").removesuffix("T00:00:00") for date in dates])
        is_fine = (typical_step(self.days) or 1) < 0.999 / 86400
        unit, each = ("ms", 86400e3) if is_fine else ("s", 86400)
        return np.datetime_as_string((self.days * each).round().astype(np.int64).astype(f"datetime64[{unit}]"), "auto")


def typical_step(days: np.ndarray) -> float | None:
    """The usual time between two of (n,) dates; None if all are the same. Months have their mean length."""
    gaps = np.diff(np.unique(days))
    if not len(gaps):
        return None
    return float(gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < 0.2].mean())


def add_months(start: float, months: np.ndarray, calendar: str, at_ends: bool = True) -> np.ndarray:
    """The days that lie so many calendar months after a day. A fraction is of the month that it falls in.

    With ``at_ends``, the last day of a month leads to the last days of the others.
    """
    import cftime

    origin = cftime.num2date(start, EPOCH, calendar)
    whole = np.floor(months + 1e-9).astype(int)
    days = {}
    for count in {*whole.tolist(), *(whole + 1).tolist()}:
        year, month = divmod(origin.year * 12 + origin.month - 1 + count, 12)
        first = origin.replace(year=year, month=month + 1, day=1)
        is_last_day = at_ends and origin.day == origin.daysinmonth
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
