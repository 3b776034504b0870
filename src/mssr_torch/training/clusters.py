"""Fitting a given number of components, perhaps grouped into fewer clusters."""

import torch
from torch import Tensor

from mssr_torch.models import MixtureSSR
from mssr_torch.training.batches import Batches
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.initialise import best_of, branch, describe, run_with_recovery, subdivide
from mssr_torch.training.loop import Stage


def fit_components(
    engine: Engine, base: MixtureSSR, data: Batches, sizes: list[int], stage: Stage, strength: float | None = None
) -> Fit:
    """Split each component of ``base`` into ``sizes`` and run EM, ``n_init`` times over."""
    if max(sizes) == 1:
        return engine.run(base, data, stage)
    parent, features = describe(base, data)
    method, fits = engine.settings.initialiser("kmeans"), list[Fit]()
    for _ in range(engine.settings.n_init):
        assignment = subdivide(engine, parent, features, sizes, method, tries=4)
        start = branch(engine, base, data, sizes, assignment, features, strength)
        fits = [best_of([*fits, run_with_recovery(engine, start, data, stage)])]
    return fits[0]


def fit_clusters(
    engine: Engine,
    base: MixtureSSR,
    data: Batches,
    n_clusters: int,
    n_components: int,
    stage: Stage,
    strength: float | None = None,
    free: bool = True,
) -> Fit:
    """Find clusters among the surfaces' neighbourhoods, and fit several components to each.

    Unless ``free``, EM keeps each surface in the cluster that it starts in.
    """
    parent, features = describe(base, data)
    method, fits = engine.settings.initialiser("graph"), list[Fit]()
    for _ in range(engine.settings.n_init):
        cluster = subdivide(engine, parent, features, [n_clusters], method, tries=4)
        sizes = _apportion(n_components, torch.bincount(cluster, minlength=n_clusters))
        assignment = subdivide(engine, cluster, features, sizes, "kmeans")
        start = branch(engine, base, data, [n_components], assignment, features, strength)
        start.groups = torch.repeat_interleave(torch.tensor(sizes)).to(engine.device)
        fits = [best_of([*fits, run_with_recovery(engine, start, data if free else data.relabelled(cluster), stage)])]
    return fits[0]


def _apportion(total: int, members: Tensor) -> list[int]:
    """Share ``total`` components among clusters by their sizes, at least one each."""
    sizes = torch.ones_like(members)
    for _ in range(total - len(members)):
        sizes[(members / (sizes + 0.5)).argmax()] += 1
    return sizes.tolist()
