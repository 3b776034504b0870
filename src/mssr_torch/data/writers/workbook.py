"""A copy of the input's workbook in which every cell stays where it is, so formulas and formats still hold."""

import datetime
import re
import warnings
import zipfile
from copy import copy
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd

from mssr_torch.data.writers.sheets import Cell, Edits, heading, is_formula
from mssr_torch.errors import require
from mssr_torch.files import atomic
from mssr_torch.limits import check_count

MAX_ROWS = 2**20
MAX_COLUMNS = 2**14
# A formula's cell as openpyxl writes it, without a value.
_FORMULA_CELL = re.compile(r'<c r="([A-Z]+\d+)"([^>]*)>(<f[^>]*/>|<f[^>]*>[^<]*</f>)<v ?(?:/>|></v>)</c>')


@dataclass(frozen=True)
class SheetTarget:
    """Gaps are filled in place. Further columns go to the right of the sheet's own, and further rows below them."""

    path: Path
    sheet: str
    header_row: int | None
    units_row: int | None = None

    def save(
        self, stem: Path, frame: pd.DataFrame, units: dict[str, str] | None = None, edits: Edits | None = None
    ) -> None:
        if edits is None:  # a table of its own
            book = require("openpyxl", "excel").Workbook()
            check_count(len(frame) + 2, MAX_ROWS, "rows in a sheet", "save the input as CSV")
            book.active.title = self.sheet
            for i, row in enumerate([*heading(frame, True, units), *frame.astype(object).to_numpy().tolist()], 1):
                for j, item in enumerate(row, 1):
                    _set(book.active.cell(i, j), item)
        else:
            book = self._load(data_only=False)
            self._edit(book[self.sheet], frame, units, edits)
        book.calculation.fullCalcOnLoad = True  # formulas may depend on what was filled
        saved = BytesIO()
        book.save(saved)
        with atomic(stem.with_suffix(".xlsx")) as path:
            self._restore_results(saved, book, path)

    def _load(self, data_only: bool) -> Any:
        with self.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            return require("openpyxl", "excel").load_workbook(file, data_only=data_only, rich_text=not data_only)

    def _edit(self, sheet: Any, frame: pd.DataFrame, units: dict[str, str] | None, edits: Edits) -> None:
        last_row, last_column = _used_corner(sheet)
        is_added = edits.lines == 0
        lines = np.where(is_added, last_row + is_added.cumsum(), edits.lines).tolist()
        check_count(max(lines), MAX_ROWS, "rows in a sheet", "save the input as CSV")
        check_count(last_column + frame.shape[1] - edits.n_columns, MAX_COLUMNS, "columns", "save the input as CSV")
        merged = {cell: area for area in sheet.merged_cells.ranges for cell in area.cells}
        names, *below = heading(frame, True, units)
        for k, name in enumerate(frame.columns):
            is_new = k >= edits.n_columns
            column = last_column + k - edits.n_columns + 1 if is_new else k + 1
            if is_new and self.header_row is not None:
                _set(sheet.cell(self.header_row, column), names[k])
            if is_new and self.units_row is not None and below:
                _set(sheet.cell(self.units_row, column), below[0][k])
            items = frame.iloc[:, k].astype(object).tolist()
            model = sheet.cell(int(edits.lines.max()), column)
            for i in range(len(frame)) if is_new else np.flatnonzero(is_added | edits.changed.get(name, False)):
                if (area := merged.get((lines[i], column))) is not None and area in sheet.merged_cells.ranges:
                    sheet.unmerge_cells(str(area))
                cell = sheet.cell(lines[i], column)
                if is_added[i] and model.has_style:
                    cell._style = copy(model._style)
                _set(cell, items[i])

    def _restore_results(self, saved: BytesIO, book: Any, target: Path) -> None:
        """openpyxl drops what each formula came to, without which only a spreadsheet could read its cell."""
        results = None
        sheets = {sheet.path.lstrip("/"): sheet.title for sheet in book.worksheets}
        with zipfile.ZipFile(saved) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                content = old.read(name)
                if name in sheets and _FORMULA_CELL.search(text := content.decode()):
                    results = results or self._load(data_only=True)
                    content = _FORMULA_CELL.sub(partial(_with_result, results[sheets[name]]), text).encode()
                new.writestr(name, content)


def _used_corner(sheet: Any) -> tuple[int, int]:
    """The last row and column that hold a value or part of a merged cell. Formats may reach much further."""
    used = [place for place, cell in sheet._cells.items() if cell.value is not None]
    used += [(area.max_row, area.max_col) for area in sheet.merged_cells.ranges]
    return max(row for row, _ in used), max(column for _, column in used)


def _set(cell: Any, item: Any) -> None:
    """Text is never a formula."""
    value = item.value if isinstance(item, Cell) else None if pd.isna(item) or item == "" else item
    cell.value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        cell.data_type = "s"
        cell.quotePrefix = is_formula(value)


def _with_result(results: Any, match: re.Match[str]) -> str:
    place, attributes, formula = match.groups()
    cell = results[place]
    value = cell.value
    if value is None and cell.data_type == "n":
        return match[0]
    kind = "n"
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        value = require("openpyxl.utils.datetime", "excel").to_excel(value, results.parent.epoch)
    elif isinstance(value, bool):
        kind = "b"
        value = int(value)
    elif value is None or isinstance(value, str):
        kind = "e" if cell.data_type == "e" else "str"
        value = escape(value or "")
    attributes = re.sub(r' t="\w*"', "", attributes)
    return f'<c r="{place}"{attributes} t="{kind}">{formula}<v>{value}</v></c>'
