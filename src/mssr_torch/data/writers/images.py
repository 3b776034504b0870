"""Filled images, in the input's subfolders and bit depth."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import png
from PIL import Image

from mssr_torch.data.writers.filled import Filled, Parts
from mssr_torch.files import atomic
from mssr_torch.surfaces import Data


@dataclass(frozen=True)
class ImageWriter:
    depth: str

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        self.write_channels(folder, [(data, filled)])

    def write_channels(self, folder: Path, parts: Parts) -> None:
        """Lossless PNG, or TIFF where the input was; standard deviations as float TIFF; white where filled.

        Colour images have a page of standard deviations for each colour.
        """
        names = [Path(name) for name in parts[0][0].names]
        grid = parts[0][0].source.grid
        assert grid is not None
        stems = Counter(name.with_suffix("") for name in names)
        for k, name in parts[0][1].worth_writing(list(enumerate(names))):
            layers = zip(*(filled.layers(grid, np.array([k])) for _, filled in parts), strict=True)
            mean, std, imputed = (np.concatenate(layer) for layer in layers)
            stem = name if stems[name.with_suffix("")] > 1 else name.with_suffix("")
            usual = ".png" if self.depth in ("uint8", "uint16") else ".tif"
            suffix = name.suffix if name.suffix.lower() in (".tif", ".tiff") else usual
            _save(folder / f"filled/{stem}{suffix}", self._stored(mean))
            _save(folder / f"std/{stem}.tif", std.astype(np.float32))
            _save(folder / f"imputed/{stem}.png", imputed if len(parts) == 1 else imputed * np.uint8(255))

    def _stored(self, values: np.ndarray) -> np.ndarray:
        if self.depth == "float32":
            return values.astype(np.float32)
        limits = np.iinfo(self.depth)
        # Pillow writes every other integer type as 32 signed bits.
        written = self.depth if self.depth in ("uint8", "uint16") else "int32"
        return np.nan_to_num(values).round().clip(limits.min, min(limits.max, 2**31 - 1)).astype(written)


def _save(target: Path, planes: np.ndarray) -> None:
    """(1 or 3, height, width) values. Pillow writes colour only in 8 bits."""
    with atomic(target) as path:
        if len(planes) == 3 and planes.dtype == np.uint8:
            Image.fromarray(np.dstack(list(planes))).save(path)
        elif len(planes) == 3 and target.suffix == ".png":
            png.from_array(np.dstack(list(planes)).reshape(planes.shape[1], -1), "RGB;16").save(path)
        else:
            first, *others = map(Image.fromarray, planes)
            first.save(path, **{"save_all": True, "append_images": others} if others else {})  # type: ignore[arg-type]
