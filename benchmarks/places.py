"""Maps of classes from cloudy stacks beside a random forest, and regimes from gappy maps."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
import xarray as xr
from bench import Bench
from common import OURS, data_folder, peak_gb
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import balanced_accuracy_score, confusion_matrix
from tables import Table, percent

from mssr_torch import SurfaceClassifier, SurfaceMixture
from mssr_torch.selection.baselines import linear_in_time

FOREST = "Random forest"
# The width of the blur on the forest's probabilities, in pixels.
BLUR = 0.7


def _mapped(method: str, cube: xr.DataArray, labels: np.ndarray, seed: int) -> np.ndarray:
    if method == OURS:
        return SurfaceClassifier(samples="places", random_state=seed).fit(cube, labels).predict(cube).values
    days = torch.tensor((cube.time - cube.time[0]).values / np.timedelta64(1, "D"))
    curves = linear_in_time(torch.tensor(cube.values).flatten(1), days).T.numpy()
    known = labels.ravel() >= 0
    forest = RandomForestClassifier(300, n_jobs=-1, random_state=seed).fit(curves[known], labels.ravel()[known])
    probabilities = forest.predict_proba(curves).reshape(*labels.shape, -1)
    return forest.classes_[gaussian_filter(probabilities, (BLUR, BLUR, 0)).argmax(-1)]


def _clouds(shape: tuple[int, ...], share: float, rng: np.random.Generator) -> np.ndarray:
    thickness = gaussian_filter(rng.standard_normal(shape, np.float32), (0, 8, 8))
    return thickness < np.quantile(thickness[:, ::4, ::4], share)


def slovenia(method: str, clouded: float, seed: int) -> dict[str, float]:
    """Train on some pixels of alternate blocks, and score the other blocks."""
    data = xr.load_dataset(data_folder() / "fields/s2_ndvi_slovenia.nc")
    cube = data.ndvi.where(~_clouds(data.ndvi.shape, clouded, np.random.default_rng(seed)))
    truth = data.landcover.values
    row, column = np.indices(truth.shape)
    is_known = np.isin(truth, (2, 3, 4, 8))
    is_even = (row // 20 + column // 20) % 2 == 0
    start = time.perf_counter()
    found = _mapped(method, cube, np.where(is_known & is_even & ((100 * row + 7 * column) % 11 == 0), truth, -1), seed)
    pair = truth[is_known & ~is_even], found[is_known & ~is_even]
    scores = {"error": np.mean(pair[0] != pair[1]), "balanced": balanced_accuracy_score(*pair)}
    return scores | {"seconds": time.perf_counter() - start}


def large(method: str, side: int, seed: int) -> dict[str, float]:
    """23 dates of four crops in fields of 10 × 10 pixels, with 40% under clouds and 2000 labelled pixels."""
    rng = np.random.default_rng(seed)
    truth = rng.integers(4, size=(side // 10, side // 10)).repeat(10, 0).repeat(10, 1)
    peak = (8 + 2 * truth + rng.normal(0, 0.7, truth.shape)).astype(np.float32)
    values = np.exp(-((np.arange(23, dtype=np.float32)[:, None, None] - peak) ** 2) / 18)
    values += 0.1 * rng.standard_normal(values.shape, np.float32)
    values[_clouds(values.shape, 0.4, rng)] = np.nan
    cube = xr.DataArray(values, {"time": pd.date_range("2021", periods=23, freq="16D")}, ("time", "y", "x"))
    start = time.perf_counter()
    found = _mapped(method, cube, np.where(rng.random(truth.shape) < 2000 / side**2, truth, -1), seed)
    return {"error": np.mean(found != truth), "seconds": time.perf_counter() - start, "GB": peak_gb()}


def regimes(smoothing: str | bool, seed: int) -> dict[str, float]:
    """Three patterns that last about twelve days, under smooth weather, with 90% missing."""
    rng = np.random.default_rng(seed)
    truth = np.cumsum((rng.random(900) < 1 / 12) * rng.integers(1, 3, 900)) % 3
    patterns, weather = (gaussian_filter(rng.normal(size=(n, 10, 12)), (0, 2, 2), mode="wrap") for n in (3, 900))
    maps = 0.7 * patterns[truth] / patterns.std() + weather / weather.std() + 0.5 * rng.normal(size=weather.shape)
    maps[rng.random(maps.shape) < 0.9] = np.nan
    counts = confusion_matrix(truth, SurfaceMixture(3, smoothing=smoothing, random_state=seed).fit_predict(maps))
    return {"error": 1 - counts[linear_sum_assignment(-counts)].sum() / len(truth)}


def tables(bench: Bench) -> Iterator[Table]:
    rows = []
    for share in 0.0, 0.5:
        for method, measure in (OURS, bench.ours), (FOREST, bench.peer):
            found = measure(slovenia, method, share)
            rows.append([method, percent(share), found["error"], found["balanced"]])
    yield Table("Slovenia", ["Method", "Under further clouds", "Error", "Balanced accuracy"], rows)

    rows = []
    for method in OURS, FOREST:
        found = bench.ours(large, method, 1000, alone=True)  # times compare only within one run
        rows.append([method, found["error"], f"{found['seconds']:.0f}", f"{found['GB']:.1f}"])
    yield Table("A large stack", ["Method", "Error", "Seconds", "Peak GB"], rows)

    errors = [bench.ours(regimes, smoothing)["error"] for smoothing in (False, "auto")]
    yield Table("Simulated regimes", ["Error with independent dates", "Error with the chain"], [errors])
