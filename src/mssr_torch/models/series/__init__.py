"""What the Gaussian process and the autoregression share: one component, a node at every place, and related dates."""

import mssr_torch.models.quantiles
import mssr_torch.models.smoothing  # noqa: F401 (a blend may hold the candidates of these two)
from mssr_torch.models.series.model import MIN_NOISE, SeriesModel

__all__ = ["MIN_NOISE", "SeriesModel"]
