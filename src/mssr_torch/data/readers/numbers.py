"""Numbers as people type them."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from mssr_torch.data.readers.censored import censoring
from mssr_torch.errors import InputError, SettingError

NOT_AVAILABLE = {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "missing"}
NOT_AVAILABLE |= {".", "-", "--", "–", "—", "?", "\\n"}
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _grouped(separator: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+"


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")).removeprefix("'")


def looks_numeric(cell: str) -> bool:
    return cell.casefold() in NOT_AVAILABLE or bool(_PLAIN.fullmatch(_tidy(cell).replace(",", ".")))


def _decimal_mark(cells: list[str], delimiter: str, where: Callable[[int], str]) -> str:
    """One mark for the whole file, from the cells in which it cannot be a thousands separator."""
    doubtful: dict[str, int] = {}
    for k, cell in enumerate(cells):
        if (at := max(cell.rfind("."), cell.rfind(","))) >= 0 and cell.casefold() not in NOT_AVAILABLE:
            if not re.fullmatch(_grouped(re.escape(cell[at])), cell):
                return cell[at]
            doubtful.setdefault(cell[at], k)
    usual = "," if delimiter == ";" else "."
    for mark, k in doubtful.items():
        if mark != usual:
            raise InputError(f"{where(k)}: {cells[k]} may be a decimal or a thousand; set data.decimal=point or comma")
    return usual


def parse_heading(heading: list[str], below: list[str], delimiter: str, decimal: str | None, where: str) -> np.ndarray:
    """The numbers in columns' names. If 1,100 could be either, they have the decimal mark of the cells ``below``."""
    heading = list(map(_tidy, heading))
    marked = [cell for cell in heading if "," in cell or "." in cell]
    if not marked or not all(re.fullmatch(_grouped("[.,]"), cell) for cell in marked):
        return np.array([float(cell.replace(",", ".")) for cell in heading])
    cells = np.array([heading + list(filter(looks_numeric, below))], object)
    return parse_numbers(cells, delimiter, decimal, lambda *_: where)[0][0, : len(heading)]


def parse_numbers(
    cells: np.ndarray, delimiter: str, decimal: str | None, where: Callable[[int, int], str]
) -> tuple[np.ndarray, str]:
    """(rows, columns) text as floats with NaN where missing, and the decimal mark.

    ``where(row, column)`` describes a cell for messages.
    """
    if decimal is not None and decimal not in _MARKS:
        raise SettingError("data.decimal", decimal, "point or comma")
    codes, distinct = pd.factorize(cells.ravel())
    distinct = [_tidy(cell) for cell in distinct]

    def place(k: int) -> str:
        return where(*divmod(int((codes == k).argmax()), cells.shape[1]))

    mark = _MARKS[decimal] if decimal else _decimal_mark(distinct, delimiter, place)
    separators = "[ '’" + ("," if mark == "." else ".") + "]"
    with_thousands = re.compile(_grouped(separators) + rf"({re.escape(mark)}\d*)?")
    numbers = []
    for k, cell in enumerate(distinct):
        text = re.sub(separators, "", cell) if with_thousands.fullmatch(cell) else cell
        if text.casefold() in NOT_AVAILABLE:
            numbers.append(np.nan)
        elif (mark == "." or "." not in text) and _PLAIN.fullmatch(text := text.replace(mark, ".")):
            numbers.append(float(text))
        elif censoring(cell):
            raise InputError(
                f"{place(k)}: {cell!r} is beyond a limit, which only a long or wide table's readings may be"
            )
        else:
            raise InputError(
                f"{place(k)}: {cell!r} is not a number with the decimal mark {mark!r}; correct it, write NA or list it "
                "in data.sentinel if it means missing, or set data.decimal"
            )
    return np.array(numbers)[codes].reshape(cells.shape), mark
