"""Filled GeoTIFFs with the input's grid, projection, type and tags, and two more of the same grid beside each."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mssr_torch.data.collection import Collection, Filled, Layers, Parts
from mssr_torch.data.rasters import Raster, opened
from mssr_torch.files import atomic
from mssr_torch.surfaces.coding import Coding

_LOSSLESS = (None, "lzw", "deflate", "zstd", "packbits", "lzma")


@dataclass(frozen=True)
class GeoTiffForm:
    rasters: list[Raster]
    names: list[Path] | None  # within the input folder
    rows: np.ndarray  # (n,) where each of the files' surfaces is in the collection

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        self.write_channels(folder, [(collection, filled)])

    def write_channels(self, folder: Path, parts: Parts) -> None:
        ends = np.cumsum([len(raster) for raster in self.rasters])
        for k, (raster, rows) in enumerate(zip(self.rasters, np.split(self.rows, ends[:-1]), strict=True)):
            kinds = ("filled", "std", "imputed")
            bands = dict[int, _Band]()
            for c, (part, filled) in enumerate(parts):
                assert isinstance(part.form, GeoTiffForm) and part.source.grid is not None
                for j, band in enumerate(part.form.rasters[k].bands):
                    own = 0 if raster.is_colour else j
                    bands[band] = _Band(c + own, partial(filled.layers, part.source.grid, rows[own : own + 1]))
            targets = [folder / kind / self.names[k] if self.names else folder / f"{kind}.tif" for kind in kinds]
            _write(raster, bands, len(raster) * len(parts), targets)


class _Band(NamedTuple):
    place: int  # among the bands of the two added files, from 0
    layers: Callable[[], Layers]


def _write(raster: Raster, bands: dict[int, _Band], count: int, targets: list[Path]) -> None:
    with opened(raster.path) as source, ExitStack() as stack:
        copy = stack.enter_context(_like(source, targets[0]))
        added: Any = {"count": count, "compress": "deflate", "photometric": "minisblack"}
        std = stack.enter_context(_like(source, targets[1], **added, dtype="float32", nodata=np.nan))
        marks = stack.enter_context(_like(source, targets[2], **added, dtype="uint8", nodata=None))
        copy.colorinterp = source.colorinterp
        copy.scales = source.scales
        copy.offsets = source.offsets
        anywhere = np.zeros(raster.shape, bool)
        for band in source.indexes:
            stored = source.read(band)
            if band in bands:
                k = bands[band].place
                mean, spread, new = (layer[0] for layer in bands[band].layers())
                codes = () if source.nodata is None or np.isnan(source.nodata) else (source.nodata,)
                coding = Coding(stored.dtype, source.scales[band - 1], source.offsets[band - 1], codes=codes)
                stored[new] = coding.pack(mean[new])
                anywhere = anywhere | new
                for file, layer in ((std, spread.astype(np.float32)), (marks, new.astype(np.uint8))):
                    file.write(layer, k + 1)
                    file.set_band_description(k + 1, source.descriptions[band - 1] or "")
            elif raster.colours[band - 1] == "alpha":
                stored[anywhere] = np.iinfo(stored.dtype).max if stored.dtype.kind != "f" else 255
            copy.write(stored, band)
            copy.set_band_description(band, source.descriptions[band - 1] or "")
            copy.set_band_unit(band, source.units[band - 1] or "")
            copy.update_tags(band, **{k: v for k, v in source.tags(band).items() if not k.startswith("STATISTICS_")})
        copy.update_tags(**source.tags())
        if raster.colours[0] == "palette":
            copy.write_colormap(1, source.colormap(1))
        if [flag.name for flag in source.mask_flag_enums[0]] == ["per_dataset"]:
            copy.write_mask(anywhere | (source.read_masks(1) > 0))
        if overviews := source.overviews(1):
            copy.build_overviews(overviews)


@contextmanager
def _like(source: Any, target: Path, **changes: Any) -> Iterator[Any]:
    """Bands are stored apart, so that they can be written one at a time."""
    profile = dict(source.profile) | {"interleave": "band", "bigtiff": "if_safer"}
    if profile.get("compress") not in _LOSSLESS:
        profile = {key: value for key, value in profile.items() if key != "photometric"} | {"compress": "deflate"}
    if source.gcps[0]:
        profile |= {"gcps": source.gcps[0], "crs": source.gcps[1]}
    with atomic(target) as path, opened(path, "w", **profile | changes) as file:
        yield file
