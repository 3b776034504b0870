"""The settings of a learned covariance that held-out data decides."""

import math
from dataclasses import dataclass, replace

from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import LearnedCovariance


@dataclass(frozen=True)
class Hyperparameters:
    """Those of the kernel multiply its fitted values."""

    strength: float = 30.0  # of the kernel
    stretch: float = 1.0  # of its range
    amplitude: float = 1.0  # of its standard deviation
    noise: float = 1.0
    class_strength: float | None = None  # of the pooled covariance; None shrinks each class to its own kernel
    members: float = math.inf  # surfaces a component
    warp: float = 0.0
    nugget: float = 0.0  # noise added after EM, as a share of the data's variance

    def uninflated(self) -> "Hyperparameters":
        return replace(self, warp=0.0, nugget=0.0)

    def of_classes(self) -> "Hyperparameters":
        """With one component a class."""
        return replace(self.uninflated(), members=math.inf)


def learned_part(model: MixtureSSR) -> LearnedCovariance:
    assert isinstance(model.covariance, LearnedCovariance)
    return model.covariance
