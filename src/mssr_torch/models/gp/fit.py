"""Training the kernels of a Gaussian process, and the further terms that some series earn."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.errors import is_auto
from mssr_torch.kernels import Coordinates, Empirical, LowRank, Separable, Timeline, White
from mssr_torch.kernels.empirical import DETAIL, WHOLE, layer_of
from mssr_torch.kernels.matern import FINE
from mssr_torch.models import kriging
from mssr_torch.models.gp import SpaceTimeGP
from mssr_torch.models.gp.blocks import Blocks, BlockSampler
from mssr_torch.models.gp.start import in_time, smooth_term
from mssr_torch.models.series.fit.channels import channel_weights
from mssr_torch.models.series.fit.fitter import SeriesFitter
from mssr_torch.models.series.fit.settings import SETTINGS
from mssr_torch.models.series.posterior import trusted
from mssr_torch.models.stationary import stationary_kernel
from mssr_torch.selection.baselines import leading_maps
from mssr_torch.training.engine import Fit
from mssr_torch.training.run import Stage
from mssr_torch.training.settings import LEARNING_RATE


class CrossFitted(LowRank):
    """Holds the maps once for each fold, one below the other, and gives each point those of its own ``fold``."""

    def loadings(self, points: Coordinates) -> Tensor:
        if points.fold is not None and points.nodes is not None:
            nodes = points.nodes.nodes + points.fold[..., None] * (len(self.maps) // SETTINGS.folds)
            points = replace(points, nodes=Rows(nodes, points.nodes.weights))
        return super().loadings(points)


def block_score(model: SpaceTimeGP, batches: list[Blocks]) -> float:
    """The log-likelihood a reading."""
    total = sum(float(model.log_likelihood(blocks).sum()) for blocks in batches)
    return total / sum(int(blocks.counts.sum()) for blocks in batches)


@dataclass
class KernelFitter(SeriesFitter):
    """Each of its models is built on the one before."""

    _timeline: Timeline | None = None  # an empirical kernel's tables are slow to estimate, so they are kept

    @cached_property
    def _channel_weights(self) -> Tensor:
        return channel_weights(self.values, self.geometry)

    # Kernels

    def _blocks(self, model: SpaceTimeGP, seed: int | None = None, count: int | None = None) -> list[Blocks]:
        anomalies = self.anomalies(model)
        if count is None:
            wanted = int((~anomalies.isnan()).sum()) // SETTINGS.readings_a_batch
            count = self.budget.repeats(min(max(wanted, SETTINGS.fewest_batches), SETTINGS.most_batches))
        rng = np.random.default_rng(self.engine.seed() if seed is None else seed)
        if self._timeline is None or not self._timeline.tables:
            self._timeline = model.timeline(self.days, trusted(anomalies, self.errors))
        weights = self._channel_weights.numpy()
        return BlockSampler(anomalies, self.geometry, self._timeline, rng, weights, self.errors).draw(count)

    def train(self, model: SpaceTimeGP, name: str, blocks: list[Blocks] | None = None, rate_factor: float = 1.0) -> Fit:
        """A copy of the model after Adam, at that factor on the usual learning rate."""
        model = model.clone().requires_grad_()
        # Channels have their noise in a term. One for all would be too large for some, and hide their weaker terms.
        settings: Any = self.engine.settings
        model.log_noise.requires_grad_(is_auto(settings.noise) and self.geometry.channels == 1)
        for term in model.kernel.terms():
            if term.log_amplitude is not None:
                term.log_amplitude.requires_grad_(len(self.values) >= SETTINGS.min_amplitude_dates)
        stage = Stage(name, self.passes(SETTINGS.passes), SETTINGS.adam_tol, final=True)
        return self.engine.descend(model, blocks or self._blocks(model), stage, rate_factor * LEARNING_RATE)

    def _spans_the_map(self, term: Separable) -> bool:
        return (term.space.length or 0) > SETTINGS.spanning * self.geometry.extent

    def _tidied(self, fit: Fit) -> Fit:
        """Without the terms far below the noise, which cost as much as any and change nothing.

        A term that spans a map carries each date's level under the clouds, where an uneven amplitude would bend it.
        """
        model = fit.model
        for term in model.kernel.terms():
            if self.geometry.kind != "points" and self._spans_the_map(term):
                term.level_out()
        kept = [
            term
            for term in model.kernel.terms()
            if term.time.length is None or term.amplitude(self.geometry.nodes).square().mean() > model.noise / 2
        ]
        return Fit(model.with_terms(kept), fit.progress) if kept else fit

    def fit_kernels(self, model: SpaceTimeGP) -> Fit:
        return self._tidied(self.train(model, "kernels"))

    def fresh_blocks(self, model: SpaceTimeGP, seed: int) -> list[Blocks]:
        """That no fit has seen, to score this model and those with the same mean."""
        return self._blocks(model, seed, SETTINGS.fewest_batches // 2)

    @staticmethod
    def _extended(model: SpaceTimeGP, more: list[Separable]) -> SpaceTimeGP:
        terms = copy.deepcopy(model.kernel.terms())
        for term in terms:
            term.rescale(0.5)  # which leaves the new ones their share
        return model.with_terms(terms + more)

    # An empirical kernel between the dates

    def fit_dates(self, model: SpaceTimeGP) -> Fit:
        """Add terms whose covariance between the dates is learned from the pixels."""
        geometry = self.geometry
        anomalies = self.anomalies(model)
        detail = float(layer_of(anomalies, geometry.shape, DETAIL).square().nanmean()) + 1e-6
        whole = float(layer_of(anomalies, geometry.shape, WHOLE).square().nanmean()) + 1e-6
        more = [
            Separable(White(), Empirical(DETAIL, detail), 0.05),
            smooth_term(geometry, FINE, Empirical(DETAIL, detail), 0.5),
            smooth_term(geometry, 5, Empirical(WHOLE, whole), 0.3),
        ]
        return self._tidied(self.train(self._extended(model, more), "dates"))

    def averaged(self, kernels: SpaceTimeGP, with_dates: SpaceTimeGP) -> SpaceTimeGP:
        """Half of each: the kernels as they were alone, and the terms that ``fit_dates`` added.

        A covariance between dates is scored on the pixels that it was learned from, so the likelihood lets it
        crowd out the kernels, and it is then too sure of itself under a large cloud. For the same reason, the
        amplitudes go only half as far from their mean.
        """
        added = [term for term in with_dates.kernel.terms() if term.time.is_empirical]
        blended = with_dates.with_terms([*kernels.kernel.terms(), *added])
        for term in blended.kernel.terms():
            term.level_out(0.5)
            if term.time.is_empirical or not self._spans_the_map(term):  # nothing else has a map's level
                term.rescale(0.5)
        return blended

    # Patterns

    def with_contrast(self, model: SpaceTimeGP) -> Fit | None:
        """With terms that let each date show the mean's maps more or less strongly, if fresh blocks are likelier so.

        Haze weakens the map of the levels, and an early year shifts those of the seasons.
        """
        levels = [own - own.mean() for own in model.means[0].float().chunk(self.geometry.channels)]
        maps = [torch.block_diag(*levels).T]
        if len(model.cycles):
            cycles = model.cycles - model.cycles.mean(1, keepdim=True)
            maps.append(leading_maps(cycles, min(len(cycles), 4)))  # which hold two harmonics
        more = [Separable(LowRank.of(own), White("time"), SETTINGS.contrast) for own in maps]
        trial = model.with_terms(model.kernel.terms() + more)
        fresh = self.fresh_blocks(model, self.engine.seed())
        if block_score(trial, fresh) - block_score(model, fresh) < SETTINGS.min_contrast_gain:
            return None
        lasting_detail = smooth_term(self.geometry, FINE, in_time(8), SETTINGS.contrast)
        trial = trial.with_terms([*trial.kernel.terms(), lasting_detail])
        return self._tidied(self.train(trial, "contrast", rate_factor=0.5))

    def fit_patterns(self, model: SpaceTimeGP, filled: Tensor) -> Fit:
        """Add low-rank terms of the recurring maps of an (n, d) series without gaps: the leading few, and the rest."""
        dates_read = (~self.values.isnan()).any(1)
        series = model.anomalies(filled, self.days)
        series *= self._channel_weights[self.geometry.channel]  # a date's noise would be a pattern of its own
        rank = max(2, min(SETTINGS.max_patterns, int(dates_read.sum()) // 3, filled.shape[1] // 3))
        n_leading = -(-rank // 6)
        sizes = [n_leading, rank - n_leading]

        # Train under the patterns of the other folds.
        fold = torch.arange(len(filled)) * SETTINGS.folds // len(filled)
        by_fold = torch.cat([leading_maps(series[dates_read & (fold != k)], rank) for k in range(SETTINGS.folds)])
        more = [
            Separable(CrossFitted.of(maps), White("time") if self.days is None else in_time(4), 0.5)
            for maps in by_fold.split(sizes, 1)
        ]
        blocks = [minibatch.in_folds(fold) for minibatch in self._blocks(model)]
        fit = self.train(self._extended(model, more), "patterns", blocks)

        # Then take those of all the dates.
        all_maps = leading_maps(series[dates_read], rank).split(sizes, 1)
        for term, maps in zip(fit.model.kernel.terms()[-2:], all_maps, strict=True):
            term.space = LowRank.of(maps)

        # Patterns know only the nodes, and what they leave is too little to say how to krige between those.
        fit.model.kriging_kernel = copy.deepcopy(model.kernel).float()
        return self._tidied(fit)

    def with_stationary_kernels(self, model: SpaceTimeGP) -> SpaceTimeGP:
        """Between stations, these krige better than a model's own terms. Covariates need those terms, though."""
        kernel = model.kriging_kernel or model.kernel
        if self.geometry.kind != "points" or any(map(kriging.knows_only_nodes, kernel.terms())):
            return model
        model = model.clone()
        model.kriging_kernel = stationary_kernel(self.geometry, self.values).float()
        model.anomaly_kernel = stationary_kernel(self.geometry, self.values - model.prior_mean(None)).float()
        return model
