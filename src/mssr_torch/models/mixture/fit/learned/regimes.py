"""Clusters of dates that last: a hidden Markov model whose states are the components of a mixture."""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from mssr_torch.execution.batches import Batches, Block
from mssr_torch.models.markov import Links, MarkovPrior
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.learned.hierarchy import Hierarchy
from mssr_torch.models.mixture.fit.partition import partition
from mssr_torch.models.mixture.fit.recipe import MixtureRecipe
from mssr_torch.models.mixture.fit.splitting import posterior_features
from mssr_torch.training.engine import Engine, Fit

# A sparse date says too little to be placed alone. So each start cuts the dates after so many steps of blurring.
BLURS = 2, 12
# EM has settled once fewer than this share of the dates change their regime, or after this many rounds.
SETTLED = 0.003
MAX_ROUNDS = 12


class Regimes(NamedTuple):
    model: MixtureSSR
    assignment: Tensor  # (n,) each date's regime
    score: float  # in nats a date


def regimes(recipe: MixtureRecipe, hierarchy: Hierarchy, base: MixtureSSR, k: int, links: Links) -> Fit:
    """k components with one covariance, each fitted to the dates that the chain gives it."""
    engine = recipe.engine
    data = hierarchy.data.without_classes()
    coefficients = posterior_features(base, hierarchy.data)[1].cpu().float()
    start = hierarchy.tied_components(base, k)
    seed = engine.seed()
    trials = []
    for n_steps in BLURS:
        cut = engine.processes.once(partial(partition, _blurred(coefficients, links, n_steps), k, "kmeans", seed))
        trials.append(settled(engine, start, data, links, cut))
    best = max(trials, key=lambda trial: trial.score)
    return engine.run(best.model, data, engine.final_stage(hierarchy.tolerance(base, k), best.assignment))


def settled(
    engine: Engine, model: MixtureSSR, data: Batches, links: Links, assignment: Tensor | None = None
) -> Regimes:
    """Fit the regimes to their dates, and place the dates along the chain, in turn. Either may come first."""
    for _ in range(MAX_ROUNDS):
        if assignment is not None:
            model = engine.step(model, data, "regimes", assignment, 2)
        joint = data.map(partial(_joint, model)).cpu()
        alone = joint.softmax(1)
        prior = MarkovPrior.for_a_chain(alone, links)
        placed = prior.posterior(alone, links).argmax(1)
        if assignment is not None and len(placed.unique()) < model.n_components:
            break
        has_settled = assignment is not None and (placed != assignment).double().mean() < SETTLED
        assignment = placed
        if has_settled:
            break
    assert assignment is not None
    return Regimes(model, assignment, float(joint.logsumexp(1).mean()) + prior.fit_of(alone, links))


def _joint(model: MixtureSSR, block: Block) -> Tensor:
    return model.joint_log_prob(block.design)


def _blurred(values: Tensor, links: Links, n_steps: int) -> Tensor:
    """(n, d) after that many steps of diffusion along the chain."""
    first, second = links.pairs
    for _ in range(n_steps):
        flow = (values[second] - values[first]) * links.weights[:, None].float() / 3
        values = values.index_add(0, first, flow).index_add(0, second, -flow)
    return values
