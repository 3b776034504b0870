"""A series with empty surfaces at the times that are asked about, so that one fill answers for them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.models import SurfaceModel
from mssr_torch.surfaces import Data, Times
from mssr_torch.surfaces.sources import Selection, WithEmpty
from mssr_torch.surfaces.summary import Coverage
from mssr_torch.surfaces.times import typical_step

# Dates that bear on none of the wanted times are left out, unless the whole record has this few cells.
FEW_CELLS = 300_000
# Times that differ by less than this share of a step are the same.
SAME_TIME = 1e-6


class Extended(NamedTuple):
    data: Data
    rows: Tensor  # (k,) those of the wanted times


def own_times(data: Data) -> Times:
    about = data.about
    if about.times is None:
        raise InputError(
            about.time_doubt or "X has no times: give it a coordinate or an index of dates, or pass times="
        )
    return about.times


def extended(data: Data, wanted: Times, model: SurfaceModel) -> Extended:
    """The part of the data that bears on the wanted times, and an empty surface at each that it lacks."""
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
    memory = model.memory()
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
    return Extended(Data(source, about), rows)


def last_read(data: Data) -> float:
    """The latest time that has a reading, in days; or else the first time."""
    days = own_times(data).days
    return days[Coverage.of(data.source).by_surface.numpy() > 0].max(initial=days.min())


def times_ahead(data: Data, horizon: int) -> Times:
    """That many steps after the last. Where there are covariates in time, rows without readings give their future."""
    times = own_times(data)
    if not data.about.drivers:
        return times.following(horizon)
    return times[times.days <= last_read(data)].following(horizon)
