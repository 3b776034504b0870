"""The paper's model: independent surfaces, in several components."""

from mssr_torch.models.mixture.model import MixedSSR, MixtureSSR

__all__ = ["MixedSSR", "MixtureSSR"]
