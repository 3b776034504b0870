"""``task=cluster``: group all the surfaces, without looking at any labels."""

from dataclasses import replace

import numpy as np

from mssr_torch.data.writers.sheets import TextTarget, save_by_surface
from mssr_torch.estimators import SurfaceMixture
from mssr_torch.report import curves, gallery, maps
from mssr_torch.report.scores import agreement
from mssr_torch.surfaces import Data
from mssr_torch.tasks import datasets, settings
from mssr_torch.tasks.run import Run


def unfitted(run: Run) -> SurfaceMixture:
    parameters = settings.parameters(run.config) | settings.of_groups(run.config, classifier=False)
    task = run.config.task
    return SurfaceMixture(task.n_clusters, class_variances=task.get("class_variances", "auto"), **parameters)


def run(run: Run) -> None:
    main, test = run.data_for_model()
    whole = main if test is None else main.followed_by(test)
    shown = datasets.masked(run.config, whole, "train")
    given = datasets.read_options(run.config)
    columns = {key: np.ravel(given[key]).astype(str).tolist() for key in ("covariates", "adjust_for") if key in given}
    mixture = run.fit(unfitted(run), shown, **columns)
    if run.writes:
        apply(run, mixture, whole, shown)


def apply(run: Run, mixture: SurfaceMixture, whole: Data, shown: Data) -> None:
    """Write the clusters of ``shown``, and compare them with its labels if it has any."""
    with run.noting_warnings():
        shown = replace(shown, source=mixture._read(shown).source) if shown.subjects is not None else shown
        probabilities = mixture.predict_proba(shown)
    clusters = probabilities.argmax(1)
    columns = {"cluster": clusters} | {f"p_{k}": column for k, column in enumerate(probabilities.T)}
    save_by_surface(run.folder / "clusters", shown, columns)
    run.metrics["n_clusters"] = probabilities.shape[1]
    if empty := sorted(set(range(probabilities.shape[1])) - set(clusters.tolist())):
        run.note(f"{len(empty)} of the {probabilities.shape[1]} clusters have no member: {', '.join(map(str, empty))}")
    if shown.labels is not None and (known := shown.labelled()).any():
        truth = shown.labels[known].astype(str)
        run.metrics = agreement(truth, clusters[known]) | run.metrics
        run.draw(gallery.add_confusion, "Labels against clusters", truth, clusters[known], "cluster")
    if hasattr(mixture, "transitions_"):
        run.metrics |= {f"persistence/{k}": float(steps) for k, steps in enumerate(mixture.persistence_)}
        run.draw(maps.add_regimes, clusters, shown.about.times, mixture.transitions_)
    if "classes" in mixture.predictor_.calibration:
        _write_classes(run, mixture, shown, clusters)
    run.report.choices |= mixture.choices_
    run.draw(gallery.describe_model, mixture, whole, shown, np.char.add("cluster ", clusters.astype(str)))


def _write_classes(run: Run, mixture: SurfaceMixture, shown: Data, clusters: np.ndarray) -> None:
    """The tables of latent classes, their mean curves, and draws of each subject's class."""
    folder = run.folder / "classes"
    draws = mixture.sample_classes(shown)
    save_by_surface(folder / "draws", shown, {f"draw_{k}": draw for k, draw in enumerate(draws)})
    if shown.has_curves:
        TextTarget().save(folder / "mean_curves", curves.mean_curve_table(mixture, shown, clusters))
    if run.config.checkpoint is not None:  # the rest is of the training data
        return
    run.metrics["entropy"] = mixture.entropy_
    run.report.tables = mixture.summary().tables()
    for name, table in run.report.tables.items():
        TextTarget().save(folder / name, table.reset_index())
    print(f"\n{mixture.summary()}")
