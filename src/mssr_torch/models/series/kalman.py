"""Kalman's filter and smoother for x_t = A x_{t−1} + η_t, whose first k entries are read with noise e_t."""

from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models import linalg


class StateSpace(NamedTuple):
    """η_t ~ N(0, w_t Q) and e_t ~ N(0, σ² I), with a scale w_t that is given for each step."""

    transition: Tensor  # A, (s, s)
    innovation: Tensor  # Q
    start: Tensor  # the covariance of the first state
    noise: float


class Smoothed(NamedTuple):
    """Of b segments of n steps. The sums are over all steps that have a predecessor, each divided by its scale."""

    mean: Tensor  # (n, b, k) of the entries that are read
    variance: Tensor  # (n, b, k)
    distance: Tensor  # (b,) the squared Mahalanobis distance of a segment's readings
    log_det: Tensor  # (b,)
    energy: Tensor  # (n, b) η̂ᵀQ⁺η̂
    seen: Tensor  # (n, b) how many of η's degrees of freedom the readings determine
    states: Tensor  # Σ E[x_{t−1} x_{t−1}ᵀ]
    cross: Tensor  # Σ E[η_t x_{t−1}ᵀ]
    shocks: Tensor  # Σ E[η_t η_tᵀ]
    errors: Tensor  # Σ E[e²] over the readings


def smooth(model: StateSpace, values: Tensor, scales: Tensor) -> Smoothed:
    """From (n, b, k) values with NaN in the gaps, and (n, b) scales.

    The backward pass is de Jong's, in r and N, which factors nothing (Durbin and Koopman 2012, section 4.4).
    """
    (n, b, k), (transition, innovation, start, noise) = values.shape, model
    present, values = (~values.isnan()).to(values.dtype), values.nan_to_num()
    s = len(transition)
    mean, covariance, steps = values.new_zeros(b, s), start.expand(b, s, s), []
    distance, log_det = (torch.zeros(b, dtype=torch.float64) for _ in range(2))
    for t in range(n):
        if t:
            mean = mean @ transition.T
            covariance = (transition @ covariance @ transition.T).addcmul_(innovation, scales[t, :, None, None])
        pairs = present[t, :, :, None] * present[t, :, None]
        total = covariance[:, :k, :k] * pairs
        total.diagonal(dim1=1, dim2=2).add_(1 + present[t] * (noise - 1))
        whitener, miss = linalg.whitener(total), (values[t] - mean[:, :k]) * present[t]
        precision = (whitener.mT @ whitener).mul_(pairs)
        score, gain = linalg.times(precision, miss), covariance[:, :, :k] @ precision
        distance, log_det = distance + (score * miss).sum(1), log_det - linalg.log_determinant(whitener)
        mean = mean + linalg.times(gain, miss)
        covariance = torch.baddbmm(covariance, gain, covariance[:, :k], alpha=-1)
        covariance = (covariance + covariance.mT).mul_(0.5)
        steps.append((mean, covariance, precision, score, gain))

    means, variances, energy, seen = (
        torch.empty_like(values),
        torch.empty_like(values),
        *torch.zeros(2, n, b).to(values),
    )
    states, cross, shocks = torch.zeros(3, s, s, dtype=torch.float64)
    r, information = values.new_zeros(b, s), values.new_zeros(b, s, s)
    for t in reversed(range(n)):  # r and N = information concern the state at t + 1
        mean, covariance, precision, score, gain = steps.pop()
        pulled, turned = r @ transition, information @ transition
        behind, lagged = turned.mT @ transition, turned @ covariance
        mean = mean + linalg.times(covariance, pulled)
        covariance = torch.baddbmm(covariance, covariance @ transition.T, lagged, alpha=-1)
        means[t], variances[t] = mean[:, :k], covariance.diagonal(dim1=1, dim2=2)[:, :k]
        if t + 1 < n:
            w = scales[t + 1]
            energy[t + 1] = w**2 * (r @ innovation * r).sum(1)
            seen[t + 1] = w * (information * innovation).sum((1, 2))
            states += (mean.T / w) @ mean + (covariance / w[:, None, None]).sum(0)
            cross += r.T @ mean - lagged.sum(0)
            shocks += (r.T * w) @ r - (information * w[:, None, None]).sum(0)
        r, information = pulled, behind
        r[:, :k] += score - linalg.times(gain.mT, pulled)
        information[:, :, :k] -= information @ gain
        information[:, :k] -= gain.mT @ information
        information[:, :k, :k] += precision
    q, errors = innovation.double(), (((values - means).square() + variances) * present).sum(dtype=torch.float64)
    return Smoothed(
        means, variances, distance, log_det, energy, seen, states, q @ cross, (n - 1) * b * q + q @ shocks @ q, errors
    )
