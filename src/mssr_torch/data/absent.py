"""The dates that an evenly spaced record skips."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mssr_torch.data.channels import channel_of, filled_channel
from mssr_torch.data.writers.estimates import Estimates, axis_names
from mssr_torch.data.writers.filled import Filled
from mssr_torch.surfaces import Data, Source, Times
from mssr_torch.surfaces.sources import WithEmpty

# A record is even if this share of its gaps is one step, and this share a whole number of steps, within the tolerance.
ONE_STEP = 0.5
WHOLE_STEPS = 0.9
TOLERANCE = 0.15
# With more absent dates than this for each that is there, it is several records.
MAX_ABSENT = 5


def absent_times(times: Times | None) -> Times | None:
    """The steps between the first date and the last that have no surface; None if none do, or the steps are uneven."""
    if times is None or len(days := np.unique(times.days)) < 4:
        return None
    step = times.step() or 1.0
    gaps = np.diff(days) / step
    counts = gaps.round().astype(int)
    is_whole = np.abs(gaps - counts) < TOLERANCE
    is_even = is_whole.mean() >= WHOLE_STEPS and (is_whole & (counts == 1)).mean() >= ONE_STEP
    skips = np.flatnonzero(is_whole & (counts > 1))
    if not is_even or not len(skips) or (counts[skips] - 1).sum() > MAX_ABSENT * len(days):
        return None
    starts = days[skips].repeat(counts[skips] - 1)
    ahead = np.concatenate([np.arange(1, count) for count in counts[skips]])
    if times.zone is None and step < 27:  # each skip is divided evenly, which allows for a clock that drifts
        found = starts + ahead * (np.diff(days) / counts.clip(1))[skips].repeat(counts[skips] - 1)
    else:
        found = np.concatenate([times.steps_after(days[k], step, np.arange(1, counts[k])) for k in skips])
    found = found[times.is_open(found)]
    return replace(times, days=found) if len(found) else None


@dataclass(frozen=True)
class _AbsentWriter:
    """The input's own form has no room for further dates, so those get a NetCDF file of their own."""

    given: Data

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        n = len(self.given)
        self.given.writer.write(folder, self.given, replace(filled, source=self.given.source))
        rows = torch.arange(n, len(data))
        about = data.about
        parts = [(channel_of(data, c), filled_channel(data, filled, c)) for c in range(len(about.channels))]
        assert about.times is not None
        times = about.times[n:]
        layers = [own.take(rows)[:2] for _, own in parts or [(data, filled)]]
        first = parts[0][0] if parts else data
        sites = first.source.sites.numpy()
        places = pd.DataFrame(sites, columns=list(axis_names(first.about, sites.shape[1])))
        mean, std = (torch.stack(own, 2).numpy() for own in zip(*layers, strict=True))
        estimates = Estimates(data, data.names[n:], times, places, first.source.grid, mean, std)
        estimates.write(folder / "absent_dates", "netcdf")


def with_absent_dates(data: Data, absent: Times) -> Data:
    """The data, followed by an empty surface at each of those times."""
    times = data.about.times
    assert times is not None
    return replace(
        data,
        source=WithEmpty(data.source, len(absent)),
        errors=WithEmpty(data.errors, len(absent)) if isinstance(data.errors, Source) else data.errors,
        writer=_AbsentWriter(data),
        labels=None if data.labels is None else np.array([*data.labels, *[None] * len(absent)], object),
        ids=np.concatenate([data.names.astype(str), absent.labels()]),
        about=replace(data.about, times=replace(times, days=np.concatenate([times.days, absent.days]))),
    )
