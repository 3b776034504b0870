"""The chosen bands of a GeoTIFF as an array of readings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.errors import InputError, require

_DATE_TAGS = ("date", "time", "datetime", "acquisition_date", "time_coverage_start")


@contextmanager
def opened(path: Path, mode: str = "r", **profile: Any) -> Iterator[Any]:
    """Only as a TIFF: GDAL's other formats can point to any file or address."""
    rasterio = require("rasterio", "geotiff")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path, mode, **profile | {"driver": "GTiff"}) as file,
        ):
            yield file
    except rasterio.errors.RasterioError as error:
        if mode != "r":
            raise OSError(str(error)) from error
        raise InputError(f"{path} is not a whole GeoTIFF ({error})") from error


@dataclass(frozen=True)
class Raster:
    path: Path
    shape: tuple[int, int]
    bands: list[int]  # from 1
    dtype: np.dtype  # of the readings
    crs: Any
    transform: Any
    units: str | None
    descriptions: tuple[str | None, ...]  # these three are of every band
    colours: tuple[str, ...]
    dates: tuple[str | None, ...]
    grey: np.ndarray | None = None  # the weights that make one surface of three bands

    @classmethod
    def of(cls, path: Path) -> "Raster":
        with opened(path) as file:
            if "complex" in file.dtypes[0]:
                raise InputError(f"{path} holds complex numbers: take their magnitude first")
            colours = tuple(colour.name for colour in file.colorinterp)
            bands = [band for band in file.indexes if colours[band - 1] != "alpha"]
            tags = [{k.lower(): v for k, v in (file.tags() | file.tags(band)).items()} for band in file.indexes]
            dates = tuple(next((own[key] for key in _DATE_TAGS if key in own), None) for own in tags)
            dtype = np.result_type(file.dtypes[0], np.float32)
            units = file.units[0] or tags[0].get("units")
            return cls(
                path, file.shape, bands, dtype, file.crs, file.transform, units, file.descriptions, colours, dates
            )

    @property
    def is_colour(self) -> bool:
        return self.grey is not None

    def lies_on(self, other: "Raster") -> bool:
        """Whether the two grids agree to a hundredth of a pixel."""
        corners = np.array([[0, 0, 1], [*self.shape[::-1], 1]]).T
        ours, theirs = (np.reshape(tuple(raster.transform), (3, 3)) for raster in (self, other))
        return self.crs == other.crs and np.allclose(np.linalg.solve(theirs, ours @ corners), corners, 0, 0.01)

    def __len__(self) -> int:
        return 1 if self.is_colour else len(self.bands)

    def __getitem__(self, rows: Any) -> np.ndarray:
        """(k, height, width) scaled values, with NaN wherever GDAL's mask says so."""
        bands = np.array(self.bands) if self.is_colour else np.array(self.bands)[rows]
        with opened(self.path) as file:
            scale, offset = (np.array(part)[bands - 1, None, None] for part in (file.scales, file.offsets))
            values = (file.read(bands.tolist(), masked=True) * scale + offset).astype(self.dtype).filled(np.nan)
        return values if self.grey is None else np.tensordot(self.grey, values, 1)[None][rows].astype(self.dtype)
