"""An estimator as a checkpoint's record, and back."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.checkpoints import formats, migrations
from mssr_torch.errors import InputError
from mssr_torch.inputs import Layout
from mssr_torch.models import SurfaceModel
from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.models.regression import SplineRegression
from mssr_torch.plain import plain, state_of
from mssr_torch.predictors import FillPredictor, GroupPredictor, Predictor
from mssr_torch.surfaces import Description, Grid
from mssr_torch.surfaces.tensors import TensorForm

_FITTED = ("n_iter_", "converged_", "log_likelihood_", "history_", "searches_", "choices_", "n_seen_", "metadata_")
_ARRAYS = ("classes_", "feature_names_in_")
# The parameters that say how data is read and how a model answers. A model in mid-training needs no others.
_OF_PREDICTING = {"image_shape", "columns", "channel_axis", "covariance", "random_state"}
_OF_PREDICTING |= {"sentinel", "unlabelled", "clip", "assignment", "samples", "smoothing", "priors", "limit"}
_BY_GOAL = {"classify": "SurfaceClassifier", "cluster": "SurfaceMixture", "impute": "SurfaceImputer"}


def _array_spec(array: np.ndarray | None) -> dict[str, Any] | None:
    if array is None:
        return None
    return {
        "values": plain((array.astype(str) if array.dtype.kind in "MmS" else array).tolist()),
        "dtype": "T" if array.dtype.kind == "T" else array.dtype.str,
    }


def _layout_spec(layout: Layout) -> dict[str, Any]:
    grid = None if layout.grid is None else layout.grid.spec()
    spec = {"grid": grid, "has_coords": layout.has_coords, "dims": plain(layout.dims), "covariates": layout.covariates}
    return {"layout": spec, "description": layout.about.spec()}


def _parameters(estimator: BaseEstimator) -> dict[str, Any]:
    parameters = estimator.get_params(deep=False) | {"callbacks": None, "logger": None, "mask": None}
    if isinstance(parameters["basis"], Basis):
        parameters["basis"] = None  # the model holds it
    if isinstance(parameters["random_state"], np.random.RandomState):
        parameters["random_state"] = None
    return plain(parameters)


def write(path: str | Path, estimator: BaseEstimator) -> None:
    content = _layout_spec(estimator.layout_) | {
        "estimator": next(c.__name__ for c in type(estimator).__mro__ if c.__module__.startswith("mssr_torch.")),
        "parameters": _parameters(estimator),
        "fitted": {name: plain(getattr(estimator, name)) for name in _FITTED},
        "arrays": {name: _array_spec(getattr(estimator, name, None)) for name in _ARRAYS},
        "tensors": {name: torch.tensor(getattr(estimator, name)) for name in estimator._stored},
        "state_dict": {name: value.cpu() for name, value in estimator.predictor_.state_dict().items()},
    }
    formats.write_model_file(path, content)


def write_regression(path: str | Path, regression: SplineRegression) -> None:
    formats.write_model_file(path, {"estimator": "SplineRegression", "basis": regression.basis.spec()})


# A Trainer's checkpoints


def before_fit(
    estimator: BaseEstimator, layout: Layout, form: TensorForm | None, classes: np.ndarray | None, n_seen: int
) -> dict[str, Any]:
    """The record that lets the checkpoints of a running fit open as an estimator."""
    parameters = {name: value for name, value in _parameters(estimator).items() if name in _OF_PREDICTING}
    record = _unfinished(_BY_GOAL[estimator._goal], layout, classes, n_seen) | {"parameters": parameters}
    record["arrays"]["feature_names_in_"] = _array_spec(getattr(estimator, "feature_names_in_", None))
    return record | {"form": None if form is None else form.spec()}


def _unfinished(name: str, layout: Layout, classes: np.ndarray | None, n_seen: int) -> dict[str, Any]:
    fitted = {"n_iter_": 0, "converged_": False, "log_likelihood_": float("nan"), "n_seen_": n_seen, "history_": []}
    return _layout_spec(layout) | {
        "estimator": name,
        "parameters": {},
        "fitted": fitted | {"searches_": {}, "choices_": {}, "metadata_": {}},
        "arrays": {"classes_": _array_spec(classes), "feature_names_in_": None},
        "tensors": {},
        "form": None,
    }


def _of_a_trainer(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A Trainer's checkpoint as a model file. Its model answers alone and uncalibrated, as it did in the module."""
    header = checkpoint["mssr_torch"]
    record = header["estimator"]
    if state := state_of(checkpoint["state_dict"], "predictor."):  # the module began from a model file
        return record | {"state_dict": state}
    model = SurfaceModel.from_state(state_of(checkpoint["state_dict"], "model."))
    record = record or _of_a_module(model, header)
    form = None if record["form"] is None else TensorForm.from_spec(record["form"])
    about = Description.from_spec(record["description"])
    if record["estimator"] == "SurfaceMixture" and model.n_groups == 1:
        model.groups = torch.arange(model.n_components)
    predictor: Predictor = FillPredictor(model, form, about, {})
    if record["estimator"] != "SurfaceImputer":
        predictor = GroupPredictor(DiscriminantSSR(model), form, about, {})
    choices = {"method": "mixture" if model.kind == "mixture" else "gp", "reason": "a Trainer saved this model"}
    fitted = {"choices_": choices, "n_iter_": checkpoint["epoch"], "metadata_": checkpoint.get(formats.METADATA, {})}
    return record | {"fitted": record["fitted"] | fitted, "state_dict": predictor.state_dict()}


def _of_a_module(model: SurfaceModel, header: dict[str, Any]) -> dict[str, Any]:
    """The record for a module that the user's own Trainer has fitted."""
    n_channels = model.basis.n_channels
    layout = Layout(about=Description(channels=tuple(Description(str(c)) for c in range(n_channels))))
    if header["classes"]:
        record = _unfinished("SurfaceClassifier", layout, np.array(header["classes"]), 0)
    else:
        record = _unfinished("SurfaceMixture" if model.kind == "mixture" else "SurfaceImputer", layout, None, 0)
    return record | {"parameters": {"channel_axis": 1} if n_channels else {}}


# Reading


def read(path: str | Path, kinds: Sequence[type[BaseEstimator]]) -> Any:
    content = formats.read(Path(path).expanduser())
    try:
        if formats.is_model_file(content):
            content = migrations.upgraded(content)
        else:
            content = _of_a_trainer(migrations.upgraded_trainers(content))
        if content["estimator"] == "SplineRegression":
            return SplineRegression(basis_from_spec(content["basis"]))
        return _estimator({kind.__name__: kind for kind in kinds}[content["estimator"]], content)
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is damaged: it lacks part of a model ({error!r})") from error


def _estimator(kind: type[BaseEstimator], content: dict[str, Any]) -> Any:
    estimator = kind(**content["parameters"])
    predictor = Predictor.from_state(content["state_dict"])
    if estimator.basis is None:
        estimator.basis = predictor.model.basis
    layout = content["layout"]
    grid = None if layout["grid"] is None else Grid.from_spec(layout["grid"])
    estimator.mask = None if grid is None else grid.domain
    about = Description.from_spec(content["description"])
    estimator.layout_ = Layout(grid, layout["has_coords"], layout["dims"], about, layout["covariates"])
    for name in _FITTED:
        setattr(estimator, name, content["fitted"][name])
    for name in estimator._stored:
        setattr(estimator, name, content["tensors"][name].numpy())
    for name in _ARRAYS:
        if (array := content["arrays"][name]) is not None:
            setattr(estimator, name, np.array(array["values"], dtype=array["dtype"]))
    estimator.predictor_ = predictor
    estimator._configure()
    return estimator
