"""A network from features to quantiles, and the pinball loss that trains it."""

import copy
import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from mssr_torch.models.design import Prepared

LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
# The outer two quantiles of a Gaussian lie this many standard deviations apart.
RANGE = 2.563


@dataclass
class Examples(Prepared):
    """b rows to learn from."""

    features: Tensor  # (b, f)
    targets: Tensor  # (b, outputs), with NaN where one is unknown

    def __post_init__(self) -> None:
        self.counts = (~self.targets.isnan()).sum(1)

    def __getitem__(self, rows: slice | Tensor) -> "Examples":
        return Examples(self.features[rows], self.targets[rows])

    def to(self, device: torch.device) -> "Examples":
        return Examples(self.features.to(device), self.targets.to(device))


class QuantileNetwork(nn.Module):
    """Two hidden layers beside a linear path, from (b, f) features to (b, outputs, levels) quantiles."""

    scale: Tensor
    #: On the weights in training, as AdamW takes it.
    weight_decay = 0.0

    def __init__(self, n_features: int, n_outputs: int, width: int = 96) -> None:
        super().__init__()
        self.register_buffer("scale", torch.ones(()))  # of the targets, which come scaled already
        with torch.random.fork_rng(devices=[]):  # the caller's random stream stays as it is
            self.hidden = nn.Sequential(nn.Linear(n_features, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
            self.quantiles = nn.Linear(width, n_outputs * len(LEVELS))
            self.linear = nn.Linear(n_features, n_outputs, bias=False)

    @torch.no_grad()
    def start(self, generator: torch.Generator) -> None:
        """Give it random hidden layers, and the quantiles of a standard Gaussian."""
        for parameter in self.parameters():
            parameter.zero_()
        for layer in self.hidden[0], self.hidden[2]:
            nn.init.kaiming_uniform_(layer.weight, a=math.sqrt(2), generator=generator)  # type: ignore[arg-type]
        self.quantiles.bias.view(-1, len(LEVELS)).copy_(torch.special.ndtri(torch.tensor(LEVELS)))

    def forward(self, features: Tensor) -> Tensor:
        return self.linear(features)[..., None] + self.quantiles(self.hidden(features)).unflatten(1, (-1, len(LEVELS)))

    def moments(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """(b, outputs) about the mean and the standard deviation."""
        quantiles = self(features.to(self.scale)).to(features)
        return quantiles.mean(2), ((quantiles.amax(2) - quantiles.amin(2)) / RANGE).clamp(min=0.01)

    def log_likelihood(self, examples: Examples) -> Tensor:
        """(b,) the negative pinball loss, which is an asymmetric Laplace density's logarithm up to a constant."""
        misses = examples.targets.nan_to_num()[..., None] - self(examples.features)
        losses = misses * (misses.new_tensor(LEVELS) - (misses < 0).to(misses))
        weights = 1 / torch.arange(1, losses.shape[1] + 1).to(losses)  # or the many far leads would drown the first
        return -(losses.mean(2) * ~examples.targets.isnan()) @ (weights / weights.mean())

    def clone(self) -> Self:
        return copy.deepcopy(self)


def calendar(days: Tensor, periods: Tensor) -> Tensor:
    """(n, 4 · periods) the first two harmonics of each period, at (n,) times."""
    angles = 2 * math.pi * days[:, None] / torch.cat([periods, periods / 2]).to(days)
    return torch.cat([angles.cos(), angles.sin()], 1)
