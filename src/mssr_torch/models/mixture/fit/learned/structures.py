"""What differs between the dense and the factor form of a learned covariance."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from mssr_torch.execution.batches import Batches
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.models.mixture.covariance import DenseCovariance, FactorCovariance
from mssr_torch.models.mixture.fit.learned.hyperparameters import Hyperparameters
from mssr_torch.models.mixture.fit.learned.kernel import Kernel
from mssr_torch.models.mixture.fit.splitting import posterior_features
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.batch import n_sites_read
from mssr_torch.training.result import Choices


class Structure(ABC):
    first_plan: Hyperparameters
    #: The values that the search may try. A single one is not searched.
    amplitudes: tuple[float, ...] = (1.0,)
    warps: tuple[float, ...] = (0.0,)
    nuggets: tuple[float, ...]
    min_tuning_surfaces: int
    #: How many times a pass of EM a new kernel costs, and how many times the usual budget the search gets.
    kernel_cost = 1
    search_share = 1.0
    #: Whether a quick screen rules out a surface's distant components, which makes many of them affordable.
    screened = False
    #: Whether components follow from the moments of their surfaces in closed form.
    has_moments = False

    def adjust_kernel(self, kernel: Kernel, points_each: int) -> Kernel:
        """The kernel to search from, given the one of highest likelihood."""
        return kernel

    def most_tuning_surfaces(self, blank: MixtureSSR, surfaces: Surfaces) -> int:
        """How many of these a search may use, however much time it has."""
        return len(surfaces)

    def can_resume(self, earlier: MixtureSSR, n_surfaces: int) -> bool:
        """Whether a model from the search is large enough to go on from."""
        return True

    @abstractmethod
    def initialise(self, model: MixtureSSR, data: Batches) -> None:
        """Prepare a model that holds just the kernel for EM."""

    @abstractmethod
    def describe(self, model: MixtureSSR, plan: Hyperparameters) -> Choices: ...

    def inflate(self, model: MixtureSSR, plan: Hyperparameters) -> MixtureSSR:
        """The model with the plan's warp and nugget, which make room for surfaces unlike those seen."""
        if plan == plan.uninflated():
            return model
        model = model.clone()
        model.noise_variance += plan.nugget
        return model


class Dense(Structure):
    first_plan = Hyperparameters()
    warps = (0.0, 0.05, 0.15, 0.4, 1.0, 2.5)
    nuggets = (0.0, 0.03, 0.1, 0.3, 0.8)
    min_tuning_surfaces = 600
    screened = True
    has_moments = True
    # Flat backgrounds drive the likelihood's noise to zero. The search can still go below this share of the variance.
    MIN_FIRST_NOISE = 0.03

    def adjust_kernel(self, kernel: Kernel, points_each: int) -> Kernel:
        if points_each > kernel.means.shape[1]:  # more points than nodes tell the noise apart
            return kernel
        return kernel._replace(noise=max(kernel.noise, self.MIN_FIRST_NOISE * float(kernel.deviation.square().mean())))

    def initialise(self, model: MixtureSSR, data: Batches) -> None:
        """The kernel itself will do."""

    def describe(self, model: MixtureSSR, plan: Hyperparameters) -> Choices:
        return {"warp": plan.warp}

    def inflate(self, model: MixtureSSR, plan: Hyperparameters) -> MixtureSSR:
        model = super().inflate(model, plan)
        if plan.warp:
            assert isinstance(model.covariance, DenseCovariance)
            model.covariance.warp(model.means, plan.warp)
        return model


class Factors(Structure):
    first_plan = Hyperparameters(strength=100.0, class_strength=math.inf)
    amplitudes = (0.12, 0.18, 0.25, 0.35, 0.5, 0.7, 1.0)
    nuggets = (0.0, 0.03, 0.1)
    min_tuning_surfaces = 100
    kernel_cost = 4  # every surface is factored anew
    search_share = 2.5
    MAX_FACTORS = 64
    # The starting factors come from about this many surfaces.
    PCA_SURFACES = 1500
    # A search's passes are quick only while each surface's factorisation stays in the default cache, which holds
    # this many numbers. A user's own budget must not change the fit.
    KEPT_NUMBERS = 70_000_000

    def most_tuning_surfaces(self, blank: MixtureSSR, surfaces: Surfaces) -> int:
        if int(surfaces.counts.min()) == n_sites_read(surfaces):  # they share one
            return len(surfaces)
        return max(self.min_tuning_surfaces, self.KEPT_NUMBERS // blank.footprint(int(surfaces.counts.max())))

    def _n_factors(self, n_surfaces: int) -> int:
        return min(self.MAX_FACTORS, max(1, n_surfaces // 2))

    def can_resume(self, earlier: MixtureSSR, n_surfaces: int) -> bool:
        return _factors(earlier).factors.shape[1] >= self._n_factors(n_surfaces)

    def initialise(self, model: MixtureSSR, data: Batches) -> None:
        """Start the factors at the principal components of the kriged surfaces."""
        parent, features = posterior_features(model, data)
        centred = (features - model.means.cpu()[parent])[:: 1 + len(features) // self.PCA_SURFACES].double()

        def principal_axes() -> Tensor:
            vectors = torch.linalg.eigh(centred @ centred.T).eigenvectors[:, -self._n_factors(data.n_surfaces) :]
            vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
            return vectors.T @ centred / math.sqrt(len(centred))

        _factors(model).set_factors(data.processes.once(principal_axes))

    def describe(self, model: MixtureSSR, plan: Hyperparameters) -> Choices:
        return {"factors": _factors(model).factors.shape[1]}


def _factors(model: MixtureSSR) -> FactorCovariance:
    assert isinstance(model.covariance, FactorCovariance)
    return model.covariance


STRUCTURES: dict[str, Structure] = {DenseCovariance.kind: Dense(), FactorCovariance.kind: Factors()}
