"""Mixtures from different starts, which EM fits side by side and which then answer as one."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from mssr_torch.models.base import EMState
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.statistics import COMMON_SUMS, Statistics
from mssr_torch.plain import prefixed, state_of


class Ensemble(EMState):
    """Each member sees all the surfaces, so its components do not compete with another member's.

    Args:
        members: mixtures with the same units, and the same number of components in each group.
    """

    def __init__(self, members: Sequence[MixtureSSR]) -> None:
        super().__init__()
        self.members: Any = nn.ModuleList(members)

    @property
    def scale(self) -> Tensor:  # type: ignore[override]
        return self.members[0].scale

    @staticmethod
    def _joined(parts: list[Statistics]) -> Statistics:
        """Each member's sums under its number, and the members' mean of those that a run of EM watches."""
        sums = {name: torch.stack([part[name] for part in parts]).mean(0) for name in COMMON_SUMS}
        for k, part in enumerate(parts):
            sums |= prefixed(f"{k}.", part.sums)
        return Statistics(sums, parts[0].first)

    def empty_statistics(self, group: int = -1) -> Statistics:
        return self._joined([member.empty_statistics(group) for member in self.members])

    def e_step(self, surfaces: Any, group: int = -1, assignment: Tensor | None = None) -> Statistics:
        """As a mixture's. Any ``assignment`` is (n, members)."""
        columns = [None] * len(self.members) if assignment is None else assignment.unbind(1)
        pairs = zip(self.members, columns, strict=True)
        return self._joined([member.e_step(surfaces, group, column) for member, column in pairs])

    def m_step(self, statistics: Statistics, damping: float = 0.0, expand: bool = False) -> None:
        for k, member in enumerate(self.members):
            member.m_step(Statistics(state_of(statistics.sums, f"{k}.")), damping, expand)

    def log_prior(self) -> float:
        return sum(member.log_prior() for member in self.members) / len(self.members)

    def clone(self) -> Self:
        return type(self)([member.clone() for member in self.members])

    def result(self) -> MixtureSSR:
        return MixtureSSR.join(list(self.members), [1] * len(self.members))
