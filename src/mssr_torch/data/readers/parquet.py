"""A long table in a Parquet file, or in a folder of them."""

from dataclasses import replace
from typing import Any

import pandas as pd

from mssr_torch import limits
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import table
from mssr_torch.data.readers.bytes import check_size
from mssr_torch.data.readers.headers import Body
from mssr_torch.data.readers.listing import Listing
from mssr_torch.data.readers.stations import StationList
from mssr_torch.data.writers.sheets import ParquetTarget
from mssr_torch.errors import InputError, require
from mssr_torch.surfaces import Data

SUFFIXES = (".parquet", ".pq")


def read(listing: Listing, options: ReadOptions) -> Data:
    arrow = require("pyarrow", "parquet")
    path = listing.path
    limits.check_count(len(listing.files), limits.MAX_OPENED_FILES, f"files in {path}", "name fewer")
    # Types that can be empty keep large integers exact when rows are added.
    nullable = {arrow.from_numpy_dtype(name.lower()): name for n in (8, 16, 32, 64) for name in (f"Int{n}", f"UInt{n}")}
    nullable = {kind: pd.api.types.pandas_dtype(name) for kind, name in (nullable | {arrow.bool_(): "boolean"}).items()}
    try:
        files = _dataset(listing)
        check_size(8 * files.count_rows() * len(files.schema), path)
        frame = files.to_table().to_pandas(types_mapper=nullable.get)
    except InputError:
        raise
    except (OSError, ValueError, arrow.ArrowException) as error:
        raise InputError(f"{path} is not a whole Parquet table ({error})") from error
    frame = frame.reset_index(drop=not any(frame.index.names)).rename(columns=str)
    if frame.empty:
        raise InputError(f"{path} has no rows")
    partitions = tuple(part.partition("=")[0] for part in listing.name(listing.files[0]).parts[:-1] if "=" in part)
    options = replace(options, is_series=True, stations=None) if options.stations == "none" else options
    stations = None if options.stations is None else StationList.read(options)
    return table.read(Body(frame, path, ParquetTarget(partitions, files.schema)), options, stations)


def _dataset(listing: Listing) -> Any:
    """The files as one table, with the columns of all of them, and those that their folders' names give."""
    arrow = require("pyarrow", "parquet")
    datasets = require("pyarrow.dataset", "parquet")
    paths = list(map(str, listing.files))
    below = {"partitioning": "hive", "partition_base_dir": str(listing.folder)} if listing.folder else {}
    files = datasets.dataset(paths, format="parquet", **below)
    schemas = [files.schema, *(part.physical_schema for part in files.get_fragments())]
    schema = arrow.unify_schemas(schemas, promote_options="permissive")
    folders = {part.partition("=") for file in listing.files for part in listing.name(file).parts[:-1]}
    for name in {name for name, _, value in folders if value.isdecimal() and value != str(int(value))}:
        schema = schema.set(schema.get_field_index(name), arrow.field(name, arrow.string()))  # it keeps its zeros
    return datasets.dataset(paths, schema, format="parquet", **below)
