"""Where places lie on the Earth: their projection, their longitudes, and the true area that each stands for."""

from typing import Any

import numpy as np

from mssr_torch.errors import InputError, require
from mssr_torch.surfaces.description import Description
from mssr_torch.surfaces.grid import Grid

DEGREES = "EPSG:4326"
#: The attributes in which files state a projection in one piece of text.
CRS_KEYS = ("crs_wkt", "spatial_ref", "crs", "epsg_code", "epsg", "proj4", "proj4text", "proj4_params")
# WGS 84: the radius at the equator in km, and the square of the eccentricity.
RADIUS = 6378.137
ECCENTRICITY = 0.00669438
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
# Stations share the area between them by the nearest of this many random points each, up to this many in all.
PROBES_A_STATION = 400
MAX_PROBES = 1_000_000


def crs_of(about: Description) -> Any:
    """The ``pyproj.CRS`` that the data states, or None if it states none."""
    if not about.projection:
        return None
    pyproj = require("pyproj", "geo")
    text = next((str(about.projection[key]) for key in CRS_KEYS if key in about.projection), None)
    try:
        return pyproj.CRS.from_cf(about.projection) if text is None else pyproj.CRS(text)
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def to_crs_units(about: Description, crs: Any) -> float:
    """The factor from the coordinates' own units, which may be km, to those of their projection."""
    metres = _metres(about)
    return metres / crs.axis_info[0].unit_conversion_factor if metres and crs.is_projected else 1.0


def _metres(about: Description) -> float | None:
    units = about.axis_attributes.get(next(iter(about.axis_names), ""), {}).get("units", "")
    return _METRES.get(str(units).lower().removesuffix("s"))


def projected(points: np.ndarray, crs: Any, about: Description) -> np.ndarray:
    """(k, 2) points of another ``crs``, x first, in the coordinates of the data that is described."""
    own = crs_of(about) or (DEGREES if about.geographic else None)
    if own is None:
        raise InputError("the data states no projection, so degrees cannot be placed on it: give x and y")
    transformer = require("pyproj", "geo").Transformer.from_crs(crs, own, always_xy=True)
    return np.stack(transformer.transform(*points.T), 1) / (1.0 if about.geographic else to_crs_units(about, own))


def check_same_projection(about: Description, main: Description, name: str) -> None:
    """Refuse a map whose coordinates mean other places than those of the ``main`` data."""
    ours, theirs = crs_of(about), crs_of(main)
    if ours is None or theirs is None or (ours.is_geographic and theirs.is_geographic):
        return
    if not ours.equals(theirs, ignore_axis_order=True):
        raise InputError(f"{name} is in {ours.name}, but the data in {theirs.name}: warp it to the data's grid")


def longitude_span(longitudes: np.ndarray) -> tuple[float, float]:
    """The western and eastern end of the shortest arc that holds them all. The eastern is the larger."""
    west = float(longitudes.min())
    east = float(longitudes.max())
    around = np.unique(west + (longitudes - west) % 360)
    gaps = np.diff(around)
    # Where the gaps tie, as on a global grid, the longitudes stay as they are.
    if not len(gaps) or gaps.max() <= 1.01 * (360 - (around[-1] - west)):
        return west, east if east - west <= 360 else float(around[-1])
    start = float(around[gaps.argmax() + 1])
    end = float(around[gaps.argmax()]) + 360
    return (start, end) if start <= 180 else (start - 360, end - 360)


def wrapped(longitudes: np.ndarray, middle: float) -> np.ndarray:
    """The same meridians, within half a turn of the ``middle`` one."""
    return longitudes - 360 * np.floor((longitudes - middle + 180) / 360)


def unwrapped(points: np.ndarray, about: Description) -> np.ndarray:
    """(k, dim) points, without a jump at the date line or at Greenwich."""
    if about.geographic is None:
        return points
    points = points.copy()
    longitudes = points[:, about.geographic[0]]
    longitudes[:] = wrapped(longitudes, sum(longitude_span(longitudes)) / 2)
    return points


def on_curvilinear(values: np.ndarray, points: np.ndarray, grid: Grid) -> np.ndarray:
    """Of (rows, columns, ...) values for the cells of a grid, those at its (k, dim) points."""
    rows, columns = (_nearest(axis, points[:, k]) for k, axis in zip((1, 0), grid.axes[-2:], strict=True))
    return values[rows, columns]


def _nearest(axis: np.ndarray, positions: np.ndarray) -> np.ndarray:
    order = axis.argsort()
    return order[np.searchsorted((axis[order][1:] + axis[order][:-1]) / 2, positions)]


def areas(points: np.ndarray, grid: Grid | None, about: Description) -> tuple[np.ndarray, bool]:
    """(k,) the area that each of (k, dim) distinct places stands for; and whether it is in km², or only relative."""
    crs = None if about.geographic else crs_of(about)
    if about.places is not None and grid is not None and (crs is None or not about.axis_names):
        corners = _in_space(*np.moveaxis(about.places, -1, 0))
        cells = np.linalg.norm(np.cross(*np.gradient(corners, axis=(0, 1))), axis=-1)
        return np.nan_to_num(on_curvilinear(cells, points, grid)), True
    points = unwrapped(points, about)
    flat = _flat_areas(points, about)
    if about.geographic is not None:
        return flat * _stretch(points[:, list(about.geographic)], 1e-3, lambda x, y: (x, y)), True
    if crs is not None and crs.geodetic_crs is not None and points.shape[1] > 1:
        factor = to_crs_units(about, crs)
        to_degrees = require("pyproj", "geo").Transformer.from_crs(crs, DEGREES, always_xy=True).transform
        stretch = _stretch(points[:, :2] * factor, 1e-3 if crs.is_geographic else 1.0, to_degrees)
        return flat * factor**2 * np.nan_to_num(stretch), True
    metres = _metres(about)
    return (flat, False) if metres is None else (flat * (metres / 1e3) ** 2, True)


def _in_space(longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
    """(..., 3) km from the centre of the Earth."""
    lon, lat = np.radians(longitudes), np.radians(latitudes)
    radius = RADIUS / np.sqrt(1 - ECCENTRICITY * np.sin(lat) ** 2)
    directions = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), (1 - ECCENTRICITY) * np.sin(lat)]
    return radius[..., None] * np.stack(directions, -1)


def _stretch(points: np.ndarray, step: float, to_degrees: Any) -> np.ndarray:
    """(k,) the km² of a unit square of the coordinates, around each of (k, 2) points."""
    with np.errstate(invalid="ignore"):  # beyond the edge of a projection
        here, east, north = (_in_space(*to_degrees(*(points + move).T)) for move in (0, [step, 0], [0, step]))
    return np.linalg.norm(np.cross(east - here, north - here), axis=-1).clip(1e-30) / step**2


def _flat_areas(points: np.ndarray, about: Description) -> np.ndarray:
    """(k,) in the coordinates' own units: the cells of a grid, or else the stations' Thiessen polygons."""
    axes = [np.unique(axis, return_inverse=True) for axis in points.T]
    if np.prod([len(levels) for levels, _ in axes], dtype=float) <= 8 * len(points):
        return np.prod([_widths(levels)[level] for levels, level in axes], 0)
    return _nearest_shares(points, about)


def _widths(levels: np.ndarray) -> np.ndarray:
    """Of the cells around rising coordinates. A gap of whole cells, as land leaves, widens neither of its sides."""
    steps = np.diff(levels)
    if not len(steps) or np.allclose(steps / steps.min(), (steps / steps.min()).round(), atol=0.01):
        return np.full(len(levels), steps.min() if len(steps) else 1.0)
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
