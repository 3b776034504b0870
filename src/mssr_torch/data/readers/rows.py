"""Text with one image a row, perhaps with a label."""

import math

import numpy as np

from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers.arrays import declared_shape, stack
from mssr_torch.data.readers.headers import find_column, normalise
from mssr_torch.data.readers.labels import parse_labels
from mssr_torch.data.readers.numbers import looks_numeric, parse_numbers
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.writers.arrays import RowsForm
from mssr_torch.errors import InputError


def _body(sheet: Sheet) -> tuple[list[str] | None, np.ndarray, list[int]]:
    """The header if there is one, the (n, width) cells below it, and their lines."""

    def is_data(row: list[str]) -> bool:
        numeric = sum(looks_numeric(cell) for cell in row if cell)
        return len(row) > 2 and numeric > 0 and sum(map(bool, row)) - numeric <= min(2, numeric)

    start = next((k for k, row in enumerate(sheet.rows) if is_data(row)), None)
    if start is None:
        raise InputError(
            f"{sheet.path} has no rows of numbers; for a long table set data.id, data.coords and data.value"
        )
    width = sheet.width
    first = [cell for cell in sheet.rows[start] if cell]
    if len(first) > 3 and first[-3:] == [str(n) for n in range(len(first) - 3, len(first))] and first[0] == "0":
        start += 1  # a header that numbers the columns
    header = sheet.rows[start - 1] if start and sum(map(bool, sheet.rows[start - 1])) >= width - 2 else None
    body = [(line, row) for line, row in zip(sheet.lines[start:], sheet.rows[start:], strict=True) if row != header]
    body = [(line, row) for line, row in body if not (row[0].startswith("#") and len(row) != width)]
    for line, row in body:
        if len(row) < width or any(row[width:]):
            raise InputError(f"{sheet.path}, line {line}: {len(row)} values, where other rows have {width}")
    cells = np.array([row[:width] for _, row in body], dtype=object).reshape(len(body), width)
    return header, cells, [line for line, _ in body]


def _could_be_labels(column: np.ndarray) -> bool:
    labels = parse_labels(column.tolist())
    words = not all(map(looks_numeric, column))
    return words or (all(label is None or isinstance(label, int) for label in labels.tolist()) and len(set(column)) > 1)


def _label_column(
    sheet: Sheet, header: list[str] | None, cells: np.ndarray, spare: bool, wanted: str | None
) -> int | None:
    places = {"first": 0, "last": cells.shape[1] - 1, "none": None}
    if wanted in places:
        return places[wanted]
    if wanted is not None:
        return find_column(header or [], wanted, "data.label", sheet.path)
    named = [k for k, name in enumerate(header or []) if normalise(name) in ("label", "class", "target", "digit")]
    if named or not spare:
        return named[0] if named else None
    ends = [k for k in (0, cells.shape[1] - 1) if _could_be_labels(cells[:, k])]
    if len(ends) != 1:
        raise InputError(f"{sheet.path} has one column more than an image: set data.label=first or data.label=last")
    return ends[0]


def read(sheet: Sheet, options: ReadOptions) -> Collection:
    header, cells, lines = _body(sheet)
    shape = declared_shape(options)

    def fits(count: int) -> bool:
        return count == (math.prod(shape) if shape else math.isqrt(count) ** 2)

    while not any(cells[:, -1]) and not fits(cells.shape[1]) and not (header and header[cells.shape[1] - 1]):
        cells = cells[:, :-1]  # a delimiter at the end of every line
    ids = None if options.id is None else find_column(header or [], options.id, "data.id", sheet.path)
    n_values = cells.shape[1] if ids is None else cells.shape[1] - 1
    label = _label_column(sheet, header, cells, fits(n_values - 1), options.label)
    pixels = [k for k in range(cells.shape[1]) if k not in (label, ids)]
    if not fits(len(pixels)):
        raise InputError(
            f"{sheet.path} has {cells.shape[1]} values a row, which do not make {shape or 'a square image'}: set "
            "data.image_shape and data.label, or for a long table data.id, data.coords and data.value"
        )
    sheet.check_computed(lines, range(cells.shape[1]))
    values, mark = parse_numbers(
        cells[:, pixels],
        sheet.delimiter,
        options.decimal,
        lambda i, k: f"{sheet.path}, line {lines[i]}, value {pixels[k] + 1}",
    )
    return stack(
        values.reshape(-1, *(shape or [math.isqrt(len(pixels))] * 2)),
        sheet.path,
        options,
        RowsForm(
            values,
            sheet.target(sheet.lines.index(lines[0]) - (1 if header else 0), mark, bool(header)),
            header and header[: cells.shape[1]],
            {k: cells[:, k] for k in (label, ids) if k is not None},
            np.array(lines),
        ),
        labels=None if label is None else parse_labels(cells[:, label].tolist()),
        ids=None if ids is None else cells[:, ids],
        notes=sheet.notes,
    )
