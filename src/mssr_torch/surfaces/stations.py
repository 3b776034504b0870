"""Where the entries of an array lie, when each has coordinates of its own."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces.batch import Surfaces, distinct_points


@dataclass(frozen=True, eq=False)
class Stations:
    """The twin of ``Grid`` for scattered points. Two stations at one place give two readings there."""

    shape: tuple[int, ...]
    entries: Tensor  # (k,) the flat positions of those that have coordinates, in the order of their sites
    site: Tensor  # (k,)
    sites: Tensor  # (u, dim)

    @classmethod
    def of(cls, points: np.ndarray) -> "Stations":
        """From (*shape, dim) coordinates. A station with a NaN among them is left out."""
        flat = torch.from_numpy(points.reshape(-1, points.shape[-1]).astype(np.float64))
        placed = flat.isfinite().all(1).nonzero()[:, 0]
        if not len(placed):
            raise InputError("no station has coordinates")
        sites, site = distinct_points(flat[placed])
        order = site.argsort(stable=True)
        return cls(points.shape[:-1], placed[order], site[order], sites)

    def surfaces(self, arrays: Tensor, rows: Tensor | None = None) -> Surfaces:
        """From (n, *shape) values. ``rows`` numbers them in error messages."""
        return Surfaces.at_sites(arrays.flatten(1)[:, self.entries], self.sites, site=self.site).checked(rows)

    def arrange(self, values: Tensor) -> Tensor:
        """(..., u) values at ``sites`` to (..., *shape) arrays, with NaN for the stations left out."""
        flat = values.new_full((*values.shape[:-1], int(np.prod(self.shape))), torch.nan)
        flat[..., self.entries.to(values.device)] = values[..., self.site.to(values.device)]
        return flat.view(*values.shape[:-1], *self.shape)
