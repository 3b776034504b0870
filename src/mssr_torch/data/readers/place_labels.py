"""A label for each pixel or station: from a map on the same grid, or from points and polygons."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import geometries, variables
from mssr_torch.data.readers.arrays import load_npy
from mssr_torch.data.readers.bytes import bare_suffix
from mssr_torch.data.readers.companions import Read, at_places, field_named
from mssr_torch.data.readers.geometries import Shapes
from mssr_torch.data.readers.labels import parse_labels, read_labels
from mssr_torch.data.readers.stations import StationList
from mssr_torch.data.readers.stores import open_netcdf
from mssr_torch.errors import InputError, SettingError, require
from mssr_torch.surfaces import Data, geometry
from mssr_torch.surfaces.summary import titles

_MAPS = (".tif", ".tiff", ".gtiff", ".nc", ".nc4")
# A point belongs to the nearest pixel within this many steps, which reaches its corners; or to a station this near.
PIXEL_REACH = 0.75
STATION_REACH = 0.25


def place_labels(
    read: Read, path: Path, options: ReadOptions, stack: Data, file: Path | None
) -> tuple[np.ndarray | None, list[str]]:
    """(u,) labels, with None where there is none; and notes."""
    notes: list[str] = []
    if file is not None and not file.is_file():
        raise InputError(f"the label file {file} does not exist")
    if file is None and options.label in (None, "none"):
        return None, notes
    if file is None and (column := _of_stations(options, stack)) is not None:
        labels = column
    elif file is None or bare_suffix(file) in _MAPS:
        field = field_named(read, path, options, stack, str(file or options.label), file and options.label)
        labels = _from_codes(
            at_places(field, stack.places, "the labels", stack.about.stations), _names(file or path, options.label)
        )
    elif bare_suffix(file) == ".npy":
        labels = _from_array(file, stack)
    else:
        is_json = bare_suffix(file) in (".geojson", ".json")
        shapes = (geometries.read_geojson if is_json else geometries.read_table)(file, options)
        if shapes is None and stack.about.stations is None:
            raise InputError(f"{file} needs columns of longitude and latitude, of x and y, or of well-known text")
        if shapes is None:
            labels = read_labels(file, titles(stack.places.numpy(), stack.about), options).astype(object)
        else:
            labels = _from_shapes(shapes, stack, file, notes)
    if options.classes is not None:
        wanted = set(map(str, np.ravel(options.classes)))
        if lacking := wanted - set(map(str, pd.unique(labels))):
            raise SettingError("data.classes", options.classes, f"labels that are there, unlike {sorted(lacking)}")
        labels = np.where(np.isin(labels.astype(str), list(wanted)), labels, None)  # type: ignore[call-overload]
    return labels, notes


def _of_stations(options: ReadOptions, stack: Data) -> np.ndarray | None:
    if options.stations in (None, "none") or options.label not in (stations := StationList.read(options)).keys:
        return None
    by_point = dict(
        zip(map(tuple, stations.points.tolist()), parse_labels(stations.keys[options.label]).tolist(), strict=True)
    )
    points = stack.places.numpy()
    points = points if stack.about.stations is None else stack.about.stations.as_given(points)
    return np.array([by_point.get(tuple(point)) for point in points.tolist()], object)


def _names(path: Path, variable: Any) -> dict[int, str]:
    """What a NetCDF variable's codes stand for, by its CF flags."""
    if bare_suffix(path) not in (".nc", ".nc4") or not path.is_file():
        return {}
    store = open_netcdf(path)
    attributes = store.variables[variables.choose_variable(store, variable)].attrs
    codes = np.ravel(attributes.get("flag_values", [])).astype(int).tolist()
    meanings = str(attributes.get("flag_meanings", "")).split()
    return dict(zip(codes, meanings, strict=True)) if len(codes) == len(meanings) else {}


def _from_codes(codes: np.ndarray, names: dict[int, str]) -> np.ndarray:
    if (np.nan_to_num(codes) % 1).any():
        raise InputError("a map of labels must hold whole numbers")
    distinct, which = np.unique(np.nan_to_num(codes, nan=-1).astype(int), return_inverse=True)
    labels = [None if code < 0 else names.get(code) if names else code for code in distinct.tolist()]
    return np.array(labels, object)[which]


def _from_array(file: Path, stack: Data) -> np.ndarray:
    array = np.array(load_npy(file))
    grid = stack.grid
    if grid is None or array.shape != grid.shape:
        raise InputError(f"{file} has shape {array.shape}, but the maps have {grid and grid.shape}")
    return _from_codes(array.ravel()[grid.entries.numpy()].astype(float), {})


def _on_one_map(found: Shapes, stack: Data, file: Path) -> tuple[np.ndarray, np.ndarray, bool]:
    """The stack's (u, 2) places and the shapes in the same coordinates, and whether those are degrees."""
    points = stack.places.numpy()
    about = stack.about
    in_degrees = found.crs == geometry.DEGREES
    if in_degrees and about.places is not None and stack.grid is not None and geometry.crs_of(about) is None:
        return geometry.on_curvilinear(about.places, points, stack.grid), found.shapes, True
    if about.geographic is not None:
        points = points[:, list(about.geographic)]
    elif points.shape[1] != 2 or not about.axis_names:
        raise InputError(f"the stack has no map coordinates to place {file} by: give the labels as a map on its grid")
    shapes = found.shapes
    if found.crs is not None and not (in_degrees and about.geographic):
        shapes = require("shapely", "geo").transform(shapes, lambda own: geometry.projected(own, found.crs, about))
    return points, shapes, about.geographic is not None


def _from_shapes(found: Shapes, stack: Data, file: Path, notes: list[str]) -> np.ndarray:
    from scipy.spatial import KDTree

    points, shapes, in_degrees = _on_one_map(found, stack, file)
    grid = stack.grid
    tree = KDTree(points, balanced_tree=False)
    gaps = tree.query(points[:: 1 + len(points) // 1000], min(len(points), 2 if grid is None else 5))[0][:, 1:]
    reach = np.median(gaps[:, -1]) * (STATION_REACH if grid is None else PIXEL_REACH)
    names = parse_labels(found.labels).tolist()
    labels = np.full(len(points), None, object)
    is_contested = np.zeros(len(points), bool)
    n_outside = 0
    for shape, name in zip(shapes, names, strict=True):
        rows = geometries.covered(shape, tree, reach, in_degrees) if name is not None else np.zeros(0, int)
        n_outside += name is not None and not len(rows)
        is_contested[rows] |= ~pd.isna(labels[rows]) & (labels[rows] != name)
        labels[rows] = name
    if pd.isna(labels).all():
        raise InputError(f"none of the labels in {file} lies on the stack: are longitude and latitude swapped?")
    if n_outside:
        notes.append(f"{n_outside:,} of the {len(shapes):,} labels in {file.name} lie outside the stack")
    if is_contested.any():
        notes.append(f"{is_contested.sum():,} places have two different labels in {file.name}, and get none")
    labels[is_contested] = None
    return labels
