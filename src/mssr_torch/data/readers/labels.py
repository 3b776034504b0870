"""Labels: as text in a file, or in a file of their own."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import arrays
from mssr_torch.data.readers.bytes import bare_suffix, read_bytes
from mssr_torch.data.readers.headers import find_column
from mssr_torch.data.readers.sheets import read_sheet
from mssr_torch.data.readers.text import Sheet
from mssr_torch.errors import InputError
from mssr_torch.surfaces.roles import names_a_subject, names_labels, normalise


def parse_labels(cells: Sequence[str]) -> np.ndarray:
    """Whole numbers if all are plainly such, else text. An empty cell or NA means no label."""
    names = [None if cell.casefold() in ("", "na", "n/a", "nan", "#n/a", "null") else cell for cell in cells]
    if all(name is None or re.fullmatch(r"-?(0|[1-9]\d{0,17})([.,]0+)?", name) for name in names):
        numbers = [None if name is None else int(re.split("[.,]", name)[0]) for name in names]
        return np.array(numbers, dtype=object if None in numbers else np.int64)
    return np.array([None if name == "-1" else name for name in names], dtype=object)


def find_label_file(images: Path) -> Path | None:
    """The labels beside an IDX file named as MNIST's are."""
    sibling = images.with_name(images.name.replace("images", "labels").replace("idx3", "idx1"))
    return sibling if "images" in images.name and sibling.exists() else None


def has_label_columns(path: Path, options: ReadOptions) -> bool:
    """Whether it is a table in which ``data.label`` names a column."""
    if options.label is None or not path.is_file() or bare_suffix(path) == ".npy" or read_bytes(path, 2) == b"\0\0":
        return False
    header = read_sheet(path, ReadOptions(encoding=options.encoding)).rows[0]
    return normalise(options.label) in map(normalise, header)


def read_labels(path: Path, ids: np.ndarray, options: ReadOptions) -> np.ndarray:
    """(n,) labels from ``.npy``, IDX, or text with a label a line or a table of ids and labels."""
    if not path.is_file():
        raise InputError(f"the label file {path} does not exist")
    if bare_suffix(path) == ".npy":
        labels = np.array(arrays.load_npy(path)).ravel()
    elif read_bytes(path, 2) == b"\0\0":
        labels = arrays.load_idx(path).astype(np.int64).ravel()
    else:
        sheet = read_sheet(path, ReadOptions(encoding=options.encoding))
        if sheet.width == 2:
            return _by_id(sheet, ids, 0, 1)
        if sheet.width > 2 and (at := _id_column(sheet, ids)) is not None:
            return _by_id(sheet, ids, at, _label_column(sheet, at, options))
        if sheet.width > 2 and sheet.delimiter != " ":
            raise InputError(f"{path} has several columns, but none holds the surfaces' ids, such as {ids[0]}")
        cells = [" ".join(row) for row in sheet.rows]
        has_header = len(cells) == len(ids) + 1 and cells[0] not in cells[1:]
        labels = parse_labels(cells[has_header:])
    if len(labels) != len(ids):
        raise InputError(f"{path} has {len(labels)} labels for {len(ids)} surfaces")
    return labels


def _id_column(sheet: Sheet, ids: np.ndarray) -> int | None:
    """The column that holds the most of the ids, if that is most of its cells."""
    known = set(map(str, ids))
    found = [len(known & {row[k] for row in sheet.rows if k < len(row)}) for k in range(sheet.width)]
    header = sheet.rows[0] + [""] * sheet.width
    best = max(range(sheet.width), key=lambda k: (found[k], names_a_subject(header[k])))
    return best if 2 * found[best] >= min(len(known), len(sheet.rows)) else None


def _label_column(sheet: Sheet, of_ids: int, options: ReadOptions) -> int:
    header = sheet.rows[0]
    if options.label is not None:
        return find_column(header, options.label, "data.label", sheet.path)
    named = [k for k, name in enumerate(header) if names_labels(name)]
    if len(named) != 1:
        others = ", ".join(name for k, name in enumerate(header) if k != of_ids)
        raise InputError(f"which column of {sheet.path} holds the labels? Set data.label to one of {others}")
    return named[0]


def _by_id(sheet: Sheet, ids: np.ndarray, of_ids: int, of_labels: int) -> np.ndarray:
    known = set(map(str, ids))
    found = dict[str, str]()
    for k, (line, row) in enumerate(zip(sheet.lines, sheet.rows, strict=True)):
        name, label = ("".join(row[column : column + 1]) for column in (of_ids, of_labels))
        if k and name not in known:  # the first row may be a header
            raise InputError(f"{sheet.path}, line {line}: no surface has the id {name!r}")
        if found.setdefault(name, label) != label:
            raise InputError(f"{sheet.path}, line {line}: the id {name!r} has two labels")
    return parse_labels([found.get(str(name), "") for name in ids])
