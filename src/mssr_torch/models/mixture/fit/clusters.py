"""Fitting a given number of components with restarts, perhaps grouped into fewer clusters."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.execution.batches import Batches
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.splitting import Splitter, posterior_features
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.parameters import Settings
from mssr_torch.training.run import Stage

# Runs of k-means behind a start that EM then runs to the end from.
KMEANS_TRIES = 4
MAX_REFILLS = 3


def fit_components(
    splitter: Splitter, settings: Settings, base: MixtureSSR, data: Batches, sizes: list[int], stage: Stage
) -> Fit:
    """Split each component of ``base`` into ``sizes`` and run EM, ``n_init`` times over."""
    if max(sizes) == 1:
        return splitter.engine.run(base, data, stage)
    parent, features = posterior_features(base, data)

    def start() -> tuple[MixtureSSR, Batches]:
        assignment = splitter.subdivide(parent, features, sizes, settings.initialiser("kmeans"), KMEANS_TRIES)
        return splitter.split(base, data, sizes, assignment, features), data

    return _best_start(splitter.engine, start, settings.n_init, stage)


def fit_clusters(
    splitter: Splitter,
    settings: Settings,
    base: MixtureSSR,
    data: Batches,
    n_clusters: int,
    n_components: int,
    stage: Stage,
    free: bool = True,
) -> Fit:
    """Find clusters among the surfaces' neighbourhoods, and fit several components to each.

    Unless ``free``, EM keeps each surface in the cluster that it starts in.
    """
    parent, features = posterior_features(base, data)
    engine = splitter.engine

    def start() -> tuple[MixtureSSR, Batches]:
        cluster = splitter.subdivide(parent, features, [n_clusters], settings.initialiser("graph"), KMEANS_TRIES)
        sizes = _apportion(n_components, torch.bincount(cluster, minlength=n_clusters))
        assignment = splitter.subdivide(cluster, features, sizes, "kmeans")
        model = splitter.split(base, data, [n_components], assignment, features)
        model.groups = torch.repeat_interleave(torch.tensor(sizes)).to(engine.device)
        return model, data if free else data.relabelled(cluster)

    return _best_start(engine, start, settings.n_init, stage)


def _best_start(engine: Engine, start: Callable[[], tuple[MixtureSSR, Batches]], n_init: int, stage: Stage) -> Fit:
    """The run with the highest likelihood. Objectives would not compare, since each start pools its own prior."""
    if n_init == 1:
        return run_with_recovery(engine, *start(), stage)
    best = None
    highest = -math.inf
    for k in range(n_init):
        begun = start()
        fit = run_with_recovery(engine, *begun, replace(stage, name=f"{stage.name}, start {k + 1}", final=False))
        likelihood = fit.progress.log_likelihoods[-1]
        if best is None or likelihood > highest + 1e-7 * abs(highest):  # and not only by rounding
            best = begun, fit
            highest = likelihood
    assert best is not None
    # Whoever watches the last run must see the one that is kept.
    return run_with_recovery(engine, *best[0], stage) if stage.final else best[1]


def run_with_recovery(engine: Engine, model: MixtureSSR, data: Batches, stage: Stage) -> Fit:
    """Run a stage. If a component ends up empty, spend it on a split instead, and keep the better fit."""
    fit = engine.run(model, data, stage)
    for _ in range(min(MAX_REFILLS, model.n_components - 1)):
        model = fit.model
        spare = torch.bincount(model.groups)[model.groups] > 1
        empty = ((model.weights * data.n_surfaces < 0.5) & spare).nonzero()[:, 0]
        if not len(empty):
            break
        others = model.select((torch.arange(model.n_components) != int(empty[0])).nonzero()[:, 0])
        refilled = Splitter(engine).split_widest(others, data, int(model.groups[empty[0]]))
        again = engine.run(refilled, data, replace(stage, assignment=None))
        if again.progress.log_likelihoods[-1] <= fit.progress.log_likelihoods[-1]:
            break
        fit = again
    return fit


def _apportion(total: int, members: Tensor) -> list[int]:
    """Share ``total`` components among clusters by their sizes, at least one each."""
    sizes = torch.ones_like(members)
    for _ in range(total - len(members)):
        sizes[(members / (sizes + 0.5)).argmax()] += 1
    return sizes.tolist()
