"""Filled tables, long and wide."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from mssr_torch.data.writers.axis import CurveAxis
from mssr_torch.data.writers.filled import INTERVAL, Filled, Parts
from mssr_torch.data.writers.names import unused_name
from mssr_torch.data.writers.sheets import Edits, Target
from mssr_torch.surfaces import Data, Stations
from mssr_torch.surfaces.tables import Table, long_table

# Curves follow a schedule if they are read at this share of their distinct points, and are then filled at all of them.
MIN_SCHEDULED = 0.1
# Others are filled at up to this many, which is enough to draw any of them.
MAX_ADDED_POINTS = 250


@dataclass(frozen=True)
class TableWriter:
    frame: pd.DataFrame  # all the input's rows, by their lines; 0 for the rows of absent dates
    used: np.ndarray  # (k,) the positions of those that were selected
    readings: np.ndarray  # (k,) their values, NaN where blank or rejected
    table: Table
    target: Target
    units: dict[str, str] | None
    n_columns: int  # the input's own. Those after them give its stations' coordinates
    id_option: Any  # what ``data.id`` would have to be, to find the same surfaces
    axis: CurveAxis | None = None  # if the surfaces are curves

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        self.write_channels(folder, [(data, filled)])

    def write_channels(self, folder: Path, parts: Parts) -> None:
        """The input's rows in their order, and then those that it lacked. The input's cells stay as they are.

        Channels are columns of the same rows, or rows of the same column.
        """
        forms: list[Any] = [data.writer for data, _ in parts]
        frame = self.frame
        values = list(dict.fromkeys(f.table.columns["value"] for f in forms))
        marks = {value: unused_name((f"{value}_" if len(values) > 1 else "") + "imputed", frame) for value in values}
        spreads = {value: unused_name(f"{value}_std", frame) for value in values}
        levels = dict(zip(("lower", "upper"), INTERVAL, strict=True)) if self.axis else {}
        levels |= {f"q{level:g}": level for level in parts[0][1].asked}
        ends = {value: {unused_name(f"{value}_{end}", frame): own for end, own in levels.items()} for value in values}
        tables = [form._completed(*part, spreads, ends, marks) for form, part in zip(forms, parts, strict=True)]
        table = pd.concat(tables) if len(values) == 1 else tables[0]
        for value, other in zip(values[1:], tables[1:], strict=False):
            names = (value, spreads[value], *ends[value], marks[value])
            table = table.assign(**{name: other[name].array for name in names})
        if len(rest := frame.take(np.setdiff1d(np.arange(len(frame)), np.concatenate([f.used for f in forms])))):
            rest = rest.astype({value: table[value].dtype for value in values if rest[value].dtype != object})
            blanks = dict.fromkeys(spreads.values(), np.nan) | dict.fromkeys(marks.values(), False)
            table = pd.concat([table, rest.assign(**blanks)])
        table = table.take(np.where(table.index > 0, table.index, np.inf).argsort(kind="stable"))
        units = self.units and self.units | {
            name: self.units.get(value, "") for value in values for name in (spreads[value], *ends[value])
        }
        edits = Edits(
            table.index.to_numpy(), self.n_columns, {value: table[marks[value]].to_numpy() for value in values}
        )
        self.target.save(folder / "filled", table.reset_index(drop=True), units, edits)

    def _completed(
        self,
        data: Data,
        filled: Filled,
        spreads: dict[str, str],
        ends: dict[str, dict[str, float]],
        marks: dict[str, str],
    ) -> pd.DataFrame:
        frame = self.frame.reset_index(drop=True)
        value = self.table.columns["value"]
        mean, std, observed = (layer.numpy().ravel() for layer in filled.take(torch.arange(len(data))))
        u = len(data.source.sites)
        site = self.table.cells % u
        added = np.setdiff1d(np.arange(len(mean)), self.table.index * u + site)
        keys = [(site, added % u), (self.table.index, added // u)]
        if self.axis is not None and len(site) < MIN_SCHEDULED * len(mean):
            added = added[np.isin(added % u, np.linspace(0, u - 1, MAX_ADDED_POINTS).round())]
            keys = [(self.table.index, added // u)]  # a point that is read once has no traits of its own
        elif self.axis is not None:
            keys.reverse()
        cell = np.concatenate([self.table.index * u + site, added])

        own = frame.take(self.used).reset_index(drop=True)
        further = _inherited(own, keys)
        if self.axis is not None and len(added):
            name = self.axis.name
            positions = data.source.sites.numpy()[added % u, 0]
            further[name] = pd.Series(self.axis.spelled(own[name].to_numpy(), positions, added // u)).infer_objects()
            if pd.api.types.is_numeric_dtype(own[name]):
                further[name] = further[name].astype(own[name].dtype)
        table = pd.concat([own, further], ignore_index=True)
        blank = np.concatenate([np.isnan(self.readings), np.ones(len(added), bool)])
        imputed = (blank | ~observed[cell]) & ~np.isnan(mean[cell])
        dtype = object if own[value].dtype == object else np.result_type(mean.dtype, self.readings.dtype)
        given = np.concatenate([own[value].to_numpy(dtype, na_value=np.nan), np.full(len(added), np.nan, dtype)])
        table[value] = np.where(imputed, mean[cell].astype(dtype), given)
        table.index = np.concatenate([self.frame.index[self.used], np.zeros(len(added), int)])
        table[spreads[value]] = std[cell]
        quantiles = filled.quantiles(torch.arange(len(data)), list(ends[value].values()))
        for name, quantile in zip(ends[value], quantiles, strict=True):
            table[name] = np.where(imputed, quantile.numpy().ravel()[cell], np.nan)
        table[marks[value]] = imputed
        times = data.about.times
        if times is not None and (self.frame.index == 0).any():  # the new rows go in the order of their dates
            return table.take(np.lexsort((cell, times.days[cell // u])))
        return table.take(cell.argsort(kind="stable"))

    def write_grid(self, folder: Path, ids: np.ndarray, points: np.ndarray, mean: np.ndarray, std: np.ndarray) -> None:
        """Every surface at (q, dim) points, from (n, q) estimates."""
        columns = self.table.columns
        fields = {columns["value"]: mean, f"{columns['value']}_std": std}
        table = long_table(columns, ids, points, fields)
        if (axis := self.axis) is not None:
            cells = self.frame[axis.name].iloc[self.used].to_numpy()
            table[axis.name] = axis.spelled(cells, table[axis.name].to_numpy(), np.arange(len(ids)).repeat(len(points)))
        self.target.save(folder / "grid", table)


def _inherited(rows: pd.DataFrame, keys: list[tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """Added rows, which take what belongs to their station, such as its name, or to their surface.

    Each of ``keys`` numbers the groups of ``rows``, and those of the added rows.
    """
    columns: dict[Any, pd.Series] = {}
    for name, column in rows.items():
        try:
            codes = pd.factorize(column)[0]
        except TypeError:  # lists
            codes = pd.factorize(column.map(repr))[0]
        source = np.full(len(keys[0][1]), -1)
        for group, wanted in keys:
            first = np.unique(group, return_index=True)[1]
            if (codes == codes[first][group]).all():
                source = first[wanted]
                break
        columns[name] = column.reindex(source).reset_index(drop=True)
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class WideWriter:
    frame: pd.DataFrame
    names: list[str]  # the columns of values
    by_row: bool  # whether a row is a surface, or a station
    stored: np.ndarray  # (rows, columns) the numbers in those columns, and the text of any beyond a limit
    readings: np.ndarray  # (n, points) with NaN in the gaps
    places: Stations  # where a model has those points
    target: Target
    units: dict[str, str] | None
    n_columns: int  # the input's own. Those after them are absent dates

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        """Three tables of the input's shape."""
        layers = filled.layers(self.places, np.arange(len(data)), self.readings)
        mean, std, imputed = (layer if self.by_row else layer.T for layer in layers)
        tables = {"filled": np.where(imputed, mean, self.stored), "std": std, "imputed": imputed}
        for name, values in tables.items():
            block = pd.DataFrame(values, columns=pd.Index(self.names, dtype=object))
            others = self.frame.drop(columns=self.names).reset_index(drop=True)
            table = pd.concat([others, block], axis=1)[self.frame.columns]
            table.columns = self.frame.columns
            changed = imputed if name == "filled" else np.ones_like(imputed)
            edits = Edits(self.frame.index.to_numpy(), self.n_columns, dict(zip(self.names, changed.T, strict=True)))
            self.target.save(folder / name, table, None if name == "imputed" else self.units, edits)
