"""``data=file``: one reader for each kind of file, chosen by its name and content."""

from dataclasses import replace
from pathlib import Path

import torch

from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers import arrays, images, netcdf, nifti, rows, table
from mssr_torch.data.readers.bytes import bare_suffix, read_bytes
from mssr_torch.data.readers.labels import find_label_file, read_labels
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.readers.values import check_for_sentinels
from mssr_torch.errors import InputError, check_choice

_READERS = {
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "idx": arrays.read_idx,
    "images": images.read,
    "netcdf": netcdf.read,
    "nifti": nifti.read,
    "parquet": table.read_parquet,
}
FORMATS = ("auto", *_READERS, "table", "rows")
_SUFFIXES = {".npy": "npy", ".npz": "npz", ".nii": "nifti", ".parquet": "parquet", ".pq": "parquet"}
_SIGNATURES = {
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF": "netcdf",
    b"PAR1": "parquet",
}


def read_file(path: Path, options: ReadOptions, labels: Path | None = None) -> Collection:
    """The surfaces in a file or folder, with those of a separate ``labels`` file if there is one."""
    check_choice("data.format", options.format, FORMATS)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    kind = _detect(path) if options.format == "auto" else options.format
    if kind in _READERS:
        collection = _READERS[kind](path, options)
    else:
        sheet = Sheet.read(path, options)
        long = kind == "table" or (kind == "text" and table.is_long(sheet, options))
        collection = (table.read_text if long else rows.read)(sheet, options)
    if not len(collection):
        raise InputError(f"{path} holds no surfaces")
    labels = labels or (find_label_file(path) if kind == "idx" else None)
    if labels is not None:
        collection = replace(collection, labels=read_labels(labels, collection.names, options))
    if options.sentinel is None:
        step = 1 + len(collection) * len(collection.source.sites) // 5_000_000
        check_for_sentinels(collection.source.take(torch.arange(0, len(collection), step)).values.numpy(), path)
    return collection


def _detect(path: Path) -> str:
    suffix = bare_suffix(path)
    if path.is_dir() or suffix in images.SUFFIXES:
        return "images"
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a spreadsheet: save the sheet as CSV")
    start = read_bytes(path, 4)
    if start[:2] == b"\0\0" and start[2:3] in arrays.IDX_TYPES:
        return "idx"
    return _SIGNATURES.get(start, "netcdf" if suffix in (".nc", ".nc4", ".cdf") else "text")
