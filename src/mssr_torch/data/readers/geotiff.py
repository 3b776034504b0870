"""GeoTIFF, through rasterio: a file a surface, or a band a surface. The values are read a batch at a time."""

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import TiffImagePlugin

from mssr_torch import limits
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.rasters import Flags, Raster, opened
from mssr_torch.data.readers.images import LUMA, IsInColour, class_labels
from mssr_torch.data.readers.joined import Joined
from mssr_torch.data.readers.layers import Layers
from mssr_torch.data.readers.listing import Listing
from mssr_torch.data.writers.geotiff import GeoTiffWriter
from mssr_torch.errors import InputError, SettingError
from mssr_torch.inputs.arrays import from_array
from mssr_torch.inputs.domain import inside_mask, never_read
from mssr_torch.inputs.sentinels import Blanked
from mssr_torch.surfaces import Data, Description, Grid, Times
from mssr_torch.surfaces.dates import date_in_name, dates_in_names, parse_dates
from mssr_torch.surfaces.quality import Quality, Rule

SUFFIXES = (".tif", ".tiff", ".gtiff")
# TIFF's tags for a pixel scale, tie points, a transformation, GeoKeys, GDAL's metadata and its nodata.
_GEO_TAGS = {33550, 33922, 34264, 34735, 42112, 42113}
_SAMPLES = 277
_PHOTOMETRIC = 262
_BITS = 258


def is_geotiff(path: Path) -> bool:
    """Whether a TIFF is georeferenced, declares nodata, or has bands or a depth that a picture would not."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
            tags = TiffImagePlugin.ImageFileDirectory_v2(start if 43 in start[2:4] else start[:8])
            file.seek(tags.next)
            tags.load(file)
    except (OSError, SyntaxError, ValueError, struct.error):
        return False
    samples = tags.get(_SAMPLES, 1)
    bits = max(tags.get(_BITS, (1,)))
    bands = tags.get(_PHOTOMETRIC) == 1 and samples > 1 and (samples, bits) != (2, 8)
    sidecars = (path.with_suffix(".tfw"), Path(f"{path}.aux.xml"))
    return bool(_GEO_TAGS & set(tags)) or bands or bits > 32 or any(file.exists() for file in sidecars)


def read(listing: Listing, options: ReadOptions) -> Data:
    limits.check_count(len(listing.files), limits.MAX_OPENED_FILES, f"files in {listing.path}", "name fewer")
    layers = Layers({file: listing.name(file) for file in listing.files})
    files, band = _layer(listing, layers, options)
    rasters = [_raster(file, band, options, several=len(files) > 1) for file in files]
    if options.quality_rule:
        rasters = _with_flags(rasters, layers, options)
    first = rasters[0]
    names = [listing.name(file) for file in files]
    labels = class_labels(names)
    notes = _assumptions(first, options)
    for raster in rasters:
        if raster.shape != first.shape:
            raise InputError(f"{raster.path} has {raster.shape} pixels, but {first.path} has {first.shape}")
    moved = next((raster for raster in rasters if not raster.lies_on(first)), None)
    if moved and labels is None and options.format != "images":
        raise InputError(
            f"{moved.path} and {first.path} lie in different places: warp them to one grid, or set data.format=images "
            "if they are separate scenes"
        )
    about = Description(
        str(options.variable or "") or None, first.units, _bounds(rasters), holds_classes="palette" in first.colours
    )
    grid = Grid.of(first.shape)
    ids = np.array([name.as_posix() for name in names])
    order = np.arange(sum(map(len, rasters)))
    if len(first) > 1:
        ids = np.array([first.name(band) for band in first.bands])
    if not moved and options.format != "images":
        about, grid = _placed(first, about)
        about = about.dated(lambda: _times(rasters, ids, options))
        order = order if about.times is None else about.times.order()
    values = Blanked(Joined(rasters, order), options.codes)
    if not moved and (mask := _mask(first, options)) is not None:
        grid = replace(grid, domain=inside_mask(values, mask, str(options.mask), True, options.invert_mask, notes))
    elif not moved and options.mask is None:
        grid = replace(grid, domain=never_read(values, first.shape, "data.mask=none", notes))
    writer = GeoTiffWriter(rasters, names if listing.folder else None, order.argsort())
    labels = None if labels is None else labels[order]
    id_name = "band" if len(first) > 1 else "file"
    data = from_array(values, grid, about.of_rows(order), [])
    return replace(data, writer=writer, labels=labels, ids=ids[order], id_name=id_name, notes=notes)


def _layer(listing: Listing, layers: Layers, options: ReadOptions) -> tuple[list[Path], object]:
    """The files to read, and ``data.variable`` unless it chose those."""
    chosen = [] if options.variable is None else layers.select(options.variable)
    flags = set() if options.quality is None else set(layers.select(options.quality))
    files = [file for file in chosen or listing.files if file not in flags]
    if not files:
        raise InputError(f"data.variable and data.quality choose the same files of {listing.path}")
    has_classes = class_labels([listing.name(file) for file in files]) is not None
    if options.format != "images" and not has_classes and layers.are_mixed(files):
        first, *others = (Raster.of(own[0]) for own in layers.files.values() if own[0] in files)
        if all(other.shape != first.shape or other.lies_on(first) for other in others):
            raise InputError(
                f"{listing.path} holds the layers {', '.join(list(layers.files)[:20])}: choose one, or a list, with "
                "data.variable. data.quality names a layer of flags"
            )
    return files, None if chosen else options.variable


def _with_flags(rasters: list[Raster], layers: Layers, options: ReadOptions) -> list[Raster]:
    """Each raster with its flags: the layer's file of the same date, or else one of its own bands."""
    if options.quality is None:
        raise InputError("name the layer or the band of flags with data.quality")
    by_date = {layers.dates[file]: file for file in layers.select(options.quality)}
    found = []
    for raster in rasters:
        if by_date and layers.dates[raster.path] not in by_date:
            raise InputError(f"{raster.path} has no file of the layer {options.quality} for its date")
        other = Raster.of(by_date[layers.dates[raster.path]] if by_date else raster.path)
        if other.shape != raster.shape or not other.lies_on(raster):
            raise InputError(f"{other.path} and {raster.path} have different grids: warp the flags to the data")
        bands = other.bands if by_date else [_band(other, options.quality, "data.quality")]
        if len(bands) not in (1, len(raster)):
            raise InputError(f"{other.path} has {len(bands)} bands of flags for {len(raster)} surfaces")
        with opened(other.path) as file:
            rule = Quality(
                str(options.quality),
                _flag_attributes(file.tags() | file.tags(bands[0])),
                options.quality_rule or Rule(),
            )
        found.append(replace(raster, flags=tuple(Flags(other.path, band, rule.accepts) for band in bands)))
    return found


def _flag_attributes(tags: dict[str, str]) -> dict[str, Any]:
    codes = {
        key: list(map(int, re.findall(r"-?\d+", tags[key]))) for key in ("flag_values", "flag_masks") if key in tags
    }
    return codes | {"flag_meanings": tags.get("flag_meanings", "")}


def _assumptions(raster: Raster, options: ReadOptions) -> list[str]:
    notes = []
    names = [raster.name(band) for band in raster.bands]
    if (
        not raster.is_colour
        and len(names) > 1
        and options.dim is None
        and not all(map(date_in_name, names))
        and not all(raster.dates)
    ):
        listed = ",".join(names[:12])
        notes.append(f"each band is taken as a surface of one quantity; data.variable=[{listed}] makes them channels")
    if "alpha" in raster.colours and not raster.alphas:
        notes.append("the fourth band is marked as alpha, but holds data, and is read as such")
    if len(raster.bands) + len(raster.alphas) < len(raster.colours) and options.band is None and not options.is_listed:
        with opened(raster.path) as file:
            if raster.hidden(file).any():
                notes.append(
                    "the bands share a mask, which stays where others are missing too; imputed marks the fills"
                )
    return notes


def _bounds(rasters: list[Raster]) -> tuple[float, float]:
    lows, highs = zip(*(raster.codings[band - 1].bounds for raster in rasters for band in raster.bands), strict=True)
    return min(lows), max(highs)


def _band(raster: Raster, wanted: object, key: str) -> int:
    """By its name or its number."""
    for band in raster.bands:
        if str(wanted) in (raster.name(band), str(band)):
            return band
    raise SettingError(key, wanted, f"a band of {raster.path}: {', '.join(map(raster.name, raster.bands))}")


def _raster(path: Path, wanted: object, options: ReadOptions, several: bool) -> Raster:
    raster = Raster.of(path)
    limits.check_count(int(np.prod(raster.shape)), limits.MAX_POINTS_PER_SURFACE, f"pixels in {path}", "crop it")
    names = [raster.name(band) for band in raster.bands]
    if options.band is not None:
        if raster.colours[:3] != ("red", "green", "blue"):
            raise InputError(f"{path} is not in colour: list its bands as data.variable=[{','.join(names[:20])}]")
        return replace(raster, bands=[options.band + 1])
    if wanted is not None:
        band = _band(raster, wanted, "data.variable")
        with opened(path) as file:  # each band has its own units
            units = file.units[band - 1] or file.tags(band).get("units") or file.tags().get("units")
        return replace(raster, bands=[band], units=units)
    is_picture = raster.colours[:3] == ("red", "green", "blue") and raster.bands == [1, 2, 3]
    if is_picture and options.dim is None and not all(map(date_in_name, names)):
        if options.colour is None:
            raise IsInColour
        return replace(raster, grey=LUMA)
    if len(names) > 1 and (several or (options.dim is None and len({re.sub(r"\d", "", n) for n in names}) > 1)):
        remedy = "" if several else ", or set data.dim=band if they are one quantity at several times"
        raise InputError(
            f"{path} has the bands {', '.join(names[:20])}: choose one, or a list, with data.variable{remedy}"
        )
    return raster


def _placed(raster: Raster, about: Description) -> tuple[Description, Grid]:
    """Pixel centres in the file's own coordinates. A rotated grid stays one of pixels."""
    height, width = raster.shape
    to = raster.transform
    if to.is_identity or to.b or to.d:
        return about, Grid.of(raster.shape)
    axes = [to.f + to.e * (np.arange(height) + 0.5), to.c + to.a * (np.arange(width) + 0.5)]
    on_globe = bool(raster.crs and raster.crs.is_geographic)
    names, geographic = (("lon", "lat"), (0, 1)) if on_globe else (("x", "y"), None)
    projection = {"crs_wkt": raster.crs.to_wkt()} if raster.crs else {}
    return replace(about, axis_names=names, geographic=geographic, projection=projection), Grid.of(raster.shape, axes)


def _times(rasters: list[Raster], ids: np.ndarray, options: ReadOptions) -> Times | None:
    """From the names of the files or bands, or else from their tags."""
    tags = [raster.dates[band - 1] for raster in rasters for band in raster.bands[: len(raster)]]
    stated = all(tags) and len(set(tags)) == len(tags)
    return dates_in_names(ids.tolist(), options.dates) or (parse_dates(tags, options.dates) if stated else None)


def _mask(first: Raster, options: ReadOptions) -> np.ndarray | None:
    if options.mask in (None, "none"):
        return None
    mask = Raster.of(Path(str(options.mask)))
    if mask.shape != first.shape or not mask.lies_on(first):
        raise InputError(f"{mask.path} and {first.path} have different grids: warp the mask to the data")
    with opened(mask.path) as file:
        return file.read(1, masked=True).filled(0)
