"""The chosen bands of a GeoTIFF as an array of readings."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.errors import InputError, require
from mssr_torch.surfaces.coding import Coding

_DATE_TAGS = ("date", "time", "datetime", "acquisition_date", "time_coverage_start")
_CODING_TAGS = ("valid_range", "valid_min", "valid_max", "_FillValue", "missing_value", "flag_values")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
# Even with soft edges, this share of an alpha band is wholly clear or wholly opaque.
ALPHA_AT_THE_ENDS = 0.7


@contextmanager
def opened(path: Path, mode: str = "r", **profile: Any) -> Iterator[Any]:
    """Only as a TIFF: GDAL's other formats can point to any file or address."""
    rasterio = require("rasterio", "geotiff")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
            rasterio.open(path, mode, **profile | {"driver": "GTiff"}) as file,
        ):
            yield file
    except rasterio.errors.RasterioError as error:
        if mode != "r":
            raise OSError(str(error)) from error
        raise InputError(f"{path} is not a whole GeoTIFF ({error})") from error


@dataclass(frozen=True)
class Flags:
    """A band that says how good each reading is."""

    path: Path
    band: int
    accepts: Callable[[np.ndarray], np.ndarray]

    def good(self) -> np.ndarray:
        """(height, width). The flags are taken as stored, since a nodata of 0 is often the best of them."""
        with opened(self.path) as file:
            return self.accepts(file.read(self.band))


@dataclass(frozen=True)
class Raster:
    path: Path
    shape: tuple[int, int]
    bands: list[int]  # from 1
    alphas: tuple[int, ...]  # the bands that say where the others are transparent
    dtype: np.dtype  # of the readings
    crs: Any
    transform: Any
    units: str | None
    descriptions: tuple[str | None, ...]  # these four are of every band
    colours: tuple[str, ...]
    dates: tuple[str | None, ...]
    codings: tuple[Coding, ...]
    grey: np.ndarray | None = None  # the weights that make one surface of three bands
    flags: tuple[Flags, ...] = ()  # for each surface, or one for all

    @classmethod
    def of(cls, path: Path) -> "Raster":
        with opened(path) as file:
            if "complex" in file.dtypes[0]:
                raise InputError(f"{path} holds complex numbers: take their magnitude first")
            alphas = tuple(band for band in file.indexes if _is_alpha(file, band))
            tags = [{k.lower(): v for k, v in (file.tags() | file.tags(band)).items()} for band in file.indexes]
            return cls(
                path=path,
                shape=file.shape,
                bands=[band for band in file.indexes if band not in alphas],
                alphas=alphas,
                dtype=np.result_type(file.dtypes[0], np.float32),
                crs=file.crs,
                transform=file.transform,
                units=file.units[0] or tags[0].get("units"),
                descriptions=file.descriptions,
                colours=tuple(colour.name for colour in file.colorinterp),
                dates=tuple(next((own[key] for key in _DATE_TAGS if key in own), None) for own in tags),
                codings=tuple(_coding(file, band, own) for band, own in zip(file.indexes, tags, strict=True)),
            )

    @property
    def is_colour(self) -> bool:
        return self.grey is not None

    def name(self, band: int) -> str:
        return self.descriptions[band - 1] or str(band)

    def lies_on(self, other: "Raster") -> bool:
        """Whether the two grids agree to a hundredth of a pixel."""
        corners = np.array([[0, 0, 1], [*self.shape[::-1], 1]]).T
        ours, theirs = (np.reshape(tuple(raster.transform), (3, 3)) for raster in (self, other))
        return self.crs == other.crs and np.allclose(np.linalg.solve(theirs, ours @ corners), corners, 0, 0.01)

    def __len__(self) -> int:
        return 1 if self.is_colour else len(self.bands)

    def hidden(self, file: Any) -> np.ndarray:
        """(height, width) True under the mask that all bands share, and where an alpha band is clear."""
        hidden = file.read_masks(1) == 0 if has_mask_band(file) else np.zeros(self.shape, bool)
        for band in self.alphas:  # GDAL heeds only one of whole numbers without a sign, as the second or fourth band
            hidden |= ~(file.read(band) > 0)
        return hidden

    def is_code(self, file: Any, band: int, stored: np.ndarray) -> np.ndarray:
        """Where a band's own stored numbers are no readings."""
        coding = self.codings[band - 1]
        found = (
            np.isnan(stored) | (stored < coding.valid[0]) | (stored > coding.valid[1]) | np.isin(stored, coding.codes)
        )
        if file.nodata is not None and stored.dtype.kind == "f" and not has_mask_band(file):
            found |= file.read_masks(band) == 0  # GDAL allows for a nodata that was rounded
        return found

    def __getitem__(self, rows: Any) -> np.ndarray:
        """(k, height, width) scaled values, with NaN for all that is no reading."""
        positions = np.arange(len(self.bands)) if self.is_colour else np.arange(len(self))[rows]
        with opened(self.path) as file:
            hidden = self.hidden(file)
            stored = file.read([self.bands[k] for k in positions])
            values = np.empty(stored.shape, self.dtype)
            for j, k in enumerate(positions):
                coding = self.codings[self.bands[k] - 1]
                values[j] = stored[j] * np.float64(coding.scale) + coding.offset
                values[j][hidden | self.is_code(file, self.bands[k], stored[j])] = np.nan
                if self.flags:
                    values[j][~self.flags[k % len(self.flags)].good()] = np.nan
        return values if self.grey is None else np.tensordot(self.grey, values, 1)[None][rows].astype(self.dtype)


def has_mask_band(file: Any) -> bool:
    return [flag.name for flag in file.mask_flag_enums[0]] == ["per_dataset"]


def _is_alpha(file: Any, band: int) -> bool:
    """GDAL calls the last of any four bands of bytes alpha, so there its values must bear that out."""
    if file.colorinterp[band - 1].name != "alpha":
        return False
    if file.count != 4 or file.dtypes[0] != "uint8":
        return True
    if description := file.descriptions[band - 1]:
        return bool(re.search(r"alpha|mask|opac|transp", description, re.IGNORECASE))
    values = file.read(out_shape=(4, min(file.height, 256), min(file.width, 256)))
    alpha = values[-1]
    if alpha.max() < 255 and np.isin(values[:-1], np.unique(alpha)).all():
        return False  # the same few classes as the other bands
    if len(np.unique(alpha)) <= 2:
        return bool(alpha.any()) or file.nodata is None  # else a date without a reading
    ends = (0, 255) if file.nodata is None else {0, 255} - {file.nodata}
    share = np.isin(alpha[alpha != file.nodata], list(ends)).mean()
    # Readings may pile up at an end too, but then in every band.
    return bool(share >= ALPHA_AT_THE_ENDS and np.mean(alpha == 255) > 1.5 * np.mean(values[:-1] == 255))


def _coding(file: Any, band: int, tags: dict[str, str]) -> Coding:
    """From the band's nodata and scale, and the CF attributes among its tags."""
    attributes: dict[str, Any] = {"scale_factor": file.scales[band - 1], "add_offset": file.offsets[band - 1]}
    for key in _CODING_TAGS:
        if numbers := _NUMBER.findall(re.sub(r"(?<=\d)-", " ", tags.get(key.lower(), ""))):
            attributes[key] = np.array(numbers, float)
    dtype = np.dtype(file.dtypes[0])
    if "flag_values" in attributes and np.isin(file.read(band), [*attributes["flag_values"], file.nodata or 0]).all():
        del attributes["flag_values"]  # a map of classes
    if file.nodata is not None and (dtype.kind == "f" or np.iinfo(dtype).min <= file.nodata <= np.iinfo(dtype).max):
        attributes["_FillValue"] = np.append(attributes.get("_FillValue", []), file.nodata)
    return Coding.from_attributes(attributes, dtype)
