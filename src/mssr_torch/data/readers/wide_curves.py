"""Tables with a curve a row, or a curve a column."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import visits
from mssr_torch.data.readers.headers import MAX_PREAMBLE, Body
from mssr_torch.data.readers.labels import parse_labels
from mssr_torch.data.readers.numbers import holds_numbers, looks_numeric, parse_heading
from mssr_torch.data.readers.reshape import read_reshaped
from mssr_torch.data.readers.shapes import are_curves, is_square
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.readers.wide import header_above_dates
from mssr_torch.data.writers.axis import CurveAxis
from mssr_torch.data.writers.sheets import TWIN
from mssr_torch.errors import InputError
from mssr_torch.inputs.groups import subject_column
from mssr_torch.surfaces import Data, Grid, Times
from mssr_torch.surfaces.dates import dates_in_names, holds_date, looks_like_date, parse_dates
from mssr_torch.surfaces.roles import axis_rank, holds_dates, names_a_subject, names_labels, normalise

# A minus sign counts only where it cannot be a hyphen.
_NUMBER = re.compile(r"(?:^-)?\d+(?:[.,]\d+)?(?:[eE][-+]\d+)?")
_PIXELS = re.compile(r"(pixel|pix|px)_?#")
# Fewer columns of one kind than this make no curve.
MIN_POINTS = 3
# The rows that are looked at to tell what a table is.
SAMPLE_ROWS = 200


def _numbers(cells: list[str]) -> np.ndarray:
    """NaN for a cell that is no number."""
    return pd.to_numeric(pd.Series(cells, dtype=object).str.replace(",", "."), errors="coerce").to_numpy(float)


def _is_ordered(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers[~np.isnan(numbers)])
    return len(steps) >= MIN_POINTS - 1 and bool((steps > 0).all() or (steps < 0).all())


def _is_even(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers[~np.isnan(numbers)])
    return _is_ordered(numbers) and bool(np.allclose(steps, steps[0], rtol=0.01, atol=0))


def _is_header(row: list[str], below: list[list[str]]) -> bool:
    """Whether it is words, or numbers in an order that sets it apart from the rows below."""
    numbers = _numbers(row)
    words = [cell for cell in row if not looks_numeric(cell)]
    if len(words) > max(2, len(row) / 2):
        return True
    if not _is_ordered(numbers):
        return False
    if any(names_a_subject(word) or names_labels(word) for word in words):
        return True
    others = [_numbers(cells) for cells in below[:20]]
    stands_apart = len(others) >= 10 and np.isfinite(numbers).sum() > 5 and not any(map(_is_ordered, others))
    return stands_apart or (_is_even(numbers) and len(row) > 5 and not any(map(_is_even, others)))


def _pattern(name: str) -> str:
    """A column's name with # for its number or date, which the columns of one curve share."""
    name = name.partition(TWIN)[0]
    return "date" if holds_date(name) else _NUMBER.sub("#", name.strip()).casefold()


def _series(header: list[str]) -> dict[str, list[int]]:
    """The positions of each set of columns that differ only in a number or date."""
    found = defaultdict(list)
    for k, name in enumerate(header):
        found[_pattern(name)].append(k)
    return {
        pattern: columns
        for pattern, columns in found.items()
        if len(columns) >= MIN_POINTS and (pattern == "date" or "#" in pattern)
    }


def _quantity(pattern: str) -> str:
    return pattern.partition("#")[0].strip("_.- ")


def _has_a_curve_a_column(header: list[str], below: list[list[str]]) -> bool:
    return axis_rank(header[0]) is not None and _is_ordered(_numbers([row[0] for row in below]))


def header_of_curves(sheet: Sheet, options: ReadOptions) -> int | None:
    """The row, if any, that heads curves. Columns that number a square may be pixels, unless more speaks against it."""
    width = sheet.width
    start = next((k for k, row in enumerate(sheet.rows[:MAX_PREAMBLE]) if sum(map(bool, row)) >= width - 1), 0)
    header = sheet.rows[start]
    below = [row for row in sheet.rows[start + 1 : start + 1 + SAMPLE_ROWS] if len(row) == len(header)]
    if options.image_shape is not None or options.curves is False or not below or not _is_header(header, below):
        return None
    series = _series(header)
    if options.value is not None:
        return start if normalise(options.value) in map(_quantity, series) else None
    pattern = max(series, key=lambda pattern: len(series[pattern]), default="")
    if pattern.count("#") > 1 or _PIXELS.fullmatch(pattern):
        return None
    values = np.stack([_numbers(row) for row in below])
    unnamed = [k for k, name in enumerate(header) if name and not names_a_subject(name) and not names_labels(name)]
    columns = series.get(pattern) or [k for k in unnamed if not np.isnan(values[:, k]).all()]
    if len(columns) < MIN_POINTS:
        return None
    counts = _numbers([match[0] for k in columns if (match := _NUMBER.search(header[k]))]) if "#" in pattern else [0]
    is_counted = counts[0] in (0, 1) and bool((np.diff(counts) == 1).all())
    names_times = pattern == "date" or any(axis_rank(word) is not None for word in re.findall(r"[a-z]{2,}|^t", pattern))
    if names_times or not is_counted or _has_a_curve_a_column(header, below):
        return start
    may_have_a_label = not series and len(columns) == len(header) and is_square(len(columns) - 1)
    pixels = values[:, columns[1:] if may_have_a_label else columns]
    return start if options.curves or not is_square(pixels.shape[1]) or are_curves(pixels) else None


def read(sheet: Sheet, start: int, options: ReadOptions) -> Data:
    body = Body.of(sheet, start)
    header = list(body.frame.columns)
    if _has_a_curve_a_column(header, body.frame.iloc[:, :1].to_numpy().tolist()):
        return _by_column(body, header[0], options)
    return _by_row(body, options)


def read_dated_rows(sheet: Sheet, options: ReadOptions) -> Data:
    """A date a row, and a curve a column."""
    if (start := header_above_dates(sheet)) is None:
        raise InputError(f"{sheet.path} has a curve a column, but no header that names them")
    body = Body.of(sheet, start)
    return _by_column(body, next(name for name in body.frame.columns if holds_dates(body.frame[name])), options)


def _by_column(body: Body, axis: str, options: ReadOptions) -> Data:
    names = [name for name in body.frame.columns if name != axis and holds_numbers(body.frame[name])]
    body.take_units(names)
    body.check_given(axis)
    if holds_dates(body.frame[axis]):
        given = visits.dates_of(body, axis, options)
    else:
        given = Times(body.numbers([axis], options)[:, 0], None)
    _note_others(body, [axis, *names])
    axis = axis.partition(TWIN)[0] or "time"
    body.notes.append(f"each of the {len(names):,} columns is read as a curve over {axis}")
    data = _collect(body, names, False, axis, given, options)
    return replace(data, ids=np.array([name.partition(TWIN)[0] for name in names], object))


def _by_row(body: Body, options: ReadOptions) -> Data:
    frame = body.frame
    header = list(frame.columns)
    label = _label_column(body, options)
    series = _chosen_series(body, options)
    others = [name for name in header if name != label and name not in (series or ())]
    subject = _id_column(body, others, bool(series), options)
    if series and subject is not None and options.id is None and not frame[subject].is_unique:
        subject = None  # each has several curves
    group = subject_column(frame[[name for name in others if name != subject]], np.arange(len(frame)))
    spare = (subject, group, options.groups, *(body.column(name, "a covariate") for name in options.subject_columns))
    names = series or [name for name in others if name not in spare and holds_numbers(frame[name])]
    body.take_units(names)
    frame = body.frame
    if subject is not None and (repeated := frame[subject].duplicated()).any():
        raise InputError(
            f"{body.listed()}, and {subject} {frame[subject][repeated].iloc[0]} has several rows. For a long table, "
            "set data.id, data.coords and data.value; for a curve a row, data.id=none"
        )
    _note_others(body, [*spare, label, *names])
    plain = [name.partition(TWIN)[0] for name in names]
    body.notes.append(f"each row is read as a curve from {plain[0]} to {plain[-1]}; data.image_shape reads images")

    pattern = _pattern(names[0]) if series else ""
    words = [word for word in re.findall(r"[a-z]+", pattern) if axis_rank(word) is not None]
    data = _collect(body, names, True, words[-1] if words else "position", _positions(body, names, options), options)
    quantity = _quantity(pattern)
    return replace(
        data,
        about=replace(data.about, variable=quantity if quantity and axis_rank(quantity) is None else None),
        ids=None if subject is None else frame[subject].to_numpy(),
        id_name=(subject or "").partition(TWIN)[0] or "id",
        labels=None if label is None else parse_labels(frame[label].tolist()),
        label_name=label,
        groups=None if group is None else parse_labels(frame[group].tolist()),
        group_name=group,
    )


def _chosen_series(body: Body, options: ReadOptions) -> list[str] | None:
    """The columns that are numbered or dated alike, if there are any."""
    header = list(body.frame.columns)
    series = _series(header)
    if options.value is not None:
        series = {pattern: own for pattern, own in series.items() if _quantity(pattern) == normalise(options.value)}
    if len(series) > 1:
        raise InputError(
            f"{body.path} has the series {', '.join(series)}: choose one with data.value={_quantity(min(series))}"
        )
    if not series:
        return None
    names = [header[k] for k in series.popitem()[1]]
    if len({re.sub(r"[\d\W_]", "", name) for name in names if holds_date(name) and not looks_like_date(name)}) > 1:
        raise InputError(f"{body.path} has columns of several quantities, as {names[0]} and {names[-1]}: keep one")
    return names


def _positions(body: Body, columns: list[str], options: ReadOptions) -> Times:
    """The date or number in each column's name; or else its count, from 1."""
    names = [name.partition(TWIN)[0] for name in columns]
    if all(map(holds_date, names)):
        reader = parse_dates if all(map(looks_like_date, names)) else dates_in_names
        if (times := reader(names, options.dates)) is not None:
            return times
    if len({_pattern(name) for name in names}) == 1 and _pattern(names[0]).count("#") == 1:
        heading = [_NUMBER.findall(name.strip())[0] for name in names]
        below = body.frame[columns].iloc[:SAMPLE_ROWS].to_numpy().ravel().tolist()
        delimiter = body.sheet.delimiter if body.sheet else ","
        return Times(parse_heading(heading, below, delimiter, options.decimal, f"{body.path}, the header"), None)
    return Times(np.arange(1.0, len(names) + 1), None)


def _label_column(body: Body, options: ReadOptions) -> str | None:
    header = list(body.frame.columns)
    places = {"first": header[0], "last": header[-1], "none": None}
    if options.label is None:
        return next(filter(names_labels, header), None)
    return places[options.label] if options.label in places else body.column(options.label, "data.label")


def _id_column(body: Body, others: list[str], has_series: bool, options: ReadOptions) -> str | None:
    """One that is named so; or else the first that is no reading and has another cell in every row."""
    frame = body.frame
    if options.id is not None:
        return None if options.id == "none" else body.column(options.id, "data.id")
    named = [name for name in others if names_a_subject(name)]
    spare = [name for name in others if has_series or name.startswith(TWIN) or not holds_numbers(frame[name])]
    unique = [name for name in named + spare if frame[name].is_unique]
    return next(iter(unique + named), None)


def _note_others(body: Body, used: list[str | None]) -> None:
    if unused := [name.partition(TWIN)[0] for name in body.frame.columns if name not in used]:
        body.notes.append(f"the columns {', '.join(unused[:10])} are no part of the curves, and are not used")


def _collect(body: Body, names: list[str], by_row: bool, name: str, given: Times, options: ReadOptions) -> Data:
    if len(np.unique(given.days)) < len(given):
        twice = given.labels()[pd.Series(given.days).duplicated().argmax()]
        raise InputError(f"{body.path} has the {name} {twice} twice; a long table can hold repeated readings")
    if options.origin == "first":
        raise InputError(f"data.origin=first needs a long table, but the curves of {body.path} share their points")
    axis = CurveAxis.of(name, given, np.zeros(len(given), int), options)
    data = read_reshaped(body, names, by_row, pd.DataFrame({name: axis.positions}), [name], options)
    source = data.source.take(torch.arange(len(data)))
    source.grid = Grid.of([len(given)], [axis.positions])
    notes = data.notes + [note.replace("1 curves", "the curves") for note in axis.notes]
    return replace(data, source=source, about=axis.described(data.about), notes=notes, season=axis.season)
