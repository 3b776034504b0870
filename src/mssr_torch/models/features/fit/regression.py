"""Fitting a ridge regression and a linear discriminant to the features, and scoring both on held-out surfaces."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from mssr_torch.basis import Basis, NodalBasisLayer
from mssr_torch.basis.box import BoxBasis
from mssr_torch.basis.channels import with_channels
from mssr_torch.models.features.discriminant import LinearDiscriminant
from mssr_torch.models.features.extractors import (
    CurveFeatures,
    Extractor,
    ImageFeatures,
    Intensities,
    Recovered,
    SeasonFeatures,
)
from mssr_torch.models.features.fit.recovery import Recovery
from mssr_torch.models.features.ridge import FeatureRidge, RidgeSystem, Solution, View
from mssr_torch.models.mixture.fit.partition import leading_axes
from mssr_torch.numerics import linalg
from mssr_torch.selection.budget import Budget
from mssr_torch.selection.holdout import deal_folds, some_groups
from mssr_torch.selection.kernel_weights import kernel_weights
from mssr_torch.selection.rules import RULES
from mssr_torch.selection.search import clearly_lower, line_search
from mssr_torch.selection.stacking import careful_weights
from mssr_torch.surfaces import Surfaces


@dataclass(frozen=True)
class RidgeSettings:
    #: Random convolutions gain little beyond the first number. Many or long curves get fewer, down to the second.
    most_features: int = 10_000
    fewest_features: int = 2000
    #: The comparisons of outputs with thresholds, and the products of features, that take about two seconds each.
    comparisons: float = 4e9
    products: float = 4e10
    #: Curves that share no points are convolved at this many, or at their basis's nodes if those are more.
    min_length: int = 32
    #: A Gaussian kernel is exact up to this many surfaces, and beyond that has this many landmarks (Nyström).
    landmarks: int = 1500
    #: Every place of a map is compared with every landmark. A large one gets as many as make about this many
    #: comparisons, down to the second number.
    map_comparisons: float = 5e8
    fewest_landmarks: int = 500
    #: The views are weighed within sets of this many surfaces, and in at most this many sets; few views need fewer.
    set_size: int = 400
    max_sets: int = 8
    #: Where all the surfaces are many more than a set, they may want another penalty.
    penalty_factors: tuple[float, ...] = (0.1, 0.33, 1.0, 3.0)
    #: A view with less than this share of the weight is not worth computing.
    min_weight: float = 0.02
    #: The linear discriminant sees this many principal axes, tries these ridges, and is scored in this many folds.
    discriminant_axes: int = 300
    discriminant_ridges: tuple[float, ...] = (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1.0, 10.0)
    discriminant_folds: int = 10
    #: The posterior probability below which it is dropped.
    min_share: float = 0.01
    #: Brings fitted indicators, which are about 1 apart, to the range of log densities.
    gain: float = 30.0


RIDGE = RidgeSettings()


def extractor_for(basis: Basis, recovered_in: Basis, sample: Surfaces, of_places: bool = False) -> Extractor:
    """For surfaces that a mixture would model in ``basis``."""
    plane = basis.plane
    if not isinstance(plane, BoxBasis):
        return Intensities(basis)
    if plane.dim == 1:
        length = plane.n_nodes if plane.n_nodes >= len(sample.sites[:, 0].unique()) else RIDGE.min_length
        fine = NodalBasisLayer([max(length, plane.n_nodes)], plane.bounds)
        fine.chart = plane.chart
        return (SeasonFeatures if of_places else CurveFeatures)(with_channels(fine, basis.n_channels))
    return ImageFeatures(recovered_in) if RULES.is_image(plane.nodes, basis.n_channels) else Intensities(basis)


def adapted(extractor: Extractor, surfaces: Recovered, budget: Budget, seed: int) -> Extractor:
    """With as many random features as these training surfaces allow."""
    n = len(surfaces.smooth)
    affordable = min(RIDGE.comparisons / (n * extractor.basis.plane.n_nodes), RIDGE.products / n**2)
    n_features = budget.repeats(round(min(RIDGE.most_features, max(RIDGE.fewest_features, affordable))))
    extractor.adapt(surfaces, n_features, torch.Generator().manual_seed(seed))
    return extractor


@dataclass(frozen=True)
class Regression:
    """A fitted ``model``, and how it would have scored some of its surfaces had it not seen them."""

    model: FeatureRidge
    solution: Solution
    transforms: list[Tensor]  # of each view: a factor, or the matrix that whitens its landmarks' kernel
    own_scores: Tensor  # (s, classes)
    discriminant: "Discriminant | None" = None

    @classmethod
    def fitted(
        cls,
        extractor: Extractor,
        surfaces: Recovered,
        labels: Tensor,
        groups: Tensor | None,
        scored: Tensor,
        seed: int,
        n_mapped: int = 0,
    ) -> "Regression":
        """To n surfaces with (n,) classes. The rows ``scored`` can be left out afterwards, each with its group.

        ``n_mapped`` is the number of places in the map that the surfaces come from, if they do.
        """
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
        targets = torch.nn.functional.one_hot(labels).float()
        blocks = extractor(surfaces, {offer.block for offer in extractor.offers})
        blocks = {name: block.float() for name, block in blocks.items()}
        n_landmarks = int(min(RIDGE.landmarks, max(RIDGE.fewest_landmarks, RIDGE.map_comparisons / max(1, n_mapped))))
        views = [View.of(offer, blocks[offer.block], order[:n_landmarks].sort().values) for offer in extractor.offers]
        views, penalty = _weighed(views, blocks, targets, order, groups)

        is_exact = len(labels) <= n_landmarks and any(len(view.landmarks) for view in views)
        transforms = [_transform(view, is_exact) for view in views]
        sizes = [len(view.landmarks) or len(view.centre) for view in views]
        parts = _regressors(views, transforms, blocks).split(sizes, 1)
        is_kernel = [is_exact and len(view.landmarks) > 0 for view in views]
        system = RidgeSystem(parts, is_kernel, targets, scored, some_groups(groups, scored))
        is_alone = not isinstance(extractor, ImageFeatures)  # beside densities, the penalty hardly matters
        if len(labels) > 2 * RIDGE.set_size and len(scored) and is_alone:
            loss = partial(_log_loss, system, labels[scored], targets.mean(0).log())
            penalty = line_search([penalty * factor for factor in RIDGE.penalty_factors], penalty, loss, clearly_lower)
        solution = system.solution(penalty)
        for view, transform, part in zip(views, transforms, solution.coefficients.split(sizes), strict=True):
            view.coefficients = (transform.T.double() @ part.double() if transform.ndim else transform * part).float()
        model = FeatureRidge(extractor, views, solution.intercept, penalty, len(labels), RIDGE.gain)
        regression = cls(model, solution, transforms, system.left_out(penalty))
        if not len(scored):
            return regression
        discriminant = Discriminant.fitted(extractor.intensities(surfaces).float(), labels, groups, scored)
        return _stacked(regression, discriminant, labels[scored])

    def rescale(self, factor: float) -> None:
        """Multiply all the scores, in place."""
        self.model.gain *= factor
        if self.discriminant is not None:
            self.discriminant.model.gain *= factor

    def scores(self, thinned: Recovered | None) -> Tensor:
        """(s, classes) for the scored rows, as they are or ``thinned``, each by the fit without itself."""
        model = self.model
        if thinned is None:
            scores = model.gain * self.own_scores
        else:
            blocks = model.extractor(thinned, model.shares())
            scores = model.gain * self.solution.left_out(_regressors(model.views, self.transforms, blocks))
        if self.discriminant is None:
            return scores
        return scores + self.discriminant.scores(None if thinned is None else model.extractor.intensities(thinned))


@dataclass(frozen=True)
class Discriminant:
    """A fitted ``model``, and for each fold of the s scored surfaces, one that has not seen it."""

    model: LinearDiscriminant
    trials: list[LinearDiscriminant]
    folds: Tensor  # (s,)
    intensities: Tensor  # (s, f)
    luck: float = 0.0  # the nats by which choosing its ridge flatters its held-out loss
    share: float = 0.0  # beside the regression

    @classmethod
    def fitted(cls, intensities: Tensor, labels: Tensor, groups: Tensor | None, scored: Tensor) -> "Discriminant":
        """With the ridge of lowest held-out log loss. The arguments are as for ``Regression.fitted``."""
        n_axes = min(RIDGE.discriminant_axes, len(labels) - 1)
        centre, axes = (part.double() for part in leading_axes(intensities, n_axes)[:2])
        reduced = (intensities - centre) @ axes.T
        targets = torch.nn.functional.one_hot(labels).double()
        generator = torch.Generator().manual_seed(0)
        folds = deal_folds(labels[scored], some_groups(groups, scored), RIDGE.discriminant_folds, generator)
        folds = folds.unique(return_inverse=True)[1]
        paths = []
        for fold in folds.unique():
            is_shown = torch.ones(len(labels), dtype=torch.bool).index_fill(0, scored[folds == fold], False)
            paths.append(LinearDiscriminant.path(reduced[is_shown], targets[is_shown], RIDGE.discriminant_ridges))
        whole = LinearDiscriminant.path(reduced, targets, RIDGE.discriminant_ridges)
        for model in whole:
            model.gain.fill_(RIDGE.gain)
        candidates = [cls(model, trials, folds, reduced[scored]) for model, *trials in zip(whole, *paths, strict=True)]
        losses = torch.tensor([_calibrated(own.scores(None), labels[scored])[1] for own in candidates])
        best = candidates[int(losses.argmin())]
        luck = -float((losses.min() - losses).exp().mean().log())  # the best likelihood over the mean one
        trials = [trial.after(centre, axes) for trial in best.trials]
        return cls(best.model.after(centre, axes).float(), trials, folds, intensities[scored], luck)

    def scores(self, intensities: Tensor | None) -> Tensor:
        """(s, classes) of the scored surfaces, or of other (s, f) intensities of theirs."""
        intensities = self.intensities if intensities is None else intensities
        by_fold = torch.cat([trial(intensities[self.folds == fold]) for fold, trial in enumerate(self.trials)])
        return self.model.gain * by_fold[self.folds.argsort(stable=True).argsort()]


def _calibrated(scores: Tensor, labels: Tensor) -> tuple[float, float]:
    """The best factor on (s, classes) held-out scores, and their total log loss under it."""
    weights, losses = careful_weights(scores[None], labels, torch.zeros(scores.shape[1]))
    return float(weights[0]), float(losses.sum())


def _stacked(regression: Regression, discriminant: Discriminant, labels: Tensor) -> Regression:
    """The regression, with the discriminant beside it if that earns a share on the scored surfaces' labels."""
    calibrations = [_calibrated(own.scores(None), labels) for own in (regression, discriminant)]
    factors, losses = torch.tensor(calibrations).T
    losses[1] += discriminant.luck
    shares = (-losses).softmax(0)  # the two models' posterior probabilities
    weights = shares * factors
    if shares[1] < RIDGE.min_share or not weights[1]:
        return regression
    regression.model.gain *= float(weights[0] / weights.sum())
    discriminant.model.gain *= float(weights[1] / weights.sum())
    return replace(regression, discriminant=replace(discriminant, share=float(shares[1])))


class RegressionTrial:
    """Scores the surfaces of (n,) ``folds`` from 0, each recovered by a Gaussian that has not seen its fold."""

    def __init__(self, regression: Regression, recovery: Recovery, sample: Surfaces, folds: Tensor) -> None:
        self.regression = regression
        self.recovery = recovery
        self.sample = sample
        self.folds = folds

    @cached_property
    def _recoveries(self) -> list[Recovery]:
        if self.recovery.is_blind and not self.folds.max():
            return [self.recovery]
        return [self.recovery.without(self.sample, self.folds == fold) for fold in range(int(self.folds.max()) + 1)]

    def __call__(self, thinned: Surfaces | None) -> Tensor:
        if thinned is None:
            return self.regression.scores(None)
        folds = self.folds[self.folds >= 0]
        extractor = self.regression.model.extractor
        parts = [own.read(thinned[folds == fold], extractor) for fold, own in enumerate(self._recoveries)]
        by_fold = Recovered(*map(torch.cat, zip(*parts, strict=True)))
        return self.regression.scores(by_fold.take(folds.argsort(stable=True).argsort()))


def _log_loss(system: RidgeSystem, labels: Tensor, log_priors: Tensor, penalty: float) -> Tensor:
    return careful_weights(RIDGE.gain * system.left_out(penalty)[None], labels, log_priors)[1]


def _weighed(
    views: list[View], blocks: dict[str, Tensor], targets: Tensor, order: Tensor, groups: Tensor | None
) -> tuple[list[View], float]:
    """The views that earn a weight, and the penalty."""
    n_sets = min(RIDGE.max_sets, max(1, len(views) - 2), math.ceil(len(order) / RIDGE.set_size))
    sets = order[: n_sets * min(RIDGE.set_size, len(order) // n_sets)].view(n_sets, -1)
    kernels = []
    for rows in sets:
        scaled = [view.scaled({view.block: blocks[view.block][rows]}) for view in views]
        kernels.append(torch.stack([view.kernel(own, own) for view, own in zip(views, scaled, strict=True)]))
    usual = [view.weight for view in views]
    found = kernel_weights(torch.stack(kernels), targets[sets], some_groups(groups, sets), usual)
    for view, weight in zip(views, found.weights, strict=True):
        view.weight = weight
    return [view for view in views if view.weight >= RIDGE.min_weight], found.penalty


def _transform(view: View, is_exact: bool) -> Tensor:
    """What makes the products of a view's regressors its kernel, times its weight; or an exact kernel itself that."""
    if is_exact and len(view.landmarks):
        return torch.tensor(view.weight)
    if not len(view.landmarks):
        return torch.tensor(math.sqrt(view.weight))
    between = view.kernel(view.landmarks, view.landmarks).double()
    between.diagonal().add_(1e-3)  # or float32 would not hold the whitened features
    return math.sqrt(view.weight) * linalg.whitener(between[None])[0].float()


def _regressors(views: list[View], transforms: list[Tensor], blocks: dict[str, Tensor]) -> Tensor:
    pairs = zip(views, transforms, strict=True)
    return torch.cat([linalg.project(view(blocks), own) if own.ndim else own * view(blocks) for view, own in pairs], 1)
