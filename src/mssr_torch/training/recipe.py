"""From surfaces to a fitted model: the steps that every estimator shares."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.limits import check_memory
from mssr_torch.models import MixtureSSR
from mssr_torch.models.covariance import Covariance, IsotropicCovariance
from mssr_torch.surfaces import Source, Surfaces
from mssr_torch.training import outliers, paper
from mssr_torch.training.batches import Batches, Block
from mssr_torch.training.clusters import fit_clusters, fit_components
from mssr_torch.training.domain import choose_basis
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.holdout import draw_rows
from mssr_torch.training.learned import Levels, describe_plan, widen
from mssr_torch.training.loop import Stage
from mssr_torch.training.progress import Progress
from mssr_torch.training.settings import is_auto
from mssr_torch.training.tuning import MAX_COVARIANCE_NUMBERS, Tuner, covariance_size, held_out_components

# Searches run on a sample of at most this many surfaces and values; the last EM runs on all.
MAX_SAMPLE, MAX_SAMPLE_VALUES = 20_000, 20_000_000
MAX_ENSEMBLE = 4


@dataclass(frozen=True)
class Problem:
    source: Source
    labels: Tensor  # (n,) from 0, or -1 where unknown
    class_names: list[str]  # empty without classes
    goal: Literal["cluster", "impute", "classify"]
    n_clusters: int | None = None


@dataclass
class Result:
    model: MixtureSSR
    progress: Progress
    log_likelihood: float  # of the model as returned, per surface
    clusters: Tensor | None  # (n,) when clustering
    calibration: dict[str, Any]
    choices: dict[str, Any]
    searches: dict[str, list[tuple[int, float]]]


def solve(engine: Engine, problem: Problem) -> Result:
    """Fit a model from nothing."""
    source, labels = problem.source, problem.labels
    engine.cache.budget = engine.settings.budget(source)
    size = min(MAX_SAMPLE, max(200, MAX_SAMPLE_VALUES // len(source.sites))) if source.grid else MAX_SAMPLE
    rows = draw_rows(labels, size, engine.generator, at_least=20).nonzero()[:, 0]
    sample = Surfaces.cat([source.take(part) for part in rows.split(1024)])
    if not sample.counts[(labels[rows] >= 0) | (not problem.class_names)].any():
        raise InputError("the training surfaces have no observed value")
    blank = _blank_model(engine, problem, sample)
    calibration = {"range": _saturation(sample.values)}
    everything = engine.batches(source, labels, blank) if len(rows) < len(source) else None
    if engine.settings.covariance == "isotropic":
        data = engine.batches(sample, labels[rows], blank)
        fit = paper.fit_paper(engine, blank, data, problem.class_names, problem.n_clusters)
        calibration["outliers"] = _calibrate_outliers(fit.model, data)
        if everything is not None:
            engine.cache.clear()
            fit = engine.run(fit.model, everything, engine.final_stage(10 * paper.TOL))
    else:
        fit, data = _solve_learned(engine, problem, blank, sample, labels[rows], everything, calibration)
    model, data = fit.model, everything or data
    if problem.goal == "cluster" and problem.n_clusters in (None, model.n_components):
        model.groups = torch.arange(model.n_components, device=engine.device)

    def summarise(block: Block) -> Tensor:
        joint = model.by_group(model.joint_log_prob(block.design, block.label, exact=False))
        return torch.stack([joint.logsumexp(1), joint.argmax(1)], 1)

    scores, best = (data if problem.class_names else data.without_classes()).map(summarise).T
    clusters = best.long() if problem.goal == "cluster" else None
    choices = _describe(model, problem) | engine.choices
    return Result(model.cpu(), fit.progress, float(scores.mean()), clusters, calibration, choices, engine.searches)


def update(engine: Engine, model: MixtureSSR, source: Source, labels: Tensor, n_seen: int) -> Fit:
    """One pass of stepwise EM over new surfaces, for a model that has learned from ``n_seen``."""
    model = model.clone().to(engine.device)
    stage = Stage("update", 1, final=True, stepwise=True, surfaces_before=n_seen)
    fit = engine.run(model, engine.batches(source, labels, model), stage)
    return Fit(fit.model.cpu(), fit.progress)


def _blank_model(engine: Engine, problem: Problem, sample: Surfaces) -> MixtureSSR:
    """One untrained component in the chosen basis, standardised for the sample."""
    settings = engine.settings
    basis = choose_basis(settings, problem.source.sites, sample)
    covariance: str | Covariance = "learned"
    if settings.covariance == "isotropic":
        covariance = IsotropicCovariance(basis, 1, settings.shared_noise)
        g = (1 if is_auto(settings.n_components) else settings.n_components) * max(1, len(problem.class_names))
        check_memory(
            40 * g * basis.n_nodes**2, f"{g} components over {basis.n_nodes} nodes", "lower n_components or nodes"
        )
    dtype = problem.source.dtype if settings.dtype == "auto" else getattr(torch, settings.dtype)
    model = MixtureSSR(basis, 1, covariance).to(engine.device, dtype)
    values = sample.values.double()
    constant = bool(values.min() == values.max())
    model.offset.fill_(values[0] if constant else values.mean())
    model.scale.fill_((values[0].abs() or 1) if constant else values.std())
    if not model.scale.isfinite() or not model.scale > 0:
        raise InputError("the values are too large or too small to standardise; rescale them")
    return model


def _saturation(values: Tensor) -> list[float]:
    """The ends of the data's range at which values pile up, as ink and paper do; infinite otherwise."""
    low, high = values.aminmax()
    piled = [int((values == end).sum()) >= max(5, 0.01 * len(values)) for end in (low, high)]
    return [float(low) if piled[0] else -math.inf, float(high) if piled[1] else math.inf]


def _calibrate_outliers(model: MixtureSSR, ordinary: Batches) -> list[float]:
    step = 1 + ordinary.n_surfaces // 600
    ordinary = ordinary.only(torch.arange(ordinary.n_surfaces) % step == 0).without_classes()
    return outliers.calibrate(ordinary.map(lambda block: outliers.misfit(model, block.design)))


def _describe(model: MixtureSSR, problem: Problem) -> dict[str, Any]:
    sizes = torch.bincount(model.groups).tolist()
    return {
        "covariance": model.covariance.kind,
        "basis": model.basis.kind,
        "nodes": model.basis.spec().get("nodes", model.basis.n_nodes),
        "n_components": sizes if problem.class_names else model.n_components,
        "noise": float(model.weights @ model.noise_variance) * float(model.scale) ** 2,
    }


def _solve_learned(
    engine: Engine,
    problem: Problem,
    blank: MixtureSSR,
    sample: Surfaces,
    labels: Tensor,
    everything: Batches | None,
    calibration: dict[str, Any],
) -> tuple[Fit, Batches]:
    """The model with its last run of EM, and the sample's batches. Fills in ``calibration``."""
    n_classes = max(1, len(problem.class_names))
    labels = labels if problem.class_names else torch.zeros_like(labels)
    blank = blank.select(torch.zeros(n_classes, dtype=torch.long), torch.arange(n_classes))
    tuner = Tuner(engine, blank, sample, labels, problem.goal == "classify")
    tuner.tune_classes()
    levels = Levels(engine, blank, tuner.levels.kernel, sample, labels)
    if problem.goal != "cluster":
        # Beyond the sample, or where no screen picks out the near ones, a surface meets all its class's components.
        dear = levels.pass_cost(tuner.model(tuner.plan)) * len(problem.source) / len(sample)
        affordable = 20 / dear if everything is not None else math.inf if tuner.dense else 4 / dear
        tuner.tune_components(affordable)
        calibration |= tuner.calibrate()
        calibration["outliers"] = _calibrate_outliers(tuner.model(tuner.plan), tuner.judge.data)
    plan, start = tuner.plan, tuner.model(tuner.plan.level_two())
    del tuner
    engine.cache.clear()

    is_last = problem.goal != "cluster" and max(levels.sizes(plan.members)) == 1 and bool((labels >= 0).all())
    base = levels.classes(plan.level_two(), start, converge=not is_last)
    if problem.goal == "cluster":
        fits = [_cluster(engine, levels, base, problem.n_clusters)]
        calibration["outliers"] = _calibrate_outliers(fits[0].model, levels.data)
    else:
        fits = _ensemble(engine, levels, base, levels.sizes(plan.members), everything is None)
    if everything is not None:
        engine.cache.clear()
        fits = [engine.run(fits[0].model, everything, engine.final_stage(levels.tolerance(base) * 10))]
    model = widen(MixtureSSR.join([fit.model for fit in fits], [1] * len(fits)), plan)
    engine.choices |= describe_plan(plan, base, levels.kernel) | ({"ensemble": len(fits)} if len(fits) > 1 else {})
    return Fit(model, fits[-1].progress), levels.data


def _ensemble(engine: Engine, levels: Levels, base: MixtureSSR, sizes: list[int], several: bool) -> list[Fit]:
    """Level 3. With ``n_components="auto"``, several fits from different starts, to be averaged."""
    if (levels.data.labels < 0).any():
        base = engine.run(base, levels.data, Stage("unlabelled surfaces", 20, levels.tolerance(base, len(sizes)))).model
    if max(sizes) == 1 or not is_auto(engine.settings.n_components):
        stage = engine.final_stage(levels.tolerance(base, max(sizes)))
        return [fit_components(engine, base, levels.data, sizes, stage, levels.component_strength(sizes))]
    several = several and base.covariance.kind == "dense"
    room = MAX_COVARIANCE_NUMBERS // (sum(sizes) * covariance_size(base))
    fits: list[Fit] = []
    while not fits or (several and len(fits) < min(MAX_ENSEMBLE, room, 2.5 / levels.pass_cost(fits[0].model))):
        model, assignment = levels.components(base, sizes)
        fits.append(
            engine.run(
                model,
                levels.data,
                replace(engine.final_stage(0.015 if assignment is None else 0.1, assignment), accelerate=False),
            )
        )
    return fits


def _cluster(engine: Engine, levels: Levels, base: MixtureSSR, n_clusters: int | None) -> Fit:
    g, data = engine.settings.n_components, levels.data.without_classes()
    if is_auto(g) and n_clusters is None:
        g = held_out_components(engine, levels, base)
    elif is_auto(g):
        assert n_clusters is not None
        room = MAX_COVARIANCE_NUMBERS // (n_clusters * covariance_size(base))
        g = n_clusters * max(1, min(4, room, data.n_surfaces // (60 * n_clusters))) if n_clusters > 1 else 1
    g = max(g, n_clusters or 1)
    strength = levels.component_strength([g])
    if n_clusters in (None, g):
        return fit_components(engine, base, data, [g], engine.final_stage(levels.tolerance(base, g)), strength)
    assert n_clusters is not None
    free = levels.affordable(base, g)
    stage = engine.final_stage(levels.tolerance(base, g if free else g / n_clusters))
    return fit_clusters(engine, base, data, n_clusters, g, stage, strength, free)
