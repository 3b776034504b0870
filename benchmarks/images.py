"""Other images, from a few hundred to many thousands, beside a CNN."""

import time
from collections.abc import Iterator

import numpy as np
import other_methods
from bench import Bench
from common import OURS, Figures, data_folder
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from tables import Table, percent

from mssr_torch import SurfaceClassifier
from mssr_torch.data.masking import hide
from mssr_torch.data.readers.arrays import load_idx

PEERS = ("CNN",)
#: The first MNIST digits train, and the others are scored.
MNIST_TRAINING = 7500
TITLES = {
    "digits": "1,347 digits of 8×8",
    "faces": "200 faces of 64×64",
    "photographs": "1,125 grey photographs of 32×32",
}


def mnist() -> tuple[np.ndarray, np.ndarray]:
    images, labels = (load_idx(path) for path in sorted((data_folder() / "mnist").glob("t10k-*")))
    return images / np.float32(255), labels.astype(int)


def split(name: str, level: float, seed: int) -> list[np.ndarray]:
    """Training and test images with that share missing, and then their labels."""
    if name == "MNIST":
        images, labels = mnist()
        return [*np.split(hide(images, level, seed=seed), [MNIST_TRAINING]), *np.split(labels, [MNIST_TRAINING])]
    if name == "digits":
        images = load_digits().images.astype(np.float32) / 16
        labels = load_digits().target
    elif name == "faces":
        data = np.load(data_folder() / "images/olivetti.npz")
        images = data["X"]
        labels = data["y"]
    else:
        data = np.load(data_folder() / "images/cifar10_small.npz")
        images = data["images"].mean(3, np.float32) / 255
        labels = np.unique(data["labels"], return_inverse=True)[1]
    share = 0.5 if name == "faces" else 0.25
    return train_test_split(hide(images, level, seed=seed), labels, test_size=share, stratify=labels, random_state=seed)


def classify(name: str, level: float, effort: str, seed: int) -> Figures:
    """The time is the fit's."""
    train, test, labels, truth = split(name, level, seed)
    start = time.perf_counter()
    classifier = SurfaceClassifier(effort=effort, random_state=seed).fit(train, labels)
    return {"seconds": time.perf_counter() - start, "error": np.mean(classifier.predict(test) != truth)}


def peer_classify(method: str, name: str, level: float, seed: int) -> Figures:
    train, test, labels, truth = split(name, level, seed)
    return {"error": np.mean(other_methods.CLASSIFIERS[method](train, labels, test, seed) != truth)}


def tables(bench: Bench) -> Iterator[Table]:
    rows = []
    for name, level in ("digits", 0.0), ("faces", 0.0), ("photographs", 0.5):
        found = bench.ours(classify, name, level, "default")
        theirs = [bench.peer(peer_classify, method, name, level)["error"] for method in PEERS]
        title = TITLES[name]
        rows.append([title, percent(level), found["error"], *theirs, f"{found['seconds']:.1f}"])
    yield Table("Other images", ["Training images", "Pixels missing", OURS, *PEERS, "Seconds of our fit"], rows)
