"""A mesh against a grid on a horseshoe, and classification of brain volumes with voxels hidden."""

from collections.abc import Iterator

import numpy as np
from bench import Bench
from common import ROOT, data_folder
from matplotlib.figure import Figure
from other_methods import site_means
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.svm import LinearSVC
from tables import Table, percent

from mssr_torch import MeshBasis, SurfaceClassifier, SurfaceImputer, SurfaceMixture, Surfaces
from mssr_torch.data.masking import hide

N_SURFACES = 300
N_POINTS = 30
NOISE = 0.2
HIDDEN_VOXELS = 0.0, 0.5, 0.8
METHODS = "mssr-torch", "Shrinkage LDA", "Linear SVM"
# Each family's level at the end of the lower and the upper arm.
ARM_ENDS = np.array([[-2.0, 2.0], [2.0, -2.0], [1.5, 1.5]])


def draw_points(mesh: MeshBasis, count: int, rng: np.random.Generator) -> np.ndarray:
    box = rng.uniform(mesh.vertices.min(0), mesh.vertices.max(0), (3 * count, 2))
    return box[mesh.contains(box).numpy()][:count]


def simulate(points: np.ndarray, family: np.ndarray, wobble: np.ndarray) -> np.ndarray:
    """Surfaces at (..., 2) points: smooth along the horseshoe, so they jump across the gap between its arms."""
    x, y = np.moveaxis(points, -1, 0)
    bend = np.pi / 4
    along = np.where(x > 0, np.sign(y) * (bend + x), np.arctan2(y, -x) / 2) / (bend + 3.4)  # -1 to 1
    ends = np.where(along < 0, ARM_ENDS[family, :1], ARM_ENDS[family, 1:])
    waves = sum(
        wobble[:, k, None] * np.cos((k + 1) * np.pi * (along + 1) / 2) / (1 + k / 2) for k in range(wobble.shape[1])
    )
    return ends * np.sin(np.pi / 2 * np.abs(along)) + waves


def horseshoe(seed: int) -> dict[str, float]:
    rng, mesh = np.random.default_rng(seed), MeshBasis.from_file(data_folder() / "meshes" / "horseshoe2D.npz")
    family, wobble = np.arange(N_SURFACES) % len(ARM_ENDS), rng.normal(0, 0.35, (N_SURFACES, 6))
    points = draw_points(mesh, N_SURFACES * N_POINTS, rng).reshape(N_SURFACES, N_POINTS, 2)
    readings = simulate(points, family, wobble) + rng.normal(0, NOISE, points.shape[:2])
    surfaces, probes = (Surfaces.from_list(list(zip(points, readings, strict=True))), draw_points(mesh, 6000, rng))
    truth, bounds = (simulate(probes, family, wobble), np.stack([mesh.vertices.min(0), mesh.vertices.max(0)], 1))
    bases = {"mesh": {"basis": mesh}, "grid": {"basis": "grid", "nodes": (23, 10), "bounds": bounds}}
    scores, estimates = {}, {}
    for name, basis in bases.items():
        clusters = SurfaceMixture(3, random_state=seed, **basis).fit_predict(surfaces)
        imputer = SurfaceImputer(random_state=seed, **basis).fit(surfaces)
        estimates[name] = imputer.predict_at(surfaces, probes)
        scores |= {f"{name} ari": adjusted_rand_score(family, clusters), f"{name} nodes": imputer.model_.basis.n_nodes}
        scores[f"{name} rmse"] = np.sqrt(np.mean((estimates[name] - truth) ** 2))
    if seed == 0:
        draw(mesh, probes, points[0], truth, estimates)
    return scores


def draw(
    mesh: MeshBasis, probes: np.ndarray, read: np.ndarray, truth: np.ndarray, estimates: dict[str, np.ndarray]
) -> None:
    figure = Figure((10, 3.3), layout="constrained")
    top, bottom = figure.subplots(2, 3, subplot_kw={"aspect": "equal", "xticks": [], "yticks": [], "frame_on": False})
    for axes, (name, values) in zip(
        top, {"one true surface and its readings": truth, **estimates}.items(), strict=True
    ):
        level = axes.scatter(*probes.T, c=values[0], s=6, cmap="RdBu_r", vmin=-2.5, vmax=2.5)
        axes.set_title(name if values is truth else f"{name} basis", fontsize=10)
    top[0].plot(*read.T, "k.", markersize=4)
    bottom[0].triplot(*mesh.vertices.T, mesh.cells, linewidth=0.4)
    for axes, values in zip(bottom[1:], estimates.values(), strict=True):
        error = axes.scatter(
            *probes.T, c=np.sqrt(np.mean((values - truth) ** 2, 0)), s=6, cmap="magma", vmin=0.05, vmax=0.35
        )
    figure.colorbar(level, ax=top, label="value")
    figure.colorbar(error, ax=bottom, label="RMSE")
    figure.savefig(ROOT / "docs/images/horseshoe.png", dpi=80)


def haxby(level: float, seed: int) -> dict[str, float]:
    """Accuracy over the eight stimuli, leaving out each of the twelve runs in turn."""
    data = np.load(data_folder() / "volumes" / "haxby_25mm.npz")
    volumes, mask, runs = data["volumes"].astype(np.float32), data["mask"], data["run"]
    for run in np.unique(runs):
        volumes[runs == run] = (volumes[runs == run] - volumes[runs == run].mean(0)) / (
            volumes[runs == run].std(0) + 1e-9
        )
    shown = data["labels"] != "rest"
    volumes, labels, runs = (
        hide(np.where(mask, volumes, np.nan)[shown], level, seed=seed),
        data["labels"][shown],
        runs[shown],
    )
    hits = dict.fromkeys(METHODS, 0)
    for run in np.unique(runs):
        train, test = runs != run, runs == run
        flat = np.where(np.isnan(volumes[:, mask]), site_means(volumes[train][:, mask]), volumes[:, mask])
        models = (
            (SurfaceClassifier(basis="mesh", mask=mask, random_state=seed), volumes),
            (LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"), flat),
            (LinearSVC(C=0.01), flat),
        )
        for name, (model, X) in zip(hits, models, strict=True):
            hits[name] += (model.fit(X[train], labels[train]).predict(X[test]) == labels[test]).sum()
    return {name: count / len(labels) for name, count in hits.items()}


def tables(bench: Bench) -> Iterator[Table]:
    found = bench.ours(horseshoe)
    rows = [
        [name, f"{found[f'{name} nodes']:.0f}", found[f"{name} ari"], found[f"{name} rmse"]]
        for name in ("mesh", "grid")
    ]
    yield Table("Horseshoe", ["Basis", "Nodes", "Adjusted Rand index", "RMSE"], rows)

    runs = [bench.ours(haxby, level) for level in HIDDEN_VOXELS]
    rows = [[method, *(run[method] for run in runs)] for method in METHODS]
    yield Table("Brain volumes", ["Voxels hidden", *map(percent, HIDDEN_VOXELS)], rows)
