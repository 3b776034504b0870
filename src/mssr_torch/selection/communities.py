"""Counting groups that touch, as the communities of a nearest-neighbour graph.

A search for gaps lumps such groups together. Modularity finds them, but it also slices any long group into pieces.
So its communities count only if two views of the data agree on them, and the points thin out between them.
"""

import numpy as np


def communities(points: np.ndarray, seed: int, n_neighbours: int = 10, resolution: float = 0.5) -> np.ndarray:
    """(n,) the community of each of (n, p) points, by the Louvain method (Blondel et al. 2008)."""
    import networkx as nx
    from sklearn.neighbors import kneighbors_graph

    nearest = kneighbors_graph(points, min(n_neighbours, len(points) - 1))
    graph = nx.from_scipy_sparse_array(nearest + nearest.T)
    groups = np.empty(len(points), int)
    for number, members in enumerate(nx.community.louvain_communities(graph, resolution=resolution, seed=seed)):
        groups[list(members)] = number
    return groups


def border_density(first: np.ndarray, second: np.ndarray) -> float:
    """The density of points midway between two groups' centres, over that at the centres. An even spread has 1."""
    direction = second.mean(0) - first.mean(0)
    along = (np.concatenate([first, second]) - first.mean(0)) @ direction / max(direction @ direction, 1e-30)
    at_first, midway, at_second = (np.sum(np.abs(along - place) < 1 / 6) for place in (0, 0.5, 1))
    return float((midway + 1) / (np.sqrt(at_first * at_second) + 1))


def count_communities(
    first_view: np.ndarray,
    second_view: np.ndarray,
    positions: np.ndarray,
    seed: int,
    min_agreement: float = 0.75,
    max_border_density: float = 0.6,
) -> int:
    """The number of communities in the first view, or 1 if they are not to be trusted.

    Args:
        first_view, second_view: (n, p) two descriptions of the same surfaces.
        positions: (n, p) the points among which densities are measured.
        seed: of the Louvain method.
        min_agreement: the adjusted Rand index that the two views' communities must reach.
        max_border_density: for the densest border of the median community.
    """
    from sklearn.metrics import adjusted_rand_score

    groups = communities(first_view, seed)
    if not groups.any() or adjusted_rand_score(groups, communities(second_view, seed)) < min_agreement:
        return 1
    members = [positions[groups == group] for group in np.unique(groups)]
    borders = [max(border_density(own, other) for other in members if other is not own) for own in members]
    return len(members) if np.median(borders) < max_border_density else 1
