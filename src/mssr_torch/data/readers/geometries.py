"""Labelled points and polygons, from GeoJSON or from a table, and the places that they cover."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.bytes import read_bytes
from mssr_torch.data.readers.headers import MAX_PREAMBLE, Body, coordinate_names, find_column
from mssr_torch.data.readers.sheets import read_sheet
from mssr_torch.errors import InputError, require
from mssr_torch.surfaces.description import geographic_axes
from mssr_torch.surfaces.geometry import DEGREES
from mssr_torch.surfaces.roles import names_labels

_WKT = re.compile(r"\s*(MULTI)?(POINT|POLYGON)\s*Z?\s*\(", re.IGNORECASE)


class Shapes(NamedTuple):
    shapes: np.ndarray  # (k,) shapely's points and polygons
    labels: list[str]
    crs: str | None  # None for the data's own coordinates

    @classmethod
    def of(cls, geometries: Any, labels: list[str], crs: str | None, path: Path) -> "Shapes":
        """With each part of a multipoint or a multipolygon as a shape of its own."""
        parts, whole = require("shapely", "geo").get_parts(geometries, return_index=True)
        for kind in {part.geom_type for part in parts} - {"Point", "Polygon"}:
            raise InputError(f"{path} holds a {kind.lower()}, but labels must be points or polygons")
        return cls(parts, [labels[k] for k in whole], crs)


def _label_name(names: list[str], options: ReadOptions, path: Path) -> str:
    if options.label is not None:
        return names[find_column(names, options.label, "data.label", path)]
    found = [name for name in names if names_labels(name)] or names
    if len(found) != 1:
        raise InputError(f"which of {', '.join(names) or 'nothing'} in {path} holds the labels? Set data.label")
    return found[0]


def read_geojson(path: Path, options: ReadOptions) -> Shapes:
    shapely = require("shapely", "geo")
    try:
        content = json.loads(read_bytes(path))
        features = [own for own in content.get("features", [content]) if own.get("geometry")]
        properties = [own.get("properties") or {} for own in features]
        geometries = [shapely.geometry.shape(own["geometry"]) for own in features]
        stated = (content.get("crs") or {}).get("properties", {}).get("name", DEGREES)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path} is not GeoJSON of points or polygons ({error!r})") from error
    name = _label_name(list(dict.fromkeys(key for own in properties for key in own)), options, path)
    labels = ["" if own.get(name) is None else str(own[name]) for own in properties]
    code = re.search(r"EPSG:+(\d+)$", stated)
    if code is None and not stated.endswith("CRS84"):
        raise InputError(f"{path} is in the projection {stated}: save it in degrees, or with an EPSG code")
    return Shapes.of(geometries, labels, DEGREES if code is None else f"EPSG:{code[1]}", path)


def read_table(path: Path, options: ReadOptions) -> Shapes | None:
    """With columns of coordinates, or one of well-known text. None if it has neither."""
    plain = ReadOptions(encoding=options.encoding)
    sheet = read_sheet(path, plain)
    headers = (k for k, row in enumerate(sheet.rows[:MAX_PREAMBLE]) if coordinate_names(row, plain))
    body = Body.of(sheet, next(headers, 0))
    frame = body.frame
    texts = [name for name in frame if len(frame) and _WKT.match(str(frame[name].iloc[0]))]
    coords = texts[:1] or coordinate_names(list(frame), plain) or []
    if not coords:
        return None
    if not texts:
        body.take_units(coords)
        frame = body.frame
    labels = frame[_label_name([name for name in frame if name not in coords], options, path)].astype(str)
    shapely = require("shapely", "geo")
    if texts:
        geometries = shapely.from_wkt(frame[texts[0]].to_numpy(object), on_invalid="ignore")
        for text in frame[texts[0]][shapely.is_missing(geometries)]:
            raise InputError(f"{path}: {text[:40]!r} is no point or polygon in well-known text")
        are_degrees = (np.abs(shapely.get_coordinates(geometries)) <= (360, 90)).all()
        return Shapes.of(geometries, labels.tolist(), DEGREES if are_degrees else None, path)
    points = body.numbers(coords, plain)
    if np.isnan(points).any():
        raise InputError(f"{path} has a row without coordinates")
    axes = geographic_axes(coords, points)
    return Shapes(shapely.points(points[:, list(axes or (0, 1))]), labels.tolist(), axes and DEGREES)


def covered(shape: Any, tree: Any, reach: float, in_degrees: bool) -> np.ndarray:
    """The points of a k-d ``tree`` in a polygon. A point, or a polygon around none, takes the nearest within reach."""
    low, high = np.reshape(shape.bounds, (2, 2))
    if not np.isfinite(shape.bounds).all():  # it is empty, or lies beyond the edge of the projection
        return np.zeros(0, int)
    size = (high - low).max()
    turns = np.array([[0, 0], [-360, 0], [360, 0]] if in_degrees else [[0, 0]])  # longitudes repeat
    found = []
    for turn in turns:
        rows = np.array(tree.query_ball_point((low + high) / 2 + turn, size / 2, p=np.inf), int)
        found.append(rows[require("shapely", "geo").contains_xy(shape, tree.data[rows] - turn)])
    if len(rows := np.concatenate(found)) or size > 4 * reach:
        return rows
    distances, nearest = tree.query((low + high) / 2 + turns)
    return nearest[distances <= reach][:1]
