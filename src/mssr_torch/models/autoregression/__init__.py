"""A vector autoregression, for few stations and many evenly spaced dates."""

from mssr_torch.models.autoregression.model import Autoregression

__all__ = ["Autoregression"]
