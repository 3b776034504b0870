"""An imputation as the writers take it, and what a writer must do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from mssr_torch.surfaces import Data, Grid, Source, Stations
from mssr_torch.surfaces.sources import Selection

T = TypeVar("T")
#: The ends of a 90% interval.
INTERVAL = 0.05, 0.95


class Layers(NamedTuple):
    """An imputation as arrays, (k, *frame.shape) each."""

    mean: np.ndarray  # NaN where there is no estimate
    std: np.ndarray
    imputed: np.ndarray


class ByRow(Protocol):
    def __getitem__(self, rows: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class StandIn:
    """Results with the lowest reading at hand in every gap."""

    source: Source
    is_rehearsal = True

    def __getitem__(self, rows: Tensor) -> Tensor:
        surfaces = self.source.take(rows)
        mean = surfaces.dense().nan_to_num(float(surfaces.values.min()) if len(surfaces.values) else 0.0)
        return torch.stack([mean, torch.ones_like(mean), torch.zeros_like(mean), mean, mean], 1)


@dataclass(frozen=True)
class _InPlaceOfTheMean:
    results: ByRow
    layer: int

    def __getitem__(self, rows: Tensor) -> Tensor:
        layers = self.results[rows]
        return torch.cat([layers[:, [self.layer]], layers[:, 1:]], 1)


@dataclass(frozen=True)
class Filled:
    """An imputation of all the surfaces, at its source's sites.

    Attributes:
        results: (n, 3 + levels, u) in memory or on disk: the filled values, their standard deviations, 1 at a spike,
            and the quantiles.
        source: what was given.
        levels: of those. The ``INTERVAL`` is among them.
        asked: those of the levels that are to be written.
    """

    results: ByRow
    source: Source
    levels: Sequence[float] = INTERVAL
    asked: Sequence[float] = ()

    @classmethod
    def rehearsal(cls, source: Source) -> "Filled":
        """A stand-in, with which a writer shows before the fit that it can write."""
        return cls(StandIn(source), source)

    def worth_writing(self, parts: Sequence[T]) -> Sequence[T]:
        """A rehearsal writes only the first and the last of many files, or of a file's pieces."""
        results: Any = self.results
        return [parts[0], parts[-1]] if getattr(results, "is_rehearsal", False) and len(parts) > 2 else parts

    def take(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the standard deviation and where there was a reading, (k, u) each."""
        results = self.results[rows]
        return results[:, 0], results[:, 1], ~self.source.take(rows).dense().isnan()

    def subset(self, rows: Tensor) -> "Filled":
        return replace(self, results=self.results[rows], source=Selection([self.source], rows))

    def quantiles(self, rows: Tensor, levels: Sequence[float]) -> Tensor:
        """(levels, k, u)."""
        return self.results[rows][:, [3 + self.levels.index(level) for level in levels]].transpose(0, 1)

    def as_quantile(self, level: float) -> "Filled":
        """With that quantile in place of the mean."""
        return replace(self, results=_InPlaceOfTheMean(self.results, 3 + self.levels.index(level)), asked=())

    def layers(self, frame: Grid | Stations, rows: np.ndarray, given: np.ndarray | None = None) -> Layers:
        """Some surfaces. Where stations may share a place, their ``given`` readings tell which had a gap."""
        parts = self.take(torch.tensor(rows))
        mean, std, observed = (frame.arrange(part.to(parts[0].dtype)).numpy() for part in parts)
        gaps = observed == 0 if given is None else (observed == 0) | np.isnan(given)
        return Layers(mean, std, gaps & ~np.isnan(mean))


#: Each channel as it was read, and its results.
Parts = list[tuple[Data, Filled]]


class Writer(Protocol):
    """One that can hold several channels also has ``write_channels(folder, parts)``."""

    def write(self, folder: Path, data: Data, filled: Filled) -> None:
        """Write the result into ``folder`` the way that the input was stored."""
