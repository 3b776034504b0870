"""Holding out readings of a series, and weighing and calibrating the candidates' fills of them."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.kernels import Geometry
from mssr_torch.models.baselines import Baseline
from mssr_torch.models.decomposition import SeasonalInterpolation
from mssr_torch.models.gp import SpaceTimeGP
from mssr_torch.models.quantiles import ColumnNetwork
from mssr_torch.models.series import SeriesModel
from mssr_torch.models.series.blend import (
    EMPTY_DATE,
    FIRST_LEAD,
    N_DISTANCES,
    N_KINDS,
    Blended,
    Estimate,
    cell_weights,
    estimate,
    question_kinds,
)
from mssr_torch.models.series.fit.fitter import has_own_places
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.models.series.posterior import NodePosterior
from mssr_torch.models.series.wildness import excess_variance
from mssr_torch.models.windows import Window, windows
from mssr_torch.selection.by_place import PlaceErrors, own_shares
from mssr_torch.selection.calibration import MIN_ERRORS, Calibration, HeldOut
from mssr_torch.selection.gaps import hide_like_gaps
from mssr_torch.selection.holdout import hide_points
from mssr_torch.selection.roughness import local_roughness, roughness_power
from mssr_torch.selection.rules import RULES
from mssr_torch.selection.weights import stacked_by_kind, with_benefit_of_doubt, worth_keeping
from mssr_torch.surfaces import Surfaces
from mssr_torch.training.engine import Fit
from mssr_torch.training.progress import Progress


class Candidate(NamedTuple):
    name: str
    model: Any
    filled: Tensor  # (n, d) its fill of the training values; NaN where it was not asked
    progress: Progress | None = None
    solved: Sequence[tuple[Window, NodePosterior]] = ()
    std: Tensor | None = None  # (n, d) of a candidate that has deviations of its own to offer

    @property
    def price(self) -> float:
        """The share of the error that it must remove. Conjugate gradients take far longer than the other solvers."""
        return SETTINGS.slow_price if isinstance(self.model, SpaceTimeGP) else SETTINGS.price

    @property
    def is_simple(self) -> bool:
        """Whether it takes next to no time."""
        return isinstance(self.model, Baseline) and not isinstance(self.model, ColumnNetwork)


class Weighted(NamedTuple):
    """The k candidates that earn a weight. The first is the series model that leads, and gives the variances."""

    candidates: list[Candidate]
    weights: Tensor  # (kinds of question, k)
    own: Tensor  # (distances, d, k) the shares of a node's fills that go to each instead
    shares: dict[str, float]  # each one's mean weight
    blended: Blended


class HoldOut:
    """Hides some of (n, d) standardised values as their real gaps fall, and some of their (n,) times whole.

    Attributes:
        hidden: (n, d) the readings that no candidate sees.
        train: (n, d) the others, with NaN elsewhere.
        truth: (n, d) the hidden readings on the dates that keep any, with NaN elsewhere.
        scales: (d,) or (n, d) what the errors are measured in, so that a river does not outvote the brooks.
        has_places: whether there are several stations, which may each get weights and deviations of their own.
    """

    def __init__(
        self, values: Tensor, days: Tensor | None, geometry: Geometry, errors: Tensor | None, seed: int
    ) -> None:
        self.errors = errors
        self.values = values
        self.days = days
        self.scales = torch.ones(values.shape[1])
        self.has_places = has_own_places(geometry, values) and (~values.isnan()).any(0).sum() > 1
        generator = torch.Generator().manual_seed(seed)
        observed = ~values.isnan()
        if days is None and len(geometry.shape) == 1 and geometry.kind != "points":  # curves
            sites = torch.cat([geometry.positions, len(geometry.positions) * geometry.channel[:, None]], 1)
            hidden = hide_points(Surfaces.at_sites(values, sites), SETTINGS.held_out, generator)
            self.hidden = torch.zeros_like(observed).masked_scatter(observed, hidden)
        else:
            self.hidden = hide_like_gaps(observed, geometry.positions, SETTINGS.held_out, generator)
        if has_own_places(geometry, values):  # a short record must keep enough to show its level
            self.hidden &= 2 * self.hidden.sum(0) <= observed.sum(0)
        self.truth = values.where(self.hidden, torch.nan)
        if days is not None and len(values) >= RULES.few_dates:
            whole = _whole_dates(observed, generator)
            self.hidden[whole] = observed[whole]
            self.truth[whole] = torch.nan
        if not (observed & ~self.hidden).any():
            self.hidden.zero_()
        self.train = values.masked_fill(self.hidden, torch.nan)

    def measure_by(self, model: SeriesModel) -> None:
        """Take the model's scales. A wild date counts for less, or luck on a few such would pick the winner."""
        excess = None if self.days is None else excess_variance(model.anomalies(self.values, self.days))
        self.scales = model.scales if excess is None else model.scales * (1 + excess[:, None]).sqrt()

    def error(self, filled: Tensor) -> float:
        """The root mean square at the held-out readings."""
        return float(((filled - self.truth) / self.scales).square().nanmean().sqrt().nan_to_num(math.inf))

    def _n_scored(self, window: Window) -> int:
        return int(self.truth[window.whole][window.core].isfinite().sum())

    def scored(self, name: str, fit: Fit, max_windows: int | None = None, nodes: Tensor | None = None) -> Candidate:
        """A series model's fill: of all, of the windows that hide the most, or of the (d,) ``nodes`` that are True."""
        train = self.train if nodes is None else self.train.where(nodes, torch.nan)
        related = self.days is not None
        every = windows(len(train), fit.model.window_size(related), related)
        filled = torch.full_like(train, torch.nan)
        solved = []
        for window in sorted(every, key=self._n_scored, reverse=True)[:max_windows]:
            days = None if self.days is None else self.days[window.whole]
            errors = None if self.errors is None else self.errors[window.whole]
            posterior = NodePosterior(fit.model, train[window.whole], days, False, errors)
            filled[window.whole][window.core] = posterior.mean[window.core]
            solved.append((window, posterior))
        filled = filled if nodes is None else filled.where(nodes, torch.nan)
        return Candidate(name, fit.model, filled, fit.progress, solved)

    def beside(self, leader: Candidate, name: str, model: Any) -> Candidate:
        """A baseline's or a mixture's fill of the hidden readings. It sees the leader's windows, as it will later."""
        wanted = self.hidden & leader.filled.isfinite()
        mean = torch.full_like(self.train, torch.nan)
        std = None
        for (whole, core), _ in leader.solved:
            if self.train[whole].isnan().all():
                continue
            days = None if self.days is None else self.days[whole]
            found = estimate(model, leader.model.gaps(self.train[whole], days, wanted[whole]))
            mean[whole][core] = found.mean[core]
            if found.std is not None:
                std = torch.full_like(mean, torch.nan) if std is None else std
                std[whole][core] = found.std[core]
        return Candidate(name, model, mean.where(~mean.isnan(), leader.filled), std=std)

    def errors_of(self, candidates: Sequence[Candidate]) -> list[float]:
        """Of each, where all have filled."""
        is_filled = _filled_by_all(candidates)
        return [self.error(candidate.filled.where(is_filled, torch.nan)) for candidate in candidates]

    def best(self, candidates: Sequence[Candidate]) -> Candidate:
        """The one with the lowest error, once each has paid its price."""
        errors = [error * (1 + own.price) for error, own in zip(self.errors_of(candidates), candidates, strict=True)]
        return candidates[errors.index(min(errors))]

    def weigh(self, candidates: Sequence[Candidate]) -> Weighted:
        """Drop the candidates that add nothing, and weigh the others in each kind of gap."""
        leader = self.best([own for own in candidates if isinstance(own.model, SeriesModel)])
        kept = [leader, *(own for own in candidates if own is not leader)]
        kinds = question_kinds(~self.train.isnan(), self.days, leader.model.step)
        cells = self.hidden & _filled_by_all(kept) & ~self.train.isnan().all(0) & (kinds < FIRST_LEAD)
        errors = torch.stack([((own.filled - self.values) / self.scales)[cells] for own in kept], 1)
        weights, shares = _weighed(kept, errors, cells.nonzero()[:, 0], kinds[cells])
        by_place = torch.zeros(N_DISTANCES, self.values.shape[1], len(kept))
        if self.has_places and cells.any():
            by_place = _by_place(kept, weights, errors, cells, kinds[cells])
            typical = by_place[kinds[cells] % N_DISTANCES, cells.nonzero()[:, 1]].mean(0)
            shares = shares * (1 - typical.sum()) + typical
        stays = weights.any(0) | by_place.any((0, 1))
        kept = list(compress(kept, stays))
        weights, by_place = weights[:, stays], by_place[..., stays]

        blended = Blended(leader.filled)
        for own, weight in zip(kept[1:], cell_weights(weights[:, 1:], by_place, kinds), strict=True):
            is_given = own.filled.isfinite() if own.std is None else own.std.isfinite()
            blended = blended.toward(Estimate(own.filled.where(is_given, torch.nan), own.std), weight, leader.filled)
        by_name = {own.name: share for own, share in zip(kept, shares[stays].tolist(), strict=True)}
        return Weighted(kept, weights, by_place, by_name, blended)

    def calibrate(self, weighted: Weighted) -> Calibration:
        """The hidden readings beside their weighted fills, and for a grid, how far the errors follow its roughness."""
        found = Calibration(held_out={})
        leader = weighted.candidates[0]
        nodes = (self.hidden & weighted.blended.mean.isfinite()).any(0).nonzero()[:, 0]
        if not len(nodes):
            return found
        nodes = nodes[:: 1 + len(nodes) * len(self.values) // SETTINGS.calibration_cells]
        truth = self.values[:, nodes].where(self.hidden[:, nodes], torch.nan)
        mean = weighted.blended.mean[:, nodes]
        std = torch.full_like(mean, torch.nan)
        for window, posterior in leader.solved:
            known = 0 if self.errors is None else self.errors[window.whole, nodes]
            std[window.whole][window.core] = (posterior.variance(nodes) + known)[window.core].sqrt()
        std = weighted.blended.std(std, (..., nodes))
        is_empty = self.train.isnan().all(1)
        model = leader.model
        if model.geometry.kind != "points":
            roughness = local_roughness(self.train, model.geometry.shape)[nodes]
            if power := roughness_power(((truth - mean) / std)[~is_empty], roughness):
                std *= roughness**power
                found["local_spread"] = local_roughness(self.values, model.geometry.shape) ** power
        columns = {"truth": truth, "mean": mean, "std": std, "usual": model.prior_mean(self.days)[:, nodes]}
        columns |= {"group": torch.tensor(0), "block": torch.arange(len(mean))[:, None]}
        points = model.basis.positions()[nodes]
        found["held_out"]["gaps"] = HeldOut.at(truth.isfinite() & ~is_empty[:, None], points, self.days, **columns)
        found["held_out"]["empty dates"] = HeldOut.at(
            truth.isfinite() & is_empty[:, None], points, self.days, **columns
        )
        return found


def _weighed(candidates: Sequence[Candidate], errors: Tensor, dates: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
    """The (kinds of question, k) weights of the candidates, and their (k,) mean weights in the usual question.

    The (m, k) errors are on (m,) dates, in (m,) kinds of question. The first candidate leads.
    """
    # A single station's gaps are all empty dates. A network's are so only where its stations fail together.
    is_empty = kinds >= EMPTY_DATE
    mostly_empty = bool(2 * is_empty.sum() > len(kinds))
    is_usual = is_empty == mostly_empty
    hedge = [k for k, own in enumerate(candidates) if mostly_empty and isinstance(own.model, SeasonalInterpolation)]
    fewest = SETTINGS.min_hedged if hedge else MIN_ERRORS
    chosen = [0]
    if is_usual.sum() >= fewest:
        chosen = worth_keeping(errors[is_usual], dates[is_usual], [own.price for own in candidates])
    chosen = sorted({*chosen, *hedge})
    networks = [j for j, k in enumerate(chosen) if isinstance(candidates[k].model, ColumnNetwork)]

    weights = torch.eye(1, len(chosen)).repeat(N_KINDS, 1)
    for first, among in (0, ~is_empty), (EMPTY_DATE, is_empty):
        if len(chosen) == 1 or among.sum() < fewest:
            continue
        own = errors[among][:, chosen]
        distances = kinds[among] - first
        found = stacked_by_kind(own, dates[among], distances, N_DISTANCES).float()
        for column in networks:
            found = with_benefit_of_doubt(found, own, distances, column)
        trust = 1.0 if is_usual[among].all() else 0.5  # few readings speak for the rarer question
        weights[first : first + N_DISTANCES].lerp_(found, trust)

    if hedge:  # with few readings, it is safer to weigh two unlike fills by their precision (Bates and Granger 1969)
        precisions = 1 / (errors[is_empty][:, [0, *hedge]].square().mean(0) + 1e-12)
        safe = torch.zeros(len(chosen))
        safe[[0, chosen.index(hedge[0])]] = (precisions / precisions.sum()).float()
        counts = torch.bincount(kinds[is_empty] - EMPTY_DATE, minlength=N_DISTANCES)
        weights[EMPTY_DATE:FIRST_LEAD].lerp_(safe, MIN_ERRORS / (MIN_ERRORS + counts[:, None]))
    every = torch.zeros(N_KINDS, len(candidates)).index_copy(1, torch.tensor(chosen), weights)
    return every, every[kinds[is_usual]].mean(0) if is_usual.any() else every[0]


def _by_place(candidates: Sequence[Candidate], weights: Tensor, errors: Tensor, cells: Tensor, kinds: Tensor) -> Tensor:
    """(distances, d, k) the ``own_shares``, from (m, k) errors in the (n, d) cells, which pose (m,) kinds of question.

    A simple candidate may serve a few places even if it has earned none of the common ``weights``.
    """
    tried = [k for k, own in enumerate(candidates) if own.is_simple or weights[:, k].any()]
    common = (errors * weights[kinds]).sum(1)
    places = PlaceErrors._make([*cells.nonzero().T, *cells.shape])
    shares = torch.zeros(cells.shape[1], len(candidates))
    shares[:, tried] = own_shares(common, errors[:, tried], places, SETTINGS.price)
    # What serves a place's short gaps may fail in longer ones than it was tried in.
    is_reached = places.sums((kinds[:, None] % N_DISTANCES >= torch.arange(N_DISTANCES)).float()) > 0
    return is_reached.T[..., None] * shares


def _whole_dates(observed: Tensor, generator: torch.Generator) -> Tensor:
    """Dates with readings to hold out whole: a random one from each of a few even stretches."""
    read = observed.any(1).nonzero()[:, 0]
    count = max(round(SETTINGS.whole_dates * len(read)), min(SETTINGS.enough_dates, len(read) // SETTINGS.spare_one_in))
    positions = (torch.arange(count) + torch.rand(count, generator=generator)) * len(read) / count
    return read[positions.long().clamp(max=len(read) - 1)]


def _filled_by_all(candidates: Sequence[Candidate]) -> Tensor:
    return torch.stack([candidate.filled.isfinite() for candidate in candidates]).all(0)
