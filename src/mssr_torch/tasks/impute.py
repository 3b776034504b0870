"""``task=impute``: fill the gaps, and measure the error on readings hidden for the purpose."""

from dataclasses import replace

import numpy as np
import torch

from mssr_torch.basis import Chart
from mssr_torch.data.collection import Collection, Filled
from mssr_torch.data.writers.tables import TableForm
from mssr_torch.errors import SettingError
from mssr_torch.estimators import SurfaceImputer
from mssr_torch.limits import check_memory
from mssr_torch.report import gallery
from mssr_torch.report.scores import recovery
from mssr_torch.selection.holdout import hide_points
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.summary import longitude_span
from mssr_torch.tasks import datasets, settings
from mssr_torch.tasks.run import Run


def run(run: Run) -> None:
    config, whole = run.config, run.load()[0]
    datasets.check_dates(whole)
    whole = _in_memory(whole if config.task.per_class else replace(whole, labels=None))
    _grid_points(run, whole)  # a wrong task.grid should not wait for the fit
    shown = train = _in_memory(datasets.masked(config, whole, "train"))
    if not config.missing.train and config.task.holdout:
        assert isinstance(whole.source, Surfaces)
        hidden = hide_points(whole.source, config.task.holdout, torch.Generator().manual_seed(config.seed))
        train = replace(whole, source=whole.source.where(~hidden))
        if config.missing.pattern != "random":
            train = _in_memory(datasets.masked(config, whole, "train", config.task.holdout))
    imputer = run.fit(SurfaceImputer(**settings.parameters(config, imputer=True)), train, train.labels)
    if run.writes:
        if train is not shown:
            _score(run, whole, train, _fill(imputer, train))
        apply(run, imputer, whole, shown, examples=train)


def _in_memory(collection: Collection) -> Collection:
    """The result is as large as the data, so nothing is gained by leaving that on disk."""
    size = 64 * len(collection) * len(collection.source.sites)
    check_memory(size, "filling every surface", "fit on part of the data, and fill the rest in parts with task=predict")
    return replace(collection, source=collection.source.take(torch.arange(len(collection))))


def _labels(imputer: SurfaceImputer, collection: Collection) -> np.ndarray | None:
    return collection.labels if hasattr(imputer, "classes_") else None


def _dense(collection: Collection) -> torch.Tensor:
    return collection.source.take(torch.arange(len(collection))).dense()


def _fill(imputer: SurfaceImputer, shown: Collection) -> Filled:
    mean, std = imputer.transform(shown.described, _labels(imputer, shown), return_std=True)
    return Filled(mean.dense(), std.dense(), ~_dense(shown).isnan())


def _score(run: Run, whole: Collection, shown: Collection, filled: Filled) -> None:
    run.metrics = recovery(_dense(whole), _dense(shown), filled.mean, filled.std) | run.metrics


def _grid_points(run: Run, collection: Collection) -> torch.Tensor | None:
    """(q, dim) the points that ``task.grid`` asks for, over the extent of the table's own."""
    sizes, sites = settings.section(run.config, "task")["grid"], collection.source.sites
    if sizes is None:
        return None
    if not isinstance(collection.form, TableForm) or len(sizes) != sites.shape[1]:
        raise SettingError("task.grid", sizes, "one number for each coordinate of a long table")
    check_memory(200 * len(collection) * np.prod(sizes, dtype=float), "the grid", "lower task.grid")
    if collection.about.geographic is not None:
        axis = collection.about.geographic[0]
        sites = Chart({axis: sum(longitude_span(sites[:, axis].numpy())) / 2 - 180}).wrap(sites)
    axes = [
        torch.linspace(axis.min(), axis.max(), n, dtype=sites.dtype) for axis, n in zip(sites.T, sizes, strict=True)
    ]
    return torch.cartesian_prod(*axes).view(-1, len(axes))


def apply(
    run: Run, imputer: SurfaceImputer, whole: Collection, shown: Collection, examples: Collection | None = None
) -> None:
    """Write ``shown`` filled, and score it if ``whole`` knows more. The report draws ``examples``."""
    filled = _fill(imputer, shown)
    if filled.observed.all():
        run.note("nothing to fill: every surface has a reading at every point (data.sentinel can name a missing value)")
    _score(run, whole, shown, filled)
    if outside := int(filled.mean[0].isnan().sum()):
        run.note(f"{outside:,} points lie outside {imputer.model_.basis.describe_domain()} and stay empty")
    shown.form.write(run.folder, shown, filled)
    if (points := _grid_points(run, shown)) is not None and isinstance(shown.form, TableForm):
        points = points[imputer.model_.basis.contains(points)]
        mean, std = imputer.predict_at(shown.described, points, _labels(imputer, shown), return_std=True)
        shown.form.write_grid(run.folder, shown.names, points.numpy(), mean, std)
    gallery.describe_model(run.report, imputer, whole, examples or shown)
