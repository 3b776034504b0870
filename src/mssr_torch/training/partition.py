"""Splitting surfaces into groups by their (n, p) features, to start EM from."""

import warnings

import numpy as np
import torch
from scipy.sparse import csr_array
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.manifold import spectral_embedding
from sklearn.neighbors import NearestNeighbors
from torch import Tensor

NEIGHBOURS = 8


def partition(features: Tensor, k: int, method: str, seed: int, tries: int = 1) -> Tensor:
    """(n,) groups from 0 to k − 1, by ``"kmeans"``, ``"graph"`` or ``"random"``. Some may be empty."""
    n = len(features)
    if k == 1 or k >= n:
        return torch.arange(n) % k
    if method == "random":  # around random surfaces: random labels would give k equal means
        centres = torch.randperm(n, generator=torch.Generator().manual_seed(seed))[:k]
        return torch.cdist(features, features[centres]).argmin(1)
    points = features.double().numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # about duplicate surfaces
        warnings.filterwarnings("ignore", "Graph is not fully connected")
        if method == "graph" and n >= 4 * NEIGHBOURS * k and points.std(0).any():
            return torch.from_numpy(_follow_neighbours(points, k, seed)).long()
        return torch.from_numpy(KMeans(k, n_init=tries, random_state=seed).fit_predict(points)).long()


def _follow_neighbours(points: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Spectral clustering of the nearest-neighbour graph, which keeps a long or bent cluster whole."""
    if points.shape[1] > 50:
        points = PCA(50, random_state=seed).fit_transform(points)
    graph = csr_array(NearestNeighbors(n_neighbors=NEIGHBOURS).fit(points).kneighbors_graph())
    embedding = spectral_embedding((graph + graph.T) / 2, n_components=k, drop_first=False, random_state=seed)
    embedding /= np.linalg.norm(embedding, axis=1, keepdims=True) + 1e-300
    return KMeans(k, n_init=10, random_state=seed).fit_predict(embedding)
