"""Directions and other angles, which a model sees as two channels: their cosine and their sine."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mssr_torch.data.channels import channel_of
from mssr_torch.data.writers.filled import ByRow, Filled
from mssr_torch.errors import SettingError
from mssr_torch.surfaces import Data, Description, Source, Surfaces
from mssr_torch.surfaces.channels import Stacked
from mssr_torch.surfaces.sources import Wrapper
from mssr_torch.surfaces.summary import Coverage

_TURNS = {"degrees": 360.0, "radians": 2 * math.pi}
_NAME = re.compile(
    r"(.*[\W_])?((w(ind|ave)?|mw?)?_?dir(ection)?|m?wd|dd|bearing|azimuth|aspect|heading|angle)\d*([\W_].*)?"
)
_DEGREES = re.compile(r"°|deg(ree)?s?([ _]?\(?(t|true|from .*|clockwise.*)\)?)?|arc_?deg\w*")
_RADIANS = re.compile(r"rad(ian)?s?")
# Values are taken for angles if they come this close, as a share of a turn, to both its ends.
NEAR_THE_ENDS = 0.03


def _quantities(about: Description) -> tuple[Description, ...]:
    return about.channels or (about,)


def _in_radians(about: Description) -> bool:
    return bool(_RADIANS.fullmatch((about.units or "").lower()))


def with_angles(data: Data, option: Any) -> Data:
    """The data with the ``periods`` that ``data.angle`` gives."""
    quantities = _quantities(data.about)
    names = [str(own.variable) for own in quantities]
    accepts = "true, degrees, radians or the size of a full turn; with channels, names, or {NAME:TURN}"
    if isinstance(option, list) or option in names:
        option = dict.fromkeys(option if isinstance(option, list) else [option], True)
    turns = option if isinstance(option, dict) else {names[0]: option} if len(names) == 1 else {}
    if not turns or not set(turns) <= set(names):
        raise SettingError("data.angle", option, f"{accepts}, among {', '.join(names)}")
    periods: list[float | None] = []
    for name, own in zip(names, quantities, strict=True):
        turn = turns.get(name)
        turn = ("radians" if _in_radians(own) else "degrees") if turn is True else turn
        turn = _TURNS.get(turn, turn) if isinstance(turn, str) else turn
        if turn is not None and not (isinstance(turn, int | float) and turn > 0):
            raise SettingError("data.angle", option, accepts)
        periods.append(turn)
    return replace(data, periods=tuple(periods))


def suggestions(about: Description, coverage: Coverage) -> list[str]:
    """A note for each quantity whose name, units or values are those of an angle."""
    notes = []
    for own, seen in zip(_quantities(about), coverage.channels or (coverage,), strict=True):
        name = own.variable or "the values"
        spanned = [unit for unit, turn in _TURNS.items() if _spans(seen.low, seen.high, turn)]
        is_called_so = _NAME.fullmatch(name.lower()) or _DEGREES.fullmatch((own.units or "").lower())
        if seen.low >= -360 and seen.high <= 360 and (is_called_so or _in_radians(own) or spanned):
            unit = "radians" if _in_radians(own) or spanned == ["radians"] else "degrees"
            option = f"{{{name}:{unit}}}" if about.channels else unit
            notes.append(f"{name} may be an angle: data.angle={option} takes it on the circle, where 359° is near 1°")
    return notes


def _spans(low: float, high: float, turn: float) -> bool:
    room = NEAR_THE_ENDS * turn
    return any(0 <= low - start + 1e-6 < room and 0 <= start + turn - high + 1e-6 < room for start in (0, -turn / 2))


class _Wave(Wrapper):
    """The cosine or the sine of a source's angles."""

    def __init__(self, source: Source, wave: Callable[[Tensor], Tensor], period: float) -> None:
        super().__init__(source)
        self.wave = wave
        self.period = period

    def take(self, rows: Tensor) -> Surfaces:
        surfaces = self.source.take(rows)
        return surfaces.with_values(self.wave(surfaces.values * (2 * math.pi / self.period)))


def _parts(data: Data) -> list[Data]:
    return [channel_of(data, c) for c in range(len(data.about.channels))] or [data]


def as_waves(data: Data) -> Data:
    """What a model is given: each angle as two channels, and any other quantity as it is."""
    if not data.periods:
        return data
    sources: list[Source] = []
    channels = []
    for part, period in zip(_parts(data), data.periods, strict=True):
        own = Description(part.about.variable, part.about.units, part.about.bounds, grid=part.source.grid)
        if period is None:
            sources.append(part.source)
            channels.append(own)
            continue
        for wave in torch.cos, torch.sin:
            sources.append(_Wave(part.source, wave, period))
            channels.append(Description(f"{wave.__name__} {own.variable or 'angle'}", None, (-1, 1), grid=own.grid))
    about = replace(data.about, variable=None, units=None, bounds=Description.bounds, channels=tuple(channels))
    return replace(data, source=Stacked(sources), about=about, periods=())


@dataclass(frozen=True)
class _Angles:
    """Results for the channels of ``as_waves``, as results for the data itself."""

    results: ByRow
    parts: list[Data]
    periods: tuple[float | None, ...]
    lowest: list[float]  # each part's reading

    def __getitem__(self, rows: Tensor) -> Tensor:
        rest = self.results[rows]
        found = []
        for part, period, lowest in zip(self.parts, self.periods, self.lowest, strict=True):
            u = len(part.source.sites)
            if period is None:
                found.append(rest[..., :u])
                rest = rest[..., u:]
            else:
                readings = part.source.take(rows).dense()
                found.append(_folded(rest[..., :u], rest[..., u : 2 * u], readings, period, signed=lowest < 0))
                rest = rest[..., 2 * u :]
        return torch.cat(found, -1)


def _folded(of_cosine: Tensor, of_sine: Tensor, readings: Tensor, period: float, signed: bool) -> Tensor:
    """(k, 3, u) results for an angle, from 0 on or else around it."""
    cosine, cosine_std, cosine_spikes = of_cosine.unbind(1)
    sine, sine_std, sine_spikes = of_sine.unbind(1)
    radians = torch.atan2(sine, cosine)
    angle = (radians if signed else radians % (2 * math.pi)) * (period / (2 * math.pi))
    # Only an error across the direction turns it. No angle is less known than one that could be anything.
    across = torch.hypot(radians.sin() * cosine_std, radians.cos() * sine_std) / torch.hypot(cosine, sine)
    std = (across * (period / (2 * math.pi))).clamp(max=period / 12**0.5)
    return torch.stack([readings.to(angle).where(~readings.isnan(), angle), std, cosine_spikes.maximum(sine_spikes)], 1)


def as_angles(data: Data, filled: Filled) -> Filled:
    """The fill of the data, from that of its ``as_waves``."""
    if not data.periods:
        return filled
    parts = _parts(data)
    lowest = [Coverage.of(part.source).low for part in parts]
    return Filled(_Angles(filled.results, parts, data.periods, lowest), data.source)
