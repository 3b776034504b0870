"""How X is to be read, what a model remembers of it, and how results go back into its form."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from mssr_torch.surfaces import ArraySource, Data, Description, Grid, Source, Surfaces
from mssr_torch.surfaces.stations import StationNames
from mssr_torch.surfaces.tensors import TensorForm

# Larger arrays are converted a batch at a time, not all at once.
MAX_CONVERTED_VALUES = 20_000_000


@dataclass(frozen=True)
class Layout:
    """Where the training arrays lay, against which later ones are read."""

    grid: Grid | None = None
    has_coords: bool = False
    dims: list[str] = field(default_factory=list)
    about: Description = field(default_factory=Description)
    covariates: list[str] = field(default_factory=list)  # of a Dataset

    @classmethod
    def of(cls, data: Data) -> "Layout":
        form = data.form.plain
        return cls(form.grid, form.has_coords, form.dims, data.about, data.form.covariates)


@dataclass(frozen=True)
class Reading:
    """The parameters of an estimator that say how to read X. ``docs/reference.md`` describes each.

    Attributes:
        owner: the estimator, as messages are to call it.
        fitted: the layout of its training data, once it has any.
        covariates: the columns or variables of the training data that are those.
        finds_domain: whether the cells of a series of maps that are never read, such as land, are left out.
    """

    owner: str
    fitted: Layout | None = None
    image_shape: Any = None
    columns: Any = None
    channel_axis: Any = None
    mask: Any = None
    sentinel: Any = None
    finds_domain: bool = False
    covariates: Sequence[str] | None = None

    @property
    def stations(self) -> StationNames | None:
        """Those that the model knows by name."""
        return None if self.fitted is None else self.fitted.about.stations


@dataclass(frozen=True, kw_only=True, eq=False)
class Form:
    """The form of ``Surfaces``, and the base of the others.

    Attributes:
        source: X as it was read.
        grid: on which its surfaces lie, if they do.
        has_coords: whether that has coordinates of the user's, and does not just count pixels.
    """

    source: Source
    grid: Grid | None = None
    has_coords: bool = False
    n_channels: int = 0

    @property
    def plain(self) -> "Form":
        """The form of one channel, beneath any covariates and conversions."""
        return self

    @property
    def dims(self) -> list[str]:
        """The names of a surface's axes."""
        return []

    @property
    def covariates(self) -> list[str]:
        """The variables of X that are covariates."""
        return []

    @property
    def tensors(self) -> TensorForm:
        """How a plain tensor of the same shape as X is to be read."""
        frame = self.source.frame if isinstance(self.source, ArraySource) else self.grid
        return TensorForm(frame, self.n_channels)

    def per_surface(self, values: Any, name: str = "y") -> Any:
        """Labels or groups, as the user gave them, in the order of the surfaces."""
        return values

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        """(n, u) values at the source's sites, in the form that X had. They are ``readings``, or say how sure."""
        return Surfaces.at_sites(values, self.source.sites.cpu(), self.source.grid)


@dataclass(frozen=True, kw_only=True, eq=False)
class Around(Form):
    """The base of the forms that add something to an ``inner`` one."""

    inner: Form

    @property
    def plain(self) -> Form:
        return self.inner.plain

    @property
    def tensors(self) -> TensorForm:
        return self.inner.tensors

    def per_surface(self, values: Any, name: str = "y") -> Any:
        return self.inner.per_surface(values, name)


def settled(source: Source) -> Source:
    """Small arrays become ``Surfaces`` at once, which lets batches be sorted by size."""
    small = 0 < len(source) * len(source.sites) <= MAX_CONVERTED_VALUES
    return source.take(torch.arange(len(source))) if small else source
