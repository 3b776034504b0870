"""The predictor's last layer: from a posterior to the distributions of the readings, and what is asked of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.models import Posterior, SurfaceModel
from mssr_torch.models.effects import effect_at
from mssr_torch.models.marginal import Belief, Marginal, Shape, needs_deviations
from mssr_torch.predictors import totals
from mssr_torch.predictors.new_stations import own_offsets
from mssr_torch.predictors.windows import Question
from mssr_torch.selection import drift
from mssr_torch.selection.calibration import Calibration, adjustment_for, at_leads
from mssr_torch.selection.calibration import Question as Kind
from mssr_torch.selection.closed import is_closed
from mssr_torch.selection.nearby import with_nearby
from mssr_torch.surfaces import Description, Source
from mssr_torch.surfaces.angles import direction, first_waves, nearest_turn, wave_points
from mssr_torch.surfaces.channels import channel_numbers

# Where many draws show that their variance is not the model's stated one, they are scaled within these limits.
RESCALING = 0.8, 1.3


class Fill(NamedTuple):
    """The first layers of ``fill_by_row``'s result, in their order. Each is (k, q), and any quantiles follow them."""

    mean: Tensor
    std: Tensor  # of a new reading
    spikes: Tensor  # 1 at a reading that was left out


class _Posed(NamedTuple):
    """A kind of question, and the cells that pose it."""

    question: Kind
    rows: Tensor  # (k,) a mask
    columns: Tensor  # (q,) a mask
    leads: Tensor  # (k,) how many steps each row lies after the last reading


class Part(NamedTuple):
    """The cells of one channel that pose one kind of question, and their distributions."""

    cells: tuple[Any, Any]  # indexes (k, q)
    marginal: Marginal


@dataclass(frozen=True)
class Answers:
    """Posterior summaries at (q, dim) query points. Each method takes a posterior and its (k,) rows of the data.

    Attributes:
        about: gives the kind and the bounds of each quantity.
        clip: whether the bounds hold.
        readings: the data as it was given, if the points are its sites that ``columns`` picks.
        screened: (n, q) readings that were left out before conditioning, if any were.
        covariates: (q, covariates) of the places, if not those that the fit knew.
        wanted: the times that are asked about, if not all.
    """

    model: SurfaceModel
    calibration: Calibration
    about: Description
    clip: bool
    points: Tensor
    readings: Source | None = None
    columns: Tensor | None = None
    screened: Tensor | None = None
    covariates: Tensor | None = None
    wanted: Tensor | None = None

    @cached_property
    def _asked(self) -> Tensor:
        """The points as the model takes them, followed by those of any angles' sines."""
        return torch.cat(wave_points(self.points, self.about))

    @cached_property
    def _channels(self) -> list[tuple[int, Description, Tensor]]:
        """For each quantity that is asked about: its channel in the model, what it is, and its columns."""
        channel = channel_numbers(self.points, self.about)
        order = channel.argsort(stable=True).split(
            torch.bincount(channel, minlength=len(self.about.quantities)).tolist()
        )
        found = zip(first_waves(self.about).tolist(), self.about.quantities, order, strict=True)
        return [own for own in found if len(own[2])]

    def _sines(self, columns: Tensor) -> Tensor:
        """Where the sines of an angle's columns are among the points that the model is asked about."""
        is_angle = torch.tensor([own.turn is not None for own in self.about.quantities])
        return len(self.points) - 1 + is_angle[channel_numbers(self.points, self.about)].cumsum(0)[columns]

    def _given(self, rows: Tensor) -> Tensor | None:
        """(k, q) the readings, with NaN in the gaps."""
        return None if self.readings is None else self.readings.take(rows).dense()[:, self.columns]

    # The distributions

    def _effects(self, posterior: Posterior) -> Tensor:
        """(k, q) of the covariates in time."""
        days = posterior.days
        needed = None if self.wanted is None or days is None else torch.isin(days, self.wanted)[:, None]
        return effect_at(self.about, days, self.points, needed)

    def _questions(self, posterior: Posterior) -> Iterator[_Posed]:
        is_new = posterior.is_new(self._asked)
        is_empty = posterior.design.counts.cpu() == 0
        leads = torch.zeros(len(is_empty))
        if posterior.days is not None and self.model.relates_dates and not is_empty.all():
            step: Any = self.model.step
            leads = (posterior.days - posterior.days[~is_empty].max()) / step
        every = (
            _Posed("gaps", ~is_empty, ~is_new, leads),
            _Posed("empty dates", is_empty & (leads <= 0), ~is_new, leads),
            _Posed("new places", leads <= 0, is_new, leads),
            _Posed("forecasts", leads > 0, torch.ones_like(is_new), leads),
        )
        return (posed for posed in every if posed.rows.any() and posed.columns.any())

    def _parts(self, posterior: Posterior, rows: Tensor, with_std: bool = True) -> tuple[list[Part], Tensor, Tensor]:
        """The distributions; and the model's own standardised mean and deviation, at the points that it takes."""
        mean, variance = posterior.moments(self._asked, with_std)
        std = variance.sqrt().clamp(min=1e-6) if with_std else torch.ones_like(mean)
        usual = self.model.prior_at(self._asked, posterior.days).expand_as(mean) if with_std else mean
        centre = self._at_new_places(posterior, rows, mean)
        if weight := self.calibration.get("inverse_distance"):
            nearer = with_nearby(mean, posterior.design, self._asked, self.model.basis.n_channels, weight)
            centre = centre.where(posterior.is_new(self._asked).to(mean.device), nearer)
        effects = None if self.about.effects is None else self._effects(posterior).to(mean)

        parts = []
        for posed in self._questions(posterior):
            in_rows = slice(None) if posed.rows.all() else posed.rows.nonzero()
            is_fill = posed.question in ("gaps", "empty dates")  # elsewhere, the usual level is itself a guess
            standardised = Belief(centre, std, usual if is_fill else centre)
            if is_fill and "local_spread" in self.calibration:
                logs = self.model.basis.locate(self._asked)[0].apply(self.calibration["local_spread"].double().log())
                standardised = standardised._replace(std=std * logs.exp().to(std))
            for channel, quantity, every in self._channels:
                if not len(columns := every[posed.columns[every]]):
                    continue
                belief, shape = self._calibrated(standardised, posed, channel, (in_rows, columns))
                if effects is not None:
                    effect = effects[in_rows, columns]
                    belief = belief._replace(mean=belief.mean + effect, usual=belief.usual + effect)
                if quantity.turn:
                    sine = self._calibrated(standardised, posed, channel + 1, (in_rows, self._sines(columns)))[0]
                    belief = _of_an_angle(belief, sine, turn=quantity.turn)
                elif not self.clip:  # a shape counts on the bounds
                    shape, quantity = None, Description()
                marginal = Marginal.of(belief, shape, self.model.link.of_channel(channel), quantity)
                if posed.question == "forecasts" and marginal.link.name == "log":
                    marginal = marginal.bent_above(self._highest(posterior, channel, columns).to(mean))
                if self.clip and "closed" in self.calibration and posterior.days is not None:
                    closed = is_closed(self.calibration["closed"], posterior.days[posed.rows], channel)
                    marginal = marginal.zero_where(closed[:, None].to(mean.device))
                parts.append(Part((in_rows, columns), marginal))
        return parts, mean, std

    def _calibrated(self, belief: Belief, posed: _Posed, channel: int, cells: Any) -> tuple[Belief, Shape | None]:
        """Some cells of a standardised belief, on their link's scale and with the factor on their deviations."""
        factors, shape = adjustment_for(self.calibration, posed.question, channel)
        factor = at_leads(factors, posed.leads[posed.rows, None])
        offset, scale = self.model.linked_units(channel)
        mean, std, usual = (layer[cells] for layer in belief)
        return Belief(offset + scale * mean, scale * factor.to(std) * std, offset + scale * usual), shape

    def _highest(self, posterior: Posterior, channel: int, columns: Tensor) -> Tensor:
        """(q,) the highest readings at some of the points, on their link's scale. There are none outside the domain."""
        at_nodes = posterior.design.at_nodes().nan_to_num(-1e3).amax(0)
        rows, inside = self.model.basis.locate(self._asked[columns])
        offset, scale = self.model.linked_units(channel)
        return (offset + scale * rows.apply(at_nodes.to(inside.device))).where(inside, -torch.inf)

    def _at_new_places(self, posterior: Posterior, rows: Tensor, mean: Tensor) -> Tensor:
        """The model's mean, with the weighted estimate wherever that is kriged between stations."""
        known = self.calibration.get("new_places")
        if known is None or not (is_kriged := posterior.is_kriged(self._asked)).any():
            return mean
        is_plain = len(self._asked) == len(self.points)  # without angles
        given = self._given(rows) if is_plain and not self.about.effects else None
        covariates = drift.covariates_at(known, self._asked, nearby=True)
        if self.covariates is not None:
            is_angle = torch.tensor([own.turn is not None for own in self.about.quantities])
            covariates = torch.cat(
                [self.covariates, self.covariates[is_angle[channel_numbers(self.points, self.about)]]]
            )
        channels = self._asked[:, -1].long() if self.model.basis.n_channels else torch.zeros_like(is_kriged).long()
        for channel in channels[is_kriged].unique().tolist():
            new = (is_kriged & (channels == channel)).nonzero()[:, 0]
            estimate = drift.weighted(known, posterior, self._asked[new], mean[:, new], covariates[new])
            if given is not None:
                offset, scale = self.model.linked_units(channel)
                readings = (self.model.link.of_channel(channel)(given[:, new].to(mean)) - offset) / scale
                estimate = estimate + own_offsets(readings - estimate, posterior.days)
            mean = mean.index_copy(1, new.to(mean.device), estimate)
        return mean

    def _layers(self, parts: list[Part], like: Tensor, summary: Callable[[Part], Tensor]) -> Tensor:
        """(k, layers, q) from each part's (layers, its rows, its columns)."""
        result = None
        for part in parts:
            layers = summary(part)
            if result is None:
                result = like.new_empty(len(layers), len(like), len(self.points))
            result[:, part.cells[0], part.cells[1]] = layers.to(like)
        return like.new_empty(len(like), 1, 0) if result is None else result.transpose(0, 1)

    def _never_falling(self, values: Tensor, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, layers, q) values, in which running totals keep between the readings around them."""
        for channel, quantity, columns in self._channels:
            if quantity.kind == "rising" and self.clip and posterior.days is not None:
                given = totals.readings_at(posterior, self._asked[columns], channel)
                if (exact := self._given(rows)) is not None:
                    given = exact[:, columns]
                kept = totals.never_falling(values[..., columns], given.to(values), posterior.days)
                values = values.index_copy(2, columns.to(values.device), kept)
        return values

    # What is asked

    def mean(self, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 1, q)."""
        with_std = any(
            needs_deviations(adjustment_for(self.calibration, posed.question, c).shape, self.model.link.of_channel(c))
            for posed in self._questions(posterior)
            for c, _, _ in self._channels
        )
        parts, like, _ = self._parts(posterior, rows, with_std)
        return self._never_falling(self._layers(parts, like, lambda part: part.marginal.mean()[None]), posterior, rows)

    def spikes(self, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, q) True at the readings that were left out."""
        return posterior.spikes(self._asked)[:, : len(self.points)] if self.screened is None else self.screened[rows]

    def noise_of(self, readings: Tensor, posterior: Posterior) -> Tensor:
        """(k, q) the standard deviation of the noise in (k, q) readings, in their own units."""
        noise = self.model.noise**0.5 * posterior.scales(self._asked)[: len(self.points)].cpu().expand_as(readings)
        factors = torch.ones_like(readings)
        for channel, quantity, columns in self._channels:
            slopes = self.model.link.of_channel(channel).log_slope(readings[:, columns]).exp()
            unit = 1.0 if quantity.turn is None else quantity.turn / (2 * torch.pi)
            factors[:, columns] = unit * self.model.linked_units(channel)[1] / slopes
        return noise * factors

    def fill(self, levels: Sequence[float], posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 3 + levels, q) as in ``Fill``, and then the quantiles at those levels."""
        parts, like, _ = self._parts(posterior, rows)
        scores = torch.special.ndtri(torch.tensor(levels, dtype=torch.float64)).to(like)[:, None, None]

        def summary(part: Part) -> Tensor:
            mean, std = part.marginal.moments()
            return torch.cat([std[None], mean[None], part.marginal.at(scores)])

        std, values = self._layers(parts, like, summary).tensor_split([1], 1)
        mean, quantiles = self._never_falling(values, posterior, rows).tensor_split([1], 1)
        return torch.cat([mean, std, self.spikes(posterior, rows)[:, None].to(like), quantiles], 1)

    def probability(self, thresholds: Tensor, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 1, q) of a reading above (n or 1, q) thresholds. At a reading it is 0 or 1."""
        parts, like, _ = self._parts(posterior, rows)
        above = (thresholds if len(thresholds) == 1 else thresholds[rows]).to(like).expand(len(like), -1)
        found = self._layers(parts, like, lambda part: part.marginal.above(above[part.cells])[None])
        # A total is surely above what it has passed, and surely not above a later reading.
        extremes = like.new_tensor([-torch.inf, torch.inf])[:, None].expand(len(like), 2, len(self.points))
        least, most = self._never_falling(extremes, posterior, rows).unbind(1)
        if (given := self._given(rows)) is not None:
            least, most = (given.to(like).where(~given.isnan().to(like.device), end) for end in (least, most))
        return found[:, 0].masked_fill(least > above, 1).masked_fill(most <= above, 0)[:, None]

    def quantiles(self, levels: Tensor, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, 1, q) each cell's quantile at its own of the (n, q) levels."""
        parts, like, _ = self._parts(posterior, rows)
        scores = torch.special.ndtri(levels[rows]).to(like)
        return self._layers(parts, like, lambda part: part.marginal.at(scores[part.cells])[None])

    def draws(
        self, sizes: Sequence[int], generator: torch.Generator, posterior: Posterior, rows: Tensor
    ) -> Iterator[Tensor]:
        """Joint draws of possible readings, (k, size, q) for each of the sizes."""
        parts, mean, std = self._parts(posterior, rows)
        is_gap = (std > std.median())[:, : len(self.points)]  # at the readings, the variance is mostly the noise
        for size in sizes:
            drawn = posterior.draws(self._asked, size, generator)
            scores = self._scores(drawn, mean, std)
            if sum(sizes) > 20:
                scores = scores / scores[:, is_gap].square().mean().sqrt().nan_to_num(1.0).clamp(*RESCALING)
            values = self._layers(parts, mean, lambda part: part.marginal.at(scores[:, *part.cells]))  # noqa: B023
            yield self._never_falling(values, posterior, rows)

    def sample(self, n_draws: int, generator: torch.Generator, posterior: Posterior, rows: Tensor) -> Tensor:
        """(k, n_draws, q)."""
        return next(self.draws([n_draws], generator, posterior, rows))

    def _scores(self, drawn: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """(draws, k, q) the normal scores of the model's own draws."""
        scores = ((drawn - mean) / std)[..., : len(self.points)]
        for channel, quantity, columns in self._channels:
            if turn := quantity.turn:
                waves = [
                    (self.model.linked_units(channel + k), own) for k, own in enumerate((columns, self._sines(columns)))
                ]
                beliefs = [Belief(a + b * mean[:, own], b * std[:, own], mean[:, own]) for (a, b), own in waves]
                angle = _of_an_angle(*beliefs, turn=turn)
                cosine, sine = (a + b * drawn[..., own] for (a, b), own in waves)
                scores[..., columns] = (
                    nearest_turn(direction(cosine, sine, turn), angle.mean, turn) - angle.mean
                ) / angle.std
        return scores


def _of_an_angle(*waves: Belief, turn: float) -> Belief:
    """From the beliefs about its cosine and its sine. Only an error across the direction turns it."""
    cosine, sine = waves
    across = torch.hypot(sine.mean * cosine.std, cosine.mean * sine.std) / (cosine.mean.square() + sine.mean.square())
    mean = direction(cosine.mean, sine.mean, turn)
    return Belief(mean, (across * (turn / (2 * torch.pi))).nan_to_num(turn).clamp(max=turn), mean)


@dataclass(frozen=True)
class AtSites:
    """A question's answers at all of a source's sites, with NaN at those that are not ``inside`` the model's domain.

    Attributes:
        summaries: the layers that are no values, such as a deviation. The others keep the source's own readings.
    """

    question: Question
    source: Source
    inside: Tensor
    summaries: tuple[int, ...] = ()

    def __call__(self, posterior: Posterior, rows: Tensor) -> Tensor:
        found = self.question(posterior, rows)
        readings = self.source.take(rows).dense()[:, None].to(found.device)
        result = readings.new_full((*found.shape[:2], len(self.inside)), torch.nan)
        result[:, :, self.inside] = found.to(result)
        is_value = torch.tensor([layer not in self.summaries for layer in range(found.shape[1])], device=found.device)
        return readings.where(~readings.isnan() & is_value[:, None], result)
