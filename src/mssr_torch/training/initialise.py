"""Turning a fitted model into one with more components, and running it with restarts."""

from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.models import MixtureSSR, posterior
from mssr_torch.models.covariance import LearnedCovariance
from mssr_torch.training.batches import Batches, Block
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.loop import Stage
from mssr_torch.training.partition import partition


def describe(model: MixtureSSR, data: Batches) -> tuple[Tensor, Tensor]:
    """Each surface's likeliest component (n,), and its posterior coefficients there (n, d).

    Those are complete however gappy the surface, so no initialiser needs a complete one.
    """

    def compute(block: Block) -> Tensor:
        chosen = model.members(block.label)
        best = torch.full_like(block.design.counts, chosen.start)
        if chosen.stop - chosen.start > 1:
            best = model.joint_log_prob(block.design, block.label, exact=False).argmax(1)
        share = torch.nn.functional.one_hot(best, model.n_components)
        coefficients = posterior.coefficients(model, block.design, share)
        return torch.cat([best[:, None].to(coefficients), coefficients], 1)

    both = data.map(compute)
    return both[:, 0].long(), both[:, 1:]


def subdivide(
    engine: Engine, parent: Tensor, features: Tensor, sizes: list[int], method: str, tries: int = 1
) -> Tensor:
    """(n,) new components: the surfaces of ``parent`` p are split among the next ``sizes[p]`` of them."""
    seed = engine.seed()

    def compute() -> Tensor:
        assignment, first = torch.zeros_like(parent), 0
        for p, size in enumerate(sizes):
            assignment[parent == p] = first + partition(features[parent == p], size, method, seed + p, tries)
            first += size
        return assignment

    return engine.world.once(compute)


def branch(
    engine: Engine,
    model: MixtureSSR,
    data: Batches,
    sizes: list[int],
    assignment: Tensor,
    features: Tensor,
    strength: float | None = None,
) -> MixtureSSR:
    """Replace component p by ``sizes[p]`` copies, and move each to the surfaces assigned to it.

    With a ``strength``, a learned covariance is first pooled over the copies, and that becomes the
    target of each one's own.
    """
    parents = torch.repeat_interleave(torch.tensor(sizes))
    children = model.select(parents)
    part, before = children.covariance, children.means.clone()
    counts = torch.bincount(assignment, minlength=len(parents)).to(before)
    sums = torch.zeros_like(before).index_add_(0, assignment.to(engine.device), features.to(before))
    children.means.copy_(before.where(counts[:, None] == 0, sums / counts[:, None]))
    for members in torch.arange(len(parents)).split(sizes):
        share = counts[members] / counts[members].sum().clamp(min=1)
        part.narrow(members, (children.means - before)[members] * share[:, None].sqrt())
    if strength is None or not isinstance(part, LearnedCovariance):
        return engine.step(children, data, "splitting", assignment)
    children.prior_means = before
    part.separate(parents.to(engine.device))
    part.tied.fill_(True)
    children = engine.step(children, data, "splitting", assignment)
    release(children, strength)
    return children


def release(model: MixtureSSR, strength: float) -> None:
    """Give each component a covariance of its own, shrunk toward the one that its family shares now."""
    part = model.covariance
    assert isinstance(part, LearnedCovariance)
    part.anchor()
    part.tied.fill_(False)
    part.strength.fill_(strength)


def split_widest(engine: Engine, model: MixtureSSR, data: Batches, group: int = -1, rank: int = 0) -> MixtureSSR:
    """One more component: halve that of ``group`` whose surfaces scatter most, or the ``rank``-th after it."""
    parent, features = describe(model, data)
    chosen = model.members(group)
    scatter = [
        (x - x.mean(0)).square().sum() for x in (features[parent == i] for i in range(chosen.start, chosen.stop))
    ]
    widest = chosen.start + int(torch.stack(scatter).argsort(descending=True, stable=True)[rank % len(scatter)])
    sizes = [1 + (i == widest) for i in range(model.n_components)]
    return branch(engine, model, data, sizes, subdivide(engine, parent, features, sizes, "kmeans"), features)


def run_with_recovery(engine: Engine, model: MixtureSSR, data: Batches, stage: Stage) -> Fit:
    """Run a stage. If a component ends up empty, spend it on a split instead, and keep the better fit."""
    fit = engine.run(model, data, stage)
    for _ in range(min(3, model.n_components - 1)):
        model = fit.model
        spare = torch.bincount(model.groups)[model.groups] > 1
        empty = ((model.weights * data.n_surfaces < 0.5) & spare).nonzero()[:, 0]
        if not len(empty):
            break
        others = model.select((torch.arange(model.n_components) != int(empty[0])).nonzero()[:, 0])
        refilled = split_widest(engine, others, data, int(model.groups[empty[0]]))
        again = engine.run(refilled, data, replace(stage, assignment=None))
        if again.progress.log_likelihoods[-1] <= fit.progress.log_likelihoods[-1]:
            break
        fit = again
    return fit


def best_of(fits: list[Fit]) -> Fit:
    """The restart with the highest likelihood; the first, among those equal but for rounding.

    Objectives would not compare, since each restart pools its own prior.
    """
    top = max(fit.progress.log_likelihoods[-1] for fit in fits)
    return next(fit for fit in fits if fit.progress.log_likelihoods[-1] >= top - 1e-7 * abs(top))
