"""Discriminant analysis with a mixture for each class (section 4 of the paper)."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from mssr_torch.errors import InputError
from mssr_torch.models.features.classifier import FeatureClassifier
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.statistics import student_misfit
from mssr_torch.models.units import Readings
from mssr_torch.numerics.linalg import hats
from mssr_torch.plain import state_of

# The numbers of points at which a temperature is kept: 1, 2, 4, …
N_TEMPERATURES = 21


class DiscriminantSSR(nn.Module):
    """Class probabilities from a mixture whose groups are the classes (eq. 35 to 38).

    As built it is the paper's rule. Two buffers, set on held-out surfaces, make its probabilities honest:

    Attributes:
        degrees_of_freedom: scores each component by a Student t density; infinite for the Gaussian.
        temperatures: divide the class scores of surfaces with 1, 2, 4, … points.
        slopes: a ``FeatureClassifier``, whose scores join the mixture's, and whose weights replace the temperatures.
        prior_shifts: (classes,) the log of how much commoner each class is taken to be than it was in training.

    Args:
        mixture: whose ``groups`` are the classes.
        slopes: a classifier of features, if there is one.

    Examples:
        >>> from mssr_torch import NodalBasisLayer, Surfaces
        >>> classes = [MixtureSSR(NodalBasisLayer((4, 4))) for _ in range(2)]
        >>> rule = DiscriminantSSR.from_classes(classes, priors=[0.2, 0.8])
        >>> rule.predict(Surfaces([[0.5, 0.5]], [1.0])).tolist()
        [1]
    """

    degrees_of_freedom: Tensor
    temperatures: Tensor
    prior_shifts: Tensor

    def __init__(self, mixture: MixtureSSR, slopes: FeatureClassifier | None = None) -> None:
        super().__init__()
        self.mixture = mixture
        self.slopes = slopes
        self.register_buffer("degrees_of_freedom", mixture.means.new_tensor(torch.inf))
        self.register_buffer("temperatures", mixture.means.new_ones(N_TEMPERATURES))
        self.register_buffer("prior_shifts", mixture.means.new_zeros(mixture.n_groups))

    @classmethod
    def from_classes(cls, mixtures: Sequence[MixtureSSR], priors: Sequence[float]) -> "DiscriminantSSR":
        """Join the mixtures of the classes (eq. 36).

        Args:
            mixtures: one for each class.
            priors: (classes,) their probabilities ν.

        Returns:
            The classifier.
        """
        if len({(float(m.offset), float(m.scale), m.basis.n_nodes) for m in mixtures}) > 1:
            raise InputError("the classes' mixtures must share their basis, offset and scale")
        parts = [m.select(torch.arange(m.n_components), torch.full_like(m.groups, h)) for h, m in enumerate(mixtures)]
        return cls(MixtureSSR.join(parts, priors))

    @classmethod
    def like(cls, rule: "DiscriminantSSR", mixture: MixtureSSR, slopes: FeatureClassifier | None) -> "DiscriminantSSR":
        """A classifier with the calibration and the priors of ``rule``, and these models."""
        other = cls(mixture, slopes)
        other._buffers.update(rule._buffers)
        return other

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> "DiscriminantSSR":
        """The classifier that gave this ``state_dict``."""
        slopes = state_of(state, "slopes.")
        mixture = MixtureSSR.from_state(state_of(state, "mixture."))
        rule = cls(mixture, FeatureClassifier.from_state(slopes) if slopes else None)
        rule._buffers.update({name: state[name] for name in rule._buffers})
        return rule

    def scores(self, distance: Tensor, log_det: Tensor, counts: Tensor, log_weights: Tensor | None = None) -> Tensor:
        """(n, classes) log ν_h f_h up to a constant per surface, from ``MixtureSSR.distances`` and ``log_weights``."""
        dof = self.degrees_of_freedom.double()
        mixture = self.mixture
        if dof.isfinite():
            distance = student_misfit(distance, counts[:, None], dof)
        log_weights = mixture.weights.double().log() if log_weights is None else log_weights
        return mixture.by_group(log_weights - 0.5 * (distance + log_det))

    def log_priors(self) -> Tensor:
        """(classes,) log ν, as in training."""
        return self.mixture.by_group(self.mixture.weights.double().log()[None])[0]

    def temperature(self, counts: Tensor) -> Tensor:
        """(n,) the temperature for each number of points. With no points it is 1, which leaves the prior."""
        share = hats(counts.clamp(min=1).double().log2(), torch.arange(N_TEMPERATURES, device=counts.device))
        return (share @ self.temperatures.double()).where(counts > 0, 1)

    def forward(self, surfaces: Readings, exact: bool = True) -> Tensor:
        """Give the log probability of each class (eq. 37).

        Args:
            surfaces: the readings of n surfaces.
            exact: without it, the components that are far from a surface are only estimated.

        Returns:
            (n, classes) log ω.
        """
        design = self.mixture.design(surfaces)
        scores = self.temperatures.new_zeros(())
        weight = 1 / self.temperature(design.counts)
        if self.slopes is not None:
            own, weight, of_priors = self.slopes.weights_at(design.counts).T
            scores = of_priors[:, None] * self.log_priors()
            scores = scores + own[:, None] * self.slopes(design) if own.any() else scores
        if weight.any():
            distance, log_det = self.mixture.distances(design, exact=exact)
            of_mixture = self.scores(distance, log_det, design.counts, self.mixture.log_weights(design))
            scores = scores + weight[:, None] * of_mixture
        return (scores + self.prior_shifts).log_softmax(1).to(self.temperatures.dtype)

    def predict(self, surfaces: Readings) -> Tensor:
        """Give the most probable class (eq. 38).

        Args:
            surfaces: the readings of n surfaces.

        Returns:
            (n,) numbers from 0.
        """
        return self(surfaces).argmax(1)
