"""The Gaussian process over space and time."""

from mssr_torch.models.gp.model import SpaceTimeGP

__all__ = ["SpaceTimeGP"]
