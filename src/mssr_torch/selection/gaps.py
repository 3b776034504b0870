"""Hiding values of a series as its real gaps fall: in clouds, in long runs and on whole dates."""

import numpy as np
import scipy
import torch
from torch import Tensor

# Below this share of missing cells, the real gaps are too few to copy.
MIN_GAPS = 0.02
# A stretch is at most this share of the series, so that there are several.
MAX_STRETCH = 0.05
# Patches of a single map that each take another's gaps.
PATCHES = 12
# The errors within one stretch go together, so there must be this many if the series allows.
MIN_STRETCHES = 12
# Within a longer cycle than this, each date is like the one before.
LONGEST_LAG = 24


def hide_like_gaps(observed: Tensor, sites: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """(n, u) True for about ``share`` of the readings of a series in time order, at (u, dim) sites.

    Stretches of dates lose what another stretch lacks, until there is enough. The dates between stay as they are.
    """
    ever = observed.any(0) if len(observed) > 3 else torch.ones(len(sites), dtype=torch.bool)
    rng = np.random.default_rng(int(torch.randint(2**31, (), generator=generator)))
    seen = observed[:, ever].numpy()
    points = sites[ever].numpy()
    wanted = share * seen.sum()
    hidden = np.zeros(seen.shape, bool)
    if seen.any() and 1 - seen.mean() >= MIN_GAPS:
        (_from_other_dates if len(seen) > 3 else _from_other_places)(hidden, seen, points, wanted, rng)
    if seen.any() and hidden.sum() < wanted / 4:
        _under_round_clouds(hidden, seen, points, wanted, rng)
    return torch.zeros_like(observed).index_put_(
        (torch.arange(len(seen))[:, None], ever.nonzero().T), torch.from_numpy(hidden)
    )


def hide_whole_dates(observed: Tensor, hidden: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """``hidden`` with whole dates too, if the series has empty dates and none is hidden yet."""
    live = observed.any(1).nonzero()[:, 0]
    if len(live) in (len(observed), *range(MIN_STRETCHES)) or not (observed & ~hidden)[live].any(1).all():
        return hidden
    count = max(1, round(share * len(live) * (1 - len(live) / len(observed))))
    return hidden.index_fill(0, live[torch.randperm(len(live), generator=generator)[:count]], True) & observed


def _from_other_dates(
    hidden: np.ndarray, seen: np.ndarray, points: np.ndarray, wanted: float, rng: np.random.Generator
) -> None:
    # Twice the length of the run that a typical missing cell lies in.
    edges = np.diff(np.pad(~seen[:, :: 1 + seen.shape[1] // 500].T, ((0, 0), (1, 1))).ravel().astype(int))
    runs = np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)
    n = len(seen)
    typical = np.median(np.repeat(runs, runs)) if len(runs) else 1
    length = int(np.clip(2 * typical, 1, max(1, MAX_STRETCH * n)))
    starts = rng.permutation(np.arange(0, n, length))[: max(3, n // length // 2)]
    length = min(length, n // 2)
    # A long series lends its empty dates with the rest of a stretch. Among a few dates, one would use up the share.
    can_spare_dates = length > 2 or wanted >= MIN_STRETCHES * seen.shape[1]
    donors = np.arange(n) if can_spare_dates else np.flatnonzero(seen.any(1))
    for count, start in enumerate(starts, 1):
        own = np.arange(start, min(n, start + length))
        hidden[own] = seen[own] & ~seen[(own - start + rng.choice(donors[donors != start])) % n]
        if hidden.sum() >= wanted and count >= MIN_STRETCHES:
            break


def _from_other_places(
    hidden: np.ndarray, seen: np.ndarray, points: np.ndarray, wanted: float, rng: np.random.Generator
) -> None:
    tree = scipy.spatial.KDTree(points, balanced_tree=False)
    gaps = np.argwhere(~seen)
    for _ in range(4 * PATCHES):
        date, gap = gaps[rng.integers(len(gaps))]
        centre = rng.integers(len(points))
        donor = np.atleast_1d(tree.query(points[gap], max(1, len(points) // PATCHES))[1])
        moved = points[donor[~seen[date, donor]]] + points[centre] - points[gap]
        inside = ((moved >= tree.mins) & (moved <= tree.maxes)).all(1)
        hidden[date, tree.query(moved[inside])[1]] = True
        hidden &= seen
        if hidden.sum() >= wanted:
            break


def _under_round_clouds(
    hidden: np.ndarray, seen: np.ndarray, points: np.ndarray, wanted: float, rng: np.random.Generator
) -> None:
    """Each takes a tenth of a map."""
    scaled = points / np.ptp(points, axis=0).clip(1e-300)
    size = max(1, len(points) // 10)
    for date in rng.integers(len(seen), size=int(np.ceil(wanted / size))):
        hidden[date, np.square(scaled - scaled[rng.integers(len(points))]).sum(1).argpartition(size - 1)[:size]] = True
    hidden &= seen


def time_matters(values: Tensor, generator: torch.Generator) -> bool:
    """Whether, in an (n, u) series in time order, an earlier date predicts a date clearly better than another does.

    That is the date before, or the one a short cycle before: a shop's Monday is like last Monday, and unlike Sunday.
    """
    read = values[(~values.isnan()).any(1)]
    n = len(read)
    if n < 4:
        return False
    others = [(torch.arange(1, n) + torch.randint(1, n, (n - 1,), generator=generator)) % n for _ in range(4)]
    far = torch.stack([(read[1:] - read[other]).square().nanmean(1) for other in others]).nanmean(0)
    for lag in range(1, 1 + min(LONGEST_LAG, n // 4)):
        near = (read[lag:] - read[:-lag]).square().nanmean(1)
        usual = far[lag - 1 :]
        is_known = (usual + near) > 0
        # A ratio sees more in few dates, but is skewed. That would mislead among so many lags.
        gain = ((usual - near) / (usual + near) if lag == 1 else usual - near)[is_known]
        evidence = 2.5 if lag == 1 else 4.0
        is_clear = len(gain) > 2 and gain.mean() > evidence * gain.std() / len(gain) ** 0.5
        if is_clear and near.nanmean() < 0.9 * usual.nanmean():
            return True
    return False
