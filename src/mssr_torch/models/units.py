"""Between the user's readings and the standardised values that a model describes."""

from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis
from mssr_torch.errors import InputError
from mssr_torch.models.design import Design
from mssr_torch.models.link import Link, standard_scale
from mssr_torch.models.pixels import at_pixels
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.arrays import describe_point
from mssr_torch.surfaces.tensors import TensorForm

#: What the modules take: a tensor with NaN in its gaps, ``Surfaces``, or those as ``design`` has prepared them.
Readings = Tensor | Surfaces | Design


class Units(nn.Module):
    """A model's state describes (``link``(y) − ``offset``) / ``scale``, as coefficients in its ``basis``."""

    offset: Tensor
    scale: Tensor
    link = Link()
    #: How plain tensors are read. A ``Predictor`` sets it to the training data's; by default they hold pixels.
    form: TensorForm | None = None

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.basis = basis
        self.register_buffer("offset", torch.zeros(()))
        self.register_buffer("scale", torch.ones(()))

    def as_surfaces(self, surfaces: Tensor | Surfaces) -> Surfaces:
        """A plain tensor as ``Surfaces``, which stay as they are."""
        if isinstance(surfaces, Surfaces):
            return surfaces
        if not isinstance(surfaces, Tensor):
            raise InputError(f"the modules take a tensor or Surfaces, not {type(surfaces).__name__}")
        return at_pixels(surfaces, self.basis) if self.form is None else self.form.surfaces(surfaces)

    def design(self, surfaces: Readings, names: Tensor | None = None) -> Design:
        """Prepare surfaces once for several calls. Every method takes the result in their place."""
        if isinstance(surfaces, Design):
            return surfaces
        surfaces = self.as_surfaces(surfaces).to(self.scale.device)
        design = Design.of(surfaces, self.basis, self.standardised(surfaces).to(self.scale.dtype), names)
        if self.link != Link():
            slopes = self._link_of(surfaces).log_slope(surfaces.values.double())
            design.log_slope = slopes.new_zeros(len(surfaces)).index_add(0, surfaces.index, slopes)[:, None]
        if surfaces.errors is not None:  # on another scale, by the link's slope at the reading
            errors = surfaces.errors * self._link_of(surfaces).log_slope(surfaces.values).exp() / self.scale
            is_reading = torch.arange(design.width, device=errors.device) < design.counts[:, None]
            variances = errors.square().to(design.values)
            design.error_variances = torch.zeros_like(design.values).masked_scatter(is_reading, variances)
        return design

    def checked_points(self, points: Any) -> Tensor:
        """(q, dim) float64 points that are finite, and whose channels exist."""
        points = self.basis.as_points(points).double()
        if points.ndim != 2:
            raise InputError(f"points must have shape (q, {self.basis.dim}), not {tuple(points.shape)}")
        usable = points.isfinite().all(1)
        if self.basis.n_channels:
            usable &= torch.isin(points[:, -1], torch.arange(self.basis.n_channels).to(points))
        for k in (~usable).nonzero()[:1, 0]:
            raise InputError(f"point {k}, {describe_point(points[k])}, is outside {self.basis.describe_domain()}")
        return points

    def _link_of(self, surfaces: Surfaces) -> Link:
        if not self.basis.n_channels:
            return self.link
        self.basis.as_points(surfaces.sites)  # which refuses points without a channel
        return self.link.at(surfaces.sites[:, -1:][surfaces.site])

    def standardised(self, surfaces: Surfaces) -> Tensor:
        """(p,) the readings as the state describes them, in float64."""
        linked = self._link_of(surfaces)(surfaces.values.double())
        return (linked - self.offset.to(linked)) / self.scale.to(linked)

    def standardise(self, surfaces: Surfaces) -> None:
        """Set ``offset`` and ``scale`` from the readings."""
        offset, scale = standard_scale(self._link_of(surfaces)(surfaces.values.double()))
        self.offset.fill_(offset)
        self.scale.fill_(scale)
        if not self.scale.isfinite() or not self.scale > 0:
            raise InputError(f"the values are too large or too small for {self.scale.dtype}; rescale them")

    def _link_at(self, points: Any) -> Link:
        if not self.basis.n_channels:
            return self.link
        return self.link.at(self.basis.positions() if points is None else self.basis.as_points(points))

    def to_units(self, values: Tensor, points: Any = None) -> Tensor:
        """(..., q) standardised values at (q, dim) points, or else at the nodes, in the user's units."""
        return self._link_at(points).inverse(values * self.scale + self.offset)

    def deviation(self, mean: Tensor, std: Tensor, points: Any = None) -> Tensor:
        """Likewise, the standard deviation of values with these standardised moments."""
        return self._link_at(points).deviation(mean * self.scale + self.offset, std * self.scale)

    def linked_units(self, channel: int) -> tuple[float, float]:
        """The offset and the factor that take a channel's standardised values to the scale of its own link."""
        offset, scale = self.link.standardisation(channel)
        return offset + scale * float(self.offset), scale * float(self.scale)
