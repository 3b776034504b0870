"""The files that a folder or a pattern stands for."""

import glob
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from os.path import commonpath
from pathlib import Path

from mssr_torch import limits
from mssr_torch.errors import InputError


@dataclass(frozen=True)
class Listing:
    """``files`` in the order of their names, below ``folder``; or a single file, with no folder."""

    path: Path
    files: list[Path]
    folder: Path | None

    @classmethod
    def of(cls, path: Path) -> "Listing":
        if path.is_file() or is_zarr(path):
            return cls(path, [path], None)
        if path.is_dir():
            return cls(path, _visible(_below(path), path, path), path)
        fixed = next((parent for parent in path.parents if not glob.has_magic(str(parent))), Path())
        files = _visible(map(Path, glob.iglob(str(path), recursive=True)), fixed, path)
        if not files:
            raise InputError(f"no file matches {path}" if glob.has_magic(str(path)) else f"{path} does not exist")
        return cls(path, files, Path(commonpath([file.parent for file in files])))

    def name(self, file: Path) -> Path:
        return Path(file.name) if self.folder is None else file.relative_to(self.folder)

    def only(self, files: list[Path], kind: str) -> tuple["Listing", list[str]]:
        """The listing of ``files``, and a note of the others."""
        sidecars = {Path(f"{file}.aux.xml") for file in files}
        strays = sorted(set(self.files) - set(files) - sidecars)
        notes = [f"left out {len(strays)} files that are not {kind}, such as {stray}" for stray in strays[:1]]
        return Listing(self.path, files, self.folder), notes


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _below(folder: Path) -> Iterator[Path]:
    """Every file, with a Zarr store as one."""
    for parent, folders, files in os.walk(folder):
        stores = [name for name in folders if is_zarr(Path(parent, name))]
        folders[:] = [name for name in folders if name not in stores]
        yield from (Path(parent, name) for name in files + stores)


def _visible(paths: Iterable[Path], folder: Path, given: Path) -> list[Path]:
    found = list(islice(paths, limits.MAX_LISTED_FILES + 1))
    if len(found) > limits.MAX_LISTED_FILES:
        raise InputError(f"{given} holds more files than the limit of {limits.MAX_LISTED_FILES:,}: name fewer")
    hidden = (".", "__MACOSX")
    return sorted(
        p
        for p in found
        if (p.is_file() or is_zarr(p)) and not any(s.startswith(hidden) for s in p.relative_to(folder).parts)
    )
