"""Which region each place lies in."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces import Data, Source
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.sources import pieces


def site_regions(regions: Source) -> Tensor:
    """(u,) each site's region, or -1, from a source whose readings are the regions' numbers."""
    found = torch.full((len(regions.sites),), -1.0, dtype=torch.float64)
    for rows in pieces(len(regions), len(regions.sites))[: None if regions.grid is None else 1]:
        surfaces = regions.take(rows)
        found[surfaces.site] = surfaces.values.double()
        if (surfaces.values % 1).any() or (found[surfaces.site] != surfaces.values).any():
            raise InputError("regions must be whole numbers, one for each place; -1 or NaN marks a place in none")
    return found.long().clamp(min=-1)


def region_numbers(regions: Any, of_sites: Tensor) -> Tensor:
    """(r,) rising. A map's region keeps its column even if it lies wholly outside the domain."""
    found = of_sites if isinstance(regions, str | Source | Data) else as_floats(np.asarray(regions))
    return found[found >= 0].unique().long()
