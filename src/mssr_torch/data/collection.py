"""Surfaces with their ids and labels, and the form in which results go back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.models.link import Link
from mssr_torch.selection.holdout import draw_rows
from mssr_torch.surfaces import Described, Description, Grid, Source, Stations
from mssr_torch.surfaces.sources import Selection, WithErrors

T = TypeVar("T")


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
        return torch.stack([mean, torch.ones_like(mean), torch.zeros_like(mean)], 1)


@dataclass(frozen=True)
class Filled:
    """An imputation of a whole collection, at its source's sites.

    Attributes:
        results: (n, 3, u) in memory or on disk: the filled values, their standard deviations, and 1 at a spike.
        source: what was given.
        link: the scale on which the errors are Gaussian.
    """

    results: ByRow
    source: Source
    link: Link = field(default_factory=Link)

    @classmethod
    def rehearsal(cls, source: Source) -> "Filled":
        """A stand-in, with which a form shows before the fit that it can write."""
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
        return Filled(self.results[rows], Selection([self.source], rows), self.link)

    def layers(self, frame: Grid | Stations, rows: np.ndarray, given: np.ndarray | None = None) -> Layers:
        """Some surfaces. Where stations may share a place, their ``given`` readings tell which had a gap."""
        parts = self.take(torch.tensor(rows))
        mean, std, observed = (frame.arrange(part.to(parts[0].dtype)).numpy() for part in parts)
        gaps = observed == 0 if given is None else (observed == 0) | np.isnan(given)
        return Layers(mean, std, gaps & ~np.isnan(mean))


#: Each channel as it was read, and its results.
Parts = list[tuple["Collection", Filled]]


class Form(Protocol):
    """One that can hold several channels also has ``write_channels(folder, parts)``."""

    def write(self, folder: Path, collection: "Collection", filled: Filled) -> None:
        """Write the result into ``folder`` the way that the input was stored."""


@dataclass(frozen=True)
class Collection:
    source: Source
    form: Form
    labels: np.ndarray | None = None  # (n,), with None or -1 where unknown
    ids: np.ndarray | None = None  # (n,); positions from 0 if left out
    id_name: str = "id"
    about: Description = field(default_factory=Description)
    notes: list[str] = field(default_factory=list)  # what the reader assumed or left out
    orientation: str | None = None  # of NIfTI volumes, to which later ones are turned
    periods: tuple[float | None, ...] = ()  # for each quantity, a full turn if it is an angle; empty if none is
    season: list[float] | None = None  # of dated curves, into which later ones are moved
    label_name: str | None = None  # the column or file that the labels came from
    errors: Source | float | None = None  # the readings' known standard errors
    place_names: np.ndarray | None = None  # (u,) of stations that have nothing else
    is_stack: bool = False  # whether its places are the samples, and not its surfaces

    @property
    def has_curves(self) -> bool:
        return self.about.dim(self.source) == 1

    def precedent(self) -> dict[str, Any]:
        """The ``ReadOptions`` under which a later file is read as this one was."""
        return {"orientation": self.orientation, "season": self.season, "curves": self.has_curves}

    @property
    def described(self) -> Described:
        return Described(self.source if self.errors is None else WithErrors(self.source, self.errors), self.about)

    def __len__(self) -> int:
        return len(self.source)

    @property
    def names(self) -> np.ndarray:
        return np.arange(len(self)) if self.ids is None else self.ids

    def labelled(self) -> np.ndarray:
        """(n,) which surfaces have a label."""
        if self.labels is None:
            return np.zeros(len(self), bool)
        known = ~pd.isna(self.labels)
        minus_one = known & (self.labels.astype(object) == -1)
        # As in the estimators, -1 is a class if it is one of only two labels.
        return known if len(set(self.labels[known].tolist())) <= 2 else known & ~minus_one

    def keyed(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of one row a surface, with the ids in front."""
        table.insert(0, self.id_name, self.names, allow_duplicates=True)
        return table

    def subset(self, keep: np.ndarray) -> "Collection":
        """Of an (n,) mask, or of some rows."""
        rows = torch.from_numpy(np.arange(len(self))[keep])
        labels = None if self.labels is None else self.labels[keep]
        return replace(
            self,
            source=Selection([self.source], rows),
            errors=Selection([self.errors], rows) if isinstance(self.errors, Source) else self.errors,
            labels=labels,
            ids=self.names[keep],
            about=self.about.of_rows(keep),
        )

    def split(self, test_share: float, seed: int) -> tuple["Collection", "Collection"]:
        """Training and test parts, with the same share of each class. Unlabelled surfaces all train."""
        known = self.labelled()
        classes = torch.from_numpy(pd.factorize(self.labels[known])[0]) if self.labels is not None else torch.zeros(0)
        test = np.zeros(len(self), bool)
        test[known] = draw_rows(
            classes, round(test_share * len(classes)), torch.Generator().manual_seed(seed), 0
        ).numpy()
        return self.subset(~test), self.subset(test)

    def followed_by(self, other: "Collection") -> "Collection":
        """Both as one. Ids that would clash are prefixed."""
        ids = np.concatenate([self.names, other.names])
        if len(set(ids.tolist())) < len(ids):
            ids = np.array([f"{part}/{name}" for part, c in (("train", self), ("test", other)) for name in c.names])
        labels = None if self.labels is None or other.labels is None else np.concatenate([self.labels, other.labels])
        about = replace(self.about, times=None)
        source: Source = Selection([self.source, other.source], torch.arange(len(ids)))
        if not torch.equal(self.source.sites, other.source.sites):
            source = source.take(torch.arange(len(ids)))
        return replace(
            self, source=source, labels=labels, ids=ids, about=about, notes=self.notes + other.notes, errors=None
        )


@dataclass(frozen=True)
class ReadOptions:
    """The ``data.*`` keys that tell a reader what a file cannot. ``docs/files.md`` describes each."""

    format: str = "auto"
    variable: Any = None
    dim: Any = None
    mask: Any = None
    invert_mask: bool = False
    image_shape: Any = None
    id: Any = None
    coords: Any = None
    value: Any = None
    label: Any = None
    sentinel: Any = None
    encoding: Any = None
    delimiter: Any = None
    decimal: Any = None
    select: Any = None
    stations: Any = None
    sheet: Any = None
    dates: Any = None
    quality: Any = None
    quality_keep: Any = None
    quality_drop: Any = None
    quality_min: Any = None
    quality_max: Any = None
    colour: bool = False
    channel: Any = None
    angle: Any = None
    limit: Any = None
    absent_dates: bool = False
    samples: str = "auto"
    origin: str = "auto"
    errors: Any = None
    covariates: Any = None
    scale: Any = None
    classes: Any = None
    groups: bool = False  # no key: whether the surfaces are to be classified or clustered
    curves: bool | None = None  # no key: whether the training surfaces were curves
    season: list[float] | None = None  # no key: that of the training curves
    is_listed: bool = False  # no key: whether the variable is one of a list
    band: int | None = None  # no key: the one colour to read, from 0
    orientation: str | None = None  # no key: that of the training volumes
