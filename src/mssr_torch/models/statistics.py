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


class Weigher:
    """Turns distances into responsibilities τ (eq. 53), and sums what every covariance needs of them.

    Threads may call it for different surfaces at once.
    """

    def __init__(self, log_weights: Tensor, counts: Tensor, fixed: Tensor | None) -> None:
        self.log_weights, self.counts, self._sums = log_weights, counts, dict[int, tuple[Tensor, ...]]()
        if fixed is None and len(log_weights) == 1:
            fixed = torch.zeros_like(counts)
        #: (b,) each surface's component among the c at hand, where that is settled beforehand.
        self.fixed = fixed

    def __call__(self, distance: Tensor, log_det: Tensor, which: slice = slice(None)) -> Tensor:
        """(b, c) float64 responsibilities of the surfaces ``which``."""
        counts = self.counts[which]
        joint = gaussian_log_density(distance, log_det, counts) + self.log_weights
        if self.fixed is not None:
            own = self.fixed[which, None] == torch.arange(joint.shape[1], device=joint.device)
            joint = joint.masked_fill(~own, -torch.inf)
        log_share = joint - (top := joint.amax(1, keepdim=True))
        share = torch.nn.functional.threshold(log_share.clamp_(min=-50).exp(), 1e-20, 0)  # denormals are slow
        total = share.sum(1, keepdim=True)
        share, log_total = share / total, total.log()
        count, points, log_likelihood, level = (
            torch.cat([torch.ones_like(top), counts[:, None], top + log_total, log_total], 1).T @ share
        )
        self._sums[which.start or 0] = count, points, log_likelihood, level - (share * log_share).sum(0)
        return share

    def add_to(self, statistics: Statistics) -> None:
        """Add the ``COMMON_SUMS`` in the surfaces' order, so that rounding does not depend on the threads."""
        for start in sorted(self._sums):
            for name, value in zip(COMMON_SUMS, self._sums[start], strict=True):
                statistics[name].add_(value)
