"""A few numbers for each channel of a curve: its level, extremes and trend, and how often and when it was read."""

import torch
from torch import Tensor, nn

# Ranks are told apart in this many steps.
QUANTILES = 32
# The recent readings count most in one of the means. Their weight falls by a factor of e in this share of the axis.
RECENT = 0.15


def summarise(readings: Tensor) -> Tensor:
    """(n, channels · 11) of (n, channels, length) readings with NaN where missing. A channel without any has NaN."""
    is_read = ~readings.isnan()
    values = readings.nan_to_num()
    position = torch.linspace(0, 1, readings.shape[2]).to(values)

    def mean(amounts: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        return (amounts * is_read * weights).sum(2) / (is_read * weights).sum(2)

    level = mean(values)
    centred = values - level[..., None]
    first = is_read.int().argmax(2, keepdim=True)
    last = readings.shape[2] - 1 - is_read.flip(2).int().argmax(2, keepdim=True)
    of_values = [
        level,
        mean(centred.square()).sqrt(),
        values.where(is_read, torch.inf).amin(2),
        values.where(is_read, -torch.inf).amax(2),
        values.gather(2, first)[..., 0],
        values.gather(2, last)[..., 0],
        mean(values, (position / RECENT).exp()),
        mean(centred * position),
    ]
    # Rounded, so that rounding errors are not ranked.
    of_values = [own.where(is_read.any(2), torch.nan).round(decimals=4) for own in of_values]
    of_visits = [is_read.sum(2), (is_read * (position > 0.5)).sum(2), last[..., 0] * is_read.any(2)]
    return torch.cat([*of_values, *(own.to(values) for own in of_visits)], 1)


class Ranks(nn.Module):
    """From (n, f) numbers to the normal scores of their ranks among the training ones. NaN takes the middle.

    Attributes:
        quantiles: (f, q).
    """

    quantiles: Tensor

    def __init__(self, quantiles: Tensor) -> None:
        super().__init__()
        self.register_buffer("quantiles", quantiles)

    @classmethod
    def among(cls, numbers: Tensor) -> "Ranks":
        levels = (torch.arange(QUANTILES).to(numbers) + 0.5) / QUANTILES
        return cls(numbers.nanquantile(levels, 0).T.nan_to_num().contiguous())

    def forward(self, numbers: Tensor) -> Tensor:
        columns = numbers.T.to(self.quantiles).contiguous()
        below, up_to = (torch.searchsorted(self.quantiles, columns, side=side) for side in ("left", "right"))
        return torch.special.ndtri((below + up_to + 1) / (2 * QUANTILES + 2)).where(~columns.isnan(), 0).T
