"""Samples that would give each other's labels away, and so are held out together."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mssr_torch.errors import InputError
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.roles import names_a_subject

# A class needs a few patches to hold any out. One that is nearly all a single patch is cut into this many.
PIECES = 4


def subject_column(table: pd.DataFrame, surface: np.ndarray) -> Any:
    """The column that names a subject with several surfaces, if there is one.

    Args:
        table: the columns that have no other role.
        surface: (rows,) the surface of each row, from 0.
    """
    first = np.unique(surface, return_index=True)[1]
    counts = {}
    for name in filter(names_a_subject, table.columns):
        subject = pd.factorize(table[name])[0]
        if (subject == subject[first][surface]).all() and 0 < subject.max() < len(first) - 1:
            counts[name] = subject.max()
    # Subjects lie within sites, so theirs is the column with the most values.
    return max(counts, key=counts.__getitem__, default=None)


def with_groups(data: Data, groups: Any) -> Data:
    """With the user's ``groups``: one for each surface, the name of a column, or False for none at all."""
    if groups is None:
        return data
    if groups is False:
        return replace(data, groups=np.arange(len(data)), group_name=None)
    found = np.asarray(data.form.per_surface(groups, "groups"))
    if found.shape != (len(data),):
        raise InputError(f"groups must name a column, or give a group for each of the {len(data)} surfaces")
    return replace(data, groups=found, group_name="group")


def with_spells(data: Data, labels: Any) -> Data:
    """Unless it has groups: with each run of dates under one of the (n,) ``labels`` as a group."""
    if data.groups is not None or data.about.times is None:
        return data
    return replace(data, groups=patches(data.about.times.days[:, None], labels), group_name="stretch of time")


def patches(points: np.ndarray, labels: Any) -> np.ndarray:
    """(n,) numbers for the patches of neighbouring (n, dim) points that share a label, such as fields or spells.

    Neighbours are the nearest labelled points. A point without a label is a patch by itself.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    classes = pd.factorize(np.asarray(labels))[0]
    known = np.flatnonzero(classes >= 0)
    first, second = known[_neighbours(points[known])]
    is_alike = classes[first] == classes[second]
    links = coo_array((np.ones(is_alike.sum()), (first[is_alike], second[is_alike])), shape=(len(points),) * 2)
    patch = connected_components(links, directed=False)[1].astype(np.int64)
    for label in range(classes.max() + 1):
        members = np.flatnonzero(classes == label)
        sizes = np.bincount(patch[members])
        if sizes.max() > (1 - 1 / PIECES) * len(members):
            rows = members[patch[members] == sizes.argmax()]
            order = points[rows, np.ptp(points[rows], axis=0).argmax()].argsort(kind="stable")
            patch[rows[order]] = patch.max() + 1 + np.arange(len(rows)) * PIECES // len(rows)
    return patch


def _neighbours(points: np.ndarray) -> np.ndarray:
    """(2, e) pairs of (n, dim) points: each with the next along a line, or with as many as a pixel has sides."""
    from scipy.spatial import KDTree

    if points.shape[1] == 1 or len(points) < 2:
        order = points[:, 0].argsort(kind="stable")
        return np.stack([order[:-1], order[1:]])
    count = min(2 * points.shape[1], len(points) - 1)
    nearest = KDTree(points).query(points, count + 1)[1][:, 1:]
    return np.stack([np.arange(len(points)).repeat(count), nearest.ravel()])
