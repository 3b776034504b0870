"""Each main job on the CPU and on a GPU, in one run. The data is simulated, so no file or further library is needed."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

sys.path.insert(0, str(Path(__file__).parents[1] / "src"))  # the package need not be installed


def waves(n, shape, rng):
    """(n, *shape) noisy waves of ten wavelengths, and their classes."""
    labels = np.arange(n) % 10
    phases = np.multiply.outer(0.3 + 0.03 * labels, np.indices(shape).sum(0))
    values = np.sin(phases.T + rng.normal(0, 1, n)).T + rng.normal(0, 0.7, phases.shape)
    return values.astype(np.float32), labels


def hidden(values, rng):
    return np.where(rng.random(values.shape) < 0.5, np.nan, values)


def classify(n, shape, **settings):
    from mssr_torch import SurfaceClassifier

    rng = np.random.default_rng(0)
    values, labels = waves(2 * n, shape, rng)
    X = hidden(values, rng)
    return SurfaceClassifier(**settings), (X[:n], labels[:n]), lambda model: 1 - model.score(X[n:], labels[n:])


def fill(values, times, **settings):
    from mssr_torch import SurfaceImputer

    X = hidden(values, np.random.default_rng(1))

    def error(model):
        return np.sqrt(np.mean((model.transform(X) - values)[np.isnan(X)] ** 2))

    return SurfaceImputer(**settings), (X, None, times), error


def jobs(size, accelerator):
    """By name: an estimator, the arguments of its fit, and what measures its error."""
    rng = np.random.default_rng(0)
    n = round(5000 * size)
    side = round(128 * size**0.5)
    maps = gaussian_filter(rng.normal(size=(40, side, side)), (2, 6, 6))
    maps = maps / maps.std() + rng.normal(0, 0.1, maps.shape)
    yield "classify images", *classify(n, (16, 16), accelerator=accelerator)
    yield "classify images, the paper's model", *classify(n, (16, 16), covariance="isotropic", accelerator=accelerator)
    yield "classify curves", *classify(n, (128,), accelerator=accelerator)
    yield "fill images", *fill(waves(n, (16, 16), rng)[0], None, accelerator=accelerator)
    yield "fill a series of maps", *fill(maps.astype(np.float32), range(40), accelerator=accelerator)


def main():
    accelerators = ["cpu", "cuda"] if torch.cuda.device_count() else ["cpu"]
    where = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    print(f"{os.cpu_count()} cores, {where}, torch {torch.__version__}\n")
    print("| Job | Device | Fit (s) | Predict (s) | Error |\n|---|---|---|---|---|")
    for accelerator in accelerators:  # a small first round compiles the C, and loads CUDA's libraries
        for _, estimator, arguments, _ in jobs(0.03, accelerator):
            estimator.fit(*arguments)
    for runs in zip(*(jobs(1.0, accelerator) for accelerator in accelerators), strict=True):
        for name, estimator, arguments, measure in runs:
            start = time.perf_counter()
            estimator.fit(*arguments)
            fitted = time.perf_counter()
            error = measure(estimator)  # which is on the host, so the GPU has finished
            seconds = f"{fitted - start:.1f} | {time.perf_counter() - fitted:.1f}"
            print(f"| {name} | {estimator.accelerator} | {seconds} | {error:.4f} |", flush=True)
