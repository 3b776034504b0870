"""Delimited text as people save it: the one place that decodes and splits it."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import webencodings

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.bytes import read_bytes
from mssr_torch.data.writers.sheets import Target, TextTarget
from mssr_torch.data.writers.workbook import SheetTarget
from mssr_torch.errors import InputError, SettingError

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
_SUMMARIES = ("total", "totals", "grand total", "sum", "average")


def decode(content: bytes, path: Path, encoding: str | None) -> str:
    """The text: in the encoding that its byte-order mark names, or else in the given one, or else in UTF-8."""
    try:
        given = webencodings.Encoding("given", codecs.lookup(str(encoding or "utf-8")))
    except LookupError as error:
        raise SettingError("data.encoding", encoding, "an encoding such as utf-8, cp1252 or shift_jis") from error
    remedy = "set data.encoding (cp1252 for Western Windows, cp1251, utf-16-le, …), or save it as UTF-8"
    remedy += ". If it is compressed, end its name in .gz, .bz2, .xz or .zip"
    try:
        text = webencodings.decode(content, given, errors="strict")[0]
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not {encoding or 'UTF-8'} text; {remedy}") from error
    if "\0" in text:
        raise InputError(f"{path} is neither text nor a format that is known: set data.format, or {remedy}")
    return text


def _split(text: str, delimiter: str) -> Any:
    source = io.StringIO(text.replace("\t", " ") if delimiter == " " else text, newline=None)
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True)


def _trimmed(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row]


def _detect_delimiter(text: str) -> str:
    """The delimiter that splits the most lines into equally many cells. Spaces are the last resort."""
    text = re.sub(r'"[^"\n]*"', "x", text[: 2**20])  # what is quoted parts nothing

    def agreement(delimiter: str) -> float:
        try:
            widths = [len(row) for row in islice(_split(text, delimiter), 200) if any(_trimmed(row))]
        except csv.Error:
            return 0
        width, count = max(Counter(w for w in widths if w > 1).items(), key=lambda item: item[::-1], default=(1, 0))
        return count / len(widths) if width > 1 else 0

    scores = {delimiter: agreement(delimiter) for delimiter in DELIMITERS.values()}
    # Decimal commas split lines evenly too, so a comma wins only if nothing before it comes close.
    return next((d for d, score in scores.items() if score > 0.6 * max(scores.values())), ",")


def _with_whole_header(rows: list[list[str]]) -> list[list[str]]:
    """R gives the column of row names no heading, so its header is one cell short."""
    header, *body = rows
    is_short = len(body) > 1 and len(header) > 1 and all(len(row) == len(header) + 1 for row in body)
    has_row_names = is_short and len({row[0] for row in body}) == len(body) and any(row[-1] for row in body)
    is_text = not any(re.fullmatch(r"[-+.\d]*", cell) for cell in header)
    return [["", *header], *body] if has_row_names and is_text else rows


@dataclass(frozen=True)
class Sheet:
    """The non-empty rows of a text file, as trimmed cells."""

    path: Path
    rows: list[list[str]]
    lines: list[int]  # where each row ends in the file, from 1
    delimiter: str
    notes: list[str]
    title: str | None = None  # in a workbook
    uncomputed: dict[tuple[int, int], str] = field(default_factory=dict)  # by line and column: formulas with no result

    @classmethod
    def read(cls, path: Path, options: ReadOptions) -> "Sheet":
        text = decode(read_bytes(path), path, options.encoding)
        text = unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a"))
        delimiter = DELIMITERS.get(options.delimiter, options.delimiter) or _detect_delimiter(text)
        if not isinstance(delimiter, str) or len(delimiter) != 1:
            raise SettingError("data.delimiter", delimiter, f"one character, or {', '.join(DELIMITERS)}")
        reader = _split(text, delimiter)
        rows = []
        lines = []
        try:
            for row in map(_trimmed, reader):
                if any(row):
                    rows.append([cell for cell in row if cell] if delimiter == " " else row)
                    lines.append(reader.line_num)
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}; is a quote left open?") from error
        if not rows:
            raise InputError(f"{path} is empty")
        if any(row[0].casefold() == "@data" for row in rows[:1000]):
            raise InputError(f"{path} is in the .ts or .arff format, which is not read: save it as CSV or .npy")
        return cls(path, _with_whole_header(rows), lines, delimiter, []).checked()

    def checked(self) -> "Sheet":
        path = self.path
        rows = self.rows
        lines = self.lines
        if len(rows) > 2 and rows[-1][0].casefold() in _SUMMARIES and all(row[0] != rows[-1][0] for row in rows[:-1]):
            raise InputError(f"{path}, line {lines[-1]}: {rows[-1][0]!r} looks like a summary row; delete or rename it")
        return self

    def check_computed(self, lines: Iterable[int], columns: Iterable[int]) -> None:
        """Stop at a formula among these cells whose result the workbook does not hold: it is no gap."""
        lines = set(lines)
        columns = set(columns)
        for (line, column), place in self.uncomputed.items():
            if line in lines and column in columns:
                raise InputError(
                    f"{self.path}, sheet {self.title}, cell {place}: this formula has no saved result. Open the "
                    "workbook in a spreadsheet program and save it, which computes its formulas"
                )

    def target(self, start: int, decimal: str = ".", header: bool = True, units_line: int | None = None) -> Target:
        """What writes a table in the place of the one that begins at this row."""
        if self.title is None:
            return TextTarget(self.delimiter, decimal, header)
        return SheetTarget(self.path, self.title, self.lines[start] if header else None, units_line)

    @property
    def width(self) -> int:
        """The commonest number of cells in a row."""
        return max(Counter(map(len, self.rows)).items(), key=lambda item: item[::-1])[0]
