"""The predictor of classes and of clusters."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError, SettingError
from mssr_torch.execution.batches import UNLABELLED
from mssr_torch.limits import check_memory
from mssr_torch.models.discriminant import DiscriminantSSR
from mssr_torch.models.features import FeatureClassifier
from mssr_torch.models.markov import MarkovPrior
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.plain import state_of
from mssr_torch.predictors import neighbours
from mssr_torch.predictors.base import Predictor, without_arrays
from mssr_torch.predictors.seasons import aligned_with
from mssr_torch.predictors.tiles import in_tiles
from mssr_torch.selection.calibration import Calibration
from mssr_torch.surfaces import Data, Description, Grid, Source, Surfaces
from mssr_torch.surfaces.places import Places
from mssr_torch.surfaces.sources import digest, pieces
from mssr_torch.surfaces.tensors import TensorForm

# The strength of the field is chosen on a stretch of this many places.
SMOOTHED_PLACES = 20_000


class GroupPredictor(Predictor):
    """From surfaces to (n, groups) log probabilities, or from a stack of maps to a map of them.

    Attributes:
        rule: the mixture, any classifier of features, their weights, and the priors.
        maps_places: whether the samples are the places of a stack, and not its dates.
        smooths: whether neighbouring samples inform each other. With None, those do whose order is known.
        strength: how much, from 0 to 1. By default, as much as the fit found.
        curve_axis: (m,) where the training curves were read, if they shared their points.
        curves_have_dates: whether those are dates.
    """

    kind = "groups"
    _options = ("maps_places", "smooths", "strength", "curve_axis", "curves_have_dates")
    maps_places = False
    smooths: bool | None = False
    strength: float | None = None
    curve_axis: Tensor | None = None
    curves_have_dates = False

    def __init__(
        self, rule: DiscriminantSSR, form: TensorForm | None, about: Description, calibration: Calibration
    ) -> None:
        calibration = calibration.copy()
        if "temperatures" in calibration:
            rule.degrees_of_freedom.copy_(calibration.pop("degrees_of_freedom"))
            rule.temperatures.copy_(calibration.pop("temperatures"))
        super().__init__(form, about, calibration)
        self.rule = rule
        self.share_form()

    @property
    def model(self) -> MixtureSSR:  # type: ignore[override]
        return self.rule.mixture

    @classmethod
    def _around(cls, state: Mapping[str, Tensor]) -> Predictor:
        return cls(DiscriminantSSR.from_state(state_of(state, "rule.")), None, Description(), {})

    @staticmethod
    def smoothing_options(samples: str, smoothing: Any) -> dict[str, Any]:
        """The attributes that an estimator's parameters of these names stand for."""
        maps_places = samples == "places"
        return {
            "maps_places": maps_places,
            "smooths": None if smoothing is None else bool(smoothing),
            "strength": None if smoothing is None or isinstance(smoothing, str | bool) else float(smoothing),
        }

    def set_priors(self, log_priors: Tensor | None) -> None:
        """Take the groups to be as common as these (groups,) log shares say; by default, as in training."""
        trained = self.rule.log_priors()
        shifts = torch.zeros_like(trained) if log_priors is None else log_priors.to(trained) - trained
        self.rule = DiscriminantSSR.like(self.rule, self.model, self.rule.slopes)  # a copy may share the old one
        self.rule.prior_shifts = shifts.to(self.rule.temperatures)

    def updated(self, model: MixtureSSR, source: Source, labels: Tensor) -> Self:
        """With a mixture that has learned from further surfaces, from which the features now learn too.

        A surface whose label is unknown joins its likeliest group.
        """
        other = copy.copy(self)
        other.calibration = self.calibration.copy()
        other.calibration.pop("classes", None)  # it reports on the first fit alone
        other.rule = DiscriminantSSR.like(self.rule, model, self.rule.slopes)
        if self.rule.slopes is not None:
            if (labels == UNLABELLED).any():
                labels = labels.where(labels != UNLABELLED, other.alone(source).argmax(1))
            features: FeatureClassifier = copy.deepcopy(self.rule.slopes)
            for rows in pieces(len(labels), len(source.sites)):
                features.partial_fit(source.take(rows), labels[rows].to(model.means.device))
            other.rule.slopes = features
        return other

    def _answer(self, x: Tensor | Surfaces, data: Data) -> Tensor:
        assert isinstance(data.source, Surfaces)
        if not self.maps_places:
            return self.of_dates(data).to(data.source.dtype)
        logs = self._of_stack(data.source, data.about).log().to(data.source.dtype)
        if isinstance(x, Surfaces) or self.form is None or self.form.frame is None:
            return logs
        return self.form.frame.arrange(logs.T).movedim(0, -1)

    # Surfaces as samples

    def alone(self, source: Source) -> Tensor:
        """(n, groups) float64 log probabilities, from each surface's own readings."""
        return self.map(source, lambda block: self.rule(block.design, exact=False).double().log_softmax(1))

    def by_mixture(self, source: Source) -> Tensor:
        """(n,) each surface's likeliest group under the mixture alone, which is the paper's rule (eq. 38)."""
        rule = DiscriminantSSR(self.model)
        rule.prior_shifts = self.rule.prior_shifts
        return self.map(source, lambda block: rule(block.design, exact=False).argmax(1))

    def of_dates(self, data: Data) -> Tensor:
        """(n, groups) float64 log probabilities, in which successive dates may inform each other."""
        alone = self.alone(data.source)
        smooths = data.about.times is not None if self.smooths is None else self.smooths
        if not smooths or (transitions := self.calibration.get("transitions")) is None:
            return alone
        links = neighbours.between_dates(data.about.times, len(alone))
        return MarkovPrior(self.strength or 1.0, transitions).posterior(alone.exp(), links).log()

    def learn_chain(self, data: Data) -> float:
        """Learn the transitions between the groups of successive dates. Returns the strength of their links."""
        links = neighbours.between_dates(data.about.times, len(data.source))
        prior = MarkovPrior.for_a_chain(self.alone(data.source).exp(), links)
        self.calibration["transitions"] = prior.transitions
        return self.strength or prior.strength

    # Places as samples

    def take_stacks(self, form: TensorForm, stack: Data) -> None:
        """From now on, read tensors as this stack was read. Its places were the training curves."""
        self.form = form
        self.about = without_arrays(stack.about)
        self.remember_times(stack)

    def aligned(self, places: Places) -> Places:
        """The places of a new stack, with their dates on the axis of the training curves."""
        trained = None if self.curve_axis is None else self.curve_axis.numpy()
        return aligned_with(places, self.model, trained, self.curves_have_dates)

    def _probabilities(self, curves: Surfaces) -> Tensor:
        return self.alone(curves).exp().float()

    def field_strength(self, places: Places, middle: int) -> float:
        """How much neighbours should inform each other, as measured on the places around the ``middle`` one."""
        start = max(0, min(middle - SMOOTHED_PLACES // 2, len(places) - SMOOTHED_PLACES))
        is_taken = places.is_read()
        is_taken[:start] = False
        is_taken[start + SMOOTHED_PLACES :] = False
        alone = self._probabilities(places.take(is_taken.nonzero()[:, 0]))
        return MarkovPrior.for_a_field(alone, neighbours.between_places(places, is_taken)).strength

    def of_places(self, places: Places, folder: Path | None = None) -> Tensor:
        """(u, groups) probabilities of aligned places, in tiles that ``folder`` may keep. NaN marks an unread place."""
        check_memory(120 * len(places) * self.model.n_groups, "the map", "crop the stack, and map it in parts")
        is_read = places.is_read()
        if not is_read.any():
            return torch.full((len(places), self.model.n_groups), torch.nan)
        key = digest(*self.rule.state_dict().values())
        rows = is_read.nonzero()[:, 0]
        alone = in_tiles(self._probabilities, places, rows, key, folder, self.resources.devices, self.resources.verbose)
        return self._with_neighbours(alone, places, is_read)

    def _with_neighbours(self, alone: Tensor, places: Places, is_read: Tensor) -> Tensor:
        """``of_places``, from the (k, groups) probabilities of the places that were read, each taken alone."""
        if self.smooths is not False and len(alone):
            strength = self.strength or self.calibration.get("smoothing")
            if strength is None:  # it was trained on curves, which have no neighbours
                strength = self.field_strength(places, int(is_read.nonzero().median()))
            prior = MarkovPrior(strength, share_rounds=self.calibration.get("share_rounds", MarkovPrior.share_rounds))
            alone = prior.posterior(alone, neighbours.between_places(places, is_read))
        found = alone.new_full((len(places), alone.shape[1]), torch.nan)
        found[is_read] = alone / alone.sum(1, keepdim=True)
        return found

    def _of_stack(self, stack: Surfaces, about: Description) -> Tensor:
        """``of_places`` for a stack in memory, by steps that autograd can follow."""
        if self.form is not None and isinstance(self.form.frame, Grid):
            about = replace(about, channels=tuple(replace(own, grid=self.form.frame) for own in about.channels))
        places = self.aligned(Places.of(stack.with_values(stack.values.detach()).to("cpu"), about))
        if len(stack.sites) != len(places) * max(1, len(about.channels)):
            raise InputError("every channel of the stack must have the same places")
        by_channel = stack.dense()[torch.from_numpy(places.dates)].unflatten(1, (-1, len(places)))
        is_read = places.is_read()
        curves = places.curves(by_channel.permute(2, 1, 0).flatten(1)[is_read].float())
        return self._with_neighbours(self._probabilities(curves), places, is_read)

    def share_form(self) -> None:
        if not self.maps_places:  # the models then take curves, and not the stack
            super().share_form()


def log_priors_of(priors: Any, classes: np.ndarray) -> Tensor | None:
    """(classes,) from a classifier's ``priors``: ``"uniform"``, a share for each class, a dict by label, or None."""
    given = priors
    if given is None:
        return None
    if isinstance(given, Mapping):
        by_name = {str(name): prior for name, prior in given.items()}
        given = [given.get(name, by_name.get(str(name), np.nan)) for name in classes.tolist()]
    try:
        shares = np.ones(len(classes)) if isinstance(given, str) and given == "uniform" else np.array(given, float)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.shape != classes.shape or not (np.isfinite(shares) & (shares >= 0)).all() or not shares.any():
        raise SettingError("priors", priors, f"uniform, or a share for each of {classes.tolist()}")
    return torch.from_numpy(shares / shares.sum()).log()
