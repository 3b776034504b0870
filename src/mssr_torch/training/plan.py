"""What a fit will try."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Plan:
    """What a fit will try.

    Attributes:
        method: the family of the leading candidate.
        reason: why, as a clause.
        candidates: the models that are weighed, each with why it was admitted. Those of a series are ``kernels``,
            ``derivative``, ``dates``, ``patterns``, ``autoregression``, ``profiles``, ``neighbours``, and the networks
            on ``columns`` and on ``lags``. The others are ``mixture`` and ``features``. The simplest baselines need
            no admission.
        notes: what of the user's input goes unused, and how to change that.
        is_unordered: whether the stations are to be placed by their readings, since they have no coordinates.
    """

    method: Literal["mixture", "gp"]
    reason: str
    candidates: dict[str, str] = field(default_factory=dict)
    uses_times: bool = False
    notes: tuple[str, ...] = ()
    is_unordered: bool = False

    @property
    def uses_labels(self) -> bool:
        return self.method == "mixture"
