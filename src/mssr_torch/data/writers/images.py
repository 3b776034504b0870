"""Filled images, in the input's subfolders and bit depth."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from mssr_torch.data.collection import Collection, Filled
from mssr_torch.files import atomic


@dataclass(frozen=True)
class ImageForm:
    depth: str

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        """Lossless PNG, or TIFF where the input was; standard deviations as float TIFF; white where filled."""
        names, grid = [Path(name) for name in collection.names], collection.source.grid
        assert grid is not None
        stems = Counter(name.with_suffix("") for name in names)
        for k, name in enumerate(names):
            mean, std, imputed = (layer[0] for layer in filled.layers(grid, np.array([k])))
            stem = name if stems[name.with_suffix("")] > 1 else name.with_suffix("")
            usual = ".png" if self.depth in ("uint8", "uint16") else ".tif"
            suffix = name.suffix if name.suffix.lower() in (".tif", ".tiff") else usual
            for target, values in (
                (f"filled/{stem}{suffix}", self._stored(mean)),
                (f"std/{stem}.tif", std.astype(np.float32)),
                (f"imputed/{stem}.png", imputed),
            ):
                with atomic(folder / target) as path:
                    Image.fromarray(values).save(path)

    def _stored(self, values: np.ndarray) -> np.ndarray:
        if self.depth == "float32":
            return values.astype(np.float32)
        limits = np.iinfo(self.depth)
        # Pillow writes every other integer type as 32 signed bits.
        written = self.depth if self.depth in ("uint8", "uint16") else "int32"
        return np.nan_to_num(values).round().clip(limits.min, min(limits.max, 2**31 - 1)).astype(written)
