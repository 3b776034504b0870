"""Small neural networks that regress the quantiles of a reading on what surrounds it."""

from mssr_torch.models.quantiles.columns import ColumnNetwork
from mssr_torch.models.quantiles.lags import LagNetwork
from mssr_torch.models.quantiles.network import Examples, QuantileNetwork

__all__ = ["ColumnNetwork", "Examples", "LagNetwork", "QuantileNetwork"]
