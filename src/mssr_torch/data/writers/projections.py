"""Where a stack's places lie on the Earth."""

from typing import Any

import numpy as np
from torch import Tensor

from mssr_torch.data.collection import Collection
from mssr_torch.data.writers.estimates import form_of
from mssr_torch.errors import InputError, require
from mssr_torch.surfaces import Grid
from mssr_torch.surfaces.batch import distinct_points

_STATEMENTS = ("crs_wkt", "spatial_ref", "crs", "epsg_code", "epsg", "proj4", "proj4text", "proj4_params")


def map_grid(stack: Collection) -> Grid | None:
    return stack.about.channels[0].grid if stack.about.channels else stack.source.grid


def place_points(stack: Collection) -> Tensor:
    """(u, dim) its distinct places, in reading order."""
    return distinct_points(stack.source.sites[:, : stack.about.dim(stack.source)])[0]


def netcdf_attributes(stack: Collection) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of a NetCDF input's grid mapping, and the file's own."""
    parts = getattr(form_of(stack), "parts", None)
    if not parts or not parts[0].file.is_file():
        return {}, {}
    with require("netCDF4", "netcdf").Dataset(parts[0].file) as file:
        name = str(getattr(file[parts[0].name], "grid_mapping", "")).split(":")[0]
        return dict(file[name].__dict__) if name in file.variables else {}, dict(file.__dict__)


def crs_of(stack: Collection) -> Any:
    """Its coordinate reference system as the file states it, or None."""
    if rasters := getattr(form_of(stack), "rasters", None):
        return rasters[0].crs
    stated = [own[key] for own in netcdf_attributes(stack) for key in _STATEMENTS if key in own]
    if stated:
        return f"EPSG:{stated[0]}" if str(stated[0]).isdecimal() else str(stated[0])
    return "EPSG:4326" if stack.about.geographic else None


def from_crs(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """(k, 2) points, reprojected."""
    require("rasterio", "geotiff")
    from rasterio.warp import transform

    try:
        return np.array(transform(source, target, *points.T)).T
    except Exception as error:  # GDAL's own errors have no public base
        raise InputError(f"points cannot be taken from {source} to the stack's projection ({error})") from error
