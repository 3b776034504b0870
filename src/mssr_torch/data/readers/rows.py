"""Text with one image or curve a row, perhaps with a label, and no header that gives an axis."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.arrays import declared_shape, stack
from mssr_torch.data.readers.headers import find_column
from mssr_torch.data.readers.labels import parse_labels
from mssr_torch.data.readers.numbers import looks_numeric, parse_numbers
from mssr_torch.data.readers.shapes import are_curves, is_square
from mssr_torch.data.readers.text import Sheet
from mssr_torch.data.writers.arrays import RowsWriter
from mssr_torch.errors import InputError
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.roles import normalise

# The rows that are looked at to tell what a table is.
SAMPLE_ROWS = 200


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


def _has_curves(header: list[str] | None, cells: np.ndarray, options: ReadOptions) -> bool:
    """A header has been looked at already, and names pixels."""
    if header is not None or options.curves is not None:
        return header is None and bool(options.curves)
    count = cells.shape[1]
    if not is_square(count) and not is_square(count - 1):
        return True
    texts = pd.Series(cells[:SAMPLE_ROWS, -(math.isqrt(count) ** 2) :].ravel()).str.replace(",", ".")
    return are_curves(pd.to_numeric(texts, errors="coerce").to_numpy(float).reshape(-1, math.isqrt(count) ** 2))


def _beside_curves(sheet: Sheet, cells: np.ndarray, options: ReadOptions) -> tuple[int | None, int | None]:
    """The columns of the ids and of the labels: at an end, and words or else whole numbers beside fractions."""
    are_whole = all(cell.lstrip("-").isdigit() or not cell[-1:].isdigit() for cell in cells[:SAMPLE_ROWS, 2:-1].ravel())
    ends = [k for k in (0, 1, cells.shape[1] - 1) if _could_be_labels(cells[:, k])]
    ends = [k for k in ends if k != 1 or 0 in ends]
    apart = [k for k in ends if not are_whole or not all(map(looks_numeric, cells[:, k]))]
    ids = 0 if 0 in apart and len(set(cells[:, 0])) == len(cells) else None
    if options.label is not None:
        label = _label_column(sheet, None, cells, False, options.label)
        return None if ids == label else ids, label
    labels = [k for k in apart if k != ids]
    if len(labels) > 1 or (not apart and ends and len(set(cells[:, ends[0]])) < len(set(cells[:, 2])) / 2):
        raise InputError(f"{sheet.path} may have a column of labels: set data.label=first, last or none")
    return ids, labels[0] if labels else None


def read(sheet: Sheet, options: ReadOptions) -> Data:
    header, cells, lines = _body(sheet)
    shape = declared_shape(options)

    def fits(count: int) -> bool:
        return count == (math.prod(shape) if shape else math.isqrt(count) ** 2)

    while not any(cells[:, -1]) and not fits(cells.shape[1]) and not (header and header[cells.shape[1] - 1]):
        cells = cells[:, :-1]  # a delimiter at the end of every line
    ids = None if options.id is None else find_column(header or [], options.id, "data.id", sheet.path)
    n_values = cells.shape[1] if ids is None else cells.shape[1] - 1
    notes = list(sheet.notes)
    if shape is None and _has_curves(header, cells, options):
        ids, label = _beside_curves(sheet, cells, options)
        shape = (cells.shape[1] - len({ids, label} - {None}),)
        notes.append(f"each row is read as a curve of {shape[0]} points; data.image_shape reads images")
    else:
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
        replace(options, image_shape=shape),
        RowsWriter(
            values,
            sheet.target(sheet.lines.index(lines[0]) - (1 if header else 0), mark, bool(header)),
            header and header[: cells.shape[1]],
            {k: cells[:, k] for k in (label, ids) if k is not None},
            np.array(lines),
        ),
        labels=None if label is None else parse_labels(cells[:, label].tolist()),
        ids=None if ids is None else cells[:, ids],
        notes=notes,
        label_name=None if label is None else header[label] if header else f"column {label + 1}",
    )
