"""Features of recovered surfaces, and a classifier of them that stands beside the mixture's likelihood."""

from mssr_torch.models.features.classifier import FeatureClassifier
from mssr_torch.models.features.gradients import GradientFeatures

__all__ = ["FeatureClassifier", "GradientFeatures"]
