"""Readings beyond a detection limit, which say only on which side of it their value lies.

Each is replaced by its median, given the other readings and that side. The replacements inform each other, so this is
repeated in a few sweeps. Alone, they would crowd near the limit. So after each sweep they keep only their order, and
are spread as the tail of the whole distribution is: regression on order statistics (Helsel and Cohn 1988).
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.surfaces import Data
from mssr_torch.surfaces.channels import channel_numbers

#: From an (n, u) argument for each cell and some data, to an (n, u) answer at the data's sites.
Ask = Callable[[Tensor, Data], Tensor]
# So many different readings show the shape of their distribution.
MIN_EXACT = 20


def uncensored(data: Data, probability: Ask, quantiles: Ask, draw: bool, sweeps: int = 2, folds: int = 3) -> Data:
    """The data with an estimate in place of each censored reading.

    Args:
        probability: that of a value above each cell's threshold.
        quantiles: each cell's, at its own level.
        draw: take random quantiles in place of the medians, so that a fit learns how little is known of them.
    """
    quantities = data.about.quantities
    if not any(own.censored for own in quantities):
        return data
    surfaces = data.source.take(torch.arange(len(data)))
    values = surfaces.values.detach().clone()
    cells = surfaces.index, surfaces.site
    channel = channel_numbers(surfaces.points, data.about)
    limits = torch.full_like(values, torch.nan)
    is_below = torch.zeros(len(values), dtype=torch.bool)
    for c, quantity in enumerate(quantities):
        for rule in quantity.censored:
            own = (channel == c) & (values == rule.stand_in)
            limits[own] = rule.limit
            is_below[own] = rule.is_below
    about = data.about.with_quantities([replace(own, censored=()) for own in quantities])

    def in_cells(readings: Tensor, elsewhere: float) -> Tensor:
        return readings.new_full((len(data), len(surfaces.sites)), elsewhere).index_put(cells, readings)

    generator = torch.Generator().manual_seed(0)
    fold = torch.randint(folds, values.shape, generator=generator)
    for turn in range(sweeps * folds):
        hidden = ~limits.isnan() & (fold == turn % folds)
        if not hidden.any():
            continue
        shown = replace(data, source=surfaces.with_values(values).where(~hidden), about=about)
        below = 1 - probability(in_cells(limits.nan_to_num(), 0.0), shown)[cells].double()
        share = torch.rand(len(values), generator=generator) if draw else 0.5
        levels = torch.where(is_below, share * below, below + share * (1 - below)).nan_to_num(0.5).clamp(1e-4, 1 - 1e-4)
        found = quantiles(in_cells(levels, 0.5), shown)[cells].to(values)
        found = torch.where(is_below, found.minimum(limits), found.maximum(limits))
        values = found.where(hidden & found.isfinite(), values)
        for c in range(len(quantities)) if turn % folds == folds - 1 else ():
            values[channel == c] = _spread_out(*(own[channel == c] for own in (values, limits, is_below)))
    return replace(data, source=surfaces.with_values(values), about=about)


def _spread_out(values: Tensor, limits: Tensor, is_below: Tensor) -> Tensor:
    """(p,) values, whose censored ones lie on the line that the others make against their normal scores.

    That is on a logarithmic scale if all are positive. ``limits`` is NaN at the readings that are not censored.
    """
    is_exact = limits.isnan()
    if is_exact.all() or len(values[is_exact].unique()) < MIN_EXACT:
        return values
    is_positive = bool((values[is_exact] > 0).all() and (limits[~is_exact] > 0).all())
    exact = values[is_exact].log() if is_positive else values[is_exact]
    scores = torch.special.ndtri((values.argsort(stable=True).argsort() + 0.5) / len(values)).to(values)
    covariance = torch.stack([scores[is_exact], exact]).cov()
    line = exact.mean() + covariance[0, 1] / covariance[0, 0] * (scores - scores[is_exact].mean())
    line = line.exp() if is_positive else line
    return values.where(is_exact, torch.where(is_below, line.minimum(limits), line.maximum(limits)))
