"""A series with a strong cycle, folded into repeats × phases × places."""

from mssr_torch.models.profiles.model import Profiles

__all__ = ["Profiles"]
