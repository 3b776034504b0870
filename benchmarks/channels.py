"""Channels filled together, each beside the same imputer on one channel at a time."""

import time

import numpy as np
import xarray as xr
from common import Bench, data_folder, peak_gb, table
from scipy.ndimage import gaussian_filter

from mssr_torch import SurfaceImputer

CASES = ("colour", "pixels", "dew", "wind")
Z_90 = 1.6449


def case(name: str, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """What is given, and the truth."""
    rng, folder = np.random.default_rng(seed), data_folder()
    if name in ("colour", "pixels"):
        images = np.load(folder / "images/cifar10_small.npz")["images"] / np.float32(255)
        hidden = np.broadcast_to(rng.random((*images.shape[:3], 3 if name == "colour" else 1)) < 0.75, images.shape)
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
    start, scores = time.perf_counter(), {}
    imputer = SurfaceImputer(random_state=seed).fit(given)
    layers = imputer.transform(given, return_std=True)
    cost = {"seconds": time.perf_counter() - start, "GB": peak_gb()}
    print(list(given), imputer.choices_, imputer.calibration_.get("spread"), flush=True)
    mean, std = (layer if isinstance(layer, xr.Dataset) else layer.to_dataset() for layer in layers)
    for key in set(given) & set(truth):
        if (hidden := (given[key].isnull() & truth[key].notnull()).values).any():
            errors = (mean[key] - truth[key]).values[hidden]
            scores[f"rmse {key}"] = np.sqrt(np.mean(errors**2))
            scores[f"coverage {key}"] = np.mean(np.abs(errors) <= Z_90 * std[key].values[hidden])
    return scores | cost


def together(name: str, seed: int) -> dict[str, float]:
    return fill(*case(name, seed), seed)


def alone(name: str, seed: int) -> dict[str, float]:
    (given, truth), scores = case(name, seed), {}
    for key in (key for key in given if not given[key].equals(truth[key])):
        scores |= fill(given[[key]], truth, seed)
    return scores


def with_noise(name: str, seed: int) -> dict[str, float]:
    given, truth = case(name, seed)
    like = next(iter(given.values()))
    return fill(
        given.assign(noise=like.copy(data=np.random.default_rng(seed + 1).normal(size=like.shape))), truth, seed
    )


def biharmonic(name: str, seed: int) -> dict[str, float]:
    from skimage.restoration import inpaint_biharmonic

    given, truth = (data.to_dataarray().transpose(..., "variable").values for data in case(name, seed))
    hidden = np.isnan(given[..., 0])
    filled = np.stack(
        [inpaint_biharmonic(np.nan_to_num(x), gaps, channel_axis=-1) for x, gaps in zip(given, hidden, strict=True)]
    )
    return {f"rmse {key}": np.sqrt(np.mean((filled - truth)[hidden][:, c] ** 2)) for c, key in enumerate("RGB")}


def main() -> None:
    bench = Bench(__doc__, CASES, seeds=3)
    for name in bench.parts:
        methods = [together, alone, *{"pixels": [biharmonic], "wind": [with_noise]}.get(name, [])]
        found = {method.__name__: bench.mean(method, name, alone=True) for method in methods}
        keys = sorted(found["together"])
        table(
            name,
            ["", *keys],
            [[method, *(f"{row[k]:.4g}" if k in row else "" for k in keys)] for method, row in found.items()],
        )


if __name__ == "__main__":
    main()
