"""Covariance functions of coordinates. They are modules, and combine with ``+`` and ``*``."""

from mssr_torch.kernels.base import Constant, Kernel, Product, Separable, Sum
from mssr_torch.kernels.channels import Coregionalisation, Derivative
from mssr_torch.kernels.coordinates import Coordinates, Geometry, Timeline
from mssr_torch.kernels.empirical import Empirical
from mssr_torch.kernels.low_rank import LowRank
from mssr_torch.kernels.matern import Matern
from mssr_torch.kernels.white import White

__all__ = [
    "Constant",
    "Coordinates",
    "Coregionalisation",
    "Derivative",
    "Empirical",
    "Geometry",
    "Kernel",
    "LowRank",
    "Matern",
    "Product",
    "Separable",
    "Sum",
    "Timeline",
    "White",
]
