"""From the user's coordinates to positions with true distances."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis import Basis, ClosedNodalBasis, MeshBasis, NodalBasisLayer
from mssr_torch.errors import SettingError
from mssr_torch.kernels.coordinates import Geometry, on_unit_sphere

# A map is flat enough while the length of a degree of longitude varies by less than this share across it.
FLAT = 0.1
# Rows² × columns: the size of a kernel's spectrum on the sphere. Larger maps are taken as cylinders or planes.
MAX_SPHERE = 2**25
# A grid's step or a cloud's spread that differs from the others by this factor is in other units, as depth is.
OTHER_STEP = 8
OTHER_SPREAD = 20


def geometry_of(basis: Basis, geographic: tuple[int, ...] | None = None, places: Any = None) -> Geometry:
    """The geometry of a basis that has a node at each pixel or station.

    Args:
        geographic: which two coordinates are degrees of longitude and latitude.
        places: (rows, columns, 2) the longitudes and latitudes of a curvilinear grid.
    """
    plane = basis.plane
    if isinstance(plane, NodalBasisLayer):
        geometry = _of_grid(plane, geographic, places)
    elif isinstance(plane, MeshBasis):
        geometry = geometry_of_points(plane.positions(), geographic)
    else:
        raise SettingError("basis", plane.kind, "a grid or a mesh, whose coefficients are the values at its nodes")
    return replace(geometry, channels=max(1, basis.n_channels))


def _of_grid(grid: NodalBasisLayer, geographic: tuple[int, ...] | None, places: Any) -> Geometry:
    shape = grid.nodes[::-1]
    steps = np.diff(grid.bounds)[:, 0] / (np.array(grid.nodes) - 1)
    closed = isinstance(grid, ClosedNodalBasis)
    if geographic:
        longitude, latitude = geographic
        south, north = np.radians(grid.bounds[latitude])
        widths = np.cos(np.linspace(south, north, 9))
        is_map = tuple(geographic) == (0, 1) and grid.dim == 2
        is_curved = closed or widths.min() < (1 - FLAT) * widths.max()
        padding = 1 if closed else 2
        if is_map and is_curved and shape[0] ** 2 * shape[1] * padding <= MAX_SPHERE:
            return Geometry("sphere", shape, torch.tensor([south, *np.radians(steps[::-1])]), closed)
        steps[longitude] *= widths.mean()
    elif places is not None and grid.dim == 2:
        on_globe = _on_globe(torch.tensor(places))
        steps = np.array([float(on_globe.diff(dim=axis).norm(dim=-1).nanmedian()) for axis in (1, 0)])
    steps = steps / steps[0]
    steps = np.where((steps > 1 / OTHER_STEP) & (steps < OTHER_STEP), steps, 1)
    return Geometry("cylinder" if closed else "plane", shape, torch.tensor(steps[::-1] / steps.min()), closed)


def _on_globe(degrees: Tensor) -> Tensor:
    """(..., 2) longitudes and latitudes as points on the unit sphere."""
    return on_unit_sphere(*degrees.double().deg2rad().unbind(-1))


def _split(points: Tensor, geographic: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """(m, 3 or 0) the points on the globe, and (m, k) their other coordinates."""
    others = points[:, [axis for axis in range(points.shape[1]) if axis not in geographic]]
    return _on_globe(points[:, list(geographic)]) if geographic else points[:, :0], others


def geometry_of_points(points: Tensor, geographic: tuple[int, ...] | None = None) -> Geometry:
    """The geometry of (d, dim) scattered points. Its unit is the usual distance to the nearest other one."""
    from scipy.spatial import KDTree

    geographic = tuple(geographic or ())
    globe, positions = _split(points, geographic)
    if geographic:
        globe = globe - globe.mean(0)
        globe = globe @ torch.linalg.svd(globe, full_matrices=False).Vh.T  # the first two lie along the ground
        if positions.numel():
            positions = positions / positions.std(0).clamp(min=1e-300) * globe[:, 0].std()
        positions = torch.cat([globe, positions], 1)
    elif (spread := positions.std(0)).max() > OTHER_SPREAD * spread.min() > 0:
        positions = positions / spread
    spacing = np.median(KDTree(positions.numpy()).query(positions.numpy(), 2)[0][:, 1])
    return Geometry("points", (len(positions),), (positions - positions.mean(0)) / spacing, geographic=geographic)


def positions_among(geometry: Geometry, sites: Tensor, points: Tensor) -> Tensor:
    """(q, D) the positions of (q, dim) points, in the geometry of (d, dim) scattered sites."""
    known = torch.cat(_split(sites, geometry.geographic), 1)
    wanted = torch.cat(_split(points, geometry.geographic), 1)
    # Positions are an affine function of these columns, so the sites determine it.
    centre = known.mean(0)
    spread = known.std(0).clamp(min=1e-300)
    affine = torch.linalg.lstsq((known - centre) / spread, geometry.frame.double(), driver="gelsd").solution
    return (wanted - centre) / spread @ affine


def positions_in(geometry: Geometry, basis: Basis, points: Tensor) -> Tensor:
    """(q, D) the positions of (q, dim) points without channels, inside the basis's domain or beyond it."""
    plane: Any = basis.plane
    if geometry.kind == "points":
        return positions_among(geometry, plane.positions(), points)
    low, high = points.new_tensor(plane.bounds).T
    index = (plane.chart(points) - low) / (high - low) * (points.new_tensor(plane.nodes) - 1)
    return geometry.at(index.flip(1))
