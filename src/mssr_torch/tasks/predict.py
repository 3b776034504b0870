"""``task=predict``: apply a saved model to new data, as its own task would have."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.readers import holds_maps
from mssr_torch.errors import InputError, SettingError
from mssr_torch.estimators import SurfaceClassifier, SurfaceEstimator, SurfaceImputer, SurfaceMixture, SurfacePCA, load
from mssr_torch.surfaces import ArraySource, Data, Grid
from mssr_torch.surfaces.angles import as_waves
from mssr_torch.tasks import classify, cluster, compress, datasets, forecast, impute, places, settings
from mssr_torch.tasks.run import Run
from mssr_torch.training.settings import device_of


def run(run: Run) -> None:
    config = run.config
    model = load(str(run.config.checkpoint))
    if isinstance(model, SurfacePCA):
        raise InputError(f"{config.checkpoint} holds principal components: open it with mssr_torch.load")
    if not run.writes:
        return
    if isinstance(model, SurfaceEstimator):
        model.predictor_.to(device_of(config.trainer.accelerator))
        run.estimators.append(model)
    remembered = model.metadata_.get("data") if isinstance(model, SurfaceEstimator) else None
    is_grouping = isinstance(model, SurfaceClassifier | SurfaceMixture)
    wants_places = config.data.get("samples") == "places"
    if isinstance(model, SurfaceClassifier | SurfaceMixture):
        given = {
            key: value
            for key, value in settings.of_groups(config, hasattr(model, "priors")).items()
            if value is not None
        }
        model.set_params(**given)
        is_stack = config.data.name == "file" and holds_maps(Path(str(config.data.path)).expanduser())
        if model.samples == "places" or (
            is_stack and _has_dated_curves(model) and config.data.get("samples") == "auto"
        ):
            wants_places = True
        if wants_places and is_stack and model.samples != "places":  # what it remembers is of a table
            remembered = {}
        remembered = (remembered or {}) | ({"samples": "places"} if wants_places else {})
    if isinstance(model, SurfaceEstimator):
        remembered = _as_trained(model) | (remembered or {})
    marker = None if -1 in np.ravel(getattr(model, "classes_", [])).tolist() else -1
    run.load(remembered, is_grouping and (wants_places or config.data.get("scale") is not None), marker)
    if run.main.is_stack:
        places.predict(run, model)
        return
    if isinstance(model, SurfaceClassifier | SurfaceMixture):
        model.set_params(samples="auto")  # a table has turned its places into curves already
    whole = run.main
    test = run.test
    if isinstance(model, SurfaceClassifier) and config.data.name == "digits":
        whole, test = datasets.train_and_test(config, whole, test)
    whole = whole if test is None else test
    if isinstance(model, SurfaceEstimator):
        model.set_params(batch_size=config.trainer.batch_size, memory_budget=config.trainer.memory_budget)
        whole = _align(run, model, whole)
    if isinstance(model, SurfaceImputer):
        with run.noting_warnings():
            model = model._knowing_stations(whole)
        whole = model.predictor_.described(whole)
    if config.task.get("horizon") is not None:
        if not isinstance(model, SurfaceImputer):
            raise SettingError("task.horizon", config.task.horizon, "nothing, unless the model fills gaps")
        forecast.apply(run, model, forecast.in_time_order(whole))
        return
    whole = impute.prepared(run, whole) if isinstance(model, SurfaceImputer) else as_waves(whole)
    shown = datasets.masked(config, whole, "test")
    if isinstance(model, SurfaceClassifier):
        classify.apply(run, model, whole, shown)
    elif isinstance(model, SurfaceMixture):
        cluster.apply(run, model, whole, shown)
    elif isinstance(model, SurfaceImputer):
        impute.apply(run, model, whole, shown)
    else:
        compress.apply(run, model, whole, shown)


def _as_trained(model: SurfaceEstimator) -> dict[str, Any]:
    """The reader's options that follow from the model itself."""
    about = model.layout_.about
    drivers: dict[str, Any] = {"covariates": about.effects["names"]} if about.effects else {}
    if coding := model.predictor_.calibration.get("coding"):
        drivers = {"covariates": list(coding["categories"]), "has_subjects": True}
    return {"known_stations": about.stations} | drivers | ({} if about.channels else {"colour": False})


def _has_dated_curves(model: SurfaceEstimator) -> bool:
    return model.layout_.about.axis_has_dates


def _align(run: Run, model: SurfaceEstimator, data: Data) -> Data:
    """Lay a grid over the model's own, which may have another resolution."""
    source = data.source
    trained = model.layout_.grid
    names = list(model.layout_.about.axis_names)
    given = list(data.about.axis_names)
    if sorted(names) == sorted(given) and names != given:
        raise InputError(f"the model's coordinates are {names}, in that order, but the data's are {given}")
    data.about.check_same_places(model.layout_.about)
    if not isinstance(source, ArraySource) or source.grid is None or trained is None:
        return data
    old = trained.shape
    new = source.grid.shape
    if len(old) != len(new):
        raise InputError(f"the data's surfaces have shape {new}, but the model's have shape {old}")
    if given and len(new) == 1 and model.layout_.has_coords:
        return data
    if given and model.layout_.has_coords:
        # The outer cell centres of a finer grid over the same region lie just beyond the model's.
        axes = [_drawn_in(axis, reference) for axis, reference in zip(source.grid.axes, trained.axes, strict=True)]
    elif old == new:
        axes = list(trained.axes)
    else:
        zoom = np.divide(new, old)
        if zoom.max() > 1.1 * zoom.min():
            raise InputError(
                f"the data's surfaces have shape {new}, which is not the model's shape {old} at another resolution"
            )
        run.note(f"surfaces of shape {new} are taken to cover the same region as the model's of shape {old}")
        edges = [(np.arange(n) + 0.5) * len(axis) / n - 0.5 for n, axis in zip(new, trained.axes, strict=True)]
        axes = [np.interp(at, np.arange(len(axis)), axis) for at, axis in zip(edges, trained.axes, strict=True)]
    grid = Grid(tuple(axes), source.grid.domain)
    geographic = data.about.geographic
    # The model knows this sea, though a short file may not show all of it.
    if (
        run.config.data.get("mask") is None
        and (sea := trained.domain_at(grid, geographic and geographic[0])) is not None
    ):
        known = model.model_.basis.plane.contains(grid.points).numpy().reshape(grid.shape)
        grid = replace(grid, domain=sea if grid.domain is None else grid.domain | (sea & known))
    return replace(data, source=ArraySource(source.array, grid))


def _drawn_in(axis: np.ndarray, reference: np.ndarray) -> np.ndarray:
    clipped = axis.clip(reference.min(), reference.max())
    return np.where(np.abs(axis - clipped) <= np.ptp(reference) / max(1, len(reference) - 1), clipped, axis)
