"""The covariance of the random effects: the swappable part of ``MixtureSSR``."""

from mssr_torch.basis import Basis
from mssr_torch.errors import check_choice
from mssr_torch.models.mixture.covariance.base import Components, Covariance
from mssr_torch.models.mixture.covariance.dense import DenseCovariance
from mssr_torch.models.mixture.covariance.factor import FactorCovariance
from mssr_torch.models.mixture.covariance.isotropic import IsotropicCovariance
from mssr_torch.models.mixture.covariance.learned import LearnedCovariance

__all__ = [
    "MAX_DENSE_NODES",
    "Components",
    "Covariance",
    "DenseCovariance",
    "FactorCovariance",
    "IsotropicCovariance",
    "LearnedCovariance",
    "build_covariance",
]

MAX_DENSE_NODES = 1024


def build_covariance(covariance: str | Covariance, basis: Basis, n_components: int) -> Covariance:
    """The part that a name stands for. A learned one is dense or structured by the number of nodes."""
    if isinstance(covariance, Covariance):
        return covariance
    check_choice("covariance", covariance, ("learned", "isotropic"))
    if covariance == "isotropic":
        return IsotropicCovariance(basis, n_components)
    return (DenseCovariance if basis.n_nodes <= MAX_DENSE_NODES else FactorCovariance)(basis, n_components)
