"""From a posterior to what the imputer returns: calibrated, in the user's units, and within the data's bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.predictors.windows import Question
from mssr_torch.selection.calibration import Calibration, at_points
from mssr_torch.selection.drift import shift
from mssr_torch.surfaces import Description, Source

# Draws are scaled within these limits. Beyond them the variances differ in fine detail, which a mean averages away.
RESCALING = 0.8, 1.3


class Fill(NamedTuple):
    """The layers of ``fill_by_row``'s result, in their order. Each is (k, q)."""

    mean: Tensor
    std: Tensor  # of a new reading
    spikes: Tensor  # 1 at a reading that was left out


@dataclass(frozen=True)
class Answers:
    """Posterior summaries at (q, dim) query points. Each method takes a posterior and its (k,) rows of the data.

    Attributes:
        about: the data's description, for its declared bounds.
        screened: (n, q) readings that were left out before conditioning, if any were.
        lead_spreads: (n, channels or 1) the factor on a forecast's standard deviation; NaN in the other rows.
        covariates: (q, covariates) at the points.
    """

    model: SurfaceModel
    calibration: Calibration
    about: Description
    clip: bool
    points: Tensor
    screened: Tensor | None = None
    lead_spreads: Tensor | None = None
    covariates: Tensor | None = None

    def _in_units(self, values: Tensor) -> Tensor:
        values = self.model.to_units(values, self.points)
        declared = list(zip(*(own.bounds for own in self.about.channels), strict=True)) or self.about.bounds
        for low, high in (self.calibration.get("range", declared), declared) if self.clip else ():
            values = values.clamp(at_points(low, self.points).to(values), at_points(high, self.points).to(values))
        return values

    def _spread(self, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, q) the calibrated factor on each standard deviation."""
        usual = self.calibration.get("spread", 1.0)
        on_empty_dates = at_points(self.calibration.get("empty_spread", usual), self.points)
        at_new_places = at_points(self.calibration.get("new_spread", 1.0), self.points)
        spread = torch.where(posterior.design.counts.cpu()[:, None] == 0, on_empty_dates, at_points(usual, self.points))
        if self.lead_spreads is not None:
            by_lead = self.lead_spreads[rows][:, self.points[:, -1].long() if self.model.basis.n_channels else [0]]
            spread = by_lead.where(~by_lead.isnan(), spread)
            at_new_places = at_new_places.fmax(by_lead)
        if (local := self.calibration.get("local_spread")) is not None:
            spread = spread * self.model.basis.locate(self.points)[0].apply(local.double().log()).exp()
        return torch.where(posterior.is_new(self.points), at_new_places, spread).to(self.model.means)

    def _shift(self, posterior: Posterior) -> Tensor | float:
        if self.covariates is None:
            return 0.0
        return shift(self.calibration["drift"], self.model, posterior, self.points, self.covariates).to(
            self.model.means
        )

    def _mean_and_std(self, posterior: Posterior, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised."""
        mean, variance = posterior.moments(self.points)
        return mean + self._shift(posterior), variance.sqrt() * self._spread(posterior, rows)

    def mean(self, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 1, q)."""
        mean = posterior.moments(self.points, with_variance=False).mean
        return self._in_units(mean + self._shift(posterior))[:, None]

    def spikes(self, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, q) True at the readings that were left out."""
        return posterior.spikes(self.points) if self.screened is None else self.screened[rows]

    def fill(self, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 3, q), as in ``Fill``."""
        mean, std = self._mean_and_std(posterior, rows)
        spikes = self.spikes(posterior, rows)
        return torch.stack(Fill(self._in_units(mean), self.model.deviation(mean, std, self.points), spikes.to(mean)), 1)

    def interval(self, reach: float, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 2, q) the ends, that many standard deviations from the mean on the model's scale."""
        mean, std = self._mean_and_std(posterior, rows)
        return self._in_units(torch.stack([mean - reach * std, mean + reach * std], 1))

    def draws(self, n_draws: int, generator: torch.Generator, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, n_draws, q)."""
        mean = posterior.moments(self.points, with_variance=False).mean
        errors = posterior.draws(self.points, n_draws, generator) - mean
        return self._in_units(mean + self._spread(posterior, rows) * errors).transpose(0, 1)

    def surfaces(self, n_draws: int, generator: torch.Generator, posterior: Posterior, rows: Tensor) -> Tensor:
        """``draws`` without the noise. It is the variances that were calibrated, so the draws are scaled to those."""
        mean, std = self._mean_and_std(posterior, rows)
        errors = posterior.draws(self.points, n_draws, generator, noise=False) - mean
        wanted = (std.square() - self.model.noise * posterior.scales(self.points) ** 2).clamp(min=0)
        is_gap = std > std.median()  # at the readings the variance is mostly the noise's, and says little
        scale = (wanted[is_gap].sum() / errors.square().mean(0)[is_gap].sum()).sqrt().nan_to_num(1.0).clamp(*RESCALING)
        return self._in_units(mean + scale * errors).transpose(0, 1)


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
        readings = self.source.take(rows).dense()[:, None].to(found.device)
        result = readings.new_full((*found.shape[:2], len(self.inside)), torch.nan)
        result[:, :, self.inside] = found.to(result)
        filled, others = result.tensor_split([self.n_filled], 1)
        return torch.cat([readings.where(~readings.isnan(), filled), others], 1)
