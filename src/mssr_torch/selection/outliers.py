"""An outlier score that means the same for surfaces with few points and with many.

Under a Gaussian, a surface's squared Mahalanobis distance over its m points is χ²_m / m, which narrows
as m grows. Real surfaces also differ in overall roughness, which does not narrow. A scaled F(m, ν)
distribution has both, and the score is −log₁₀ of its upper tail.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

from mssr_torch.execution.batches import Batches
from mssr_torch.models import SurfaceModel
from mssr_torch.models.design import Design

# Enough to fix two moments to a few percent.
CALIBRATION_SURFACES = 600
MAX_DEGREES_OF_FREEDOM = 1e4
#: The scale and ν of a Gaussian.
UNCALIBRATED = 1.0, MAX_DEGREES_OF_FREEDOM


def misfit(model: SurfaceModel, design: Design) -> Tensor:
    """(n, 2) each surface's squared distance under its likeliest component, and its number of points."""
    distance = model.score(design, exact=False)[1]
    return torch.stack([distance.clamp(min=0), design.counts], 1)


def calibrate(model: SurfaceModel, ordinary: Batches) -> list[float]:
    """The scale and ν that match the mean and variance of log(distance / m) among ordinary surfaces."""
    step = 1 + ordinary.n_surfaces // CALIBRATION_SURFACES
    ordinary = ordinary.every(step).without_classes()
    return calibrate_misfits(ordinary.map(lambda block: misfit(model, block.design)))


def calibrate_misfits(misfits: Tensor) -> list[float]:
    """``calibrate``, from the ordinary surfaces' (n, 2) ``misfit``."""
    distance, m = misfits[misfits[:, 1] > 0].numpy().T
    if len(m) < 20 or not (distance > 1e-9).all():
        return list(UNCALIBRATED)
    logs = np.log(distance / 2) - scipy.special.digamma(m / 2)
    excess = logs.var() - scipy.special.polygamma(1, m / 2).mean()
    half = MAX_DEGREES_OF_FREEDOM / 2
    if excess > scipy.special.polygamma(1, half):
        half = scipy.optimize.brentq(lambda h: scipy.special.polygamma(1, h) - excess, 1e-3, half)
    return [float(np.exp(logs.mean() + scipy.special.digamma(half)) / half), float(2 * half)]


def score(misfits: Tensor, scale: float, degrees_of_freedom: float) -> np.ndarray:
    """(n,) −log₁₀ of the chance that an ordinary surface fits as badly. No points scores 0."""
    distance, m = misfits.numpy().T
    ratio = distance / np.maximum(m, 1) / scale
    tail = scipy.special.fdtrc(np.maximum(m, 1), degrees_of_freedom, ratio)
    # Past the smallest float, the ratio itself keeps the order.
    return np.abs(np.log10(np.maximum(tail, 1e-300))) + np.where(tail < 1e-300, np.log1p(ratio), 0)
