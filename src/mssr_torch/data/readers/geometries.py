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
from mssr_torch.errors import InputError
from mssr_torch.surfaces.description import geographic_axes
from mssr_torch.surfaces.roles import names_labels

DEGREES = "EPSG:4326"
_WKT = re.compile(r"\s*((?:MULTI)?(?:POINT|POLYGON))\s*Z?\s*(\(.*\))\s*", re.IGNORECASE | re.DOTALL)


class Shape(NamedTuple):
    """A point, as one ring of one corner; or a polygon, as its outline and its holes."""

    rings: list[np.ndarray]  # (corners, 2) each
    label: str


class Shapes(NamedTuple):
    shapes: list[Shape]
    crs: str | None  # None for the data's own coordinates


def _label_name(names: list[str], options: ReadOptions, path: Path) -> str:
    if options.label is not None:
        return names[find_column(names, options.label, "data.label", path)]
    found = [name for name in names if names_labels(name)] or names
    if len(found) != 1:
        raise InputError(f"which of {', '.join(names) or 'nothing'} in {path} holds the labels? Set data.label")
    return found[0]


def _shapes(kind: str, coordinates: Any, label: str, path: Path) -> list[Shape]:
    kind = kind.lower()
    if kind.removeprefix("multi") not in ("point", "polygon"):
        raise InputError(f"{path} holds a {kind}, but labels must be points or polygons")
    parts = coordinates if kind.startswith("multi") else [coordinates]
    parts = [[np.reshape(part, (1, -1))] for part in parts] if kind.endswith("point") else parts
    return [Shape([np.array(ring, float)[:, :2] for ring in part], label) for part in parts]


def read_geojson(path: Path, options: ReadOptions) -> Shapes:
    try:
        content = json.loads(read_bytes(path).decode("utf-8-sig"))
        features = [own for own in content.get("features", [content]) if own.get("geometry")]
        properties = [own.get("properties") or {} for own in features]
        name = _label_name(list(dict.fromkeys(key for own in properties for key in own)), options, path)
        shapes = []
        for feature, own in zip(features, properties, strict=True):
            label = "" if own.get(name) is None else str(own[name])
            shapes += _shapes(feature["geometry"]["type"], feature["geometry"].get("coordinates"), label, path)
        crs = (content.get("crs") or {}).get("properties", {}).get("name", DEGREES)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is not GeoJSON of points or polygons ({error!r})") from error
    code = re.search(r"EPSG:+(\d+)$", crs)
    if code is None and not crs.endswith("CRS84"):
        raise InputError(f"{path} is in the projection {crs}: save it in degrees, or with an EPSG code")
    return Shapes(shapes, DEGREES if code is None else f"EPSG:{code[1]}")


def _from_wkt(text: str, label: str, path: Path) -> list[Shape]:
    try:
        kind, body = _WKT.fullmatch(text).groups()  # type: ignore[union-attr]
        corners = re.sub(r"[^(),\s][^(),]*", lambda corner: json.dumps(list(map(float, corner[0].split()))), body)
        return _shapes(kind, json.loads(corners.replace("(", "[").replace(")", "]")), label, path)
    except (AttributeError, ValueError, IndexError) as error:
        raise InputError(f"{path}: {text[:40]!r} is no point or polygon in well-known text") from error


def read_table(path: Path, options: ReadOptions) -> Shapes | None:
    """With columns of coordinates, or one of well-known text. None if it has neither."""
    plain = ReadOptions(encoding=options.encoding)
    sheet = read_sheet(path, plain)
    headers = (k for k, row in enumerate(sheet.rows[:MAX_PREAMBLE]) if coordinate_names(row, plain))
    body = Body.of(sheet, next(headers, 0))
    frame = body.frame
    texts = [name for name in frame if len(frame) and _WKT.fullmatch(str(frame[name].iloc[0]))]
    coords = texts[:1] or coordinate_names(list(frame), plain) or []
    if not coords:
        return None
    if not texts:
        body.take_units(coords)
        frame = body.frame
    labels = frame[_label_name([name for name in frame if name not in coords], options, path)].astype(str)
    if texts:
        shapes = [shape for row in zip(frame[texts[0]], labels, strict=True) for shape in _from_wkt(*row, path)]
        are_degrees = all((np.abs(shape.rings[0]) <= (360, 90)).all() for shape in shapes)
        return Shapes(shapes, DEGREES if are_degrees else None)
    points = body.numbers(coords, plain)
    if np.isnan(points).any():
        raise InputError(f"{path} has a row without coordinates")
    axes = geographic_axes(coords, points)
    points = points[:, list(axes or (0, 1))]
    return Shapes([Shape([point[None]], label) for point, label in zip(points, labels, strict=True)], axes and DEGREES)


def covered(shape: Shape, points: np.ndarray, tree: Any, reach: float) -> np.ndarray:
    """The rows of (u, 2) points in a polygon. A point, or a polygon around none, takes the nearest within ``reach``."""
    from matplotlib.path import Path as Outline

    outline, *holes = shape.rings
    centre = (outline.min(0) + outline.max(0)) / 2
    rows = np.array(tree.query_ball_point(centre, np.ptp(outline, axis=0).max() / 2, p=np.inf), int)
    rows = rows[Outline(outline).contains_points(points[rows])] if len(outline) > 2 and len(rows) else rows[:0]
    for hole in holes if len(rows) else ():
        rows = rows[~Outline(hole).contains_points(points[rows])]
    if len(rows) or np.ptp(outline, axis=0).max() > 4 * reach:
        return rows
    distance, nearest = tree.query(centre)
    return np.array([nearest] if distance <= reach else [], int)
