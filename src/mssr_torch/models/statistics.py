"""What an E-step returns and an M-step reads."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Statistics:
    """Float64 sums over surfaces, so those of minibatches and processes add up to the whole.

    Every tensor has one row per component, for the components from ``first`` on.
    """

    sums: dict[str, Tensor]
    first: int = 0

    def __getitem__(self, name: str) -> Tensor:
        return self.sums[name]

    def add_(self, other: "Statistics") -> "Statistics":
        """Add statistics of the same components, or of some of them."""
        start = other.first - self.first
        for name, value in other.sums.items():
            self.sums[name][start : start + len(value)] += value
        return self

    def __add__(self, other: "Statistics") -> "Statistics":
        first = min(self.first, other.first)
        size = max(part.first + len(part["count"]) for part in (self, other)) - first
        zeros = {name: value.new_zeros(size, *value.shape[1:]) for name, value in self.sums.items()}
        return Statistics(zeros, first).add_(self).add_(other)

    def scale_(self, factor: float) -> "Statistics":
        for value in self.sums.values():
            value *= factor
        return self

    def total(self, name: str) -> float:
        """The sum over components of ``count``, ``points``, ``log_likelihood`` or ``entropy``."""
        return float(self.sums[name].sum())


COMMON_SUMS = ("count", "points", "log_likelihood", "entropy")


def gaussian_log_density(distance: Tensor, log_det: Tensor, counts: Tensor) -> Tensor:
    """(b, c) log φ from squared Mahalanobis distances and log determinants, for (b,) numbers of points."""
    return -0.5 * (distance + log_det + counts[:, None].double() * math.log(2 * math.pi))


def student_misfit(distance: Tensor, counts: Tensor | int, degrees_of_freedom: Tensor | float) -> Tensor:
    """What takes the place of a squared distance over that many points in a Student t's log density."""
    return (degrees_of_freedom + counts) * torch.log1p(distance.clamp(min=0) / degrees_of_freedom)


class Weigher:
    """Turns a batch's distances into responsibilities τ (eq. 53), and sums what every covariance needs of them."""

    def __init__(self, log_weights: Tensor, counts: Tensor, fixed: Tensor | None) -> None:
        self.log_weights = torch.atleast_2d(log_weights)  # (b or 1, c)
        self.counts = counts
        self._sums = tuple[Tensor, ...]()
        self.responsibilities = torch.empty(0)  # the latest
        if fixed is None and log_weights.shape[-1] == 1:
            fixed = torch.zeros_like(counts)
        #: (b,) each surface's component among the c at hand, where that is settled beforehand.
        self.fixed = fixed

    @classmethod
    def of_one_model(cls, counts: Tensor) -> "Weigher":
        """For a model that is no mixture, and only needs the sums."""
        return cls(counts.new_zeros(1, dtype=torch.float64), counts, None)

    def log_priors(self) -> Tensor:
        """(b or 1, c) log π, and minus infinity where another component is settled."""
        if self.fixed is None:
            return self.log_weights
        own = self.fixed[:, None] == torch.arange(self.log_weights.shape[1], device=self.fixed.device)
        return self.log_weights.where(own, -torch.inf)

    def __call__(self, distance: Tensor, log_det: Tensor) -> Tensor:
        """(b, c) float64 responsibilities."""
        joint = gaussian_log_density(distance, log_det, self.counts) + self.log_priors()
        logs = joint - (top := joint.amax(1, keepdim=True))
        responsibilities = torch.nn.functional.threshold(logs.clamp_(min=-50).exp(), 1e-20, 0)  # denormals are slow
        total = responsibilities.sum(1, keepdim=True)
        responsibilities = self.responsibilities = responsibilities / total
        log_total = total.log()
        count, points, log_likelihood, level = (
            torch.cat([torch.ones_like(top), self.counts[:, None], top + log_total, log_total], 1).T @ responsibilities
        )
        self._sums = count, points, log_likelihood, level - (responsibilities * logs).sum(0)
        return responsibilities

    def add_to(self, statistics: Statistics) -> None:
        """Add the ``COMMON_SUMS``."""
        for name, value in zip(COMMON_SUMS, self._sums, strict=True):
            statistics[name].add_(value)
