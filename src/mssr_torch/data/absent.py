"""The dates that an evenly spaced record skips."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mssr_torch.data.channels import channel_of, filled_channel
from mssr_torch.data.collection import Collection, Filled
from mssr_torch.data.writers.estimates import Estimates, axis_names
from mssr_torch.surfaces import Source, Times
from mssr_torch.surfaces.sources import WithEmpty
from mssr_torch.surfaces.times import typical_step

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
    step = typical_step(days) or 1.0
    gaps = np.diff(days) / step
    counts = gaps.round().astype(int)
    is_whole = np.abs(gaps - counts) < TOLERANCE
    is_even = is_whole.mean() >= WHOLE_STEPS and (is_whole & (counts == 1)).mean() >= ONE_STEP
    skips = np.flatnonzero(is_whole & (counts > 1))
    if not is_even or not len(skips) or (counts[skips] - 1).sum() > MAX_ABSENT * len(days):
        return None
    found = [times.steps_after(days[k], (days[k + 1] - days[k]) / counts[k], np.arange(1, counts[k])) for k in skips]
    return Times(np.concatenate(found), times.calendar)


@dataclass(frozen=True)
class _AbsentForm:
    """The input's own form has no room for further dates, so those get a NetCDF file of their own."""

    given: Collection

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        n = len(self.given)
        self.given.form.write(folder, self.given, Filled(filled.results, self.given.source))
        rows = torch.arange(n, len(collection))
        about = collection.about
        parts = [(channel_of(collection, c), filled_channel(collection, filled, c)) for c in range(len(about.channels))]
        assert about.times is not None
        times = Times(about.times.days[n:], about.times.calendar)
        layers = [own.take(rows)[:2] for _, own in parts or [(collection, filled)]]
        first = parts[0][0] if parts else collection
        sites = first.source.sites.numpy()
        places = pd.DataFrame(sites, columns=list(axis_names(first.about, sites.shape[1])))
        mean, std = (torch.stack(own, 2).numpy() for own in zip(*layers, strict=True))
        estimates = Estimates(collection, collection.names[n:], times, places, first.source.grid, mean, std)
        estimates.write(folder / "absent_dates", "netcdf")


def with_absent_dates(collection: Collection, absent: Times) -> Collection:
    """The collection, followed by an empty surface at each of those times."""
    times = collection.about.times
    assert times is not None
    return replace(
        collection,
        source=WithEmpty(collection.source, len(absent)),
        errors=WithEmpty(collection.errors, len(absent))
        if isinstance(collection.errors, Source)
        else collection.errors,
        form=_AbsentForm(collection),
        labels=None if collection.labels is None else np.array([*collection.labels, *[None] * len(absent)], object),
        ids=np.concatenate([collection.names.astype(str), absent.labels()]),
        about=replace(collection.about, times=Times(np.concatenate([times.days, absent.days]), times.calendar)),
    )
