"""A fitted estimator as one torch module: everything between a tensor with gaps and the answer."""

from mssr_torch.predictors.base import Predictor, Resources
from mssr_torch.predictors.fills import FillPredictor
from mssr_torch.predictors.groups import GroupPredictor
from mssr_torch.predictors.scores import ScorePredictor

__all__ = ["FillPredictor", "GroupPredictor", "Predictor", "Resources", "ScorePredictor"]
