"""What differs from place to place in the held-out errors: which candidate serves best, and how large they are.

A place has few such errors. So each takes its posterior mean under a prior that is learned from all the places
(empirical Bayes: Kiefer and Wolfowitz 1956). Where the places are alike, little changes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.selection.calibration import Calibration, HeldOut
from mssr_torch.selection.weights import N_BLOCKS

# How far a place may move from the common weights toward one candidate.
MOVES = torch.tensor([0.25, 0.5, 0.75, 1.0])
# The factors that a place's deviations may get. The first is for no change.
FACTORS = 2 ** (torch.tensor([0, *range(-10, 0), *range(1, 5)]) / 2)
# Half of the prior starts on no change, and that start is worth this many places.
START = 2.0


class PlaceErrors(NamedTuple):
    """Where m held-out readings lie in a series of n dates and d places."""

    date: Tensor  # (m,)
    place: Tensor  # (m,)
    n: int
    d: int

    def where(self, keep: Tensor) -> "PlaceErrors":
        return self._replace(date=self.date[keep], place=self.place[keep])

    @property
    def half(self) -> Tensor:
        """(m,) 0 or 1, in alternate stretches of dates."""
        return self.date * N_BLOCKS // self.n % 2

    def sums(self, values: Tensor) -> Tensor:
        """(d, ...) of (m, ...) values."""
        return values.new_zeros(self.d, *values.shape[1:]).index_add(0, self.place, values)

    def independent(self, errors: Tensor) -> Tensor:
        """(d,) how many Gaussian errors would say as much as these (m,). A few large ones make it fewer."""
        cells = torch.zeros(self.n, self.d, dtype=torch.bool)
        cells[self.date, self.place] = True
        runs = cells[0] + (cells[1:] & ~cells[:-1]).sum(0)  # the errors within one go together
        squares = errors.double().square()
        return (3 * self.sums(squares).square() / self.sums(squares.square())).nan_to_num().minimum(runs)


def _posterior(log_likelihoods: Tensor) -> Tensor:
    """(d, options) from the same of each place. The first option is no change."""
    start = torch.full_like(log_likelihoods[0], 0.5 / (log_likelihoods.shape[1] - 1))
    start[0] = 0.5
    prior = start
    for _ in range(30):
        posterior = (log_likelihoods + prior.log()).softmax(1)
        prior = posterior.sum(0) + START * start
    return posterior


def _gains(common: Tensor, moved: Tensor, places: PlaceErrors) -> Tensor:
    """(d, k) how far the log error falls, from (m, 1) errors to (m, k). The absolute error must agree with the squared.

    Otherwise a few spikes could decide.
    """
    ratios = [(places.sums(moved.abs() ** p) / places.sums(common.abs() ** p)) ** (1 / p) for p in (1, 2)]
    return -torch.maximum(*ratios).nan_to_num(1).clamp(0.01, 100).log()


def _shares(common: Tensor, errors: Tensor, places: PlaceErrors) -> Tensor:
    counts = places.independent(common[:, 0])[:, None]
    options = [counts * _gains(common, common.lerp(errors, move), places) for move in MOVES]
    posterior = _posterior(torch.cat([0 * counts, *options], 1))
    return MOVES @ posterior[:, 1:].unflatten(1, (len(MOVES), -1)).float()


def own_shares(common: Tensor, errors: Tensor, places: PlaceErrors, price: float) -> Tensor:
    """(d, k) the share of each place's fill that goes to each candidate. The common weights keep the rest.

    Args:
        common: (m,) the errors under the common weights.
        errors: (m, k) of the candidates.
        price: the share of the typical place's error that a candidate must remove, in the dates that it has not seen.
    """
    common = common[:, None]
    others = [places.half != half for half in (0, 1)]
    of_the_other = torch.stack([_shares(common[own], errors[own], places.where(own)) for own in others])
    gains = _gains(common, common.lerp(errors, of_the_other[places.half, places.place]), places)
    return _shares(common, errors, places) * (gains[places.place.unique()].mean(0) > price)


def _spreads(errors: Tensor, places: PlaceErrors) -> Tensor:
    """(d,) factors on the deviations, from (m,) errors that are given in deviations."""
    places, sizes = places.where(errors.isfinite()), errors[errors.isfinite()].double().abs()
    typical = places.sums(sizes) / places.sums(torch.ones_like(sizes))
    ratios = (typical / typical.nanmedian()).nan_to_num(1)[:, None] / FACTORS
    log_likelihoods = -places.independent(sizes)[:, None] * (FACTORS.log() + ratios)  # under Laplace's density
    return (_posterior(log_likelihoods).float() @ FACTORS.square()).sqrt()


def spread_by_place(calibration: Calibration, basis: Basis, n_dates: int) -> None:
    """Give each node a factor on its deviations, in place. The held-out readings' blocks are their dates.

    Those readings get the factors that the other half of the dates shows, so that they still calibrate the rest.
    """
    if not (parts := calibration["held_out"]):
        return
    held = HeldOut.cat(list(parts.values()))
    errors = (held.truth - held.mean) / held.std
    places = PlaceErrors(held.block, basis.rows(held.points).nearest, n_dates, basis.n_nodes)
    calibration["local_spread"] = _spreads(errors, places)
    others = [places.half != half for half in (0, 1)]
    of_the_other = torch.stack([_spreads(errors[own], places.where(own)) for own in others])
    factors = of_the_other[places.half, places.place].split([len(own.std) for own in parts.values()])
    for (question, own), factor in zip(parts.items(), factors, strict=True):
        parts[question] = own._replace(std=own.std * factor)
