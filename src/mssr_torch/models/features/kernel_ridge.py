"""Class scores by kernel ridge regression on the labels, which attends to the boundaries that densities pass over."""

import copy
from functools import reduce

import torch
from torch import Tensor, nn

from mssr_torch.numerics import linalg, threads

# The kernel's squared width, in total variances, and the penalty on the coefficients.
WIDTH = 1.5
PENALTY = 0.1
# Nyström's landmarks, and those of the first fit, which only has to tell hard points from easy ones.
LANDMARKS = 1000
FIRST_LANDMARKS = 200
# As in a support vector machine, points near a boundary decide. This share of all counts as hard; a few others
# keep the scores in order elsewhere.
HARD_SHARE = 0.25
EASY_SHARE = 0.1
# Brings fitted indicators, which are about 1 apart, to the range of log densities.
SCALE = 30.0
ROWS = 2048
# The products of this many landmarks with the later ones are taken at a time, which spares most of a triangle.
PANEL = 640


class KernelRidge(nn.Module):
    """From (n, p) points to (n, classes) scores.

    Attributes:
        landmarks: (k, p), in units of the kernel's ``width``.
        coefficients: (k + 1, classes), the last row an intercept.
    """

    landmarks: Tensor
    width: Tensor
    coefficients: Tensor

    def __init__(self, landmarks: Tensor, width: Tensor, coefficients: Tensor) -> None:
        super().__init__()
        for name, value in (("landmarks", landmarks), ("width", width), ("coefficients", coefficients)):
            self.register_buffer(name, value)

    @classmethod
    def fitted(
        cls, points: Tensor, labels: Tensor, held: Tensor, generator: torch.Generator, landmarks: int = LANDMARKS
    ) -> tuple["KernelRidge", "KernelRidge"]:
        """To (n, p) centred points with (n,) classes: without the (n,) ``held`` ones, and with them."""
        order = torch.randperm(len(points), generator=generator)
        targets = nn.functional.one_hot(labels[order]).to(points)
        held = held[order]
        points = points.index_select(0, order)
        width = (WIDTH * points.square().sum(1).mean()).sqrt().clamp(min=1e-12)
        first = _Equations(points[~held][:FIRST_LANDMARKS], width).add(points[~held], targets[~held]).solve()(points)
        margins = (first * targets).sum(1) - first.masked_fill(targets > 0, -torch.inf).amax(1)
        hard = margins <= margins.kthvalue(min(len(points), max(2 * landmarks, int(HARD_SHARE * len(points))))).values
        used = hard | (torch.arange(len(points)) < EASY_SHARE * len(points))
        without = _Equations(points[hard & ~held][:landmarks], width).add(points[used & ~held], targets[used & ~held])
        both = without, copy.copy(without).add(points[used & held], targets[used & held])
        blind, whole = threads.each(_Equations.solve, both, points)
        return blind, whole

    def kernel(self, points: Tensor) -> Tensor:
        """(n, k)."""
        points = points / self.width
        products = linalg.project(2 * points, self.landmarks).sub_(self.landmarks.square().sum(1))
        return products.sub_(points.square().sum(1, keepdim=True)).exp_()

    def forward(self, points: Tensor) -> Tensor:
        parts = [self.kernel(part) @ self.coefficients[:-1] for part in points.split(ROWS)]
        return (torch.cat(parts) + self.coefficients[-1]).double()


class _Equations:
    """The normal equations on some landmarks, of the points that have been added."""

    def __init__(self, landmarks: Tensor, width: Tensor) -> None:
        self.blank = KernelRidge(landmarks / width, width, torch.empty(0))
        self.centre = self.blank.kernel(landmarks).mean(0)  # or float32 would lose the small eigenvalues
        self.sums = torch.zeros((), dtype=torch.float64)  # (k + 1, k + 1 + classes), from the diagonal on

    def add(self, points: Tensor, targets: Tensor) -> "_Equations":
        k = len(self.centre) + 1
        chunks = list(linalg.chunks(len(points), 1, ROWS))

        def total(first: int) -> Tensor:
            sums = points.new_zeros(k, k + targets.shape[1])
            for rows in chunks[first::2]:
                design = self.blank.kernel(points[rows]).sub_(self.centre)
                both = torch.cat([design.T, design.new_ones(1, len(design)), targets[rows].T])
                for part in linalg.chunks(k, 1, PANEL):
                    sums[part, part.start :] += linalg.project(both[:k][part], both[part.start :])
            return sums.double()

        self.sums = reduce(torch.add, threads.each(total, range(2), points), self.sums)
        return self

    def solve(self) -> KernelRidge:
        upper, cross = self.sums.tensor_split([len(self.sums)], 1)
        gram = upper.T.clone()  # Cholesky reads the lower triangle alone
        gram.diagonal().add_(PENALTY)
        solved = SCALE * torch.cholesky_solve(cross, linalg.cholesky(gram))
        solved[-1] -= self.centre.double() @ solved[:-1]
        return KernelRidge(self.blank.landmarks, self.blank.width, solved.to(self.centre))
