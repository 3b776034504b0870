"""Whole commands and large simulated jobs. They use only what every release offers."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import Figures, data_folder, peak_gb, zip_data
from gaps import error
from images import MNIST_TRAINING, mnist
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from mssr_torch import SurfaceClassifier, SurfaceImputer
from mssr_torch.data.masking import hide

RUNS = 3
PROGRAM = [sys.executable, "-c", "from mssr_torch.cli import main; main()"]


def command(name: str, seed: int) -> Figures:
    """From the shell's point of view. It is the quickest of a few runs, since imports vary much."""
    with tempfile.TemporaryDirectory() as folder:
        days = pd.date_range("2020-01-01", periods=30).repeat(8)
        rng = np.random.default_rng(seed)
        places = np.tile(rng.random((8, 2)), (30, 1))
        table = pd.DataFrame({"date": days, "x": places[:, 0], "y": places[:, 1], "value": rng.normal(size=240)})
        table.to_csv(Path(folder, "table.csv"), index=False)
        Path(folder, "broken.npy").write_text("not an array")
        arguments = {
            "digits": [],
            "mistyped": ["data=file", "data.path=absent.csv"],
            "broken": ["data=file", "data.path=broken.npy"],
            "inspect": ["task=inspect", "data=file", "data.path=table.csv"],
        }[name]
        seconds = []
        for k in range(RUNS):
            start = time.perf_counter()
            ended = subprocess.run(
                [*PROGRAM, *arguments, f"output_dir={k}"], cwd=folder, capture_output=True, check=False
            )
            seconds.append(time.perf_counter() - start)
            assert ended.returncode == (name in ("mistyped", "broken")), ended.stderr
        return {"seconds": min(seconds), "files": sum(path.is_file() for path in Path(folder, "0").rglob("*"))}


def seasonal_cube(n_dates: int, side: int, seed: int) -> tuple[xr.DataArray, np.ndarray]:
    """Monthly maps with 40% under clouds, and the truth there. Each pixel has its own level and its own season."""
    rng = np.random.default_rng(seed)

    def smooth(n: int, in_time: float, in_space: float) -> np.ndarray:
        field = gaussian_filter(rng.standard_normal((n, side, side), np.float32), (in_time, in_space, in_space))
        return field / field.std()

    angle = (2 * np.pi / 12 * np.arange(n_dates, dtype=np.float32))[:, None, None]
    cube = smooth(1, 0, 2) + (1 + 0.5 * smooth(1, 0, 2)) * np.sin(angle + 0.5 * smooth(1, 0, 6))
    cube += 0.5 * smooth(n_dates, 2, 12) + 0.2 * smooth(n_dates, 0.7, 2) + 0.05 * smooth(n_dates, 0, 0)
    is_cloudy = smooth(n_dates, 0, 6) > 0.25
    dates = {"time": pd.date_range("2015-01-01", periods=n_dates, freq="MS")}
    return xr.DataArray(np.where(is_cloudy, np.nan, cube), dates, ("time", "y", "x")), np.where(is_cloudy, cube, np.nan)


def _filled(given: xr.DataArray | np.ndarray, seed: int, **options: int) -> tuple[np.ndarray, Figures]:
    start = time.perf_counter()
    mean = SurfaceImputer(random_state=seed, **options).fit(given).transform(given, return_std=True)[0]
    return np.asarray(mean), {"seconds": time.perf_counter() - start, "GB": peak_gb()}


def cube(n_dates: int, side: int, kept: int, seed: int) -> Figures:
    """Fill the first ``kept`` rows and columns, and score the first 80."""
    given, truth = seasonal_cube(n_dates, side, seed)
    mean, cost = _filled(given[:, :kept, :kept], seed)
    return cost | {"error": error(mean[:, :80, :80], truth[:, :80, :80])}


def stations(n_stations: int, seed: int) -> Figures:
    """30 days at scattered stations, with 30% of the readings missing."""
    rng = np.random.default_rng(seed)
    places = rng.random((n_stations, 2)) * n_stations**0.5
    waves = rng.normal(size=(300, 3)) * np.exp(rng.uniform(-3, 0, (300, 1))) * [1, 1, 0.5]
    phases = places @ waves[:, :2].T + rng.uniform(0, 2 * np.pi, 300)
    truth = np.stack([np.cos(phases + day * waves[:, 2]).sum(1) for day in range(30)]) / 150**0.5
    truth += 0.1 * rng.normal(size=truth.shape)
    is_missing = rng.random(truth.shape) < 0.3
    where = {"time": np.arange(30), "x": ("station", places[:, 0]), "y": ("station", places[:, 1])}
    mean, cost = _filled(xr.DataArray(np.where(is_missing, np.nan, truth), where, ("time", "station")), seed)
    return cost | {"error": error(mean, np.where(is_missing, truth, np.nan))}


def some_digits(n: int, seed: int) -> Figures:
    return _filled(hide(zip_data()[0][:n], 0.5, seed=seed), seed)[1]


def many_channels(n_channels: int, seed: int) -> Figures:
    """Windows of channels that share three slow causes, with half of the values missing."""
    rng = np.random.default_rng(seed)
    causes = lfilter([0.4], [1, -0.9], rng.normal(size=(200, 48, 3)), 1)
    whole = causes @ rng.normal(size=(3, n_channels)) + 0.3 * rng.normal(size=(200, 48, n_channels))
    return _filled(np.where(rng.random(whole.shape) < 0.5, np.nan, whole), seed, channel_axis=-1)[1]


def many_points(n_points: int, seed: int) -> Figures:
    """The command estimates 89 days of ozone at that many random places."""
    path = data_folder() / "stations/ozone2_long.csv"
    known = pd.read_csv(path)[["lon", "lat"]]
    with tempfile.TemporaryDirectory() as folder:
        places = np.random.default_rng(seed).uniform(known.min(), known.max(), (n_points, 2))
        pd.DataFrame(places, columns=known.columns).to_csv(Path(folder, "points.csv"), index=False)
        arguments = ["task=impute", "data=file", f"data.path={path.resolve()}", "task.points=points.csv"]
        start = time.perf_counter()
        subprocess.run([*PROGRAM, *arguments], cwd=folder, capture_output=True, check=True)
        return {"seconds": time.perf_counter() - start}


def many_images(task: str, seed: int) -> Figures:
    """Eight shifted copies of 7500 MNIST digits, half missing, are fitted, and then all classified or filled."""
    images, labels = mnist()
    shifts = (0, 0), (0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, -1), (1, -1)
    whole = np.concatenate([np.roll(images[:MNIST_TRAINING], by, (1, 2)) for by in shifts])
    given = hide(whole, 0.5, seed=seed)
    start = time.perf_counter()
    if task == "fill":
        filled = SurfaceImputer(random_state=seed).fit(given).transform(given)
        return {"seconds": time.perf_counter() - start, "GB": peak_gb(), "error": np.mean((filled - whole) ** 2)}
    classifier = SurfaceClassifier(random_state=seed).fit(given, np.tile(labels[:MNIST_TRAINING], len(shifts)))
    classifier.predict(given)
    cost = {"seconds": time.perf_counter() - start, "GB": peak_gb()}
    return cost | {
        "error": np.mean(
            classifier.predict(hide(images[MNIST_TRAINING:], 0.5, seed=seed, stream=1)) != labels[MNIST_TRAINING:]
        )
    }
