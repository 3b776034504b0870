"""``data=file``: one reader for each kind of file, chosen by its name and content."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import NoReturn

import numpy as np

from mssr_torch.data.angles import with_angles
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import (
    arrays,
    geotiff,
    images,
    nifti,
    one_station,
    parquet,
    rows,
    table,
    visits,
    wide,
    wide_curves,
)
from mssr_torch.data.readers.bytes import bare_suffix, read_bytes
from mssr_torch.data.readers.channels import read_channels
from mssr_torch.data.readers.companions import scaled, with_covariates, with_errors
from mssr_torch.data.readers.headers import Body, coordinate_names
from mssr_torch.data.readers.labels import find_label_file, has_label_columns, read_labels
from mssr_torch.data.readers.listing import Listing, is_zarr
from mssr_torch.data.readers.sheets import read_sheet
from mssr_torch.data.readers.stations import StationList
from mssr_torch.data.readers.subjects import with_subjects
from mssr_torch.data.writers.geotiff import GeoTiffWriter
from mssr_torch.data.writers.images import ImageWriter
from mssr_torch.errors import InputError, SettingError, check_choice
from mssr_torch.inputs.sentinels import check_for_sentinels
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.roles import names_labels


def _read_netcdf(listing: Listing, options: ReadOptions) -> Data:
    return import_module(f"{__name__}.netcdf").read(listing, options)  # xarray is slow to import


_OF_ONE_FILE = {"npy": arrays.read_npy, "npz": arrays.read_npz, "idx": arrays.read_idx, "nifti": nifti.read}
_OF_MANY_FILES: dict[str, Callable[[Listing, ReadOptions], Data]] = {
    "images": images.read,
    "geotiff": geotiff.read,
    "netcdf": _read_netcdf,
    "zarr": _read_netcdf,
    "parquet": parquet.read,
}
FORMATS = ("auto", *_OF_ONE_FILE, *_OF_MANY_FILES, "table", "wide", "rows")
_SUFFIXES = {".npy": "npy", ".npz": "npz", ".nii": "nifti", ".gtiff": "images"} | {
    suffix: kind
    for kind, suffixes in (
        ("images", images.SUFFIXES),
        ("parquet", parquet.SUFFIXES),
        ("netcdf", (".nc", ".nc4", ".cdf", ".netcdf")),
        ("text", (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods", ".numbers")),
    )
    for suffix in suffixes
}
_SIGNATURES = dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"), "netcdf") | {b"PAR1": "parquet"}
_HDF5 = (".h5", ".hdf5", ".he5")
_HAVE_FLAGS = ("netcdf", "zarr", "geotiff", "parquet", "table")
# An option that the reader would pass over in silence is refused.
_OWNERS = {
    "select": ("netcdf", "zarr", "parquet", "table"),
    "stations": ("parquet", "table", "wide"),
    "limit": ("parquet", "table", "wide"),
    **{f"quality{rule}": _HAVE_FLAGS for rule in ("", "_keep", "_drop", "_min", "_max")},
}


def read_file(path: Path, options: ReadOptions, labels: Path | None = None) -> Data:
    """The surfaces in a file, a folder or the files of a pattern, with those of a separate ``labels`` file."""
    # Where the label file has columns to choose from, data.label names one of those.
    of_data = replace(options, label=None) if labels is not None and has_label_columns(labels, options) else options
    if options.samples == "places" and options.is_grouping:
        data = _read_stack(path, options, of_data)
    else:
        data = read_channels(lambda own: _read_one(path, own), of_data, path)
    if options.units is not None:
        if data.about.channels:
            raise SettingError("data.units", options.units, "nothing with channels, whose units the file must state")
        data = replace(data, about=replace(data.about, units=str(options.units)))
    if options.groups is not None and not data.is_stack:
        data = _with_groups(path, options, data)
    if options.scale is not None:
        data = scaled(data, options.scale)
    if options.angle not in (None, False):
        data = with_angles(data, options.angle)
    if options.subject_columns:
        data = with_subjects(path, options, data)
    elif options.adjust_for is not None:
        raise SettingError("data.adjust_for", options.adjust_for, "nothing here: it serves task=cluster")
    elif options.covariates is not None:
        data = with_covariates(read_file, path, options, data)
    if options.errors not in (None, "none"):
        data = with_errors(read_file, path, options, data)
    labels = labels or (find_label_file(path) if getattr(data.writer, "kind", None) == "idx" else None)
    if options.classes is not None and not data.is_stack:
        raise InputError("data.classes applies only to the labels of a stack, with data.samples=places")
    if labels is not None and not data.is_stack:
        data = replace(data, labels=read_labels(labels, data.names, options), label_name=labels.name)
    return data


def _with_groups(path: Path, options: ReadOptions, data: Data) -> Data:
    """``data.groups`` names what ``data.label`` or ``data.labels`` could: a column, a variable or a file."""
    if options.groups == "none":
        return replace(data, groups=np.arange(len(data)), group_name=None)
    file = Path(str(options.groups)).expanduser()
    if file.is_file():
        return replace(data, groups=read_labels(file, data.names, replace(options, label=None)), group_name="group")
    groups = read_channels(lambda own: _read_one(path, own), replace(options, label=options.groups), path).labels
    if groups is None or isinstance(data.writer, ImageWriter | GeoTiffWriter):
        raise SettingError(
            "data.groups", options.groups, "a column or variable of the data, a file like data.labels, or none"
        )
    return replace(data, groups=groups, group_name=str(options.groups))


def _read_stack(path: Path, options: ReadOptions, of_data: ReadOptions) -> Data:
    """A table turns its own places into curves. Any other series stays as it is, and its labels are read apart."""
    listing = Listing.of(path)
    kind = _detect(listing) if options.format == "auto" else options.format
    if kind in ("text", "table", "wide", "parquet") and options.stations is None:
        return read_channels(lambda own: _read_one(path, own), of_data, path)
    as_dates = replace(options, samples="dates", label=None, curves=None, season=None)
    return replace(read_channels(lambda own: _read_one(path, own), as_dates, path), is_stack=True, labels=None)


def _read_one(path: Path, options: ReadOptions) -> Data:
    check_choice("data.format", options.format, FORMATS)
    check_choice("data.samples", options.samples, ("auto", "dates", "places"))
    listing = Listing.of(path)
    kind = _detect(listing) if options.format == "auto" else options.format
    if options.missing_words and kind not in ("text", "table", "wide", "parquet"):
        raise SettingError("data.sentinel", options.sentinel, "a number or a list of numbers; words only in a table")
    if kind in _OF_MANY_FILES:
        kind, data = _read_many(kind, listing, options)
    elif len(listing.files) != 1:
        raise InputError(f"{path} is {len(listing.files)} files, but this format is read from one: name it")
    elif kind in _OF_ONE_FILE:
        data = _OF_ONE_FILE[kind](listing.files[0], options)
    else:
        kind, data = _read_sheet(kind, listing.files[0], options)
    for key, owners in _OWNERS.items():
        if getattr(options, key) is not None and kind not in owners:
            raise InputError(f"data.{key} does not apply to {path}, which is read as {kind}")
    if options.samples == "places" and not data.has_curves:
        raise InputError(
            f"data.samples=places fills only tables without data.stations; {path} is filled as {kind} maps"
        )
    if options.origin != "auto" and not (data.has_curves and kind in ("parquet", "table", "wide")):
        raise InputError(f"data.origin does not apply to {path}, which is not read as a table of curves")
    if not len(data):
        raise InputError(f"{path} holds no surfaces")
    if options.band is not None and kind not in ("images", "geotiff", "npy", "npz"):
        raise InputError(f"data.colour does not apply to {path}, which is read as {kind}")
    if options.is_listed and kind in ("images", "npy", "idx", "nifti", "wide", "rows"):
        raise InputError(f"{path} is read as {kind}, which has no variables to list")
    if options.dates == "none":
        data = replace(data, about=replace(data.about, times=None, time_doubt=None))
    if options.sentinel is None:
        are_pictures = kind in ("images", "idx", "nifti", "rows", "npy", "npz") or options.band is not None
        check_for_sentinels(data, str(path), "data.sentinel", are_pictures)
    return data


def holds_maps(path: Path) -> bool:
    """Whether the file or folder is of a format for maps, and no table or plain array."""
    return _detect(Listing.of(path)) in ("images", "geotiff", "netcdf", "zarr")


def _kind_of(path: Path) -> str | None:
    return "zarr" if is_zarr(path) else _SUFFIXES.get(bare_suffix(path))


def _detect(listing: Listing) -> str:
    if listing.folder is not None:
        found = [kind for kind in Counter(map(_kind_of, listing.files)) if kind in _OF_MANY_FILES]
        found = found or (["netcdf"] if any(bare_suffix(file) in _HDF5 for file in listing.files) else [])
        if len(found) > 1:
            raise InputError(f"{listing.path} holds {' and '.join(map(str, found))} files: choose with data.format")
        if found or len(listing.files) != 1:
            return str(found[0]) if found else _no_known_files(listing)
    path = listing.files[0]
    if kind := _kind_of(path):
        return kind
    start = read_bytes(path, 4)
    return "idx" if start[:2] == b"\0\0" and start[2:3] in arrays.IDX_TYPES else _SIGNATURES.get(start, "text")


def _no_known_files(listing: Listing) -> NoReturn:
    raise InputError(
        f"{listing.path} holds no images, GeoTIFF, NetCDF, Zarr or Parquet files; other formats are read from one"
    )


def _read_many(kind: str, listing: Listing, options: ReadOptions) -> tuple[str, Data]:
    wanted = "images" if kind == "geotiff" else kind
    files = [file for file in listing.files if _kind_of(file) == wanted]
    files = files or [file for file in listing.files if bare_suffix(file) in _HDF5] or listing.files
    tiffs = [file for file in files if file.suffix.lower() in geotiff.SUFFIXES and file != Path(str(options.mask))]
    if wanted == "images" and tiffs and (kind == "geotiff" or geotiff.is_geotiff(tiffs[0])):
        kind = "geotiff"
        files = tiffs
    listing, notes = listing.only(files, kind) if files else (listing, [])
    if not listing.files:
        _no_known_files(listing)
    data = _OF_MANY_FILES[kind](listing, options)
    return kind, replace(data, notes=notes + data.notes)


def _read_sheet(kind: str, path: Path, options: ReadOptions) -> tuple[str, Data]:
    if options.stations == "none":
        sheet = read_sheet(path, options, lambda sheet: True)
        if options.value is not None or one_station.has_a_time_and_a_value(sheet, options):
            body = Body.of(sheet, table.header_row(sheet, options))
            if one_station.moments_of(body, options) is not None:
                return "table", table.read(body, options)
        if (start := visits.header_of_visits(sheet, replace(options, id=None))) is not None:
            return "table", table.read(Body.of(sheet, start), replace(options, is_series=True))
        return "wide", wide.read_unplaced(sheet, options)
    stations = None if options.stations is None else StationList.read(options)
    shared = stations is not None and stations.path == path  # one workbook, with a sheet for each
    sheet = read_sheet(path, options, lambda sheet: not (shared and table.is_long(sheet, ReadOptions())))
    if kind != "rows" and one_station.has_a_time_and_a_value(sheet, options):
        return "table", table.read(Body.of(sheet, table.header_row(sheet, options)), options)
    wants_curves = options.samples == "places" or options.curves
    if kind == "wide" or (kind == "text" and options.value is None and options.image_shape is None):
        if stations is not None and (start := wide.header_of_stations(sheet, stations)) is not None:
            return "wide", wide.read_by_station(sheet, start, stations, options)
        if (start := wide.header_of_dates(sheet)) is not None:
            header = sheet.rows[start]
            is_placed = stations is not None or coordinate_names(header, options) is not None
            has_labels = options.is_grouping and (options.label is not None or any(map(names_labels, header)))
            if wants_curves or (options.samples == "auto" and (has_labels or not is_placed)):
                return "wide", wide_curves.read(sheet, start, options)
            return "wide", wide.read_by_date(sheet, start, stations, options)
        is_long = table.is_long(sheet, options) or visits.header_of_visits(sheet, options) is not None
        as_images = options.id is not None or options.label is not None
        if wide.has_a_date_a_row(sheet) and (kind == "wide" or not (as_images or is_long)):
            if wants_curves or (options.is_grouping and options.samples == "auto" and stations is None):
                return "wide", wide_curves.read_dated_rows(sheet, options)
            raise InputError(
                f"{path} has a date a row but no coordinates: give its stations' with data.stations=FILE, or say that "
                "there are none with data.stations=none; set data.value=COLUMN if it is of one station, "
                "data.samples=places if each column is a curve, or data.image_shape if its rows are images"
            )
    is_text = kind == "text" and options.image_shape is None
    start = visits.header_of_visits(sheet, options) if is_text else None
    may_be_wide = start is None and not table.is_long(sheet, replace(options, value=None))
    if (kind == "wide" or (is_text and may_be_wide)) and (
        top := wide_curves.header_of_curves(sheet, options)
    ) is not None:
        return "wide", wide_curves.read(sheet, top, options)
    if kind == "wide":
        raise InputError(f"{path} is no wide table: its header names no stations of data.stations, dates or times")
    if kind == "table" or (kind == "text" and table.is_long(sheet, options)):
        start = table.header_row(sheet, options)
    if start is not None:
        return "table", table.read(Body.of(sheet, start), options, stations)
    return "rows", rows.read(sheet, options)
