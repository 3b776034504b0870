"""What covariates, such as elevation, add at a new place: a regression on the part of them that kriging misses."""

from collections.abc import Sequence
from typing import Any, TypedDict

import scipy
import torch
from torch import Tensor

from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.selection.new_places import Withheld
from mssr_torch.surfaces import Surfaces

# The ridges that are tried, in stations.
RIDGES = 0.1, 1.0, 3.0, 10.0, 30.0, 100.0, 1e9


class Drift(TypedDict):
    names: list[str]
    points: list[Tensor]  # for each covariate, (k, dim) where it is known
    values: list[Tensor]  # and (k,) what it is there
    coefficients: Any  # (channels or 1, covariates), on the model's standardised scale


def _at(drift: Drift, points: Tensor) -> Tensor:
    """(q, covariates) at the nearest places that have them."""
    known = zip(drift["points"], drift["values"], strict=True)
    return torch.stack(
        [z[scipy.spatial.KDTree(at.numpy()).query(points[:, : at.shape[1]].numpy())[1]] for at, z in known], 1
    )


def _missed(drift: Drift, posterior: Posterior, points: Tensor, covariates: Tensor) -> Tensor:
    """(q, covariates) their true values at the points, less what kriging from the stations makes of them."""
    if (kriging := posterior.kriging(points)) is None:
        return torch.zeros_like(covariates)
    stations, rows = kriging
    return covariates - rows.apply(_at(drift, stations).T).T


def _channel(model: SurfaceModel, points: Tensor) -> Tensor:
    return points[:, -1].long() if model.basis.n_channels else torch.zeros(len(points), dtype=torch.long)


def learn_drift(
    model: SurfaceModel, names: Sequence[str], fields: Sequence[Surfaces], folds: Sequence[Withheld]
) -> Drift:
    """From the errors at withheld stations."""
    points, values = [field.points.double() for field in fields], [field.values.double() for field in fields]
    drift = Drift(names=list(names), points=points, values=values, coefficients=None)
    missed = torch.cat([_missed(drift, fold.posterior, fold.points, _at(drift, fold.points)) for fold in folds])
    biases = torch.cat([fold.errors.nanmean(1) for fold in folds]).double()
    channel = _channel(model, torch.cat([fold.points for fold in folds]))
    usable = [(channel == c) & biases.isfinite() for c in range(max(1, model.basis.n_channels))]
    drift["coefficients"] = torch.stack([_ridge(missed[own], -biases[own]) for own in usable])
    return drift


def _ridge(design: Tensor, targets: Tensor) -> Tensor:
    """With the ridge whose leave-one-out error is lowest."""
    scale = design.square().mean(0).sqrt().nan_to_num().clamp(min=1e-30)
    design = design / scale
    trials = []
    for ridge in RIDGES:
        projection = torch.linalg.solve(design.T @ design + ridge * torch.eye(design.shape[1]), design.T)
        left_out = (targets - design @ projection @ targets) / (1 - (design * projection.T).sum(1))
        trials.append((float(left_out.square().sum()), projection @ targets))
    return min(trials, key=lambda trial: trial[0])[1] / scale


def shift(drift: Drift, model: SurfaceModel, posterior: Posterior, points: Tensor, covariates: Tensor) -> Tensor:
    """(q,) what (q, covariates) add to the standardised mean. One that is NaN adds nothing."""
    missed = _missed(drift, posterior, points, covariates).nan_to_num()
    return (missed * drift["coefficients"][_channel(model, points)]).sum(1).where(posterior.is_new(points), 0)
