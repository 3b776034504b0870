"""Laying a series out with a row for each repeat of its cycle."""

from dataclasses import dataclass

import torch
from torch import Tensor

# Days are alike if they are this many apart.
WEEK = 7


@dataclass(frozen=True)
class Folding:
    """A cycle of whole steps.

    Attributes:
        origin: a time at which it starts.
        period: its length, in days.
        n_steps: the steps in it.
        repeats: the numbers of those that were read in training, rising.
        phases: the steps within it that were read, rising.
    """

    origin: float
    period: float
    n_steps: int
    repeats: tuple[int, ...] = ()
    phases: tuple[int, ...] = ()

    @classmethod
    def of(cls, days: Tensor, period: float, step: float) -> "Folding":
        """For the (n,) rising times that have readings."""
        n_steps = round(period / step)
        first = float(days[0])
        origin = first - int(first % period / period * n_steps + 1e-6) * period / n_steps
        steps = cls(origin, period, n_steps).steps(days).long()
        repeats, phases = (tuple(part.unique().tolist()) for part in (steps // n_steps, steps % n_steps))
        return cls(origin, period, n_steps, repeats, phases)

    @property
    def n_kinds(self) -> int:
        """Repeats are of this many kinds in turn: the days of the week, or just one."""
        return WEEK if self.period == 1 else 1

    def steps(self, days: Tensor) -> Tensor:
        """(n,) float64 whole steps since the origin."""
        return ((days - self.origin) / self.period * self.n_steps).round()

    def locate(self, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(n,) each step's repeat, the position of the nearest of ``phases``, and whether it is at that phase."""
        half = self.n_steps // 2
        apart = (torch.arange(self.n_steps)[:, None] - torch.tensor(self.phases) + half) % self.n_steps - half
        distance, nearest = apart.abs().min(1)
        phase = steps.long() % self.n_steps
        return steps.long() // self.n_steps, nearest[phase], distance[phase] == 0

    def folded(self, values: Tensor, steps: Tensor, repeats: Tensor) -> Tensor:
        """(r, phases, k) the mean of the (n, k) values in each cell of some rising repeats, or NaN."""
        repeat, phase, is_exact = self.locate(steps)
        own = is_exact & torch.isin(repeat, repeats)
        cell = torch.searchsorted(repeats, repeat[own]) * len(self.phases) + phase[own]
        zeros = values.new_zeros(len(repeats) * len(self.phases), values.shape[1])
        sums = zeros.index_add(0, cell, values[own].nan_to_num())
        counts = zeros.index_add(0, cell, (~values[own].isnan()).to(values.dtype))
        return (sums / counts).view(len(repeats), len(self.phases), values.shape[1])
