"""The table of a single station: a time a row, and a column for each quantity."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from mssr_torch.data.channels import ChannelWriter, stack
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.headers import MAX_PREAMBLE, Body, coordinate_names
from mssr_torch.data.readers.moments import MAX_REPEATS, Moments, are_a_time_and_a_value
from mssr_torch.data.readers.numbers import holds_numbers
from mssr_torch.data.readers.text import Sheet
from mssr_torch.inputs.sentinels import is_sentinel
from mssr_torch.selection.rules import RULES
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.dates import looks_like_date
from mssr_torch.surfaces.roles import holds_dates, names_a_subject, normalise
from mssr_torch.surfaces.tables import COUNTS_TIME


def _may_be_one(options: ReadOptions) -> bool:
    is_of_curves = options.is_grouping or options.curves or options.samples == "places"
    return not is_of_curves and options.stations in (None, "none") and options.image_shape is None


def has_a_time_and_a_value(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether those are its only columns. The time may be in parts, such as a year and a month."""
    in_parts = any(len(row) == sheet.width and are_a_time_and_a_value(row) for row in sheet.rows[:MAX_PREAMBLE])
    names = [row[0] for row in sheet.rows[:MAX_PREAMBLE] if len(row) == 2]
    has_times = looks_like_date(sheet.rows[-1][0]) or any(COUNTS_TIME.fullmatch(normalise(name)) for name in names)
    return _may_be_one(options) and (in_parts or (sheet.width == 2 and has_times))


def moments_of(body: Body, options: ReadOptions) -> Moments | None:
    """The columns that give each row its own time, if the table has no others that tell places or subjects apart."""
    rows = body.below_header()
    coords = coordinate_names(rows.columns, options) or []
    wanted = coords[0] if len(coords) == 1 else options.id
    apart = [name for name in rows.columns if names_a_subject(name) and name != wanted] + coords * (len(coords) > 1)
    apart = [name for name in apart if not _counts_up(rows[name])]
    if not _may_be_one(options) or any(rows[name].nunique() > 1 for name in apart) or len(rows) < 3:
        return None
    names = list(rows.columns)
    if isinstance(wanted, list):
        found: Moments | None = Moments.named(body, wanted)
    else:
        offered = names if wanted is None else [name for name in names if normalise(name) == normalise(wanted)]
        date = next((name for name in offered if holds_dates(rows[name])), None)
        found = Moments.found(rows, date, [], names) if date or wanted is None else None
        date = date or next((name for name in offered if COUNTS_TIME.fullmatch(normalise(name))), None)
        found = found or (Moments([date], []) if date else None)
    return found if found and rows.duplicated(found.columns).mean() <= MAX_REPEATS / 4 else None


def _counts_up(column: pd.Series) -> bool:
    """Whether it numbers the rows."""
    numbers = pd.to_numeric(column.astype(str), errors="coerce").to_numpy(float, na_value=np.nan)
    return len(numbers) > 1 and bool((np.diff(numbers) == 1).mean() > 0.95)


def with_other_columns(data: Data, body: Body, rows: np.ndarray, taken: list[str], options: ReadOptions) -> Data:
    """The station's data, with its other columns of numbers as channels that inform it.

    Args:
        rows: the positions in the body of those that the data was read from.
        taken: the columns that have another role.
    """
    frame = body.frame.iloc[rows]
    table = data.writer.table
    names = [name for name in frame.columns if name not in taken and not holds_dates(frame[name])]
    names = [
        name for name in names if holds_numbers(frame[name].astype("string").fillna("")) and not _counts_up(frame[name])
    ]
    parts: dict[str, Data] = {}
    for name in names:
        values = replace(body, frame=frame, notes=[]).read_numbers([name], [name], options).values[:, 0]
        values = np.where(is_sentinel(values, options.codes), np.nan, values)
        if len(np.unique(values[np.isfinite(values)])) > 2 and len(parts) < RULES.max_columns - 1:  # a flag has two
            about = replace(data.about, only_informs=True, units=None, censored=())
            parts[name] = replace(data, source=Surfaces(table.points, values, table.index, len(data)), about=about)
    if not parts:
        return data
    whole = stack([data, *parts.values()], [str(data.about.variable), *parts])
    return replace(whole, writer=ChannelWriter([data], [torch.arange(len(data))]))
