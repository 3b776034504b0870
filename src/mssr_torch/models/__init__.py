"""The models, a folder each, and the interface that they share. Only recipes import the folders."""

from mssr_torch.models.base import EMModel, GradientModel, SurfaceModel
from mssr_torch.models.posterior import Moments, Posterior

__all__ = ["EMModel", "GradientModel", "Moments", "Posterior", "SurfaceModel"]
