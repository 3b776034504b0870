"""Estimates at places or times that the input does not have, in a file of the input's own kind."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.rasters import Raster, opened
from mssr_torch.data.writers.sheets import TextTarget
from mssr_torch.errors import InputError
from mssr_torch.files import atomic
from mssr_torch.surfaces import Data, Description, Grid, Times
from mssr_torch.surfaces.geometry import DEGREES, crs_of, to_crs_units

FORMATS = ("auto", "csv", "netcdf", "geotiff", "npz")


def writer_of(data: Data) -> Any:
    """The writer of the input file itself, beneath any channels or added dates."""
    writer = data.writer
    while isinstance(inner := getattr(writer, "given", None) or next(iter(getattr(writer, "parts", ())), None), Data):
        writer = inner.writer
    return writer


def own_format(data: Data) -> str:
    kind = type(writer_of(data)).__name__
    return {"NetCDFWriter": "netcdf", "GeoTiffWriter": "geotiff", "TableWriter": "csv", "WideWriter": "csv"}.get(
        kind, "npz"
    )


def axis_names(about: Description, dim: int) -> tuple[str, ...]:
    return about.axis_names or ("x", "y", "z")[:dim]


def with_station_names(places: pd.DataFrame, about: Description) -> pd.DataFrame:
    """A table of a model's sites, in which stations have their names and the coordinates that the user gave."""
    stations = about.stations
    if stations is None or (stations.column in places and stations.column not in about.axis_names):
        return places
    coords = list(axis_names(about, stations.sites.shape[1]))
    sites = places[coords].to_numpy(float)
    if ((rows := stations.rows_at(sites)) < 0).any():
        return places
    return places.assign(
        **dict(zip(coords, stations.as_given(sites).T, strict=True)) | {stations.column: stations.names[rows]}
    )


@dataclass(frozen=True)
class Estimates:
    """k surfaces at q places.

    Attributes:
        ids: (k,) their names.
        places: what to write of each place: its coordinates, and whatever else the user gave.
        grid: if the places are its ``sites``.
        mean, std: (k, q, channels).
        quantiles: the same, by level.
    """

    data: Data
    ids: np.ndarray
    times: Times | None
    places: pd.DataFrame
    grid: Grid | None
    mean: np.ndarray
    std: np.ndarray
    quantiles: Mapping[float, np.ndarray] = field(default_factory=dict)

    def _fields(self) -> dict[str, tuple[np.ndarray, str | None]]:
        """Each (k, q) field by its name, with its units."""
        about = self.data.about
        fields: dict[str, tuple[np.ndarray, str | None]] = {}
        for c, own in about.answered:
            name = (own.variable or "value").replace("/", "_")
            fields |= {name: (self.mean[..., c], own.units), f"{name}_std": (self.std[..., c], own.units)}
            fields |= {f"{name}_q{level:g}": (layer[..., c], own.units) for level, layer in self.quantiles.items()}
        return fields

    def write(self, stem: Path, kind: str = "auto") -> None:
        kind = own_format(self.data) if kind == "auto" else kind
        if kind == "geotiff" and self.grid is None:
            kind = "csv"
        {"csv": self._table, "netcdf": self._netcdf, "geotiff": self._geotiff, "npz": self._arrays}[kind](stem)

    def _table(self, stem: Path) -> None:
        rows = (
            with_station_names(self.places, self.data.about)
            .iloc[np.tile(np.arange(len(self.places)), len(self.ids))]
            .reset_index(drop=True)
        )
        if len(self.data.places) == len(self.places) == 1 and not self.data.about.axis_names:
            rows = rows.drop(columns="x", errors="ignore")  # a single station's file gave it no place
        ids = pd.DataFrame({self.data.id_name: self.ids.repeat(len(self.places))})
        fields = pd.DataFrame({name: layer.ravel() for name, (layer, _) in self._fields().items()})
        table = pd.concat([ids, rows.drop(columns=[*ids, *fields], errors="ignore"), fields], axis=1)
        TextTarget().save(stem, table)

    def _arranged(self, layer: np.ndarray) -> np.ndarray:
        return layer if self.grid is None else arranged(self.grid, layer)

    def _arrays(self, stem: Path) -> None:
        arrays: Any = {name: self._arranged(layer) for name, (layer, _) in self._fields().items()}
        with atomic(stem.with_suffix(".npz")) as path, path.open("wb") as file:
            np.savez(file, ids=self.ids.astype(str), **arrays)

    def _netcdf(self, stem: Path) -> None:
        import xarray as xr

        dims, coords = netcdf_axes(self.data.about, self.grid, self.places)
        mapping, placed = grid_mapping(self.data.about)
        if self.times is None:
            coords["surface"] = ("surface", self.ids.astype(str))
        else:
            coords["time"] = ("time", self.times.stamps())
        dims = ("surface" if self.times is None else "time", *dims)
        variables = {
            name: (dims, self._arranged(layer), placed | ({"units": units} if units else {}))
            for name, (layer, units) in self._fields().items()
        }
        with atomic(stem.with_suffix(".nc")) as path:
            xr.Dataset(variables | mapping, coords).to_netcdf(path)

    def _geotiff(self, stem: Path) -> None:
        """A file for each field, with a band for each surface."""
        assert self.grid is not None
        profile = geotiff_profile(self.data, self.grid) | {"dtype": "float32", "nodata": np.nan}
        for name, (layer, units) in self._fields().items():
            target = stem / f"{name}.tif"
            with atomic(target, sidecar=".aux.xml") as path, opened(path, "w", count=len(layer), **profile) as file:
                file.write(self._arranged(layer).astype(np.float32))
                file.descriptions = tuple(self.ids.astype(str))
                file.units = (units or "",) * len(layer)


def arranged(grid: Grid, values: np.ndarray) -> np.ndarray:
    """(..., u) values at a grid's sites as arrays without its axes of length one, with NaN outside its domain."""
    flat = np.full((*values.shape[:-1], len(grid.points)), np.nan, np.result_type(values, np.float32))
    flat[..., grid.entries.numpy()] = values
    return flat.reshape(*values.shape[:-1], *(size for size in grid.shape if size > 1))


def netcdf_axes(about: Description, grid: Grid | None, places: pd.DataFrame) -> tuple[Sequence[str], dict[str, Any]]:
    """The dimensions of one surface, and their coordinates."""
    names = axis_names(about, 3 if grid is None else grid.sites.shape[1])
    degrees = ("degrees_east", "degrees_north")
    units = {name: dict(about.axis_attributes.get(name, {})) for name in names}
    for k, own in zip(about.geographic or (), degrees, strict=False):
        units[names[k]]["units"] = own
    if about.geographic is None and (crs := crs_of(about)) is not None and crs.is_projected:
        for name, axis in zip(names, sorted(crs.cs_to_cf(), key=lambda axis: axis["axis"]), strict=False):
            units[name] = axis | units[name]
    if grid is None:
        places = with_station_names(places, about)
        return ["station"], {str(k): ("station", own.to_numpy(), units.get(str(k), {})) for k, own in places.items()}
    axes = zip(names[::-1], (axis for axis in grid.axes if len(axis) > 1), strict=True)
    coords = {name: (name, axis, units.get(name, {})) for name, axis in axes}
    if about.places is not None and about.places.shape[:-1] == grid.shape:
        pairs = zip(("lon", "lat"), np.moveaxis(about.places, -1, 0), degrees, strict=True)
        coords |= {name: (names[::-1], own, {"units": unit}) for name, own, unit in pairs}  # type: ignore[misc]
    return names[::-1], coords


def grid_mapping(about: Description) -> tuple[dict[str, Any], dict[str, str]]:
    """The NetCDF variable that states any projection, and the attribute by which a field refers to it."""
    if not about.projection:
        return {}, {}
    crs = crs_of(about)
    attributes = about.projection | ({} if crs is None else crs.to_cf())
    attributes.pop("GeoTransform", None)  # the result may lie on another grid
    return {"crs": ((), 0, attributes)}, {"grid_mapping": "crs"}


def geotiff_profile(data: Data, grid: Grid) -> dict[str, Any]:
    """Where a grid lies: as the input's own raster does, or else by its even coordinates."""
    from rasterio.transform import Affine

    if len(grid.shape) != 2:
        raise InputError("a GeoTIFF holds maps of two coordinates: choose netcdf")
    height, width = grid.shape
    profile = {"height": height, "width": width, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    raster: Raster | None = next(iter(getattr(writer_of(data), "rasters", ())), None)
    own = data.grid or grid
    if raster is not None and grid.shape == own.shape:
        return profile | {"crs": raster.crs, "transform": raster.transform}
    y, x = grid.axes
    if not all(np.allclose(np.diff(axis), axis[1] - axis[0], rtol=1e-3, atol=0) for axis in grid.axes):
        raise InputError("a GeoTIFF needs evenly spaced coordinates: choose netcdf")
    dx, dy = x[1] - x[0], y[1] - y[0]
    stated = crs_of(data.about)
    crs = stated.to_wkt() if stated else DEGREES if data.about.geographic == (0, 1) else None
    dx, dy, x, y = (own * (to_crs_units(data.about, stated) if stated else 1) for own in (dx, dy, x, y))
    return profile | {"crs": crs, "transform": Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)}
