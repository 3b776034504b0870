"""The models: torch modules whose buffers are the EM state."""

from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.models.mixture import MixedSSR, MixtureSSR
from mssr_torch.models.regression import SplineRegression
from mssr_torch.models.series import SeriesCovariance
from mssr_torch.models.slopes import SlopeClassifier, SlopeFeatures

__all__ = [
    "DiscriminantSSR",
    "MixedSSR",
    "MixtureSSR",
    "SeriesCovariance",
    "SlopeClassifier",
    "SlopeFeatures",
    "SplineRegression",
]
