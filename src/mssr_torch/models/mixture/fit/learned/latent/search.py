"""The search for latent classes. Few readings say little about a curve, so EM runs to the end from many starts."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.execution.batches import Batches
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance.growth import growth_part
from mssr_torch.models.mixture.fit.learned.hierarchy import untie
from mssr_torch.models.mixture.fit.learned.latent.likelihood import maximised
from mssr_torch.models.mixture.fit.partition import partition
from mssr_torch.models.mixture.fit.splitting import posterior_features
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.goal import Variances
from mssr_torch.training.run import Stage

# Every start gets a few passes, and the best few run on.
TRIAL_PASSES = 6
FINALISTS = 3
MAX_PASSES = 150
TOL = 3e-6
# Two runs have found the same fit if their objectives differ by less than this.
SAME_FIT = 0.5
# How many subjects the shared covariance is worth to a class's own, and how many readings the shared noise is.
SHARED_STRENGTH = 10.0
NOISE_STRENGTH = 4.0
# At a start, the means explain up to this share of the variance. From a wider one, EM would merge them.
EXPLAINED = 0.85


class Candidate(NamedTuple):
    """A converged model."""

    fit: Fit
    n_parameters: int
    bic: float
    form: str  # what its classes have of their own, in words
    n_starts: int = 1  # that ran to the end
    n_at_best: int = 1


def count_parameters(model: MixtureSSR) -> int:
    """``n_parameters`` counts g weights and no noise, which comes to g − 1 free weights and one noise."""
    part = growth_part(model)
    n_noises = model.n_components if part.own_noise else part.learns_noise
    return model.n_parameters - 1 + n_noises


class ClassSearch:
    """Finds the best model for each number of classes.

    The prior of a class's mean is the distribution of a subject's curve under one class. So where a class has few
    visits, its mean goes on as the curve of such a subject would.

    Args:
        base: one unfitted class.
        n_starts: how many are spread over the subjects' curves. Splits of the last best model come on top.
    """

    def __init__(self, engine: Engine, data: Batches, base: MixtureSSR, variances: Variances, n_starts: int) -> None:
        self.engine = engine
        self.data = data
        self.variances = variances
        self.n_starts = n_starts
        self.has_priors = bool(base.covariance.strength)
        self.one = self._converged(base)
        self.smaller = self.one.model
        self.has_own_noise = variances != "equal" and growth_part(base).learns_noise
        unadjusted = self.one.model.clone()
        unadjusted.effects = None
        self.features = posterior_features(unadjusted, data)[1].double()
        spreads, axes = torch.linalg.eigh(self.one.model.covariance_matrix(0).cpu())
        self.root = (axes * spreads.clamp(min=0).sqrt()).T.flip(0)  # the principal axes, each as long as it is wide

    def _converged(self, model: MixtureSSR) -> Fit:
        stage = Stage(f"trying g={model.n_components}", MAX_PASSES, TOL, accelerate=True)
        if not self.has_priors:  # the best covariance is then often singular, and EM only creeps toward it
            model = self.engine.run(model, self.data, replace(stage, max_iter=3 * TRIAL_PASSES)).model
            design = model.design(self.data.source.take(torch.arange(self.data.n_surfaces)))
            model = self.engine.processes.once(partial(maximised, model, design))
        return self.engine.run(model, self.data, stage)

    def _scored(self, fit: Fit, form: str, n_spared: int = 0) -> Candidate:
        count = count_parameters(fit.model) - n_spared
        return Candidate(
            fit, count, count * math.log(self.data.n_surfaces) - 2 * fit.progress.log_likelihoods[-1], form
        )

    def best_of(self, g: int) -> Candidate:
        """The model of g classes, in the form that BIC prefers among those that are allowed."""
        if g == 1:
            return self._scored(self.one, "one class")
        stage = Stage(f"trying g={g}", TRIAL_PASSES, accelerate=True)
        offsets = self.engine.processes.once(partial(self._offsets, g, self.engine.seed()))
        starts = [*map(self._placed, offsets), *self._splits(g)]
        trials = sorted((self.engine.run(self._with_priors(start), self.data, stage) for start in starts), key=_misfit)
        finalists = [self._converged(trial.model) for trial in trials[: max(FINALISTS, self.n_starts // 3)]]
        best = min(finalists, key=_misfit)
        self.smaller = best.model
        n_at_best = sum(_misfit(own) < _misfit(best) + SAME_FIT for own in finalists)
        chosen = min(self._forms(best), key=lambda candidate: candidate.bic)
        return chosen._replace(n_starts=len(finalists), n_at_best=n_at_best)

    # The forms of one number of classes

    def _forms(self, best: Fit) -> list[Candidate]:
        found = self._scored(best, "means and noise" if self.has_own_noise else "means")
        if self.variances == "all":
            return [self._with_own_covariances(found)]
        if self.variances != "auto":
            return [found]
        if self.has_own_noise:
            found = min(found, self._with_equal_noise(found), key=lambda candidate: candidate.bic)
        forms = [found, self._with_own_covariances(found)]
        return [*forms, self._in_line(found)] if best.model.n_components > 2 and self.has_priors else forms

    def _with_equal_noise(self, start: Candidate) -> Candidate:
        model = start.fit.model.clone()
        growth_part(model).own_noise = False
        model.noise_variance.fill_(model.noise)
        return self._scored(self._converged(model), "means")

    def _with_own_covariances(self, start: Candidate) -> Candidate:
        model = start.fit.model.clone()
        untie(model, SHARED_STRENGTH * self.has_priors)
        return self._scored(self._converged(model), start.form.replace(" and", ",") + " and covariances")

    def _in_line(self, start: Candidate) -> Candidate:
        """With the means held on a line: the classes then differ only in how much of one shape they have."""
        model = start.fit.model.clone()
        centre = model.weights @ model.means
        axes = torch.linalg.svd((model.means - centre) * model.weights[:, None].sqrt()).Vh
        across = axes[1:].T @ axes[1:]
        model.means -= (model.means - centre) @ across
        model.prior_means = model.means.clone()
        growth_part(model).mean_precision = 1e3 * self.data.n_surfaces * across
        n_spared = (model.n_components - 2) * (model.basis.n_nodes - 1)
        return self._scored(self._converged(model), start.form.replace("means", "means of one shape"), n_spared)

    # Starts

    def _with_priors(self, model: MixtureSSR) -> MixtureSSR:
        part = growth_part(model)
        one = self.one.model
        part.own_noise = self.has_own_noise
        model.means.clamp_(*part.bounds)
        if self.has_priors:
            model.prior_means = one.means.expand_as(model.means).clone()
            part.mean_precision = one.covariance_matrix(0).inverse()
            part.usual_noise = one.noise
            part.noise_strength = NOISE_STRENGTH
        return model

    def _offsets(self, g: int, seed: int) -> list[Tensor]:
        """(g, d) places for the means, in units of ``root``: by k-means, along the main axes, and at random."""
        whitened = (self.features - self.one.model.means.cpu()) @ torch.linalg.pinv(self.root)
        starts = []
        for points in self.features, whitened:
            groups = partition(points, g, "kmeans", seed)
            starts.append(torch.stack([whitened[groups == k].mean(0) for k in range(g)]).nan_to_num())
        steps = torch.linspace(-1, 1, g, dtype=torch.float64)[:, None]
        starts += [steps * axis for axis in torch.eye(len(self.root))[:3]]
        generator = torch.Generator().manual_seed(seed)
        starts += list(torch.randn(self.n_starts, g, len(self.root), generator=generator, dtype=torch.float64))
        return starts[: self.n_starts]

    def _placed(self, offsets: Tensor) -> MixtureSSR:
        """Classes at those offsets, whose means take over most of the variance."""
        offsets = offsets - offsets.mean(0)
        widest = torch.linalg.matrix_norm(offsets, 2).clamp(min=1e-9) / math.sqrt(len(offsets))
        model = self.one.model.select(torch.zeros(len(offsets), dtype=torch.long))
        moves = (offsets * math.sqrt(EXPLAINED) / widest @ self.root).to(model.means)
        model.means += moves
        growth_part(model).matrices -= moves.T @ moves / len(moves)
        return model

    def _splits(self, g: int) -> list[MixtureSSR]:
        """The last best model with one of its classes cut up, by its noise or else along its main axis."""
        smaller = self.smaller
        spreads, axes = torch.linalg.eigh(smaller.covariance_matrix(0))
        steps = torch.linspace(-1, 1, g - smaller.n_components + 1).to(smaller.means)
        starts = []
        for i in range(smaller.n_components):
            index = torch.cat([torch.arange(smaller.n_components), torch.full((len(steps) - 1,), i)])
            model = smaller.select(index)
            if self.has_own_noise:
                model.noise_variance[index == i] *= steps.exp()
            else:
                model.means[index == i] += steps[:, None] * axes[:, -1] * spreads[-1].sqrt()
            starts.append(model)
        return starts


def _misfit(fit: Fit) -> float:
    """It is rounded, so that processes whose sums differ in the last digits choose alike."""
    return -round(fit.progress.objectives[-1], 3)
