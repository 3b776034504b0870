"""Labels: as text in a file, or in a file of their own."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import arrays
from mssr_torch.data.readers.bytes import bare_suffix, read_bytes
from mssr_torch.data.readers.sheets import read_sheet
from mssr_torch.data.readers.text import Sheet
from mssr_torch.errors import InputError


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


def read_labels(path: Path, ids: np.ndarray, options: ReadOptions) -> np.ndarray:
    """(n,) labels from ``.npy``, IDX, or text with a label a line or an id and a label."""
    if not path.is_file():
        raise InputError(f"the label file {path} does not exist")
    if bare_suffix(path) == ".npy":
        labels = np.array(arrays.load_npy(path)).ravel()
    elif read_bytes(path, 2) == b"\0\0":
        labels = arrays.load_idx(path).astype(np.int64).ravel()
    else:
        sheet = read_sheet(path, ReadOptions(encoding=options.encoding))
        if sheet.width == 2:
            return _by_id(sheet, ids)
        cells = [" ".join(row) for row in sheet.rows]
        has_header = len(cells) == len(ids) + 1 and cells[0] not in cells[1:]
        labels = parse_labels(cells[has_header:])
    if len(labels) != len(ids):
        raise InputError(f"{path} has {len(labels)} labels for {len(ids)} surfaces")
    return labels


def _by_id(sheet: Sheet, ids: np.ndarray) -> np.ndarray:
    known = set(map(str, ids))
    found = dict[str, str]()
    for k, (line, row) in enumerate(zip(sheet.lines, sheet.rows, strict=True)):
        if k and row[0] not in known:  # the first row may be a header
            raise InputError(f"{sheet.path}, line {line}: no surface has the id {row[0]!r}")
        label = "".join(row[1:2])
        if found.setdefault(row[0], label) != label:
            raise InputError(f"{sheet.path}, line {line}: the id {row[0]!r} has two labels")
    return parse_labels([found.get(str(name), "") for name in ids])
