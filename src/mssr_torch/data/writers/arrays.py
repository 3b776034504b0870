"""Filled arrays as ``.npy``, ``.npz``, IDX, rows of text or NIfTI."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.data.collection import Collection, Filled
from mssr_torch.data.writers.tables import suffix_for, write_csv
from mssr_torch.files import atomic


def as_arrays(collection: Collection, filled: Filled) -> dict[str, np.ndarray]:
    """``filled`` and ``std``, each (n, *grid.shape) with NaN outside the domain."""
    grid = collection.source.grid
    assert grid is not None
    return {"filled": grid.arrange(filled.mean).numpy(), "std": grid.arrange(filled.std).numpy()}


@dataclass(frozen=True)
class ArrayForm:
    kind: str
    shape: tuple[int, ...] | None = None  # of one surface, as it was stored
    name: str = "images"

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        arrays = {k: v.reshape(len(v), *(self.shape or v.shape[1:])) for k, v in as_arrays(collection, filled).items()}
        if self.kind == "npz":
            domain = getattr(collection.source.grid, "domain", None)
            extra = {"labels": collection.labels, "ids": collection.ids, "mask": domain}
            stored: dict[str, Any] = {self.name: arrays["filled"], "std": arrays["std"]}
            stored |= {k: v.astype(str) if v.dtype == object else v for k, v in extra.items() if v is not None}
            with atomic(folder / "filled.npz") as path:
                np.savez(path, **stored)
            return
        for name, array in arrays.items():
            with atomic(folder / f"{name}.{self.kind}") as path:
                if self.kind == "npy":
                    np.save(path, array)
                else:
                    header = bytes([0, 0, 0x0D, array.ndim]) + np.array(array.shape, ">u4").tobytes()
                    path.write_bytes(header + array.astype(">f4").tobytes())


@dataclass(frozen=True)
class RowsForm:
    delimiter: str
    decimal: str
    header: list[str] | None
    others: dict[int, np.ndarray]  # the columns that are not pixels, by position

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        for name, array in as_arrays(collection, filled).items():
            frame = pd.DataFrame(array.reshape(len(array), -1))
            for position, column in sorted(self.others.items()):
                frame.insert(position, f"other {position}", column)
            frame.columns = self.header or frame.columns
            write_csv(
                folder / (name + suffix_for(self.delimiter)), frame, self.delimiter, self.decimal, bool(self.header)
            )


@dataclass(frozen=True)
class NiftiForm:
    image: Any

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        for name, array in as_arrays(collection, filled).items():
            image = type(self.image)(array.T.reshape(self.image.shape), self.image.affine, self.image.header)
            image.set_data_dtype(array.dtype)
            with atomic(folder / f"{name}.nii.gz") as path:
                image.to_filename(path)
