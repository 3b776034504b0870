"""Telling that a long table holds curves, a visit a row, and which columns are their subject and their axis."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.headers import MAX_PREAMBLE, Body, coordinate_names
from mssr_torch.data.readers.numbers import looks_numeric
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.writers.names import unused_name
from mssr_torch.errors import InputError
from mssr_torch.surfaces import Times
from mssr_torch.surfaces.dates import looks_like_date, parse_dates
from mssr_torch.surfaces.roles import axis_rank, holds_dates, names_a_subject, names_labels, normalise
from mssr_torch.surfaces.tables import times_of_ids

# An axis has another value in at least this share of a subject's rows. Several quantities may share a visit.
MIN_DISTINCT = 0.02
# A table of visits is no wider than this. One with an image or a curve a row often is.
MAX_COLUMNS = 60


class Visits(NamedTuple):
    axis: str
    subject: str | None  # None where the rules for any long table find it
    at_places: bool = False


def header_of_visits(sheet: Sheet, options: ReadOptions) -> int | None:
    """The row, if any, that heads a column of subjects that recur, and one of times."""
    width = sheet.width
    for k, row in enumerate(sheet.rows[:MAX_PREAMBLE] if 2 < width <= MAX_COLUMNS else []):
        if any(cell and (looks_numeric(cell) or looks_like_date(cell)) for cell in row):
            continue
        if len(row) < width or sum(map(bool, row)) < 2:  # a title
            continue
        below = [cells for cells in sheet.rows[k + 1 :] if len(cells) == len(row)]
        subjects = [j for j, name in enumerate(row) if _may_be_subject(name, options)] or [0] * (width == 3)
        recur = any(len({cells[j] for cells in below}) < len(below) for j in subjects)
        has_dates = bool(below) and any(map(looks_like_date, below[-1]))
        if recur and (has_dates or any(axis_rank(name) is not None for name in row)):
            return k
    return None


def _may_be_subject(name: str, options: ReadOptions) -> bool:
    return names_a_subject(name) if options.id is None else normalise(name) == normalise(options.id)


def find(body: Body, options: ReadOptions) -> Visits | None:
    """The columns of the table's curves; None if its surfaces are maps."""
    frame = body.frame
    coords = coordinate_names(frame.columns, options)
    if coords is not None and len(coords) > 1:
        return _of_places(body, coords, options)
    if coords is None and (options.coords is not None or isinstance(options.id, list)):
        return None
    subject = _subject(body, coords or [], options)
    if coords is not None:
        # Profiles that are told apart by their dates stay a series.
        is_series = any(holds_dates(frame[name]) for name in frame.columns if name not in coords)
        return Visits(coords[0], None if is_series or options.id is not None else subject)
    axis = None if subject is None else _axis(frame, subject, options)
    if axis is None:
        return None
    body.notes.append(f"read as a curve over {axis} for each {subject}; data.id and data.coords name other columns")
    return Visits(axis, subject)


def _subject(body: Body, coords: list[str], options: ReadOptions) -> str | None:
    frame = body.frame
    if options.id is not None:
        return None if options.id == "none" or isinstance(options.id, list) else body.column(options.id, "data.id")
    named = [name for name in frame.columns if name not in coords and names_a_subject(name)]
    if not named and not coords and axis_rank(frame.columns[0]) is None and not holds_dates(frame.iloc[:, 0]):
        named = [frame.columns[0]]
    recurring = [name for name in named if frame[name].duplicated().any()]
    # Subjects lie within sites, so theirs is the column with the most values.
    return max(recurring, key=lambda name: (normalise(name) == "id", frame[name].nunique()), default=None)


def _axis(frame: pd.DataFrame, subject: str, options: ReadOptions) -> str | None:
    """The column that best names a time, among those that change from one of a subject's rows to another."""
    ranks = {name: 0 if holds_dates(frame[name]) else axis_rank(name) for name in frame.columns}
    taken = {normalise(name) for name in (subject, options.value, options.variable)}
    found = {}
    for name, rank in ranks.items():
        if rank is not None and normalise(name) not in taken:
            changes = len(frame.drop_duplicates([subject, name])) - frame[subject].nunique()
            if changes > MIN_DISTINCT * len(frame):
                found[name] = rank, -changes
    return min(found, key=found.__getitem__, default=None)


def _of_places(body: Body, coords: list[str], options: ReadOptions) -> Visits | None:
    """Each place is a curve if the user says so, or if labels that are to be learned belong to the places."""
    frame = body.frame
    is_asked = options.samples == "places" or options.curves
    if not is_asked and (options.samples == "dates" or not options.is_grouping):
        return None
    subject = _subject(body, coords, options)
    place = frame[coords].astype(str).agg(" ".join, axis=1)
    is_fixed = subject is not None and place.groupby(frame[subject].to_numpy()).nunique().max() == 1
    curves = frame[subject] if is_fixed else place
    if not is_asked:
        labels = [name for name in frame.columns if names_labels(name) or normalise(name) == normalise(options.label)]
        have_labels = labels and frame[labels[0]].groupby(curves.to_numpy()).nunique().max() == 1
        if not have_labels and not (is_fixed and options.id is not None):
            return None
    name = subject if is_fixed and subject else unused_name("place", frame)
    axis = _axis(frame.drop(columns=coords).assign(**{name: curves}), name, options)
    if axis is None:
        if is_asked:
            raise InputError(f"{body.listed()}: data.samples=places needs one of dates or times")
        return None
    frame[name] = curves
    if not is_asked:
        body.notes.append(f"each place is read as a curve over {axis}; data.samples=dates reads a map a date")
    return Visits(axis, name, at_places=True)


def dates_of(body: Body, axis: str, options: ReadOptions) -> Times:
    """The date in each row."""
    codes, distinct = pd.factorize(body.frame[axis])
    cells = np.asarray(distinct)
    times = times_of_ids(cells, axis, options.dates) or parse_dates(cells.tolist(), options.dates)
    if times is None:
        raise InputError(f"{body.path}: the column {axis} is the curves' axis, and must hold dates or numbers")
    return times[codes]
