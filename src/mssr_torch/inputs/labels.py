"""The user's labels as class numbers."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.errors import InputError, is_auto

# Up to this many different whole numbers pass for classes whatever they are; more must be codes with some members.
FEW_CLASSES = 10
MIN_MEMBERS = 5


def _checked(y: Any, n: int) -> np.ndarray:
    if isinstance(y, list | tuple) and len({isinstance(label, str) for label in y}) > 1:
        y = np.array(y, dtype=object)  # or NumPy would turn -1 into "-1"
    from sklearn.utils.validation import column_or_1d  # which is slow to import

    labels = column_or_1d(y, warn=True)
    if len(labels) != n:
        raise InputError(f"there are {n} surfaces but {len(labels)} labels")
    return labels


def aligned(y: Any, ids: pd.Index, name: str = "y") -> Any:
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
        f"the index of {name} does not name {ids[at.argmin()]!r} exactly once: index it by the surfaces' ids, or pass "
        f"{name}.to_numpy() if it is in their order"
    )


def is_unlabelled(y: np.ndarray, marker: Any = -1) -> np.ndarray:
    """(n,) True for None, for NaN, and for the ``marker`` if there is one."""
    is_empty = np.asarray(pd.isna(y))
    return is_empty if marker is None else is_empty | (pd.Series(y) == marker).to_numpy(bool, na_value=False)


def marker_in(labels: np.ndarray, unlabelled: Any, key: str | None) -> Any:
    """The label that marks a surface without a class, or None.

    Args:
        unlabelled: that label, None, or ``"auto"`` to tell whether -1 is one.
        key: the setting to ask for where -1 may be either. Without it, -1 is then a marker.
    """
    if not is_auto(unlabelled):
        return unlabelled
    known = labels[~pd.isna(labels)]
    is_minus_one = is_unlabelled(known)
    others = set(known[~is_minus_one].tolist())
    if not is_minus_one.any() or not all(isinstance(label, Real) for label in others):
        return -1
    if len(others) == 1 or min(others, default=0) < 0:  # as in -1 and 1, or on a scale from -2 to 2
        return None
    if key is None or not others or (len(others) > 2 and is_minus_one.mean() > 0.5):
        return -1
    raise InputError(
        f"{is_minus_one.sum():,} of the labels are -1, which may be a class or may mark surfaces without one: "
        f"set {key}=-1 if it marks those, or {key}={'null' if '.' in key else None} if it is a class"
    )


def find_classes(y: Any, n: int, unlabelled: Any, key: str | None) -> np.ndarray:
    """The sorted classes among n labels. ``marker_in`` describes the other arguments."""
    labels = _checked(y, n)
    if labels.dtype.kind == "f" and (np.isinf(labels).any() or np.isnan(labels).all()):
        raise InputError("Input y contains NaN throughout, or infinity, so it names no classes")
    known = labels[~is_unlabelled(labels, marker_in(labels, unlabelled, key))]
    if not len(known):
        raise InputError("no surface has a label")
    if known.dtype == object and len(known) < len(labels) and isinstance(known[0], Real):
        known = np.array(known.tolist())  # the Nones had made objects of the numbers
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
    numbers, members = np.unique(values[(values != -1) & ~pd.isna(values)], return_counts=True)
    if len(numbers) <= FEW_CLASSES:
        return False
    return not (numbers[0] in (0, 1) and (np.diff(numbers) == 1).all() and members.min() >= MIN_MEMBERS)


def encode(y: Any, n: int, classes: np.ndarray, unlabelled: Any) -> Tensor:
    """(n,) each label's position among ``classes``, or -1 for an unlabelled surface."""
    labels = _checked(y, n)
    codes = pd.Index(classes).get_indexer(labels)
    marker = -1 if is_auto(unlabelled) else unlabelled
    for j in np.flatnonzero((codes < 0) & ~is_unlabelled(labels, marker))[:1]:
        raise InputError(f"surface {j} has the label {labels.tolist()[j]!r}, but the classes are {classes.tolist()}")
    return torch.from_numpy(codes).long()
