"""The recipe for the learned covariance: tune on held-out data, then build the ``Hierarchy`` on all."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.errors import is_auto
from mssr_torch.execution.batches import Batches
from mssr_torch.models.ensemble import Ensemble
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import Covariance, build_covariance
from mssr_torch.models.mixture.fit.clusters import fit_components
from mssr_torch.models.mixture.fit.domain import NodeRule
from mssr_torch.models.mixture.fit.learned import visits
from mssr_torch.models.mixture.fit.learned.clustering import cluster
from mssr_torch.models.mixture.fit.learned.hierarchy import CLASS_ITERATIONS, TOL, Hierarchy
from mssr_torch.models.mixture.fit.learned.hyperparameters import Hyperparameters, learned_part
from mssr_torch.models.mixture.fit.learned.latent.recipe import fit_classes, for_latent_classes
from mssr_torch.models.mixture.fit.learned.regimes import settled
from mssr_torch.models.mixture.fit.learned.scorers import FillScorer, Scorer
from mssr_torch.models.mixture.fit.learned.structures import STRUCTURES, Structure
from mssr_torch.models.mixture.fit.learned.tuning import Tuner, covariance_size
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe
from mssr_torch.selection import outliers
from mssr_torch.selection.holdout import hold_out_rows
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.engine import Fit
from mssr_torch.training.progress import Progress
from mssr_torch.training.run import Stage

# Nodes × bandwidth² at which one banded factorisation takes about a tenth of a second.
MAX_BANDED_WORK = 8e8
MAX_AUTO_NODES = 50_000
# Many small components gain from being different, not from converging. Later epochs teach them their own members by
# heart, and fill those worse.
FILLING_TOL = 0.015
# The validation set is an eighth of the labelled surfaces, within these limits.
MIN_VALIDATED = 16
MAX_VALIDATED = 400
# Of more surfaces than the sample holds, this many state the likelihood, unless each needs its cluster.
SCORED_OF_MANY = 5000
# A pass with fewer updates than this would not make up for those over the sample.
MIN_STEPS = 6


#: From the mixture that EM updates to the one that is saved.
Finish = Callable[[MixtureSSR], MixtureSSR]


def _finished(structure: Structure, plan: Hyperparameters, model: MixtureSSR) -> MixtureSSR:
    finished = structure.inflate(model, plan)
    return finished.clone() if finished is model else finished


def _affordable(nodes: list[int], degree: int) -> bool:
    d = math.prod(nodes)
    return d <= MAX_AUTO_NODES and d * (max(2, degree) * d / max(nodes)) ** 2 <= MAX_BANDED_WORK


class LearnedRecipe(MixtureRecipe):
    name = "learned"
    kinds = tuple(STRUCTURES)
    chooses_scale = True
    #: Whether the clusters are to be latent classes, which ``blank_for`` settles.
    has_latent_classes = False
    # A node a pixel, or several for each scattered point.
    node_rule = NodeRule(1, _affordable, lambda points, sites: np.clip(6 * min(sites, 2 * points), 36, 900), True)

    def covariance(self, basis: Basis) -> Covariance:
        return build_covariance("learned", basis, 1)

    def blank_for(self, sample: Surfaces) -> MixtureSSR:
        blank = super().blank_for(sample)
        if self.goal.task == "cluster" and (small := for_latent_classes(self, blank, sample)) is not None:
            self.has_latent_classes = True
            return small
        if not (is_auto(self.settings.nodes) and isinstance(self.settings.basis, str)):
            return blank
        return visits.with_best_nodes(self, blank, sample) if visits.has_few_visits(blank, sample) else blank

    def fit(self, blank: MixtureSSR, sample: Surfaces, labels: Tensor, rest: Batches | None) -> tuple[Fit, Batches]:
        engine = self.engine
        clustering = self.goal.task == "cluster"
        n_classes = max(1, len(self.data.class_names))
        labels = labels if self.data.class_names else torch.zeros_like(labels)
        blank = blank.select(torch.zeros(n_classes, dtype=torch.long), torch.arange(n_classes))
        if clustering and self.has_latent_classes:
            return fit_classes(self, blank, sample, rest)
        with engine.agenda.part("choosing settings", 0.6 if rest is None else 0.3, 120):
            plan, start, hierarchy, several = self._tune(blank, sample, labels, streamed=rest is not None)
        engine.cache.clear()

        sizes = hierarchy.sizes(plan.members)
        is_last = not clustering and max(sizes) == 1 and bool((labels >= 0).all())
        # Components are fitted anew to all the surfaces, so in a hurry they start from the search's classes.
        is_split = self.budget.is_low_effort and max(sizes) > 1 and not clustering
        n_steps = self._steps(hierarchy, start) if rest is not None and is_last else 1
        finish = partial(_finished, hierarchy.structure, plan)
        with engine.agenda.part("fitting", 1.0 if rest is None else 0.3, 25):
            base = hierarchy.classes(plan.of_classes(), start, converge=not is_last and not is_split)
            if clustering:
                fit = cluster(self, hierarchy, base)
                self.calibration["outliers"] = outliers.calibrate(fit.model, hierarchy.data)
            elif n_steps > 1:
                fit = Fit(base, Progress(converged=True))
            else:
                held = self._validation_rows(sample, labels)
                training = hierarchy.only(~held) if held.any() else hierarchy
                validation = hierarchy.data.only(held) if held.any() else None
                fit = self._components(training, validation, base, sizes, several, finish)
        if rest is not None:
            engine.cache.clear()
            with engine.agenda.part("fitting all the surfaces", 1.0, 2):
                fit = self.fit_all(fit, rest, n_steps, finish)

        self._record(plan, hierarchy, base)
        return Fit(finish(fit.model.result()), fit.progress), hierarchy.data

    def _validation_rows(self, sample: Surfaces, labels: Tensor) -> Tensor:
        """(n,) True for the surfaces that say when to stop. A mixture that the user has specified converges instead."""
        size = min(MAX_VALIDATED, int((labels >= 0).sum()) // 8)
        is_specified = self.settings.given("n_components", "tol", "stepwise")
        if size < MIN_VALIDATED or is_specified:
            return torch.zeros(len(labels), dtype=torch.bool)
        return hold_out_rows(sample, labels, self.groups, size, self.engine.generator)

    def summarise(self, model: MixtureSSR, data: Batches) -> tuple[float, Tensor]:
        is_large = data.n_surfaces > self.budget.sample_size(self.data.source)
        step = data.n_surfaces // SCORED_OF_MANY if is_large and self.goal.task != "cluster" else 1
        return super().summarise(model, data.every(max(1, step)))

    def _steps(self, hierarchy: Hierarchy, classes: MixtureSSR) -> int:
        """The updates in one pass over all the surfaces. Many of them lead further than passes over the sample."""
        if not is_auto(self.settings.tol):
            return 1
        update_seconds = 1e-6 * classes.n_components * learned_part(classes).overhead()
        n_samples = len(self.data.source) / hierarchy.data.n_surfaces
        steps = self.budget.steps_of_a_pass(hierarchy.pass_seconds(classes), n_samples, update_seconds)
        return steps if steps >= MIN_STEPS else 1

    def fit_all(self, of_sample: Fit, data: Batches, n_steps: int = 1, finish: Finish | None = None) -> Fit:
        """These passes are slow, so there is one, with that many updates, unless ``tol`` is set."""
        model = of_sample.model
        assignment = None
        if self.goal.chain is not None:
            model, assignment, _ = settled(self.engine, model, data.without_classes(), self.goal.chain)
        stage = replace(self.engine.final_stage(0.0, assignment), finish=finish)
        if not is_auto(self.settings.tol):
            return self.engine.run(model, data, stage)
        if n_steps > 1:
            stage = replace(stage, stepwise=True, n_steps=n_steps, accelerate=False)
        fit = self.engine.run(model, data, replace(stage, max_iter=1, scored=False))
        fit.progress.converged = of_sample.progress.converged
        return fit

    def _tune(
        self, blank: MixtureSSR, sample: Surfaces, labels: Tensor, streamed: bool
    ) -> tuple[Hyperparameters, MixtureSSR, Hierarchy, bool]:
        """The plan, its classes on the tuning data, the hierarchy over the sample, and whether to fit an ensemble."""
        tuner = self.tuner(blank, sample, labels)
        tuner.tune_classes()
        hierarchy = Hierarchy(self, blank, tuner.hierarchy.kernel, sample, labels)
        several = not streamed and hierarchy.structure.screened and self.budget.ensemble_size > 1
        if self.goal.task != "cluster":
            seconds = hierarchy.pass_seconds(tuner.model(tuner.plan)) * len(self.data.source) / len(sample)
            tuner.tune_components(self.budget.components_a_class(seconds, streamed, hierarchy.structure.screened))
            if several and hierarchy.moments_suffice:
                several = tuner.ensemble_helps()
            self.calibrate(tuner.model(tuner.plan), tuner.scorer)
        return tuner.plan, tuner.model(tuner.plan.of_classes()), hierarchy, several

    def tuner(self, blank: MixtureSSR, sample: Surfaces, labels: Tensor) -> Tuner:
        return Tuner(self, blank, sample, labels)

    def calibrate(self, model: MixtureSSR, scorer: Scorer) -> None:
        """On the surfaces that ``model`` has not seen."""
        self.calibration |= scorer.calibrate(model)
        is_free = (
            self.goal.task == "impute" and self.settings.method == "auto" and not self.settings.asking_for_a_mixture()
        )
        if isinstance(scorer, FillScorer) and is_free and self.data.about.quantities[0].kind is not None:
            scorer.weigh_baseline(model, self.calibration)
            if weight := round(self.calibration.get("inverse_distance", 0), 3):
                self.choices["weights"] = {"mixture": round(1 - weight, 3), "inverse distance": weight}
        self.calibration["outliers"] = outliers.calibrate(model, scorer.data)

    def _components(
        self,
        hierarchy: Hierarchy,
        validation: Batches | None,
        base: MixtureSSR,
        sizes: list[int],
        several: bool,
        finish: Finish,
    ) -> Fit:
        """The last run of EM, from ``base`` split into components. It may fit ``several`` starts, to be averaged."""
        engine = self.engine
        data = hierarchy.data
        if (data.labels < 0).any():
            stage = Stage("unlabelled surfaces", CLASS_ITERATIONS, hierarchy.tolerance(base, len(sizes)))
            base = engine.run(base, data, stage).model
        stage = replace(engine.final_stage(hierarchy.tolerance(base, max(sizes))), finish=finish, validation=validation)
        if max(sizes) == 1 or not is_auto(self.settings.n_components):
            return fit_components(hierarchy.splitter(sizes), self.settings, base, data, sizes, stage)

        starts = [hierarchy.components(base, sizes)]
        seconds = hierarchy.pass_seconds(starts[0][0])
        while several and len(starts) < self.budget.ensemble_members(seconds, sum(sizes) * covariance_size(base)):
            starts.append(hierarchy.components(base, sizes))
        members = [member for member, _ in starts]
        assignments = [assignment for _, assignment in starts if assignment is not None]
        stage = replace(stage, accelerate=False, assignment=torch.stack(assignments, 1) if assignments else None)
        if is_auto(self.settings.tol):
            epochs = min(stage.max_iter, self.budget.epochs(len(members) * seconds))
            stage = replace(stage, max_iter=epochs, tol=TOL if self.goal.task == "classify" else FILLING_TOL)
        if len(members) > 1:
            self.choices["ensemble"] = len(members)
        fit = engine.run(Ensemble(members), data, stage)
        return Fit(fit.model.result(), fit.progress)

    def _record(self, plan: Hyperparameters, hierarchy: Hierarchy, base: MixtureSSR) -> None:
        """The plan under the names of the estimators' parameters."""
        self.choices |= {"kernel_range": hierarchy.kernel.length * plan.stretch, "shrinkage": plan.strength}
        if plan.class_strength is not None and base.n_groups > 1:
            self.choices["class_shrinkage"] = "pooled" if plan.class_strength == math.inf else plan.class_strength
        self.choices |= hierarchy.structure.describe(base, plan)
