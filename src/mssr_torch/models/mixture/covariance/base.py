"""What ``MixtureSSR`` asks of a covariance."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, Rows
from mssr_torch.models.design import Design
from mssr_torch.models.statistics import Statistics, Weigher


class Components(NamedTuple):
    """The mixture's own buffers, which an M-step updates in place."""

    weights: Tensor
    means: Tensor
    noise: Tensor
    groups: Tensor
    prior_means: Tensor


class Covariance(nn.Module, ABC):
    """Σ_i for each of g components, with the algebra that its structure allows. All in standardised units."""

    kind: ClassVar[str]
    #: The buffers that have one row per component.
    per_component: ClassVar[tuple[str, ...]]
    _kinds: ClassVar[dict[str, type["Covariance"]]] = {}
    basis: Basis

    def __init__(self, basis: Basis, n_components: int) -> None:
        super().__init__()
        self.__dict__["basis"] = basis  # the mixture owns it, so it is no submodule here

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Covariance._kinds[cls.kind] = cls

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """How many numbers describe all g covariances."""

    @abstractmethod
    def matrix(self, i: int) -> Tensor:
        """Σ_i, dense (d, d). For inspection and as the plain twin of the fast paths."""

    @abstractmethod
    def mean_variance(self, i: int) -> float:
        """The mean of Σ_i's diagonal."""

    @abstractmethod
    def footprint(self, width: int) -> int:
        """About how many numbers a batch holds for each surface of ``width`` points."""

    @abstractmethod
    def distances(self, design: Design, components: Components, chosen: slice) -> tuple[Tensor, Tensor]:
        """rᵀK⁻¹r and log |K|, each (b, c) float64, where r = y − Sβ_i and K = SΣ_iSᵀ + σ²I."""

    def quick_distances(self, design: Design, components: Components, chosen: slice) -> tuple[Tensor, Tensor]:
        """``distances``, free to approximate components that are far from a surface."""
        return self.distances(design, components, chosen)

    @abstractmethod
    def effects(self, design: Design, components: Components, i: int, which: Tensor) -> Tensor:
        """(k, d) E[b | y, i] for the k surfaces ``which``."""

    @abstractmethod
    def variance(self, design: Design, components: Components, i: int, which: Tensor, at: Rows) -> Tensor:
        """(k, q) the posterior variance of those surfaces at q points, without noise."""

    @abstractmethod
    def draw(self, i: int, n: int, generator: torch.Generator | None) -> Tensor:
        """(n, d) draws of b from N(0, Σ_i)."""

    @abstractmethod
    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each sum that ``expect`` keeps for a component."""

    @abstractmethod
    def expect(self, design: Design, components: Components, chosen: slice, weigh: Weigher, into: Statistics) -> None:
        """Pass every surface's distances through ``weigh`` once, and add this part's sums to ``into``."""

    @abstractmethod
    def maximise(
        self, statistics: Statistics, components: Components, expected: Tensor, damping: float, expand: bool
    ) -> None:
        """Update the means, the noise and this part. ``expected`` (g,) is n π; see ``MixtureSSR.m_step``."""

    @abstractmethod
    def log_prior(self, components: Components) -> float:
        """The log density of the priors that ``maximise`` uses, up to a constant."""

    @abstractmethod
    def pack(self) -> Tensor:
        """This part's parameters, unconstrained."""

    @abstractmethod
    def unpack(self, vector: Tensor, noise: Tensor, components: Components) -> None:
        """Undo ``pack``, and take the (g,) ``noise`` if this part learns it."""

    def narrow(self, members: Tensor, moves: Tensor) -> None:
        """Drop the variance ``movesᵀ moves`` that these copies of a component now explain by their means.

        Only a part whose M-step would be slow to do so needs this.
        """

    def select(self, index: Tensor) -> Self:
        """A copy that holds the components ``index``."""
        other = copy.copy(self)
        other._buffers = {k: v[index] if k in self.per_component else v.clone() for k, v in self.named_buffers()}
        return other

    @staticmethod
    def join(parts: Sequence["Covariance"]) -> "Covariance":
        """The components of all parts, with the first part's priors."""
        whole = parts[0].select(torch.tensor([0]))
        for name in whole.per_component:
            setattr(whole, name, torch.cat([getattr(part, name) for part in parts]))
        return whole

    def spec(self) -> dict[str, Any]:
        """``kind`` and any constructor arguments that the buffers do not hold."""
        return {"kind": self.kind}

    @staticmethod
    def from_spec(spec: dict[str, Any], basis: Basis, n_components: int) -> "Covariance":
        return Covariance._kinds[spec["kind"]](basis, n_components, **{k: v for k, v in spec.items() if k != "kind"})


def standard_normal(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draws made on the CPU, so that a seed gives the same ones on any device."""
    return torch.randn(*shape, generator=generator, dtype=like.dtype).to(like.device)
