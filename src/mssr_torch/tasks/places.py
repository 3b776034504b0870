"""``data.samples=places`` under classify, cluster and predict: from a stack of dates to a map."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers import read_file
from mssr_torch.data.readers.place_labels import place_labels
from mssr_torch.data.writers.maps import ClassMap
from mssr_torch.data.writers.projections import crs_of, place_points
from mssr_torch.data.writers.sheets import TextTarget
from mssr_torch.errors import InputError
from mssr_torch.estimators import SurfaceClassifier
from mssr_torch.estimators.regions import areas
from mssr_torch.report import curves, gallery, maps
from mssr_torch.report.canvas import spread_rows
from mssr_torch.report.scores import agreement
from mssr_torch.selection.blocks import held_out_blocks
from mssr_torch.surfaces.places import Places
from mssr_torch.tasks import classify, cluster, datasets, settings
from mssr_torch.tasks.run import Run

KM_A_DEGREE = 111.195
# The curves of this many places show each class's seasons.
DRAWN_PLACES = 1500


def _labels(run: Run, stack: Collection, key: str) -> np.ndarray | None:
    data = run.config.data
    if data.name != "file" or (key == "test_labels" and data.get(key) is None):
        return None
    file = None if data.get(key) is None else Path(str(data[key])).expanduser()
    options = ReadOptions(**datasets.read_options(run.config))
    labels, notes = place_labels(read_file, Path(str(data.path)).expanduser(), options, stack, file)
    run.note(*notes)
    return labels


def _stack(run: Run) -> Collection:
    main, test = run.data_for_model()
    if test is not None:
        raise InputError("data.test_path does not apply to places: give data.test_labels, or map it with task=predict")
    return main


def run(run: Run) -> None:
    (_classify if run.config.task.name == "classify" else _cluster)(run)


def _classify(run: Run) -> None:
    """Score on blocks that a first fit has not seen, and then map with all the labels."""
    config = run.config
    stack = _stack(run)
    labels = _labels(run, stack, "labels")
    if labels is None or pd.isna(labels).all():
        raise InputError("classifying places needs labels: data.label=VARIABLE, or data.labels=FILE")
    parameters = settings.parameters(config) | settings.of_groups(config, classifier=True)
    parameters["samples"] = "places"
    shown = datasets.masked(config, stack, "train")
    truth = _labels(run, stack, "test_labels")
    if truth is None and config.data.test_share:
        known = np.flatnonzero(~pd.isna(labels))
        classes = pd.factorize(labels[known])[0]
        held = known[held_out_blocks(place_points(stack).numpy()[known], classes, config.data.test_share, config.seed)]
        is_held = np.isin(np.arange(len(labels)), held)
        if is_held.any():
            blank = np.full(len(labels), None)
            trial = run.fit(SurfaceClassifier(**parameters), shown, np.where(is_held, blank, labels), is_trial=True)
            if run.writes:
                _score(run, _mapped(run, trial, shown)[1], np.where(is_held, labels, blank))
            run.note(f"the scores are of {len(held):,} places in blocks that a first fit did not see")
        else:
            run.note("the labels are too few or too close together to hold any out, so the map has no score")
    classifier = run.fit(SurfaceClassifier(**parameters), shown, labels)
    if run.writes:
        apply(run, classifier, shown, truth)


def _cluster(run: Run) -> None:
    mixture = cluster.unfitted(run)
    stack = _stack(run)
    labels = _labels(run, stack, "labels")
    shown = datasets.masked(run.config, stack, "train")
    run.fit(mixture.set_params(samples="places"), shown)
    if run.writes:
        apply(run, mixture, shown, labels)


def predict(run: Run, estimator: Any) -> None:
    stack = _stack(run)
    labels = _labels(run, stack, "labels")
    apply(run, estimator.set_params(samples="places"), datasets.masked(run.config, stack, "test"), labels)


def _mapped(run: Run, estimator: Any, stack: Collection, folder: Path | None = None) -> tuple[Places, ClassMap]:
    estimator.set_params(devices=run.config.trainer.devices, verbose=True)
    with run.noting_warnings():
        places, probabilities = estimator.map_places(stack.described, folder)
    names = getattr(estimator, "classes_", np.arange(probabilities.shape[1]))
    return places, ClassMap(stack, places.points, places.map_grid, names, probabilities)


def _score(run: Run, found: ClassMap, truth: np.ndarray) -> None:
    known = ~pd.isna(truth) & (found.best >= 0)
    if known.any():
        classify.score(run, found.names, found.probabilities[known], truth[known])
        run.metrics["n_scored"] = int(known.sum())


def apply(run: Run, estimator: Any, stack: Collection, truth: np.ndarray | None) -> None:
    """Write the map, and score it where the (u,) ``truth`` is known."""
    places, found = _mapped(run, estimator, stack, run.folder / "progress" / "windows")
    is_classifier = isinstance(estimator, SurfaceClassifier)
    found.write(run.folder, "predictions" if is_classifier else "clusters")
    best = found.best
    if truth is not None and is_classifier:
        _score(run, found, truth)
    elif truth is not None and (known := ~pd.isna(truth) & (best >= 0)).any():
        run.metrics = agreement(truth[known].astype(str), best[known]) | run.metrics
        run.draw(gallery.add_confusion, "Labels against clusters", truth[known].astype(str), best[known], "cluster")
    if not is_classifier:
        run.metrics["n_clusters"] = len(found.names)

    sizes, unit = _place_sizes(found)
    totals = np.bincount(best[best >= 0], sizes[best >= 0], len(found.names))
    table = pd.DataFrame({"class": found.names, unit: totals, "share": totals / max(totals.sum(), 1e-300)})
    TextTarget().save(run.folder / "areas", table)
    run.report.choices |= estimator.choices_
    run.draw(maps.add_map, found, totals, unit)
    read = torch.from_numpy(np.flatnonzero(best >= 0))
    if len(rows := read[spread_rows(len(read), DRAWN_PLACES)]):
        drawn = replace(stack, source=places.take(rows), about=places.about, ids=None, labels=None, errors=None)
        run.draw(curves.describe_places, estimator, drawn, found.names[best[rows.numpy()]])


def _place_sizes(found: ClassMap) -> tuple[np.ndarray, str]:
    """(u,) each place's area, and its unit: square kilometres where the grid's own units are known."""
    about = found.stack.about
    if found.grid is None or len(found.grid.shape) != 2 or not about.axis_names:
        return np.ones(len(found.points)), "stations" if found.grid is None else "pixels"
    cell = float(np.prod([np.abs(np.diff(axis)).mean() for axis in found.grid.axes]))
    relative = areas(found.points, about).numpy()
    if about.geographic is not None:
        widths = np.cos(np.radians(found.points[:, about.geographic[1]].numpy()))
        return relative / relative.sum() * widths.sum() * cell * KM_A_DEGREE**2, "km2"
    crs = crs_of(found.stack)
    if crs is not None and getattr(crs, "linear_units", "metre") == "metre":
        return relative / relative.mean() * cell / 1e6, "km2"
    return np.ones(len(found.points)), "pixels"
