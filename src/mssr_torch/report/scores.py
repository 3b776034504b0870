"""How good a result is."""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from mssr_torch.selection import baselines
from mssr_torch.surfaces.angles import nearest_turn

BASELINES = {
    "rmse_missing_linear_in_time": "linear interpolation in time",
    "rmse_missing_eof": "iterated EOF",
    "rmse_missing_mean_fill": "each point's mean",
    "rmse_missing_seasonal": "each point's seasonal fit",
}
FORECASTS = {"rmse_forecast_persistence": "persistence", "rmse_forecast_seasonal": "the seasonal mean"}
# Beyond this the baseline would cost a noticeable share of the run.
MAX_EOF_CELLS = 4_000_000
#: The quantiles by which a distribution is scored. The outer two make a 90% interval.
LEVELS = (0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95)


class Judged(NamedTuple):
    """m readings beside their predicted distributions, from the lowest mean to the highest."""

    truth: Tensor  # (m,)
    quantiles: Tensor  # (levels, m) at the ``LEVELS``

    @classmethod
    def of(cls, truth: Tensor, mean: Tensor, quantiles: Tensor, turn: float | None) -> "Judged":
        """With a ``turn`` they are angles, which are taken around their means."""
        if turn is not None:
            truth, quantiles = nearest_turn(truth, mean, turn), nearest_turn(quantiles, mean, turn)
        order = mean.argsort(stable=True)
        return cls(truth[order].double(), quantiles[:, order].double())

    def tenths(self) -> tuple["Judged", "Judged"]:
        """Those with the lowest tenth of the means, and those with the highest."""
        size = max(1, len(self.truth) // 10)
        return Judged(self.truth[:size], self.quantiles[:, :size]), Judged(
            self.truth[-size:], self.quantiles[:, -size:]
        )

    def coverage(self) -> float:
        return float(((self.quantiles[0] <= self.truth) & (self.truth <= self.quantiles[-1])).double().mean())

    def scores(self) -> dict[str, float]:
        """The coverage of 90% intervals, and the CRPS as twice the mean quantile loss."""
        misses = self.truth - self.quantiles
        crps = 2 * (misses * (torch.tensor(LEVELS)[:, None] - (misses < 0).double())).mean()
        low, high = (tenth.coverage() for tenth in self.tenths())
        return {"crps": float(crps), "coverage_90": self.coverage(), "coverage_90_low": low, "coverage_90_high": high}


def calibration_error(confidence: np.ndarray, correct: np.ndarray, bins: int = 15) -> float:
    """The expected calibration error: the mean gap between confidence and accuracy, over equal-width bins."""
    gaps = np.bincount(np.minimum((confidence * bins).astype(int), bins - 1), correct - confidence)
    return float(np.abs(gaps).sum() / len(correct))


def agreement(labels: np.ndarray, clusters: np.ndarray) -> dict[str, float]:
    """``accuracy`` under the best one-to-one matching of clusters to labels, ``nmi`` and ``ari``."""
    from sklearn.metrics.cluster import adjusted_rand_score, contingency_matrix, normalized_mutual_info_score

    table = contingency_matrix(labels, clusters)
    return {
        "accuracy": float(table[scipy.optimize.linear_sum_assignment(-table)].sum() / len(labels)),
        "nmi": float(normalized_mutual_info_score(labels, clusters)),
        "ari": float(adjusted_rand_score(labels, clusters)),
    }


def _baselines(shown: Tensor, target: Tensor, days: Tensor | None, cycle: float | None) -> dict[str, Tensor]:
    fills = {"rmse_missing_mean_fill": baselines.site_means(shown)}
    if days is not None:
        fills["rmse_missing_linear_in_time"] = baselines.linear_in_time(shown, days)
        if cycle is not None:
            fills["rmse_missing_seasonal"] = baselines.seasonal_fit(shown, days, cycle)
    if min(shown.shape) > 2 and shown.numel() <= MAX_EOF_CELLS:
        fills["rmse_missing_eof"] = baselines.iterated_eof(shown, target)
    return fills


def recovery(
    truth: Tensor,
    shown: Tensor,
    mean: Tensor,
    days: Tensor | None = None,
    turn: float | None = None,
    cycle: float | None = None,
) -> dict[str, float]:
    """Errors of (n, u) filled values at (n,) rising times or none, and of the baselines, if any were hidden.

    With a ``turn`` they are angles: the baselines fill their cosine and sine, and errors go the short way round.
    ``cycle`` is the length of the seasons, if the record has any.
    """
    known = ~truth.isnan() & ~mean.isnan()
    hidden = known & shown.isnan()
    if not hidden.any():
        return {}
    shown = shown.double()
    target = truth.double().where(hidden, torch.nan)
    if turn is None:
        fills = _baselines(shown, target, days, cycle)
    else:
        unit = turn / (2 * np.pi)
        cos, sin = (_baselines(wave(shown / unit), wave(target / unit), days, cycle) for wave in (torch.cos, torch.sin))
        fills = {key: nearest_turn(unit * torch.atan2(sin[key], cos[key]), target, turn) for key in cos}
        mean = nearest_turn(mean, truth, turn)
    error = (mean - truth).double()
    squares = {key: (fills[key] - target)[hidden].square().mean() for key in BASELINES if key in fills}
    scores = {"rmse_missing": error[hidden].square().mean().sqrt()}
    scores |= {key: square.sqrt() for key, square in squares.items()}
    scores |= {
        "mae_missing": error[hidden].abs().mean(),
        "mse": error[known].square().mean(),
        "mad": error[known].abs().mean(),
        "mse_missing": error[hidden].square().mean(),
        "mse_missing_mean_fill": squares["rmse_missing_mean_fill"],
    }
    return {name: float(value) for name, value in scores.items()}


def forecast_scores(truth: Tensor, mean: Tensor, persistence: Tensor, seasonal: Tensor) -> dict[str, float]:
    """Errors of (origins, leads, u) forecasts, where the truth is known."""
    known = ~truth.isnan()
    if not known.any():
        return {}
    estimates = dict(zip(("rmse_forecast", *FORECASTS), (mean, persistence, seasonal), strict=True))
    scores = {name: (own - truth)[known].square().mean().sqrt() for name, own in estimates.items()}
    scores["rmse_first_step"] = (mean - truth)[:, 0].square().nanmean().sqrt()
    return {name: float(value) for name, value in scores.items()}
