"""Splitting surfaces into groups by their (n, p) features, to start EM from."""

import warnings

import numpy as np
import scipy
import torch
from torch import Tensor

from mssr_torch.numerics import linalg

NEIGHBOURS = 10
GRAPH_AXES = 40
# Rows that fix the leading axes well enough, and the steps of a rough k-means.
AXES_SAMPLE = 8000
ROUGH_STEPS = 5


def partition(features: Tensor, k: int, method: str, seed: int, tries: int = 1) -> Tensor:
    """(n,) groups from 0 to k − 1, by ``"kmeans"``, ``"rough"``, ``"graph"`` or ``"random"``. Some may be empty."""
    n = len(features)
    features = features.float()  # rounded, so that ties fall the same way at any batch size
    if k == 1 or k >= n:
        return torch.arange(n) % k
    if method == "random":  # around random surfaces: random labels would give k equal means
        centres = torch.randperm(n, generator=torch.Generator().manual_seed(seed))[:k]
        return torch.cdist(features, features[centres]).argmin(1)
    if method == "rough":
        return rough_kmeans(features, k, seed)
    from sklearn.cluster import KMeans  # slow to import, and the command reads its data without
    from sklearn.exceptions import ConvergenceWarning

    points = features.double().numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # about duplicate surfaces
        if method == "graph" and n >= 4 * NEIGHBOURS * k and points.std(0).any():
            return torch.from_numpy(_follow_neighbours(points, k, seed)).long()
        return torch.from_numpy(KMeans(k, n_init=tries, random_state=seed).fit_predict(points)).long()


def leading_axes(features: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The mean (f,), principal axes (count, f) and their variances, the largest first, from enough of the rows."""
    centre = features.mean(0)
    centred = features[:: 1 + len(features) // AXES_SAMPLE] - centre
    if count < len(centred) < centred.shape[1]:  # the samples' space is the smaller
        variances, scores = torch.linalg.eigh(centred.double() @ centred.double().T / len(centred))
        axes = torch.nn.functional.normalize(centred.double().T @ scores[:, -count:], dim=0)
    else:
        variances, axes = torch.linalg.eigh(linalg.project(centred.T, centred.T).double() / len(centred))
    return centre, axes.T.flip(0)[:count].to(features), variances.flip(0)[:count].to(features)


def rough_kmeans(points: Tensor, k: int, seed: int) -> Tensor:
    """(n,) groups after a few of Lloyd's steps. Partitions that are averaged gain from not converging."""
    group = partition(points, k, "random", seed)
    for _ in range(ROUGH_STEPS if k > 1 else 0):
        counts = torch.bincount(group)
        centres = (points.new_zeros(len(counts), points.shape[1]).index_add_(0, group, points) / counts[:, None])[
            counts > 0
        ]
        group = torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2).argmin(1)
    return group


def for_neighbours(features: Tensor) -> Tensor:
    """Directions in the half-whitened leading axes, so that no few large ways to vary decide who is near."""
    centre, axes, variances = leading_axes(features, GRAPH_AXES)
    scaled = (features - centre) @ axes.T * (variances + 1e-6 * variances[0] + 1e-30) ** -0.25
    return torch.nn.functional.normalize(scaled)


def neighbour_impurity(features: Tensor, groups: Tensor) -> Tensor:
    """(n,) the share of each surface's nearest neighbours that lie in other groups."""
    from sklearn.neighbors import NearestNeighbors

    centre, axes, _ = leading_axes(features, GRAPH_AXES)
    points = ((features - centre) @ axes.T).numpy()
    nearest = NearestNeighbors(n_neighbors=min(NEIGHBOURS, len(points) - 1)).fit(points).kneighbors()[1]
    return (groups[nearest] != groups[:, None]).double().mean(1)


def _follow_neighbours(points: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Cut the nearest-neighbour graph into small pieces, then join the best-connected until k remain.

    Spectral clustering straight into k would halve a long cluster before parting two that touch.
    """
    from sklearn.cluster import KMeans
    from sklearn.decomposition import PCA
    from sklearn.neighbors import NearestNeighbors

    if points.shape[1] > GRAPH_AXES:
        points = PCA(GRAPH_AXES, random_state=seed).fit_transform(points)
    nearest = NearestNeighbors(n_neighbors=NEIGHBOURS).fit(points).kneighbors_graph()
    graph = (nearest.multiply(nearest.T) + 0.05 * (nearest + nearest.T)).tocsr()  # mutual neighbours count most
    scale = scipy.sparse.diags_array(np.asarray(graph.sum(1)).ravel() ** -0.5)
    start = np.random.default_rng(seed).normal(size=len(points))
    embedding = scipy.sparse.linalg.eigsh(scale @ graph @ scale, 3 * k, which="LA", v0=start, tol=1e-8)[1]
    embedding /= np.linalg.norm(embedding, axis=1, keepdims=True) + 1e-300
    piece = KMeans(4 * k, n_init=2, random_state=seed).fit_predict(embedding)
    piece = np.unique(piece + 4 * k * scipy.sparse.csgraph.connected_components(graph)[1], return_inverse=True)[1]
    members = scipy.sparse.csr_array((np.ones(len(piece)), (piece, np.arange(len(piece)))))
    return _merge((members @ graph @ members.T).toarray(), members @ points, members.sum(1), k)[piece]


def _merge(links: np.ndarray, sums: np.ndarray, sizes: np.ndarray, k: int) -> np.ndarray:
    """Average linkage on the edges between pieces; where none are left, Ward's rule on their centres."""
    cluster = np.arange(len(links))
    while len(alive := np.unique(cluster)) > k:
        volume = links[alive].sum(1)
        size = sizes[alive]
        closeness = np.triu(links[np.ix_(alive, alive)] / np.outer(volume, volume), 1)
        if not closeness.any():
            cost = scipy.spatial.distance.squareform(
                scipy.spatial.distance.pdist(sums[alive] / size[:, None], "sqeuclidean")
            ) / np.add.outer(1 / size, 1 / size)
            closeness = np.triu(1 / (cost + 1e-300), 1)
        keep, drop = alive[list(np.unravel_index(closeness.argmax(), closeness.shape))]
        for array in (links, links.T, sums, sizes):
            array[keep] += array[drop]
            array[drop] = 0
        cluster[cluster == drop] = keep
    return np.unique(cluster, return_inverse=True)[1]
