"""Kalman's filter and smoother for x_t = A x_{t−1} + η_t, whose first k entries are read with noise e_t."""

from functools import partial
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from mssr_torch.numerics import linalg, native

#: How much of ``Smoothed`` to compute: what gives the volatility; the states; or those and the sums for EM.
Wanted = Literal["volatility", "states", "sums"]


class StateSpace(NamedTuple):
    """η_t ~ N(0, w_t Q) and e_t ~ N(0, σ² I), with a volatility w_t that is given for each step."""

    transition: Tensor  # A, (s, s)
    innovation: Tensor  # Q
    start: Tensor  # the covariance of the first state
    noise: float


class Smoothed(NamedTuple):
    """Of b segments of n steps. The sums are over all steps that have a predecessor, each divided by its w_t."""

    mean: Tensor  # (n, b, k) of the entries that are read
    variance: Tensor  # (n, b, k)
    distance: Tensor  # (b,) the squared Mahalanobis distance of a segment's readings
    log_det: Tensor  # (b,)
    squared_innovation: Tensor  # (n, b) η̂ᵀQ⁺η̂
    degrees_of_freedom: Tensor  # (n, b) how many of η's the readings determine
    states: Tensor  # Σ E[x_{t−1} x_{t−1}ᵀ]
    cross: Tensor  # Σ E[η_t x_{t−1}ᵀ]
    innovations: Tensor  # Σ E[η_t η_tᵀ]
    errors: Tensor  # Σ E[e²] over the readings


class _Filtered(NamedTuple):
    """One step of b segments, given the readings up to it."""

    mean: Tensor  # (b, s)
    covariance: Tensor  # (b, s, s)
    precision: Tensor  # (b, k, k) F⁻¹, of the forecast's error v
    score: Tensor  # (b, k) F⁻¹v
    gain: Tensor  # (b, s, k)


class _Passed(NamedTuple):
    """What the two passes give: the first fields of ``Smoothed``, and its three sums without their factors Q."""

    mean: Tensor
    variance: Tensor
    distance: Tensor
    log_det: Tensor
    squared_innovation: Tensor
    degrees_of_freedom: Tensor
    sums: Tensor  # (3, s, s)

    @classmethod
    def zeros(cls, values: Tensor, s: int) -> "_Passed":
        n, b, k = values.shape
        by_node = [values.new_zeros(n, b, k) for _ in range(2)]
        by_segment = torch.zeros(2, b, dtype=torch.float64)
        sums = torch.zeros(3, s, s, dtype=torch.float64)
        return cls._make([*by_node, *by_segment, *values.new_zeros(2, n, b), sums])


def smooth(model: StateSpace, values: Tensor, volatility: Tensor, wanted: Wanted = "sums") -> Smoothed:
    """From (n, b, k) values with NaN in the gaps, and (n, b) w_t."""
    found = _passes_in_c(model, values, volatility, wanted) or _passes(model, values, volatility, wanted)
    n, b, _ = values.shape
    states, cross, innovations = found.sums
    q = model.innovation.double()
    errors = ((values - found.mean).square() + found.variance).nansum(dtype=torch.float64)
    return Smoothed._make([*found[:-1], states, q @ cross, (n - 1) * b * q + q @ innovations @ q, errors])


def draw(model: StateSpace, k: int, volatility: Tensor, generator: torch.Generator | None) -> Tensor:
    """(n, b, k) draws of the entries that are read, without their noise, under (n, b) w_t."""
    n, b = volatility.shape
    normal = partial(torch.randn, generator=generator, dtype=model.start.dtype)
    states = model.start.new_zeros(n, b, len(model.start))
    states[..., :k] = normal(n, b, k) @ linalg.cholesky(model.innovation[:k, :k]).T * volatility[..., None].sqrt()
    states[0] = normal(b, len(model.start)) @ linalg.cholesky(model.start).T
    for t in range(1, n):
        states[t].addmm_(states[t - 1], model.transition.T)
    return states[..., :k]


def _passes_in_c(model: StateSpace, values: Tensor, volatility: Tensor, wanted: Wanted) -> _Passed | None:
    if not native.available("smooth", values, volatility, *model[:3]):
        return None
    s = len(model.transition)
    found = _Passed.zeros(values, s)
    given = [own.to(values).contiguous() for own in (*model[:3], values.new_tensor(model.noise), values, volatility)]
    extent = get_args(Wanted).index(wanted)
    return found if native.call("smooth", values.dtype, *values.shape, s, extent, *given, *found) else None


def _congruent(symmetric: Tensor, matrix: Tensor) -> Tensor:
    """MᵀS M for a batch of S, as two large products in place of many small ones."""
    return (symmetric @ matrix).mT.contiguous() @ matrix


def _filter(model: StateSpace, values: Tensor, volatility: Tensor) -> tuple[list[_Filtered], Tensor, Tensor]:
    """Every step, and each segment's squared distance and log determinant."""
    n, b, k = values.shape
    transition, innovation, start, noise = model
    present = (~values.isnan()).to(values.dtype)
    values = values.nan_to_num()
    mean = values.new_zeros(b, len(transition))
    covariance = start.expand(b, -1, -1)
    distance = torch.zeros(b, dtype=torch.float64)
    log_det = torch.zeros_like(distance)
    identity = torch.eye(k, dtype=values.dtype)
    steps = []
    for t in range(n):
        # Forecast.
        if t > 0:
            mean = mean @ transition.T
            covariance = _congruent(covariance, transition.T).addcmul_(innovation, volatility[t, :, None, None])

        # The forecast's error at the readings, and its precision. A gap gets a row of the identity, and then zeros.
        pairs = present[t, :, :, None] * present[t, :, None]
        total = covariance[:, :k, :k] * pairs
        total.diagonal(dim1=1, dim2=2).add_(1 + present[t] * (noise - 1))
        whitener = torch.linalg.solve_triangular(linalg.cholesky(total), identity, upper=False)
        precision = (whitener.mT @ whitener).mul_(pairs)
        error = (values[t] - mean[:, :k]) * present[t]
        score = linalg.times(precision, error)
        distance += (score * error).sum(1)
        log_det -= linalg.log_determinant(whitener)

        # Update.
        gain = covariance[:, :, :k] @ precision
        mean = mean + linalg.times(gain, error)
        covariance = torch.baddbmm(covariance, gain, covariance[:, :k], alpha=-1)
        covariance = (covariance + covariance.mT).mul_(0.5)
        steps.append(_Filtered(mean, covariance, precision, score, gain))
    return steps, distance, log_det


def _passes(model: StateSpace, values: Tensor, volatility: Tensor, wanted: Wanted) -> _Passed:
    """The backward pass is de Jong's, in r and N, which factors nothing (Durbin and Koopman 2012, section 4.4)."""
    steps, distance, log_det = _filter(model, values, volatility)
    n, b, k = values.shape
    transition = model.transition
    s = len(transition)
    found = _Passed.zeros(values, s)._replace(distance=distance, log_det=log_det)
    states, cross, innovations = found.sums

    # r and N say what the later readings tell of the state at t + 1.
    r = values.new_zeros(b, s)
    information = values.new_zeros(b, s, s)
    for t in reversed(range(n)):
        step = steps.pop()

        # Carry them back through A, and correct the filtered state.
        r_back = r @ transition
        half_back = information @ transition
        if wanted != "volatility":
            lagged = half_back @ step.covariance
            mean = step.mean + linalg.times(step.covariance, r_back)
            covariance = torch.baddbmm(step.covariance, step.covariance @ transition.T, lagged, alpha=-1)
            found.mean[t] = mean[:, :k]
            found.variance[t] = covariance.diagonal(dim1=1, dim2=2)[:, :k]

        # The innovation into the next step, η̂ = w Q r. In the sums, Q is multiplied in at the end.
        if wanted == "volatility" and t + 1 < n:
            w = volatility[t + 1]
            found.squared_innovation[t + 1] = w**2 * (r @ model.innovation * r).sum(1)
            found.degrees_of_freedom[t + 1] = w * (information * model.innovation).sum((1, 2))
        if wanted == "sums" and t + 1 < n:
            w = volatility[t + 1]
            states += (mean.T / w) @ mean + (covariance / w[:, None, None]).sum(0)
            cross += r.T @ mean - lagged.sum(0)
            innovations += (r.T * w) @ r - (information * w[:, None, None]).sum(0)

        # Add this step's readings.
        r = r_back
        r[:, :k] += step.score - linalg.times(step.gain.mT, r)
        information = half_back.mT.contiguous() @ transition
        information[:, :, :k] -= information @ step.gain
        information[:, :k] -= step.gain.mT @ information
        information[:, :k, :k] += step.precision
    return found
