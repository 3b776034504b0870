"""The models of a series that held-out data chooses among, each built on the one before."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.models import MixtureSSR
from mssr_torch.models.series import Autoregression, Channels, SeriesCovariance, TermSum, dates
from mssr_torch.models.series.autoregression import lattice, on_lattice
from mssr_torch.models.series.axes import Geometry
from mssr_torch.models.series.base import MIN_NOISE, Excerpts
from mssr_torch.models.series.channels import Gradients
from mssr_torch.models.series.factors import Dates, Factor, Matern, Patterns, White
from mssr_torch.models.series.inference import prior_mean, series_part
from mssr_torch.models.series.terms import Term
from mssr_torch.recipes.series import excerpts
from mssr_torch.recipes.series.likeness import Likeness
from mssr_torch.selection.baselines import leading_maps, linear_in_time
from mssr_torch.selection.budget import Budget
from mssr_torch.training.batches import Prebuilt
from mssr_torch.training.engine import Engine, Fit
from mssr_torch.training.run import Stage

# Adam's passes, over this many minibatches of blocks; fewer where the readings would be seen many times over.
PASSES, MOST_BATCHES, FEWEST_BATCHES, READINGS_A_BATCH = 2, 80, 25, 400
EM_ITERATIONS = 6
# How many readings a node's mean must have to count as much as its surroundings'.
MEAN_STRENGTH = 20
MAX_PATTERNS, FOLDS = 32, 5
# A channel whose structure is below this starts partly as noise. The smooth terms keep at least the share.
STRUCTURED, MIN_SHARE, OWN_NOISE = 0.2, 1e-4, 0.01
# What such a channel still counts for, in drawing blocks and in patterns.
MIN_WORTH = 0.02
# The term in which channels follow a gradient needs its matrix whole.
MAX_GRADIENT_NODES = 6000


def first_terms(geometry: Geometry, values: Tensor, related: bool) -> list[Term]:
    """Fine, medium and broad fields that pass; and with times, fine and medium ones that last."""
    fine, medium, broad = 1.2, (geometry.extent / 2) ** 0.5, geometry.extent / 4
    if related:
        lasting = max(1.0, len(values) / 2)
        plan = (fine, 0.7, 0.05), (medium, 1, 0.1), (broad, 3, 0.4), (fine, lasting, 0.05), (medium, lasting, 0.1)
        # Channels differ in their ranges, so they get more to choose from.
        more = ((2.5 * fine, 0.7, 0.05), (2 * medium, 1, 0.1)) * (geometry.channels > 1)
        terms = [_term(geometry, length, _in_time(span), share) for length, span, share in (*plan, *more)]
        terms.append(Term(White(), _in_time(lasting), 0.01))
    else:
        terms = [
            _term(geometry, length, White(), share) for length, share in ((fine, 0.1), (medium, 0.2), (broad, 0.5))
        ]
    return terms if geometry.channels == 1 else _across_channels(terms, geometry, values, related)


def covariate_terms(maps: list[Tensor], n_dates: int, related: bool) -> list[Term]:
    """A regression on each set of (d, k) maps, with coefficients that pass and, with times, that last."""
    spans = (3.0, max(3.0, n_dates / 2)) if related else (None,)
    return [Term(Patterns.of(own), _in_time(span) if span else White(), 0.1) for own in maps for span in spans]


def _across_channels(terms: list[Term], geometry: Geometry, values: Tensor, related: bool) -> list[Term]:
    """The terms, each with a covariance between the channels that starts from that of the (n, d) values.

    A channel of noise starts in a last term of its own, or it would drag the ranges of the others down to nothing.
    """
    correlation, structure, slopes = Likeness.of(values, geometry)
    smooth = (structure / STRUCTURED).clamp(MIN_SHARE, 1)
    own = Term(White(), White(), OWN_NOISE)
    for term, shares in [*((term, smooth) for term in terms), (own, 1 + (1 - smooth) / OWN_NOISE)]:
        term.space = Channels.starting_from(term.space, correlation, shares)
        term.log_variance.data += shares.mean().log()
    terms = [*terms, own]
    if related and slopes is not None and geometry.size <= MAX_GRADIENT_NODES:
        for length in (geometry.extent / 8) ** 0.5, geometry.extent / 8:
            terms.append(Term(Gradients.starting_from(slopes, geometry.is_round, length), _in_time(1), 0.3))
    return terms


def _spans_the_map(term: Term, geometry: Geometry) -> bool:
    return isinstance(term.space.plane, Matern) and bool(term.space.plane.log_length.exp() > geometry.extent / 3)


def _term(geometry: Geometry, length: float, time: Factor, variance: float) -> Term:
    space = Matern(geometry.positions.shape[1], length, geometry.is_round)
    return Term(space, time, variance, math.prod(geometry.knots) if geometry.knots else 0)


def _in_time(steps: float) -> Matern:
    return Matern(1, steps, smoothness=-1.0)


def with_covariance(model: MixtureSSR, kind: Callable[..., SeriesCovariance], *arguments: Any) -> MixtureSSR:
    """A copy of the model with the same mean and another covariance."""
    model, old = model.clone(), series_part(model)
    model.covariance = kind(model.basis, 1, *arguments, geometry=old.geometry, step=old.step, periods=old.periods)
    series_part(model).cycles.copy_(old.cycles)
    return model


@dataclass
class Candidates:
    """Fits candidates to (n, d) standardised values with NaN in the gaps, at (n,) rising times or none."""

    engine: Engine
    values: Tensor
    days: Tensor | None
    geometry: Geometry
    learns_noise: bool = True
    budget: Budget = field(default_factory=Budget)

    def anomalies(self, model: MixtureSSR) -> Tensor:
        return self.values - prior_mean(model, self.days)

    def _run(
        self, model: MixtureSSR, batches: Sequence[Excerpts], name: str, passes: int, stepwise: bool, before: int = 0
    ) -> Fit:
        stage = Stage(name, passes, scored=False, final=True, stepwise=stepwise, surfaces_before=before)
        return self.engine.run(model, Prebuilt(batches, self.engine.processes), stage)

    def _passes(self, usual: int) -> int:
        settings = self.engine.settings
        return settings.max_iter if settings.tol == 0 else min(usual, settings.max_iter)

    def _blocks(self, model: MixtureSSR, seed: int | None = None, count: int | None = None) -> list[Excerpts]:
        part, anomalies = series_part(model), self.anomalies(model)
        usual = min(max(int((~anomalies.isnan()).sum()) // READINGS_A_BATCH, FEWEST_BATCHES), MOST_BATCHES)
        count = count or self.budget.repeats(usual)
        timeline, rng = part.timeline(self.days, anomalies), np.random.default_rng(seed or self.engine.seed())
        return excerpts.blocks(anomalies, part.geometry, timeline, count, rng, self._worth.numpy())

    @cached_property
    def _worth(self) -> Tensor:
        """(c,) from nearly 0 for a channel of noise, to 1 for one with structure."""
        if self.geometry.channels == 1:
            return torch.ones(1)
        return (Likeness.of(self.values, self.geometry).structure / STRUCTURED).clamp(MIN_WORTH, 1)

    def fit_terms(self, model: MixtureSSR, name: str, batches: list[Excerpts] | None = None, pace: float = 1.0) -> Fit:
        model, batches, passes = model.clone(), batches or self._blocks(model), self._passes(PASSES)
        assert isinstance(model.covariance, TermSum)
        # Channels have their noise in a term. One for all would be too large for some, and hide their weaker terms.
        model.covariance.learns_noise = self.learns_noise and model.covariance.geometry.channels == 1
        model.covariance.restart(passes * len(batches), pace)
        fit = self._run(model, batches, name, passes, stepwise=True)
        assert isinstance(fit.model.covariance, TermSum)
        # A term far below the noise costs as much as any, and changes nothing.
        terms, least = list(fit.model.covariance.terms), float(fit.model.noise_variance[0]) / 2
        kept = [
            t for t in terms if not isinstance(t.time, Matern) or t.amplitude(self.geometry).square().mean() > least
        ]
        return (
            fit
            if len(kept) in (len(terms), 0) or pace < 1
            else Fit(with_covariance(fit.model, TermSum, kept), fit.progress)
        )

    def with_broad_mean(self, model: MixtureSSR) -> MixtureSSR:
        """The model with β linear between the geometry's knots, which takes the largest part off the solver.

        Without knots it is one plane, which carries a map's trend on under a large cloud.
        """
        model, geometry, live = model.clone(), self.geometry, (~self.values.isnan()).any(1)
        if geometry.knots:
            design = geometry.plane.knot_rows.dense(math.prod(geometry.knots)).double()
        else:
            places = geometry.plane.positions - geometry.plane.positions.mean(0)
            design = torch.nn.functional.pad(places / places.std(), (1, 0), value=1)
        parts = self.values[live].chunk(geometry.channels, 1)
        model.means[0] = torch.cat([self._broad_mean(x[(~x.isnan()).any(1)], design) for x in parts])
        return model

    @staticmethod
    def _broad_mean(values: Tensor, design: Tensor) -> Tensor:
        weights, mean = (~values.isnan()).sum(0).clamp(max=MEAN_STRENGTH).double(), torch.zeros(len(design))
        system = design.T @ (weights[:, None] * design) + MEAN_STRENGTH * torch.eye(design.shape[1])
        for _ in range(3):  # against each date's own level, since the dates see different nodes
            levels = (values - mean).nanmean(1, keepdim=True)
            means = (values - levels + levels.mean()).nanmean(0).nan_to_num()
            mean = (design @ torch.linalg.solve(system, design.T @ (weights * means))).float()
        return mean

    def block_score(self, model: MixtureSSR, seed: int) -> float:
        """The log-likelihood a reading of blocks that no fit has seen."""
        statistics = reduce(add, map(model.e_step, self._blocks(model, seed, FEWEST_BATCHES // 2)))
        return statistics.total("log_likelihood") / statistics.total("points")

    def with_mean(self, model: MixtureSSR, filled: Tensor, share: float = 1.0) -> MixtureSSR:
        """The model with β and its cycles moved toward those of an (n, d) series without gaps, node by node."""
        model, seen = model.clone(), ~self.values.isnan()
        part, live = series_part(model), seen.any(1)
        design = torch.ones(len(filled), 1)
        design = (design if self.days is None else torch.cat([design, part.waves(self.days)], 1))[live].double()
        ridge = 1e-2 * len(design) * torch.diag((torch.arange(design.shape[1]) > 0).double())
        solver = torch.linalg.solve(design.T @ design + ridge, design.T).float()
        counts = seen.sum(0).float()
        counts = counts.where(counts > 0, counts[counts > 0].median())  # those nodes were kriged from the rest
        change = solver @ (filled - prior_mean(model, self.days))[live] * (share * counts / (counts + MEAN_STRENGTH))
        model.means += change[0].to(model.means)
        part.cycles[: len(change) - 1] += change[1:]
        return model

    def rough_fill(self, model: MixtureSSR) -> Tensor:
        """(n, d) linear in time at the nodes that report, and kriged from those at the others."""
        assert self.days is not None
        filled, reports = linear_in_time(self.anomalies(model), self.days), ~self.values.isnan().all(0)
        within = series_part(model).matrix(0).double()[reports]
        among = within[:, reports] + float(model.noise_variance[0]) * torch.eye(len(within))
        kriged = filled[:, reports] @ torch.linalg.solve(among, within).float()
        return prior_mean(model, self.days) + filled.where(reports, kriged)

    def _extended(self, model: MixtureSSR, more: list[Term]) -> MixtureSSR:
        assert isinstance(model.covariance, TermSum)
        terms = copy.deepcopy(list(model.covariance.terms))
        for term in terms:
            term.log_variance -= math.log(2)  # which leaves the new ones their share
        return with_covariance(model, TermSum, terms + more)

    def fit_dates(self, model: MixtureSSR) -> Fit:
        """Add terms whose covariance between the dates is learned from the pixels."""
        geometry = self.geometry
        detail, whole = (float(x.square().nanmean()) + 1e-6 for x in dates.layers(self.anomalies(model), geometry))
        more = [Term(White(), Dates(0, detail), 0.05), _term(geometry, 1.2, Dates(0, detail), 0.5)]
        more.append(_term(geometry, 5, Dates(1, whole), 0.3))
        return self.fit_terms(self._extended(model, more), "dates")

    @staticmethod
    def blend(kernels: MixtureSSR, learned: MixtureSSR) -> MixtureSSR:
        """Half of each: the kernels as they were alone, and the terms that ``fit_dates`` added.

        A covariance between dates is scored on the pixels that it was learned from, so the likelihood lets it
        crowd out the kernels, and it is then too sure of itself under a large cloud.
        """
        assert isinstance(kernels.covariance, TermSum) and isinstance(learned.covariance, TermSum)
        added = [term for term in learned.covariance.terms if isinstance(term.time, Dates)]
        terms, geometry = copy.deepcopy([*kernels.covariance.terms, *added]), kernels.covariance.geometry
        for term in terms:
            if isinstance(term.time, Dates) or not _spans_the_map(term, geometry):  # nothing else has a map's level
                term.log_variance -= math.log(2)
        return with_covariance(learned, TermSum, terms)

    def fit_patterns(self, model: MixtureSSR, filled: Tensor) -> Fit:
        """Add terms of the recurring maps of an (n, d) series without gaps: the leading few, and the rest."""
        live, related = (~self.values.isnan()).any(1), self.days is not None
        series, fold = filled - prior_mean(model, self.days), torch.arange(len(filled)) * FOLDS // len(filled)
        series *= self._worth[self.geometry.channel]  # a date's noise would be a pattern of its own
        rank = max(2, min(MAX_PATTERNS, int(live.sum()) // 3, filled.shape[1] // 3))
        sizes = [-(-rank // 6), rank - -(-rank // 6)]
        # A date's own readings are in its patterns, and would flatter them. So their weights are fitted with
        # each block's nodes moved to a copy of the map that holds the patterns of the other folds.
        others = torch.cat([leading_maps(series[live & (fold != k)], rank) for k in range(FOLDS)]).split(sizes, 1)
        batches = [replace(batch, folds=fold[batch.dates[:, 0]]) for batch in self._blocks(model)]
        more = [Term(Patterns.of(maps), _in_time(4) if related else White(), 0.5) for maps in others]
        fit = self.fit_terms(self._extended(model, more), "patterns", batches)
        assert isinstance(fit.model.covariance, TermSum)
        for term, maps in zip(
            fit.model.covariance.terms[-2:], leading_maps(series[live], rank).split(sizes, 1), strict=True
        ):
            term.space = Patterns.of(maps)
        return fit

    def fit_autoregression(self, model: MixtureSSR) -> Fit:
        """At the nodes that report. The kernels stay only to krige the others from them."""
        nodes, old = (~self.values.isnan()).any(0).nonzero()[:, 0], series_part(model)
        timeline, new = old.timeline(self.days, self.values), with_covariance(model, Autoregression, len(nodes))
        series = on_lattice(
            linear_in_time(self.anomalies(model)[:, nodes], timeline.positions[:, 0]), lattice(timeline)
        )
        assert isinstance(new.covariance, Autoregression)
        new.covariance.start_from(nodes, old.matrix(0), series[~series.isnan().any(1)])
        new.noise_variance.clamp_(min=10 * MIN_NOISE)
        return self.continue_autoregression(new, self._passes(self.budget.repeats(EM_ITERATIONS)))

    def continue_autoregression(self, model: MixtureSSR, passes: int, share: float = 1.0) -> Fit:
        """``share`` is these dates' among all that the model will have learned from."""
        part, anomalies = model.covariance, self.anomalies(model)
        assert isinstance(part, Autoregression)
        batches = excerpts.segments(anomalies, part.nodes, part.timeline(self.days, anomalies))
        before = round(len(batches[0].values) * (1 / share - 1))
        return self._run(model, batches, "autoregression", passes, share < 1, before)
