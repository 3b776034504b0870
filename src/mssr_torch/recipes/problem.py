"""What a recipe is asked, and what it answers."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypedDict

from torch import Tensor

from mssr_torch.errors import Auto
from mssr_torch.models.features import FeatureClassifier
from mssr_torch.models.markov import Links
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.selection.calibration import Calibration
from mssr_torch.surfaces import Description, Source
from mssr_torch.training.progress import Progress

Goal = Literal["cluster", "impute", "classify"]
#: For each search over the number of components, its name and the (number, criterion) pairs that it tried.
Searches = dict[str, list[tuple[int, float]]]
#: The one search whose criterion is better when higher.
SEPARATION = "separation of the two nearest clusters"


class Choices(TypedDict, total=False):
    """An estimator's ``choices_``: what each ``"auto"`` became."""

    method: str
    reason: str
    weights: dict[str, float]  # each part's share in the answers
    covariance: str
    basis: str
    nodes: list[int] | int
    n_components: list[int] | int  # of each class, if there are classes
    n_clusters: int
    runner_up: int  # the number of clusters that came second
    cut_by: str  # "features" or "values"
    shared_covariance: bool
    noise: float
    kernel_range: float
    shrinkage: float
    class_shrinkage: float | Literal["pooled"]
    factors: int
    warp: float
    ensemble: int
    features: str  # which, the weightiest first
    warped_copies: int
    scale: str
    time: bool
    terms: str
    cycles: list[float]  # their periods, in days
    trend: bool
    smoothing: float  # the strength of the Markov prior


@dataclass(frozen=True)
class Problem:
    source: Source
    labels: Tensor  # (n,) from 0, or -1 where unknown
    class_names: list[str]  # empty without classes
    goal: Goal
    n_clusters: int | Auto | None = None
    about: Description = field(default_factory=Description)
    template: MixtureSSR | None = None  # a blank model whose covariance to use, in place of the recipe's own
    chain: Links | None = None  # between successive dates, if clusters are to last

    @property
    def given_clusters(self) -> int | None:
        """How many clusters there are to be, if that is settled."""
        return None if isinstance(self.n_clusters, str) else self.n_clusters


@dataclass
class Result:
    model: Any  # a ``SurfaceModel`` of the recipe's own kind
    progress: Progress
    log_likelihood: float  # of the model as returned, per surface
    clusters: Tensor | None  # (n,) when clustering
    calibration: Calibration
    choices: Choices
    searches: Searches
    slopes: FeatureClassifier | None = None
    notes: list[str] = field(default_factory=list)  # what went unused, beyond what the plan foresaw

    def explained(self, method: str, reason: str) -> Self:
        """With the method, its reason and the weights first among the choices."""
        first: Choices = {"method": method, "reason": reason, "weights": {self.model.kind: 1.0}}
        return replace(self, choices=first | self.choices)
