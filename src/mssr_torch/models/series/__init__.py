"""Random effects that persist: the covariance of b over nodes and times, and solvers for it."""

from mssr_torch.models.series.autoregression import Autoregression
from mssr_torch.models.series.base import SeriesCovariance
from mssr_torch.models.series.channels import Channels
from mssr_torch.models.series.kernels import TermSum

__all__ = ["Autoregression", "Channels", "SeriesCovariance", "TermSum"]
