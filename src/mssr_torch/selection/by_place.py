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
    """Where m held-out readings lie among d places."""

    place: Tensor  # (m,)
    runs: Tensor  # (d,) the errors within a run of hidden dates go together, so it counts as one

    @classmethod
    def of(cls, date: Tensor, place: Tensor, n: int, d: int) -> "PlaceErrors":
        """From their (m,) rows and columns in an (n, d) series."""
        cells = torch.zeros(n, d, dtype=torch.bool)
        cells[date, place] = True
        return cls(place, cells[0] + (cells[1:] & ~cells[:-1]).sum(0))

    def sums(self, values: Tensor) -> Tensor:
        """(d, ...) of (m, ...) values."""
        return values.new_zeros(len(self.runs), *values.shape[1:]).index_add(0, self.place, values)

    def independent(self, errors: Tensor) -> Tensor:
        """(d,) how many Gaussian errors would say as much as these (m,). A few large ones make it fewer."""
        squares = errors.double().square()
        return (3 * self.sums(squares).square() / self.sums(squares.square())).nan_to_num().minimum(self.runs)


def _posterior(log_likelihoods: Tensor) -> Tensor:
    """(d, options) from the same of each place. The first option is no change."""
    start = torch.full_like(log_likelihoods[0], 0.5 / (log_likelihoods.shape[1] - 1))
    start[0] = 0.5
    prior = start
    for _ in range(30):
        posterior = (log_likelihoods + prior.log()).softmax(1)
        prior = posterior.sum(0) + START * start
    return posterior


def own_shares(common: Tensor, errors: Tensor, places: PlaceErrors, price: float) -> Tensor:
    """(d, k) the share of each place's fill that goes to each candidate. The common weights keep the rest.

    Args:
        common: (m,) the errors under the common weights.
        errors: (m, k) of the candidates.
        price: the share of the typical place's error that a candidate must remove in this way.
    """
    counts = places.independent(common)[:, None]
    common = common.double()[:, None]

    def gains(moves: Tensor) -> Tensor:
        """(d, k) by how much the log error falls. The absolute one must agree, or a few spikes could decide."""
        moved = common.lerp(errors.double(), moves.double().expand(len(counts), errors.shape[1])[places.place])
        ratios = [(places.sums(moved.abs() ** p) / places.sums(common.abs() ** p)) ** (1 / p) for p in (1, 2)]
        return -torch.maximum(*ratios).nan_to_num(1).clamp(min=0.01).log()

    options = torch.cat([0 * counts, *(counts * gains(move) for move in MOVES)], 1)
    shares = MOVES.double() @ _posterior(options)[:, 1:].unflatten(1, (len(MOVES), -1))
    return shares.float() * (gains(shares)[counts[:, 0] > 0].mean(0) > price)


def _own_spreads(held: HeldOut, basis: Basis, n_dates: int) -> Tensor:
    """(d,) factors on the deviations at the nodes."""
    errors = (held.truth - held.mean) / held.std
    held, sizes = held.where(errors.isfinite()), errors[errors.isfinite()].double().abs()
    places = PlaceErrors.of(held.block, basis.rows(held.points).nearest, n_dates, basis.n_nodes)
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
    calibration["local_spread"] = _own_spreads(held, basis, n_dates)
    half = torch.arange(n_dates) * N_BLOCKS // n_dates % 2
    of_the_other = torch.stack([_own_spreads(held.where(half[held.block] != k), basis, n_dates) for k in (0, 1)])
    for question, own in parts.items():
        parts[question] = own._replace(std=own.std * of_the_other[half[own.block], basis.rows(own.points).nearest])
