"""The scale on which values are modelled."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from mssr_torch.errors import InputError

Scale = Literal["linear", "sqrt", "log"]


@dataclass(frozen=True)
class Link:
    """A rising map from readings to the values that are taken to be Gaussian. Its inverse keeps medians.

    Attributes:
        floor: what zero and anything smaller count as, where the map or its slope would be infinite.
    """

    name: Scale = "linear"
    floor: float = 0.0

    @classmethod
    def of(cls, name: Scale, values: Tensor) -> "Link":
        if name == "linear":
            return cls()
        if values.min() < 0 or values.max() <= 0:
            raise InputError(f"scale={name} needs positive values, but the lowest is {float(values.min()):g}")
        return cls(name, float(values[values > 0].min()) / 2)

    def __call__(self, values: Tensor) -> Tensor:
        if self.name == "linear":
            return values
        return values.clamp(min=0).sqrt() if self.name == "sqrt" else values.clamp(min=self.floor).log()

    def inverse(self, linked: Tensor) -> Tensor:
        if self.name == "linear":
            return linked
        largest = math.log(torch.finfo(linked.dtype).max) - 1
        return linked.clamp(min=0).square() if self.name == "sqrt" else linked.clamp(max=largest).exp()

    def log_slope(self, values: Tensor) -> Tensor:
        """What each reading's log density gains over its linked value's."""
        if self.name == "linear":
            return torch.zeros_like(values)
        logs = values.clamp(min=self.floor).log()
        return -0.5 * logs - math.log(2) if self.name == "sqrt" else -logs

    def deviation(self, mean: Tensor, std: Tensor) -> Tensor:
        """The standard deviation of a reading whose linked value has these moments."""
        if self.name == "linear":
            return std
        if self.name == "sqrt":
            return std * (4 * mean.clamp(min=0).square() + 2 * std.square()).sqrt()
        return self.inverse(mean + std.square() / 2) * std.square().expm1().sqrt()

    def interval(self, median: Tensor, deviation: Tensor, reach: float | Tensor) -> tuple[Tensor, Tensor]:
        """The ends ``reach`` linked standard deviations from a reading's median, given its own ``deviation``."""
        std = deviation
        if self.name == "sqrt":
            std = ((median.square() + deviation.square() / 2).sqrt() - median).clamp(min=0).sqrt()
        elif self.name == "log":
            std = (0.5 + (0.25 + (deviation / median).square()).sqrt()).log().sqrt()
        return self.inverse(self(median) - reach * std), self.inverse(self(median) + reach * std)
