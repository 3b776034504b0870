"""What the covariates of a subject do to a mixture: they change its odds of each component, and shift its values."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from mssr_torch.errors import InputError
from mssr_torch.models.design import Design
from mssr_torch.models.statistics import Statistics

# The prior deviation of a log odds ratio for one deviation of a covariate. It only keeps separated classes finite.
PRIOR_DEVIATION = 10.0


class CovariateEffects(nn.Module):
    """For covariates x, the log weight of component i gains x·w_i, and every value gains x·γ.

    x is centred, so a mixture's own weights and means are those of a subject with average covariates. A subject that
    lacks a covariate counts as average in that part of the model, and so has no say in its coefficients.

    Args:
        covariates: the columns of the surfaces' covariates that change the weights.
        adjust_for: those that shift the values.

    Attributes:
        log_odds: w, (g, covariates), for one ``spread`` of each.
        shifts: γ, (adjust_for,), likewise, in standardised units.
        centre, spread: of both sets of columns, one after the other.
    """

    log_odds: Tensor
    shifts: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, n_components: int, covariates: Sequence[int], adjust_for: Sequence[int]) -> None:
        super().__init__()
        self.covariates = list(covariates)
        self.adjust_for = list(adjust_for)
        self.register_buffer("log_odds", torch.zeros(n_components, len(covariates)))
        self.register_buffer("shifts", torch.zeros(len(adjust_for)))
        self.register_buffer("centre", torch.zeros(len(covariates) + len(adjust_for)))
        self.register_buffer("spread", torch.ones_like(self.centre))

    def spec(self) -> dict[str, Any]:
        return {"covariates": self.covariates, "adjust_for": self.adjust_for}

    def select(self, index: Tensor) -> Self:
        """A copy for the components ``index``."""
        other = copy.deepcopy(self)
        other.log_odds = self.log_odds[index]
        return other

    def _columns(self, covariates: Tensor | None) -> Tensor:
        """(n, columns) float64, with NaN throughout a part of the model in which a subject lacks any."""
        columns = [*self.covariates, *self.adjust_for]
        if covariates is None or covariates.shape[1] <= max(columns):
            raise InputError(
                f"this model needs {max(columns) + 1} covariates for each surface, with NaN where one is not known"
            )
        parts = covariates[:, columns].double().tensor_split([len(self.covariates)], 1)
        return torch.cat([part.masked_fill(part.isnan().any(1, keepdim=True), torch.nan) for part in parts], 1)

    def standardise(self, covariates: Tensor | None) -> None:
        """Set ``centre`` and ``spread`` from (n, p) covariates."""
        columns = self._columns(covariates)
        centre = columns.nanmean(0)
        spread = (columns - centre).square().nanmean(0).sqrt()
        self.centre.copy_(centre.nan_to_num())
        self.spread.copy_(spread.where(spread > 0, 1))

    def regressors(self, design: Design) -> list[Tensor]:
        """The standardised (n, covariates) and (n, adjust_for)."""
        standardised = (self._columns(design.covariates) - self.centre) / self.spread
        return list(standardised.nan_to_num().tensor_split([len(self.covariates)], 1))

    def log_weights(self, weights: Tensor, design: Design) -> Tensor:
        """(n, g) float64, from the (g,) weights of an average subject."""
        return (weights.double().log() + self.regressors(design)[0] @ self.log_odds.double().T).log_softmax(1)

    def shift(self, design: Design) -> Tensor:
        """(n, 1) what each surface's values gain."""
        return (self.regressors(design)[1] @ self.shifts.double())[:, None].to(design.values.dtype)

    def adjusted(self, design: Design) -> Design:
        """The readings that these subjects would have given with average covariates."""
        return _lowered(design, self.shift(design)) if self.adjust_for else design

    # EM. Each part takes one Newton step on the expected log-likelihood.

    def statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        g, p = self.log_odds.shape
        q = len(self.shifts)
        of_odds = {"odds_score": (1 + p,), "odds_information": (1 + p, g, 1 + p)}
        return of_odds | {"shift_score": (q,), "shift_information": (q, q)}

    def expect(
        self, design: Design, prior: Tensor, posterior: Tensor, distances: Callable[[Design], Tensor], into: Statistics
    ) -> None:
        """Add the sums for an ``adjusted`` design, with (n, g) probabilities before and after its readings.

        Args:
            distances: gives the (n, g) squared Mahalanobis distances of a design.
        """
        of_odds, of_shift = self.regressors(design)
        x = nn.functional.pad(of_odds, (1, 0), value=1.0)
        covariance = torch.diag_embed(prior) - prior[:, :, None] * prior[:, None]
        into["odds_score"].add_((posterior - prior).T @ x)
        into["odds_information"].add_(torch.einsum("nij,nab->iajb", covariance, x[:, :, None] * x[:, None]))
        if self.adjust_for:
            # A distance is quadratic in the shift, so three of them give its slope and its curvature.
            below, here, above = distances(_lowered(design, -1)), distances(design), distances(_lowered(design, 1))
            into["shift_score"].add_((posterior * (below - above) / 4).T @ of_shift)
            curvature = posterior * ((below + above) / 2 - here)
            into["shift_information"].add_(torch.einsum("ni,na,nb->iab", curvature, of_shift, of_shift))

    def maximise(self, statistics: Statistics, weights: Tensor, rate: float) -> None:
        """Move the coefficients and the (g,) ``weights`` by that share of a step."""
        score = statistics["odds_score"].clone()
        score[:, 1:] -= self.log_odds / PRIOR_DEVIATION**2
        information = statistics["odds_information"].flatten(2).flatten(0, 1)
        ridge = torch.eye(len(information)).to(information) / PRIOR_DEVIATION**2
        step = torch.linalg.solve(information + ridge, score.flatten()).view_as(score)
        # Far from the optimum, a whole step could overshoot it.
        step = rate * step / step.abs().max().clamp(min=1)
        weights.copy_((weights.log() + step[:, 0]).softmax(0).clamp(min=1e-20))
        self.log_odds += step[:, 1:].to(self.log_odds)
        if self.adjust_for:
            inverse = torch.linalg.pinv(statistics["shift_information"].sum(0), hermitian=True)
            self.shifts += rate * (inverse @ statistics["shift_score"].sum(0)).to(self.shifts)

    def log_prior(self) -> float:
        return -0.5 * float(self.log_odds.square().sum()) / PRIOR_DEVIATION**2


def _lowered(design: Design, amount: Tensor | float) -> Design:
    values = (design.values - amount).where(design.site < design.n_sites, 0)
    return replace(design, values=values, _memos={})
