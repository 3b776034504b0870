"""The default model against the paper's best figures and against peers, on the same masks."""

import time

import numpy as np
import peers
import published
from common import LEVELS, RESULTS, Bench, peak_gb, table, zip_data
from matplotlib.figure import Figure
from protocol import classification_scores, print_beside, recovery_scores, scoring_images, training_images
from sklearn.cluster import KMeans

from mssr_torch import SurfaceClassifier, SurfaceImputer, SurfaceMixture
from mssr_torch.data.masking import hide
from mssr_torch.report.scores import agreement


def timed_fit(estimator, *data) -> dict[str, float]:
    start = time.perf_counter()
    estimator.fit(*data)
    return {"seconds": time.perf_counter() - start, "GB": peak_gb()}


def classify(level: float, seed: int) -> dict[str, float]:
    classifier = SurfaceClassifier(random_state=seed)
    return timed_fit(classifier, training_images(level, seed), zip_data()[1]) | classification_scores(classifier, seed)


def peer_classify(name: str, level: float, seed: int) -> dict[str, float]:
    data = training_images(level, seed), zip_data()[1], scoring_images(level, seed)
    return {"error": np.mean(peers.CLASSIFIERS[name](*data, seed) != zip_data()[3])}


def recover(level: float, seed: int) -> dict[str, float]:
    imputer, data = SurfaceImputer(random_state=seed), (training_images(level, seed), zip_data()[1])
    return timed_fit(imputer, *data) | recovery_scores(imputer.transform(*data))


def peers_recover(level: float, seed: int) -> dict[str, float]:
    truth, labels = zip_data()[0].reshape(-1, 256), zip_data()[1]
    given, sites, scores = (
        training_images(level, seed).reshape(-1, 256),
        np.argwhere(np.ones((16, 16))).astype(float),
        {},
    )
    for name, peer in peers.FILLERS.items():
        filled = np.empty_like(truth)
        for digit in range(10):
            filled[labels == digit] = peer(given[labels == digit], truth[labels == digit], sites).clip(-1, 1)
        scores[name] = recovery_scores(filled)["mse"]
    return scores


def cluster(level: float, seed: int) -> dict[str, float]:
    images, labels = (np.concatenate([zip_data()[k], zip_data()[k + 2]]) for k in (0, 1))
    images = hide(images, level, seed=seed)
    flat = images.reshape(len(images), -1)
    kmeans = KMeans(10, n_init=10, random_state=seed).fit_predict(
        np.where(np.isnan(flat), peers.site_means(flat), flat)
    )
    ours = agreement(labels, SurfaceMixture(10, random_state=seed).fit_predict(images))
    return ours | {f"k-means {name}": value for name, value in agreement(labels, kmeans).items()}


def plot(errors: dict[str, list[float]], recoveries: dict[str, list[float]]) -> None:
    figure = Figure((9, 3.6), layout="constrained")
    panels = ("test error", LEVELS, errors), ("recovery MSE", LEVELS[1:], recoveries)
    for axes, (title, levels, curves) in zip(figure.subplots(1, 2), panels, strict=True):
        for name, values in curves.items():
            style = {"color": "black", "linewidth": 2.2} if name == "mssr-torch" else {"linewidth": 1}
            axes.plot(list(map(str, levels)), values, "o-", label=name, markersize=3, **style)
        axes.set(xlabel="share of pixels missing", ylabel=title, yscale="log")
        ticks = [t for t in (0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5) if axes.get_ylim()[0] < t < axes.get_ylim()[1]]
        axes.set_yticks(ticks, map(str, ticks))
        axes.minorticks_off()
        axes.legend(frameon=False, fontsize=8)
    figure.savefig(RESULTS / "learned.png", dpi=100)


def by_name(results: list[dict[str, float]]) -> dict[str, list[float]]:
    return {name: [result[name] for result in results] for name in results[0]}


def report_digits(bench: Bench) -> None:
    fits = [bench.mean(classify, level, alone=True) for level in LEVELS]
    fills = by_name([bench.mean(recover, level, alone=True) for level in LEVELS[1:]])
    grid = [[fit[f"error {level}"] for level in LEVELS] for fit in fits]
    print_beside(
        "Table 3, the paper's best in brackets", ["Training \\ test", *LEVELS], LEVELS, grid, published.BEST_ERROR
    )
    best = list(published.BEST_RECOVERY.values())
    print_beside(
        "Table 2, the paper's best in brackets",
        ["Missing", *LEVELS[1:]],
        ["MSE", "MAD"],
        [fills["mse"], fills["mad"]],
        best,
    )
    calibration = [
        [str(level), *(fit[f"calibration {test}"] for test in LEVELS)] for level, fit in zip(LEVELS, fits, strict=True)
    ]
    table("Expected calibration error", ["Training \\ test", *LEVELS], calibration)
    costs = [["classifier", *(f"{fit['seconds']:.0f} s, {fit['GB']:.1f} GB" for fit in fits)]]
    costs += [
        ["imputer", "", *(f"{s:.0f} s, {gb:.1f} GB" for s, gb in zip(fills["seconds"], fills["GB"], strict=True))]
    ]
    table("Cost of a fit", ["Missing", *LEVELS], costs)
    errors = {"mssr-torch": list(np.diagonal(grid)), "best in the paper": list(np.diagonal(published.BEST_ERROR))}
    errors |= {
        name: [bench.mean(peer_classify, name, level)["error"] for level in LEVELS] for name in peers.CLASSIFIERS
    }
    recoveries = {"mssr-torch": fills["mse"], "best in the paper": best[0]}
    recoveries |= by_name([bench.mean(peers_recover, level) for level in LEVELS[1:]])
    table("Test error, training and test alike", ["Missing", *LEVELS], [[name, *row] for name, row in errors.items()])
    table("Recovery MSE", ["Missing", *LEVELS[1:]], [[name, *row] for name, row in recoveries.items()])
    plot(errors, recoveries)


def main() -> None:
    bench = Bench(__doc__, ["digits", "clusters"], seeds=3)
    if "digits" in bench.parts:
        report_digits(bench)
    if "clusters" in bench.parts:
        names = ["accuracy", "nmi", "k-means accuracy", "k-means nmi"]
        found = {level: bench.mean(cluster, level) for level in (0.0, 0.75)}
        table(
            "All digits in 10 clusters",
            ["Missing", *names],
            [[str(k), *(v[n] for n in names)] for k, v in found.items()],
        )


if __name__ == "__main__":
    main()
