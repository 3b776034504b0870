"""The options that ask for several channels. Each channel is read as if it had been asked for alone."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from mssr_torch.data.channels import stack
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers.headers import find_column
from mssr_torch.data.readers.images import IsInColour
from mssr_torch.data.readers.table import MAX_QUANTITIES
from mssr_torch.data.writers.tables import TableWriter
from mssr_torch.errors import InputError, SettingError
from mssr_torch.surfaces import Data

COLOURS = ("red", "green", "blue")


def read_channels(read: Callable[[ReadOptions], Data], options: ReadOptions, path: Path) -> Data:
    """``read`` of the options, with whatever channels they name."""
    listed = [key for key in ("variable", "value") if isinstance(getattr(options, key), list)]
    asked = listed + (["colour"] if options.colour else []) + (["channel"] if options.channel is not None else [])
    if not asked:
        try:
            return read(options)
        except IsInColour:
            return read_channels(read, replace(options, colour=True), path)
    if len(asked) > 1:
        raise InputError(f"data.{asked[0]} and data.{asked[1]} both ask for channels: set one of them")
    if options.colour:
        names = list(COLOURS)
        each = [replace(options, colour=False, band=k) for k in range(len(COLOURS))]
    elif listed:
        wanted = getattr(options, listed[0])
        if not wanted or len(set(map(str, wanted))) < len(wanted):
            raise SettingError(f"data.{listed[0]}", wanted, "a name, or a list of different names")
        names = list(map(str, wanted))
        each = [replace(options, is_listed=True, **{listed[0]: name}) for name in wanted]
    else:
        return _read_quantities(read, options, path)
    parts = {name: read(own) for name, own in zip(names, each, strict=True)}
    constant = [name for name, part in parts.items() if len(part) == 1 and part.about.times is None]
    if len(constant) in (0, len(parts)):
        return _together(parts)
    fields = tuple(parts[name].source.take(torch.arange(1)) for name in constant)
    varying = _together({name: part for name, part in parts.items() if name not in constant})
    for name in constant:
        parts[name].about.check_same_axes(varying.about, name)
    notes = [*varying.notes, f"constant in time, so taken as a covariate and not filled: {', '.join(constant)}"]
    return replace(
        varying, about=replace(varying.about, covariates=fields, covariate_names=tuple(constant)), notes=notes
    )


def _together(parts: dict[str, Data], ids: np.ndarray | None = None) -> Data:
    return stack(list(parts.values()), list(parts), ids) if len(parts) > 1 else next(iter(parts.values()))


def _read_quantities(read: Callable[[ReadOptions], Data], options: ReadOptions, path: Path) -> Data:
    """A channel for each text in the column ``data.channel``, in the order of the alphabet."""
    select = options.select or {}
    form = (whole := read(replace(options, select=select))).writer
    if not isinstance(form, TableWriter):
        raise SettingError("data.channel", options.channel, "a column of a long table, which this file is not")
    cells = form.frame.iloc[form.used, find_column(list(form.frame.columns), options.channel, "data.channel", path)]
    names = sorted(set(cells.astype(str)))
    if cells.isna().any() or "" in names or len({name.casefold() for name in names}) < len(names):
        raise InputError(f"the column {options.channel} must name every row's quantity, and spell each in one way")
    if len(names) > MAX_QUANTITIES:
        raise SettingError("data.channel", options.channel, f"a column with at most {MAX_QUANTITIES} quantities")
    # The rows of a rare quantity could not show by themselves which column names the surfaces.
    options = replace(options, id=form.id_option)
    parts = {name: read(replace(options, select=select | {options.channel: name})) for name in names}
    return _together(parts, np.asarray(whole.names))
