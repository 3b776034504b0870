"""``data.samples=places`` under classify, cluster and predict: from a stack of dates to a map."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import read_file
from mssr_torch.data.readers.place_labels import place_labels
from mssr_torch.data.writers.maps import ClassMap
from mssr_torch.data.writers.sheets import TextTarget
from mssr_torch.errors import InputError
from mssr_torch.estimators import SurfaceClassifier
from mssr_torch.inputs.groups import patches
from mssr_torch.report import curves, gallery, maps
from mssr_torch.report.areas import HeldOut, class_areas
from mssr_torch.report.canvas import spread_rows
from mssr_torch.report.scores import agreement
from mssr_torch.selection.holdout import split
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.geometry import areas, unwrapped
from mssr_torch.surfaces.places import Places
from mssr_torch.tasks import classify, cluster, datasets, settings
from mssr_torch.tasks.run import Run

# The curves of this many places show each class's seasons.
DRAWN_PLACES = 1500


def _labels(run: Run, stack: Data, key: str) -> np.ndarray | None:
    data = run.config.data
    if data.name != "file" or (key == "test_labels" and data.get(key) is None):
        return None
    file = None if data.get(key) is None else Path(str(data[key])).expanduser()
    options = ReadOptions(**datasets.read_options(run.config))
    labels, notes = place_labels(read_file, Path(str(data.path)).expanduser(), options, stack, file)
    run.note(*notes)
    return labels


def _stack(run: Run) -> Data:
    main, test = run.data_for_model()
    if test is not None:
        raise InputError("data.test_path does not apply to places: give data.test_labels, or map it with task=predict")
    return main


def run(run: Run) -> None:
    (_classify if run.config.task.name == "classify" else _cluster)(run)


def _classify(run: Run) -> None:
    """Score on whole patches that a first fit has not seen, and then map with all the labels."""
    config = run.config
    stack = _stack(run)
    labels = _labels(run, stack, "labels")
    if labels is None or pd.isna(labels).all():
        raise InputError("classifying places needs labels: data.label=VARIABLE, or data.labels=FILE")
    parameters = settings.parameters(config) | settings.of_groups(config, classifier=True)
    parameters["samples"] = "places"
    shown = datasets.masked(config, stack, "train")
    truth = _labels(run, stack, "test_labels")
    groups = _groups(run, stack)
    held_out = None
    if truth is None and config.data.test_share:
        own = patches(unwrapped(stack.places.numpy(), stack.about), labels) if groups is None else groups
        places = Data(Places.of(stack.source, stack.about), labels=labels, groups=own)
        held = split(places, config.data.test_share, config.seed)[1].names
        is_held = np.isin(np.arange(len(labels)), held)
        if is_held.any():
            blank = np.full(len(labels), None)
            training = np.where(is_held, blank, labels)
            trial = run.fit(SurfaceClassifier(**parameters), shown, training, is_trial=True, groups=groups)
            if run.writes:
                held_out = _score(run, _mapped(run, trial, shown)[1], np.where(is_held, labels, blank), own)
            run.note(f"the scores are of {len(held):,} places in whole patches that a first fit did not see")
        else:
            run.note("the labels are too few or too close together to hold any out, so the map has no score")
    classifier = run.fit(SurfaceClassifier(**parameters), shown, labels, groups=groups)
    if run.writes:
        apply(run, classifier, shown, truth, held_out)


def _groups(run: Run, stack: Data) -> np.ndarray | None:
    """(u,) as ``data.groups`` gives them: in a variable or a file, like the labels."""
    options = ReadOptions(**datasets.read_options(run.config))
    if options.groups in (None, "none"):
        return options.groups and np.arange(len(stack.places))
    file = Path(str(options.groups)).expanduser()
    named = replace(options, label=None if file.is_file() else options.groups, classes=None)
    path = Path(str(run.config.data.path)).expanduser()
    return place_labels(read_file, path, named, stack, file if file.is_file() else None)[0]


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


def _mapped(run: Run, estimator: Any, stack: Data, folder: Path | None = None) -> tuple[Places, ClassMap]:
    estimator.set_params(devices=run.config.trainer.devices, verbose=True)
    with run.noting_warnings():
        places, probabilities = estimator.map_places(stack, folder)
    names = getattr(estimator, "classes_", np.arange(probabilities.shape[1]))
    return places, ClassMap(stack, places.points, places.map_grid, names, probabilities)


def _score(run: Run, found: ClassMap, truth: np.ndarray, groups: np.ndarray) -> HeldOut | None:
    """Score the map where the (u,) ``truth`` is known."""
    known = ~pd.isna(truth) & (found.best >= 0)
    if not known.any():
        return None
    classify.score(run, found.names, found.probabilities[known], truth[known])
    run.metrics["n_scored"] = int(known.sum())
    given, names = (np.array(list(map(classify.class_name, own))) for own in (truth[known], found.names))
    return HeldOut((given[:, None] == names) - found.probabilities[known], pd.factorize(groups[known])[0])


def apply(run: Run, estimator: Any, stack: Data, truth: np.ndarray | None, held_out: HeldOut | None = None) -> None:
    """Write the map, and score it where the (u,) ``truth`` is known."""
    places, found = _mapped(run, estimator, stack, run.folder / "progress" / "windows")
    is_classifier = isinstance(estimator, SurfaceClassifier)
    found.write(run.folder, "predictions" if is_classifier else "clusters")
    best = found.best
    if truth is not None and is_classifier:
        held_out = _score(run, found, truth, patches(unwrapped(places.points.numpy(), stack.about), truth))
    elif truth is not None and (known := ~pd.isna(truth) & (best >= 0)).any():
        run.metrics = agreement(truth[known].astype(str), best[known]) | run.metrics
        run.draw(gallery.add_confusion, "Labels against clusters", truth[known].astype(str), best[known], "cluster")
    if not is_classifier:
        run.metrics["n_clusters"] = len(found.names)

    sizes, unit = _place_sizes(found)
    table = class_areas(found.names, found.probabilities[best >= 0], sizes[best >= 0], unit, held_out)
    TextTarget().save(run.folder / "areas", table)
    run.report.choices |= estimator.choices_
    run.draw(maps.add_map, found, table[unit].to_numpy(), unit)
    read = torch.from_numpy(np.flatnonzero(best >= 0))
    if len(rows := read[spread_rows(len(read), DRAWN_PLACES)]):
        drawn = replace(
            stack, source=places.take(rows), about=places.about, ids=None, labels=None, groups=None, errors=None
        )
        run.draw(curves.describe_places, estimator, drawn, found.names[best[rows.numpy()]])


def _place_sizes(found: ClassMap) -> tuple[np.ndarray, str]:
    """(u,) each place's area, and its unit: square kilometres where the grid's own units are known."""
    if found.grid is None or len(found.grid.shape) != 2:
        return np.ones(len(found.points)), "stations" if found.grid is None else "pixels"
    sizes, are_km2 = areas(found.points.numpy(), found.grid, found.stack.about)
    return (sizes, "km2") if are_km2 else (np.ones(len(found.points)), "pixels")
