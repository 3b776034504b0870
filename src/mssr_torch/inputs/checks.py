"""Whether new data is of the kind that a model was fitted to."""

import re

from mssr_torch.errors import InputError
from mssr_torch.surfaces import Description

# Other spellings of one unit. Whatever is not listed must be spelled alike, but for case, spaces and "per".
_SPELLINGS = {
    r"deg(rees?)?|°|\*\*|\^": "",
    "celsius": "c",
    "kelvins?": "k",
    "fahrenheit": "f",
    "percent": "%",
    "met(er|re)s?": "m",
    "milli": "m",
    "kilo": "k",
    "micro|µ|μ": "u",
    r"/\s*([a-z]+)(\d)": r"\1-\2",
    r"/\s*([a-z]+)": r"\1-1",
    r"[\s_.]": "",
}


def check_alike(new: Description, trained: Description) -> None:
    """Refuse another curvilinear grid, and other units."""
    new.check_same_places(trained)
    for ours, theirs in zip((new, *new.channels), (trained, *trained.channels), strict=False):
        if ours.units and theirs.units and _plain(ours.units) != _plain(theirs.units):
            raise InputError(
                f"{ours.variable or 'the data'} is in {ours.units}, but the model was fitted in {theirs.units}: "
                f"convert the values. If both mean the same, set their units to {theirs.units}, as data.units does"
            )


def _plain(units: str) -> str:
    text = str(units).casefold()
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    return text
