"""What every recipe shares: the units of the data, and the records of a fit."""

from typing import ClassVar, TypeVar

import torch

from mssr_torch.errors import InputError, is_auto
from mssr_torch.models import SurfaceModel
from mssr_torch.models.link import ChannelLink, Link
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.selection.budget import EFFORTS, Budget
from mssr_torch.selection.calibration import Calibration
from mssr_torch.selection.scales import choose_link
from mssr_torch.selection.search import Searches
from mssr_torch.surfaces import Data, Description, Surfaces
from mssr_torch.surfaces.channels import one_channel
from mssr_torch.training.engine import Engine
from mssr_torch.training.goal import Goal
from mssr_torch.training.parameters import Settings
from mssr_torch.training.result import Choices

M = TypeVar("M", bound=SurfaceModel)


class BaseRecipe:
    """One fit of one kind of model. It fills in ``calibration``, ``choices`` and ``searches`` as it goes."""

    #: Whether ``scale="auto"`` may become another than the linear.
    chooses_scale: ClassVar[bool] = False
    relates_dates = False

    def __init__(self, engine: Engine, settings: Settings, data: Data, goal: Goal) -> None:
        self.engine = engine
        self.settings = settings
        self.data = data
        self.goal = goal
        self.budget = Budget().scaled(EFFORTS[settings.effort])
        self.calibration: Calibration = {}
        self.choices: Choices = {}
        self.searches: Searches = {}

    @property
    def dtype(self) -> torch.dtype:
        return self.data.source.dtype if self.settings.dtype == "auto" else getattr(torch, self.settings.dtype)

    def standardised(self, model: M, sample: Surfaces) -> M:
        """The model, on the sample's scale."""
        model.link = self.link_for(sample)
        model.standardise(sample)
        return model

    def _channels(self, sample: Surfaces) -> list[Surfaces]:
        parts = [one_channel(sample, c) for c in range(len(self.data.about.channels))]
        for part, about in zip(parts, self.data.about.channels, strict=True):
            if not len(part.values):
                raise InputError(f"the channel {about.variable} has no observed value")
        return parts

    def link_for(self, sample: Surfaces) -> Link:
        if parts := self._channels(sample):
            return ChannelLink.fitted(list(map(self._link, parts, self.data.about.channels)), [x.values for x in parts])
        return self._link(sample, self.data.about)

    def _link(self, sample: Surfaces, quantity: Description) -> Link:
        if self.settings.scale != "auto":
            return Link.of(self.settings.scale, sample.values)
        is_free = self.chooses_scale and is_auto(self.settings.noise) and quantity.kind != "rising"
        return choose_link(sample, self.relates_dates) if is_free else Link()

    def describe(self, model: SurfaceModel) -> Choices:
        basis = model.basis.plane
        names = [model.link.of_channel(c).name for c in range(model.basis.n_channels or 1)]
        scale: Choices = {} if set(names) == {"linear"} else {"scale": ", ".join(names)}
        choices: Choices = scale | {
            "covariance": model.covariance_kind,
            "basis": basis.kind,
            "nodes": basis.spec().get("nodes", basis.n_nodes),
        }
        if isinstance(model, MixtureSSR):
            by_class = torch.bincount(model.groups).tolist()
            choices["n_components"] = by_class if self.data.class_names else model.n_components
        return choices | {"noise": model.noise * (float(model.scale) * model.typical_scale) ** 2}
