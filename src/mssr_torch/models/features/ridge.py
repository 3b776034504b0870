"""Class scores by ridge regression of the labels on several views of a surface's features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.models.features.extractors import Extractor, Offer, Recovered
from mssr_torch.numerics import linalg
from mssr_torch.plain import EXTRA_STATE, decode, encode, state_of

# A Gaussian kernel's squared width, in total variances.
WIDTH = 1.5
# A feature that hardly varies is scaled as if it had this share of the median spread more.
SPREAD_FLOOR = 0.1
# Surfaces at a time, which bounds the memory of their features.
ROWS = 512


class View(nn.Module):
    """From a block of (n, f) features to (n, p) regressors: the scaled features, or their kernel with p landmarks.

    Attributes:
        centre, scale: (f,), which give the training features a total variance of one.
        landmarks: (p, f), scaled; empty for a linear view.
        coefficients: (p, classes).
    """

    centre: Tensor
    scale: Tensor
    landmarks: Tensor
    coefficients: Tensor

    def __init__(
        self, block: str, weight: float, centre: Tensor, scale: Tensor, landmarks: Tensor, coefficients: Tensor
    ) -> None:
        super().__init__()
        self.block = block
        self.weight = weight
        state = {"centre": centre, "scale": scale, "landmarks": landmarks, "coefficients": coefficients}
        for name, value in state.items():
            self.register_buffer(name, value)

    @classmethod
    def of(cls, offer: Offer, features: Tensor, landmarks: Tensor) -> "View":
        """For (n, f) training features, with those in the rows ``landmarks`` as a Gaussian kernel's."""
        centre = features.mean(0)
        spread = (features - centre).square_().mean(0).sqrt()
        scale = spread + SPREAD_FLOOR * spread.median() + 1e-4 if offer.rescale else torch.ones_like(spread)
        scale = scale * (spread / scale).norm().clamp(min=1e-3)
        chosen = features[landmarks] if offer.kernel == "gaussian" else features[:0]
        return cls(offer.block, offer.weight, centre, scale, (chosen - centre) / scale, features.new_empty(0))

    def scaled(self, blocks: Mapping[str, Tensor]) -> Tensor:
        return (blocks[self.block].to(self.centre) - self.centre).div_(self.scale)

    def kernel(self, first: Tensor, second: Tensor) -> Tensor:
        """(n, m) between two sets of scaled features."""
        inner = linalg.project(first, second)
        if not len(self.landmarks):
            return inner
        distances = inner.mul_(-2).add_(first.square().sum(1, keepdim=True)).add_(second.square().sum(1))
        return distances.div_(-WIDTH).exp_()

    def forward(self, blocks: Mapping[str, Tensor]) -> Tensor:
        scaled = self.scaled(blocks)
        return self.kernel(scaled, self.landmarks) if len(self.landmarks) else scaled


@dataclass(frozen=True)
class Solution:
    """A ridge regression with an intercept, and what leaves out any of s chosen rows without a new fit."""

    coefficients: Tensor  # (p, classes)
    intercept: Tensor  # (classes,)
    centre: Tensor  # (p,) of the regressors
    influence: Tensor  # (s, p) how a chosen row's target moves the coefficients
    errors: Tensor  # (s, classes) its target, less the prediction of the fit without it
    n_rows: int
    together: Tensor | None = None  # (s, s) True for chosen rows of one group, which are left out at once

    def left_out(self, regressors: Tensor) -> Tensor:
        """(s, classes) for other (s, p) regressors of the chosen rows, each by the fit without its row."""
        fitted = regressors.double() @ self.coefficients.double() + self.intercept
        if self.together is not None:
            leverages = linalg.project(regressors - self.centre, self.influence).double() + 1 / self.n_rows
            return fitted - (leverages * self.together) @ self.errors
        shares = (regressors - self.centre).mul_(self.influence)
        return fitted - (shares.sum(1, keepdim=True, dtype=torch.float64) + 1 / self.n_rows) * self.errors


class RidgeSystem:
    """For (n, p) regressors and (n, classes) targets: of n × n or of p × p, whichever is smaller.

    Args:
        parts: the regressors, in blocks of columns.
        is_kernel: for each block, whether it is the (n, n) kernel between the rows, and enters the system as it is.
        chosen: (s,) the rows that can be left out afterwards.
        groups: (s,) any groups of those rows. A row is then left out with its whole group.
    """

    def __init__(
        self,
        parts: Sequence[Tensor],
        is_kernel: Sequence[bool],
        targets: Tensor,
        chosen: Tensor,
        groups: Tensor | None = None,
    ) -> None:
        self.centre = torch.cat([part.mean(0) for part in parts])
        self.centred = [part - part.mean(0) for part in parts]
        self.is_kernel = is_kernel
        self.targets = targets
        self.chosen = chosen
        self.together = None if groups is None else groups[:, None] == groups
        self.is_dual = len(targets) <= len(self.centre)
        if self.is_dual:
            self.gram = targets.new_zeros(len(targets), len(targets))
            for part, is_own_gram in zip(self.centred, is_kernel, strict=True):
                if is_own_gram:
                    self.gram += part - part.mean(1, keepdim=True)
                else:
                    self.gram += linalg.project(part, part)
        else:
            side = torch.cat([part.T for part in self.centred])
            self.gram = linalg.project(side, side)
        residuals = targets - targets.mean(0)
        if self.is_dual:
            self.right = torch.cat([residuals, nn.functional.one_hot(chosen, len(targets)).T], 1)
        else:
            self.right = torch.cat([side @ residuals, side[:, chosen]], 1)
        self._solved = dict[float, tuple[Tensor, Tensor, Tensor]]()

    def _solve(self, penalty: float) -> tuple[Tensor, Tensor, Tensor]:
        """The system's factor L; L⁻¹ times the targets and the chosen rows; and (s, classes) those rows' ``errors``."""
        if penalty not in self._solved:
            system = self.gram.to(linalg.solving_type(self.gram, torch.tensor(penalty)), copy=True)
            system.diagonal().add_(penalty)
            factor = linalg.cholesky(system)
            white = torch.linalg.solve_triangular(factor, self.right.to(system), upper=False)
            of_targets, of_rows = white.tensor_split([self.targets.shape[1]], 1)
            fitted = of_rows.T @ of_targets
            if self.is_dual:
                residuals = penalty * fitted
            else:
                residuals = (self.targets - self.targets.mean(0))[self.chosen] - fitted
            errors = self._left_out_errors(residuals, of_rows, penalty)
            self._solved[penalty] = factor, white, errors.double()
        return self._solved[penalty]

    def _left_out_errors(self, residuals: Tensor, white_rows: Tensor, penalty: float) -> Tensor:
        """(I − H)⁻¹ times the (s, classes) residuals, where H is the hat matrix within each row or group."""
        if self.together is None:
            leverage = white_rows.square().sum(0)
            unexplained = penalty * leverage if self.is_dual else 1 - leverage
            return residuals / (unexplained - 1 / len(self.targets)).clamp(min=1e-9)[:, None]
        leverage = white_rows.double().T @ white_rows.double()
        identity = torch.eye(len(leverage), dtype=torch.float64)
        unexplained = penalty * leverage if self.is_dual else identity - leverage
        within = (unexplained - 1 / len(self.targets)) * self.together + 1e-9 * identity
        return torch.linalg.solve(within, residuals.double())

    def left_out(self, penalty: float) -> Tensor:
        """(s, classes) each chosen row's prediction by the fit without it."""
        return self.targets[self.chosen] - self._solve(penalty)[2]

    def solution(self, penalty: float) -> Solution:
        factor, white, errors = self._solve(penalty)
        rows = torch.linalg.solve_triangular(factor.T, white, upper=True).float().T
        if self.is_dual:
            rows = rows - rows.mean(1, keepdim=True)
            pairs = zip(self.centred, self.is_kernel, strict=True)
            rows = torch.cat(
                [rows if is_kernel else linalg.project(rows, part.T.contiguous()) for part, is_kernel in pairs], 1
            )
        coefficients, influence = rows.tensor_split([self.targets.shape[1]])
        intercept = self.targets.mean(0) - coefficients @ self.centre
        return Solution(
            coefficients.T, intercept, self.centre, influence.contiguous(), errors, len(self.targets), self.together
        )


class FeatureRidge(nn.Module):
    """From ``Recovered`` surfaces to (n, classes) fitted class indicators, times ``gain``.

    Attributes:
        intercept: (classes,).
        n_seen: how many surfaces it has learned from.
    """

    intercept: Tensor

    def __init__(
        self, extractor: Extractor, views: Sequence[View], intercept: Tensor, penalty: float, n_seen: int, gain: float
    ) -> None:
        super().__init__()
        self.extractor = extractor
        self.views: Any = nn.ModuleList(views)
        self.register_buffer("intercept", intercept)
        self.penalty = penalty
        self.n_seen = n_seen
        self.gain = gain

    def _regressors(self, surfaces: Recovered) -> list[Tensor]:
        blocks = self.extractor(surfaces, {view.block for view in self.views})
        return [view(blocks) for view in self.views]

    def _indicators(self, regressors: list[Tensor]) -> Tensor:
        terms = [own.double() @ view.coefficients.double() for view, own in zip(self.views, regressors, strict=True)]
        return torch.stack(terms).sum(0) + self.intercept

    def forward(self, surfaces: Recovered) -> Tensor:
        parts = linalg.chunks(len(surfaces.smooth), 1, ROWS)
        return self.gain * torch.cat([self._indicators(self._regressors(surfaces.take(rows))) for rows in parts])

    @torch.no_grad()
    def partial_fit(self, surfaces: Recovered, labels: Tensor) -> None:
        """Regress the errors on further surfaces, and take that step as far as their share of all goes."""
        for rows in linalg.chunks(len(labels), 1, ROWS):
            regressors = self._regressors(surfaces.take(rows))
            targets = nn.functional.one_hot(labels[rows], len(self.intercept)).to(self.intercept)
            errors = targets - self._indicators(regressors).to(targets)
            sizes = [own.square().sum(1).mean().clamp(min=1) for own in regressors]
            scales = [(view.weight / size).sqrt() for view, size in zip(self.views, sizes, strict=True)]
            joined = torch.cat([own * scale for own, scale in zip(regressors, scales, strict=True)], 1)
            system = linalg.project(joined, joined).double()
            system.diagonal().add_(self.penalty)
            self.n_seen += len(targets)
            step = joined.T @ torch.linalg.solve(system, errors.double()).to(joined) * len(targets) / self.n_seen
            parts = step.split([own.shape[1] for own in regressors])
            for view, part, scale in zip(self.views, parts, scales, strict=True):
                view.coefficients += scale * part

    def shares(self) -> dict[str, float]:
        """Each block's weight, the largest first."""
        totals = dict[str, float]()
        for view in self.views:
            totals[view.block] = totals.get(view.block, 0.0) + view.weight
        return dict(sorted(totals.items(), key=lambda item: -item[1]))

    def get_extra_state(self) -> Tensor:
        views = [(view.block, view.weight) for view in self.views]
        numbers = {"penalty": self.penalty, "n_seen": self.n_seen, "gain": self.gain}
        return encode({"extractor": self.extractor.outline(), "views": views, "numbers": numbers})

    def set_extra_state(self, state: Tensor) -> None:
        outline = decode(state)
        for view, (block, weight) in zip(self.views, outline["views"], strict=True):
            view.block = block
            view.weight = weight
        vars(self).update(outline["numbers"])

    @staticmethod
    def from_state(state: Mapping[str, Tensor]) -> "FeatureRidge":
        """The regression that gave this ``state_dict``."""
        outline = decode(state[EXTRA_STATE])
        extractor = Extractor.from_state(outline["extractor"], state_of(state, "extractor."))
        views = [
            View(block, weight, **state_of(state, f"views.{k}.")) for k, (block, weight) in enumerate(outline["views"])
        ]
        return FeatureRidge(extractor, views, state["intercept"], **outline["numbers"])
