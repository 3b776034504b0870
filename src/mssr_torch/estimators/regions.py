"""The regions that ``average`` is asked about."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.inputs.tables import TableForm
from mssr_torch.predictors.regions import Regions
from mssr_torch.surfaces import Data, Source
from mssr_torch.surfaces.arrays import as_floats
from mssr_torch.surfaces.channels import channel_numbers
from mssr_torch.surfaces.geometry import areas
from mssr_torch.surfaces.sources import pieces


def read_regions(data: Data, given: Any, numbers: Source | None, inside: Tensor) -> Regions:
    """The means to take, over the sites that are (u,) ``inside`` the model's domain.

    Args:
        given: the regions as the user gave them.
        numbers: the same, as a source whose readings are their numbers. Without any, each site stands by itself.
    """
    about = data.about
    every = data.source.sites
    channel = channel_numbers(every, about)
    bounds = torch.tensor([own.bounds if own.turn else (torch.nan, torch.nan) for own in about.quantities]).double()
    if numbers is None:
        sites = inside.nonzero()[:, 0]
        return Regions(sites, sites, torch.ones(len(sites), dtype=torch.float64), bounds[channel])
    if not torch.equal(numbers.sites, every):
        raise InputError("the regions must lie at the same points as the readings")
    region = _site_regions(numbers)
    names = _region_numbers(given, region)
    sites = ((region >= 0) & inside).nonzero()[:, 0]
    if not len(sites):
        raise InputError("no place with readings lies in any of the regions")
    places, place = every[:, : data.dim].unique(dim=0, return_inverse=True)
    area = torch.from_numpy(areas(places.numpy(), data.form.plain.grid, about)[0])[place[sites]]
    column = channel[sites] * len(names) + torch.searchsorted(names, region[sites])
    return Regions(sites, column, area / torch.bincount(column, area)[column], bounds.repeat_interleave(len(names), 0))


def in_own_order(values: Tensor, data: Data) -> Tensor:
    """(k, u) values at the data's sites, with the places as the user had them, and any channels last."""
    form = data.form.plain
    if not isinstance(form, TableForm) and form.tensors.frame is None:
        return values
    by_channel = values.unflatten(1, (len(data.about.quantities), -1))
    if isinstance(form, TableForm):
        arranged = by_channel[..., pd.unique(form.table.cells % by_channel.shape[2])]
    else:
        arranged = form.tensors.frame.arrange(by_channel)
    return arranged.movedim(1, -1) if data.about.channels else arranged[:, 0]


def _site_regions(regions: Source) -> Tensor:
    """(u,) each site's region, or -1, from a source whose readings are the regions' numbers."""
    found = torch.full((len(regions.sites),), -1.0, dtype=torch.float64)
    for rows in pieces(len(regions), len(regions.sites))[: None if regions.grid is None else 1]:
        surfaces = regions.take(rows)
        found[surfaces.site] = surfaces.values.double()
        if (surfaces.values % 1).any() or (found[surfaces.site] != surfaces.values).any():
            raise InputError("regions must be whole numbers, one for each place; -1 or NaN marks a place in none")
    return found.long().clamp(min=-1)


def _region_numbers(regions: Any, of_sites: Tensor) -> Tensor:
    """(r,) rising. A map's region keeps its column even if it lies wholly outside the domain."""
    found = of_sites if isinstance(regions, str | Source | Data) else as_floats(np.asarray(regions))
    return found[found >= 0].unique().long()
