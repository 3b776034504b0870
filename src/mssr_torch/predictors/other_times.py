"""A series with empty surfaces at the times that are asked about, so that one fill answers for them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.models import SurfaceModel
from mssr_torch.selection.leads import LeadSpreads
from mssr_torch.surfaces import Data, Times
from mssr_torch.surfaces.sources import Selection, WithEmpty, pieces
from mssr_torch.surfaces.times import typical_step

# Dates further than this many from all the wanted times are left out, unless the whole record has this few cells.
MEMORY = 256
FEW_CELLS = 300_000
# Times that differ by less than this share of a step are the same.
SAME_TIME = 1e-6


class Extended(NamedTuple):
    data: Data
    rows: Tensor  # (k,) those of the wanted times
    spreads: Tensor  # (n, channels or 1) each row's calibrated factor if it is a forecast, and otherwise NaN


def own_times(data: Data) -> Times:
    about = data.about
    if about.times is None:
        raise InputError(
            about.time_doubt or "X has no times: give it a coordinate or an index of dates, or pass times="
        )
    return about.times


def extended(data: Data, wanted: Times, model: SurfaceModel, lead_spreads: LeadSpreads | None) -> Extended:
    """Forecasts are calibrated by ``lead_spreads``, if it is given."""
    times = own_times(data)
    if (wanted.calendar is None) != (times.calendar is None):
        raise InputError(f"the wanted times must be {'dates' if times.calendar else 'numbers'}, as those of X are")
    if not len(wanted):
        raise InputError("no time is asked for")
    order = times.order()
    days = times.days[order]
    step = typical_step(days) or 1.0
    asked = wanted.in_calendar(times.calendar).days

    nearest = np.searchsorted(days, asked - SAME_TIME * step).clip(max=len(days) - 1)
    asked = np.where(np.abs(days[nearest] - asked) <= SAME_TIME * step, days[nearest], asked)
    memory = min(MEMORY, (model.window_size() or 2) // 2 + 1)
    is_near = np.zeros(len(days), bool)
    for position in np.unique(nearest):
        is_near[max(0, position - memory) : position + memory + 1] = True
    is_near |= len(days) * len(data.source.sites) <= FEW_CELLS and asked.min() <= days[-1]

    lacking = np.setdiff1d(asked, days)
    every = np.concatenate([days[is_near], lacking])
    source = WithEmpty(Selection([data.source], torch.from_numpy(order[is_near])), len(lacking))
    about = replace(data.about, times=Times(every, times.calendar))
    ranks = every.argsort(kind="stable")
    rows = torch.from_numpy(ranks[np.searchsorted(every[ranks], asked)])

    spreads = torch.full((len(every), max(1, model.basis.n_channels)), torch.nan, dtype=torch.float64)
    in_order = Selection([data.source], torch.from_numpy(order))
    if lead_spreads and model.relates_dates and (n_past := _dates_up_to_the_last_reading(in_order)):
        leads = torch.from_numpy(every - days[n_past - 1]) / step
        if (is_ahead := (leads > 0) & torch.from_numpy(np.isin(every, asked))).any():
            spreads[is_ahead] = lead_spreads(model, in_order, torch.from_numpy(days[:n_past]), step, leads[is_ahead])
    return Extended(Data(source, about), rows, spreads)


def _dates_up_to_the_last_reading(source: Selection) -> int:
    for rows in reversed(pieces(len(source), len(source.sites))):
        if len(read := rows[source.take(rows).counts > 0]):
            return int(read[-1]) + 1
    return 0
