"""The features that each kind of surface gets, as named blocks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, basis_from_spec
from mssr_torch.models.baselines import linear_in_time
from mssr_torch.models.design import Design
from mssr_torch.models.features.convolutions import RandomConvolutions
from mssr_torch.models.features.gradients import GradientFeatures
from mssr_torch.models.features.summaries import Ranks, summarise
from mssr_torch.numerics import linalg, threads
from mssr_torch.plain import state_of

# A curve's intensities level off at this many standard deviations, so that one wild reading does not decide.
WILD = 4.0
# This many curves show the range of the convolutions and of the summaries.
ADAPTING = 2000
# Values of curves at a time, which stay in the processor's cache.
VALUES = 2**18


class Recovered(NamedTuple):
    """n surfaces at the d nodes of an extractor's basis, standardised."""

    smooth: Tensor  # (n, d) the posterior mean under a model that knows no class
    readings: Tensor  # (n, d) NaN where there is none

    def take(self, rows: Tensor | slice) -> "Recovered":
        return Recovered(self.smooth[rows], self.readings[rows])


class Offer(NamedTuple):
    """A way to compare surfaces by one block of their features."""

    block: str
    kernel: str  # "linear" or "gaussian"
    weight: float  # among the others, before any label is seen
    rescale: bool = False  # whether each feature gets the same spread


class Extractor(nn.Module, ABC):
    """From ``Recovered`` surfaces to blocks of (n, f) features.

    Args:
        basis: whose nodes the surfaces are read at.
    """

    kind: ClassVar[str]
    offers: tuple[Offer, ...]
    _kinds: ClassVar[dict[str, type["Extractor"]]] = {}

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.basis = basis

    def __init_subclass__(cls) -> None:
        Extractor._kinds[cls.kind] = cls

    def read(self, coefficients: Tensor, of: Basis, design: Design) -> Recovered:
        """From (n, d') coefficients in another basis, and the design that they were recovered from."""
        if of.n_nodes != self.basis.n_nodes or of.plane.kind != self.basis.plane.kind:
            coefficients = of.rows(self.basis.positions().to(coefficients.device)).apply(coefficients)
        return Recovered(coefficients.float(), design.in_basis(self.basis).at_nodes().float())

    def adapt(self, surfaces: Recovered, n_features: int, generator: torch.Generator) -> None:
        """Draw whatever is random, and take the scales of these training surfaces. It sees no label."""

    @abstractmethod
    def forward(self, surfaces: Recovered, blocks: Collection[str]) -> dict[str, Tensor]:
        """At least the wanted blocks."""

    def intensities(self, surfaces: Recovered) -> Tensor:
        """(n, f) the values at the nodes."""
        return self(surfaces, {"intensities"})["intensities"]

    def outline(self) -> dict[str, Any]:
        return {"kind": self.kind, "basis": self.basis.spec()}

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        """Take back what ``adapt`` found."""

    @staticmethod
    def from_state(outline: Mapping[str, Any], state: Mapping[str, Tensor]) -> "Extractor":
        """The extractor that gave this ``outline`` and this ``state_dict``."""
        extractor = Extractor._kinds[outline["kind"]](basis_from_spec(outline["basis"]))
        extractor._restore(state)
        return extractor


class Intensities(Extractor):
    """For any basis: the reading at each node, or else the recovered value."""

    kind = "intensities"
    offers = (Offer("intensities", "gaussian", 1.0), Offer("intensities", "linear", 0.5, rescale=True))

    def forward(self, surfaces: Recovered, blocks: Collection[str]) -> dict[str, Tensor]:
        return {"intensities": surfaces.readings.where(~surfaces.readings.isnan(), surfaces.smooth)}


class ImageFeatures(Extractor):
    kind = "image"
    offers = (
        Offer("gradients", "gaussian", 1.0),
        Offer("intensities", "gaussian", 0.3),
        Offer("intensities", "linear", 0.05),
    )

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        self.gradients = GradientFeatures(basis)

    def read(self, coefficients: Tensor, of: Basis, design: Design) -> Recovered:
        return Recovered(coefficients.float(), coefficients.new_empty(len(coefficients), 0).float())

    def forward(self, surfaces: Recovered, blocks: Collection[str]) -> dict[str, Tensor]:
        found = {"intensities": surfaces.smooth}
        return found | ({"gradients": self.gradients(surfaces.smooth)} if "gradients" in blocks else {})


class CurveFeatures(Extractor):
    """Convolves three versions of a curve, and summarises its readings.

    The recovered curve is bent to pass through the readings, so it has their full resolution even where the recovery
    has fewer nodes. Its differences show roughness. Straight lines between the readings owe nothing to other curves.
    """

    kind = "curve"
    #: Each version's share of the convolutions.
    SHARES: ClassVar[dict[str, float]] = {"convolutions": 0.4, "differences": 0.3, "lines": 0.3}

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        self.convolutions = nn.ModuleDict()
        self.ranks = Ranks(torch.empty(0))
        # A convolution reads a few channels, so the more there are, the more is left to their summaries.
        of_summaries = 0.1 * math.sqrt(max(1, basis.n_channels))
        self.offers = (
            Offer("convolutions", "linear", 1.0, rescale=True),
            Offer("timings", "linear", 0.4, rescale=True),
            Offer("differences", "linear", 0.6, rescale=True),
            Offer("lines", "linear", 0.5, rescale=True),
            Offer("intensities", "gaussian", 0.3),
            Offer("intensities", "linear", 0.1),
            Offer("summaries", "gaussian", of_summaries),
            Offer("summaries", "linear", of_summaries / 3),
        )

    def _versions(self, surfaces: Recovered) -> dict[str, Tensor]:
        """(n, channels, length) each."""
        smooth, readings = (part.unflatten(1, (-1, self.basis.plane.n_nodes)) for part in surfaces)
        curves = smooth + _joined(readings - smooth)
        differences = nn.functional.pad(curves.diff(dim=2), (1, 0), mode="replicate")
        return {"readings": readings, "convolutions": curves, "differences": differences, "lines": _joined(readings)}

    def intensities(self, surfaces: Recovered) -> Tensor:
        return self._versions(surfaces)["convolutions"].flatten(1)  # levelling them off would bend a faint signal

    def adapt(self, surfaces: Recovered, n_features: int, generator: torch.Generator) -> None:
        versions = self._versions(surfaces.take(slice(None, None, math.ceil(len(surfaces.smooth) / ADAPTING))))
        for name, share in self.SHARES.items():
            self.convolutions[name] = RandomConvolutions.drawn(versions[name], round(share * n_features), generator)
        self.ranks = Ranks.among(summarise(versions["readings"]))

    def forward(self, surfaces: Recovered, blocks: Collection[str]) -> dict[str, Tensor]:
        chunks = linalg.chunks(len(surfaces.smooth), self.basis.n_nodes, VALUES)
        parts = [surfaces.take(rows) for rows in chunks] or [surfaces]
        found = threads.each(lambda part: self._blocks(part, blocks), parts, surfaces.smooth)
        return {name: torch.cat([part[name] for part in found]) for name in found[0]}

    def _blocks(self, surfaces: Recovered, blocks: Collection[str]) -> dict[str, Tensor]:
        versions = self._versions(surfaces)
        found = {"intensities": WILD * torch.tanh(versions["convolutions"].flatten(1) / WILD)}
        if "summaries" in blocks:
            found["summaries"] = self.ranks(summarise(versions["readings"]))
        if self.SHARES and ("convolutions" in blocks or "timings" in blocks):
            found["convolutions"], found["timings"] = self.convolutions["convolutions"](versions["convolutions"])
        for name in {"differences", "lines"} & set(blocks) & set(self.SHARES):
            found[name] = self.convolutions[name](versions[name])[0]
        return found

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        for name in self.SHARES:
            self.convolutions[name] = RandomConvolutions(**state_of(state, f"convolutions.{name}."))
        self.ranks = Ranks(state["ranks.quantiles"])


class SeasonFeatures(CurveFeatures):
    """For the curves of places. A crop is told by when it grows, which convolutions forget."""

    kind = "season"
    SHARES: ClassVar[dict[str, float]] = {}

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis)
        self.offers = tuple(offer for offer in self.offers if offer.block in ("intensities", "summaries"))


def _joined(values: Tensor) -> Tensor:
    """Straight lines across the gaps of the last axis, level ones beyond the ends, and zero where all is missing."""
    if not values.isnan().any():
        return values
    steps = torch.arange(values.shape[-1], device=values.device).double()
    return linear_in_time(values.flatten(0, -2).T, steps).T.reshape(values.shape).nan_to_num()
