"""The part of the mean that follows covariates in time. The model describes what it leaves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypedDict

import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces import Data, Description, Surfaces
from mssr_torch.surfaces.channels import channel_numbers
from mssr_torch.surfaces.sources import Wrapper

# A place's coefficients are drawn toward its channel's, which are worth this many of its dates.
POOLED_STRENGTH = 50.0


class Effects(TypedDict):
    """Each covariate's effect is a line that may bend at two knots. It is in the units of the readings."""

    names: list[str]
    centres: Tensor  # (c,)
    spreads: Tensor  # (c,)
    knots: Tensor  # (c, 2) standardised
    sites: Tensor  # (u, dim)
    coefficients: Tensor  # (u, 3c)
    slopes: Tensor  # (channels or 1, c) the mean effect of one more unit


def _covariates(
    about: Description, names: Sequence[str], days: Tensor, points: Tensor, needed: Tensor | None
) -> Tensor:
    """(n, q, c)."""
    drivers = {driver.name: driver for driver in about.drivers}
    for name in set(names) - set(drivers):
        raise InputError(f"the model was fitted with the covariate {name}, which this data lacks")
    places = points[:, :-1] if about.channels else points
    return torch.stack([drivers[name].at(days, places.cpu().double(), needed) for name in names], 2)


def _regressors(covariates: Tensor, effects: Any) -> Tensor:
    """(..., 3c) of (..., c) covariates: each one standardised, and how far it lies above each of its knots."""
    standard = ((covariates - effects["centres"]) / effects["spreads"])[..., None]
    return torch.cat([standard, (standard - effects["knots"]).clamp(min=0)], -1).flatten(-2).nan_to_num()


def effect_at(about: Description, days: Tensor | None, points: Tensor, needed: Tensor | None = None) -> Tensor:
    """(n, q) at (n,) times and (q, dim) points. A new place has the coefficients of the nearest known one."""
    from scipy.spatial import KDTree

    effects = about.effects
    assert effects is not None
    if days is None:
        raise InputError(f"the covariate {effects['names'][0]} changes in time, so the surfaces need their times")
    covariates = _covariates(about, effects["names"], days, points, needed)
    sites, asked = effects["sites"].clone(), points.cpu().double().clone()
    if about.channels:  # no place is as near in another channel
        apart = 10 * float(sites.abs().max() + asked.abs().max())
        sites[:, -1] *= apart
        asked[:, -1] *= apart
    coefficients = effects["coefficients"][KDTree(sites.numpy()).query(asked.numpy())[1]]
    return (_regressors(covariates, effects) * coefficients).sum(2)


def fit_effects(sample: Surfaces, days: Tensor, about: Description) -> Effects:
    """To surfaces at (n,) rising times.

    Each date is taken less a share of the one before, as far as the residuals persist (Cochrane and Orcutt 1949).
    A covariate then gets no credit for a season or a trend that it merely shares with the readings.
    """
    names = [driver.name for driver in about.drivers]
    values = sample.dense().detach().double()
    covariates = _covariates(about, names, days, sample.sites, ~values.isnan())
    flat = covariates[~values.isnan()]
    effects: Any = {
        "names": names,
        "centres": flat.mean(0),
        "spreads": flat.std(0).clamp(min=1e-12),
        "sites": sample.sites,
    }
    standard = ((flat - effects["centres"]) / effects["spreads"])[:: 1 + len(flat) // 100_000]
    effects["knots"] = standard.quantile(flat.new_tensor([1 / 3, 2 / 3]), 0).T
    design = _regressors(covariates, effects)
    coefficients = values.new_zeros(design.shape[1:])
    channel = channel_numbers(sample.sites, about)
    for c in channel.unique():
        coefficients[channel == c] = _coefficients(design[:, channel == c], values[:, channel == c])

    # The mean slope is that of a straight line through the effect.
    each = (design * coefficients).unflatten(2, (len(names), -1)).sum(3).where(~values.isnan()[..., None], torch.nan)
    centred = [own - own.nanmean(0) for own in (covariates.where(~each.isnan(), torch.nan), each)]
    products, squares = (centred[0] * centred[1]).nansum(0), centred[0].square().nansum(0)
    slopes = [products[channel == c].sum(0) / squares[channel == c].sum(0) for c in channel.unique()]
    return effects | {"coefficients": coefficients, "slopes": torch.stack(slopes).nan_to_num()}


def _coefficients(design: Tensor, values: Tensor) -> Tensor:
    """(u, p) of (n, u) values with NaN in the gaps, on (n, u, p) regressors."""
    both = torch.cat([design, values[..., None]], 2).where(~values.isnan()[..., None], torch.nan)
    both = both - both.nanmean(0)
    scales = both[..., -1].square().nanmean(0).sqrt().nan_to_num().clamp(min=1e-300)
    both[..., -1] /= scales
    n_regressors = design.shape[2]
    bends = (torch.arange(n_regressors) % 3 > 0).double()
    persistence = 0.0
    for _ in range(4):
        rows = (both - persistence * both.roll(1, 0))[1:] if persistence else both
        products = torch.einsum("nup,nuq->upq", rows.nan_to_num(), rows.nan_to_num())
        total = products.sum(0)
        a_date = total[:-1, :-1] / rows[..., -1].isfinite().sum().clamp(min=1)
        ridge = (a_date.diagonal() * (0.01 + 2 * bends) + 1e-9).diag()
        pooled = torch.linalg.solve(total[:-1, :-1] + ridge, total[:-1, -1])
        prior = POOLED_STRENGTH * a_date + ridge
        own = torch.linalg.solve(products[:, :-1, :-1] + prior, products[:, :-1, -1] + prior @ pooled)
        residuals = both[..., -1] - (both[..., :-1] * own).sum(2)
        ratio = (residuals[1:] * residuals[:-1]).nanmean() / residuals.square().nanmean()
        persistence = float(ratio.nan_to_num().clamp(0, 0.98))
    return own * scales[:, None]


class _WithoutEffects(Wrapper):
    def __init__(self, data: Data) -> None:
        super().__init__(data.source)
        self.about = data.about

    def take(self, rows: Tensor) -> Surfaces:
        surfaces = self.source.take(rows)
        times = self.about.times
        days = None if times is None else torch.from_numpy(times.days)[rows]
        effect = effect_at(self.about, days, self.sites, ~surfaces.dense().isnan().cpu())
        return surfaces.with_values(surfaces.values - effect.to(surfaces.values)[surfaces.index, surfaces.site])


def without_effects(data: Data) -> Data:
    """The readings less the effects that their description holds, if it has any."""
    if data.about.effects is None:
        return data
    source = _WithoutEffects(data)
    return replace(data, source=source.take(torch.arange(len(data))) if isinstance(data.source, Surfaces) else source)
