"""A node at every pixel or station, and the true distances between them."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mssr_torch.basis import Basis, MeshBasis, NodalBasisLayer
from mssr_torch.basis.channels import with_channels
from mssr_torch.basis.nodal import ClosedNodalBasis
from mssr_torch.limits import MAX_NODES
from mssr_torch.models.series.axes import Geometry
from mssr_torch.recipes import domain
from mssr_torch.recipes.settings import Settings
from mssr_torch.surfaces import Description, Surfaces

# Scattered points need a dense matrix for each term.
MAX_POINTS = 4000
# A map is flat enough while the length of a degree of longitude varies by less than this across it.
FLAT = 0.1
# Rows² × columns: the size of a kernel's spectrum on the sphere. Larger maps are taken as cylinders or planes.
MAX_SPHERE = 2**25
# An amplitude's knot for every so many readings, up to this many.
READINGS_A_KNOT, MAX_KNOTS = 2000, 56
# Fewer maps than this get none: they would be learned by heart, and what lies under a large cloud be a guess.
MIN_KNOT_DATES = 20


def lay_out(settings: Settings, sites: Tensor, sample: Surfaces, about: Description) -> tuple[Basis, Geometry] | None:
    """The basis and its geometry; None if there are too many sites for a node at each."""
    if not len(sample.values):
        return None
    if count := len(about.channels):
        found = lay_out(settings, *domain.on_one_plane(sites, sample, about))
        return found and (with_channels(found[0], count), replace(found[1], channels=count))
    chart = domain.choose_chart(settings, sites, sample, about)
    points = chart(sites)
    nodes, basis = domain.lattice(points, sample), None
    if nodes is not None and min(nodes) > 1 and math.prod(nodes) <= MAX_NODES:
        basis, geometry = _on_grid(nodes, domain.extent(points, 0), about)
    elif nodes is None and len(points) <= MAX_POINTS and points.shape[1] > 1:
        basis = MeshBasis.from_points(domain.with_frame(points.unique(dim=0), domain.extent(points, domain.MARGIN)))
        geometry = _of_points(basis.positions(), about)
    if basis is None:
        return None
    basis.chart = chart
    return basis, replace(geometry, knots=_knots(geometry, sample))


def _on_grid(nodes: list[int], bounds: list[list[float]], about: Description) -> tuple[Basis, Geometry]:
    shape, steps = tuple(nodes[::-1]), np.diff(bounds)[:, 0] / (np.array(nodes) - 1)
    closed = about.geographic == (0, 1) and len(nodes) == 2 and abs(steps[0] * nodes[0] - 360) < steps[0] / 100
    basis = (ClosedNodalBasis if closed else NodalBasisLayer)(nodes, bounds)
    if about.geographic is not None:
        lon, lat = about.geographic
        south, north = np.radians(bounds[lat])
        widths = np.cos(np.linspace(south, north, 9))
        curved = about.geographic == (0, 1) and len(nodes) == 2 and (closed or widths.min() < (1 - FLAT) * widths.max())
        if curved and shape[0] ** 2 * shape[1] * (2 - closed) <= MAX_SPHERE:
            return basis, Geometry("sphere", shape, torch.tensor([south, *np.radians(steps[::-1])]), closed)
        steps[lon] *= widths.mean()
    elif about.places is not None and len(nodes) == 2:
        places = _on_globe(torch.tensor(about.places))
        steps = np.array([float(places.diff(dim=axis).norm(dim=-1).nanmedian()) for axis in (1, 0)])
    # A step far from the others is in other units, as depth is.
    steps = steps / steps[0]
    steps = np.where((steps > 1 / 8) & (steps < 8), steps, 1)
    return basis, Geometry("cylinder" if closed else "plane", shape, torch.tensor(steps[::-1] / steps.min()), closed)


def _on_globe(degrees: Tensor) -> Tensor:
    """(..., 2) longitudes and latitudes as points on the unit sphere."""
    lon, lat = degrees.double().deg2rad().unbind(-1)
    return torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], -1)


def _of_points(positions: Tensor, about: Description) -> Geometry:
    axes = list(about.geographic or ())
    others = positions[:, [axis for axis in range(positions.shape[1]) if axis not in axes]]
    if axes:
        globe = _on_globe(positions[:, axes])
        globe = globe - globe.mean(0)
        globe = globe @ torch.linalg.svd(globe, full_matrices=False).Vh.T  # the first two lie along the ground
        positions = torch.cat(
            [globe, others / others.std(0).clamp(min=1e-300) * globe[:, 0].std() if others.numel() else others], 1
        )
    elif (spread := positions.std(0)).max() > 20 * spread.min():
        positions = positions / spread
    spacing = np.median(KDTree(positions.numpy()).query(positions.numpy(), 2)[0][:, 1])
    return Geometry("points", (len(positions),), (positions - positions.mean(0)) / spacing)


def _knots(geometry: Geometry, sample: Surfaces) -> tuple[int, ...]:
    low, high = geometry.positions[:, :2].aminmax(dim=0)
    sides = (high - low).numpy() if geometry.kind == "points" else np.array(geometry.shape, float)
    count = min(MAX_KNOTS, len(sample.values) / READINGS_A_KNOT, geometry.size / 4)
    if count < 2 ** len(sides) or sample.counts.count_nonzero() < MIN_KNOT_DATES:
        return ()
    return tuple(int(k) for k in np.maximum(2, np.round(sides * (count / sides.prod()) ** (1 / len(sides)))))
