"""Spatial spline regression of each surface on its own."""

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis
from mssr_torch.models.design import Design
from mssr_torch.models.pixels import at_pixels
from mssr_torch.models.spectrum import spectrum
from mssr_torch.numerics.context import own_numerics
from mssr_torch.numerics.linalg import times
from mssr_torch.surfaces import Surfaces


class SplineRegression(nn.Module):
    """Least squares in a basis (eq. 9, 10). It has no state, and is differentiable in the values.

    Where the points are too few to fix every coefficient, it takes the best fit nearest to the flat
    surface at the mean of the readings.

    Args:
        basis: whose coefficients are fitted. Calling the module gives them, (n, d), and each surface's noise variance.

    Examples:
        >>> from mssr_torch import NodalBasisLayer
        >>> line = Surfaces([0.0, 0.5, 1.0], [1.0, 2.0, 3.0])
        >>> SplineRegression(NodalBasisLayer((2,)))(line)[0].round().tolist()
        [[1.0, 3.0]]
    """

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.basis = basis

    @own_numerics()
    def forward(self, surfaces: Tensor | Surfaces) -> tuple[Tensor, Tensor]:
        """Fit each surface by least squares.

        Args:
            surfaces: the readings of n surfaces.

        Returns:
            The coefficients β̂ (n, d) and the noise variances σ̂² (n,). A surface with no points gets zeros.
        """
        if isinstance(surfaces, Tensor):
            surfaces = at_pixels(surfaces, self.basis)
        values = surfaces.values.double()
        counts = surfaces.counts.clamp(min=1)
        level = values.new_zeros(len(surfaces)).index_add(0, surfaces.index, values) / counts
        design = Design.of(surfaces, self.basis, values - level[surfaces.index])
        directions, eigenvalues, z, remainder = spectrum(design)
        coefficients = times(directions.mT, z / eigenvalues.where(eigenvalues > 0, torch.inf))
        return (coefficients + level[:, None]).to(surfaces.dtype), (remainder / counts).to(surfaces.dtype)

    def predict(self, surfaces: Tensor | Surfaces, points: Tensor) -> Tensor:
        """Evaluate each fitted surface (eq. 39).

        Args:
            surfaces: the readings of n surfaces.
            points: (q, dim) where.

        Returns:
            (n, q).
        """
        return self.basis.rows(points).apply(self(surfaces)[0])
