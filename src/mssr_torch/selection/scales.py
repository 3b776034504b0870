"""Choosing between the values, their square roots and their logarithms."""

from functools import partial

import scipy
import torch
from torch import Tensor

from mssr_torch.models.link import Link, Scale
from mssr_torch.models.spikes import MIN_HISTORY
from mssr_torch.surfaces import Surfaces

NEIGHBOURS = 4
MAX_READINGS = 200_000
# In nats a reading. On another scale the mean needs the variances too, so that must earn its place.
MIN_GAIN = 0.1
# Where more values than this are zero, that is a bound at which they pile up. They have no logarithm, and no
# density to compare scales by. Square roots are then taken if the others are clearly skewed.
MAX_ZEROS = 0.01
MIN_SKEWNESS = 1.0
SCALES: tuple[Scale, ...] = ("linear", "sqrt", "log")


def choose_link(surfaces: Surfaces, related: bool = False) -> Link:
    """The scale on which each reading, held out in turn, is likeliest given its neighbours' mean.

    Among ``related`` surfaces, which are in the order of their times, neighbours in time serve if they predict better.
    """
    values = surfaces.values
    u = len(surfaces.sites)
    if values.min() < 0 or values.max() <= 0 or not (related or u > NEIGHBOURS) or len(values) < 100:
        return Link()
    if (values == 0).double().mean() > MAX_ZEROS:
        positive = values[values > 0].double()
        skewness = ((positive - positive.mean()) / positive.std()).pow(3).mean()
        return Link.of("sqrt" if skewness > MIN_SKEWNESS else "linear", values)
    step = 1 + len(surfaces) * u // (10 * MAX_READINGS)
    some = (surfaces[: len(surfaces) // step + 1] if related else surfaces[::step]).dense().double()
    sites = surfaces.sites.numpy()
    chosen = slice(None, None, 1 + u // MAX_READINGS)
    misses = [partial(_from_adjacent_dates, chosen)] if related else []
    if u > NEIGHBOURS:
        near = scipy.spatial.KDTree(sites, balanced_tree=False).query(sites[chosen], NEIGHBOURS + 1)[1][:, 1:]
        misses.insert(0, partial(_from_neighbours, chosen, torch.from_numpy(near)))
    miss = min(misses, key=lambda miss: float(miss(some).abs().nanmean().nan_to_num(torch.inf)))
    best = Link()
    highest = -torch.inf
    for link in (Link.of(name, values) for name in SCALES):
        errors = miss(link(some))
        known = ~errors.isnan()
        # Laplace's density, so that a few spikes do not decide.
        score = float(link.log_slope(some[:, chosen][known]).mean() - errors[known].abs().mean().log())
        if score > highest + MIN_GAIN * (1 if link.name == "sqrt" else 0.5 if best.name == "sqrt" else 1.5):
            best = link
            highest = score
    return best


def _from_neighbours(chosen: slice, near: Tensor, values: Tensor) -> Tensor:
    errors = values[:, chosen] - values[:, near].nanmean(2)
    if len(values) >= MIN_HISTORY:  # a standing difference is the mean's to explain
        errors -= errors.nanmean(0).where((~errors.isnan()).sum(0) >= MIN_HISTORY, 0)
    return errors


def _from_adjacent_dates(chosen: slice, values: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(values[:, chosen], (0, 0, 1, 1), value=torch.nan)
    return padded[1:-1] - (padded[:-2] + padded[2:]) / 2
