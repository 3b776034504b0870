"""The M-step of a growth mixture: a few nodes, and classes that may each be known from few readings."""

import scipy
import torch
from torch import Tensor, nn

from mssr_torch.models.design import Design
from mssr_torch.models.mixture.covariance.base import Components
from mssr_torch.models.mixture.covariance.dense import MIN_NOISE, DenseCovariance
from mssr_torch.models.statistics import Statistics


class GrowthCovariance(DenseCovariance):
    """Finds each mean by generalised least squares, within bounds. It is saved as a ``DenseCovariance``.

    Plain EM would move a mean only a little in each pass, where subjects are read on a part of the axis.

    Attributes:
        mean_precision: (d, d) of the prior of each mean about its ``prior_means``.
        bounds: (2, d) the lowest and the highest coefficients of a mean.
        own_noise: whether each component learns a noise of its own.
        usual_noise, noise_strength: the prior of such a noise, and how many readings it is worth.
    """

    mean_precision: Tensor
    bounds: Tensor
    own_noise = False
    usual_noise = 0.0
    noise_strength = 0.0

    @classmethod
    def like(cls, dense: DenseCovariance) -> "GrowthCovariance":
        """With the same state, and no prior or bounds on the means."""
        part = cls(dense.basis, len(dense.matrices))
        part._buffers.update({name: value.clone() for name, value in dense.named_buffers()})
        part.learns_noise = dense.learns_noise
        part.mean_precision = torch.zeros_like(dense.matrices[0])
        part.bounds = dense.matrices.new_tensor([[-torch.inf], [torch.inf]]).repeat(1, dense.basis.n_nodes)
        return part

    def as_dense(self) -> DenseCovariance:
        dense = DenseCovariance(self.basis, len(self.matrices))
        dense._buffers.update(self._buffers)
        return dense

    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        return super().statistic_shapes() | {"information": tuple(self.matrices.shape[1:])}

    def accumulate(
        self, design: Design, components: Components, i: int, which: Tensor, share: Tensor
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        distance, log_det, score, information = self._solver(design, components, i).solve(which, share)
        assert information is not None
        weighted = score * share[:, None]
        sums = {"score": weighted.sum(0), "curvature": weighted.T @ score - information, "information": information}
        return distance, log_det, sums | {"distance": distance @ share}

    def maximise(
        self, statistics: Statistics, components: Components, expected: Tensor, damping: float, expand: bool
    ) -> None:
        rate = 1 / (1 + damping)
        if self.learns_noise:
            components.noise.lerp_(self._noise(statistics, components.noise), rate)
        for members in self.sharing():
            old = self.matrices[members[0]]
            count = statistics["count"][members].sum() + 1e-9
            scatter = count * old + old @ statistics["curvature"][members].sum(0) @ old
            new = (scatter + self.strength * self.targets[0]) / (count + self.strength)
            self.matrices[members] = old.lerp((new + new.T) / 2, rate)
        components.means.lerp_(self._means(statistics, components), rate)

    def _noise(self, statistics: Statistics, noise: Tensor) -> Tensor:
        """(g,) from the expected squared errors, which come to σ² (rᵀK⁻¹r − tr Σ H)."""
        squares = noise * (statistics["distance"] - (self.matrices * statistics["curvature"]).sum((1, 2)))
        points = statistics["points"]
        if not self.own_noise:
            return (squares.sum() / points.sum()).clamp(min=MIN_NOISE).expand_as(noise)
        pooled = squares + self.noise_strength * self.usual_noise
        return (pooled / (points + self.noise_strength + 1e-9)).clamp(min=MIN_NOISE)

    def _means(self, statistics: Statistics, components: Components) -> Tensor:
        means = components.means
        precision = statistics["information"] + self.mean_precision + 1e-8 * torch.eye(means.shape[1]).to(means)
        pull = statistics["score"] + (components.prior_means - means) @ self.mean_precision
        best = means + torch.linalg.solve(precision, pull)
        for i in (best != best.clamp(*self.bounds)).any(1).nonzero()[:, 0].tolist():
            root = torch.linalg.cholesky(precision[i], upper=True).cpu().numpy()
            bounds = tuple(self.bounds.cpu().numpy())
            inside = scipy.optimize.lsq_linear(root, root @ best[i].cpu().numpy(), bounds, "bvls").x
            best[i] = torch.from_numpy(inside)
        return best

    def log_prior(self, components: Components) -> float:
        distinct = self.matrices[[members[0] for members in self.sharing()]]
        return float(self.log_prior_of(components.means, components.prior_means, components.noise, distinct))

    def log_prior_of(self, means: Tensor, prior_means: Tensor, noise: Tensor, matrices: Tensor) -> Tensor:
        """Differentiable in (g, d) means, (g,) noise variances and the distinct (1 or g, d, d) covariances."""
        away = means - prior_means
        misfit = (away @ self.mean_precision * away).sum()
        if self.own_noise:
            misfit = misfit + self.noise_strength * (noise.log() + self.usual_noise / noise).sum()
        if self.strength:
            traces = (matrices.inverse() * self.targets[0]).sum()
            misfit = misfit + self.strength * (matrices.logdet().sum() + traces)
        return -misfit / 2

    def unpack(self, vector: Tensor, noise: Tensor, components: Components) -> None:
        super().unpack(vector, noise, components)
        components.means.clamp_(*self.bounds)


def growth_part(model: nn.Module) -> GrowthCovariance:
    assert isinstance(model.covariance, GrowthCovariance)
    return model.covariance
