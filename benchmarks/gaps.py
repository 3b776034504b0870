"""Fill public series with real gaps, with default settings, beside the simple baselines."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import masks
import numpy as np
import pandas as pd
import torch
import xarray as xr
from bench import Bench
from common import OURS, SEEDS, crps, data_folder, fill_with_quantiles, peak_gb
from tables import Table, figure, percent

from mssr_torch import SurfaceImputer
from mssr_torch.selection import baselines

FIELDS = {
    "pacific": ("pacific_sst_anom", "sst"),
    "chl": ("modis_chl_daily_vancouver", "chl"),
    "ndvi": ("s2_ndvi_slovenia", "ndvi"),
    "lst": ("modis_lst_istria", "lst"),
    "alboran": ("alboranSST_small", "SST"),
}
#: How many maps get another's gaps.
CLOUDED = {"chl": 25, "ndvi": 20, "lst": 20, "alboran": 3}
SETS = (*FIELDS, "heaton", "beijing")
SCORED_MONTHS = (3, 6, 9, 12)
TITLES = "Pacific", "Chlorophyll", "NDVI", "Land temperature", "Alboran", "Heaton", "Beijing"
BASELINES = "Linear in time", "Iterated EOF", "Each point's mean"


class Case(NamedTuple):
    given: xr.DataArray  # time first
    truth: np.ndarray  # NaN where not scored
    mask: xr.DataArray | None = None


def case(name: str) -> Case:
    folder = data_folder()
    if name in FIELDS:
        data = xr.load_dataset(folder / f"fields/{FIELDS[name][0]}.nc")
        field = np.log10(data.chl) if name == "chl" else data[FIELDS[name][1]]
        sea = data.mask == 1 if "mask" in data else field.notnull().any("time")
        values = field.where(sea).values
        hidden = masks.borrowed_gaps(values, CLOUDED[name]) if name in CLOUDED else masks.under_clouds(values, 0.8)
        return Case(field.where(~hidden).where(sea), np.where(hidden, field, np.nan), sea)
    if name == "heaton":
        data = xr.load_dataset(folder / "fields/heaton_satellite.nc")
        return Case(data.temp.expand_dims("time"), data.truth.where(data.eval_mask == 1).values[None])
    given, ground = (pd.read_csv(folder / f"stations/aqi36_{part}.csv", index_col=0) for part in ("missing", "ground"))
    sites, times = pd.read_csv(folder / "stations/aqi36_latlng.csv"), pd.to_datetime(given.index).rename("time")
    where = {"time": times, "lon": ("station", sites.longitude), "lat": ("station", sites.latitude)}
    scored = times.month.isin(SCORED_MONTHS)
    truth = np.where(given.isna().to_numpy() & scored[:, None], ground, np.nan)
    field = xr.DataArray(given.to_numpy(float), where, ("time", "station"))
    return Case(field, truth)


def error(filled: np.ndarray, truth: np.ndarray, name: str = "") -> float:
    """The RMSE; for Beijing, whose published figures are such, the mean absolute error."""
    missed = (np.reshape(filled, truth.shape) - truth)[~np.isnan(truth)]
    return np.abs(missed).mean() if name == "beijing" else np.sqrt(np.mean(missed**2))


def fill(name: str, seed: int) -> dict[str, float]:
    given, truth, mask = case(name)
    start = time.perf_counter()
    imputer = SurfaceImputer(mask=mask, random_state=seed).fit(given)
    levels = (np.arange(10) + 0.5) / 10
    mean, median, *quantiles = (part.values for part in fill_with_quantiles(imputer, given, [0.5, *levels]))
    cost = {"seconds": time.perf_counter() - start, "GB": peak_gb()}
    scored = ~np.isnan(truth)
    ends = np.stack([layer[scored] for layer in quantiles])
    inside = (ends[0] <= truth[scored]) & (truth[scored] <= ends[-1])
    scores = {"coverage": inside.mean(), "crps": crps(ends, levels, truth[scored])}
    return cost | scores | {"error": error(median if name == "beijing" else mean, truth, name)}


def simple(name: str, seed: int) -> dict[str, float]:
    given, truth, *_ = case(name)
    values = torch.tensor(given.values).flatten(1)
    fills = {"Each point's mean": baselines.site_means(values)}
    if len(values) > 1:
        days = torch.tensor((given.time - given.time[0]).values / np.timedelta64(1, "D"))
        fills["Linear in time"] = baselines.linear_in_time(values, days)
        fills["Iterated EOF"] = baselines.iterated_eof(values, torch.tensor(truth).flatten(1))
    return {method: error(filled.numpy(), truth, name) for method, filled in fills.items()}


def _baseline(bench: Bench, method: str, name: str) -> str:
    """Blank where the method does not apply."""
    return figure(bench.peer(simple, name)[method]) if name != "heaton" or method == "Each point's mean" else ""


def tables(bench: Bench) -> Iterator[Table]:
    def errors_of(methods: tuple[str, ...]) -> list[list[str]]:
        ours = [OURS, *(figure(bench.ours(fill, name, alone=True, seeds=SEEDS)["error"]) for name in SETS)]
        return [ours, *([method, *(_baseline(bench, method, name) for name in SETS)] for method in methods)]

    yield Table("Headline gaps", ["Method", *TITLES], errors_of(BASELINES[:2]))

    found = [bench.ours(fill, name, alone=True, seeds=SEEDS) for name in SETS]
    more = [
        ["Our CRPS", *(figure(own["crps"]) for own in found)],
        ["Our 90% intervals cover", *(percent(own["coverage"]) for own in found)],
        ["Our seconds", *(f"{own['seconds']:.0f}" for own in found)],
        ["Our peak GB", *(f"{own['GB']:.1f}" for own in found)],
    ]
    yield Table("Real gaps", ["Method", *TITLES], errors_of(BASELINES) + more)
