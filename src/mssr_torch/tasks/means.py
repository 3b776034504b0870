"""``task.regions`` and ``task.period``: means over space and time, with their errors."""

import numpy as np
import pandas as pd

from mssr_torch.data.writers.estimates import axis_names, with_station_names
from mssr_torch.data.writers.sheets import TextTarget
from mssr_torch.estimators import SurfaceImputer
from mssr_torch.predictors.other_times import own_times
from mssr_torch.surfaces import Data, Surfaces
from mssr_torch.surfaces.batch import distinct_points
from mssr_torch.tasks.run import Run

# Up to this many means of places are printed too.
PRINTED = 3


def write_means(
    run: Run,
    imputer: SurfaceImputer,
    data: Data,
    labels: np.ndarray | None,
    regions: Surfaces | None,
    period: str | None,
) -> None:
    """Write ``regions.csv``; or with a period, ``periods.csv``. Without regions, each place has its own rows."""
    sites = data.source.sites
    if regions is None:
        places, place = distinct_points(sites[:, : data.dim])
        where = with_station_names(pd.DataFrame(places.numpy(), columns=axis_names(data.about, data.dim)), data.about)
        where = where if data.about.axis_names or len(where) > 1 else where[[]]
        regions = Surfaces.at_sites(place[None].double(), sites)
    else:
        where = pd.DataFrame({"region": regions.values[regions.values >= 0].unique().long().numpy()})
    when = pd.DataFrame({data.id_name: data.names}) if period is None else _periods(data, period)
    layers = imputer.average(data, regions, return_std=True, y=labels, period=period)
    mean, std = (layer.reshape(len(when) * len(where), -1) for layer in layers)

    table = when.merge(where, how="cross")
    for c, own in data.about.answered:
        name = own.variable or "value"
        table[name], table[f"{name}_std"] = mean[:, c], std[:, c]
        if period is not None and len(where) == 1 and len(when) <= PRINTED:
            for dates, value, error in zip(when.itertuples(), mean[:, c], std[:, c], strict=True):
                run.note(f"the mean of {name} from {dates.first} to {dates.last} is {value:.4g} ± {error:.2g}")
    TextTarget().save(run.folder / ("regions" if period is None else "periods"), table)


def _periods(data: Data, period: str) -> pd.DataFrame:
    """The first and the last date that the data has in each, and how many dates. A total is the mean times that."""
    times = own_times(data)
    times = times[times.order()]
    return pd.Series(times.labels()).groupby(times.periods(period)).agg(first="first", last="last", n_dates="size")
