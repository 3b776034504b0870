"""Directions and other angles, which a model sees as two channels: their cosine and their sine."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mssr_torch.surfaces.batch import Surfaces
from mssr_torch.surfaces.channels import Stacked, channel_numbers, each_quantity
from mssr_torch.surfaces.data import Data
from mssr_torch.surfaces.description import Description
from mssr_torch.surfaces.sources import Source, Wrapper


class _Wave(Wrapper):
    """The cosine or the sine of a source's angles."""

    def __init__(self, source: Source, wave: Callable[[Tensor], Tensor], turn: float) -> None:
        super().__init__(source)
        self.wave = wave
        self.turn = turn

    def take(self, rows: Tensor) -> Surfaces:
        surfaces = self.source.take(rows)
        return surfaces.with_values(self.wave(surfaces.values * (2 * math.pi / self.turn)))


def as_waves(data: Data) -> Data:
    """What a model is given: each angle as two channels, and any other quantity as it is."""
    if not data.has_angles:
        return data
    sources: list[Source] = []
    channels = []
    for source, own in zip(each_quantity(data.source, data.about), data.about.quantities, strict=True):
        if own.turn is None:
            sources.append(source)
            channels.append(own)
            continue
        for wave in torch.cos, torch.sin:
            sources.append(_Wave(source, wave, own.turn))
            channels.append(Description(f"{wave.__name__} {own.variable or 'angle'}", None, (-1, 1), grid=source.grid))
    about = replace(data.about.measuring(Description()), channels=tuple(channels))
    stacked = Stacked(sources)
    is_in_memory = isinstance(data.source, Surfaces)
    return replace(data, source=stacked.take(torch.arange(len(data))) if is_in_memory else stacked, about=about)


def first_waves(about: Description) -> Tensor:
    """(quantities,) the model's channel for each. That of an angle is its cosine, which its sine follows."""
    widths = torch.tensor([2 if own.turn else 1 for own in about.quantities])
    return widths.cumsum(0) - widths


def wave_points(points: Tensor, about: Description) -> tuple[Tensor, Tensor]:
    """(q, dim) points as a model takes them; and for those of angles, the points of their sines too."""
    is_angle = torch.tensor([own.turn is not None for own in about.quantities])
    if not is_angle.any():
        return points, points[:0]
    channel = channel_numbers(points, about)
    places = points[:, :-1] if about.channels else points
    waves = first_waves(about)[channel, None].to(points)
    return torch.cat([places, waves], 1), torch.cat([places, waves + 1], 1)[is_angle[channel]]


def direction(cosine: Tensor, sine: Tensor, turn: float) -> Tensor:
    """The angle, within half a turn of zero."""
    return torch.atan2(sine, cosine) * (turn / (2 * math.pi))


def nearest_turn(angles: Tensor, to: Tensor, turn: Tensor | float) -> Tensor:
    """The same angles, each within half a turn of another."""
    return to + (angles - to + turn / 2) % turn - turn / 2
