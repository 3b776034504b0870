"""Larger images: MNIST's test digits and photographs beside a CNN and boosting, and the efforts."""

import time

import numpy as np
import peers
from common import Bench, data_folder, table

from mssr_torch import SurfaceClassifier
from mssr_torch.data.masking import hide
from mssr_torch.data.readers.arrays import load_idx

LEVELS = (0.0, 0.5, 0.9)
EFFORTS = ("quick", "default", "thorough")
TRAINING = 0.75
PEERS = ("CNN", "HistGradientBoosting")


def digits() -> tuple[np.ndarray, np.ndarray]:
    images, labels = (load_idx(path) for path in sorted((data_folder() / "mnist").glob("t10k-*")))
    return images / np.float32(255), labels.astype(int)


def mnist(method: str, level: float, seed: int) -> dict[str, float]:
    return classify(*digits(), method, level, seed)


def photographs(method: str, level: float, seed: int) -> dict[str, float]:
    """CIFAR in grey."""
    data = np.load(data_folder() / "images/cifar10_small.npz")
    images, labels = data["images"].mean(3, np.float32) / 255, np.unique(data["labels"], return_inverse=True)[1]
    order = np.random.default_rng(seed).permutation(len(labels))
    return classify(images[order], labels[order], method, level, seed)


def classify(images: np.ndarray, labels: np.ndarray, method: str, level: float, seed: int) -> dict[str, float]:
    """The first images train and the last test. ``method`` is a peer's name, or an effort."""
    first = [round(TRAINING * len(images))]
    (train, test), (labels, truth) = np.split(hide(images, level, seed=seed), first), np.split(labels, first)
    start, more = time.perf_counter(), {}
    if method in EFFORTS:
        classifier = SurfaceClassifier(effort=method, random_state=seed).fit(train, labels)
        predicted, seconds = classifier.predict(test), time.perf_counter() - start
        print(method, level, classifier.choices_, flush=True)
        times = [(classifier.predict(image[None]), time.perf_counter())[1] for image in test[:21]]
        more = {"one image": np.median(np.diff(times))}
    else:
        predicted, seconds = peers.CLASSIFIERS[method](train, labels, test, seed), time.perf_counter() - start
    return {"error": np.mean(predicted != truth), "seconds": seconds} | more


def main() -> None:
    bench = Bench(__doc__, ["errors", "photographs", "effort"], seeds=3)
    if "errors" in bench.parts:
        found = {"mean of the seeds": [bench.mean(mnist, "default", level, alone=True) for level in LEVELS]}
        for name in ("default", *PEERS):  # the peers are slow, and get the first seed alone
            found[name] = [bench.measure(mnist, name, level, bench.seeds[0], alone=True) for level in LEVELS]
        rows = [[name, *(f"{r['error']:.4f} ({r['seconds']:.0f} s)" for r in runs)] for name, runs in found.items()]
        table("Test error, and the time to fit and predict", ["Missing", *LEVELS], rows)
    if "photographs" in bench.parts:
        runs = {name: bench.measure(photographs, name, 0.5, bench.seeds[0]) for name in ("default", *PEERS)}
        table("Photographs, half missing", ["", "Test error"], [[name, run["error"]] for name, run in runs.items()])
    if "effort" in bench.parts:
        runs = {effort: bench.measure(mnist, effort, 0.9, bench.seeds[0], alone=True) for effort in EFFORTS}
        table("90% missing", ["Effort", *runs["quick"]], [[effort, *run.values()] for effort, run in runs.items()])


if __name__ == "__main__":
    main()
