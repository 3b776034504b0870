"""Which values each quantity can take: as the user says, as the data declares, or as the readings show."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError, SettingError, check_number
from mssr_torch.selection.sample import Sample
from mssr_torch.surfaces import Data, Description, Source, Surfaces, Times
from mssr_torch.surfaces.channels import each_quantity
from mssr_torch.surfaces.description import Censored
from mssr_torch.surfaces.sources import pieces

KINDS = ("auto", "real", "positive", "count", "angle", "rising")
TURNS = {"degrees": 360.0, "radians": 2 * math.pi}
NAMES_A_DIRECTION = re.compile(
    r"(.*[\W_])?((w(ind|ave)?|mw?)?_?dir(ection)?|m?wd|dd|bearing|azimuth|aspect|heading|angle)\d*([\W_].*)?"
)
DEGREES = re.compile(r"°|deg(ree)?s?([ _]?\(?(t|true|from .*|clockwise.*)\)?)?|arc_?deg\w*")
_RADIANS = re.compile(r"rad(ian)?s?")
_CF_DIRECTION = re.compile(r".*_(from|to)_direction.*|direction_of_.*|.*azimuth_angle|platform_(course|orientation)")
#: The whole, of which a quantity in these units is a share.
_WHOLES = {"%": 100.0, "percent": 100.0, "%rh": 100.0, "1": 1.0, "fraction": 1.0}
# Fewer readings than this may be whole, positive or rising by chance.
MIN_READINGS = 50


def in_radians(about: Description) -> bool:
    return bool(_RADIANS.fullmatch(str(about.units or "").lower()))


def declares_an_angle(about: Description) -> bool:
    """By CF's standard name, or by the name of a direction together with the units of an angle."""
    has_units = in_radians(about) or DEGREES.fullmatch(str(about.units or "").lower())
    is_named = has_units and NAMES_A_DIRECTION.fullmatch((about.variable or "").lower())
    return bool(is_named or _CF_DIRECTION.fullmatch(str(about.standard_name)))


def as_angle(about: Description, turn: float, lowest: float) -> Description:
    """Its results lie around zero if its ``lowest`` reading is negative, and otherwise start there."""
    start = -turn / 2 if lowest < 0 else 0.0
    return replace(about, kind="angle", bounds=(start, start + turn))


def with_kinds(data: Data, values: Any) -> Data:
    """The data, with the kind and the bounds of each quantity settled.

    Args:
        values: one of ``KINDS`` or (low, high). With channels, it may be a list of those, or a dict by their names.
    """
    about = data.about
    parts = zip(about.quantities, each_quantity(data.source, about), _for_each(values, about), strict=True)
    found = [own if own.kind else _settled(own, source, about.times, asked) for own, source, asked in parts]
    return replace(data, about=about.with_quantities(found))


def below_limit(data: Data, limit: float | None) -> Data:
    """The data in which readings at or below a detection limit say only that, if there is one."""
    if limit is None:
        return data
    check_number("limit", limit)
    if data.about.channels:
        raise SettingError("limit", limit, "None with channels, which have limits of their own")
    readings = data.source.take(torch.arange(len(data))).values.detach()
    rules = tuple(Censored(value, float(limit), True) for value in readings[readings <= limit].unique().tolist())
    return replace(data, about=replace(data.about, censored=rules))


def describe_kinds(about: Description) -> str:
    """Such as "count", or "0 to 100", for each quantity."""
    words = [
        "{:g} to {:g}".format(*own.bounds) if own.kind == "bounded" else str(own.kind) for _, own in about.answered
    ]
    return ", ".join(words if len(set(words)) > 1 else words[:1])


def _is_a_range(asked: Any) -> bool:
    is_pair = isinstance(asked, list | tuple) and len(asked) == 2
    return is_pair and all(isinstance(end, Real) for end in asked) and asked[0] < asked[1]


def _for_each(values: Any, about: Description) -> list[Any]:
    names = [str(own.variable) for own in about.quantities]
    each = [values] * len(names)
    if isinstance(values, Mapping) and set(map(str, values)) <= set(names):
        each = [{str(key): own for key, own in values.items()}.get(name, "auto") for name in names]
    elif isinstance(values, list | tuple) and not _is_a_range(values) and len(values) == len(about.channels):
        each = list(values)
    if not all(_is_a_range(asked) or (isinstance(asked, str) and asked in KINDS) for asked in each):
        accepts = f"{', '.join(KINDS)} or (low, high); with channels, also a list of those, or a dict by their names"
        raise SettingError("values", values, accepts)
    return each


def _settled(about: Description, source: Source, times: Times | None, asked: Any) -> Description:
    sample = Sample.of(source, times).surfaces
    readings = sample.values.detach().double()
    if not len(readings):
        return replace(about, kind="real")
    if asked == "angle" or (asked == "auto" and declares_an_angle(about)):
        about = as_angle(about, TURNS["radians" if in_radians(about) else "degrees"], float(readings.min()))
    elif asked == "auto":
        return _as_the_readings_show(about, sample, times is not None)
    elif _is_a_range(asked):
        about = replace(about, kind="bounded", bounds=(float(asked[0]), float(asked[1])))
    else:
        low, high = about.bounds
        about = replace(about, kind=asked, bounds=(max(low, 0.0) if asked in ("positive", "count") else low, high))
    if asked != "auto":
        _check(about, source, times, asked)
    return about


def _as_the_readings_show(about: Description, sample: Surfaces, has_times: bool) -> Description:
    readings = sample.values.detach().double()
    low, high = evident_bounds(readings, about.bounds)
    lowest, highest = map(float, readings.aminmax())
    if about.censored:  # readings pile up at a limit, but the quantity goes on beyond it
        low, high = max(about.bounds[0], 0.0 if lowest > 0 else -math.inf), about.bounds[1]
    whole = _WHOLES.get(str(about.units).strip().lower())
    if whole is not None and lowest >= 0 and highest <= whole:
        low, high = max(low, 0.0), min(high, whole)
    if has_times and _only_rises(sample.dense()):
        return replace(about, kind="rising")
    if len(readings) >= MIN_READINGS and lowest >= 0 and not (readings % 1).any() and not about.censored:
        return replace(about, kind="count", bounds=(max(low, 0.0), high))
    if (low, high) == (0, math.inf):
        return replace(about, kind="positive", bounds=(low, high))
    return replace(about, kind="real" if (low, high) == Description.bounds else "bounded", bounds=(low, high))


def evident_bounds(readings: Tensor, declared: tuple[float, float]) -> tuple[float, float]:
    """The bounds that are declared or evident; infinite where there are none.

    An end is evident where readings pile up at it, as ink and paper do. So is zero, below ones that come close to it.
    """
    low, high = map(float, readings.aminmax())
    piled = [int((readings == end).sum()) >= max(5, 0.01 * len(readings)) for end in (low, high)]
    at_zero = len(readings) >= MIN_READINGS and 0 <= low < 0.25 * float(readings.std())
    return low if piled[0] else max(declared[0], 0.0 if at_zero else -math.inf), high if piled[1] else declared[1]


def _rises(values: Tensor) -> Tensor:
    """(n - 1, u) each of (n, u) readings, less the highest before it at its place. It is NaN in the gaps."""
    highest = values.nan_to_num(-torch.inf).cummax(0).values[:-1]
    return values[1:] - highest.where(highest.isfinite(), torch.nan)


def _only_rises(values: Tensor) -> bool:
    rises = _rises(values)
    return not (rises < 0).any() and int((rises > 0).any(1).sum()) >= MIN_READINGS // 2


def _check(about: Description, source: Source, times: Times | None, asked: Any) -> None:
    """Refuse a kind that any reading contradicts."""
    said = f"values={asked!r} does not fit {about.variable or 'the data'}"
    if about.kind == "rising" and times is None:
        raise InputError(f"{said}: a running total needs times")
    low, high = about.bounds if about.turn is None else (-about.turn, about.turn)
    order = torch.from_numpy(np.arange(len(source)) if times is None else times.order())
    highest = torch.full((1, len(source.sites)), torch.nan, dtype=source.dtype)
    for rows in pieces(len(source), len(source.sites)):
        surfaces = source.take(order[rows])
        readings = surfaces.values.detach()
        is_wrong = (readings < low) | (readings > high) | ((readings % 1 != 0) & (about.kind == "count"))
        if is_wrong.any():
            raise InputError(f"{said}, which has the reading {float(readings[is_wrong][0]):g}")
        if about.kind == "rising":
            values = torch.cat([highest, surfaces.dense().detach()])
            for row, site in (_rises(values) < 0).nonzero()[:1]:
                later = float(values[row + 1, site])
                raise InputError(f"{said}, which falls from {later - float(_rises(values)[row, site]):g} to {later:g}")
            highest = values.nan_to_num(-torch.inf).amax(0, keepdim=True)
