"""Excel workbooks, through openpyxl: a sheet becomes the same rows of text as a CSV file."""

import datetime
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mssr_torch import limits
from mssr_torch.data.readers.bytes import check_archive
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.writers.sheets import Cell
from mssr_torch.errors import InputError, SettingError, require

SUFFIXES = (".xlsx", ".xlsm")


def read_sheet(path: Path, wanted: str | None, fits: Callable[[Sheet], bool] = lambda sheet: True) -> Sheet:
    """The sheet of that name, or else the only one that has rows and ``fits``."""
    openpyxl = require("openpyxl", "excel")
    try:
        check_archive(path, limits.MAX_WORKBOOK_BYTES)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            if wanted is not None and str(wanted) not in book.sheetnames:
                raise SettingError("data.sheet", wanted, f"a sheet of {path}: {', '.join(book.sheetnames)}")
            sheets = [_sheet(path, page) for page in book.worksheets if wanted is None or page.title == str(wanted)]
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
        raise InputError(f"{path} is not a whole Excel workbook ({error})") from error
    found = [sheet for sheet in sheets if sheet.rows and fits(sheet)]
    if len(found) > 1:
        raise InputError(f"{path} has the sheets {', '.join(str(s.title) for s in found)}: choose one with data.sheet")
    if not found:
        raise InputError(f"{path} has no sheet with the table that is needed")
    return found[0].checked()


def _sheet(path: Path, page: Any) -> Sheet:
    page.reset_dimensions()  # some programs state them wrongly
    numbered = [(line, list(map(_cell, row))) for line, row in enumerate(page.iter_rows(values_only=True), 1)]
    numbered = [(line, row) for line, row in numbered if any(row)]
    width = max((max(k + 1 for k, cell in enumerate(row) if cell) for _, row in numbered), default=0)
    rows = [(row + [""] * width)[:width] for _, row in numbered]
    return Sheet(path, rows, [line for line, _ in numbered], ",", [], page.title)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        text = value.isoformat().removesuffix("T00:00:00")
    elif isinstance(value, float) and not value.is_integer():
        text = f"{value:.16e}"  # which no one could take for thousands
    else:
        text = str(value).strip()
    cell = Cell(text)
    cell.value = value
    return cell
