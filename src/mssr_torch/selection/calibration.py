"""What makes a model's stated uncertainty honest."""

import math
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor

from mssr_torch.models.discriminant import N_TEMPERATURES
from mssr_torch.models.marginal import Shape

# Standard deviations on each side of a 90% interval.
Z_90 = 1.6449
# Fewer errors than this say too little about their 90th percentile, and no model is wrong by more than the factor.
MIN_ERRORS = 50
MAX_SPREAD = 5.0
# The prior standard deviation of that factor's logarithm.
USUAL_MISFIT = 0.25
# Of the bootstrap over dates; and how far at least a factor's logarithm varies by date, which few dates cannot show.
RESAMPLES = 30
DATE_SCATTER = 0.25
# Each band of leads reaches twice as far as the one before. Their misfits are this much alike, and each is measured
# where it has this many errors.
N_BANDS = 16
BAND_CORRELATION = 0.85
MIN_IN_A_BAND = 10

Question = Literal["gaps", "empty dates", "new places", "forecasts"]


class HeldOut(NamedTuple):
    """m readings that a model has not seen, and what it made of them. The first four are standardised."""

    truth: Tensor
    mean: Tensor
    std: Tensor
    usual: Tensor  # the prior mean
    points: Tensor  # (m, dim)
    days: Tensor  # zero where there are no times
    group: Tensor  # from 0. Each band of leads has its own factor
    block: Tensor  # the errors of one block, such as a date, go together

    def where(self, keep: Tensor) -> "HeldOut":
        return HeldOut(*(column[keep] for column in self))

    @classmethod
    def none(cls) -> "HeldOut":
        nothing = torch.empty(0)
        return cls(nothing, nothing, nothing, nothing, nothing[:, None], nothing, nothing.long(), nothing.long())

    @classmethod
    def cat(cls, parts: list["HeldOut"]) -> "HeldOut":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    @classmethod
    def at(cls, cells: Tensor, points: Tensor, days: Tensor | None, **columns: Any) -> "HeldOut":
        """The (n, q) ``cells`` that are True, at (q, dim) points and (n,) times. The columns broadcast against them."""
        columns["days"] = 0.0 if days is None else days[:, None]
        taken = {name: torch.as_tensor(own).detach().cpu().expand(cells.shape)[cells] for name, own in columns.items()}
        return cls(points=points.cpu()[cells.nonzero()[:, 1]], **taken)


class Adjustment(NamedTuple):
    """What one channel's held-out readings have shown about one kind of question."""

    factors: list[float]  # on the standard deviations of each group. The last serves all later ones
    shape: Shape | None = None


class Calibration(TypedDict, total=False):
    """What a fit has measured on held-out data, for its ``Predictor``."""

    held_out: dict[Question, HeldOut]  # only until the adjustments are fitted
    adjustments: dict[Question, list[Any]]  # each channel's ``Adjustment``, as a plain tuple
    inverse_distance: float  # its weight beside a mixture
    closed: Tensor  # the times of day at which a quantity is always zero
    local_spread: Tensor  # (d,) a further factor on the standard deviations at each node
    outliers: list[float]  # the scale and degrees of freedom of ``outliers.score``
    new_places: Any  # the ``NewPlaces`` of a model of stations
    transitions: Any  # (groups, groups) of the chain over dates
    smoothing: float  # the strength of the field over places
    share_rounds: int  # of that field, if not the usual number
    stations: Tensor  # (u, dim) the places that a model of stations knows
    plausible: list[list[float]]  # the low and high ends beyond which a reading is a slip
    screened: bool  # whether a mixture leaves spikes out
    classes: dict[str, Any]  # what a fit of latent classes reports
    coding: dict[str, Any]  # how a table of subjects becomes their covariates
    degrees_of_freedom: Tensor  # these two are the buffers of a ``DiscriminantSSR``
    temperatures: Tensor


def adjustment_for(calibration: Calibration, question: Question, channel: int) -> Adjustment:
    """Where nothing was held out, a forecast is answered like an empty date, and that like a gap."""
    own = calibration.get("adjustments", {}).get(question)
    if own is not None and own[channel] is not None:
        factors, shape = own[channel]
        return Adjustment(factors, shape and Shape(*shape))
    if question == "gaps":
        return Adjustment([1.0])
    nearest = adjustment_for(calibration, "empty dates" if question == "forecasts" else "gaps", channel)
    # Kriging and weighted forecasts have deviations of their own, to which the fills' factor does not apply.
    has_own_deviations = question == "new places" or (question == "forecasts" and own is not None)
    return nearest._replace(factors=[1.0]) if has_own_deviations else nearest


def lead_band(leads: Tensor) -> Tensor:
    """0 for a lead of one step, 1 for two, 2 for up to four, and so on."""
    return leads.round().clamp(min=1).log2().ceil().long()


def at_leads(factors: list[float], leads: Tensor) -> Tensor:
    """The bands' factors, joined by lines between the bands' middles so that the intervals have no steps."""
    ends = 2.0 ** np.arange(len(factors))
    middles = (ends // 2 + 1 + ends) / 2
    return torch.from_numpy(np.interp(leads.numpy(), middles, factors))


def _misfit(errors: Tensor, block: Tensor) -> tuple[float, float]:
    """The logarithm of the factor that makes 90% intervals cover 90% of (m,) errors, and its standard error.

    The errors are given in standard deviations. The standard error is that of a bootstrap over the (m,) blocks.
    """
    sizes, order = errors.abs().sort()
    block = block.unique(return_inverse=True)[1][order]
    counts = torch.bincount(block).double()
    generator = torch.Generator().manual_seed(0)
    weights = torch.empty(1 + RESAMPLES, len(counts)).exponential_(generator=generator)
    weights[0] = 1
    shares = weights[:, block].cumsum(1)
    reaches = sizes[torch.searchsorted(shares, 0.9 * shares[:, -1:])[:, 0]]
    logs = (reaches / Z_90).clamp(1 / MAX_SPREAD, MAX_SPREAD).log()
    return float(logs[0]), max(float(logs[1:].std()), DATE_SCATTER * float(counts.norm() / counts.sum()))


def spread(errors: Tensor, block: Tensor) -> float:
    """The factor on the deviations of (m,) errors, shrunk toward 1 as far as their (m,) blocks leave it in doubt."""
    log, doubt = _misfit(errors, block)
    return math.exp(log * USUAL_MISFIT**2 / (USUAL_MISFIT**2 + doubt**2))


def spread_by_lead(errors: Tensor, block: Tensor, band: Tensor) -> tuple[Tensor, Tensor]:
    """(N_BANDS,) each: the logarithm of that factor in each band of leads, and its standard error.

    The logarithms are kriged along the (m,) bands. So a band borrows from those beside it, and far from any that was
    tried, the factor returns to 1.
    """
    logs, precisions = torch.zeros(2, N_BANDS)
    for k in range(N_BANDS):
        if (own := band == k).sum() >= MIN_IN_A_BAND:
            logs[k], doubt = _misfit(errors[own], block[own])
            precisions[k] = doubt**-2
    bands = torch.arange(N_BANDS)
    prior = USUAL_MISFIT**2 * BAND_CORRELATION ** (bands[:, None] - bands).abs()
    posterior = (prior.inverse() + precisions.diag()).inverse()
    return posterior @ (precisions * logs), posterior.diagonal().sqrt()


def temperature_table(widths: list[float], temperatures: list[float]) -> Tensor:
    """Log-linear between the measured sizes, down to 1 at one point, and as their square root beyond."""
    grid = np.arange(N_TEMPERATURES)
    sizes = np.log2([1, *widths[::-1]])
    logs = np.log2([1, *temperatures[::-1]])
    return torch.from_numpy(2 ** (np.interp(grid, sizes, logs) + 0.5 * (grid - sizes[-1]).clip(0)))
