"""A Gaussian over three-way arrays, with a set of eigenvectors along each axis and a free spectrum over all three."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mssr_torch.numerics.linear import linear_map

# No coefficient's variance is below this, so that the precision stays within float32's reach.
FLOOR = 1e-4


def rotated(array: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """An (a, b, c) array times one matrix along each axis."""
    for matrix in matrices:
        array = (array.flatten(1).T @ matrix).view(*array.shape[1:], -1)
    return array


def bands(n: int, like: Tensor) -> Tensor:
    """(n, n) averages over the ranks 0, 1, 2 to 3, 4 to 7 and so on. Later eigenvectors are less distinct."""
    band = torch.arange(n).mul(2).clamp(min=1).log2().floor()
    same = (band[:, None] == band).to(like)
    return same / same.sum(0)


def axes_of(array: Tensor) -> list[Tensor]:
    """Along each axis, the eigenvectors of the array's own scatter, the weightiest first."""
    flats = (array.movedim(axis, 0).flatten(1).double() for axis in range(3))
    return [torch.linalg.eigh(flat @ flat.T)[1].flip(1).to(array) for flat in flats]


@dataclass(frozen=True)
class Kronecker:
    axes: Sequence[Tensor]
    spectrum: Tensor  # (a, b, c) the variance of each coefficient

    @classmethod
    def of(cls, array: Tensor) -> "Kronecker":
        """Estimated from one array without gaps."""
        axes = axes_of(array)
        return cls(axes, rotated(rotated(array, axes).square(), [bands(n, array) for n in array.shape]) + FLOOR)

    def _restored(self, coefficients: Tensor) -> Tensor:
        return rotated(coefficients, [axis.T for axis in self.axes])

    def _precision_times(self, array: Tensor) -> Tensor:
        return self._restored(rotated(array, self.axes).div_(self.spectrum))

    def distance_and_log_det(self, array: Tensor) -> tuple[Tensor, Tensor]:
        return (array * self._precision_times(array)).sum(dtype=torch.float64), self.spectrum.double().log().sum()

    def lone_variance(self) -> Tensor:
        """Of each entry, given all the others."""
        return 1 / rotated(1 / self.spectrum, [axis.T.square() for axis in self.axes])

    def _normal(self, generator: torch.Generator | None) -> Tensor:
        return torch.randn(self.spectrum.shape, generator=generator, dtype=self.spectrum.dtype)

    def draw(self, generator: torch.Generator | None) -> Tensor:
        return self._restored(self._normal(generator) * self.spectrum.sqrt())

    def completed(
        self, start: Tensor, gaps: Tensor, n_steps: int, tolerance: float, generator: torch.Generator | None = None
    ) -> Tensor:
        """The array with its ``gaps`` moved to their conditional mean; with a ``generator``, to a conditional draw.

        Conjugate gradients minimise xᵀK⁻¹x over the gaps. What they have not settled stays where it started.
        """
        residual = -self._precision_times(start)
        if generator is not None:  # noise with the precision as its covariance turns the minimum into a draw
            residual += self._restored(self._normal(generator) / self.spectrum.sqrt())
        return self._descend(start.clone(), residual, gaps, n_steps, tolerance)

    def conditional_mean(self, array: Tensor, gaps: Tensor, n_steps: int, tolerance: float) -> Tensor:
        """``completed`` from zeros in the gaps, and differentiable in the other entries."""

        def fill(readings: Tensor) -> Tensor:
            return self.completed(readings.masked_fill(gaps, 0), gaps, n_steps, tolerance)

        def transpose(gradient: Tensor) -> Tensor:
            solved = self._descend(torch.zeros_like(gradient), gradient.clone(), gaps, n_steps, tolerance)
            return (gradient - self._precision_times(solved)).masked_fill(gaps, 0)

        return linear_map(array, fill, transpose)

    def _descend(self, array: Tensor, residual: Tensor, gaps: Tensor, n_steps: int, tolerance: float) -> Tensor:
        """Add to the array's gaps the x for which K⁻¹x equals the residual there. Both are overwritten."""
        direction = residual.mul_(gaps).clone()
        first_size = size = float(residual.square().sum())
        for _ in range(n_steps):
            if size <= tolerance**2 * first_size:
                break
            image = self._precision_times(direction).mul_(gaps)
            step = size / float((direction * image).sum())
            array.add_(direction, alpha=step)
            residual.sub_(image, alpha=step)
            last_size = size
            size = float(residual.square().sum())
            direction = residual.add(direction, alpha=size / last_size)
        return array
