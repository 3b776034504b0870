"""New places, forecasts, cycles and wild dates on public series, with default settings."""

import time
from collections.abc import Iterator

import masks
import numpy as np
import pandas as pd
import torch
import xarray as xr
from bench import Bench
from common import Z_90, data_folder, fill_with_quantiles
from scipy.ndimage import gaussian_filter
from tables import Table, figure, percent

from mssr_torch import SurfaceImputer
from mssr_torch.selection import baselines

LEADS = 7
ENDS = 0.05, 0.95
WITHHELD = {"blank": "Blank at the fit", "named": "Named afterwards", "altitude": "Named, with their altitude"}
MASKS = {"random": "40% at random", "days": "40% of the station-days", "blackouts": "30% in blackouts"}


def stations(name: str) -> xr.DataArray:
    data = np.load(data_folder() / f"stations/{name}.npz")
    where = {key: ("station", data[key].astype(float)) for key in ("lon", "lat", "altitude") if key in data}
    return xr.DataArray(data["values"], {"time": data["time"].astype("datetime64[ns]")} | where, ("time", "station"))


def _rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean((estimate - truth) ** 2)))


def _covered(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """1 where the 90% interval holds the truth, and NaN where there is none."""
    return np.where(np.isnan(truth), np.nan, (lower <= truth) & (truth <= upper))


def pm10(way: str, seed: int) -> dict[str, float]:
    """Every tenth station, in three folds: blank at the fit, or named afterwards, perhaps with its altitude."""
    whole = stations("german_pm10")
    found = []
    for fold in range(3):
        is_new = xr.DataArray(np.arange(whole.shape[1]) % 10 == fold, dims="station")
        given = whole.where(~is_new) if way == "blank" else whole[:, ~is_new]
        given = (
            given.reset_coords("altitude", drop=True)
            if way != "altitude"
            else given.rename("pm10").reset_coords("altitude")
        )
        imputer = SurfaceImputer(random_state=seed).fit(given)
        if way == "blank":
            mean, *ends = (part[:, is_new].values for part in fill_with_quantiles(imputer, given, ENDS))
        else:
            mean, _, *ends = imputer.layers_at(given, whole.station[is_new].to_dataframe(name="_"), levels=ENDS)
        truth = whole[:, is_new].values
        found.append([mean, truth, _covered(*ends, truth)])
    mean, truth, covered = np.concatenate(found, 2)
    return {"rmse": _rmse(mean, truth), "coverage": np.nanmean(covered)}


def wind(step: int, seed: int) -> dict[str, float]:
    """Fit on 5000 days, and forecast from every ``step``-th of the later ones."""
    whole = stations("irish_wind")
    imputer = SurfaceImputer(random_state=seed).fit(whole[:5000])
    origins = np.arange(5100, 6481, step)
    mean = np.stack([imputer.forecast(whole[:origin], LEADS) for origin in origins])
    ends = np.stack([imputer.forecast(whole[:origin], LEADS, quantiles=ENDS) for origin in origins], 1)
    rows = origins[:, None] + np.arange(LEADS)
    truth = whole.values[rows]
    days = torch.arange(len(whole), dtype=torch.float64)
    training = torch.tensor(whole.values).where(days[:, None] < 5000, torch.nan)
    seasonal = baselines.seasonal_fit(training, days, 365.2425, with_trend=False)
    estimates = {
        "rmse": mean,
        "persistence": whole.values[origins - 1, None].repeat(LEADS, 1),
        "seasonal": seasonal.numpy()[rows],
    }
    scores = {f"{name} {k + 1}": _rmse(own[:, k], truth[:, k]) for name, own in estimates.items() for k in range(LEADS)}
    return scores | {f"coverage {k + 1}": x for k, x in enumerate(_covered(*ends, truth).mean((0, 2)))}


def _filled(given: xr.DataArray, hidden: np.ndarray, seed: int) -> tuple[np.ndarray, dict[str, float]]:
    start = time.perf_counter()
    shown = given.where(~hidden)
    imputer = SurfaceImputer(random_state=seed).fit(shown)
    mean, *ends = (part.values for part in fill_with_quantiles(imputer, shown, ENDS))
    truth = given.where(hidden).values
    coverage = np.nanmean(_covered(*ends, truth))
    return mean, {"rmse": _rmse(mean, truth), "coverage": coverage, "seconds": time.perf_counter() - start}


def metro(mask: str, seed: int) -> dict[str, float]:
    return _filled(stations("hangzhou_metro"), masks.of_the_metro(mask), seed)[1]


def landsat(seed: int) -> dict[str, float]:
    data = np.load(data_folder() / "fields/landsat.npz")
    given = xr.DataArray(data["values"], {"time": data["time"].astype("datetime64[ns]")}, ("time", "y", "x"))
    hidden = masks.borrowed_gaps(given.values, 40, 20)
    mean, scores = _filled(given, hidden, seed)
    truth = given.where(hidden).values
    whole = given.where(~hidden).isnull().all(("y", "x")).values
    return scores | {"whole dates": _rmse(mean[whole], truth[whole]), "others": _rmse(mean[~whole], truth[~whole])}


def _simulated(seed: int) -> tuple[xr.DataArray, xr.DataArray]:
    """Forty daily maps at two scales with noise of 0.1, under clouds; and the field without either."""
    rng = np.random.default_rng(seed)

    def smooth(in_time: float, in_space: float) -> np.ndarray:
        field = gaussian_filter(rng.normal(size=(40, 16, 20)), (in_time, in_space, in_space))
        return field / field.std()

    where = {"time": pd.date_range("2021", periods=40), "lat": np.linspace(40, 56, 16), "lon": np.linspace(0, 30, 20)}
    truth = xr.DataArray(smooth(2, 4) + 0.4 * smooth(1, 1.5), where, tuple(where))
    return (truth + 0.1 * rng.normal(size=truth.shape)).where(smooth(0, 3) < 0.1), truth


def regional_means(seed: int) -> dict[str, float]:
    """Of six regions."""
    given, truth = _simulated(seed)
    regions = 3 * (truth.lat > 48) + (truth.lon // 10.1).astype(int)
    mean, std = SurfaceImputer(random_state=seed).fit(given).average(given, regions, return_std=True)
    area = np.cos(np.radians(truth.lat))
    expected = np.stack([truth.weighted(area * (regions == k)).mean(("lat", "lon")) for k in range(6)], 1)
    return {"coverage": np.mean(np.abs(np.asarray(mean) - expected) < Z_90 * np.asarray(std))}


def known_errors(seed: int) -> dict[str, float]:
    """The RMSE in the gaps, as a tenth of the readings get ten times the noise, and as the model is told which."""
    clean, truth = _simulated(seed)
    rng = np.random.default_rng(seed + 100)
    errors = np.where(rng.random(clean.shape) < 0.1, 1.0, 0.1)
    noisy = clean + np.sqrt(errors**2 - 0.01) * rng.normal(size=clean.shape)
    found = {}
    for name, given, known in ("clean", clean, None), ("noisy", noisy, None), ("told", noisy, errors):
        filled = SurfaceImputer(random_state=seed).fit_transform(given, errors=known)
        found[name] = _rmse(filled.where(clean.isnull()).values, truth.values)
    return found


def tables(bench: Bench) -> Iterator[Table]:
    covers = "90% intervals cover"
    rows = []
    for way, title in WITHHELD.items():
        found = bench.ours(pm10, way)
        rows.append([title, figure(found["rmse"]), percent(found["coverage"])])
    yield Table("German PM10", ["Withheld stations", "RMSE", covers], rows)

    found = bench.ours(wind, 3)
    rows = []
    for lead in range(1, LEADS + 1):
        errors = (figure(found[f"{name} {lead}"]) for name in ("rmse", "persistence", "seasonal"))
        rows.append([lead, *errors, percent(found[f"coverage {lead}"])])
    yield Table("Irish wind", ["Days ahead", "RMSE", "RMSE of persistence", "RMSE of the seasonal mean", covers], rows)

    rows = []
    for mask, title in MASKS.items():
        found = bench.ours(metro, mask)
        rows.append([title, figure(found["rmse"]), percent(found["coverage"]), f"{found['seconds']:.0f}"])
    yield Table("Hangzhou metro", ["Hidden", "RMSE", covers, "Seconds"], rows)

    found = bench.ours(landsat)
    row = figure(found["whole dates"]), figure(found["others"]), percent(found["coverage"]), f"{found['seconds']:.0f}"
    yield Table("Landsat", ["RMSE on whole dates", "RMSE on partly hidden dates", covers, "Seconds"], [row])

    coverages = [percent(bench.ours(regional_means, seeds=[seed])["coverage"]) for seed in range(4)]
    yield Table("Regional means", ["Simulation", 1, 2, 3, 4], [[covers, *coverages]])

    found = bench.ours(known_errors, seeds=range(2))
    header = ["RMSE with even noise", "With the noisy tenth", "With the noisy tenth and `errors=`"]
    yield Table("Known errors", header, [[found[name] for name in ("clean", "noisy", "told")]])
