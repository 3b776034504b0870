"""The scale on which values are modelled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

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

    def at(self, points: Tensor | None) -> "Link":
        """The link of values whose last axis runs over (q, dim) points."""
        return self

    def of_channel(self, channel: int) -> "Link":
        return self

    def standardisation(self, channel: int) -> tuple[float, float]:
        """The offset and the scale that follow a channel's own link."""
        return 0.0, 1.0

    def spec(self) -> dict[str, Any]:
        return asdict(self)

    def __call__(self, values: Tensor) -> Tensor:
        if self.name == "linear":
            return values
        if self.name == "log":
            return values.clamp(min=self.floor).log()
        is_zero = values <= 0  # where the root's gradient would be infinite
        return values.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)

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


def standard_scale(values: Tensor) -> tuple[float, float]:
    """The offset and the scale that standardise (p,) values."""
    constant = bool(values.min() == values.max())
    offset, scale = (values[0], values[0].abs() or 1) if constant else (values.mean(), values.std())
    if not math.isfinite(scale) or not scale > 0:
        raise InputError("the values are too large or too small to standardise; rescale them")
    return float(offset), float(scale)


class ChannelLink(Link):
    """Each channel's own link, followed by its own standardisation. Only ``at`` some points does it take values."""

    def __init__(self, parts: Sequence[tuple[Link, float, float]], channel: Tensor | None = None) -> None:
        super().__init__()
        self.parts = parts
        self.channel = channel

    @classmethod
    def fitted(cls, links: Sequence[Link], values: Sequence[Tensor]) -> "ChannelLink":
        return cls([(link, *standard_scale(link(own.double()))) for link, own in zip(links, values, strict=True)])

    def at(self, points: Tensor | None) -> Link:
        assert points is not None
        return ChannelLink(self.parts, points[:, -1].detach().long())

    def of_channel(self, channel: int) -> Link:
        return self.parts[channel][0]

    def standardisation(self, channel: int) -> tuple[float, float]:
        return self.parts[channel][1:]

    def spec(self) -> dict[str, Any]:
        return {"channels": [[link.spec(), offset, scale] for link, offset, scale in self.parts]}

    def _each(self, function: Callable[..., Tensor], *values: Tensor) -> Tensor:
        assert self.channel is not None
        result = torch.zeros_like(values[0])
        for c, part in enumerate(self.parts):
            own = (self.channel == c).to(result.device)
            result[..., own] = function(*part, *(x[..., own] for x in values))
        return result

    def __call__(self, values: Tensor) -> Tensor:
        return self._each(lambda link, offset, scale, x: (link(x) - offset) / scale, values)

    def inverse(self, linked: Tensor) -> Tensor:
        return self._each(lambda link, offset, scale, x: link.inverse(x * scale + offset), linked)

    def log_slope(self, values: Tensor) -> Tensor:
        return self._each(lambda link, offset, scale, x: link.log_slope(x) - math.log(scale), values)

    def deviation(self, mean: Tensor, std: Tensor) -> Tensor:
        return self._each(lambda link, offset, scale, x, s: link.deviation(x * scale + offset, s * scale), mean, std)


def link_from_spec(spec: dict[str, Any]) -> Link:
    if "channels" in spec:
        return ChannelLink([(Link(**link), offset, scale) for link, offset, scale in spec["channels"]])
    return Link(**spec)
