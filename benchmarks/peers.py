"""Each main job beside the fastest specialist that installs, in one run, with both errors.

The peers are no dependencies of the package: ``pip install -r benchmarks/requirements.txt`` brings them. Each job
returns its error. Its time leaves out imports and the loading of data, and includes the fit and the answer.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from importlib import import_module

import curves
import gaps
import numpy as np
import other_methods
import pandas as pd
import simple
import suite_fills
import torch
from anywhere import stations
from bench import Bench
from common import OURS, Figures, zip_data
from protocol import scoring_images, training_images
from sklearn.cluster import KMeans
from sklearn.metrics import normalized_mutual_info_score
from sklearn.mixture import GaussianMixture
from tables import Table, figure

from mssr_torch import MixtureSSR, NodalBasisLayer, SurfaceClassifier, SurfaceImputer, Surfaces

ITERATIONS = 10


def _timed(work: Callable[[], float]) -> Figures:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        error = work()
    return {"seconds": time.perf_counter() - start, "error": error}


def iteration(method: str, seed: int) -> Figures:
    """Ten Gaussians with full covariances on the complete digits, from one k-means start. The error is 1 − NMI."""
    images, labels = zip_data()[:2]
    flat = images.reshape(len(images), -1).astype(np.float32)
    start = KMeans(10, random_state=seed).fit(flat)

    def ours() -> np.ndarray:
        model = MixtureSSR(NodalBasisLayer((16, 16), ((1, 16), (1, 16))), 10)
        surfaces = Surfaces.from_images(flat.reshape(images.shape))
        model.standardise(surfaces)
        design = model.design(surfaces)
        model.m_step(model.e_step(design, assignment=torch.tensor(start.labels_).long()))
        for _ in range(ITERATIONS):
            model.m_step(model.e_step(design))
        return model.responsibilities(design).argmax(1).numpy()

    def scikit_learn() -> np.ndarray:
        options = {"init_params": "random", "means_init": start.cluster_centers_, "random_state": seed}
        return GaussianMixture(10, tol=0, reg_covar=0.05, max_iter=ITERATIONS, **options).fit_predict(flat)

    def torchgmm() -> np.ndarray:
        options = {"covariance_type": "full", "covariance_regularization": 0.05, "convergence_tolerance": 0}
        trainer = {"max_epochs": ITERATIONS, "enable_progress_bar": False}
        means = torch.tensor(start.cluster_centers_)
        model = import_module("torchgmm.bayes").GaussianMixture(10, init_means=means, trainer_params=trainer, **options)
        return model.fit_predict(torch.tensor(flat)).numpy()

    cluster = {OURS: ours, "scikit-learn": scikit_learn, "torchgmm": torchgmm}[method]
    found = _timed(lambda: 1 - normalized_mutual_info_score(labels, cluster()))
    return found | {"seconds": found["seconds"] / ITERATIONS}


def gappy_images(method: str, seed: int) -> Figures:
    train, labels, test, truth = training_images(0.75, seed), zip_data()[1], scoring_images(0.75, seed), zip_data()[3]
    if method == OURS:
        return _timed(lambda: 1 - SurfaceClassifier(random_state=seed).fit(train, labels).score(test, truth))
    return _timed(lambda: np.mean(other_methods.boosting(train, labels, test, seed) != truth))


def archive(method: str, seed: int) -> Figures:
    for name in "CBF", "BasicMotions":  # so that numba has compiled the peer's loops
        curves.classify(method, name, 0.0, seed)
    return curves.classify(method, "archive", 0.0, seed)


def clouds(method: str, seed: int) -> Figures:
    given, truth, sea = gaps.case("ndvi")
    if method == OURS:
        return _timed(
            lambda: gaps.error(SurfaceImputer(mask=sea, random_state=seed).fit_transform(given).values, truth)
        )
    from pydineof import run_2D

    maps = given.rename(dict(zip(given.dims[1:], ("lat", "lon"), strict=True)))
    dated = maps[maps.notnull().mean(("lat", "lon")) > 0.02]  # it needs some readings in every map

    def fill() -> float:
        filled = run_2D(dated, nev=15, ncv=25, seed=seed).reindex(time=maps.time).fillna(maps.mean("time"))
        return gaps.error(filled.transpose(*maps.dims).values, truth)

    return _timed(fill)


def station_gaps(method: str, seed: int) -> Figures:
    task = suite_fills.in_runs(stations("german_pm10").drop_vars("altitude"), 5)
    given = task.given
    if method == OURS:
        return _timed(lambda: gaps.error(SurfaceImputer(random_state=seed).fit_transform(given).values, task.truth))
    from gpboost import GPModel

    def fill() -> float:
        means = simple.place_means(given.values)
        day, station = np.indices(given.shape)
        where = np.stack([day, (given.lon.values * np.cos(np.radians(51)))[station], given.lat.values[station]], -1)
        is_read, is_asked = np.isfinite(given.values), np.isfinite(task.truth)
        model = GPModel(
            gp_coords=where[is_read], cov_function="matern_space_time", cov_fct_shape=0.5, gp_approx="vecchia"
        )
        model.fit((given.values - means)[is_read])
        estimates = means[is_asked] + model.predict(gp_coords_pred=where[is_asked])["mu"]
        return gaps.error(estimates, task.truth[is_asked])

    return _timed(fill)


def windows(method: str, seed: int) -> Figures:
    task = suite_fills.FILLS["ETT windows"]()
    if method == OURS:
        return _timed(lambda: task.ours(seed).loss)
    from pypots.imputation import SAITS

    def fill() -> float:
        torch.manual_seed(seed)
        sizes = {"n_layers": 1, "d_model": 64, "n_heads": 4, "d_k": 16, "d_v": 16, "d_ffn": 128}
        model = SAITS(*task.train.shape[1:], **sizes, epochs=100, verbose=False)
        model.fit({"X": task.train})
        return np.nanmean(np.abs(model.impute({"X": task.test}) - task.truth))

    return _timed(fill)


def forecasts(method: str, seed: int) -> Figures:
    task = suite_fills.many_series("hospital")
    if method == OURS:
        return _timed(lambda: task.ours(seed).loss)
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    def forecast() -> float:
        past = pd.DataFrame(task.whole.values[: task.origins[0]]).rename_axis(index="ds", columns="unique_id")
        table = past.unstack().rename("y").reset_index()
        found = StatsForecast([AutoETS(task.season)], freq=1, n_jobs=-1).forecast(task.rows.size, table)
        return task._loss(found.pivot(index="ds", columns="unique_id", values="AutoETS").to_numpy()[None]).loss

    return _timed(forecast)


#: A title, the job, what its error is, and the peer.
JOBS = (
    ("An EM iteration on the complete digits", iteration, "1 − NMI", "scikit-learn"),
    ("The same", iteration, "1 − NMI", "torchgmm"),
    ("Classify digits, 75% missing", gappy_images, "Error rate", "HistGradientBoosting"),
    ("Classify 14 sets of curves", archive, "Error rate", "MiniROCKET"),
    ("Fill 68 cloudy maps of NDVI", clouds, "RMSE", "pyDINEOF"),
    ("Fill a year at 69 stations", station_gaps, "RMSE", "GPBoost"),
    ("Fill windows of 7 channels", windows, "MAE", "SAITS"),
    ("Forecast 767 monthly series", forecasts, "MASE", "AutoETS"),
)


def tables(bench: Bench) -> Iterator[Table]:
    rows = []
    for title, job, loss, peer in JOBS:
        # A peer's time counts only beside ours of the same run. GPBoost stalls in a process that has run the others.
        both = [bench.ours(job, method, alone=job is station_gaps) for method in (OURS, peer)]
        rows.append([title, peer, loss, *(figure(own[key]) for key in ("error", "seconds") for own in both)])
    header = ["Job", "Peer", "Measure", "Our error", "The peer's error", "Our seconds", "The peer's seconds"]
    yield Table("Beside the peers", header, rows)
