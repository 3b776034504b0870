"""Choosing the basis from the training points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis import Basis, BSplineBasis, Chart, MeshBasis, NodalBasisLayer, meshing
from mssr_torch.basis.box import checked_bounds
from mssr_torch.basis.channels import with_channels
from mssr_torch.errors import InputError, SettingError, is_auto
from mssr_torch.surfaces import Description, Surfaces
from mssr_torch.surfaces.batch import n_sites_read
from mssr_torch.surfaces.channels import flattened
from mssr_torch.surfaces.geometry import longitude_span
from mssr_torch.training.parameters import BASES, Settings

MAX_STATIONS = 900
# New scattered points may fall a little outside the training points.
MARGIN = 0.05


class NodeRule(NamedTuple):
    """How many nodes a kind of model wants."""

    pixels_a_node: int  # along each axis of a grid, if that is affordable
    affordable: Callable[[list[int], int], bool]  # of the nodes along each axis, and the degree
    for_scattered: Callable[[float, int], float]  # from the points a surface and the number of distinct points
    at_stations: bool  # whether the model can use a node at each station


def choose_basis(settings: Settings, rule: NodeRule, sites: Tensor, sample: Surfaces, about: Description) -> Basis:
    """The basis for surfaces that may be read at (u, dim) ``sites``."""
    if about.channels:
        plane = choose_basis(settings, rule, *on_one_plane(sites, sample, about))
        return with_channels(plane, len(about.channels))
    if isinstance(settings.basis, Basis) or settings.basis not in BASES:
        given = settings.basis
        degree = 1 if settings.degree == "auto" else settings.degree
        basis = given.plane if isinstance(given, Basis) else MeshBasis.from_file(given, degree)
        if basis.dim != sites.shape[1]:
            raise InputError(f"the basis has {basis.dim} dimensions, but the points have {sites.shape[1]}")
        return basis
    chart = choose_chart(settings, sites, sample, about)
    basis = _built(settings, rule, chart(sites), sample)
    basis.chart = chart
    return basis


def on_one_plane(sites: Tensor, sample: Surfaces, about: Description) -> tuple[Tensor, Surfaces, Description]:
    """The three without their channels, if they have any."""
    if not about.channels:
        return sites, sample, about
    return sites[:, :-1].unique(dim=0), flattened(sample, about.channels[0].grid), about.of_channel(0)


def choose_chart(settings: Settings, sites: Tensor, sample: Surfaces, about: Description) -> Chart:
    """Longitudes are cut on the far side of the globe, and a node is put on each of a grid's uneven levels."""
    chart = Chart()
    if about.geographic is not None:
        axis = about.geographic[0]
        given = None if settings.bounds is None else checked_bounds(settings.bounds, sites.shape[1])[axis]
        west, east = given or longitude_span(sites[:, axis].numpy())
        chart = Chart({axis: (west + east) / 2 - 180} if east - west < 360 else {})
    wrapped = chart.wrap(sites)
    if settings.bounds is not None or not is_auto(settings.nodes) or lattice(wrapped, sample) is None:
        return chart
    levels = {axis: values.unique() for axis, values in enumerate(wrapped.T)}
    return Chart(chart.west, {axis: values.tolist() for axis, values in levels.items() if _steps(values) is None})


def _built(settings: Settings, rule: NodeRule, sites: Tensor, sample: Surfaces) -> Basis:
    dim = sites.shape[1]
    kind = settings.basis
    sizes = lattice(sites, sample)
    stations = sizes is None and is_auto(settings.nodes) and dim > 1 and len(sites) <= MAX_STATIONS
    if is_auto(kind):
        # A node at each station can learn that station's own ways, which a grid would mix with its neighbours'.
        revisited = len(sample.values) >= 3 * len(sites) and rule.at_stations
        kind = "mesh" if stations and revisited and is_auto(settings.degree) else "grid"
    degree = (3 if kind == "bspline" else 1) if is_auto(settings.degree) else int(settings.degree)
    if kind == "grid" and degree != 1:
        raise SettingError("degree", degree, "only 1 with basis=grid; use basis=bspline or basis=mesh")
    if kind == "mesh" and dim == 1:
        raise SettingError("basis", kind, "grid or bspline for curves")
    bounds = extent(sites, 0 if sizes else MARGIN) if settings.bounds is None else checked_bounds(settings.bounds, dim)
    if kind == "mesh" and stations:
        return MeshBasis.from_points(with_frame(sites, bounds), degree)
    if not is_auto(settings.nodes):
        nodes = np.ravel(settings.nodes).tolist() * (dim if np.ndim(settings.nodes) == 0 else 1)
        if len(nodes) != dim:
            raise SettingError("nodes", settings.nodes, f"{dim} numbers for these {dim}-dimensional surfaces")
    else:
        nodes = _lattice_nodes(sizes, rule, degree) if sizes else _scattered_nodes(sample, bounds, rule)
        nodes = [max(degree + 1, n) if kind != "mesh" else max(2, (n - 1) // degree + 1) for n in nodes]
    if kind == "bspline":
        return BSplineBasis(nodes, bounds, degree)
    grid = NodalBasisLayer(nodes, bounds)
    return grid if kind == "grid" else MeshBasis(*meshing.cover(sites, grid), degree)


def with_frame(stations: Tensor, bounds: Any) -> Tensor:
    """The stations, and a coarse grid wherever they leave the box empty, so the mesh covers all of it."""
    side = round(float(np.clip(len(stations), 16, 120)) ** (1 / stations.shape[1]))
    frame = NodalBasisLayer([side] * stations.shape[1], bounds).positions()
    low, high = frame.aminmax(dim=0)
    apart = torch.cdist(frame / (high - low), stations / (high - low)).amin(1) * (side - 1)
    on_edge = ((frame == low) | (frame == high)).any(1)
    return torch.cat([stations, frame[(apart > 0.7) | (on_edge & (apart > 1e-3))]])


def _steps(levels: Tensor) -> int | None:
    """How many equal steps span the rising levels, if they are even but for some that are left out."""
    gaps = levels.diff()
    steps = gaps / gaps.min() if len(gaps) else gaps
    even = (steps - steps.round()).abs().le(0.01).all() and steps.sum() <= 2 * len(gaps)
    return round(float(steps.sum())) if even else None


def lattice(sites: Tensor, sample: Surfaces) -> list[int] | None:
    """The size along each coordinate of the grid that the sites lie on, if they do."""
    levels = [axis.unique() for axis in sites.T]
    sizes = [len(values) if (steps := _steps(values)) is None else 1 + steps for values in levels]
    if sample.grid is not None:
        return sizes
    revisited = len(sample.values) >= 1.5 * len(sites) or sites.shape[1] > 1
    are_aligned = min(map(len, levels)) < len(sites) or sites.shape[1] == 1  # any few stations would fit a grid
    return sizes if revisited and are_aligned and math.prod(sizes) <= 8 * len(sites) else None


def extent(sites: Tensor, margin: float) -> list[list[float]]:
    low, high = sites.aminmax(dim=0)
    room = torch.where(high > low, margin * (high - low), 0.5)
    return torch.stack([low - room, high + room], 1).tolist()


def _lattice_nodes(sizes: list[int], rule: NodeRule, degree: int) -> list[int]:
    for step in range(rule.pixels_a_node, max(sizes) + 2):
        nodes = [max(2, -(-size // step)) for size in sizes]
        if rule.affordable(nodes, degree):
            break
    return nodes


def _scattered_nodes(sample: Surfaces, bounds: Any, rule: NodeRule) -> list[int]:
    """Square cells, a few for each station or for each point of a typical surface."""
    sides = np.diff(np.array(bounds))[:, 0]
    if sides.max() > 20 * sides.min():  # the axes have different units, such as space and time
        sides = np.ones_like(sides)
    wanted = rule.for_scattered(float(sample.counts.double().mean()), n_sites_read(sample))
    if len(sides) == 1:
        wanted = min(wanted / 2, 100)
    spacing = (sides.prod() / wanted) ** (1 / len(sides))
    return [max(2, int(side / spacing)) for side in sides]
