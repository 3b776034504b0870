"""Setting training data aside: whole surfaces, or points that look like the real gaps."""

import scipy
import torch
from torch import Tensor

from mssr_torch.surfaces import Surfaces

SERIES_LAG = 13


def draw_rows(labels: Tensor, size: int, generator: torch.Generator, at_least: int = 1) -> Tensor:
    """(n,) True for about ``size`` surfaces: the same share of each class, but ``at_least`` of any."""
    chosen = torch.zeros(len(labels), dtype=torch.bool)
    order = torch.randperm(len(labels), generator=generator)
    for label in labels.unique():
        members = order[labels[order] == label]
        chosen[members[: max(at_least, len(members) * size // len(labels))]] = True
    return chosen


def hold_out_rows(surfaces: Surfaces, labels: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """(n,) True for about ``size`` surfaces to score a model on, the same share of each class.

    In a series, a surface's neighbours give it away and reward a model that memorises. Each class then
    holds out its last stretch, not a random draw.
    """
    held = draw_rows(labels, size, generator, at_least=0)
    if _is_series(surfaces, labels):
        for label in labels.unique():
            members = labels == label
            held[members] = held[members].sort().values
    return held


def _is_series(surfaces: Surfaces, labels: Tensor) -> bool:
    """Whether a surface is clearly closer to the next of its class than to one further on."""
    rows = labels.argsort(stable=True)[: 5_000_000 // len(surfaces.sites)]
    alike = labels[rows[SERIES_LAG:]] == labels[rows[:-SERIES_LAG]]
    if alike.sum() < 30:
        return False
    values = surfaces.take(rows).dense()
    near, far = (
        (values[lag:][: len(alike)] - values[: len(alike)])[alike].square().nanmean(1) for lag in (1, SERIES_LAG)
    )
    gain = (far - near)[(far - near).isfinite()]
    return len(gain) >= 30 and bool(gain.mean() > max(3 * gain.std() / len(gain) ** 0.5, 0.05 * far.nanmean()))


def thin(surfaces: Surfaces, width: float, generator: torch.Generator) -> Surfaces:
    """With about that many readings each, if they have more."""
    share = width / max(1.0, float(surfaces.counts.double().mean()))
    return surfaces.where(torch.rand(len(surfaces.values), generator=generator) < share) if share < 1 else surfaces


def deal_folds(labels: Tensor, n_folds: int, generator: torch.Generator) -> Tensor:
    """(n,) folds from 0, over which each class is spread evenly; -1 without a label, or alone in a class."""
    order = torch.randperm(len(labels), generator=generator)
    order = order[labels[order].argsort(stable=True)]
    order = order[(labels[order] >= 0) & (torch.bincount(labels + 1)[labels[order] + 1] > 1)]
    return torch.full_like(labels, -1).index_put((order,), torch.arange(len(order)) % n_folds)


def hide_points(surfaces: Surfaces, share: float, generator: torch.Generator) -> Tensor:
    """(p,) True for about ``share`` of the readings, to be predicted from the rest.

    A point beside observed ones is far easier than one deep in a cloud. So where the gaps are contiguous,
    each surface loses the readings that lie in another's gaps, around a random centre.
    """
    hidden = torch.rand(len(surfaces.values), generator=generator) < share
    if len(surfaces) * len(surfaces.sites) > 2e8 or not _gaps_are_contiguous(surfaces):
        return hidden
    ends = [0, *surfaces.counts.cumsum(0).tolist()]
    for j, donor in enumerate(torch.randperm(len(surfaces), generator=generator).tolist()):
        own = surfaces.site[ends[j] : ends[j + 1]]
        covered = (~torch.isin(own, surfaces.site[ends[donor] : ends[donor + 1]])).nonzero()[:, 0]
        hidden[ends[j] : ends[j + 1]] = False
        if len(covered):
            points = surfaces.sites[own[covered]]
            centre = points[torch.randint(len(points), (), generator=generator)]
            nearest = (points - centre).square().sum(1).argsort(stable=True)[: round(share * len(own))]
            hidden[ends[j] + covered[nearest]] = True
    return hidden


def _gaps_are_contiguous(surfaces: Surfaces) -> bool:
    """Whether the site next to a reading is missing much less often than sites are."""
    used = surfaces.site.unique()
    if len(used) < 2 or len(surfaces.values) < 1.5 * len(used):
        return False
    sites = surfaces.sites[used].numpy()
    seen = ~surfaces[:500].dense()[:, used].isnan()
    neighbour = torch.from_numpy(scipy.spatial.KDTree(sites).query(sites, 2)[1][:, 1])
    missing = 1 - seen.double().mean(1)
    expected = (seen.sum(1) * missing).sum()
    return bool(missing.mean() > 0.02 and (seen & ~seen[:, neighbour]).sum() < 0.6 * expected)
