"""The suite's tasks of classifying and clustering. ``docs/benchmarks.md`` has their protocols."""

from collections.abc import Callable
from functools import partial

import curves
import images
import numpy as np
import pandas as pd
import places
import simple
import xarray as xr
from common import OURS, data_folder, zip_data
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GroupShuffleSplit
from suite_tasks import Score, Task, error_rate

from mssr_torch import SurfaceClassifier, SurfaceMixture
from mssr_torch.data.masking import hide


def _flat(train: np.ndarray, test: np.ndarray, are_curves: bool) -> list[np.ndarray]:
    """As the baselines take them: curves joined by straight lines, and images with each pixel's mean in its gaps."""
    if are_curves:
        means = np.nan_to_num(np.nanmean(np.atleast_3d(train), (0, 1)))
        return [curves.interpolated(np.atleast_3d(own), means).reshape(len(own), -1) for own in (train, test)]
    return [np.where(np.isnan(own), np.nanmean(train, 0), own).reshape(len(own), -1) for own in (train, test)]


class Classify(Task):
    def __init__(
        self, train: np.ndarray, labels: np.ndarray, test: np.ndarray, truth: np.ndarray, are_curves: bool = True
    ) -> None:
        self.train, self.test = (own[..., 0] if own.shape[2:] == (1,) else own for own in (train, test))
        self.labels = labels
        self.truth = truth
        self.are_curves = are_curves

    def _score(self, guesses: np.ndarray) -> Score:
        return error_rate(np.sum(guesses != self.truth), len(self.truth))

    def ours(self, seed: int) -> Score:
        axis = -1 if self.are_curves and self.train.ndim == 3 else None
        classifier = SurfaceClassifier(channel_axis=axis, random_state=seed).fit(self.train, self.labels)
        return self._score(classifier.predict(self.test))

    def baselines(self) -> dict[str, Score]:
        train, test = _flat(self.train, self.test, self.are_curves)
        return {name: self._score(own) for name, own in simple.classes(train, self.labels, test).items()}


def _archived(name: str) -> list[np.ndarray]:
    data = np.load(data_folder() / f"archive/{name}.npz")
    return [data[key] for key in ("X", "y", "X_test", "y_test")]


def gappy_curves(name: str, share: float) -> Classify:
    train, labels, test, truth = curves.curves(name)
    rng = np.random.default_rng(0)
    return Classify(curves.thinned(train, share, rng), labels, curves.thinned(test, share, rng), truth)


def mayonnaise(draw: int) -> Classify:
    """Three samples of each oil train, each with its three spectra."""
    data = np.load(data_folder() / "curves/mayonnaise.npz")
    X, y, groups = (data[key] for key in ("X", "y", "groups"))
    rng = np.random.default_rng(draw)
    is_shown = np.isin(groups, [rng.choice(np.unique(groups[y == k]), 3, replace=False) for k in np.unique(y)])
    return Classify(X[is_shown], y[is_shown], X[~is_shown], y[~is_shown])


def crops(name: str) -> Classify:
    data = np.load(data_folder() / f"curves/{name}.npz")
    location = pd.MultiIndex.from_arrays([data["lon"], data["lat"]]).factorize()[0]
    shown, held = next(GroupShuffleSplit(test_size=0.3, random_state=0).split(data["X"], groups=location))
    return Classify(data["X"][shown], data["y"][shown], data["X"][held], data["y"][held])


def pictures(name: str, share: float) -> Classify:
    train, test, labels, truth = images.split(name, share, 0)
    return Classify(train, labels, test, truth, are_curves=False)


def zip_digits(share: float) -> Classify:
    train, labels, test, truth = zip_data()
    return Classify(hide(train, share, seed=0), labels, hide(test, share, seed=0, stream=1), truth, are_curves=False)


class LandCover(Task):
    def __init__(self) -> None:
        truth = xr.load_dataset(data_folder() / "fields/s2_ndvi_slovenia.nc").landcover.values
        self.n_scored = int(np.isin(truth, (2, 3, 4, 8)).sum()) // 2

    def _score(self, method: str, seed: int) -> Score:
        return error_rate(places.slovenia(method, 0.0, seed)["error"] * self.n_scored, self.n_scored)

    def ours(self, seed: int) -> Score:
        return self._score(OURS, seed)

    def baselines(self) -> dict[str, Score]:
        return {"random forest": self._score(places.FOREST, 0)}


class Cluster(Task):
    """Given their number. The loss is one less the adjusted Rand index, on the test part if there is one."""

    def __init__(
        self, train: np.ndarray, labels: np.ndarray, test: np.ndarray | None = None, truth: np.ndarray | None = None
    ) -> None:
        self.train = train
        self.n_clusters = len(np.unique(labels))
        self.test = test
        self.truth = labels if truth is None else truth

    def _score(self, found: np.ndarray) -> Score:
        draws = np.random.default_rng(0).integers(len(found), size=(30, len(found)))
        spread = np.std([adjusted_rand_score(self.truth[rows], found[rows]) for rows in draws])
        return Score(max(1 - adjusted_rand_score(self.truth, found), 1 / len(found)), float(spread))

    def ours(self, seed: int) -> Score:
        mixture = SurfaceMixture(self.n_clusters, random_state=seed).fit(self.train)
        return self._score(mixture.labels_ if self.test is None else mixture.predict(self.test))

    def baselines(self) -> dict[str, Score]:
        train, test = _flat(self.train, self.train if self.test is None else self.test, self.train.ndim == 2)
        found = simple.clusters(train, self.n_clusters, None if self.test is None else test)
        return {name: self._score(own) for name, own in found.items()}


def curve_clusters(name: str) -> Cluster:
    parts = curves.curves(name)
    return Cluster(np.concatenate(parts[::2])[..., 0], np.concatenate(parts[1::2]))


ARCHIVE = (
    *("Adiac", "Beef", "BirdChicken", "Chinatown", "CricketX", "CricketZ", "DistalPhalanxOutlineAgeGroup"),
    *("DistalPhalanxTW", "FacesUCR", "Fish", "GunPointMaleVersusFemale", "Ham", "HouseTwenty", "InsectEPGSmallTrain"),
    *("Lightning7", "MedicalImages", "MiddlePhalanxOutlineCorrect", "OliveOil", "ProximalPhalanxOutlineAgeGroup"),
    *("ProximalPhalanxTW", "ShapeletSim", "SonyAIBORobotSurface1", "ToeSegmentation1", "TwoLeadECG", "Wine"),
)
CLASSES: dict[str, Callable[[], Task]] = {
    **{name: partial(gappy_curves, name, 0.0) for name in (*curves.ARCHIVE, "phoneme", "physionet")},
    **{f"{name}, 80%": partial(gappy_curves, name, 0.8) for name in curves.ARCHIVE},
    "pen strokes, 70%": partial(gappy_curves, "CharacterTrajectories", 0.7),
    **{f"archive/{name}": lambda name=name: Classify(*_archived(name)) for name in ARCHIVE},
    **{f"mayonnaise {draw}": partial(mayonnaise, draw) for draw in range(3)},
    **{name: partial(crops, name) for name in ("modis_ndvi", "modis_4bands")},
    "Slovenia": LandCover,
    "small digits": partial(pictures, "digits", 0.0),
    "faces": partial(pictures, "faces", 0.0),
    "photographs, 50%": partial(pictures, "photographs", 0.5),
    **{f"ZIP, {share:.0%}": partial(zip_digits, share) for share in (0.0, 0.5, 0.9)},
}
CLUSTERS: dict[str, Callable[[], Task]] = {
    **{f"clusters of {name}": partial(curve_clusters, name) for name in curves.CLUSTERED},
    **{f"clusters of archive/{name}": lambda name=name: Cluster(*_archived(name)) for name in ARCHIVE},
    "clusters of small digits": lambda: Cluster(load_digits().images / 16, load_digits().target),
}
