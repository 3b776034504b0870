"""Curves: classifying beside MiniROCKET, a random forest and boosting; clustering; and a few visits a subject."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from bench import Bench
from common import OURS, Z_90, data_folder
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from tables import Table, percent

from mssr_torch import SurfaceClassifier, SurfaceImputer, SurfaceMixture

ARCHIVE = (
    *("GunPoint", "ArrowHead", "ItalyPowerDemand", "ECG200", "Trace", "CBF", "MelbournePedestrian", "SwedishLeaf"),
    *("ECGFiveDays", "MoteStrain", "FaceFour", "PowerCons", "BasicMotions", "JapaneseVowels"),
)
CLUSTERED = ("growth", "tecator", "phoneme", "CBF", "Trace", "SyntheticControl", "ECGFiveDays", "Plane", "modis_ndvi")
PEERS = "MiniROCKET", "Random forest", "Boosting"
#: The columns of the table of errors: a name, and the share of each curve that is hidden.
CASES = {
    "Archive": ("archive", 0.0),
    "Archive, 80% missing": ("archive", 0.8),
    "Pen strokes, 70% missing": ("CharacterTrajectories", 0.7),
    "Phoneme": ("phoneme", 0.0),
    "PhysioNet (AUC)": ("physionet", 0.0),
}


def curves(name: str) -> list[np.ndarray]:
    """Training curves (n, time, channels) and labels, then the test ones if there are any."""
    if name == "physionet":
        return curves("physionet_a") + curves("physionet_b")
    data = np.load(data_folder() / f"curves/{name}.npz")
    parts = [(data[f"X{end}"], data[f"y{end}"]) for end in ("", "_test") if f"X{end}" in data]
    return [array for X, y in parts for array in (np.atleast_3d(X).astype(np.float32), y)]


def thinned(X: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Each curve without that share of its times, all channels together."""
    X = X.copy()
    for curve in X if share else ():
        times = rng.permutation(np.flatnonzero(~np.isnan(curve).all(1)))
        curve[times[max(1, round(len(times) * (1 - share))) :]] = np.nan
    return X


def interpolated(X: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Linear in time. A channel without readings takes its (channels,) training mean."""
    columns = pd.DataFrame(X.transpose(1, 0, 2).reshape(X.shape[1], -1)).interpolate(limit_direction="both")
    filled = columns.to_numpy().reshape(X.shape[1], len(X), -1).transpose(1, 0, 2)
    return np.where(np.isnan(filled), means, filled)


def with_summaries(X: np.ndarray, means: np.ndarray) -> np.ndarray:
    """What trees get: the interpolated curves, and each channel's level, extremes, spread and number of readings."""
    filled = interpolated(X, means)
    summaries = [filled.mean(1), filled.min(1), filled.max(1), filled.std(1), (~np.isnan(X)).sum(1)]
    return np.concatenate([filled.reshape(len(X), -1), *summaries], 1)


def class_scores(method: str, X: np.ndarray, y: np.ndarray, new: np.ndarray, seed: int) -> np.ndarray:
    means = np.nanmean(X, (0, 1))
    if method == OURS:
        if X.shape[2] == 1:
            return SurfaceClassifier(random_state=seed).fit(X[..., 0], y).predict_proba(new[..., 0])
        return SurfaceClassifier(channel_axis=-1, random_state=seed).fit(X, y).predict_proba(new)
    if method == "MiniROCKET":
        from aeon.classification.convolution_based import MiniRocketClassifier

        first, second = (interpolated(own, means).transpose(0, 2, 1).astype(float) for own in (X, new))
        scores = MiniRocketClassifier(random_state=seed).fit(first, y).pipeline_.decision_function(second)
        return scores if scores.ndim == 2 else np.stack([-scores, scores], 1)
    forest = RandomForestClassifier(300, random_state=seed)
    trees = forest if method == "Random forest" else HistGradientBoostingClassifier(random_state=seed)
    return trees.fit(with_summaries(X, means), y).predict_proba(with_summaries(new, means))


def classify(method: str, name: str, share: float, seed: int) -> dict[str, float]:
    """Of the archive, the mean error and the sum of the times."""
    if name == "archive":
        found = pd.DataFrame([classify(method, own, share, seed) for own in ARCHIVE])
        return {"seconds": found.seconds.sum(), "error": found.error.mean()}
    X, y, new, truth = curves(name)
    rng = np.random.default_rng(seed)
    X = thinned(X, share, rng)
    new = thinned(new, share, rng)
    start = time.perf_counter()
    scores = class_scores(method, X, y, new, seed)
    found = {"seconds": time.perf_counter() - start, "error": np.mean(np.unique(y)[scores.argmax(1)] != truth)}
    return found | ({"area": roc_auc_score(truth, scores[:, 1])} if name == "physionet" else {})


def cluster(name: str, is_told: bool, seed: int) -> dict[str, float]:
    parts = curves(name)
    X = np.concatenate(parts[::2])[..., 0]
    y = np.concatenate(parts[1::2])
    start = time.perf_counter()
    labels = SurfaceMixture(len(np.unique(y)) if is_told else "auto", random_state=seed).fit_predict(X)
    found = {"ari": adjusted_rand_score(y, labels), "clusters": labels.max() + 1, "classes": len(np.unique(y))}
    return found | {"seconds": time.perf_counter() - start}


def last_visits(seed: int) -> dict[str, float]:
    """Bone density: the last visit of each even id that has several, from all the other visits."""
    visits = pd.read_csv(data_folder() / "curves/bone.csv")
    ages = visits.groupby("idnum").age
    is_hidden = (visits.idnum % 2 == 0) & (ages.transform("size") > 1) & (visits.age == ages.transform("max"))
    shown = visits[~is_hidden]
    hidden = visits[is_hidden]
    imputer = SurfaceImputer(columns={"id": "idnum", "coords": "age", "value": "spnbmd"}, random_state=seed).fit(shown)
    mean, std = imputer.predict_at(shown, hidden.age.to_numpy(), return_std=True)
    own = pd.Index(shown.idnum.unique()).get_indexer(hidden.idnum), np.arange(len(hidden))
    errors = mean[own] - hidden.spnbmd.to_numpy()
    return {"rmse": np.sqrt(np.mean(errors**2)), "coverage": np.mean(np.abs(errors) < Z_90 * std[own])}


def _score(found: dict[str, float]) -> str:
    return f"{found.get('area', found['error']):.4f}"


def tables(bench: Bench) -> Iterator[Table]:
    ours = [bench.ours(classify, OURS, *case) for case in CASES.values()]
    rows = [[OURS, *map(_score, ours)]]
    rows += [[method, *(_score(bench.peer(classify, method, *case)) for case in CASES.values())] for method in PEERS]
    seconds = ["Our seconds to fit and predict", *(f"{own['seconds']:.0f}" for own in ours)]
    yield Table("Classifying curves", ["Method", *CASES], [*rows, seconds])

    rows = []
    for name in CLUSTERED:
        told = bench.ours(cluster, name, True)
        alone = bench.ours(cluster, name, False)
        rows.append([name, told["ari"], alone["ari"], f"{alone['clusters']:.0f}", f"{alone['classes']:.0f}"])
    rows.append(["Mean", *np.mean([row[1:3] for row in rows], 0), "", ""])
    header = ["Data", "Index, given the number", 'Index with `"auto"`', "Clusters found", "Classes"]
    yield Table("Clustering curves", header, rows)

    found = bench.ours(last_visits)
    yield Table("Bone density", ["RMSE", "90% intervals cover"], [[found["rmse"], percent(found["coverage"])]])
