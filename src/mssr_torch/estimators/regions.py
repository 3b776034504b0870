"""Which region each place lies in, and how much area it stands for."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces import Described, Description, Source
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.sources import pieces

# Stations share the area between them by the nearest of this many random points each, up to this many in all.
PROBES_A_STATION = 400
MAX_PROBES = 1_000_000


def site_regions(regions: Source) -> Tensor:
    """(u,) each site's region, or -1, from a source whose readings are the regions' numbers."""
    found = torch.full((len(regions.sites),), -1.0, dtype=torch.float64)
    for rows in pieces(len(regions), len(regions.sites))[: None if regions.grid is None else 1]:
        surfaces = regions.take(rows)
        found[surfaces.site] = surfaces.values.double()
        if (surfaces.values % 1).any() or (found[surfaces.site] != surfaces.values).any():
            raise InputError("regions must be whole numbers, one for each place; -1 or NaN marks a place in none")
    return found.long().clamp(min=-1)


def region_numbers(regions: Any, of_sites: Tensor) -> Tensor:
    """(r,) rising. A map's region keeps its column even if it lies wholly outside the domain."""
    found = of_sites if isinstance(regions, str | Source | Described) else as_floats(np.asarray(regions))
    return found[found >= 0].unique().long()


def areas(places: Tensor, about: Description) -> Tensor:
    """(k,) the relative area that each of (k, dim) distinct places stands for."""
    points = places.numpy()
    axes = [np.unique(axis, return_inverse=True) for axis in points.T]
    if about.places is not None:  # a curvilinear grid, whose places are its columns and rows
        lon, lat = np.radians(np.moveaxis(about.places, -1, 0))
        globe = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
        cells = np.linalg.norm(np.cross(*np.gradient(globe, axis=(0, 1))), axis=-1)
        return torch.from_numpy(cells[len(cells) - points[:, 1].astype(int), points[:, 0].astype(int) - 1])
    if np.prod([len(levels) for levels, _ in axes], dtype=float) <= 8 * len(points):
        weights = np.prod([_widths(levels)[level] for levels, level in axes], 0)
    else:
        weights = _nearest_shares(points, about)
    if about.geographic is not None:
        weights = weights * np.cos(np.radians(points[:, about.geographic[1]])).clip(1e-6)
    return torch.from_numpy(weights)


def _widths(levels: np.ndarray) -> np.ndarray:
    """Of the cells around rising coordinates. A gap of whole cells, as land leaves, widens neither of its sides."""
    steps = np.diff(levels)
    if not len(steps) or np.allclose(steps / steps.min(), (steps / steps.min()).round(), atol=0.01):
        return np.ones(len(levels))
    return np.gradient(levels)


def _nearest_shares(points: np.ndarray, about: Description) -> np.ndarray:
    """The sizes of the stations' Thiessen polygons, within their hull."""
    from scipy.spatial import Delaunay, KDTree, QhullError

    if about.geographic is not None:
        points = points.copy()
        points[:, about.geographic[0]] *= np.cos(np.radians(points[:, about.geographic[1]].mean()))
    shape = min(MAX_PROBES, PROBES_A_STATION * len(points)), points.shape[1]
    probes = np.random.default_rng(0).uniform(points.min(0), points.max(0), shape)
    try:
        probes = probes[Delaunay(points).find_simplex(probes) >= 0]
    except (QhullError, ValueError):  # they lie on a line
        return np.ones(len(points))
    return 1.0 + np.bincount(KDTree(points).query(probes)[1], minlength=len(points))
