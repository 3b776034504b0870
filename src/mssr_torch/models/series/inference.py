"""What the model of a series says about a stretch of it, in standardised units."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models.parameters import MixtureParameters
from mssr_torch.models.series.base import SeriesCovariance
from mssr_torch.models.series.conjugate import ConjugateGradients
from mssr_torch.models.series.spikes import find_spikes

# The share of a window, on each side, that is there only to inform the rest; and the most dates that this needs.
MARGIN_SHARE, MAX_MARGIN = 1 / 8, 128


class Window(NamedTuple):
    """Positions in a series that is sorted by time."""

    whole: slice
    core: slice  # within ``whole``


def series_part(model: MixtureParameters) -> SeriesCovariance:
    assert isinstance(model.covariance, SeriesCovariance)
    return model.covariance


def windows(n: int, size: int, related: bool = True) -> Iterator[Window]:
    """Overlapping windows of at most ``size`` dates, whose cores cover n."""
    margin = min(MAX_MARGIN, max(1, int(size * MARGIN_SHARE))) * related * (n > size)
    count = -(-(n - 2 * margin) // (size - 2 * margin))
    ends = [0, *(margin + k * (n - 2 * margin) // count for k in range(1, count)), n]
    for start, stop in zip(ends, ends[1:], strict=False):  # noqa: RUF007
        first = max(0, start - margin)
        yield Window(slice(first, min(n, stop + margin)), slice(start - first, stop - first))


def prior_mean(model: MixtureParameters, days: Tensor | None) -> Tensor:
    """β and its cycles: (n, d), or (1, d) without times."""
    part, mean = series_part(model), model.means[:1].float().cpu()
    return mean if days is None or not part.periods else mean + part.waves(days) @ part.cycles


class Posterior:
    """Of β + b at every node, given (n, d) values with NaN in the gaps, at (n,) rising times or none.

    Attributes:
        spikes: (n, d) the readings that their neighbours contradict, and that are therefore left out.
    """

    def __init__(self, model: MixtureParameters, values: Tensor, days: Tensor | None, screen: bool = True) -> None:
        part, noise = series_part(model), float(model.noise_variance[0])
        days = days if part.step is not None else None
        self.prior, values = prior_mean(model, days), values.float()
        self.spikes = (
            find_spikes(values - self.prior, part.geometry.positions, days is not None, part.geometry.channel)
            if screen
            else values.isinf()
        )
        self.anomalies = (values - self.prior).masked_fill(self.spikes, torch.nan)
        timeline, observed = part.timeline(days, self.anomalies), ~self.anomalies.isnan()
        if timeline.related:
            self.solver = part.solver(timeline, self.anomalies, noise)
        else:
            self.solver = ConjugateGradients(part.within_a_date(), noise, part.geometry, timeline, observed)

    def mean(self) -> Tensor:
        """(n, d)."""
        return self.prior + self.solver.mean(self.anomalies)

    def variance(self, nodes: Tensor) -> Tensor:
        """(n, k) of a new reading at (k,) nodes."""
        return self.solver.variance(nodes)

    def error_draw(self, generator: torch.Generator | None) -> Tensor:
        """(n, d) new readings less their mean: a prior draw, less what kriging makes of it (Matheron)."""
        effects, noise = self.solver.prior_draw(generator)
        unseen = noise.masked_fill(~self.anomalies.isnan(), 0)
        return effects - self.solver.mean(effects + noise) + unseen
