"""Class scores by a Gaussian kernel on landmarks. No fit makes one, but classifiers of format 3 may hold one."""

import torch
from torch import Tensor, nn

from mssr_torch.numerics import linalg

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

    def kernel(self, points: Tensor) -> Tensor:
        """(n, k)."""
        points = points / self.width
        products = linalg.project(2 * points, self.landmarks).sub_(self.landmarks.square().sum(1))
        return products.sub_(points.square().sum(1, keepdim=True)).exp_()

    def forward(self, points: Tensor) -> Tensor:
        parts = [self.kernel(part) @ self.coefficients[:-1] for part in points.split(ROWS)]
        return (torch.cat(parts) + self.coefficients[-1]).double()
