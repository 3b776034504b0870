"""A wide table, reshaped to one reading a row and then read as any long table is."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.headers import Body
from mssr_torch.data.writers.names import unused_name
from mssr_torch.data.writers.tables import WideWriter
from mssr_torch.errors import InputError
from mssr_torch.inputs.sentinels import is_sentinel
from mssr_torch.inputs.tables import from_table
from mssr_torch.surfaces import Data, Stations


def read_reshaped(
    body: Body, names: list[str], by_row: bool, places: pd.DataFrame, coords: list[str], options: ReadOptions
) -> Data:
    """The surfaces in the columns ``names``, numbered from 0.

    Args:
        by_row: whether each row is a surface. Otherwise each of those columns is.
        places: a row for each point of a surface, with its ``coords`` and perhaps the name of its station.
    """
    stored, cells = body.read_numbers(names, names, options)
    values = np.where(is_sentinel(stored, options.codes), np.nan, stored)
    values = values if by_row else values.T
    placed = np.flatnonzero(places[coords].notna().all(axis=1))
    if not len(placed):
        raise InputError("no station has coordinates")
    if unplaced := len(places) - len(placed):
        body.notes.append(f"{unplaced} stations have no coordinates, and are left as they are")

    surface, value = unused_name("surface", places), unused_name("value", places)
    long = places.take(np.tile(placed, len(values)))
    long[surface] = np.arange(len(values)).repeat(len(placed))
    long[value] = values[:, placed].ravel()
    data = from_table(long, {"id": surface, "coords": coords, "value": value}, [], options.known_stations)

    sites = np.full((len(places), len(coords)), np.nan)
    sites[placed] = data.form.table.points[: len(placed)]
    writer = WideWriter(
        body.frame, names, by_row, cells, values, Stations.of(sites), body.target, body.units, body.frame.shape[1]
    )
    return Data(
        data.source, replace(data.about, variable=None, censored=body.censored), writer=writer, notes=body.notes
    )
