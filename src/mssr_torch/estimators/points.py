"""The points that ``predict_at`` is asked about, and their covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.errors import InputError
from mssr_torch.selection.calibration import Calibration
from mssr_torch.selection.drift import covariates_at
from mssr_torch.surfaces.arrays import as_floats, describe_point


def read_points(
    given: Any, axis_names: Sequence[str], basis: Basis, calibration: Calibration
) -> tuple[Tensor, Tensor | None]:
    """(q, dim) points, and (q, covariates) if the model has any. Where the fit knew one, it need not be given."""
    known = calibration.get("new_places")
    names = known["names"] if known else []
    points, covariates = _columns(given, axis_names, basis.dim, names)
    points = basis.as_points(points).double()
    if not known or not names or not points.isfinite().all():
        return points, None
    return points, known_covariates(known, points, covariates)


def known_covariates(known: Any, points: Tensor, given: Tensor | None) -> Tensor:
    """(q, covariates) as ``given``, or else from the ``names``, ``points`` and ``values`` that are known."""
    at_hand = covariates_at(known, points, nearby=True)
    covariates = at_hand if given is None else given.where(~given.isnan(), at_hand)
    for row, column in covariates.isnan().nonzero()[:1].tolist():
        raise InputError(
            f"the covariate {known['names'][column]} is not known at the point {describe_point(points[row])}: give it "
            "as a column of the points or as a map, or fit a model without it"
        )
    return covariates


def _columns(points: Any, axis_names: Sequence[str], dim: int, covariates: Sequence[str]) -> tuple[Any, Tensor | None]:
    """A table is read by the names of its columns. An array may have the covariates as further columns."""
    if hasattr(points, "data_vars"):
        points = points.to_dataframe().reset_index()
    elif isinstance(points, Mapping):
        points = pd.DataFrame(points)
    if isinstance(points, pd.DataFrame):
        table = points.rename(columns=str)
        if axis_names and set(axis_names) <= set(table):
            return table[list(axis_names)].to_numpy(float), torch.tensor(
                table.reindex(columns=list(covariates)).to_numpy(float)
            )
        if table.shape[1] not in (dim, dim + len(covariates)):
            wanted = ", ".join(axis_names) or f"of {dim} coordinates"
            raise InputError(f"the points need the columns {wanted}, but have {', '.join(table)}")
    if covariates and np.ndim(points) == 2 and np.shape(points)[1] == dim + len(covariates):
        columns = as_floats(np.asarray(points)).double()
        return columns[:, :dim], columns[:, dim:]
    return points, None
