"""What makes a model's stated uncertainty honest."""

import math
from collections.abc import Callable
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from mssr_torch.models.discriminant import N_TEMPERATURES

# Standard deviations on each side of a 90% interval.
Z_90 = 1.6449
# Fewer errors than this say too little about their 90th percentile, and no model is wrong by more than the factor.
MIN_ERRORS = 50
MAX_SPREAD = 5.0
# Of the bootstrap over dates; and how far at least a factor's logarithm varies by date, which few dates cannot show.
RESAMPLES = 30
DATE_SCATTER = 0.25
# The prior standard deviation of that logarithm.
USUAL_MISFIT = 0.25


class Calibration(TypedDict, total=False):
    """What a fit has measured on held-out data, for its ``Predictor``."""

    # With channels, each end of the range and each factor is a list of theirs.
    range: list[Any]  # the low and high end within which fills stay
    outliers: list[float]  # the scale and degrees of freedom of ``outliers.score``
    spread: Any  # the factor on standard deviations
    empty_spread: Any  # the same, on the dates of a series that have no reading
    new_spread: Any  # the same, at places that the model has no reading of
    local_spread: Tensor  # (d,) a further factor at each node of a grid
    drift: Any  # the regression on covariates at such places
    transitions: Any  # (groups, groups) of the chain over dates
    smoothing: float  # the strength of the field over places
    share_rounds: int  # of that field, if not the usual number
    stations: Tensor  # (u, dim) the places that a model of stations knows
    plausible: list[list[float]]  # the low and high ends beyond which a reading is a slip
    screened: bool  # whether a mixture leaves spikes out
    degrees_of_freedom: Tensor  # these two are the buffers of a ``DiscriminantSSR``
    temperatures: Tensor


def spread(errors: Tensor) -> float | None:
    """The factor that makes 90% intervals cover 90% of errors given in standard deviations; NaN is padding."""
    errors = errors[errors.isfinite()].abs().sort().values
    if len(errors) < MIN_ERRORS:
        return None
    return min(MAX_SPREAD, max(1 / MAX_SPREAD, float(errors[int(0.9 * len(errors))]) / Z_90))


def cautious_spread(errors: Tensor) -> float | None:
    """``spread`` of (n, u) errors, shrunk toward 1 as far as it is in doubt, since those of one date go together."""
    errors = errors[errors.isfinite().any(1)]
    if (factor := spread(errors)) is None:
        return None
    counts = errors.isfinite().sum(1).double()
    generator = torch.Generator().manual_seed(0)
    resampled = torch.randint(len(errors), (RESAMPLES, len(errors)), generator=generator)
    logs = [math.log(spread(errors[dates]) or factor) for dates in resampled]
    doubt = max(float(np.std(logs)), DATE_SCATTER * float(counts.norm() / counts.sum()))
    return float(factor ** (USUAL_MISFIT**2 / (USUAL_MISFIT**2 + doubt**2)))


def by_channel(find: Callable[[Tensor], float | None], errors: Tensor, channel: Tensor, n_channels: int) -> Any:
    """The factor that ``find`` gives for all the errors, or a list of each ``channel``'s; None if there is none."""
    if not n_channels:
        return find(errors)
    factors = [find(errors.where(channel == c, torch.nan)) for c in range(n_channels)]
    return [factor or 1.0 for factor in factors] if any(factors) else None


def at_points(setting: Any, points: Tensor) -> Tensor:
    """A calibrated number, or (q,) each point's from a list of the channels'."""
    table = torch.tensor(setting, dtype=torch.float64, device=points.device)
    return table[points[:, -1].long()] if table.ndim else table


def value_range(values: Tensor, declared: tuple[float, float]) -> list[float]:
    """The bounds that are declared or evident; infinite where there are none.

    An end is evident where values pile up at it, as ink and paper do. So is zero, below values that come close to it.
    """
    low, high = map(float, values.aminmax())
    piled = [int((values == end).sum()) >= max(5, 0.01 * len(values)) for end in (low, high)]
    at_zero = len(values) >= MIN_ERRORS and 0 <= low < 0.25 * float(values.std())
    return [low if piled[0] else max(declared[0], 0.0 if at_zero else -math.inf), high if piled[1] else declared[1]]


def temperature_table(widths: list[float], temperatures: list[float]) -> Tensor:
    """Log-linear between the measured sizes, down to 1 at one point, and as their square root beyond."""
    grid = np.arange(N_TEMPERATURES)
    sizes = np.log2([1, *widths[::-1]])
    logs = np.log2([1, *temperatures[::-1]])
    return torch.from_numpy(2 ** (np.interp(grid, sizes, logs) + 0.5 * (grid - sizes[-1]).clip(0)))
