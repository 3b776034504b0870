"""Fisher's linear discriminant of the intensities. In spectra, it finds faint differences beside large nuisances."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

# The Student t density keeps a surface far from all classes from being sure of any.
DEGREES_OF_FREEDOM = 10.0


class LinearDiscriminant(nn.Module):
    """From (n, f) features to (n, classes) scores, under one covariance for all classes.

    Attributes:
        centre: (f,).
        axes: (f, p) along which the classes differ, in standard deviations within a class.
        means: (classes, p).
        counts: (classes,) how many surfaces each mean stands for.
        gain: the factor on the scores.
    """

    centre: Tensor
    axes: Tensor
    means: Tensor
    counts: Tensor
    gain: Tensor

    def __init__(self, centre: Tensor, axes: Tensor, means: Tensor, counts: Tensor, gain: Tensor) -> None:
        super().__init__()
        for name, value in {"centre": centre, "axes": axes, "means": means, "counts": counts, "gain": gain}.items():
            self.register_buffer(name, value)

    @classmethod
    def path(cls, features: Tensor, targets: Tensor, ridges: Sequence[float]) -> list["LinearDiscriminant"]:
        """One for each ridge, as a share of the mean variance. The (n, classes) targets are class indicators."""
        centre = features.mean(0)
        counts = targets.sum(0)
        means = targets.T @ (features - centre) / counts.clamp(min=1)[:, None]
        residuals = features - centre - targets @ means
        variances, directions = torch.linalg.eigh(residuals.T @ residuals / max(1, len(features) - len(counts)))
        variances = variances.clamp(min=0)
        usual = variances.mean() + 1e-12 * means.square().mean() + 1e-30
        found = []
        for ridge in ridges:
            whitener = directions * (variances + ridge * usual).rsqrt()
            between = torch.linalg.svd(means @ whitener, full_matrices=False).Vh[: len(counts) - 1]
            axes = whitener @ between.T
            found.append(cls(centre, axes, means @ axes, counts, centre.new_ones(())))
        return found

    def after(self, centre: Tensor, axes: Tensor) -> "LinearDiscriminant":
        """The same for features that were reduced, by a (f,) centre and (r, f) orthonormal axes, before its fit."""
        return LinearDiscriminant(centre + self.centre @ axes, axes.T @ self.axes, self.means, self.counts, self.gain)

    def _projected(self, features: Tensor) -> Tensor:
        return (features.to(self.centre) - self.centre) @ self.axes

    def forward(self, features: Tensor) -> Tensor:
        squared_distances = (self._projected(features)[:, None] - self.means).square().sum(2)
        # The log of prior times density, over the density's exponent, so that the gain means the same in any dimension.
        exponent = (DEGREES_OF_FREEDOM + self.axes.shape[1]) / 2
        log_priors = self.counts.clamp(min=0.5).log()
        return (self.gain * (log_priors / exponent - (squared_distances / DEGREES_OF_FREEDOM).log1p())).double()

    @torch.no_grad()
    def partial_fit(self, features: Tensor, labels: Tensor) -> None:
        """Add (n, f) further surfaces to the means of their (n,) classes."""
        targets = nn.functional.one_hot(labels, len(self.counts)).to(self.means)
        self.counts += targets.sum(0)
        self.means += targets.T @ (self._projected(features) - targets @ self.means) / self.counts[:, None].clamp(min=1)
