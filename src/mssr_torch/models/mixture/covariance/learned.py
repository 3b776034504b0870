"""What the dense and the structured learned covariance share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from mssr_torch.basis import Basis
from mssr_torch.models.design import Design
from mssr_torch.models.mixture.covariance.base import Components, Covariance
from mssr_torch.models.statistics import Statistics, Weigher

# How many surfaces the prior of a mean is worth.
MEAN_STRENGTH = 1.0

R = TypeVar("R")


def columns(wanted: Tensor) -> list[tuple[int, Tensor]]:
    """Each column of (b, c) ``wanted`` that marks any row, with those rows."""
    rows = wanted.T.nonzero()[:, 1].split(wanted.sum(0).tolist())
    return [(c, own) for c, own in enumerate(rows) if len(own)]


class LearnedCovariance(Covariance):
    """A covariance learned by MAP-EM and shrunk toward a target: first a smooth kernel, then a pooled fit.

    EM usually leaves the noise alone. With a node at every site it could not be told from the covariance, so it
    is chosen on held-out data.

    Attributes:
        targets: (t, ...) what covariances are shrunk toward.
        family: (g,) the target of each component.
        strength: ν, how many surfaces a target is worth.
        tied: whether the components of a family share one covariance.
    """

    targets: Tensor
    family: Tensor
    strength: Tensor
    tied: Tensor

    def __init__(self, basis: Basis, n_components: int) -> None:
        super().__init__(basis, n_components)
        self.register_buffer("family", torch.zeros(n_components, dtype=torch.long))
        self.register_buffer("strength", torch.tensor(30.0))
        self.register_buffer("tied", torch.tensor(False))

    @abstractmethod
    def set_kernel(self, length: float, deviation: Tensor) -> None:
        """Start from a Matérn kernel with standard deviations (1, d) for all components, or (g, d)."""

    @abstractmethod
    def learned(self) -> Tensor:
        """(g, ...) the buffer that EM learns, shaped like the targets."""

    @abstractmethod
    def overhead(self) -> float:
        """About how many microseconds a component takes a pass, whatever the number of surfaces."""

    @abstractmethod
    def cost(self, width: int, n_sites: int) -> float:
        """About how many microseconds of one core's time a surface takes under one component.

        Plans use this estimate and never a clock, so that a fit is the same on any machine.
        """

    @abstractmethod
    def measure(self, design: Design, components: Components, i: int, which: Tensor) -> tuple[Tensor, Tensor]:
        """``distances`` of the k surfaces ``which`` under component i: (k,) each."""

    @abstractmethod
    def accumulate(
        self, design: Design, components: Components, i: int, which: Tensor, share: Tensor
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """``measure``, and those surfaces' sums under (k,) weights."""

    def _each(
        self, function: Callable[[int, Tensor], R], design: Design, wanted: Tensor
    ) -> list[tuple[int, Tensor, R]]:
        """``function(c, which)`` for the surfaces that each column of (b, c) ``wanted`` marks."""
        return [(c, which, function(c, which)) for c, which in columns(wanted)]

    def _measure_where(
        self, design: Design, components: Components, chosen: slice, wanted: Tensor
    ) -> tuple[Tensor, Tensor]:
        """``distances`` where (b, c) ``wanted`` is True, and zero elsewhere."""
        distance, log_det = (wanted.new_zeros(wanted.shape, dtype=torch.float64) for _ in range(2))
        found = self._each(lambda c, which: self.measure(design, components, chosen.start + c, which), design, wanted)
        for c, which, result in found:
            distance[which, c], log_det[which, c] = result
        return distance, log_det

    def sharing(self) -> list[list[int]]:
        """The sets of components that have one covariance between them."""
        if not self.tied:
            return [[i] for i in range(len(self.family))]
        return [(self.family == f).nonzero()[:, 0].tolist() for f in self.family.unique()]

    def _first_members(self, family: Tensor) -> Tensor:
        return torch.searchsorted(family, torch.arange(int(family[-1]) + 1, device=family.device))

    def anchor(self) -> None:
        """Make each family's target the present covariance of its first member."""
        self.targets = self.learned()[self._first_members(self.family)]

    def separate(self, family: Tensor) -> None:
        """Divide the components into finer (g,) families, each with a copy of its members' target."""
        self.targets = self.targets[self.family[self._first_members(family)]]
        self.family = family.clone()

    def start_from(self, other: Covariance) -> None:
        """Take the covariances of another part with the same components, and keep these priors."""
        assert isinstance(other, LearnedCovariance)
        source = other.learned()
        self.learned().copy_(source[:1] if self.tied else source)

    def distances(self, design: Design, components: Components, chosen: slice) -> tuple[Tensor, Tensor]:
        everyone = design.counts.new_ones(len(design), chosen.stop - chosen.start, dtype=torch.bool)
        return self._measure_where(design, components, chosen, everyone)

    def expect(self, design: Design, components: Components, chosen: slice, weigh: Weigher, into: Statistics) -> None:
        if weigh.fixed is None:
            share = weigh(*self.distances(design, components, chosen))
        else:
            share = torch.nn.functional.one_hot(weigh.fixed, chosen.stop - chosen.start).double()
        distance = torch.zeros_like(share)
        log_det = torch.zeros_like(share)
        # A surface that is left out counts as one that fits, which shortens the M-step a little but keeps it uphill.
        matters = share > (1e-3 if design.values.dtype == torch.float32 else 1e-11)
        found = self._each(
            lambda c, which: self.accumulate(design, components, chosen.start + c, which, share[which, c]),
            design,
            matters,
        )
        for c, which, (*result, sums) in found:
            distance[which, c], log_det[which, c] = result
            for name, value in sums.items():
                into[name][c] += value
        if weigh.fixed is not None:
            weigh(distance, log_det)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # A fit decides how many targets and factors there are, so take their sizes from the state.
        for name in ("targets", "factors"):
            if hasattr(self, name) and prefix + name in state_dict:
                old = getattr(self, name)
                new = state_dict[prefix + name]
                setattr(self, name, old.new_empty(len(new if name == "targets" else old), new.shape[1], old.shape[2]))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
