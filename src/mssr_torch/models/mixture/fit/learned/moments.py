"""Components in closed form, from the surfaces as their classes recover them.

This is the step of EM that leads from one Gaussian a class to many, for any partition of the surfaces. Each further
partition costs one product, and no system for each surface.
"""

from functools import cached_property

import torch
from torch import Tensor

from mssr_torch.execution.batches import Batches
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.fit.learned.hyperparameters import learned_part
from mssr_torch.models.mixture.fit.splitting import posterior_features
from mssr_torch.numerics import linalg, threads

# A class's posterior covariance is a mean over its surfaces, which this many settle.
AVERAGED = 150


class ClassMoments:
    """Of surfaces under a ``base`` model with one component a class.

    Attributes:
        parent: (n,) each surface's class, or its likeliest.
        coefficients: (n, d) its posterior mean there.
    """

    def __init__(self, base: MixtureSSR, data: Batches) -> None:
        self.base = base
        self.data = data
        self.parent, self.coefficients = posterior_features(base, data)

    @cached_property
    def uncertainty(self) -> Tensor:
        """(classes, d, d) the mean posterior covariance under a dense model: what the coefficients do not show."""
        base = self.base
        rank = torch.nn.functional.one_hot(self.parent).cumsum(0).gather(1, self.parent[:, None])[:, 0]
        is_averaged = rank <= AVERAGED
        statistics = base.empty_statistics()
        for design, label, _ in self.data.relabelled(self.parent).only(is_averaged).blocks():
            statistics.add_(base.e_step(design, label))
        self.data.processes.add_up(list(statistics.sums.values()))

        def of_class(h: int) -> Tensor:
            # The expected scatter is n Σ + Σ H Σ, of which the posterior means show a part.
            covariance = base.covariance.matrix(h).double()
            effects = (self.coefficients[is_averaged & (self.parent == h)].to(base.means) - base.means[h]).double()
            change = linalg.sandwich(covariance, statistics["curvature"][h]) - effects.T @ effects
            return linalg.definite(covariance + (change + change.T) / (2 * max(1, len(effects))))

        return torch.stack(threads.each(of_class, range(base.n_components), base.means)).to(base.means.dtype)

    def components(self, sizes: list[int], assignment: Tensor, strength: float) -> MixtureSSR:
        """A dense model with ``sizes`` components in the classes, each of the surfaces in its (n,) ``assignment``.

        Each covariance is shrunk toward the one pooled within its class, which is worth ``strength`` surfaces.
        """
        base = self.base
        parents = torch.repeat_interleave(torch.tensor(sizes)).to(base.means.device)
        model = base.select(parents)
        part = learned_part(model)
        part.separate(parents)
        counts = torch.bincount(assignment, minlength=len(parents))
        members = self.coefficients[assignment.argsort(stable=True)].to(base.means).split(counts.tolist())
        counts = counts.to(base.means)
        uncertainty = self.uncertainty

        def fill_in(h: int) -> Tensor:
            own = slice(sum(sizes[:h]), sum(sizes[: h + 1]))
            scatter = part.learned()[own]
            for i, surfaces in enumerate(members[own]):
                mean = (surfaces.sum(0) + base.means[h]) / (len(surfaces) + 1)
                centred = torch.cat([surfaces, base.means[h : h + 1]]) - mean
                model.means[own.start + i] = mean
                torch.addmm(uncertainty[h], centred.T, centred, beta=len(surfaces), out=scatter[i])
            pooled = (scatter.sum(0) + part.strength * part.targets[h]) / (counts[own].sum() + part.strength)
            scatter.add_(pooled, alpha=strength).div_((counts[own] + strength)[:, None, None])
            return pooled

        part.targets = torch.stack(threads.each(fill_in, range(len(sizes)), base.means))
        part.tied.fill_(False)
        part.strength.fill_(strength)
        model.prior_means = base.means[parents]
        model.weights.copy_(counts.clamp(min=1e-12) / counts.sum())
        return model
