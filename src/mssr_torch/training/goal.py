"""What a fit is to do with its data."""

from dataclasses import dataclass
from typing import Literal

from mssr_torch.errors import Auto
from mssr_torch.models.markov import Links
from mssr_torch.models.mixture import MixtureSSR

Task = Literal["cluster", "impute", "classify"]


#: What latent classes may have of their own: nothing but their means, their noise too, or their covariances as well.
Variances = Literal["auto", "equal", "noise", "all"]


@dataclass(frozen=True)
class Study:
    """A model of latent classes. The first two are columns of the surfaces' covariates."""

    covariates: tuple[int, ...] = ()
    adjust_for: tuple[int, ...] = ()
    variances: Variances = "auto"


@dataclass(frozen=True)
class Goal:
    task: Task
    n_clusters: int | Auto | None = None
    template: MixtureSSR | None = None  # a blank model whose covariance to use, in place of the recipe's own
    chain: Links | None = None  # between successive dates, if clusters are to last
    may_forecast: bool = True
    study: Study | None = None  # if the user has asked for latent classes

    @property
    def given_clusters(self) -> int | None:
        """How many clusters there are to be, if that is settled."""
        return None if isinstance(self.n_clusters, str) else self.n_clusters
