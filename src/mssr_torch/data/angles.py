"""``data.angle``, and the note that suggests it."""

from dataclasses import replace
from typing import Any

from mssr_torch.errors import SettingError
from mssr_torch.inputs.kinds import DEGREES, NAMES_A_DIRECTION, TURNS, as_angle, declares_an_angle, in_radians
from mssr_torch.surfaces import Data, Description
from mssr_torch.surfaces.channels import each_quantity
from mssr_torch.surfaces.summary import Coverage

# Values are taken for angles if they come this close, as a share of a turn, to both its ends.
NEAR_THE_ENDS = 0.03


def with_angles(data: Data, option: Any) -> Data:
    """The data with the angles that ``data.angle`` names."""
    quantities = data.about.quantities
    names = [str(own.variable) for own in quantities]
    accepts = "true, degrees, radians or the size of a full turn; with channels, names, or {NAME:TURN}"
    if isinstance(option, list) or option in names:
        option = dict.fromkeys(option if isinstance(option, list) else [option], True)
    turns = option if isinstance(option, dict) else {names[0]: option} if len(names) == 1 else {}
    if not turns or not set(turns) <= set(names):
        raise SettingError("data.angle", option, f"{accepts}, among {', '.join(names)}")
    found = []
    for name, own, source in zip(names, quantities, each_quantity(data.source, data.about), strict=True):
        turn = turns.get(name)
        turn = ("radians" if in_radians(own) else "degrees") if turn is True else turn
        turn = TURNS.get(turn, turn) if isinstance(turn, str) else turn
        if turn is not None and not (isinstance(turn, int | float) and turn > 0):
            raise SettingError("data.angle", option, accepts)
        found.append(own if turn is None else as_angle(own, turn, Coverage.of(source).low))
    return replace(data, about=data.about.with_quantities(found))


def suggestions(about: Description, coverage: Coverage) -> list[str]:
    """A note for each quantity whose name, units or values are those of an angle."""
    notes = []
    for own, seen in zip(about.quantities, coverage.channels or (coverage,), strict=True):
        name = own.variable or "the values"
        spanned = [unit for unit, turn in TURNS.items() if _spans(seen.low, seen.high, turn)]
        is_called_so = NAMES_A_DIRECTION.fullmatch(name.lower()) or DEGREES.fullmatch((own.units or "").lower())
        if (
            not declares_an_angle(own)
            and seen.low >= -360
            and seen.high <= 360
            and (is_called_so or in_radians(own) or spanned)
        ):
            unit = "radians" if in_radians(own) or spanned == ["radians"] else "degrees"
            option = f"{{{name}:{unit}}}" if about.channels else unit
            notes.append(f"{name} may be an angle: data.angle={option} takes it on the circle, where 359° is near 1°")
    return notes


def _spans(low: float, high: float, turn: float) -> bool:
    room = NEAR_THE_ENDS * turn
    return any(0 <= low - start + 1e-6 < room and 0 <= start + turn - high + 1e-6 < room for start in (0, -turn / 2))
