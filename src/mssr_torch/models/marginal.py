"""The distribution of a reading, given a model's Gaussian belief about it.

On the link's scale, a reading's quantile at the normal score z is

    mean + deviation · exp(spread(x)) · (shift(x) + residual(z)).

x holds the model's mean, the place's usual level and the log deviation. The three functions are piecewise linear, and
are fitted to held-out readings. The link's inverse, the bounds and rounding then make a possible value of it, so the
probability beyond a bound becomes an atom there. Every step rises with z, so joint normal draws keep their ranks: this
is a Gaussian copula. Without a ``Shape``, only the link, the bounds and rounding remain.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mssr_torch.models.link import Link
from mssr_torch.numerics import linalg
from mssr_torch.surfaces import Description

#: The normal scores at which ``residual`` has its knots. Beyond them it goes straight on.
SCORES = torch.tensor([-2.2, -1.645, -1.0, -0.5, 0.0, 0.5, 1.0, 1.645, 2.2], dtype=torch.float64)
#: Those over which a mean is summed.
QUADRATURE = torch.linspace(-3.9, 3.9, 27, dtype=torch.float64)


class Belief(NamedTuple):
    """What a model says of some readings, on the link's scale. All three have one shape."""

    mean: Tensor
    std: Tensor
    usual: Tensor  # the prior mean at that place and season

    @property
    def predictors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.mean, self.usual, self.std.log()


class Shape(NamedTuple):
    """The fitted functions. The first two are a constant, plus a rise between each two knots of each predictor."""

    knots: Tensor  # (predictors, k)
    shift: Tensor  # (1 + predictors · (k - 1),)
    spread: Tensor  # likewise
    residuals: Tensor  # at the ``SCORES``
    moves_mean: bool  # False where the model's own mean is as good
    gain: float = 1.0  # on the readings, so that the means add up to the held-out total
    spread_limits: tuple[float, float] = (-math.inf, math.inf)  # what held-out readings have shown of it


def ramps(belief: Belief, knots: Tensor) -> Iterator[Tensor]:
    """The regressors: a constant, and for each two knots a ramp from 0 to 1 between them."""
    yield torch.ones_like(belief.mean)
    for x, own in zip(belief.predictors, knots.tolist(), strict=True):
        for start, end in pairwise(own):
            yield ((x - start) / (end - start)).clamp(0, 1) if end > start else torch.zeros_like(x)


def piecewise_linear(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Through (k,) values at (k,) rising knots, and straight on beyond them."""
    knots, values = knots.to(x), values.to(x)
    piece = torch.bucketize(x.contiguous(), knots[1:-1])
    return values[piece] + (x - knots[piece]) * (values.diff() / knots.diff())[piece]


@dataclass(frozen=True)
class Marginal:
    """The distributions of some readings of one quantity. Results have the shape of the ``centre``.

    Attributes:
        centre, scale: on the link's scale. A quantile lies ``scale`` times the residual from the centre.
        own_mean: the model's, where that serves as the mean.
        quantity: gives the kind of value, and its bounds.
        bend: on the log scale. Above it, a reading grows in proportion to the residual, and not exponentially.
    """

    centre: Tensor
    scale: Tensor
    residuals: Tensor
    own_mean: Tensor | None
    link: Link
    quantity: Description
    bend: Tensor | None = None

    @classmethod
    def of(cls, belief: Belief, shape: Shape | None, link: Link, quantity: Description) -> "Marginal":
        """The belief's deviation has been calibrated by a factor already."""
        own_mean = None if needs_deviations(shape, link) else belief.mean
        if shape is None:
            return cls(belief.mean, belief.std, SCORES, own_mean, link, quantity)
        shift, spread = torch.zeros(2, *belief.mean.shape).to(belief.mean)
        for ramp, a, b in zip(ramps(belief, shape.knots), shape.shift.tolist(), shape.spread.tolist(), strict=True):
            shift = shift + a * ramp
            spread = spread + b * ramp
        scale = belief.std * spread.clamp(*shape.spread_limits).exp()
        centre = belief.mean + scale * shift
        # The gain mends the far tail. A precise estimate has none, so no centre moves far beside its deviation.
        stretch, offset = (1.0, math.log(shape.gain)) if link.name == "log" else (shape.gain**0.5, 0.0)
        centre = centre + ((stretch - 1) * centre + offset).clamp(-scale / 4, scale / 4)
        return cls(centre, stretch * scale, shape.residuals, own_mean, link, quantity)

    def zero_where(self, cells: Tensor) -> "Marginal":
        """With some cells surely at the lower bound."""
        own_mean = None if self.own_mean is None else self.own_mean.masked_fill(cells, 0)
        return replace(
            self,
            centre=self.centre.masked_fill(cells, -1e3),
            scale=self.scale.masked_fill(cells, 1e-9),
            own_mean=own_mean,
        )

    def bent_above(self, highest: Tensor) -> "Marginal":
        """With errors that add, and no longer multiply, above both the ``highest`` logs and twice the median.

        Nothing has shown that the log scale holds up there, and a wide lognormal's mean would lie in that tail.
        """
        return replace(self, bend=highest.maximum(self.centre + math.log(2)))

    def _bounded(self, values: Tensor) -> Tensor:
        low, high = self.quantity.bounds
        return values.clamp(low, high) if self.quantity.turn is None else low + (values - low) % (high - low)

    def _continuous(self, scores: Tensor) -> Tensor:
        linked = self.centre + self.scale * piecewise_linear(scores, SCORES, self.residuals)
        if self.bend is not None:
            linked = linked.minimum(self.bend) + (linked - self.bend).clamp(min=0).log1p()
        return self.link.inverse(linked)

    def at(self, scores: Tensor) -> Tensor:
        """The quantiles at normal scores, which broadcast against the readings."""
        values = self._continuous(scores)
        if (turn := self.quantity.turn) is not None:
            values = values.clamp(self.centre - 0.499 * turn, self.centre + 0.499 * turn)
        return self._bounded(values.round() if self.quantity.kind == "count" else values)

    def above(self, threshold: Tensor) -> Tensor:
        """The probability of a reading above the threshold."""
        low, high = self.quantity.bounds
        edge = threshold.floor() + 0.5 if self.quantity.kind == "count" else threshold
        linked = self.link(edge)
        if self.bend is not None:
            linked = linked.minimum(self.bend) + (linked - self.bend).clamp(min=0).expm1()
        scores = piecewise_linear((linked - self.centre) / self.scale, self.residuals, SCORES)
        return torch.special.ndtr(-scores).masked_fill(threshold < low, 1).masked_fill(threshold >= high, 0)

    def mean(self) -> Tensor:
        return self._summed()[0] if self.own_mean is None else self._bounded(self.own_mean)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation."""
        if (turn := self.quantity.turn) is not None:  # no angle is less known than one that could be anything
            return self.mean(), self.scale.clamp(max=turn / math.sqrt(12))
        if self.own_mean is None:
            return self._summed()
        if self.residuals is SCORES:
            return self.mean(), self.scale
        return self.mean(), self._summed()[1]

    def _summed(self) -> tuple[Tensor, Tensor]:
        """Both moments, by quadrature over the normal scores."""
        scores = QUADRATURE.to(self.centre)
        weights = (-scores.square() / 2).softmax(0)
        centres, scales = self.centre.reshape(-1, 1), self.scale.reshape(-1, 1)
        parts = [centres.new_empty(2, 0)]
        for cells in linalg.chunks(len(centres), len(scores), 2**18):
            bend = None if self.bend is None else self.bend.reshape(-1, 1)[cells]
            values = replace(self, centre=centres[cells], scale=scales[cells], bend=bend)._continuous(scores)
            if self.quantity.kind == "count":  # rounding averages out, except between 0 and 1
                values = values * ((values - 0.3) / 0.4).clamp(0, 1)
            values = self._bounded(values)
            mean = values @ weights
            parts.append(torch.stack([mean, ((values - mean[:, None]).square() @ weights).detach().sqrt()]))
        mean, std = torch.cat(parts, 1).view(2, *self.centre.shape)
        return self._bounded(mean), std


def needs_deviations(shape: Shape | None, link: Link) -> bool:
    """Whether the mean of a reading depends on the model's deviation, which costs more than its mean."""
    return link.name != "linear" or (shape is not None and shape.moves_mean)
