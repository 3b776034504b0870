"""Plain tensors as surfaces, and results as tensors of the same shape."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.batch import Surfaces
from mssr_torch.surfaces.channels import in_channels
from mssr_torch.surfaces.grid import Grid
from mssr_torch.surfaces.stations import Stations


@dataclass(frozen=True, eq=False)
class TensorForm:
    """Where the entries of a tensor lie, if it is shaped like the training data.

    Attributes:
        frame: places the entries of one surface. Scattered readings have none, and so no form as a tensor.
        n_channels: 0 for a single value at each point.
        order: the permutation that puts the surfaces first, then any channels, and then the axes of the frame.
            It is empty if the axes are in that order already.
    """

    frame: Grid | Stations | None
    n_channels: int = 0
    order: tuple[int, ...] = ()

    @property
    def _frame(self) -> Grid | Stations:
        if self.frame is None:
            raise InputError("this model was fitted on scattered points, so it takes Surfaces, and no plain tensor")
        return self.frame

    def _in_order(self, x: Tensor) -> Tensor:
        if not self.order:
            return x
        if x.ndim != len(self.order):
            raise InputError(f"x has shape {tuple(x.shape)}, but the training data had {len(self.order)} axes")
        return x.permute(self.order)

    def surfaces(self, x: Tensor) -> Surfaces:
        """The readings of x, on its device. NaN marks a gap, and gradients flow back to the readings."""
        frame = self._frame
        values = self._in_order(as_floats(x))
        shape = (max(1, self.n_channels), *frame.shape)
        lengths = [size for size in values.shape[1:] if size != 1]
        if values.ndim < 2 or lengths not in ([size for size in shape if size != 1], [math.prod(shape)]):
            wanted = shape if self.n_channels else frame.shape
            raise InputError(f"x has shape {tuple(x.shape)}, but each of its surfaces must have shape {wanted}")
        device = values.device
        values = values.reshape(len(values), shape[0], -1).index_select(2, frame.entries.to(device)).flatten(1)
        sites = in_channels([frame.sites] * self.n_channels) if self.n_channels else frame.sites
        site = None
        if isinstance(frame, Stations):
            site = (torch.arange(shape[0])[:, None] * len(frame.sites) + frame.site).flatten().to(device)
        grid = frame if isinstance(frame, Grid) and not self.n_channels else None
        return Surfaces.at_sites(values, sites.to(device), grid, site).checked()

    def shaped(self, values: Tensor, like: Tensor) -> Tensor:
        """(n, u) values at the sites of ``surfaces(like)``, in the shape of that tensor."""
        arrays = self._frame.arrange(values.unflatten(1, (max(1, self.n_channels), -1)))
        arrays = arrays.reshape(self._in_order(like).shape)
        return arrays.movedim(tuple(range(len(self.order))), self.order)

    def spec(self) -> dict[str, Any]:
        """Plain values and tensors, for ``from_spec``."""
        spec: dict[str, Any] = {"n_channels": self.n_channels, "order": self.order}
        if isinstance(self.frame, Grid):
            spec["grid"] = self.frame.spec()
        if isinstance(self.frame, Stations):
            spec["stations"] = asdict(self.frame)
        return spec

    @classmethod
    def from_spec(cls, spec: dict[str, Any]) -> "TensorForm":
        frame: Grid | Stations | None = None
        if "grid" in spec:
            frame = Grid.from_spec(spec["grid"])
        if "stations" in spec:
            frame = Stations(**spec["stations"])
        return cls(frame, spec["n_channels"], spec["order"])
