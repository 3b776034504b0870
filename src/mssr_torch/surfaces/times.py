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
        unit, since, origin = re.sub(" since ", " since ", units, flags=re.IGNORECASE).strip().partition(" since ")
        if not since:
            return cls(numbers, None)
        import cftime

        year = _YEAR_DAYS.get(calendar, 365.2425)
        step = (_UNITS | {"month": year / 12, "year": year, "yr": year}).get(unit.lower().removesuffix("s") or "s")
        try:
            start = cftime.date2num(cftime.num2date(0, f"days since {origin}", calendar), EPOCH, calendar)
        except (ValueError, TypeError):
            step = None
        return cls(numbers, None) if step is None else cls(float(start) + numbers * step, calendar)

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
