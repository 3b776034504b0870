"""Channels filled together, each beside the same imputer on one channel at a time."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from bench import Bench
from common import Z_90, data_folder
from scipy.ndimage import gaussian_filter
from tables import Table, figure, percent

from mssr_torch import SurfaceImputer

#: Each case's title, and the channels that are scored.
CASES = {
    "colour": ("Photographs, 75% of each colour hidden", ("R", "G", "B")),
    "dew": ("Dew point beside rain and temperatures, 30% hidden in ten-day runs", ("TDP",)),
    "wind": ("Wind u, v and pressure, half of each under clouds", ("u", "v", "p")),
}


def case(name: str, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """What is given, and the truth."""
    rng, folder = np.random.default_rng(seed), data_folder()
    if name == "colour":
        images = np.load(folder / "images/cifar10_small.npz")["images"] / np.float32(255)
        hidden = rng.random(images.shape) < 0.75
        truth = xr.Dataset({key: (("image", "y", "x"), images[..., c]) for c, key in enumerate("RGB")})
        return xr.Dataset({key: truth[key].where(~hidden[..., c]) for c, key in enumerate("RGB")}), truth
    if name == "dew":
        truth = xr.load_dataset(folder / "stations/noaa_daily_stations.nc")
        runs = rng.random((-(-truth.sizes["time"] // 10), truth.sizes["station"])) < 0.3
        return truth.assign(TDP=truth.TDP.where(~runs.repeat(10, 0)[: truth.sizes["time"]])), truth
    truth = xr.load_dataset(folder / "fields/medwind_uvp.nc")
    clouds = {key: gaussian_filter(rng.normal(size=truth[key].shape), (0, 3, 3)) for key in truth}
    return xr.Dataset({key: truth[key].where(cover < np.median(cover)) for key, cover in clouds.items()}), truth


def fill(given: xr.Dataset, truth: xr.Dataset, seed: int) -> dict[str, float]:
    scores = {}
    imputer = SurfaceImputer(random_state=seed).fit(given)
    layers = imputer.transform(given, return_std=True)
    mean, std = (layer if isinstance(layer, xr.Dataset) else layer.to_dataset() for layer in layers)
    for key in set(given) & set(truth):
        if (hidden := (given[key].isnull() & truth[key].notnull()).values).any():
            errors = (mean[key] - truth[key]).values[hidden]
            scores[f"rmse {key}"] = np.sqrt(np.mean(errors**2))
            scores[f"coverage {key}"] = np.mean(np.abs(errors) <= Z_90 * std[key].values[hidden])
    return scores


def together(name: str, seed: int) -> dict[str, float]:
    return fill(*case(name, seed), seed)


def alone(name: str, seed: int) -> dict[str, float]:
    (given, truth), scores = case(name, seed), {}
    for key in (key for key in given if not given[key].equals(truth[key])):
        scores |= fill(given[[key]], truth, seed)
    return scores


def tables(bench: Bench) -> Iterator[Table]:
    rows = []
    for name, (title, keys) in CASES.items():
        joint = bench.ours(together, name)
        errors = [", ".join(figure(own[f"rmse {key}"]) for key in keys) for own in (joint, bench.ours(alone, name))]
        coverage = ", ".join(percent(joint[f"coverage {key}"]) for key in keys)
        rows.append([title, *errors, coverage])
    yield Table("Channels", ["Data", "RMSE together", "RMSE one at a time", "90% intervals cover"], rows)
