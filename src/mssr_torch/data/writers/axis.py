"""Where a table's readings lie along their curves: at numbers or dates, from one origin or from each curve's."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.writers.dates import spelled_like
from mssr_torch.errors import InputError, check_choice
from mssr_torch.surfaces import Description, Times
from mssr_torch.surfaces.times import whole_years

ORIGINS = ("auto", "calendar", "first", "season")
YEAR = 365.2425
# The cycles by which a curve may be moved onto the training curves, in days.
_CYCLES = {1.0: "days", 7.0: "weeks", YEAR: "years"}
# Subjects enter at different times if their first readings spread over more than this share of a typical follow-up.
STAGGERED = 0.5
# Differences are rounded to this many digits, so that equal ones stay one point.
DIGITS = 9


@dataclass(frozen=True)
class CurveAxis:
    """The positions of k readings along n curves.

    Attributes:
        given: (k,) as the table has them: numbers, or days since 1970.
        curve: (k,) the curve of each.
        shifts: (n,) what is taken off each curve's positions.
        season: the middle of the training curves and the length of their cycle, in days, if later ones are to be
            moved there.
    """

    name: str
    given: np.ndarray
    curve: np.ndarray
    shifts: np.ndarray
    has_dates: bool
    from_first: bool = False
    season: list[float] | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, name: str, given: Times, curve: np.ndarray, options: ReadOptions, at_places: bool = False
    ) -> "CurveAxis":
        """By ``data.origin``. The curves of places follow the seasons, even if they are of several years."""
        check_choice("data.origin", options.origin, ORIGINS)
        first, last = pd.Series(given.days).groupby(curve).agg(["min", "max"]).to_numpy().T
        axis = cls(name, given.days, curve, np.zeros(len(first)), given.calendar is not None)
        if options.origin == "first":
            return replace(axis, shifts=first, from_first=True)
        if options.origin == "season" and not (axis.has_dates and (last - first).max() <= YEAR + 1):
            raise InputError(f"data.origin=season needs dates in {name}, and curves of at most a year each")
        if not axis.has_dates or options.origin == "calendar":
            return axis

        notes = []
        is_seasonal = options.origin == "season" or (at_places and (last - first).max() <= YEAR + 1)
        if not is_seasonal and np.ptp(np.quantile(first, [0.1, 0.9])) > STAGGERED * np.median(last - first):
            notes.append("the curves begin on different dates; data.origin=first counts from each one's first")
        season = options.season or _season(first, last, is_seasonal)
        if season is None:
            return replace(axis, notes=notes)
        shifts = _whole_cycles((first + last) / 2, *season)
        if shifts.any():
            moved = f"{np.count_nonzero(shifts):,} curves are moved by whole {_CYCLES[season[1]]} into one season"
            notes.append(f"{moved}; data.origin=calendar keeps their dates")
        return replace(axis, shifts=shifts, season=season, notes=notes)

    @property
    def positions(self) -> np.ndarray:
        """(k,) as the model sees them."""
        return (self.given - self.shifts[self.curve]).round(DIGITS) if self.shifts.any() else self.given

    def described(self, about: Description) -> Description:
        name = f"{'days' if self.has_dates else self.name} since the first" if self.from_first else self.name
        return replace(about, axis_names=(name,), axis_has_dates=self.has_dates and not self.from_first)

    def spelled(self, cells: np.ndarray, positions: np.ndarray, curve: np.ndarray) -> Any:
        """Other positions on some curves, written as the table's own (k,) ``cells`` are."""
        wanted = (positions + self.shifts[curve]).round(DIGITS)
        if not self.has_dates or not len(wanted):
            return wanted
        distinct, back = np.unique(wanted, return_inverse=True)
        return np.array(spelled_like(cells, Times(self.given), Times(distinct)), object)[back]


def _season(first: np.ndarray, last: np.ndarray, is_seasonal: bool) -> list[float] | None:
    """The middle of the curves and the shortest cycle that holds them all; None if there is no such cycle."""
    for cycle in _CYCLES:
        if last.max() - first.min() <= cycle and (cycle == YEAR or not is_seasonal):
            return [float(first.min() + last.max()) / 2, cycle]
    if not is_seasonal:
        return None
    middles = (first + last) / 2
    turn = np.angle(np.exp(2j * np.pi * (middles - middles.min()) / YEAR).mean())
    return [float(middles.min() + turn / (2 * np.pi) * YEAR), YEAR]


def _whole_cycles(middles: np.ndarray, centre: float, cycle: float) -> np.ndarray:
    """(n,) days."""
    return whole_years(middles, centre) if cycle == YEAR else np.round((middles - centre) / cycle) * cycle
