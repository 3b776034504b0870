"""The points that ``predict_at`` is asked about, and their covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.errors import InputError, warn_unused
from mssr_torch.surfaces.arrays import as_floats


def read_points(
    points: Any, axis_names: Sequence[str], dim: int, covariates: Sequence[str]
) -> tuple[Any, Tensor | None]:
    """(q, dim) points, and (q, covariates) if they come with any.

    A table is read by the names of its columns. An array may have the covariates as further columns.
    """
    if hasattr(points, "data_vars"):
        points = points.to_dataframe().reset_index()
    elif isinstance(points, Mapping):
        points = pd.DataFrame(points)
    if isinstance(points, pd.DataFrame):
        table = points.rename(columns=str)
        if axis_names and set(axis_names) <= set(table):
            return table[list(axis_names)].to_numpy(float), _named(table, covariates)
        if table.shape[1] not in (dim, dim + len(covariates)):
            wanted = ", ".join(axis_names) or f"of {dim} coordinates"
            raise InputError(f"the points need the columns {wanted}, but have {', '.join(table)}")
    if covariates and np.ndim(points) == 2 and np.shape(points)[1] == dim + len(covariates):
        columns = as_floats(np.asarray(points)).double()
        return columns[:, :dim], columns[:, dim:]
    return points, _named(pd.DataFrame(), covariates)


def _named(table: pd.DataFrame, covariates: Sequence[str]) -> Tensor | None:
    if lacking := [name for name in covariates if name not in table]:
        warn_unused(f"the points lack the covariate {', '.join(lacking)}, so that of the nearby stations stands in")
    if len(lacking) == len(covariates):
        return None
    return torch.tensor(table.reindex(columns=list(covariates)).to_numpy(float))
