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
# What gauges write for ice, a fault of the equipment, maintenance, and a seasonal or discontinued record.
NOT_AVAILABLE |= {"ice", "eqp", "mnt", "ssn", "dis"}
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _grouped(separator: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+"


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")).removeprefix("'")


def looks_numeric(cell: str) -> bool:
    return cell.casefold() in NOT_AVAILABLE or bool(_PLAIN.fullmatch(_tidy(cell).replace(",", ".")))


def holds_numbers(column: pd.Series) -> bool:
    """Whether most of what its first cells say is a number or marks a gap."""
    cells = [cell for cell in column.iloc[:200] if cell]
    return not cells or bool(np.mean([looks_numeric(cell) or bool(censoring(cell)) for cell in cells]) > 0.5)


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
    texts = pd.Series(distinct, dtype=object)
    is_missing = texts.str.casefold().isin(NOT_AVAILABLE)
    # pandas would drop a thousands separator wherever it stood, and read 1,2 as 12.
    separators = "[ '’" + ("," if mark == "." else ".") + "]"
    in_thousands = texts.str.fullmatch(_grouped(separators) + rf"({re.escape(mark)}\d*)?")
    texts = texts.where(~in_thousands, texts.str.replace(separators, "", regex=True))
    is_number = texts.str.fullmatch(_PLAIN.pattern.replace(r"\.", re.escape(mark)))
    for k in np.flatnonzero(~is_number & ~is_missing)[:1]:
        cell = distinct[k]
        if censoring(cell):
            raise InputError(
                f"{place(k)}: {cell!r} is beyond a limit, which only a long or wide table's readings may be"
            )
        raise InputError(
            f"{place(k)}: {cell!r} is not a number with the decimal mark {mark!r}; correct it, write NA or list it "
            "in data.sentinel if it means missing, or set data.decimal"
        )
    numbers = texts.where(is_number, "nan").str.replace(mark, ".").to_numpy(float)
    return numbers[codes].reshape(cells.shape), mark
