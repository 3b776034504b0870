"""Filled images, in the input's subfolders and bit depth."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from mssr_torch.data.collection import Collection, Filled
from mssr_torch.data.writers.arrays import as_arrays
from mssr_torch.files import atomic


@dataclass(frozen=True)
class ImageForm:
    depth: str

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        """Lossless PNG, or TIFF where the input was; standard deviations as float TIFF."""
        arrays, names = as_arrays(collection, filled), [Path(name) for name in collection.names]
        stems = Counter(name.with_suffix("") for name in names)
        for name, mean, std in zip(names, arrays["filled"], arrays["std"], strict=True):
            stem = name if stems[name.with_suffix("")] > 1 else name.with_suffix("")
            suffix = (
                name.suffix
                if name.suffix.lower() in (".tif", ".tiff")
                else ".tif"
                if self.depth == "float32"
                else ".png"
            )
            if self.depth != "float32":
                mean = mean.round().clip(0, np.iinfo(self.depth).max)
            for target, values in (
                (f"filled/{stem}{suffix}", mean.astype(self.depth)),
                (f"std/{stem}.tif", std.astype(np.float32)),
            ):
                with atomic(folder / target) as path:
                    Image.fromarray(values).save(path)
