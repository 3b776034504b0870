"""What a paper reports of latent classes, as tables."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.inputs.subjects import Coding
from mssr_torch.models.mixture import MixtureSSR
from mssr_torch.predictors import GroupPredictor

Z_95 = 1.959964
# A log odds ratio whose error is larger, for one deviation of its covariate, is known only to be very large.
MAX_ERROR = 3.0
# A class with fewer subjects than this, by their summed probabilities, is empty.
MIN_MEMBERS = 2


@dataclass(frozen=True, repr=False)
class Summary:
    """The tables of a fit of latent classes. Printing it shows them all.

    Attributes:
        models: for each number of classes, the best fit's log-likelihood, BIC, ICL, entropy and class sizes, and how
            many of the starts that ran to the end reached it.
        classification: for the subjects that each class is given, their number and their mean probability of each.
        membership: for each class but 0, the odds ratio against class 0 for one more unit of each covariate.
        effects: the shift of the values for one more unit of each covariate of ``adjust_for``.
        doubts: why any of these numbers is missing.

    Examples:
        >>> from mssr_torch import SurfaceMixture
        >>> curves = np.random.default_rng(0).normal(size=(40, 6)) + 5 * (np.arange(40) < 10)[:, None]
        >>> SurfaceMixture(2).fit(curves).summary().models.sizes.tolist()
        ['40', '30, 10']
    """

    models: pd.DataFrame
    classification: pd.DataFrame
    membership: pd.DataFrame
    effects: pd.DataFrame
    doubts: list[str]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Give the tables that have any rows.

        Returns:
            Each by its name.
        """
        return {own.name: table for own in fields(self)[:-1] if len(table := getattr(self, own.name))}

    def __repr__(self) -> str:
        parts = [f"{name.capitalize()}\n{table.round(3).to_string()}" for name, table in self.tables().items()]
        return "\n\n".join([*parts, *(f"Note: {doubt}" for doubt in self.doubts)])


class Estimates:
    """A fit of latent classes, with the uncertainty of its parameters.

    Attributes:
        parts: where the log odds, the shifts, the means and the log noise stand in the ``covariance``.
    """

    def __init__(self, predictor: GroupPredictor) -> None:
        if "classes" not in predictor.calibration:
            raise AttributeError(
                "only a fit of latent classes has this. Curves with a few visits give one, and so does any fit with "
                "covariates or class_variances. partial_fit discards it"
            )
        self.record: dict[str, Any] = predictor.calibration["classes"]
        self.model = predictor.model.clone().cpu().double()
        self.coding = Coding(
            **predictor.calibration.get("coding", {"categories": {}, "covariates": [], "adjust_for": []})
        )
        self.covariance: Tensor = self.record["covariance"]
        self.converged = self.record["models"][self.g - 1]["converged"] and not self.covariance.isnan().any()
        self.covariates, self.adjust_for = (
            [self.coding.all_terms[k] for k in self.coding.columns(names)]
            for names in (self.coding.covariates, self.coding.adjust_for)
        )
        self.parts = np.cumsum(
            [(self.g - 1) * (1 + len(self.covariates)), len(self.adjust_for), self.model.means.numel()]
        ).tolist()
        variances = self.covariance.diagonal() if self.converged else self.covariance.diagonal() * torch.nan
        self.odds_errors, self.shift_errors, *_ = variances.sqrt().tensor_split(self.parts)
        self.is_empty = self.record["classification"].sum(0) < MIN_MEMBERS
        self.is_empty |= self.record["classification"].sum(1) == 0

    @property
    def g(self) -> int:
        return self.model.n_components

    def summary(self) -> Summary:
        membership, separating = self._membership()
        doubts = [f"class {k} is empty, so ask for fewer" for k in self.is_empty.nonzero()[:, 0].tolist()]
        doubts += [
            f"{name} separates class {k} from class 0, so its odds ratio cannot be estimated" for k, name in separating
        ]
        if not self.converged:
            doubts.append("the fit reached no maximum, so it has no errors: raise max_iter, or try fewer classes")
        return Summary(self._models(), self._classification(), membership, self._effects(), doubts)

    def _models(self) -> pd.DataFrame:
        table = pd.DataFrame(self.record["models"])
        table.index = pd.RangeIndex(1, len(table) + 1, name="classes")
        n = table.sizes.map(sum)
        total = table.pop("total_entropy")
        table.insert(3, "bic", table.parameters * np.log(n) - 2 * table.log_likelihood)
        table.insert(4, "icl", table.bic + 2 * total)
        table.insert(5, "entropy", (1 - total / (n * np.log(table.index))).where(table.index > 1, 1.0))
        return table.assign(sizes=[", ".join(map(str, own)) for own in table.sizes], chosen=table.index == self.g)

    def _classification(self) -> pd.DataFrame:
        sums = self.record["classification"]
        sizes = sums.sum(1)
        table = pd.DataFrame((sums / sizes[:, None]).numpy()).add_prefix("p_").rename_axis("cluster")
        table.insert(0, "subjects", sizes.round().long().numpy())
        table.insert(1, "share", (sizes / sizes.sum()).numpy())
        return table.assign(noise=(self.model.noise_variance.sqrt() * self.model.scale).numpy())

    def _membership(self) -> tuple[pd.DataFrame, list[tuple[int, str]]]:
        """With the classes and the covariates that separate them from the reference."""
        index = pd.MultiIndex.from_product([range(1, self.g), self.covariates], names=["cluster", "covariate"])
        estimates = errors = torch.empty(0)
        is_separated = torch.empty(0, dtype=torch.bool)
        if len(index) and (effects := self.model.effects) is not None:
            errors = self.odds_errors.view(self.g - 1, -1)[:, 1:]
            is_separated = (errors > MAX_ERROR) & ~self.is_empty[1:, None]
            spread = effects.spread[: len(self.covariates)]
            spread = torch.where(is_separated | self.is_empty[1:, None], torch.nan, spread)
            estimates = (effects.log_odds - effects.log_odds[0])[1:] / spread
            errors = errors / spread
        table = _with_intervals(estimates, errors, index)
        table.insert(2, "odds_ratio", np.exp(table.coefficient))
        table[["lower", "upper"]] = np.exp(table[["lower", "upper"]])
        return table, index[is_separated.flatten().numpy()].tolist()

    def _effects(self) -> pd.DataFrame:
        estimates = errors = torch.empty(0)
        if (effects := self.model.effects) is not None:
            unit = self.model.scale / effects.spread[len(self.covariates) :]
            estimates, errors = effects.shifts * unit, self.shift_errors * unit
        return _with_intervals(estimates, errors, pd.Index(self.adjust_for, name="covariate"))

    def mean_curves(self, points: Tensor) -> Tensor:
        """(3, g, q) each class's mean at (q, dim) points, for average covariates, and the ends of its 95% interval."""
        model = self.model
        basis = model.rows_at(points).dense(model.basis.n_nodes).double()
        of_means = self.covariance[self.parts[1] : self.parts[2], self.parts[1] : self.parts[2]]
        blocks = of_means.reshape(*model.means.shape, *model.means.shape)
        errors = torch.einsum("qa,kakb,qb->kq", basis, blocks, basis).sqrt()
        errors = errors.masked_fill(self.is_empty[:, None] | (not self.converged), torch.nan)
        layers = model.means @ basis.T + Z_95 * errors * torch.tensor([0, -1, 1])[:, None, None]
        layers[0] = model.means @ basis.T
        low, high = self.record["bounds"][:, basis.argmax(1)]
        return model.to_units(layers.clamp(low, high), points)

    def drawn_model(self, generator: torch.Generator) -> MixtureSSR:
        """With parameters drawn from their normal approximation. The covariances of the curves stay as they are."""
        model = self.model.clone()
        if not self.converged or self.is_empty.any():
            return model
        spreads, axes = torch.linalg.eigh(self.covariance)
        moves = axes @ (spreads.clamp(min=0).sqrt() * torch.randn(len(axes), generator=generator, dtype=axes.dtype))
        odds, shifts, means, log_noise = moves.tensor_split(self.parts)
        odds = torch.nn.functional.pad(odds.view(self.g - 1, 1 + len(self.covariates)), (0, 0, 1, 0))
        model.weights.copy_((model.weights.log() + odds[:, 0]).softmax(0))
        model.means += means.view_as(model.means)
        model.noise_variance *= log_noise.exp() if len(log_noise) else 1
        if model.effects is not None:
            model.effects.log_odds += odds[:, 1:]
            model.effects.shifts += shifts
        return model


def _with_intervals(estimates: Tensor, errors: Tensor, index: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame({"coefficient": estimates.flatten().numpy(), "std_error": errors.flatten().numpy()}, index)
    reach = Z_95 * table.std_error
    p_value = (table.coefficient / table.std_error).abs().map(lambda z: math.erfc(z / math.sqrt(2)))
    return table.assign(lower=table.coefficient - reach, upper=table.coefficient + reach, p_value=p_value)
