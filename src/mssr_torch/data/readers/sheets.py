"""Any file of rows as a ``Sheet``."""

from collections.abc import Callable
from pathlib import Path

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import workbook
from mssr_torch.data.readers.text import Sheet
from mssr_torch.errors import InputError


def read_sheet(path: Path, options: ReadOptions, fits: Callable[[Sheet], bool] = lambda sheet: True) -> Sheet:
    """``fits`` tells the sheet of a workbook, where ``data.sheet`` does not."""
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    if path.suffix.lower() in (".xls", ".ods", ".xlsb", ".numbers"):
        raise InputError(f"{path} is a spreadsheet of a kind that is not read: save a copy as .xlsx or CSV")
    if path.suffix.lower() in workbook.SUFFIXES:
        return workbook.read_sheet(path, options.sheet, fits)
    return Sheet.read(path, options)
