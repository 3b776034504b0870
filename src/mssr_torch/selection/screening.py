"""Keeping spikes and slips of the pen from a mixture. The model of a series screens each window itself."""

import numpy as np
import torch
from torch import Tensor

from mssr_torch.models.link import Link
from mssr_torch.models.spikes import find_spikes
from mssr_torch.surfaces import Description, Source, Surfaces
from mssr_torch.surfaces.channels import one_channel

# The readings are screened all together, in memory.
MAX_CELLS = 20_000_000
# A slip lies this many times the other readings' range beyond them. There is at most one in so many, and a few in all.
FAR = 2.0
READINGS_A_SLIP = 100
MAX_SLIPS = 5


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


def plausible_range(surfaces: Surfaces, n_channels: int) -> list[list[float]] | None:
    """Each channel's lowest and highest believable value, if a few readings lie far beyond, as a slipped digit does."""
    ends = []
    for own in [one_channel(surfaces, c) for c in range(n_channels)] or [surfaces]:
        values = np.sort(own.values.numpy().astype(float))
        few = min(MAX_SLIPS, len(values) // READINGS_A_SLIP)
        low, high = (values[few], values[-1 - few]) if few else (0, 0)
        reach = FAR * (high - low)
        # In a heavy tail, such as that of rain, the next largest values lead up to the largest.
        inside = values[(low - reach <= values) & (values <= high + reach)]
        reach = FAR * np.ptp(inside) if reach else np.inf
        ends.append([float(inside[0] - reach), float(inside[-1] + reach)] if reach < np.inf else [-np.inf, np.inf])
    found = list(map(list, zip(*ends, strict=True)))
    return None if is_plausible(surfaces, found).all() else found


def is_plausible(surfaces: Surfaces, ends: list[list[float]]) -> Tensor:
    """(p,) which readings lie within such a range."""
    low, high = surfaces.values.new_tensor(ends)[:, surfaces.points[:, -1].long() if len(ends[0]) > 1 else [0]]
    return (low <= surfaces.values) & (surfaces.values <= high)
