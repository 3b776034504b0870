"""Curves: classifying beside MiniROCKET, a random forest and boosting; clustering; and a few visits a subject."""

import time

import numpy as np
import pandas as pd
from common import Bench, data_folder, table
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import adjusted_rand_score, roc_auc_score

from mssr_torch import SurfaceClassifier, SurfaceImputer, SurfaceMixture

ARCHIVE = (
    *("GunPoint", "ArrowHead", "ItalyPowerDemand", "ECG200", "Trace", "CBF", "MelbournePedestrian", "SwedishLeaf"),
    *("ECGFiveDays", "MoteStrain", "FaceFour", "PowerCons", "BasicMotions", "JapaneseVowels"),
)
CLUSTERED = ("growth", "tecator", "phoneme", "CBF", "Trace", "SyntheticControl", "ECGFiveDays", "Plane", "modis_ndvi")
METHODS = ("mssr-torch", "MiniROCKET", "random forest", "boosting")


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
    if method == "mssr-torch":
        if X.shape[2] == 1:
            return SurfaceClassifier(random_state=seed).fit(X[..., 0], y).predict_proba(new[..., 0])
        return SurfaceClassifier(channel_axis=-1, random_state=seed).fit(X, y).predict_proba(new)
    if method == "MiniROCKET":
        from aeon.classification.convolution_based import MiniRocketClassifier

        first, second = (interpolated(own, means).transpose(0, 2, 1).astype(float) for own in (X, new))
        scores = MiniRocketClassifier(random_state=seed).fit(first, y).pipeline_.decision_function(second)
        return scores if scores.ndim == 2 else np.stack([-scores, scores], 1)
    forest = RandomForestClassifier(300, random_state=seed)
    trees = forest if method == "random forest" else HistGradientBoostingClassifier(random_state=seed)
    return trees.fit(with_summaries(X, means), y).predict_proba(with_summaries(new, means))


def classify(method: str, name: str, share: float, seed: int) -> dict[str, float]:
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
    return {"rmse": np.sqrt(np.mean(errors**2)), "coverage": np.mean(np.abs(errors) < 1.645 * std[own])}


def classifiers(bench: Bench, methods: list[str]) -> None:
    rows = []
    for method in methods:
        row = [method]
        for share in 0, 0.8:
            results = [bench.mean(classify, method, name, share) for name in ARCHIVE]
            row.append(
                f"{np.mean([own['error'] for own in results]):.4f} ({sum(own['seconds'] for own in results):.0f} s)"
            )
        for name, share in ("CharacterTrajectories", 0.7), ("phoneme", 0), ("physionet", 0):
            result = bench.mean(classify, method, name, share)
            row.append(f"{result.get('area', result['error']):.4f} ({result['seconds']:.0f} s)")
        rows.append(row)
    header = ["", "Archive", "Archive, 80% missing", "Pen strokes, 70% missing", "Phoneme", "PhysioNet"]
    table("Test error; for PhysioNet, the area under the ROC curve", header, rows)


def main() -> None:
    bench = Bench(__doc__, ["classify", "peers", "cluster", "visits"], seeds=3)
    methods = [name for name in METHODS if ("classify" if name == METHODS[0] else "peers") in bench.parts]
    if methods:
        classifiers(bench, methods)
    if "cluster" in bench.parts:
        rows = []
        for title, is_told in ("Number given", True), ('n_clusters="auto"', False):
            results = [bench.mean(cluster, name, is_told) for name in CLUSTERED]
            rows.append([title, *(own["ari"] for own in results), float(np.mean([own["ari"] for own in results]))])
        rows.append(["Found; true", *(f"{own['clusters']:.2g}; {own['classes']:.0f}" for own in results), ""])
        table("Adjusted Rand index", ["", *CLUSTERED, "Mean"], rows)
    if "visits" in bench.parts:
        result = bench.mean(last_visits)
        table("Bone density at the last visit", ["RMSE", "90% intervals cover"], [[result["rmse"], result["coverage"]]])


if __name__ == "__main__":
    main()
