"""From a posterior to what the imputer returns: calibrated, in the user's units, and within the data's bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.estimators.windows import Question
from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.selection.calibration import Calibration, at_points
from mssr_torch.surfaces import Description, Source


class Fill(NamedTuple):
    """The layers of ``fill_by_row``'s result, in their order. Each is (k, q)."""

    mean: Tensor
    std: Tensor  # of a new reading
    spikes: Tensor  # 1 at a reading that was left out


@dataclass(frozen=True)
class Answers:
    """Questions to a posterior at (q, dim) points. Each takes it with the (k,) rows that it is of.

    Attributes:
        about: the data's description, for its declared bounds.
        screened: (n, q) readings that were left out before conditioning, if any were.
    """

    model: SurfaceModel
    calibration: Calibration
    about: Description
    clip: bool
    points: Tensor
    screened: Tensor | None = None

    def _in_units(self, values: Tensor) -> Tensor:
        values = self.model.to_units(values, self.points)
        declared = list(zip(*(own.bounds for own in self.about.channels), strict=True)) or self.about.bounds
        for low, high in (self.calibration["range"], declared) if self.clip else ():
            values = values.clamp(at_points(low, self.points).to(values), at_points(high, self.points).to(values))
        return values

    def _spread(self, posterior: Posterior) -> Tensor:
        """(k, q) the calibrated factor on each standard deviation."""
        usual = self.calibration.get("spread", 1.0)
        on_empty_dates = at_points(self.calibration.get("empty_spread", usual), self.points)
        at_new_places = at_points(self.calibration.get("new_spread", 1.0), self.points)
        spread = torch.where(posterior.design.counts[:, None] == 0, on_empty_dates, at_points(usual, self.points))
        return torch.where(posterior.is_new(self.points), at_new_places, spread).to(self.model.means)

    def _mean_and_std(self, posterior: Posterior) -> tuple[Tensor, Tensor]:
        """Standardised."""
        mean, variance = posterior.moments(self.points)
        return mean, variance.sqrt() * self._spread(posterior)

    def mean(self, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 1, q)."""
        return self._in_units(posterior.moments(self.points, with_variance=False).mean)[:, None]

    def fill(self, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 3, q), as in ``Fill``."""
        mean, std = self._mean_and_std(posterior)
        spikes = posterior.spikes(self.points) if self.screened is None else self.screened[rows]
        return torch.stack(Fill(self._in_units(mean), self.model.deviation(mean, std, self.points), spikes.to(mean)), 1)

    def interval(self, reach: float, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 2, q) the ends, that many standard deviations from the mean on the model's scale."""
        mean, std = self._mean_and_std(posterior)
        return self._in_units(torch.stack([mean - reach * std, mean + reach * std], 1))

    def draws(self, n_draws: int, generator: torch.Generator, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, n_draws, q)."""
        mean = posterior.moments(self.points, with_variance=False).mean
        errors = posterior.draws(self.points, n_draws, generator) - mean
        return self._in_units(mean + self._spread(posterior) * errors).transpose(0, 1)


@dataclass(frozen=True)
class AtSites:
    """A question's answers at all of a source's sites, with NaN at those that are not ``inside`` the model's domain.

    Attributes:
        n_filled: so many of the first layers keep the source's own readings.
    """

    question: Question
    source: Source
    inside: Tensor
    n_filled: int

    def __call__(self, posterior: Posterior, rows: Tensor) -> Tensor:
        found = self.question(posterior, rows)
        readings = self.source.take(rows).dense()[:, None]
        result = readings.new_full((*found.shape[:2], len(self.inside)), torch.nan)
        result[:, :, self.inside] = found.to(result)
        result[:, : self.n_filled] = readings.where(~readings.isnan(), result[:, : self.n_filled])
        return result
