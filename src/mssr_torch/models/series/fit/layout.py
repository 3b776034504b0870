"""A node at every pixel or station."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from mssr_torch.basis import Basis, MeshBasis, NodalBasisLayer
from mssr_torch.basis.channels import with_channels
from mssr_torch.basis.nodal import ClosedNodalBasis
from mssr_torch.kernels import Geometry
from mssr_torch.kernels.layout import geometry_of, geometry_of_points
from mssr_torch.models.mixture.fit import domain
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.surfaces import Description, Surfaces
from mssr_torch.training.parameters import Settings


def lay_out(sites: Tensor, sample: Surfaces, about: Description) -> tuple[Basis, Geometry]:
    """The basis, and the true distances between its nodes."""
    n_channels = len(about.channels)
    places, sample, about = domain.on_one_plane(sites, sample, about)
    chart = domain.choose_chart(Settings(), places, sample, about)
    points = chart(places)
    basis: Basis
    if len(places) == 1:  # a basis needs two nodes along each axis, and the others stay unread
        basis = NodalBasisLayer([2] * points.shape[1], [(x, x + 1) for x in points[0].tolist()])
        geometry = replace(geometry_of_points(basis.positions()), channels=max(1, n_channels))
        basis.chart = chart
        return with_channels(basis, n_channels), geometry
    if (nodes := domain.lattice(points, sample)) is not None:
        bounds = domain.extent(points, 0)
        step = (bounds[0][1] - bounds[0][0]) / (nodes[0] - 1)
        is_global = about.geographic == (0, 1) and len(nodes) == 2 and abs(step * nodes[0] - 360) < step / 100
        basis = (ClosedNodalBasis if is_global else NodalBasisLayer)(nodes, bounds)
    else:
        basis = MeshBasis.from_points(domain.with_frame(points.unique(dim=0), domain.extent(points, domain.MARGIN)))
    geometry = geometry_of(basis, about.geographic, about.places)
    basis.chart = chart
    geometry = replace(geometry, knots=_knots(geometry, sample), channels=max(1, n_channels))
    return with_channels(basis, n_channels), geometry


def _knots(geometry: Geometry, sample: Surfaces) -> tuple[int, ...]:
    low, high = geometry.positions[:, :2].aminmax(dim=0)
    sides = (high - low).numpy() if geometry.kind == "points" else np.array(geometry.shape, float)
    count = min(SETTINGS.max_knots, len(sample.values) / SETTINGS.readings_a_knot, geometry.size / 4)
    if count < 2 ** len(sides) or sample.counts.count_nonzero() < SETTINGS.min_knot_dates:
        return ()
    return tuple(int(k) for k in np.maximum(2, np.round(sides * (count / sides.prod()) ** (1 / len(sides)))))
