"""The models, a folder each, and the interface that they share."""

from mssr_torch.models.base import EMModel, EMState, GradientModel, SurfaceModel
from mssr_torch.models.posterior import Moments, Posterior

__all__ = ["EMModel", "EMState", "GradientModel", "Moments", "Posterior", "SurfaceModel"]
