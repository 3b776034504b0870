"""Long tables, one reading a row."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.absent import absent_times
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import one_station, visits
from mssr_torch.data.readers.censored import censoring
from mssr_torch.data.readers.headers import MAX_PREAMBLE, Body, coordinate_names
from mssr_torch.data.readers.labels import parse_labels
from mssr_torch.data.readers.moments import Moments
from mssr_torch.data.readers.numbers import NOT_AVAILABLE
from mssr_torch.data.readers.stations import StationList
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.writers.axis import CurveAxis
from mssr_torch.data.writers.names import unused_name
from mssr_torch.data.writers.sheets import TWIN
from mssr_torch.data.writers.tables import TableWriter
from mssr_torch.errors import InputError, SettingError
from mssr_torch.inputs.sentinels import is_sentinel
from mssr_torch.inputs.tables import from_table
from mssr_torch.surfaces import Data, Description, Times
from mssr_torch.surfaces.quality import Quality
from mssr_torch.surfaces.roles import axis_rank, holds_dates, names_a_station, names_labels, normalise
from mssr_torch.surfaces.tables import Table

_NAMES_QUANTITY = re.compile(r"(parameter|variable|pollutant|element|analyte|quantity)(_name|_code)?|units?(_of_\w+)?")
_NAMES_ID = re.compile(
    r"(.*_)?(id|no|nr|number|index|station|site|sensor|code)|(station|site|sensor|stn|object|f|u|wmo)_?(id|no|nr|code)"
    r"|stn|usaf|wban|wmo"
)
# A column with more distinct cells than this numbers the rows, and names no quantities.
MAX_QUANTITIES = 50
# A few repeats are twin instruments; this share of the rows is something that a column tells apart.
MAX_REPEATS = 0.2
# The share of a single map's rows that may repeat a place, as rounded coordinates do by chance.
MAX_REPEATS_IN_A_MAP = 0.05


def is_long(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether text is a long table and not one image a row."""
    if any(option is not None for option in (options.value, options.variable, options.coords, options.stations)):
        return True
    return options.image_shape is None and any(coordinate_names(row[:40], options) for row in sheet.rows[:MAX_PREAMBLE])


def header_row(sheet: Sheet, options: ReadOptions) -> int:
    """The first row that names the most of the wanted columns, which skips any title above it."""
    given = [options.id, options.value, options.variable, *np.ravel(options.coords or []).tolist()]
    wanted = {normalise(name) for name in given if name is not None} | {"id", "value"}
    width = sheet.width

    def score(k: int) -> tuple[int, bool, int]:
        row = sheet.rows[k]
        named = wanted & set(map(normalise, row)) | set(map(normalise, coordinate_names(row, options) or []))
        return len(named), sum(map(bool, row)) >= width - 1, -k

    return max(range(min(MAX_PREAMBLE, len(sheet.rows))), key=score)


def read(body: Body, options: ReadOptions, stations: StationList | None = None) -> Data:
    n_columns = body.frame.shape[1]
    if body.sheet is None:
        body.frame.index = pd.RangeIndex(1, len(body.frame) + 1)
    own_times = one_station.moments_of(body, options) if stations is None else None
    curves = visits.find(body, options) if stations is None and own_times is None else None
    by_name = curves if curves and curves.subject and options.is_series and not curves.at_places else None
    curves = None if by_name else curves  # a column of names and one of times: each name is then a station
    coords = []
    if by_name:
        coords = [str(by_name.subject)]
    elif curves:
        coords = [curves.axis]
    elif stations is None and own_times is None:
        coords = _coordinates(body, options)
    has_dates = curves is not None and holds_dates(body.frame[curves.axis])
    value = _named(body, "value", options.value or options.variable)
    is_text = has_dates or by_name is not None
    if own_times is not None and value is None and len(own_times.columns) + 1 == n_columns:
        value = next(name for name in body.frame.columns if name not in own_times.columns)
    body.take_units([*([] if is_text else coords), *filter(None, [value])])
    if stations is not None:
        coords = _join(body, stations)
    used = _selected(body, options.select)
    label = _named(body, "label", options.label)
    taken = [label, options.quality, options.groups]
    when: Moments | None
    if own_times is not None:
        when = own_times
    elif by_name:
        when = Moments([by_name.axis], [])
    elif curves and curves.subject:
        when = Moments([curves.subject], [])
        label = label or next(filter(names_labels, body.frame.columns if options.label is None else []), None)
        taken += [label, *(name for name in body.frame.columns if axis_rank(name) is not None)]
    else:
        when = _surface_columns(body, body.frame.iloc[used], coords, value, options)
    keys = [] if when is None else when.columns
    value = value or _value_column(body, body.frame.iloc[used], coords, keys, taken)
    named = [*coords, *keys, *filter(None, (value, label))]
    if len(set(named)) < len(named):
        raise InputError(f"data.id, data.coords, data.value and data.label must name different columns of {body.path}")

    numeric = [value] if is_text else [*coords, value]
    found = body.read_numbers(numeric, [value], options)
    numbers = pd.DataFrame(found.values, body.frame.index, numeric)
    for name, cells in zip(numbers, found.cells.T, strict=True):
        if not pd.api.types.is_numeric_dtype(body.frame[name]):
            body.frame[name] = cells if name == value else numbers[name]
        elif body.frame[name].dtype == np.float32:
            numbers[name] = numbers[name].astype(np.float32)
    rows = body.frame.iloc[used].copy()
    for name, column in numbers.iloc[used].items():
        rows[name] = column.mask(is_sentinel(column.to_numpy(), options.codes))
    if by_name:
        rows[coords[0]] = rows[coords[0]].astype(object)
    own = replace(body, frame=rows)
    for name in (*keys, *coords):
        own.check_given(name)
    axis = None
    if curves is not None:
        given = visits.dates_of(own, curves.axis, options) if has_dates else Times(rows[curves.axis].to_numpy(), None)
        curve = rows.groupby(keys, sort=False).ngroup().to_numpy() if keys else np.zeros(len(rows), int)
        axis = CurveAxis.of(curves.axis, given, curve, options, curves.at_places)
        rows[curves.axis] = axis.positions
        body.notes += axis.notes
    if rule := options.quality_rule:
        flags = rows[body.column(options.quality, "data.quality")].to_numpy(object)
        rows[value] = rows[value].where(Quality(options.quality, {}, rule).accepts(flags))
    if options.select is None:
        _check_one_quantity(own, [*keys, *coords], value)

    columns = {"coords": coords, "value": value} | ({"label": label} if label else {})
    data = _surfaces(own, when, columns, options)
    if repeats := int(pd.Series(data.form.table.cells[rows[value].notna()]).duplicated().sum()):
        body.notes.append(f"{repeats} rows of {body.path} repeat a surface and point; each counts as a reading")
    if options.absent_dates and axis is not None and axis.shifts.any():
        raise InputError("data.absent_dates does not apply to curves that data.origin has moved")
    if options.absent_dates and when is not None and (absent := absent_times(data.about.times)) is not None:
        blanks = _rows_at(absent, body.frame.iloc[used], when, coords, value, data.form.table, data.about)
        used = np.concatenate([used, len(body.frame) + np.arange(len(blanks))])
        body.frame = pd.concat([body.frame, blanks])
        rows = pd.concat([rows, blanks.astype({name: rows[name].dtype for name in (*coords, value)})])
        data = _surfaces(replace(body, frame=rows), when, columns, options)
        axis = axis and CurveAxis.of(axis.name, Times(rows[axis.name].to_numpy(), None), data.form.table.index, options)
    labels = parse_labels(pd.Series(data.labels).astype("string").fillna("").tolist()) if label else None
    about = replace(
        data.about if axis is None else axis.described(data.about), units=_units(own, value), censored=body.censored
    )
    id_option = "none" if not keys else keys[0] if len(keys) == 1 else keys
    readings = rows[value].to_numpy()
    writer = TableWriter(
        body.frame, used, readings, data.form.table, body.target, body.units, n_columns, id_option, axis
    )
    season = None if axis is None else axis.season
    data = replace(data, about=about, writer=writer, labels=labels, notes=body.notes, season=season)
    if own_times is None or options.is_listed or any(own is not None for own in (options.errors, options.covariates)):
        return data
    return one_station.with_other_columns(data, body, used, [*named, *filter(None, taken)], options)


def _surfaces(body: Body, when: Moments | None, columns: dict[str, Any], options: ReadOptions) -> Data:
    """Of the rows that are used, whose coordinates and readings are numbers by now."""
    rows = body.frame.copy()
    if "label" in columns:
        rows[columns["label"]] = parse_labels(rows[columns["label"]].astype("string").fillna("").tolist())
    in_parts = when is not None and len(when.columns) > 1
    if when is not None:
        columns = columns | {"id": unused_name("datetime", rows) if in_parts else when.columns[0]}
        rows[columns["id"]] = when.ids(body, options.dates).to_numpy() if in_parts else rows[columns["id"]]
    try:
        data = from_table(rows, columns, [], options.known_stations, "none" if in_parts else options.dates)
    except InputError as error:
        raise InputError(f"{body.path}: {error}") from error
    if when is None or not in_parts:
        return data
    return replace(data, about=data.about.dated(partial(when.times, data.names, options.dates)))


def _rows_at(
    absent: Times, rows: pd.DataFrame, when: Moments, coords: list[str], value: str, table: Table, about: Description
) -> pd.DataFrame:
    """A blank row of the first station for each absent date, at line 0. The writer adds the other stations'."""
    assert about.times is not None
    blanks = rows.iloc[[0] * len(absent)].set_axis([0] * len(absent))
    places = rows.groupby(coords).ngroup().to_numpy() if coords else np.zeros(len(rows))
    for name in rows.columns.difference([*coords, *when.columns]):
        if name == value or rows[name].astype(str).groupby(places).nunique().max() > 1:
            blanks[name] = rows[name].reset_index(drop=True).reindex([-1] * len(absent)).array
    first_rows = rows.iloc[np.unique(table.index, return_index=True)[1]]
    for name, cells in when.spelled(first_rows, about.times, absent).items():
        blanks[name] = pd.Series(cells, dtype=rows[name].dtype).array
    return blanks


def _named(body: Body, role: str, wanted: object) -> Any:
    """The column that the option names, or else one that is called as the role is."""
    if wanted is None and role in map(normalise, body.frame.columns):
        wanted = role
    return None if wanted in (None, "none") else body.column(wanted, f"data.{role}")


def _coordinates(body: Body, options: ReadOptions) -> list[str]:
    wanted = options.coords or coordinate_names(body.frame.columns, options)
    if wanted is None:
        raise InputError(f"{body.listed()}: name the coordinates with data.coords, or their file with data.stations")
    return [body.column(name, "data.coords") for name in np.ravel(wanted).tolist()]


def _join(body: Body, stations: StationList) -> list[str]:
    """Add each row's coordinates, by the column of which the list knows the largest share."""
    frame = body.frame
    found = {}
    for name in frame.columns:
        codes, distinct = pd.factorize(frame[name].astype(str))
        found[name] = stations.rows(distinct)[codes]
    name = max(found, key=lambda name: (found[name] >= 0).mean())
    if (unknown := found[name] < 0).any():
        line = frame.index[unknown.argmax()]
        station = frame[name].iloc[unknown.argmax()]
        raise InputError(f"{body.path}, {body.unit} {line}: {stations.path} has no station {station}")
    for coordinate, values in zip(stations.coords, stations.points[found[name]].T, strict=True):
        if coordinate in frame.columns:
            raise InputError(f"{body.path} has a column {coordinate} of its own: leave out data.stations")
        frame[coordinate] = values
    return stations.coords


def _selected(body: Body, select: Any) -> np.ndarray:
    """The positions of the rows that ``data.select`` keeps."""
    if select is not None and not isinstance(select, Mapping):
        raise SettingError("data.select", select, "{COLUMN:VALUE}")
    keep = np.ones(len(body.frame), bool)
    for name, wanted in (select or {}).items():
        cells = body.frame[body.column(name, "data.select")].astype(str)
        same = (cells.str.casefold() == str(wanted).casefold()) | (pd.to_numeric(cells, errors="coerce") == wanted)
        if not (keep := keep & same.to_numpy(bool, na_value=False)).any():
            raise SettingError(f"data.select.{name}", wanted, ", ".join(map(str, cells.unique()[:30])))
    return np.flatnonzero(keep)


def _surface_columns(
    body: Body, rows: pd.DataFrame, coords: list[str], value: str | None, options: ReadOptions
) -> Moments | None:
    """The columns that tell the surfaces apart, or None for a single map."""
    wanted = options.id
    if isinstance(wanted, list):
        return Moments.named(body, wanted)
    key = _named(body, "id", wanted)
    place = rows.groupby(coords, dropna=False).ngroup()
    others = [name for name in rows.columns if name not in (*coords, value)]
    # A column called id that has one place for each of its values names stations, not surfaces.
    if wanted is None and not (key and place.groupby(rows[key].to_numpy()).nunique().max() > 1):
        dated = [name for name in others if holds_dates(rows[name])]
        places_recur = place.duplicated().mean() > MAX_REPEATS_IN_A_MAP
        if places_recur and not dated and (in_parts := Moments.found(rows, None, coords, others)):
            return in_parts
        dated = dated or [name for name in others if normalise(name) in ("date", "datetime", "time", "timestamp")]
        if not places_recur and not any(1 < rows[name].nunique() < len(rows) for name in dated):
            return None
        if len(dated) != 1:
            raise InputError(
                f"{body.listed()}: name the one that tells the surfaces apart with data.id (a list for a date and an "
                "hour, or none for one map)"
            )
        key = dated[0]
    if key is None:
        return None
    may_have_hours = holds_dates(rows[key]) and options.select != {}
    return (Moments.found(rows, key, coords, others) if may_have_hours else None) or Moments([key], [])


def _holds_readings(column: pd.Series, owners: list[list[pd.Series]]) -> bool:
    """Whether it holds numbers that vary within each of the groups that the ``owners`` make."""
    # Generous, so that a column with a few odd cells is asked about and not passed over.
    sample = [str(cell) for cell in column.dropna().iloc[:: 1 + len(column) // 200]]
    sample = [cell for cell in sample if cell.casefold() not in NOT_AVAILABLE]
    numbers = [not re.search(r"[^\W\deE]", cell) or censoring(cell) is not None for cell in sample]
    if not numbers or np.mean(numbers) < 0.5 or holds_dates(column):
        return False
    return all(column.groupby(owner).nunique().max() > 1 for owner in owners)


def _is_empty(column: pd.Series) -> bool:
    return all(str(cell).casefold() in NOT_AVAILABLE for cell in column.dropna().astype(str).unique())


def _value_column(body: Body, rows: pd.DataFrame, coords: list[str], keys: list[str], taken: list[Any]) -> str:
    """The only column of numbers that belongs neither to the stations nor to the surfaces."""
    others = [name for name in rows.columns if name not in (*coords, *keys, *taken)]
    owners = [[rows[name] for name in group] for group in (coords, keys)] if keys and coords else []
    if len(coords) == 1 and rows.duplicated(coords).mean() <= MAX_REPEATS:  # each curve has points of its own
        owners = owners[1:]
    found = [name for name in others if _holds_readings(rows[name], owners)]
    readings = [name for name in found if not _NAMES_ID.fullmatch(normalise(name))]
    empty = [name for name in others if TWIN not in name and _is_empty(rows[name])]
    body.check_computed(empty if not readings else [])
    if empty and (not readings or (len(found) == 1 and _counts_rows(rows[found[0]]))):
        raise InputError(f"{body.path}: the column {empty[0]} is empty. If another has the readings, set data.value")
    if len(found) != 1 or not readings:
        raise InputError(f"{body.listed()}: name the readings with data.value")
    if empty:
        body.notes.append(f"the column {empty[0]} is empty, so {found[0]} is taken as the readings (data.value)")
    return found[0]


def _counts_rows(column: pd.Series) -> bool:
    numbers = pd.to_numeric(column, errors="coerce")
    return bool((numbers % 1 == 0).all() and numbers.is_unique and numbers.is_monotonic_increasing)


def _check_one_quantity(body: Body, keys: list[str], value: str) -> None:
    """Stop where a column shows that the rows are not all of one quantity."""
    rows = body.frame
    repeats = body.frame.duplicated(keys).sum()
    others = [name for name in rows.columns if name not in (*keys, value)]
    for name in sorted(
        others, key=lambda name: (not _NAMES_QUANTITY.fullmatch(normalise(name)), "unit" in name.lower())
    ):
        named = _NAMES_QUANTITY.fullmatch(normalise(name))
        if not named and repeats <= MAX_REPEATS * len(rows):
            break
        if names_a_station(name):  # several stations at one place
            continue
        cells = rows[name].astype(str)
        kinds = [kind for kind in cells[rows[name].notna()].unique() if kind]
        separates = rows[keys].assign(_kind=cells).duplicated().sum() < repeats / 2 and len(kinds) <= MAX_QUANTITIES
        if len(kinds) > 1 and (named or separates):
            raise InputError(
                f"{body.path}: the column {name} parts the rows into {', '.join(kinds[:10])}. Fill them together with "
                f"data.channel={name}, choose one with data.select={{{name}:{kinds[0]}}}, "
                "or set data.select={} if all are readings of one quantity"
            )


def _units(body: Body, value: str) -> str | None:
    stated = [body.frame[name] for name in body.frame.columns if normalise(name) in ("unit", "units")]
    found = (
        {str(body.units[value])}
        if body.units
        else {str(cell) for column in stated for cell in column.dropna().unique()}
    )
    return found.pop() if len(found := found - {"", "-"}) == 1 else None
