"""The user's labels as class numbers."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import column_or_1d
from torch import Tensor

from mssr_torch.errors import InputError

# Up to this many different whole numbers pass for classes whatever they are; more must be codes with some members.
FEW_CLASSES = 10
MIN_MEMBERS = 5


def _checked(y: Any, n: int) -> np.ndarray:
    if isinstance(y, list | tuple) and len({isinstance(label, str) for label in y}) > 1:
        y = np.array(y, dtype=object)  # or NumPy would turn -1 into "-1"
    labels = column_or_1d(y, warn=True)
    if len(labels) != n:
        raise InputError(f"there are {n} surfaces but {len(labels)} labels")
    return labels


def aligned(y: Any, ids: pd.Index) -> Any:
    """Labels in the order of ``ids``, if they carry an index of their own. Others are in that order already."""
    y = y.to_series() if hasattr(y, "to_series") and getattr(y, "ndim", 0) == 1 and hasattr(y, "dims") else y
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    if not isinstance(y, pd.Series) or y.index.equals(ids):
        return y
    at = y.index.get_indexer(ids) if y.index.is_unique else np.full(len(ids), -1)
    if (at >= 0).all():
        return y.iloc[at]
    if y.index.equals(pd.RangeIndex(len(ids))):
        return y
    raise InputError(
        f"the index of y does not name {ids[at.argmin()]!r} exactly once: index it by the surfaces' ids, or pass "
        "y.to_numpy() if it is in their order"
    )


def is_unlabelled(y: np.ndarray) -> np.ndarray:
    return np.asarray(pd.isna(y)) | (pd.Series(y) == -1).to_numpy(bool, na_value=False)


def find_classes(y: Any, n: int) -> np.ndarray:
    """The sorted classes. -1 and None mark unlabelled surfaces, unless -1 is one of only two labels."""
    labels = _checked(y, n)
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise InputError("Input y contains NaN or infinity; mark unlabelled surfaces with -1")
    known = labels[~is_unlabelled(labels)]
    if len(set(known.tolist())) == 1 and labels.dtype.kind in "if":
        known = labels
    if not len(known):
        raise InputError("no surface has a label")
    if len({isinstance(label, str) for label in known.tolist()}) > 1:
        raise InputError("Unknown label type: the labels mix text and numbers")
    classes = np.unique(known)
    if any(isinstance(label, float) and not label.is_integer() for label in classes.tolist()):
        raise InputError("Unknown label type: continuous. Labels must name classes")
    return classes


def is_quantity(y: Any) -> bool:
    """Whether a numeric target looks like an amount, and not like class codes that count up from 0 or 1."""
    values = np.asarray(y)
    if values.dtype.kind not in "iuf":
        return False
    numbers, members = np.unique(values[values != -1], return_counts=True)
    if len(numbers) <= FEW_CLASSES:
        return False
    return not (numbers[0] in (0, 1) and (np.diff(numbers) == 1).all() and members.min() >= MIN_MEMBERS)


def encode(y: Any, n: int, classes: np.ndarray) -> Tensor:
    """(n,) each label's position among ``classes``, or -1 for an unlabelled surface."""
    labels = _checked(y, n)
    codes = pd.Index(classes).get_indexer(labels)
    for j in np.flatnonzero((codes < 0) & ~is_unlabelled(labels))[:1]:
        raise InputError(f"surface {j} has the label {labels.tolist()[j]!r}, but the classes are {classes.tolist()}")
    return torch.from_numpy(codes).long()
