"""The default model on the paper's digits, beside the paper's best figures and beside peers on the same masks."""

import time
from collections.abc import Iterator

import numpy as np
import other_methods
import published
from bench import Bench
from common import LEVELS, OURS, SEEDS, Figures, zip_data
from protocol import beside, classification_scores, recovery_scores, scoring_images, training_images
from sklearn.cluster import KMeans
from tables import Table, percent

from mssr_torch import SurfaceClassifier, SurfaceImputer, SurfaceMixture
from mssr_torch.data.masking import hide
from mssr_torch.report.scores import agreement

SHARES = list(map(percent, LEVELS))
CLUSTERED_LEVELS = 0.0, 0.75


def classify(level: float, seed: int) -> Figures:
    """The errors at every test level, and the time of the fit."""
    images = training_images(level, seed)
    start = time.perf_counter()
    classifier = SurfaceClassifier(random_state=seed).fit(images, zip_data()[1])
    return {"seconds": time.perf_counter() - start} | classification_scores(classifier, seed)


def peer_classify(name: str, level: float, seed: int) -> Figures:
    data = training_images(level, seed), zip_data()[1], scoring_images(level, seed)
    return {"error": np.mean(other_methods.CLASSIFIERS[name](*data, seed) != zip_data()[3])}


def recover(level: float, seed: int) -> Figures:
    data = training_images(level, seed), zip_data()[1]
    return recovery_scores(SurfaceImputer(random_state=seed).fit(*data).transform(*data))


def peer_recover(name: str, level: float, seed: int) -> Figures:
    truth = zip_data()[0].reshape(-1, 256)
    labels = zip_data()[1]
    given = training_images(level, seed).reshape(-1, 256)
    filled = np.empty_like(truth)
    for digit in range(10):
        own = labels == digit
        filled[own] = other_methods.FILLERS[name](given[own], truth[own]).clip(-1, 1)
    return recovery_scores(filled)


def cluster(method: str, level: float, seed: int) -> Figures:
    """The training and the test digits together."""
    images = hide(np.concatenate(zip_data()[::2]), level, seed=seed)
    labels = np.concatenate(zip_data()[1::2])
    if method == OURS:
        return agreement(labels, SurfaceMixture(10, random_state=seed).fit_predict(images))
    flat = images.reshape(len(images), -1)
    filled = np.where(np.isnan(flat), other_methods.site_means(flat), flat)
    return agreement(labels, KMeans(10, n_init=10, random_state=seed).fit_predict(filled))


def _classifying(bench: Bench) -> Iterator[Table]:
    fits = [bench.ours(classify, level, seeds=SEEDS) for level in LEVELS]
    errors = np.array([[fit[f"error {level}"] for level in LEVELS] for fit in fits])
    rows = beside([f"{OURS}, trained with {share} missing" for share in SHARES], errors, published.BEST_ERROR)
    by_peer = {
        name: [bench.peer(peer_classify, name, level)["error"] for level in LEVELS]
        for name in other_methods.CLASSIFIERS
    }
    rows += [[name, *own] for name, own in by_peer.items()]
    worst = [max(fit[f"calibration {level}"] for fit in fits) for level in LEVELS]
    yield Table("Classifying digits", ["Missing in test", *SHARES], [*rows, ["Our largest calibration error", *worst]])

    rows = [
        [OURS, *(bench.ours(classify, level, seeds=SEEDS)[f"error {level}"] for level in LEVELS)],
        ["Best in the paper", *np.diagonal(published.BEST_ERROR)],
        ["CNN", *by_peer["CNN"]],
    ]
    yield Table("Headline digits", ["Pixels missing", *SHARES], rows)


def tables(bench: Bench) -> Iterator[Table]:
    yield from _classifying(bench)

    rows = [[OURS, *(bench.ours(recover, level)["mse"] for level in LEVELS[1:])]]
    rows.append(["Best in the paper", *published.BEST_RECOVERY])
    rows += [
        [name, *(bench.peer(peer_recover, name, level)["mse"] for level in LEVELS[1:])]
        for name in other_methods.FILLERS
    ]
    yield Table("Recovering digits", ["Pixels missing", *SHARES[1:]], rows)

    rows = []
    for level in CLUSTERED_LEVELS:
        found = bench.ours(cluster, OURS, level), bench.peer(cluster, "k-means", level)
        rows.append([percent(level), *(own[name] for own in found for name in ("accuracy", "nmi"))])
    yield Table("Clustering digits", ["Pixels missing", "Accuracy", "NMI", "k-means accuracy", "k-means NMI"], rows)
