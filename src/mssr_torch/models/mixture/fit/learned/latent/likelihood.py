"""A growth mixture's log-likelihood for autograd: its exact maximum, and the errors that its curvature gives.

The likelihood sums over the classes, so the errors allow for the doubt about each subject's class.
"""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from mssr_torch.models.design import Design
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance.dense import MIN_NOISE
from mssr_torch.models.mixture.covariance.growth import growth_part
from mssr_torch.models.mixture.covariates import PRIOR_DEVIATION, CovariateEffects


class Likelihood:
    """The model's objective as a differentiable function of its free parameters, with class 0 as the reference.

    Attributes:
        start: the model's own parameters, by name.
    """

    def __init__(self, model: MixtureSSR) -> None:
        self.model = model
        self.part = growth_part(model)
        self.effects = model.effects or CovariateEffects(model.n_components, (), ()).to(model.means)
        odds = torch.cat([model.weights.log()[:, None], self.effects.log_odds], 1)
        n_noises = model.n_components if self.part.own_noise else int(self.part.learns_noise)
        distinct = self.part.matrices[[members[0] for members in self.part.sharing()]]
        spreads, axes = torch.linalg.eigh(distinct)
        # With the widest axes first, a singular covariance has its zeros in the last columns of its root.
        self.axes = axes.flip(2)
        self.lower = tuple(torch.tril_indices(*distinct.shape[1:]))
        self.start = {
            "odds": (odds - odds[0])[1:],
            "shifts": self.effects.shifts,
            "means": model.means,
            "log_noise": model.noise_variance[:n_noises].log(),
            "roots": torch.diag_embed(spreads.flip(1).clamp(min=1e-12).sqrt())[:, *self.lower],
        }

    def unpacked(self, vector: Tensor) -> tuple[Tensor, ...]:
        """(g, 1 + p) log odds, (q,) shifts, (g, d) means, (g,) noise variances, and (1 or g, d, d) roots of Σ."""
        parts = vector.split([own.numel() for own in self.start.values()])
        odds, shifts, means, log_noise, entries = map(Tensor.view_as, parts, self.start.values())
        noise = log_noise.exp().clamp(min=MIN_NOISE).expand(len(means)) if len(log_noise) else self.model.noise_variance
        roots = torch.zeros_like(self.axes)
        roots[:, *self.lower] = entries
        return torch.nn.functional.pad(odds, (0, 0, 1, 0)), shifts, means, noise, self.axes @ roots

    @property
    def vector(self) -> Tensor:
        return torch.cat([own.flatten() for own in self.start.values()])

    def log_prior(self, vector: Tensor) -> Tensor:
        odds, _, means, noise, roots = self.unpacked(vector)
        of_odds = -(odds[:, 1:] - odds[:, 1:].mean(0)).square().sum() / (2 * PRIOR_DEVIATION**2)
        return of_odds + self.part.log_prior_of(means, self.model.prior_means, noise, roots @ roots.mT)

    def joint(self, design: Design, vector: Tensor) -> Tensor:
        """(n, g) log π + log f. With Σ = LLᵀ, Woodbury's identity needs only the d × d matrix σ²I + LᵀSᵀSL."""
        odds, shifts, means, noise, roots = self.unpacked(vector)
        of_odds = of_shift = means.new_empty(len(design), 0)
        if self.model.effects is not None:
            of_odds, of_shift = self.effects.regressors(design)
        basis = design.matrix(design.site).expand(len(design), -1, -1)
        # The basis functions add up to one, so a shift of the values is one of every coefficient.
        residuals = design.values[:, None] - (means + (of_shift @ shifts)[:, None, None]) @ basis.mT
        inner = roots.mT @ (basis.mT @ basis)[:, None] @ roots
        factor = torch.linalg.cholesky(inner + torch.diag_embed(noise[:, None].expand_as(means)))
        explained = torch.linalg.solve_triangular(factor, roots.mT @ (residuals @ basis)[..., None], upper=False)
        distance = (residuals.square().sum(2) - explained.square().sum((2, 3))) / noise
        counts = design.counts[:, None]
        log_det = (counts - means.shape[1]) * noise.log() + 2 * factor.diagonal(0, 2, 3).log().sum(2)
        log_weights = (odds[:, 0] + of_odds @ odds[:, 1:].T).log_softmax(1)
        return log_weights - (distance + log_det + counts.double() * math.log(2 * math.pi)) / 2


@torch.enable_grad()
def maximised(model: MixtureSSR, design: Design) -> MixtureSSR:
    """A copy of a model without bounds, at the nearest maximum. BFGS finds it."""
    likelihood = Likelihood(model)

    def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        vector = model.means.new_tensor(point).requires_grad_()
        loss = -(likelihood.joint(design, vector).logsumexp(1).sum() + likelihood.log_prior(vector)) / len(design)
        return loss.item(), torch.autograd.grad(loss, vector)[0].cpu().numpy()

    start = likelihood.vector.cpu().numpy()
    best = scipy.optimize.minimize(loss_and_gradient, start, jac=True, method="BFGS", options={"gtol": 1e-6}).x
    odds, shifts, means, noise, roots = likelihood.unpacked(model.means.new_tensor(best))
    model = model.clone()
    model.weights.copy_(odds[:, 0].softmax(0))
    model.means.copy_(means)
    model.noise_variance.copy_(noise)
    growth_part(model).matrices.copy_(roots @ roots.mT + 1e-9 * torch.eye(means.shape[1]).to(means))
    if model.effects is not None:
        model.effects.log_odds.copy_(odds[:, 1:] - odds[:, 1:].mean(0))
        model.effects.shifts.copy_(shifts)
    return model


@torch.enable_grad()
def parameter_covariance(model: MixtureSSR, design: Design, n_subjects: int) -> Tensor:
    """The inverse observed information of a model that has learned from n subjects, of which the design has some.

    Its rows are those of the log odds, the shifts, the means and the log noise, as in ``Likelihood.start``. It is NaN
    where the fit is no maximum.
    """
    likelihood = Likelihood(model)

    def objective(vector: Tensor) -> Tensor:
        return n_subjects * likelihood.joint(design, vector).logsumexp(1).mean() + likelihood.log_prior(vector)

    information = -torch.autograd.functional.hessian(objective, likelihood.vector)
    size = len(information) - likelihood.start["roots"].numel()
    scale = information.diagonal().abs().clamp(min=1e-12).rsqrt()
    curvatures, axes = torch.linalg.eigh((scale[:, None] * information * scale).nan_to_num())
    root = scale[:, None] * axes * curvatures.clamp(min=1e-8).rsqrt()
    covariance = root[:size] @ root[:size].T
    return covariance if curvatures[0] > -0.01 else covariance * torch.nan
