"""A file's bytes, decompressed within a limit."""

import lzma
import tempfile
import zipfile
import zlib
from functools import cache
from pathlib import Path
from typing import IO

from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import infer_compression

from mssr_torch import limits
from mssr_torch.errors import InputError


def bare_suffix(path: Path) -> str:
    """The file's ending without that of its compression: ``.csv`` for ``a.CSV.gz``."""
    return (Path(path.stem) if infer_compression(path.name) else path).suffix.lower()


def check_size(size: int, path: Path) -> None:
    """Refuse a file that unpacks to more than can be held."""
    remedy = "split it, or store it as .npy or NetCDF, which are read from disk a batch at a time"
    limits.check_count(size, limits.MAX_DECOMPRESSED_BYTES, f"decompressed bytes in {path}", remedy)
    limits.check_memory(3 * size, f"reading {path}", remedy)


def check_archive(path: Path, limit: int | None = None) -> None:
    """The same for a zip archive, by its table of contents. Reading never goes past what that states."""
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    limits.check_count(size, limit or size, f"decompressed bytes in {path}", "save the table as CSV or Parquet")
    check_size(size, path)


def unpacked(path: Path) -> Path:
    """The file itself, or a decompressed copy that lasts as long as the process."""
    if not infer_compression(path.name):
        return path
    copy = Path(tempfile.mkdtemp(dir=_scratch().name), path.stem)
    copy.write_bytes(read_bytes(path))
    return copy


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="mssr-")


def open_decompressed(path: Path) -> IO[bytes]:
    """By the ending of its name."""
    if infer_compression(path.name) == "zip":
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
            if len(names) != 1:
                raise InputError(f"{path} is an archive of {len(names)} files: unpack it first")
            check_archive(path)
            return archive.open(names[0])
    return LocalFileSystem().open(str(path.absolute()), "rb", compression="infer")


def read_bytes(path: Path, first: int | None = None) -> bytes:
    """The whole content, or its ``first`` bytes."""
    try:
        with open_decompressed(path) as file:
            if first is not None:
                return file.read(first)
            # Measure before keeping anything, so that a compression bomb costs no memory.
            size = 0
            while piece := file.read(2**24):
                size += len(piece)
                check_size(size, path)
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read; it may be truncated ({error})") from error
