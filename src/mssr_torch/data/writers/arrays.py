"""Filled arrays as ``.npy``, ``.npz``, IDX, rows of text or NIfTI."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.writers.filled import Filled, Parts
from mssr_torch.data.writers.names import unused_name
from mssr_torch.data.writers.sheets import TWIN, Edits, Target
from mssr_torch.errors import require
from mssr_torch.files import atomic
from mssr_torch.surfaces import Data


def as_arrays(data: Data, filled: Filled, stored: np.ndarray | None) -> dict[str, np.ndarray]:
    """``filled``, ``std`` and ``imputed``, shaped like the ``stored`` array, which keeps what was not filled."""
    assert data.source.grid is not None
    mean, std, imputed = filled.layers(data.source.grid, np.arange(len(data)))
    if stored is not None:
        mean, std, imputed = (layer.reshape(stored.shape) for layer in (mean, std, imputed))
        mean = np.where(imputed, mean, stored).astype(mean.dtype)
    return {"filled": mean, "std": std, "imputed": imputed}


@dataclass(frozen=True)
class ArrayWriter:
    kind: str
    stored: np.ndarray | None = None
    name: str = "images"
    others: dict[str, np.ndarray] = field(default_factory=dict)  # the rest of an archive

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        self._save(folder, data, {self.name: as_arrays(data, filled, self.stored)})

    def write_channels(self, folder: Path, parts: Parts) -> None:
        """The colours of one array, or several arrays of an archive."""
        forms: list[Any] = [part.writer for part, _ in parts]
        if self.stored is None or len({form.name for form in forms}) == len(forms):
            found = {form.name: as_arrays(*part, form.stored) for form, part in zip(forms, parts, strict=True)}
            return self._save(folder, parts[0][0], found)
        axis = 1 if self.stored.shape[1] == len(parts) else -1
        each = [as_arrays(*part, self.stored.take(c, axis)) for c, part in enumerate(parts)]
        stacked = {key: np.stack([own[key] for own in each], axis) for key in each[0]}
        self._save(folder, parts[0][0], {self.name: stacked})

    def _save(self, folder: Path, data: Data, variables: dict[str, dict[str, np.ndarray]]) -> None:
        if self.kind == "npz":
            domain = getattr(data.source.grid, "domain", None)
            extra = {"labels": data.labels, "ids": data.ids, "mask": domain}
            stored: Any = {k: v.astype(str) if v.dtype == object else v for k, v in extra.items() if v is not None}
            stored |= self.others | {variable: arrays["filled"] for variable, arrays in variables.items()}
            for variable, arrays in variables.items():
                prefix = f"{variable}_" if len(variables) > 1 else ""
                stored |= {unused_name(prefix + name, stored): arrays[name] for name in ("std", "imputed")}
            with atomic(folder / "filled.npz") as path:
                np.savez(path, **stored)
            return
        for name, array in variables[self.name].items():
            with atomic(folder / f"{name}.{self.kind}") as path:
                if self.kind == "npy":
                    np.save(path, array)
                else:
                    code, dtype = {1: (0x08, "u1"), 4: (0x0D, ">f4"), 8: (0x0E, ">f8")}[array.itemsize]
                    header = bytes([0, 0, code, array.ndim]) + np.array(array.shape, ">u4").tobytes()
                    path.write_bytes(header + array.astype(dtype).tobytes())


@dataclass(frozen=True)
class RowsWriter:
    stored: np.ndarray
    target: Target
    header: list[str] | None
    others: dict[int, np.ndarray]  # the columns that are not pixels, by position
    lines: np.ndarray  # where each row is in the input

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        arrays = as_arrays(data, filled, self.stored)
        for name, array in arrays.items():
            frame = pd.DataFrame(array.astype(int) if name == "imputed" else array)
            for position, column in sorted(self.others.items()):
                frame.insert(position, f"other {position}", pd.Series(column, dtype=object))
            # Names may repeat, so each gets its position.
            frame.columns = [f"{text}{TWIN}{k}" for k, text in enumerate(self.header or frame.columns)]
            pixels = [column for k, column in enumerate(frame.columns) if k not in self.others]
            changed = arrays["imputed"] if name == "filled" else np.ones(array.shape, bool)
            edits = Edits(self.lines, frame.shape[1], dict(zip(pixels, changed.T, strict=True)))
            self.target.save(folder / name, frame, None, edits)


@dataclass(frozen=True)
class NiftiWriter:
    image: Any  # as it was read, perhaps turned
    stored: np.ndarray
    original: Any  # the file's own orientation

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        orientations = require("nibabel", "nifti").orientations
        back = orientations.ornt_transform(orientations.io_orientation(self.image.affine), self.original)
        for name, array in as_arrays(data, filled, self.stored).items():
            array = array.astype(np.uint8) if name == "imputed" else array
            image = type(self.image)(array.T.reshape(self.image.shape), self.image.affine, self.image.header)
            image = image.as_reoriented(back)
            image.set_data_dtype(array.dtype)
            with atomic(folder / f"{name}.nii.gz") as path:
                image.to_filename(path)
