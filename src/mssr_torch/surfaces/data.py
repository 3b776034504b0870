"""``Data``: surfaces with all that is known of them. Every file and every X becomes one."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.surfaces.batch import distinct_points
from mssr_torch.surfaces.description import Description
from mssr_torch.surfaces.grid import Grid
from mssr_torch.surfaces.sources import Selection, Source, WithErrors


@dataclass(frozen=True, eq=False)
class Data:
    """n surfaces, which stay on disk if their input does.

    Attributes:
        source: the readings.
        about: their times, places, names, units, channels and covariates.
        ids: (n,) the surfaces' names, from the column or dimension ``id_name``.
        labels: (n,) as the user wrote them, with None where there is none. ``label_name`` says where they stood.
        groups: (n,) surfaces of one group, such as a subject, are held out together. ``group_name`` says what it is.
        subjects: a frame with a row a surface, of the covariates that a file's reader was asked for.
        errors: the readings' known standard errors.
        form: gives results back in the shape that X had in Python.
        writer: stores results as the input file was stored.
        notes: what was assumed or left out on the way in.
        orientation: of NIfTI volumes, to which later ones are turned.
        season: of dated curves, into which later ones are moved.
        is_stack: whether its places are the samples, and not its surfaces.
        class_names: of the classes that a fit is to learn.
        class_numbers: (n,) each surface's position among those, or -1.
    """

    source: Source
    about: Description = field(default_factory=Description)
    _: KW_ONLY
    ids: np.ndarray | None = None
    id_name: str = "id"
    labels: np.ndarray | None = None
    label_name: str | None = None
    groups: np.ndarray | None = None
    group_name: str | None = None
    subjects: Any = None
    errors: Source | float | None = None
    form: Any = None
    writer: Any = None
    notes: list[str] = field(default_factory=list)
    orientation: str | None = None
    season: list[float] | None = None
    is_stack: bool = False
    class_names: list[str] = field(default_factory=list)
    class_numbers: Tensor | None = None

    def __len__(self) -> int:
        return len(self.source)

    # Places

    @property
    def dim(self) -> int:
        """How many coordinates a place has."""
        return self.about.dim(self.source)

    @property
    def has_curves(self) -> bool:
        return self.dim == 1 and not self.is_one_series

    @property
    def is_one_series(self) -> bool:
        """Whether these are the dates of a single place."""
        places = self.source.sites[:, : self.dim]
        return self.about.times is not None and len(self) > 1 and bool((places == places[:1]).all())

    @property
    def has_angles(self) -> bool:
        return any(own.turn for own in self.about.quantities)

    @property
    def grid(self) -> Grid | None:
        """The grid of one channel, if the places form one."""
        return self.about.channels[0].grid if self.about.channels else self.source.grid

    @property
    def places(self) -> Tensor:
        """(u, dim) the distinct places, in reading order."""
        return distinct_points(self.source.sites[:, : self.dim])[0]

    # Surfaces

    @property
    def names(self) -> np.ndarray:
        """(n,) the ids, or else the positions from 0."""
        return np.arange(len(self)) if self.ids is None else self.ids

    @property
    def codes(self) -> Tensor:
        """(n,) each surface's class from 0, or -1 where it is unknown."""
        return torch.full((len(self),), -1) if self.class_numbers is None else self.class_numbers

    def labelled(self) -> np.ndarray:
        """(n,) which surfaces have a label."""
        import pandas as pd

        return np.zeros(len(self), bool) if self.labels is None else ~pd.isna(self.labels)

    def group_numbers(self, rows: Any = slice(None)) -> Tensor | None:
        """(k,) the groups of some rows as whole numbers, if there are groups. A surface in none is one by itself."""
        if self.groups is None:
            return None
        import pandas as pd

        numbers = pd.factorize(self.groups)[0]
        return torch.from_numpy(np.where(numbers < 0, len(numbers) + np.arange(len(numbers)), numbers))[rows]

    def with_classes(self, numbers: Tensor, names: list[str]) -> "Data":
        return replace(self, class_numbers=numbers, class_names=names)

    def with_errors_attached(self) -> "Data":
        """With the known errors inside the source, where a model looks for them."""
        return self if self.errors is None else replace(self, source=WithErrors(self.source, self.errors), errors=None)

    def subset(self, keep: np.ndarray) -> "Data":
        """The surfaces of an (n,) mask, or some rows."""
        rows = np.arange(len(self))[keep]
        return replace(
            self,
            source=Selection([self.source], torch.from_numpy(rows)),
            about=self.about.of_rows(rows),
            ids=self.names[rows],
            labels=None if self.labels is None else self.labels[rows],
            groups=None if self.groups is None else self.groups[rows],
            subjects=None if self.subjects is None else self.subjects.iloc[rows].reset_index(drop=True),
            errors=Selection([self.errors], torch.from_numpy(rows)) if isinstance(self.errors, Source) else self.errors,
            class_numbers=None if self.class_numbers is None else self.class_numbers[rows],
        )

    def followed_by(self, other: "Data") -> "Data":
        """Both as one. Ids that would clash are prefixed."""
        import pandas as pd

        ids = np.concatenate([self.names, other.names])
        if len(set(ids.tolist())) < len(ids):
            ids = np.array([f"{part}/{name}" for part, own in (("train", self), ("test", other)) for name in own.names])
        source: Source = Selection([self.source, other.source], torch.arange(len(ids)))
        if not torch.equal(self.source.sites, other.source.sites):
            source = source.take(torch.arange(len(ids)))
        return replace(
            self,
            source=source,
            about=replace(self.about, times=None),
            ids=ids,
            labels=_joined(self.labels, other.labels),
            groups=_joined(self.groups, other.groups),
            subjects=None if self.subjects is None else pd.concat([self.subjects, other.subjects], ignore_index=True),
            errors=None,
            notes=self.notes + other.notes,
        )


def _joined(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return None if first is None or second is None else np.concatenate([first, second])
