"""Vector autoregressions: of a few stations over many evenly spaced dates, and of the channels along curves."""

from mssr_torch.models.autoregression.curves import CurveAutoregression
from mssr_torch.models.autoregression.model import Autoregression

__all__ = ["Autoregression", "CurveAutoregression"]
