"""Wide tables: a column a station, or a column a date."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mssr_torch.data.absent import absent_times
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.headers import MAX_PREAMBLE, Body, coordinate_names
from mssr_torch.data.readers.labels import parse_labels
from mssr_torch.data.readers.moments import Moments
from mssr_torch.data.readers.numbers import holds_numbers, looks_numeric
from mssr_torch.data.readers.reshape import read_reshaped
from mssr_torch.data.readers.stations import StationList
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.writers.dates import spelled_like
from mssr_torch.data.writers.sheets import TWIN
from mssr_torch.errors import InputError
from mssr_torch.surfaces import Data, Description, Times
from mssr_torch.surfaces.dates import dates_in_names, holds_date, looks_like_date, parse_dates
from mssr_torch.surfaces.roles import names_a_station
from mssr_torch.surfaces.tables import times_of_ids

_YEAR = re.compile(r"(18|19|20|21)\d\d")


def _date_columns(header: list[str]) -> list[int]:
    dated = [k for k, name in enumerate(header) if holds_date(name)]
    years = [k for k, name in enumerate(header) if _YEAR.fullmatch(name)]
    return dated or years * (len(years) > 2 and not any(map(looks_numeric, np.delete(header, years))))


def header_of_dates(sheet: Sheet) -> int | None:
    """The row, if any, in which dates head columns of numbers."""
    for k, (row, below) in enumerate(zip(sheet.rows[:20], sheet.rows[1:], strict=False)):
        columns = _date_columns(row)
        if len(columns) > 1 and len(row) >= sheet.width:
            return None if any(holds_date(below[j]) for j in columns if j < len(below)) else k
    return None


def header_of_stations(sheet: Sheet, stations: StationList) -> int | None:
    """The row, if any, in which stations head the columns."""
    for k, row in enumerate(sheet.rows[:MAX_PREAMBLE]):
        if any(map(looks_like_date, row[:2])):
            break
        if len(row) >= sheet.width and (stations.rows(row) >= 0).sum() >= max(2, len(row) // 3):
            return k
    return None


def header_above_dates(sheet: Sheet) -> int | None:
    """The first full row, if any, above the first that holds a date. What stands higher is a title."""
    width = sheet.width
    dated = next((k for k, row in enumerate(sheet.rows) if len(row) >= width and any(map(looks_like_date, row))), 0)
    return next((k for k in range(dated) if sum(map(bool, sheet.rows[k])) >= max(2, width - 1)), None)


def has_a_date_a_row(sheet: Sheet) -> bool:
    return any(all(row[k:] and looks_like_date(row[k]) for row in sheet.rows[-2:]) for k in (0, 1, -1))


def read_by_station(sheet: Sheet, start: int, stations: StationList, options: ReadOptions) -> Data:
    body = Body.of(sheet, start)
    header = list(body.frame.columns)
    row = stations.rows(name.partition(TWIN)[0] for name in header)
    others = [name for name, k in zip(header, row, strict=True) if k < 0]
    dated = [name for name in others if looks_like_date(body.frame[name].iloc[-1])]
    when = _when(body, others, dated, options)
    keys = [] if when is None else when.columns
    names = [name for name, k in zip(header, row, strict=True) if k >= 0 and name not in keys]
    body.take_units(names)
    about = _description(body, names)
    ids = None
    if when is not None:
        ids, about = _dated_rows(body, when, about, options)
        if options.absent_dates and about.times and (absent := absent_times(about.times)) is not None:
            blanks = pd.DataFrame("", [0] * len(absent), body.frame.columns, object)
            blanks = blanks.assign(**when.spelled(body.frame, about.times, absent)).astype(object)
            order = np.concatenate([about.times.days, absent.days]).argsort(kind="stable")
            is_rising = (np.diff(about.times.days) > 0).all()  # in any other table, the new rows go last
            body.frame = pd.concat([body.frame, blanks]).iloc[order if is_rising else slice(None)]
            ids, about = _dated_rows(body, when, about, options)
    if unknown := [name.partition(TWIN)[0] for name in others if name not in keys]:
        lacking = "no readings are in" if options.stations == "none" else f"{stations.path} lacks"
        body.notes.append(f"{lacking} the columns {', '.join(unknown[:10])}, which are left as they are")
    id_name = "datetime" if len(keys) > 1 else "".join(keys).partition(TWIN)[0] or "id"
    called = pd.Categorical([name.partition(TWIN)[0] for name in names])
    places = pd.DataFrame({"station": called})
    if options.stations != "none":
        places = pd.DataFrame(stations.points[row[np.isin(header, names)]], columns=stations.coords).assign(name=called)
    data = _described(read_reshaped(body, names, True, places, stations.coords, options), about)
    if data.about.stations is not None:
        data = replace(data, about=replace(data.about, stations=replace(data.about.stations, column="name")))
    labels = None
    if options.label not in (None, "none"):
        labels = parse_labels(body.frame[body.column(options.label, "data.label")].tolist())
    return replace(data, labels=labels, ids=ids, id_name=id_name)


def read_unplaced(sheet: Sheet, options: ReadOptions) -> Data:
    """A date a row, and a column for each station, of which nothing is known but its name."""
    start = header_above_dates(sheet) or 0
    body = Body.of(sheet, start)
    frame = body.frame
    dated = [name for name in frame.columns if looks_like_date(frame[name].iloc[-1])]
    when = _when(body, list(frame.columns), dated, options)
    others = [name for name in frame.columns if when is None or name not in when.columns]
    names = [name.partition(TWIN)[0] for name in others if holds_numbers(frame[name])]
    if len(set(names)) < max(2, len(names)):
        raise InputError(f"{sheet.path} needs a column of times, and two or more stations with different names")
    stations = StationList(sheet.path, ["station"], np.arange(1.0, len(names) + 1)[:, None], {"name": names})
    return read_by_station(sheet, start, stations, options)


def _when(body: Body, others: list[str], dated: list[str], options: ReadOptions) -> Moments | None:
    """The columns, among those that are no stations, that tell the rows apart."""
    if isinstance(options.id, list):
        return Moments.named(body, options.id)
    date = body.column(options.id, "data.id") if options.id is not None else next(iter(dated), None)
    if (date is None or date in dated) and (found := Moments.found(body.frame, date, [], others)):
        return found
    key = date or next(iter(others), None)
    return None if key is None else Moments([key], [])


def _dated_rows(body: Body, when: Moments, about: Description, options: ReadOptions) -> tuple[np.ndarray, Description]:
    if len(when.columns) > 1:
        ids = when.ids(body, options.dates).to_numpy()
        return ids, about.dated(partial(when.times, ids, options.dates))
    body.check_given(when.date[0])
    ids = body.frame[when.date[0]].to_numpy()
    return ids, about.dated(partial(times_of_ids, ids, when.date[0], options.dates))


def read_by_date(sheet: Sheet, start: int, stations: StationList | None, options: ReadOptions) -> Data:
    body = Body.of(sheet, start)
    names = [body.frame.columns[k] for k in _date_columns(sheet.rows[start])]
    others = [name for name in body.frame.columns if name not in names]
    body.take_units(names)
    if stations is not None:
        found = [stations.rows(body.frame[name]) for name in others]
        row = max(found, key=lambda row: (row >= 0).sum(), default=np.full(len(body.frame), -1))
        coords = stations.coords
        points = np.where(row[:, None] >= 0, stations.points[row], np.nan)
    elif coords := coordinate_names(others, options) or []:
        points = body.numbers(coords, options)
    else:
        raise InputError(f"{sheet.path} has a column a date: give coordinates with data.coords or data.stations=FILE")
    ids = np.array([name.partition(TWIN)[0] for name in names], dtype=object)
    if all(map(_YEAR.fullmatch, ids)):
        about = _description(body, names).dated(lambda: Times.of(ids.astype(int)))
    else:
        if len({re.sub(r"[\d\W_]", "", name) for name in ids if not looks_like_date(name)}) > 1:
            raise InputError(f"{sheet.path} has columns of several quantities, as {ids[0]} and {ids[-1]}: keep one")
        reader = parse_dates if all(map(looks_like_date, ids)) else dates_in_names
        about = _description(body, names).dated(lambda: reader(ids.tolist(), options.dates))
    unique = [name for name in others if name not in coords and body.frame[name].is_unique]
    places = pd.DataFrame(points, columns=coords)
    for name in list(filter(names_a_station, unique))[:1]:
        places[name] = pd.Categorical(body.frame[name])
    n_columns = body.frame.shape[1]
    if options.absent_dates and about.times and (absent := absent_times(about.times)) is not None:
        added = [str(name) for name in spelled_like(ids, about.times, absent)]  # after the others
        body.frame = body.frame.assign(**dict.fromkeys(added, ""))
        names = names + added
        ids = np.array([*ids, *added], object)
        about = replace(about, times=Times(np.concatenate([about.times.days, absent.days]), absent.calendar))
    data = _described(read_reshaped(body, names, False, places, coords, options), about)
    return replace(data, writer=replace(data.writer, n_columns=n_columns), ids=ids, id_name="date")


def _description(body: Body, names: list[str]) -> Description:
    units = {body.units[name] for name in names} - {"", "-"} if body.units else set()
    if len(units) > 1:
        raise InputError(f"{body.path} mixes the units {', '.join(sorted(units))}: a wide table holds one quantity")
    return Description(units=next(map(str, units), None))


def _described(data: Data, headings: Description) -> Data:
    """With the units and the times that the table's headings give."""
    about = replace(data.about, units=headings.units, times=headings.times, time_doubt=headings.time_doubt)
    return replace(data, about=about)
