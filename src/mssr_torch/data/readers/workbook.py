"""Excel workbooks, through openpyxl: a sheet becomes the same rows of text as a CSV file."""

import re
import warnings
import zipfile
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import Any

from mssr_torch import limits
from mssr_torch.data.readers.bytes import check_archive
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.writers.sheets import Cell
from mssr_torch.errors import InputError, SettingError, require
from mssr_torch.surfaces.dates import looks_like_date

SUFFIXES = (".xlsx", ".xlsm")


def read_sheet(path: Path, wanted: str | None, fits: Callable[[Sheet], bool] = lambda sheet: True) -> Sheet:
    """The sheet of that name, or else the only one that has rows and ``fits``."""
    try:
        check_archive(path, limits.MAX_WORKBOOK_BYTES)
        with warnings.catch_warnings(action="ignore"):
            sheets = _sheets(path, wanted)
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
        raise InputError(f"{path} is not a whole Excel workbook ({error})") from error
    found = [sheet for sheet in sheets if sheet.rows and fits(sheet)]
    if len(found) > 1:
        raise InputError(f"{path} has the sheets {', '.join(str(s.title) for s in found)}: choose one with data.sheet")
    if not found:
        raise InputError(f"{path} has no sheet with the table that is needed")
    return found[0].checked()


def _sheets(path: Path, wanted: str | None) -> list[Sheet]:
    """Merged cells and formulas each take a slower reading, so that is done only for a workbook that has any."""
    load = require("openpyxl", "excel").load_workbook
    with zipfile.ZipFile(path) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "sheet" in name.lower())
        tags = {tag for part in parts for tag in re.findall(rb"<(?:\w+:)?(mergeCell|f)[ >]", part)}
    content = path.read_bytes()
    book = load(BytesIO(content), read_only=b"mergeCell" not in tags, data_only=True)
    formulas = load(BytesIO(content), read_only=True) if b"f" in tags else None
    if wanted is not None and str(wanted) not in book.sheetnames:
        raise SettingError("data.sheet", wanted, f"a sheet of {path}: {', '.join(book.sheetnames)}")
    pages = [page for page in book.worksheets if wanted is None or page.title == str(wanted)]
    return [_sheet(path, page, formulas and formulas[page.title]) for page in pages]


def _cells(page: Any) -> dict[tuple[int, int], Any]:
    """The cells that the file holds, by their line from 1 and their column from 0."""
    if not hasattr(page, "reset_dimensions"):
        return {(line, column - 1): cell for (line, column), cell in page._cells.items()}
    page.reset_dimensions()  # some programs state them wrongly
    return {(cell.row, cell.column - 1): cell for row in page.iter_rows() for cell in row if hasattr(cell, "row")}


def _sheet(path: Path, page: Any, formulas: Any) -> Sheet:
    cells = _cells(page)
    texts = {place: text for place, cell in cells.items() if cell.value is not None and (text := Cell.of(cell.value))}
    lines = sorted({line for line, _ in texts})
    for area in page.merged_cells.ranges if hasattr(page, "merged_cells") else ():
        first = texts.get((area.min_row, area.min_col - 1))
        if first and (looks_like_date(first) or area.min_row > lines[0]):  # it stands for each of its rows
            texts |= {(line, area.min_col - 1): first for line in range(area.min_row, area.max_row + 1)}
    width = 1 + max((column for _, column in texts), default=-1)
    rows = [[texts.get((line, column), "") for column in range(width)] for line in lines]
    return Sheet(path, rows, lines, ",", [], page.title, {} if formulas is None else _uncomputed(cells, formulas))


def _uncomputed(results: dict[tuple[int, int], Any], page: Any) -> dict[tuple[int, int], str]:
    """The formulas that were never computed. Some libraries save no result for those, and others save zero for all."""
    formulas = {place: cell.coordinate for place, cell in _cells(page).items() if cell.data_type == "f"}
    if page.parent.calculation.fullCalcOnLoad and all(results[place].value == 0 for place in formulas):
        return formulas
    return {at: name for at, name in formulas.items() if results[at].value is None and results[at].data_type == "n"}
