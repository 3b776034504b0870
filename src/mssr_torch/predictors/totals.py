"""Running totals, such as a meter's, which never fall."""

import torch
from torch import Tensor

from mssr_torch.models import Posterior
from mssr_torch.models.baselines import adjacent_readings


def readings_at(posterior: Posterior, points: Tensor, channel: int) -> Tensor:
    """(n, q) the readings that a posterior was given at (q, dim) points of one channel, and NaN elsewhere."""
    from scipy.spatial import KDTree

    design = posterior.design
    counts, sums = (design.per_site(own, design.site) for own in (torch.ones_like(design.values), design.values))
    distance, site = KDTree(design.sites.cpu().numpy()).query(points.numpy())
    offset, scale = posterior.units.linked_units(channel)
    readings = posterior.units.link.of_channel(channel).inverse(offset + scale * (sums / counts)[:, site].cpu())
    return readings.masked_fill(torch.from_numpy(distance > 0), torch.nan)


def never_falling(values: Tensor, readings: Tensor, days: Tensor) -> Tensor:
    """(n, layers, q) values at (n,) times, rising within each gap of the (n, q) readings from one to the next.

    Where a meter was reset within a gap, the later reading sets no bound.
    """
    order = days.argsort(stable=True).to(values.device)
    values, readings = values[order], readings[order]
    before, after = (own.to(values.device) for own in adjacent_readings(~readings.isnan().cpu()))
    padded = torch.nn.functional.pad(readings, (0, 0, 1, 1), value=torch.nan)
    least = padded.gather(0, before + 1).nan_to_num(-torch.inf)
    most = padded.gather(0, after + 1).nan_to_num(torch.inf)
    values = values.clamp(least[:, None], most.where(most >= least, torch.inf)[:, None])

    # A running maximum within each gap. Each round doubles the rows that it looks back on.
    reach = 1
    while reach < len(values):
        is_same_gap = (before[reach:] == before[:-reach])[:, None]
        values = torch.cat([values[:reach], values[reach:].maximum(values[:-reach].where(is_same_gap, -torch.inf))])
        reach *= 2
    return values[order.argsort()]
