"""GeoTIFF, through rasterio: a file a surface, or a band a surface. The values are read a batch at a time."""

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import TiffImagePlugin

from mssr_torch import limits
from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.rasters import Raster, opened
from mssr_torch.data.readers.domain import find_domain
from mssr_torch.data.readers.images import LUMA, class_labels
from mssr_torch.data.readers.listing import Listing
from mssr_torch.data.readers.values import Blanked, Joined, sentinels
from mssr_torch.data.writers.geotiff import GeoTiffForm
from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces import ArraySource, Description, Grid, Times
from mssr_torch.surfaces.dates import dates_in_names, parse_dates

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


def read(listing: Listing, options: ReadOptions) -> Collection:
    limits.check_count(len(listing.files), limits.MAX_OPENED_FILES, f"files in {listing.path}", "name fewer")
    rasters = [_raster(file, options, several=len(listing.files) > 1) for file in listing.files]
    first = rasters[0]
    names = [listing.name(file) for file in listing.files]
    labels = class_labels(names)
    notes = (
        ["colour was made grey as 0.299 R + 0.587 G + 0.114 B; data.colour=true keeps it"] if first.is_colour else []
    )
    for raster in rasters:
        if raster.shape != first.shape:
            raise InputError(f"{raster.path} has {raster.shape} pixels, but {first.path} has {first.shape}")
    moved = next((raster for raster in rasters if not raster.lies_on(first)), None)
    if moved and labels is None and options.format != "images":
        raise InputError(
            f"{moved.path} and {first.path} lie in different places: warp them to one grid, or set data.format=images "
            "if they are separate scenes"
        )
    about = Description(str(options.variable or "") or None, first.units)
    grid = Grid.of(first.shape)
    ids = np.array([name.as_posix() for name in names])
    order = np.arange(sum(map(len, rasters)))
    if len(first) > 1:
        ids = np.array([first.descriptions[band - 1] or str(band) for band in first.bands])
    if not moved and options.format != "images":
        about, grid = _placed(first, about)
        about = about.dated(lambda: _times(rasters, ids, options))
        order = order if about.times is None else about.times.order()
    values: Any = Blanked(Joined(rasters, order), sentinels(options))
    if not moved:
        domain, said = find_domain(values, first.shape, _mask(first, options), str(options.mask), options)
        grid = replace(grid, domain=domain)
        notes = notes + said
    form = GeoTiffForm(rasters, names if listing.folder else None, order.argsort())
    labels = None if labels is None else labels[order]
    id_name = "band" if len(first) > 1 else "file"
    return Collection(ArraySource(values, grid), form, labels, ids[order], id_name, about.of_rows(order), notes)


def _raster(path: Path, options: ReadOptions, several: bool) -> Raster:
    raster = Raster.of(path)
    wanted = options.variable
    limits.check_count(int(np.prod(raster.shape)), limits.MAX_POINTS_PER_SURFACE, f"pixels in {path}", "crop it")
    names = [raster.descriptions[band - 1] or str(band) for band in raster.bands]
    if options.band is not None:
        if raster.colours[:3] != ("red", "green", "blue"):
            raise InputError(f"{path} is not in colour: list its bands as data.variable=[{','.join(names[:20])}]")
        return replace(raster, bands=[options.band + 1])
    if wanted is not None:
        found = [band for band, name in zip(raster.bands, names, strict=True) if str(wanted) in (name, str(band))]
        if not found:
            raise SettingError("data.variable", wanted, f"a band of {path}: {', '.join(names)}")
        with opened(path) as file:  # each band has its own units
            units = file.units[found[0] - 1] or file.tags(found[0]).get("units") or file.tags().get("units")
        return replace(raster, bands=found[:1], units=units)
    if raster.colours[:3] == ("red", "green", "blue") and raster.bands == [1, 2, 3] and options.dim is None:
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
    return replace(about, axis_names=names, geographic=geographic), Grid.of(raster.shape, axes)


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
