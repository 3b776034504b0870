"""Class scores by kernel ridge regression on the labels, which attends to the boundaries that densities pass over."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.models import linalg, threads

# Nyström's landmarks; the kernel's squared width, in total variances; and the penalty on the coefficients.
LANDMARKS, WIDTH, PENALTY = 1500, 1.5, 0.1
# Brings fitted indicators, which are about 1 apart, to the range of log densities.
SCALE = 30.0
ROWS = 2048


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
    def fitted(cls, points: Tensor, labels: Tensor, generator: torch.Generator) -> "KernelRidge":
        """To (n, p) centred points with (n,) classes."""
        width = (WIDTH * points.square().sum(1).mean()).sqrt().clamp(min=1e-12)
        chosen = torch.randperm(len(points), generator=generator)[:LANDMARKS]
        self, targets = cls(points[chosen] / width, width, torch.empty(0)), nn.functional.one_hot(labels).to(points)
        centre, shares = self._kernel(points[chosen]).mean(0), targets.mean(0)

        def sums(rows: slice) -> Tensor:  # centred, or float32 would lose the small eigenvalues
            design = (self._kernel(points[rows]) - centre).T.contiguous()
            return linalg.project(design, torch.cat([design, (targets[rows] - shares).T])).double()

        def total(first: int) -> Tensor:
            return reduce(torch.add, map(sums, list(linalg.chunks(len(points), 1, ROWS))[first::4]), torch.zeros(()))

        gram, cross = reduce(torch.add, threads.each(total, range(4), points)).split([len(chosen), len(shares)], 1)
        solved = torch.cholesky_solve(cross, linalg.cholesky(gram + PENALTY * torch.eye(len(gram))))
        self.coefficients = SCALE * torch.cat([solved, (shares - centre.double() @ solved)[None]]).to(points)
        return self

    def _kernel(self, points: Tensor) -> Tensor:
        points = points / self.width
        products = 2 * linalg.project(points, self.landmarks) - self.landmarks.square().sum(1)
        return (products - points.square().sum(1, keepdim=True)).exp()

    def forward(self, points: Tensor) -> Tensor:
        parts = [self._kernel(part) @ self.coefficients[:-1] for part in points.split(ROWS)]
        return (torch.cat(parts) + self.coefficients[-1]).double()

    def spec(self) -> dict[str, Any]:
        return {name: value.cpu() for name, value in self.named_buffers()}
