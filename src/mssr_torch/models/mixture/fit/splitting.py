"""Turning a fitted model into one with more components."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mssr_torch.execution.batches import Batches, Block
from mssr_torch.models.mixture import MixtureSSR, posterior
from mssr_torch.models.mixture.fit.partition import partition
from mssr_torch.training.engine import Engine


def posterior_features(model: MixtureSSR, data: Batches) -> tuple[Tensor, Tensor]:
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


@dataclass(frozen=True)
class Splitter:
    """Splits components. A kind of model whose new components need more than one plain step overrides ``settle``."""

    engine: Engine

    def subdivide(self, parent: Tensor, features: Tensor, sizes: list[int], method: str, tries: int = 1) -> Tensor:
        """(n,) new components: the surfaces of ``parent`` p are split among the next ``sizes[p]`` of them."""
        seed = self.engine.seed()

        def compute() -> Tensor:
            assignment = torch.zeros_like(parent)
            first = 0
            for p, size in enumerate(sizes):
                assignment[parent == p] = first + partition(features[parent == p], size, method, seed + p, tries)
                first += size
            return assignment

        return self.engine.processes.once(compute)

    def split(
        self, model: MixtureSSR, data: Batches, sizes: list[int], assignment: Tensor, features: Tensor
    ) -> MixtureSSR:
        """Replace component p by ``sizes[p]`` copies, and move each to the surfaces assigned to it."""
        parents = torch.repeat_interleave(torch.tensor(sizes)).to(self.engine.device)
        children = model.select(parents)
        before = children.means.clone()
        counts = torch.bincount(assignment, minlength=len(parents)).to(before)
        sums = torch.zeros_like(before).index_add_(0, assignment.to(before.device), features.to(before))
        children.means.copy_(before.where(counts[:, None] == 0, sums / counts[:, None]))
        for members in torch.arange(len(parents)).split(sizes):
            share = counts[members] / counts[members].sum().clamp(min=1)
            children.covariance.narrow(members, (children.means - before)[members] * share[:, None].sqrt())
        return self.settle(model, parents, children, data, assignment)

    def settle(
        self, model: MixtureSSR, parents: Tensor, children: MixtureSSR, data: Batches, assignment: Tensor
    ) -> MixtureSSR:
        """Fit the copies of ``model``'s components ``parents`` to their surfaces."""
        return self.engine.step(children, data, "splitting", assignment)

    def split_widest(self, model: MixtureSSR, data: Batches, group: int = -1, rank: int = 0) -> MixtureSSR:
        """One more component: halve that of ``group`` whose surfaces scatter most, or the ``rank``-th after it."""
        parent, features = posterior_features(model, data)
        chosen = model.members(group)
        members = (features[parent == i] for i in range(chosen.start, chosen.stop))
        scatter = torch.stack([(x - x.mean(0)).square().sum() for x in members])
        widest = chosen.start + int(scatter.argsort(descending=True, stable=True)[rank % len(scatter)])
        sizes = [2 if i == widest else 1 for i in range(model.n_components)]
        return self.split(model, data, sizes, self.subdivide(parent, features, sizes, "kmeans"), features)
