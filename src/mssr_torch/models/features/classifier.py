"""Class scores from the features of surfaces, and how much they count beside the likelihood of the readings."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from mssr_torch.models.design import Design
from mssr_torch.models.features.discriminant import LinearDiscriminant
from mssr_torch.models.features.extractors import Extractor, Recovered
from mssr_torch.models.features.gradients import GradientFeatures
from mssr_torch.models.features.kernel_ridge import KernelRidge
from mssr_torch.models.features.mixture_discriminant import MixtureDiscriminant
from mssr_torch.models.features.ridge import FeatureRidge
from mssr_torch.models.mixture import MixtureSSR, posterior
from mssr_torch.models.mixture.covariance import DenseCovariance
from mssr_torch.models.units import Readings
from mssr_torch.numerics import linalg
from mssr_torch.numerics.context import own_numerics
from mssr_torch.plain import state_of

# A site is quiet, as a blank margin is, if its variance is below these shares of the noise and of the mean variance.
QUIET_BESIDE_NOISE = 0.5
QUIET_BESIDE_OTHERS = 0.01
# Leaving such sites out pays from this many quiet nodes.
MIN_QUIET_NODES = 40


class FeatureClassifier(nn.Module):
    """Class scores from the features of each surface as one Gaussian, which knows no class, recovers it.

    They are the sum of those of ``ridge``, ``discriminant``, ``components`` and ``boundaries``, as far as it has them.

    Attributes:
        recovery: that Gaussian. It standardises as the mixture does whose scores these join.
        ridge: a regression of the labels on the features.
        discriminant: a linear discriminant of the intensities that the regression reads.
        components: for images, the classes' densities of the gradient features.
        boundaries: a further regression on the gradients, which only some older checkpoints hold.
        widths: (w,) rising numbers of readings.
        weights: (w, 3) at each, the weight of these scores, of the readings' likelihood, and of the log priors.
    """

    widths: Tensor
    weights: Tensor

    def __init__(
        self,
        recovery: MixtureSSR,
        components: MixtureDiscriminant | None,
        widths: Tensor,
        weights: Tensor,
        boundaries: KernelRidge | None = None,
        ridge: FeatureRidge | None = None,
        discriminant: LinearDiscriminant | None = None,
    ) -> None:
        super().__init__()
        self.recovery = recovery
        self.components = components
        self.boundaries = boundaries
        self.ridge = ridge
        self.discriminant = discriminant
        if components is not None:
            self.features = GradientFeatures(recovery.basis).to(recovery.means.device, recovery.means.dtype)
        self.register_buffer("widths", widths.to(recovery.means))
        self.register_buffer("weights", weights.to(recovery.means))

    def recover(self, surfaces: Readings) -> Tensor:
        """(n, d) standardised coefficients."""
        return recover(self.recovery, surfaces)

    @own_numerics()
    def forward(self, surfaces: Readings) -> Tensor:
        """(n, classes) float64 scores, before their weight."""
        design = self.recovery.design(surfaces)
        coefficients = self.recover(design)
        scores = []
        if self.ridge is not None:
            recovered = self.ridge.extractor.read(coefficients, self.recovery.basis, design)
            scores.append(self.ridge(recovered))
            if self.discriminant is not None:
                scores.append(self.discriminant(self.ridge.extractor.intensities(recovered)))
        if self.components is not None:
            features = self.features(coefficients)
            scores.append(self.components(features))
            if self.boundaries is not None:
                scores.append(self.boundaries(self.components.reduced(features)))
        return torch.stack(scores).sum(0)

    @torch.no_grad()
    @own_numerics()
    def partial_fit(self, surfaces: Readings, labels: Tensor) -> None:
        """Learn from further surfaces, with their (n,) classes."""
        if self.ridge is not None:
            recovered = read(self.recovery, self.ridge.extractor, surfaces)
            self.ridge.partial_fit(recovered, labels)
            if self.discriminant is not None:
                self.discriminant.partial_fit(self.ridge.extractor.intensities(recovered), labels)
        if self.components is not None:
            self.components.partial_fit(self.features(self.recover(surfaces)), labels)

    def weights_at(self, counts: Tensor) -> Tensor:
        """(n, 3), linear in the logarithm of the number of readings. At one reading the likelihood stands alone.

        Beyond the last width, a likelihood's evidence grows and its weight falls as the square root.
        """
        widths = torch.cat([self.widths.new_ones(1), self.widths]).double()
        weights = torch.cat([self.weights.new_tensor([[0, 1, 0]]), self.weights]).double()
        share = linalg.hats(counts.clamp(min=1).double().log(), widths.log())
        found = share @ weights
        found[:, 1] *= (widths[-1] / counts).clamp(max=1).sqrt()
        return found

    @staticmethod
    def from_state(state: Mapping[str, Tensor]) -> "FeatureClassifier":
        """The classifier that gave this ``state_dict``."""
        heads = "components", "boundaries", "ridge", "discriminant"
        components, boundaries, ridge, discriminant = (state_of(state, f"{name}.") for name in heads)
        return FeatureClassifier(
            MixtureSSR.from_state(state_of(state, "recovery.")),
            MixtureDiscriminant(**components) if components else None,
            state["widths"],
            state["weights"],
            KernelRidge(**boundaries) if boundaries else None,
            FeatureRidge.from_state(ridge) if ridge else None,
            LinearDiscriminant(**discriminant) if discriminant else None,
        )


def recover(model: MixtureSSR, surfaces: Readings) -> Tensor:
    """(n, d) E[β + b | y] under a model of one component. A design may be of another basis on the same domain."""
    design = model.design(surfaces)
    design = design if design.n_nodes == model.basis.n_nodes else design.in_basis(model.basis)
    return posterior.coefficients(model, _without_quiet_sites(model, design), design.values.new_ones(len(design), 1))


def _without_quiet_sites(model: MixtureSSR, design: Design) -> Design:
    """Readings there say next to nothing of a surface, and a solve costs the cube of their number."""
    if not isinstance(model.covariance, DenseCovariance):
        return design
    variances = model.covariance.matrix(0).diagonal()
    limit = torch.minimum(QUIET_BESIDE_NOISE * model.noise_variance[0], QUIET_BESIDE_OTHERS * variances.mean())
    if (variances < limit).sum() < MIN_QUIET_NODES:
        return design
    return design.at_some_sites(design.rows.apply(variances)[:-1] >= limit)


def read(model: MixtureSSR, extractor: Extractor, surfaces: Readings) -> Recovered:
    """The surfaces as that model recovers them, and as the extractor takes them."""
    design = model.design(surfaces)
    return extractor.read(recover(model, design), model.basis, design)
