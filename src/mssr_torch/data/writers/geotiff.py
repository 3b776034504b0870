"""Filled GeoTIFFs with the input's grid, projection, type and tags, and two more of the same grid beside each."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mssr_torch.data.rasters import Raster, has_mask_band, opened
from mssr_torch.data.writers.filled import Filled, Layers, Parts
from mssr_torch.files import atomic
from mssr_torch.surfaces import Data

_LOSSLESS = (None, "lzw", "deflate", "zstd", "packbits", "lzma")
# What GDAL derives from the file itself, or writes through other calls.
_DERIVED_TAGS = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC")
_KINDS = ("filled", "std", "imputed")


class _Band(NamedTuple):
    place: int  # among the bands of the two added files, from 0
    layers: Callable[[], Layers]


@dataclass(frozen=True)
class GeoTiffWriter:
    rasters: list[Raster]
    names: list[Path] | None  # within the input folder
    rows: np.ndarray  # (n,) where each of the files' surfaces is in the data

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        self.write_channels(folder, [(data, filled)])

    def write_channels(self, folder: Path, parts: Parts) -> None:
        """Channels are bands of the same files, or layers with files of their own."""
        files: dict[Path | None, tuple[Raster, dict[int, _Band]]] = {}
        for data, filled in parts:
            form = data.writer
            assert isinstance(form, GeoTiffWriter) and data.source.grid is not None
            rows = np.split(form.rows, np.cumsum([len(raster) for raster in form.rasters])[:-1])
            for k, raster in enumerate(form.rasters):
                bands = files.setdefault(form.names[k] if form.names else None, (raster, {}))[1]
                first = len(bands)
                for j, band in enumerate(raster.bands):
                    own = 0 if raster.is_colour else j
                    bands[band] = _Band(first + own, partial(filled.layers, data.source.grid, rows[k][[own]]))
        for name in parts[0][1].worth_writing(list(files)):
            _write(*files[name], [folder / kind / name if name else folder / f"{kind}.tif" for kind in _KINDS])


def _write(raster: Raster, bands: dict[int, _Band], targets: list[Path]) -> None:
    with opened(raster.path) as source, ExitStack() as stack:
        copy = stack.enter_context(_like(source, targets[0]))
        count = 1 + max(band.place for band in bands.values())
        added: Any = {"count": count, "compress": "deflate", "photometric": "minisblack", "predictor": 1}
        std = stack.enter_context(_like(source, targets[1], **added, dtype="float32", nodata=np.nan))
        marks = stack.enter_context(_like(source, targets[2], **added, dtype="uint8", nodata=None))
        _copy_metadata(source, copy)

        # A pixel comes out from under a shared mask only if that bares no band's stale number as a reading.
        hidden = raster.hidden(source)
        revealed = hidden.copy()
        for band in (band for band in source.indexes if band not in raster.alphas):
            stored = source.read(band)
            is_code = raster.is_code(source, band, stored)
            new = np.zeros_like(hidden)
            if band in bands:
                mean, spread, new = (layer[0] for layer in bands[band].layers())
                for file, layer in ((std, spread.astype(np.float32)), (marks, new.astype(np.uint8))):
                    file.write(layer, bands[band].place + 1)
                    file.set_band_description(bands[band].place + 1, source.descriptions[band - 1] or "")
                if raster.is_colour and not raster.flags:  # grey is missing where any one colour is
                    new = new & (hidden | is_code)
                stored[new] = raster.codings[band - 1].pack(mean[new])
            revealed &= new | is_code
            copy.write(stored, band)
        for band in raster.alphas:
            alpha = source.read(band)
            alpha[revealed] = np.nanmax(alpha) or (255 if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max)
            copy.write(alpha, band)
        if has_mask_band(source):
            copy.write_mask(revealed | (source.read_masks(1) > 0))
        if overviews := source.overviews(1):
            copy.build_overviews(overviews)


def _copy_metadata(source: Any, copy: Any) -> None:
    copy.colorinterp = source.colorinterp
    copy.scales = source.scales
    copy.offsets = source.offsets
    if source.colorinterp[0].name == "palette":
        copy.write_colormap(1, source.colormap(1))
    for band in source.indexes:
        copy.set_band_description(band, source.descriptions[band - 1] or "")
        copy.set_band_unit(band, source.units[band - 1] or "")
    for band in (0, *source.indexes):  # 0 is the file
        for domain in (None, *(name for name in source.tag_namespaces(band) if name not in _DERIVED_TAGS)):
            tags = {key: value for key, value in source.tags(band, domain).items() if not key.startswith("STATISTICS_")}
            copy.update_tags(band, domain, **{key: value for key, value in tags.items() if key not in ("bidx", "ns")})


@contextmanager
def _like(source: Any, target: Path, **changes: Any) -> Iterator[Any]:
    """Bands are stored apart, so that they can be written one at a time."""
    profile = dict(source.profile) | {"interleave": "band", "bigtiff": "if_safer"}
    if profile.get("compress") not in _LOSSLESS:
        profile = {key: value for key, value in profile.items() if key != "photometric"} | {"compress": "deflate"}
    elif predictor := source.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR"):
        profile["predictor"] = int(predictor)
    if source.colorinterp[0].name in ("gray", "undefined"):  # or GDAL makes colours of three or four bands of bytes
        profile["photometric"] = "minisblack"
    if source.gcps[0]:
        profile |= {"gcps": source.gcps[0], "crs": source.gcps[1]}
    if source.rpcs:
        profile["rpcs"] = source.rpcs
    # GDAL keeps a projection that GeoTIFF has no keys for in a file beside it.
    with atomic(target, sidecar=".aux.xml") as path, opened(path, "w", **profile | changes) as file:
        yield file
