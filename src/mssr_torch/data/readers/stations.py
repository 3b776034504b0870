"""Station coordinates in a file of their own."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.headers import MAX_PREAMBLE, Body, coordinate_names
from mssr_torch.data.readers.sheets import read_sheet
from mssr_torch.data.readers.text import Sheet
from mssr_torch.errors import InputError
from mssr_torch.surfaces import Surfaces


@dataclass(frozen=True)
class StationList:
    path: Path
    coords: list[str]
    points: np.ndarray  # (k, dim)
    keys: dict[str, list[str]]  # the other columns, any of which may name the stations

    @classmethod
    def read(cls, options: ReadOptions) -> "StationList":
        path = Path(str(options.stations))
        options = replace(options, sheet=None, delimiter=None)

        def header_row(sheet: Sheet) -> int | None:
            return next((k for k, row in enumerate(sheet.rows[:MAX_PREAMBLE]) if coordinate_names(row, options)), None)

        sheet = read_sheet(path, options, lambda sheet: header_row(sheet) is not None)
        if (start := header_row(sheet)) is None:
            raise InputError(
                f"{path} has the columns {', '.join(sheet.rows[0])}: name the coordinates with data.coords"
            )
        body = Body.of(sheet, start)
        coords = coordinate_names(body.frame.columns, options) or []
        body.take_units(coords)
        keys = {name: body.frame[name].tolist() for name in body.frame.columns if name not in coords}
        return cls(path, coords, body.numbers(coords, options), keys)

    def column(self, name: str) -> Surfaces | None:
        """A column of numbers as one surface, if there is one of that name."""
        if name not in self.keys:
            return None
        values = pd.to_numeric(pd.Series(self.keys[name]).replace("", np.nan), errors="coerce").to_numpy(float)
        for k in np.flatnonzero(np.isnan(values) & ~np.isin(self.keys[name], ("", "NA", "NaN", "nan")))[:1]:
            raise InputError(f"the column {name} of {self.path} must hold numbers, not {self.keys[name][k]!r}")
        is_placed = np.isfinite(self.points).all(1)
        return Surfaces(self.points[is_placed], values[is_placed], n_surfaces=1)

    def rows(self, names: Iterable[object]) -> np.ndarray:
        """The row of each name, or -1, by the column that knows the most of them."""
        names = list(names)
        best = None
        for keys in self.keys.values():
            for tidy in (str, _loosely):
                row = {tidy(key): k for k, key in enumerate(keys) if key}
                found = np.array([row.get(tidy(name), -1) for name in names], int)
                if best is None or (found >= 0).sum() > (best[0] >= 0).sum():
                    best = found, [row.get(tidy(key), k) for k, key in enumerate(keys)], keys
        if best is None:
            raise InputError(f"{self.path} has no column that names the stations")
        found, last, keys = best
        moved = np.isin(last, found) & ~np.isclose(self.points, self.points[last], 0, 0, equal_nan=True).all(1)
        if moved.any():
            raise InputError(f"{self.path} gives the station {keys[moved.argmax()]} two places")
        return found


def _loosely(name: object) -> str:
    """Spreadsheets drop leading zeros, and R puts an X before a number."""
    text = str(name).strip().casefold()
    return str(int(number)) if (number := text.removeprefix("x").removesuffix(".0")).isdecimal() else text
