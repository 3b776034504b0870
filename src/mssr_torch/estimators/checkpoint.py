"""The checkpoint format: plain values and tensors, which ``torch.load(weights_only=True)`` opens."""

import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.errors import InputError
from mssr_torch.estimators.inputs import Layout
from mssr_torch.files import write_tensors
from mssr_torch.limits import MAX_DECOMPRESSED_BYTES, check_count
from mssr_torch.models import SurfaceModel, migration
from mssr_torch.models.features import FeatureClassifier
from mssr_torch.models.regression import SplineRegression
from mssr_torch.surfaces import Description, Grid

FORMAT = "mssr-torch"
FORMAT_VERSION = 3
_HEADER: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}
_PLAIN = (
    "n_iter_",
    "converged_",
    "log_likelihood_",
    "history_",
    "searches_",
    "choices_",
    "calibration_",
    "n_seen_",
    "metadata_",
)


def plain(value: Any) -> Any:
    """Lists, arrays, paths and config nodes as built-in values."""
    if value is None or isinstance(value, torch.Tensor):
        return value
    if hasattr(value, "dtype"):
        return np.asarray(value).tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return (tuple if isinstance(value, tuple) else list)(plain(item) for item in value)
    return value if isinstance(value, str | int | float) else str(value)


def _store_array(array: np.ndarray | None) -> dict[str, Any] | None:
    if array is None:
        return None
    return {
        "values": plain((array.astype(str) if array.dtype.kind in "MmS" else array).tolist()),
        "dtype": "T" if array.dtype.kind == "T" else array.dtype.str,
    }


def _store_description(about: Description) -> dict[str, Any]:
    """All but the training surfaces' own times."""
    names = ("variable", "units", "bounds", "axis_names", "axis_has_dates", "geographic")
    places = None if about.places is None else torch.tensor(about.places)
    return {name: plain(getattr(about, name)) for name in names} | {
        "places": places,
        "channels": [_store_description(channel) for channel in about.channels],
    }


def _read_description(stored: dict[str, Any]) -> Description:
    places = stored.get("places")
    channels = tuple(map(_read_description, stored.get("channels", ())))
    return replace(Description(**stored), places=None if places is None else places.numpy(), channels=channels)


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """It had no description, but the command kept the names of the coordinates."""
    names = content.get("fitted", {}).get("metadata_", {}).get("axis_names", ())
    return content | {"description": {"axis_names": tuple(names)}}


def _from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """It held every model as a mixture, and no method among the choices."""
    model = migration.from_version_2(content["model"], content["description"].get("geographic"))
    method = "mixture" if model.get("kind", "mixture") == "mixture" else "gp"
    choices = {"method": method, "reason": "an earlier release chose it"} | content["fitted"]["choices_"]
    return content | {"model": model, "fitted": content["fitted"] | {"choices_": choices}}


#: Each takes a checkpoint from one version to the next, starting at 1.
_UPGRADES = _from_version_1, _from_version_2


def write(path: str | Path, estimator: BaseEstimator) -> None:
    parameters = estimator.get_params(deep=False) | {"callbacks": None, "logger": None, "mask": None}
    if isinstance(parameters["basis"], Basis):
        parameters["basis"] = None  # the model holds it
    if isinstance(parameters["random_state"], np.random.RandomState):
        parameters["random_state"] = None
    layout = estimator.layout_
    stored_grid = None
    if (grid := layout.grid) is not None:
        domain = None if grid.domain is None else torch.tensor(grid.domain)
        stored_grid = {"axes": [torch.tensor(axis) for axis in grid.axes], "domain": domain}
    content = {
        "estimator": next(c.__name__ for c in type(estimator).__mro__ if c.__module__.startswith("mssr_torch.")),
        "parameters": plain(parameters),
        "model": estimator.model_.spec(),
        "slopes": None if estimator.slopes_ is None else estimator.slopes_.spec(),
        "layout": {
            "grid": stored_grid,
            "has_coords": layout.has_coords,
            "dims": plain(layout.dims),
            "covariates": layout.covariates,
        },
        "description": _store_description(layout.about),
        "fitted": {name: plain(getattr(estimator, name)) for name in _PLAIN},
        "arrays": {name: _store_array(getattr(estimator, name, None)) for name in ("classes_", "feature_names_in_")},
        "tensors": {name: torch.tensor(getattr(estimator, name)) for name in estimator._stored},
    }
    write_tensors(path, _HEADER | content)


def write_regression(path: str | Path, regression: SplineRegression) -> None:
    write_tensors(path, _HEADER | {"estimator": "SplineRegression", "basis": regression.basis.spec()})


def _open(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"the checkpoint {path} does not exist")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            check_count(size, MAX_DECOMPRESSED_BYTES, f"bytes in {path}", "it is no checkpoint of this package")
            damaged = archive.testzip()  # torch.load does not verify checksums
    except (zipfile.BadZipFile, EOFError, NotImplementedError) as error:
        raise InputError(f"{path} is truncated, or is not a checkpoint") from error
    if damaged:
        raise InputError(f"{path} is damaged: the checksum of {damaged} is wrong")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{path} is not an mssr-torch checkpoint: it holds more than tensors and plain values"
        ) from error
    if isinstance(content, dict) and "mssr_torch" in content:
        raise InputError(
            f"{path} was written by a Lightning Trainer: open it with EMModule.load_from_checkpoint, or GPModule's"
        )
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not an mssr-torch checkpoint")
    if (version := content.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, which is newer than this release reads ({FORMAT_VERSION}); "
            "upgrade mssr-torch"
        )
    return content


def read(path: str | Path, kinds: Sequence[type[BaseEstimator]]) -> Any:
    content = _open(Path(path).expanduser())
    try:
        if content["estimator"] == "SplineRegression":
            return SplineRegression(basis_from_spec(content["basis"]))
        for upgrade in _UPGRADES[content["format_version"] - 1 :]:
            content = upgrade(content)
        estimator = {kind.__name__: kind for kind in kinds}[content["estimator"]](**content["parameters"])
        estimator.model_ = SurfaceModel.from_spec(content["model"]).requires_grad_(False)
        estimator.slopes_ = FeatureClassifier.from_spec(content["slopes"]) if content.get("slopes") else None
        if estimator.basis is None:
            estimator.basis = estimator.model_.basis
        layout = content["layout"]
        grid = None
        if (stored := layout["grid"]) is not None:
            estimator.mask = None if stored["domain"] is None else stored["domain"].numpy()
            grid = Grid(tuple(axis.numpy() for axis in stored["axes"]), estimator.mask)
        estimator.layout_ = Layout(
            grid,
            layout["has_coords"],
            layout["dims"],
            _read_description(content["description"]),
            layout.get("covariates", []),
        )
        for name in _PLAIN:
            setattr(estimator, name, content["fitted"][name])
        for name in estimator._stored:
            setattr(estimator, name, content["tensors"][name].numpy())
        for name in ("classes_", "feature_names_in_"):
            if (array := content["arrays"][name]) is not None:
                setattr(estimator, name, np.array(array["values"], dtype=array["dtype"]))
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is damaged: it lacks part of a model ({error!r})") from error
    return estimator
