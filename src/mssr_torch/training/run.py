"""One run of EM, a minibatch at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from mssr_torch.execution.batches import Batches, Block
from mssr_torch.execution.processes import Processes
from mssr_torch.models import EMModel, EMState
from mssr_torch.models.statistics import COMMON_SUMS, Statistics
from mssr_torch.surfaces import Surfaces
from mssr_torch.training import validation
from mssr_torch.training.progress import Progress

# Stepwise EM's k-th step has the size k ** -STEP_DECAY. It converges for any decay in (0.5, 1].
STEP_DECAY = 0.7

#: From a blank model, surfaces, their (n,) classes if each gets a mixture, and a seed, to a model for EM to go on from.
Starter = Callable[[Any, Surfaces, Tensor | None, int], EMModel]
#: By the kind of covariance. Each recipe registers its own, so this layer need know none.
STARTERS: dict[str, Starter] = {}


@dataclass(frozen=True)
class Stage:
    """How a run iterates and when it ends."""

    name: str
    max_iter: int
    tol: float = 0.0  # on the objective's rise per observed value; 0 runs every iteration
    accelerate: bool = False
    assignment: Tensor | None = None  # (n,) components taken as known
    scored: bool = True  # end with a pass that measures the last update
    final: bool = False  # its history is the fit's
    stepwise: bool = False
    n_steps: int | None = None  # of a stepwise pass, whatever the minibatches' size; by default one after each
    surfaces_before: int = 0  # that the model has learned from already
    extrapolate: bool = True  # if accelerated; the model is then on trial between some passes
    #: Training ends once their likelihood rises by less than ``tol``. A last epoch learns from these surfaces too.
    validation: Batches | None = None
    #: From the model that EM updates to the one that will be saved.
    finish: Callable[[Any], Any] | None = None


@dataclass
class EMRun:
    """A pass sums the statistics over the minibatches, and then takes the M-step.

    Stepwise EM takes a damped M-step after every minibatch instead (Cappé and Moulines 2009).
    """

    model: EMState
    stage: Stage
    processes: Processes
    progress: Progress = field(default_factory=Progress)
    n_surfaces: int = 0  # in a pass; stepwise EM must be told beforehand
    minibatches_a_step: int = 1
    _totals: Statistics | None = None
    _of_step: Statistics | None = None
    _n_added: int = 0
    _result: Any = None

    def result(self) -> Any:
        """The model that would be saved now."""
        if self._result is None:
            model = self.model.result()
            self._result = model if self.stage.finish is None else self.stage.finish(model)
        return self._result

    def validate(self) -> None:
        """Score the present model on any validation set, unless that is done or it has learned from the set."""
        progress = self.progress
        if self.stage.validation is not None and len(progress.validation) == progress.n_iter and not progress.done:
            progress.validation.append(validation.log_likelihood(self.result(), self.stage.validation))

    def begin_pass(self) -> None:
        self.validate()
        self._totals = None
        self._of_step = None
        self._n_added = 0

    def add(self, blocks: Sequence[Block]) -> None:
        """The E-step of one minibatch."""
        model = self.model
        stage = self.stage
        progress = self.progress
        self._totals = self._totals or model.empty_statistics()
        updating = stage.stepwise and not progress.converged and progress.n_iter < stage.max_iter
        sums = self._totals
        if updating:
            sums = self._of_step = self._of_step or model.empty_statistics()
        for design, label, positions in blocks:
            sums.add_(model.e_step(design, label, None if stage.assignment is None else stage.assignment[positions]))
        self._n_added += 1
        if updating and self._n_added % self.minibatches_a_step == 0:
            self._totals.add_(sums)
            self._update(sums)
            self._of_step = None

    def _update(self, sums: Statistics) -> None:
        self.processes.add_up(list(sums.sums.values()))
        self.progress.n_updates += 1
        size = sums.total("count")
        seen = self.n_surfaces + self.stage.surfaces_before
        # Earlier surfaces count as minibatches of this size.
        rate = (max(1, self.stage.surfaces_before / size) + self.progress.n_updates) ** -STEP_DECAY
        self.model.m_step(sums.scale_(seen / size), damping=1 / rate - 1)

    def end_pass(self, update: bool = True) -> float:
        """Take the M-step unless the run is over. Returns the log-likelihood per surface before it."""
        model = self.model
        stage = self.stage
        progress = self.progress
        totals = self._totals
        self._totals = None
        self._result = None
        assert totals is not None
        # Only one process adds the prior, so all get the very same objective and stop together.
        with_prior = self.processes.rank == 0 and (stage.scored or (stage.accelerate and stage.extrapolate))
        prior = totals["count"].new_tensor(model.log_prior() if with_prior else 0.0)
        self.processes.add_up([prior, *totals.sums.values()])
        sums = [totals[name].sum() for name in COMMON_SUMS]
        # One transfer, since each would wait for a GPU.
        count, points, log_likelihood, entropy, log_prior, scale = torch.stack([*sums, prior, model.scale]).tolist()
        count = max(1, round(count))
        log_likelihood -= points * math.log(scale)
        if not update:
            return log_likelihood / count
        objective = log_likelihood + log_prior
        if stage.validation is not None:  # as if every pass saw all the surfaces
            objective *= self.n_surfaces / count
            log_likelihood *= self.n_surfaces / count
            points /= count
            count = self.n_surfaces
        leapt = progress.fallback is not None
        if progress.accepts(objective, model):
            rise = objective - progress.objectives[-1] if progress.objectives else float("inf")
            progress.objectives.append(objective)
            progress.log_likelihoods.append(log_likelihood)
            progress.entropy = entropy
            if stage.validation is None:
                self._advance(totals, level=stage.tol > 0 and not leapt and rise <= stage.tol * points)
            else:
                self._advance_and_validate(totals, least_rise=stage.tol * points)
        else:
            progress.objectives.append(progress.objectives[-1])
            progress.log_likelihoods.append(progress.log_likelihoods[-1])
            progress.n_iter += 1
        return progress.log_likelihoods[-1] / count

    def _advance_and_validate(self, totals: Statistics, least_rise: float) -> None:
        stage = self.stage
        progress = self.progress
        assert stage.validation is not None
        progress.is_closing |= progress.n_iter + 1 >= stage.max_iter
        if progress.is_closing:
            more = self.model.empty_statistics()
            for design, label, _ in stage.validation.blocks():
                more.add_(self.model.e_step(design, label))
            self.processes.add_up(list(more.sums.values()))
            totals.add_(more)
        self.model.m_step(totals, expand=stage.accelerate)
        progress.n_iter += 1
        progress.done = progress.is_closing
        self.validate()
        if not progress.done:
            progress.converged = progress.validation[-1] - progress.validation[-2] <= least_rise
            progress.is_closing = progress.converged

    def _advance(self, totals: Statistics, level: bool) -> None:
        stage = self.stage
        progress = self.progress
        if not stage.stepwise:
            progress.converged = level
        if progress.converged or progress.n_iter == stage.max_iter:
            progress.done = True
            return
        progress.n_iter += 1
        if stage.stepwise:
            progress.converged = level  # one more pass, without updates, measures the result
        else:
            self.model.m_step(totals, expand=stage.accelerate)
            if stage.accelerate and stage.extrapolate and progress.n_iter < stage.max_iter - 1:
                progress.extrapolate(self.model)
        progress.done = progress.n_iter == stage.max_iter and not stage.scored
