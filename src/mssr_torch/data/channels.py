"""Data whose channels were each read alone."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.data.writers.filled import ByRow, Filled
from mssr_torch.surfaces import Data
from mssr_torch.surfaces.channels import Channel, Stacked, describe_together


@dataclass(frozen=True)
class _Columns:
    results: ByRow
    columns: Tensor

    @property
    def is_rehearsal(self) -> bool:
        return getattr(self.results, "is_rehearsal", False)

    def __getitem__(self, rows: Tensor) -> Tensor:
        return self.results[rows][..., self.columns]


def channel_of(data: Data, channel: int) -> Data:
    source = Channel(data.source, channel, data.about.channels[channel].grid)
    return replace(data, source=source, about=data.about.of_channel(channel))


def filled_channel(data: Data, filled: Filled, channel: int) -> Filled:
    source = Channel(filled.source, channel, data.about.channels[channel].grid)
    return replace(filled, results=_Columns(filled.results, source.columns), source=source)


@dataclass(frozen=True)
class ChannelWriter:
    parts: list[Data]
    rows: list[Tensor]  # for each part, where its surfaces are among all

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        parts = []
        for c, (part, rows) in enumerate(zip(self.parts, self.rows, strict=True)):
            own = filled_channel(data, filled, c)
            parts.append((part, own if torch.equal(rows, torch.arange(len(data))) else own.subset(rows)))
        form: Any = parts[0][0].writer
        form.write_channels(folder, parts)


def stack(parts: list[Data], names: list[str], ids: np.ndarray | None = None) -> Data:
    """The parts' surfaces are in step, or else each has some of the ``ids``."""
    main = parts[0]
    sources = [part.source for part in parts]
    abouts = [replace(part.about, variable=name) for part, name in zip(parts, names, strict=True)]
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    if ids is None:
        rows = [torch.arange(len(main))] * len(parts)
        about = describe_together(abouts, sources)
        return replace(main, source=Stacked(sources), writer=ChannelWriter(parts, rows), about=about, notes=notes)
    codes = pd.Index(ids).get_indexer(np.concatenate([part.names for part in parts]))
    first = np.unique(codes, return_index=True)[1]
    rows = list(torch.from_numpy(codes).split(list(map(len, parts))))
    about = describe_together([replace(about, times=None) for about in abouts], sources)
    if (times := main.about.times) is not None and all(own := [part.about.times for part in parts]):
        about = replace(about, times=replace(times, days=np.concatenate([t.days for t in own if t])[first]))
    labels = None if main.labels is None else np.concatenate([np.ravel(part.labels) for part in parts])[first]  # type: ignore[arg-type]
    source = Stacked(sources, [torch.full((len(ids),), -1).index_copy_(0, r, torch.arange(len(r))) for r in rows])
    return replace(
        main, source=source, writer=ChannelWriter(parts, rows), labels=labels, ids=ids, about=about, notes=notes
    )
