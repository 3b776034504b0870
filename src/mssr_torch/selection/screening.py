"""Keeping spikes from a mixture. The model of a series screens each window itself."""

import torch
from torch import Tensor

from mssr_torch.models.link import Link
from mssr_torch.models.spikes import find_spikes
from mssr_torch.surfaces import Description, Source

# The readings are screened all together, in memory.
MAX_CELLS = 20_000_000


def screen(source: Source, about: Description, link: Link) -> tuple[Source, Tensor | None]:
    """The source without its spikes, and (n, u) where they were, if it had any.

    Only dated or geographic data is screened. In a picture, a lone bright pixel belongs to the subject.
    """
    if (about.times is None and about.geographic is None) or len(source) * len(source.sites) > MAX_CELLS:
        return source, None
    surfaces = source.take(torch.arange(len(source)))
    order = torch.arange(len(source))
    if about.times is not None:
        order = torch.from_numpy(about.times.order())
    if len(surfaces.values) < 2:
        return source, None
    sites = surfaces.sites.double().cpu()
    values = link.at(sites)(surfaces.dense().detach().cpu()[order].double())
    values = ((values - values.nanmean()) / values[~values.isnan()].std().clamp(min=1e-300)).float()
    positions = sites / sites.std(0).nan_to_num().clamp(min=1e-300)
    channel = sites[:, -1] if about.channels else None
    spikes = find_spikes(values, positions, about.times is not None, channel)[order.argsort()]
    if not spikes.any():
        return source, None
    return surfaces.where(~spikes[surfaces.index.cpu(), surfaces.site.cpu()]), spikes
