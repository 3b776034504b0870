"""The isotropic E-step's work on surfaces that each have their own points."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mssr_torch.models.spectrum import Spectrum
from mssr_torch.numerics import native

# The kernels take components in multiples of the widest vector.
LANES = 16


def sweep(
    part: Spectrum, means: Tensor, effects: Tensor, noise: Tensor, log_priors: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Of b surfaces under c components with (c, d) means β and (c,) variances ξ² and σ².

    With R = z − Aβ, V = ξ²λ + σ² and Q = R / V, returns in float64 the (5, b, c) sums over the directions of RQ,
    log V, Q², λQ² and λ/V; and (c, d) Σ τ AᵀQ, where τ is the softmax of (b, c) ``log_priors`` − (RQ + log V) / 2.
    """
    b, r = part.values.shape
    c, d = means.shape
    scores = means.new_zeros(c, d, dtype=torch.float64)
    if len(part.directions) == b and native.available("sweep_isotropic", means, *part[:3], effects, noise):
        lanes = (pad(t, (0, -c % LANES), value=1).contiguous() for t in (means.T, effects, noise))
        given = (t.to(means.dtype).contiguous() for t in part[:3])
        sums = scores.new_empty(5, b, c)
        priors = None if log_priors is None else log_priors.double().contiguous()
        if native.call(
            "sweep_isotropic", means.dtype, b, r, d, c + -c % LANES, c, *given, *lanes, priors, sums, scores
        ):
            return sums, scores
    eigenvalues = part.eigenvalues[..., None]
    residual = part.values[..., None] - part.directions @ means.T
    variance = torch.addcmul(noise, effects, eigenvalues)
    ratios = residual / variance
    terms = residual * ratios, variance.log(), ratios.square(), ratios.square() * eigenvalues, eigenvalues / variance
    sums = torch.stack([term.sum(1).expand(b, c) for term in terms]).double()
    if log_priors is not None:
        share = (log_priors - (sums[0] + sums[1]) / 2).softmax(1).to(ratios.dtype)
        scores += (ratios * share[:, None]).flatten(0, 1).T @ part.directions.expand(b, r, d).flatten(0, 1)
    return sums, scores
