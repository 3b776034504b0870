"""Time an EM iteration beside its peers, all in one run. Every fit goes through the public estimator.

Unless a row says otherwise: the 7291 training digits in float32, 10 components, and 8×8 nodes for the
isotropic model.
"""

import logging
import math
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from common import Bench, peak_gb, table, zip_data
from lightning.pytorch import Callback
from sklearn.impute import KNNImputer
from sklearn.mixture import GaussianMixture

from mssr_torch import EMModule, MixtureSSR, NodalBasisLayer, SurfaceImputer, SurfaceMixture, Surfaces
from mssr_torch.data.masking import hide
from mssr_torch.models.spectrum import spectrum

ROUNDS = 2
G, BASIS = 10, NodalBasisLayer((8, 8), ((1, 16), (1, 16)))


class Clock(Callback):
    """When each pass of the last stage ended, and the largest cache that it kept."""

    def __init__(self) -> None:
        self.times, self.cache = [], 0

    def on_train_start(self, trainer, loop) -> None:
        self.times = [time.perf_counter()]

    def on_train_epoch_end(self, trainer, loop) -> None:
        self.times.append(time.perf_counter())
        self.cache = max(self.cache, loop.data.cache.nbytes)


def digits(missing: float, copies: int = 1, dtype: str = "float32") -> np.ndarray:
    return hide(np.tile(zip_data()[0], (copies, 1, 1)), missing).astype(dtype)


def fit(images: np.ndarray, iterations: int, **settings) -> tuple[SurfaceMixture, Clock]:
    clock = Clock()
    return SurfaceMixture(n_components=G, max_iter=iterations, tol=0, callbacks=[clock], **settings).fit(images), clock


def ours(covariance: str, missing: float, copies: int = 1, dtype: str = "float32") -> dict[str, float]:
    inside, step = [], EMModule.training_step

    def timed(loop, batch, batch_idx):
        start = time.perf_counter()
        step(loop, batch, batch_idx)
        inside.extend([0.0] * (batch_idx == 0))
        inside[-1] += time.perf_counter() - start

    EMModule.training_step = timed
    # Tuning happens before the timed iterations and would only lengthen the benchmark.
    settled = {"kernel_range": 1.5, "noise": 0.02, "shrinkage": 30} if covariance == "learned" else {}
    iterations = 40 if covariance == "isotropic" and copies == 1 else 12 if not missing else 7
    _, clock = fit(digits(missing, copies, dtype), iterations, covariance=covariance, **settled)
    passes = np.diff(clock.times)
    outside = np.median(1 - np.array(inside[-len(passes) :]) / passes)
    return {"seconds": np.median(passes[1:]), "GB": peak_gb(), "lightning": outside, "cache GB": clock.cache / 2**30}


def by_difference(run: Callable[[int], object], few: int, many: int) -> dict[str, float]:
    """Seconds an iteration, with the start-up cancelled."""

    def seconds(iterations: int) -> float:
        start = time.perf_counter()
        run(iterations)
        return time.perf_counter() - start

    with warnings.catch_warnings(action="ignore"):
        run(1)
        return {"seconds": (seconds(many) - seconds(few)) / (many - few), "GB": peak_gb()}


def scikit_learn(kind: str, dtype: str = "float32") -> dict[str, float]:
    flat = zip_data()[0].reshape(-1, 256).astype(dtype)
    settings = {
        "covariance_type": kind,
        "tol": 0,
        "reg_covar": 1e-2,
        "init_params": "random_from_data",
        "random_state": 0,
    }
    return by_difference(
        lambda n: GaussianMixture(G, max_iter=n, **settings).fit(flat), 2, 14 if kind == "full" else 102
    )


def torchgmm() -> dict[str, float]:
    from torchgmm.bayes import GaussianMixture

    logging.disable(logging.WARNING)
    flat = torch.tensor(zip_data()[0]).flatten(1)
    settings = {
        "covariance_type": "full",
        "convergence_tolerance": 0,
        "covariance_regularization": 1e-2,
        "init_means": flat[:G],
    }
    return by_difference(
        lambda n: GaussianMixture(G, **settings, trainer_params={"max_epochs": n, "enable_progress_bar": False}).fit(
            flat
        ),
        2,
        14,
    )


def literal() -> dict[str, float]:
    """The E-step of eq. 53 to 60 as printed, batched. Its M-step would add little."""
    surfaces, beta, start = Surfaces.from_images(digits(0.5)), 0.1 * torch.randn(G, 64), time.perf_counter()
    for points, y in zip(
        surfaces.points.float().view(-1, 128, 2).split(64), surfaces.values.view(-1, 128).split(64), strict=True
    ):
        S, terms = BASIS(points), []
        for mean in beta:
            factor = torch.linalg.cholesky(0.3 * S @ S.mT + 0.1 * torch.eye(128))
            inverse, r = torch.cholesky_inverse(factor), (y - S @ mean)[..., None]
            b, spread = 0.3 * S.mT @ (inverse @ r), 0.3 * (torch.eye(64) - 0.3 * S.mT @ inverse @ S)
            density = -0.5 * (r.mT @ inverse @ r).flatten() - factor.diagonal(dim1=1, dim2=2).log().sum(1)
            effects = b.square().sum((1, 2)) + spread.diagonal(dim1=1, dim2=2).sum(1)
            errors = (r - S @ b).square().sum((1, 2)) + (S @ spread @ S.mT).diagonal(dim1=1, dim2=2).sum(1)
            terms.append(torch.stack([density, effects, errors]))
        torch.stack(terms, 2)[0].softmax(1)
    return {"seconds": time.perf_counter() - start, "GB": peak_gb()}


def one_read() -> dict[str, float]:
    directions = spectrum(MixtureSSR(BASIS, G, "isotropic").design(Surfaces.from_images(digits(0.5)))).directions
    return by_difference(lambda n: [directions.sum() for _ in range(n)], 5, 55)


def whole_imputation(method: str) -> dict[str, float]:
    images, start = digits(0.5), time.perf_counter()
    imputer = (
        KNNImputer(n_neighbors=10)
        if method == "knn"
        else SurfaceImputer(covariance=method, n_components=G if method == "isotropic" else 1)
    )
    filled = imputer.fit_transform(images.reshape(-1, 256) if method == "knn" else images)
    return {
        "seconds": time.perf_counter() - start,
        "GB": peak_gb(),
        "mse": np.mean((filled.reshape(images.shape) - zip_data()[0]) ** 2),
    }


def acceleration(seed: int) -> dict[str, float]:
    """From one start: the time to reach the objective at which plain EM stops by the default tolerance."""
    images, plain, fast = digits(0.5), Clock(), Clock()
    settings = {"covariance": "isotropic", "n_components": G, "random_state": seed, "max_iter": 500}
    goal = SurfaceMixture(**settings, accelerate=False, callbacks=[plain]).fit(images)
    history = np.array(SurfaceMixture(**settings, tol=1e-7, callbacks=[fast]).fit(images).history_)
    reached = np.flatnonzero(history >= goal.history_[-1])
    seconds = fast.times[reached[0] + 1] - fast.times[0] if len(reached) else math.inf
    return {"plain": plain.times[-1] - plain.times[0], "accelerated": seconds}


def two_processes() -> dict[str, float]:
    torch.set_num_threads(1)
    images = digits(0.5, 3, "float64")[:19999]
    runs = [fit(images, 8, covariance="isotropic", devices=devices) for _ in range(ROUNDS) for devices in (1, 2)]
    one, two = runs[0][0], runs[1][0]
    sent = sum(value.nbytes for value in two.model_.empty_statistics().sums.values())
    passes = [np.median(np.diff(clock.times)[1:]) for _, clock in runs]
    seconds = {"one": min(passes[::2]), "two": min(passes[1::2])}
    return seconds | {"difference": np.abs(one.means_ - two.means_).max(), "bytes": sent}


def million(covariance: str) -> dict[str, float]:
    truth, generator = MixtureSSR(BASIS, G, "isotropic"), torch.Generator().manual_seed(0)
    truth.means.normal_(generator=generator)
    truth.covariance.effect_variance.fill_(0.1)
    sites = Surfaces.from_images(torch.zeros(1, 16, 16)).sites
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "million.npy"
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 16, 16)}
            )
            for _ in range(100):
                hidden = torch.rand(10_000, 256, generator=generator).topk(231, sorted=False).indices
                file.write(truth.sample(10_000, sites, generator).scatter_(1, hidden, torch.nan).numpy().tobytes())
        start = time.perf_counter()
        mixture = SurfaceMixture(covariance=covariance, n_components=G).fit(np.load(path, mmap_mode="r"))
        return {"seconds": time.perf_counter() - start, "GB": peak_gb(), "iterations": mixture.n_iter_}


def compare_iterations(measure: Callable[..., dict[str, float]], best: Callable[..., list[dict[str, float]]]) -> None:
    gappy, complete, learned, double, full, full_double, spherical, torch_full = best(
        (ours, "isotropic", 0.5, 1, "float32"),
        (ours, "isotropic", 0.0, 1, "float32"),
        (ours, "learned", 0.0, 1, "float32"),
        (ours, "isotropic", 0.5, 1, "float64"),
        (scikit_learn, "full", "float32"),
        (scikit_learn, "full", "float64"),
        (scikit_learn, "spherical", "float32"),
        (torchgmm,),
    )
    pairs = [
        ("isotropic, half missing", gappy, "scikit-learn full, complete", full),
        ("isotropic, half missing", gappy, "the literal equations", measure(literal)),
        ("isotropic, half missing", gappy, "one read of the cached design", measure(one_read)),
        ("the same in float64", double, "scikit-learn full, float64", full_double),
        ("isotropic, complete", complete, "scikit-learn spherical", spherical),
        ("learned, complete", learned, "scikit-learn full", full),
        ("learned, complete", learned, "torchgmm full", torch_full),
    ]
    rows = [
        [
            a,
            f"{1e3 * x['seconds']:.1f} ms, {x['GB']:.1f} GB",
            b,
            f"{1e3 * y['seconds']:.1f} ms, {y['GB']:.1f} GB",
            f"{y['seconds'] / x['seconds']:.3g}",
        ]
        for a, x, b, y in pairs
    ]
    table("One iteration", ["Ours", "Time, peak memory", "Peer", "Time, peak memory", "Peer's time over ours"], rows)
    print(f"\nLightning's share of an iteration with half missing: {gappy['lightning']:.1%}")


def main() -> None:
    bench = Bench(__doc__, ["iteration", "imputation", "acceleration", "scaling", "processes", "million"], seeds=3)

    def measure(*call) -> dict[str, float]:
        return bench.measure(*call, alone=True)

    def best(*calls: tuple) -> list[dict[str, float]]:
        """Each call's quickest of several alternating rounds, since other load on the machine only slows."""
        rounds = [[bench.measure(*call, alone=True, tag=f"round{k}") for call in calls] for k in range(ROUNDS)]
        return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]

    if "iteration" in bench.parts:
        compare_iterations(measure, best)
    if "imputation" in bench.parts:
        rows = [[name, *measure(whole_imputation, name).values()] for name in ("knn", "isotropic", "learned")]
        table("Fit and fill, half missing, no labels", ["", "seconds", "GB", "MSE"], rows)
    if "acceleration" in bench.parts:
        runs = [(seed, *bench.measure(acceleration, seed).values()) for seed in bench.seeds]
        table(
            "Seconds to reach plain EM's last objective",
            ["seed", "plain", "accelerated", "ratio"],
            [[*r, r[2] / r[1]] for r in runs],
        )
    if "scaling" in bench.parts:
        rows = []
        for model in (("isotropic", 0.5), ("learned", 0.9)):
            small, large = best((ours, *model, 1, "float32"), (ours, *model, 10, "float32"))
            rows.append(
                [
                    *map(str, model),
                    small["seconds"],
                    large["seconds"],
                    large["seconds"] / small["seconds"],
                    large["cache GB"],
                    large["GB"],
                ]
            )
        table(
            "Ten times the surfaces", ["", "missing", "seconds", "seconds at 10×", "ratio", "cache GB", "peak GB"], rows
        )
    if "processes" in bench.parts:
        found = measure(two_processes)
        row = [
            found["one"],
            found["two"],
            found["one"] / found["two"],
            f"{found['difference']:.1e}",
            round(found["bytes"]),
        ]
        table(
            "19,999 surfaces in float64, one thread a process",
            ["one", "two", "ratio", "largest difference in β", "bytes a pass"],
            [row],
        )
    if "million" in bench.parts:
        rows = [[name, *measure(million, name).values()] for name in ("isotropic", "learned")]
        table("A million surfaces, 90% missing, from disk", ["", "seconds", "peak GB", "iterations over all"], rows)


if __name__ == "__main__":
    main()
