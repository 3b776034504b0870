"""Which readings the benchmarks hide. Each mask is True where a value is hidden, and has time along its first axis."""

import numpy as np

from mssr_torch.data.masking import hide


def under_clouds(values: np.ndarray, share: float) -> np.ndarray:
    """Simulated clouds take that share of each map's readings."""
    return np.isnan(hide(values, share, "clouds")) & np.isfinite(values)


def borrowed_gaps(values: np.ndarray, n_dates: int, n_whole: int = 0) -> np.ndarray:
    """Some of the clearest maps get the real gaps of a map that lacks 10% to 80%. ``n_whole`` others lose all."""
    rng = np.random.default_rng(0)
    is_read = np.isfinite(values)
    lacking = 1 - is_read.sum((1, 2)) / is_read.any(0).sum()
    clearest = rng.permutation(lacking.argsort(kind="stable")[: 2 * (n_dates + n_whole)])
    donors = np.flatnonzero((lacking > 0.1) & (lacking < 0.8))
    hidden = np.zeros_like(is_read)
    for date in clearest[:n_dates]:
        hidden[date] = ~is_read[rng.choice(donors[donors != date])]
    hidden[clearest[n_dates : n_dates + n_whole]] = True
    return hidden & is_read


def in_runs(shape: tuple[int, ...], length: int, share: float = 0.2, seed: int = 0) -> np.ndarray:
    """Each series loses runs of that many steps."""
    runs = np.random.default_rng(seed).random((-(-shape[0] // length), *shape[1:])) < share
    return runs.repeat(length, 0)[: shape[0]]


def of_the_metro(pattern: str, n_days: int = 25, n_slots: int = 108, n_stations: int = 80) -> np.ndarray:
    """Single readings, whole days of a station, or hours of the whole network, with the seed of transdim's masks."""
    rng = np.random.RandomState(1000)
    if pattern == "random":
        return rng.rand(n_stations, n_days * n_slots).T < 0.4
    if pattern == "days":
        return rng.rand(n_stations, n_days).T.repeat(n_slots, 0) < 0.4
    return np.tile(rng.rand(n_days * n_slots // 6, 1).repeat(6, 0) < 0.3, n_stations)
