"""Long tables, one reading a row."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers.headers import MAX_PREAMBLE, Body, coordinate_names, normalise
from mssr_torch.data.readers.labels import parse_labels
from mssr_torch.data.readers.numbers import NOT_AVAILABLE
from mssr_torch.data.readers.quality import Quality, has_rule
from mssr_torch.data.readers.stations import StationList
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.readers.values import is_sentinel, sentinels
from mssr_torch.data.writers.tables import TableForm
from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces.dates import looks_like_date
from mssr_torch.surfaces.tables import Table

_NAMES_QUANTITY = re.compile(r"(parameter|variable|pollutant|element|analyte|quantity)(_name|_code)?|units?(_of_\w+)?")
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


def read(body: Body, options: ReadOptions, stations: StationList | None = None) -> Collection:
    coords = _coordinates(body, options) if stations is None else []
    value = _named(body, "value", options.value or options.variable)
    body.take_units([*coords, *([value] if value else [])])
    if stations is not None:
        coords = _join(body, stations)
    frame = body.frame
    used = _selected(body, options.select)
    label = _named(body, "label", options.label)
    key = _surface_column(body, frame.iloc[used], coords, options.id)
    value = value or _value_column(body, frame.iloc[used], coords, key, [label, options.quality])
    named = [*coords, *filter(None, (key, value, label))]
    if len(set(named)) < len(named):
        raise InputError(f"data.id, data.coords, data.value and data.label must name different columns of {body.path}")
    for name, numbers in zip([*coords, value], body.numbers([*coords, value], options).T, strict=True):
        frame[name] = frame[name] if pd.api.types.is_numeric_dtype(frame[name]) else numbers

    rows = frame.iloc[used].copy()
    codes = sentinels(options)
    own = replace(body, frame=rows)
    for name in (*coords, value):
        rows[name] = rows[name].astype(np.float32 if rows[name].dtype == np.float32 else float)
        rows[name] = rows[name].mask(is_sentinel(rows[name].to_numpy(), codes))
    for name in (*([key] if key else []), *coords):
        own.check_given(name)
    if has_rule(options):
        flags = rows[body.column(options.quality, "data.quality")].to_numpy(object)
        rows[value] = rows[value].where(Quality(options.quality, {}, options).accepts(flags))
    if options.select is None:
        _check_one_quantity(own, [*([key] if key else []), *coords], value)
    if label:
        rows[label] = parse_labels(rows[label].astype("string").fillna("").tolist())
    columns = {"coords": coords, "value": value} | {role: n for role, n in (("id", key), ("label", label)) if n}
    try:
        table = Table.of(rows, columns)
    except InputError as error:
        raise InputError(f"{body.path}: {error}") from error
    labels = parse_labels(pd.Series(table.labels).astype("string").fillna("").tolist()) if label else None
    repeats = int(rows.dropna(subset=value).duplicated([*([key] if key else []), *coords]).sum())
    notes = (
        [f"{repeats} rows of {body.path} repeat a surface and point; each counts as a reading"] if repeats > 0 else []
    )
    about = replace(table.describe(options.dates), units=_units(own, value))
    form = TableForm(frame, used, rows[value].to_numpy(), table, body.target, body.units)
    notes = (body.sheet.notes if body.sheet else []) + notes
    return Collection(table.surfaces, form, labels, table.ids, key or "id", about, notes)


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


def _holds_dates(column: pd.Series) -> bool:
    if pd.api.types.is_datetime64_any_dtype(column):
        return True
    return bool(np.mean([looks_like_date(str(cell)) for cell in column.iloc[:: 1 + len(column) // 50]]) > 0.5)


def _surface_column(body: Body, rows: pd.DataFrame, coords: list[str], wanted: object) -> Any:
    """The column that tells the surfaces apart, or None for a single map."""
    key = _named(body, "id", wanted)
    place = rows.groupby(coords, dropna=False).ngroup()
    if wanted is not None or (key and place.groupby(rows[key].to_numpy()).nunique().max() > 1):
        return key  # a column called id that has one place for each of its values names stations, not surfaces
    dated = [name for name in rows.columns if name not in coords and _holds_dates(rows[name])]
    dated = dated or [name for name in rows.columns if normalise(name) in ("date", "datetime", "time", "timestamp")]
    places_recur = place.duplicated().mean() > MAX_REPEATS_IN_A_MAP
    if not places_recur and not any(1 < rows[name].nunique() < len(rows) for name in dated):
        return None
    if len(dated) != 1:
        raise InputError(f"{body.listed()}: name the one that tells the surfaces apart with data.id (none for one map)")
    return dated[0]


def _value_column(body: Body, rows: pd.DataFrame, coords: list[str], key: Any, taken: list[Any]) -> str:
    """The only column of numbers that belongs neither to the stations nor to the surfaces."""

    def holds_readings(column: pd.Series) -> bool:
        # Generous, so that a column with a few odd cells is asked about and not passed over.
        sample = [str(cell) for cell in column.dropna().iloc[:: 1 + len(column) // 200]]
        numbers = [not re.search(r"[^\W\deE]", cell) for cell in sample if cell.casefold() not in NOT_AVAILABLE]
        if not numbers or np.mean(numbers) < 0.5 or _holds_dates(column):
            return False
        owners = [[rows[name] for name in coords], rows[key]] if key else []
        return all(column.groupby(owner).nunique().max() > 1 for owner in owners)

    found = [name for name in rows.columns if name not in (*coords, key, *taken) and holds_readings(rows[name])]
    if len(found) != 1:
        raise InputError(f"{body.listed()}: name the readings with data.value")
    return found[0]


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
