"""What ``condition`` returns, whichever the model."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.basis import Rows
from mssr_torch.errors import InputError, check_number
from mssr_torch.models.design import Design
from mssr_torch.models.units import Units
from mssr_torch.numerics.context import own_numerics


class Moments(NamedTuple):
    """Of n surfaces at q points, in standardised units."""

    mean: Tensor  # (n, q)
    variance: Tensor  # (n, q); empty unless it was asked for


def as_days(times: Any, n: int | None = None) -> Tensor | None:
    """(n,) float64 days from dates; numbers stay as they are."""
    if times is None:
        return None
    from mssr_torch.surfaces.dates import read_times  # which imports pandas

    days = torch.tensor(read_times(times).days, dtype=torch.float64)
    if n is not None and len(days) != n:
        raise InputError(f"times must be {n} dates or numbers, one for each surface, not {len(days)}")
    return days


def shortlist(joint: Tensor) -> Tensor:
    """(n, g) responsibilities from joint log densities, without those too small to be worth a solve."""
    responsibilities = joint.softmax(1)
    kept = responsibilities.where(responsibilities >= 1e-3 * responsibilities.amax(1, keepdim=True), 0)
    return kept / kept.sum(1, keepdim=True)


class Posterior(ABC):
    """What a model believes about n surfaces, given their readings.

    Points are (q, dim), with the channel as a last coordinate where there are channels. Results are in your units,
    with a row for each surface, or for each of ``times`` if you give any.

    Examples:
        >>> from mssr_torch import MixtureSSR, NodalBasisLayer, Surfaces
        >>> posterior = MixtureSSR(NodalBasisLayer((4, 4))).condition(Surfaces([[0.2, 0.3]], [1.0]))
        >>> posterior.std([[0.2, 0.3], [0.9, 0.9]]).shape
        torch.Size([1, 2])
    """

    def __init__(self, model: Units, design: Design, days: Tensor | None) -> None:
        self.units = model
        self.design = design
        self.days = days

    # In standardised units, at checked float64 points

    @abstractmethod
    def moments(self, points: Tensor, with_variance: bool = True, noise: bool = True) -> Moments:
        """The mean, and the variance of a new reading; without ``noise``, that of the surface."""

    @abstractmethod
    def draws(self, points: Tensor, n_draws: int, generator: torch.Generator | None, noise: bool = True) -> Tensor:
        """(n_draws, n, q) joint draws."""

    @abstractmethod
    def with_empty(self, days: Tensor) -> "Posterior":
        """The posterior of these surfaces, followed by one without readings at each of (k,) further times."""

    def scales(self, points: Tensor) -> Tensor:
        """(q,) the factor on b and on the noise at each place."""
        return self.design.values.new_ones(len(points))

    def is_new(self, points: Tensor) -> Tensor:
        """(q,) True at the places of which the model has no reading, and that no grid of its own covers."""
        return torch.zeros(len(points), dtype=torch.bool)

    def is_kriged(self, points: Tensor) -> Tensor:
        """(q,) True at those of them whose estimate comes from the stations around, and not from a node of its own."""
        return self.is_new(points)

    def kriging(self, points: Tensor) -> tuple[Tensor, Rows] | None:
        """(k, dim) stations, and the weights on them of each point's estimate, if that is kriged from any."""
        return None

    def spikes(self, points: Tensor) -> Tensor:
        """(n, q) True at the readings that were left out because their neighbours contradict them."""
        return torch.zeros(len(self.design), len(points), dtype=torch.bool)

    # In the user's units

    def _at(self, times: Any) -> tuple["Posterior", Tensor | slice]:
        """A posterior that has a surface at each of the times, and which of its surfaces those are."""
        wanted = as_days(times)
        if wanted is None:
            return self, slice(None)
        if self.days is None:
            raise InputError("to ask at other times, first give condition the surfaces' own times")
        lacking = wanted[~torch.isin(wanted, self.days)].unique()
        days, order = torch.cat([self.days, lacking]).sort(stable=True)
        return self.with_empty(lacking) if len(lacking) else self, order[torch.searchsorted(days, wanted)]

    @own_numerics()
    def mean(self, points: Any, times: Any = None) -> Tensor:
        """The estimate of each surface. On a logarithmic or square-root scale it is the median.

        Args:
            points: (q, dim) where.
            times: (k,) when: dates or numbers, like the surfaces' own. By default, those.

        Returns:
            (n, q), or (k, q) with ``times``.
        """
        points = self.units.checked_points(points)
        posterior, rows = self._at(times)
        return self.units.to_units(posterior.moments(points, with_variance=False).mean[rows], points)

    @own_numerics()
    def std(self, points: Any, times: Any = None, noise: bool = True) -> Tensor:
        """The standard deviation of a new reading.

        Args:
            points, times: as for ``mean``.
            noise: without it, the standard deviation of the surface itself.

        Returns:
            (n, q), or (k, q) with ``times``.
        """
        points = self.units.checked_points(points)
        posterior, rows = self._at(times)
        mean, variance = posterior.moments(points, noise=noise)
        return self.units.deviation(mean[rows], variance[rows].sqrt(), points)

    @own_numerics()
    def sample(
        self,
        points: Any,
        n_draws: int = 5,
        times: Any = None,
        generator: torch.Generator | None = None,
        noise: bool = True,
    ) -> Tensor:
        """Draws of new readings, each joint over the points, and over the dates of a series.

        Args:
            points, times, noise: as for ``std``.
            n_draws: how many.
            generator: the random stream; by default torch's own.

        Returns:
            (n_draws, n, q), or (n_draws, k, q) with ``times``.
        """
        check_number("n_draws", n_draws, whole=True, least=1)
        points = self.units.checked_points(points)
        posterior, rows = self._at(times)
        return self.units.to_units(posterior.draws(points, n_draws, generator, noise)[:, rows], points)
