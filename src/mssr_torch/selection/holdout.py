"""Setting training data aside: whole surfaces, or points that look like the real gaps."""

import numpy as np
import scipy
import torch
from torch import Tensor

from mssr_torch.surfaces import Data, Surfaces

SERIES_LAG = 13


def draw_rows(labels: Tensor, size: int, generator: torch.Generator, at_least: int = 1) -> Tensor:
    """(n,) True for about ``size`` surfaces: the same share of each class, but ``at_least`` of any."""
    chosen = torch.zeros(len(labels), dtype=torch.bool)
    order = torch.randperm(len(labels), generator=generator)
    for label in labels.unique():
        members = order[labels[order] == label]
        chosen[members[: max(at_least, len(members) * size // len(labels))]] = True
    return chosen


def draw_groups(labels: Tensor, groups: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """(n,) True for whole groups with about ``size`` surfaces: the same share of each class, at most half of it."""
    group = groups.unique(return_inverse=True)[1]
    counts = _members_by_class(labels, group).numpy()
    totals = counts.sum(0)
    wanted = totals * size / len(labels)
    taken = np.zeros_like(totals)
    held = np.zeros(len(counts), bool)
    for k in torch.randperm(len(counts), generator=generator).tolist():
        main = counts[k].argmax()
        if taken[main] + 0.5 < wanted[main] and (2 * (taken + counts[k]) <= totals).all():
            held[k] = True
            taken += counts[k]
    return torch.from_numpy(held)[group]


def _members_by_class(labels: Tensor, group: Tensor) -> Tensor:
    """(groups, classes) counts, from (n,) labels and (n,) groups that are numbered from 0."""
    label = labels.unique(return_inverse=True)[1]
    counts = torch.zeros(int(group.max()) + 1, int(label.max()) + 1, dtype=torch.long)
    return counts.index_put_((group, label), torch.ones_like(label), accumulate=True)


def split(data: Data, test_share: float, seed: int) -> tuple[Data, Data]:
    """Training and test parts, with the same share of each class and every group whole. Unlabelled surfaces train."""
    import pandas as pd

    known = data.labelled()
    is_test = np.zeros(len(data), bool)
    if data.labels is not None and known.any():
        labels = torch.from_numpy(pd.factorize(data.labels[known])[0])
        groups = data.group_numbers(known)
        size = round(test_share * len(labels))
        generator = torch.Generator().manual_seed(seed)
        held = draw_rows(labels, size, generator, 0) if groups is None else draw_groups(labels, groups, size, generator)
        is_test[known] = held.numpy()
    return data.subset(~is_test), data.subset(is_test)


def hold_out_rows(
    surfaces: Surfaces, labels: Tensor, groups: Tensor | None, size: int, generator: torch.Generator
) -> Tensor:
    """(n,) True for about ``size`` of the labelled surfaces to score a model on, the same share of each class.

    Any (n,) ``groups`` stay whole. In a series, a surface's neighbours give it away and reward a model that
    memorises. Each class then holds out its last stretch, not a random draw.
    """
    known = labels >= 0
    if not known.all():
        held = torch.zeros_like(known)
        held[known] = hold_out_rows(surfaces[known], labels[known], some_groups(groups, known), size, generator)
        return held
    if groups is not None and len(labels):
        return draw_groups(labels, groups, size, generator)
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


def some_groups(groups: Tensor | None, rows: Tensor) -> Tensor | None:
    """Those of some rows, if there are groups."""
    return None if groups is None else groups[rows]


def deal_folds(labels: Tensor, groups: Tensor | None, n_folds: int, generator: torch.Generator) -> Tensor:
    """(n,) folds from 0, over which each class is spread evenly; -1 without a label, or alone in a class.

    Any (n,) ``groups`` are dealt whole, each as a member of its commonest class.
    """
    if groups is not None:
        known = labels >= 0
        group = groups[known].unique(return_inverse=True)[1]
        counts = _members_by_class(labels[known], group)
        folds = deal_folds(counts.argmax(1), None, n_folds, generator)
        # A class that lies within one fold would be unknown to the model of the others.
        in_fold = _members_by_class(labels[known], folds[group] + 1)
        is_whole = ((in_fold[folds + 1] == counts.sum(0)) & (counts > 0)).any(1)
        return torch.full_like(labels, -1).masked_scatter(known, folds.masked_fill(is_whole, -1)[group])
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
