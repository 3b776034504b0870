"""What a recipe answers."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypedDict

from torch import Tensor

from mssr_torch.models.features import FeatureClassifier
from mssr_torch.selection.calibration import Calibration
from mssr_torch.selection.search import Searches
from mssr_torch.training.progress import Progress


class Choices(TypedDict, total=False):
    """An estimator's ``choices_``: what each ``"auto"`` became."""

    method: str
    reason: str
    weights: dict[str, float]  # each part's share in the answers
    forecast_weights: dict[str, float]  # the same in forecasts, over the first sixteen steps
    effects: dict[str, float]  # of one more unit of each covariate
    covariance: str
    basis: str
    nodes: list[int] | int
    n_components: list[int] | int  # of each class, if there are classes
    n_clusters: int
    runner_up: int  # the number of clusters that came second
    cut_by: str  # "features" or "values"
    shared_covariance: bool
    classes_differ_in: str
    noise: float
    kernel_range: float
    shrinkage: float
    class_shrinkage: float | Literal["pooled"]
    factors: int
    warp: float
    ensemble: int
    features: str  # which, the weightiest first
    warped_copies: int
    values: str  # the kind of each quantity
    scale: str
    time: bool
    terms: str
    cycles: list[float]  # their periods, in days
    trend: bool
    smoothing: float  # the strength of the Markov prior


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
