"""The options that ask for several channels. Each channel is read as if it had been asked for alone."""

from collections.abc import Callable
from dataclasses import replace

import torch

from mssr_torch.data.channels import stack
from mssr_torch.data.collection import Collection, ReadOptions
from mssr_torch.data.readers.table import MAX_QUANTITIES
from mssr_torch.data.writers.tables import TableForm
from mssr_torch.errors import InputError, SettingError

COLOURS = ("red", "green", "blue")


def read_channels(read: Callable[[ReadOptions], Collection], options: ReadOptions) -> Collection:
    """``read`` of the options, with whatever channels they name."""
    listed = [key for key in ("variable", "value") if isinstance(getattr(options, key), list)]
    asked = listed + ["colour"] * options.colour + ["channel"] * (options.channel is not None)
    if not asked:
        return read(options)
    if len(asked) > 1:
        raise InputError(f"data.{asked[0]} and data.{asked[1]} both ask for channels: set one of them")
    if options.colour:
        names, each = list(COLOURS), [replace(options, colour=False, band=k) for k in range(len(COLOURS))]
    elif listed:
        wanted = getattr(options, listed[0])
        if not wanted or len(set(map(str, wanted))) < len(wanted):
            raise SettingError(f"data.{listed[0]}", wanted, "a name, or a list of different names")
        names, each = list(map(str, wanted)), [replace(options, is_listed=True, **{listed[0]: name}) for name in wanted]
    else:
        names = _quantities(read, options)
        each = [replace(options, select=(options.select or {}) | {options.channel: name}) for name in names]
    parts = {name: read(own) for name, own in zip(names, each, strict=True)}
    if asked == ["channel"]:
        return _together(parts, by_id=True)
    constant = [name for name, part in parts.items() if len(part) == 1 and part.about.times is None]
    if len(constant) in (0, len(parts)):
        return _together(parts)
    fields = tuple(parts[name].source.take(torch.arange(1)) for name in constant)
    varying = _together({name: part for name, part in parts.items() if name not in constant})
    for name in constant:
        parts[name].about.check_same_axes(varying.about, name)
    notes = [*varying.notes, f"constant in time, so taken as a covariate and not filled: {', '.join(constant)}"]
    return replace(varying, about=replace(varying.about, covariates=fields), notes=notes)


def _together(parts: dict[str, Collection], by_id: bool = False) -> Collection:
    return stack(list(parts.values()), list(parts), by_id) if len(parts) > 1 else next(iter(parts.values()))


def _quantities(read: Callable[[ReadOptions], Collection], options: ReadOptions) -> list[str]:
    """What the column ``data.channel`` holds, in the order of the alphabet."""
    form = read(replace(options, select=options.select or {})).form
    if not isinstance(form, TableForm) or options.channel not in form.frame.columns:
        columns = ", ".join(map(str, form.frame.columns)) if isinstance(form, TableForm) else "this file is none"
        raise SettingError("data.channel", options.channel, f"a column of a long table: {columns}")
    cells = form.frame[options.channel].iloc[form.used]
    names = sorted(set(cells.astype(str)))
    if cells.isna().any() or "" in names or len({name.casefold() for name in names}) < len(names):
        raise InputError(f"the column {options.channel} must name every row's quantity, and spell each in one way")
    if len(names) > MAX_QUANTITIES:
        raise SettingError("data.channel", options.channel, f"a column with at most {MAX_QUANTITIES} quantities")
    return names
