"""Fill public series with real gaps, with default settings, beside the simple baselines and pyDINEOF."""

import time
import warnings
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from common import Bench, data_folder, peak_gb, table
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

from mssr_torch import SurfaceImputer
from mssr_torch.selection import baselines

FIELDS = {
    "pacific": ("pacific_sst_anom", "sst"),
    "chl": ("modis_chl_daily_vancouver", "chl"),
    "ndvi": ("s2_ndvi_slovenia", "ndvi"),
    "lst": ("modis_lst_istria", "lst"),
    "alboran": ("alboranSST_small", "SST"),
}
SETS = (*FIELDS, "heaton", "beijing", "beijing_unseen")
SCORED_MONTHS = (3, 6, 9, 12)
Z_90 = NormalDist().inv_cdf(0.95)


class Case(NamedTuple):
    given: xr.DataArray  # time first
    truth: np.ndarray  # NaN where not scored
    mask: xr.DataArray | None = None
    train: np.ndarray | slice = slice(None)


def case(name: str) -> Case:
    folder = data_folder()
    if name in FIELDS:
        data = xr.load_dataset(folder / f"fields/{FIELDS[name][0]}.nc")
        field = np.log10(data.chl) if name == "chl" else data[FIELDS[name][1]]
        hidden = np.load(folder / "fields/held_out.npz")[name]
        sea = data.mask == 1 if "mask" in data else field.notnull().any("time")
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
    return Case(field, truth, None, ~scored if name == "beijing_unseen" else slice(None))


def errors(filled: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    missed = (np.reshape(filled, truth.shape) - truth)[~np.isnan(truth)]
    return {"rmse": np.sqrt(np.mean(missed**2)), "mae": np.abs(missed).mean()}


def ours(name: str, seed: int) -> dict[str, float]:
    given, truth, mask, train = case(name)
    start = time.perf_counter()
    imputer = SurfaceImputer(mask=mask, random_state=seed).fit(given[train])
    mean, std = (part.values for part in imputer.transform(given, return_std=True))
    cost, scored = {"seconds": time.perf_counter() - start, "GB": peak_gb()}, ~np.isnan(truth)
    print(name, imputer.choices_, imputer.calibration_, flush=True)
    # The predictive distribution is Gaussian on the model's scale. Its CRPS is the mean pinball loss, doubled.
    levels = (np.arange(50) + 0.5) / 50
    reaches = torch.tensor(norm.ppf([0.05, 0.95, *levels]))[:, None]
    ends = imputer.model_.link.interval(torch.tensor(mean[scored]), torch.tensor(std[scored]), reaches)[1].numpy()
    below, inside = truth[scored] - ends[2:], (ends[0] <= truth[scored]) & (truth[scored] <= ends[1])
    crps = 2 * np.mean(below * (levels[:, None] - (below < 0)))
    return errors(mean, truth) | cost | {"coverage": inside.mean(), "crps": crps}


def empty_dates(name: str, seed: int) -> dict[str, float]:
    """Coverage on a tenth of the dates that have readings, at least two, hidden whole."""
    given, _, mask, _ = case(name)
    live = np.flatnonzero(given.notnull().values.reshape(len(given), -1).any(1))
    chosen = np.random.default_rng(seed).choice(live, max(2, len(live) // 10), replace=False)
    truth, shown = given.values[chosen], given.copy()
    shown[chosen] = np.nan
    lower, upper = SurfaceImputer(mask=mask, random_state=seed).fit(shown).interval(shown)
    return {"coverage": ((lower.values[chosen] <= truth) & (truth <= upper.values[chosen]))[~np.isnan(truth)].mean()}


def simple(name: str) -> dict[str, float]:
    given, truth, *_ = case(name)
    values, metric = torch.tensor(given.values).flatten(1), "mae" if "beijing" in name else "rmse"
    fills = {"mean": baselines.site_means(values)}
    if len(values) > 1:
        days = torch.tensor((given.time - given.time[0]).values / np.timedelta64(1, "D"))
        fills["linear in time"] = baselines.linear_in_time(values, days)
        fills["EOF"] = baselines.iterated_eof(values, torch.tensor(truth).flatten(1))
    return {method: errors(filled.numpy(), truth)[metric] for method, filled in fills.items()}


def dineof(name: str) -> dict[str, float]:
    """pyDINEOF takes logarithms, so it is given exponentials. What it leaves empty takes the pixel's mean."""
    from pydineof import run_2D

    given, truth, *_ = case(name)
    centre, spread, start = float(given.mean()), float(given.std()), time.perf_counter()
    field = np.exp((given - centre) / spread).rename(dict(zip(given.dims[1:], ("lat", "lon"), strict=True)))
    with warnings.catch_warnings(action="ignore"):
        filled = np.log(run_2D(field, nev=min(20, len(given) - 7), ncv=min(26, len(given) - 1))) * spread + centre
    filled = filled.reindex_like(field).transpose(*field.dims).values
    means = baselines.site_means(torch.tensor(given.values).flatten(1)).numpy().reshape(filled.shape)
    return errors(np.where(np.isfinite(filled), filled, means), truth) | {"seconds": time.perf_counter() - start}


def simulated(n: int, side: int) -> dict[str, float]:
    """Two scales of smooth noise that persist for a few dates, with 40% under clouds."""
    rng = np.random.default_rng(0)

    def smooth(*widths: float) -> np.ndarray:
        field = gaussian_filter(rng.standard_normal((n, side, side), np.float32), (widths[0], widths[1], widths[1]))
        return field / field.std()

    given = smooth(3, side / 25) + 0.3 * smooth(1, 2) + 0.05 * smooth(0, 0)
    truth = np.where(smooth(0, side / 60) > 0.25, given, np.nan)
    given[~np.isnan(truth)], start = np.nan, time.perf_counter()
    mean, std = SurfaceImputer().fit(given, times=np.arange(n)).transform(given, return_std=True)
    cost = {"seconds": time.perf_counter() - start, "GB": peak_gb()}
    return errors(mean, truth) | cost | {"coverage": (np.abs(mean - truth) <= Z_90 * std)[~np.isnan(truth)].mean()}


def main() -> None:
    bench = Bench(__doc__, [*SETS, "peers", "empty", "scale"], seeds=3)
    found = {name: bench.mean(ours, name, alone=True) for name in SETS if name in bench.parts}
    rows = [[name, *(f"{value:.3g}" for value in scores.values())] for name, scores in found.items()]
    if found:
        table("mssr-torch", ["", *next(iter(found.values()))], rows)
    if "peers" in bench.parts:
        peers = {name: bench.measure(simple, name) for name in SETS[:-1]}
        for name in FIELDS:
            peers[name]["pyDINEOF"] = bench.measure(dineof, name, alone=True)["rmse"]
        methods = list(peers["pacific"])
        rows = [[name, *(f"{scores[m]:.3g}" if m in scores else "" for m in methods)] for name, scores in peers.items()]
        table("The peers' RMSE; for Beijing, MAE", ["", *methods], rows)
    if "empty" in bench.parts:
        rows = [[name, bench.mean(empty_dates, name, alone=True)["coverage"]] for name in (*FIELDS, "beijing")]
        table("90% intervals on whole empty dates", ["", "coverage"], rows)
    if "scale" in bench.parts:
        sizes = (1, 1000), (500, 24), (5000, 24)
        found = {f"{n} × {side} × {side}": bench.measure(simulated, n, side, alone=True) for n, side in sizes}
        rows = [[name, *(f"{value:.3g}" for value in scores.values())] for name, scores in found.items()]
        table("Simulated", ["", *next(iter(found.values()))], rows)


if __name__ == "__main__":
    main()
