"""The dates that an evenly spaced record skips."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.data.channels import channel_of, filled_channel
from mssr_torch.data.collection import Collection, Filled
from mssr_torch.files import atomic
from mssr_torch.surfaces import Source, Times
from mssr_torch.surfaces.sources import WithEmpty
from mssr_torch.surfaces.times import EPOCH, add_months, typical_step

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
    months = step / (times.year / 12) if times.year else 0.0
    found = []
    for k in skips:
        later = np.arange(1, counts[k])
        if times.calendar and round(months) and abs(months - round(months)) < 0.04:
            found.append(add_months(days[k], later * round(months), times.calendar))
        else:
            found.append(days[k] + later * (days[k + 1] - days[k]) / counts[k])
    return Times(np.concatenate(found), times.calendar)


@dataclass(frozen=True)
class _AbsentForm:
    """The input's own form has no room for further dates, so those get a NetCDF file of their own."""

    given: Collection

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        import xarray as xr

        n = len(self.given)
        self.given.form.write(folder, self.given, Filled(filled.results, self.given.source))
        rows = torch.arange(n, len(collection))
        about = collection.about
        parts = [(channel_of(collection, c), filled_channel(collection, filled, c)) for c in range(len(about.channels))]
        variables: dict[str, Any] = {}
        for part, own in parts or [(collection, filled)]:
            name = (part.about.variable or "value").replace("/", "_")
            mean, std, _ = own.take(rows)
            variables[name] = _labelled(part, mean)
            variables[f"{name}_std"] = _labelled(part, std)
        assert about.times is not None
        units = {"units": EPOCH, "calendar": about.times.calendar} if about.times.calendar else {}
        with atomic(folder / "absent_dates.nc") as path:
            xr.Dataset(variables).assign_coords(time=("time", about.times.days[n:], units)).to_netcdf(path)


def _labelled(collection: Collection, values: Tensor) -> Any:
    """(k, u) values at the sites as an xarray variable with their coordinates."""
    import xarray as xr

    grid = collection.source.grid
    sites = collection.source.sites.numpy()
    names = collection.about.axis_names or ("x", "y", "z")[: sites.shape[1]]
    units = {"units": collection.about.units} if collection.about.units else {}
    if grid is None:
        coords = {name: ("station", column) for name, column in zip(names, sites.T, strict=True)}
        return xr.DataArray(values.numpy(), coords, ("time", "station"), attrs=units)
    axes = dict(zip(names[::-1], [axis for axis in grid.axes if len(axis) > 1], strict=True))
    maps = grid.arrange(values).reshape(len(values), *map(len, axes.values()))
    return xr.DataArray(maps.numpy(), axes, ("time", *axes), attrs=units)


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
