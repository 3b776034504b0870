"""An xarray variable as ``Data``, and results as variables with its coordinates."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.inputs import sentinels
from mssr_torch.inputs.arrays import grid_for
from mssr_torch.inputs.domain import never_read
from mssr_torch.inputs.forms import Form, Reading, settled
from mssr_torch.inputs.labels import aligned
from mssr_torch.surfaces import ArraySource, Data, Grid, Stations
from mssr_torch.surfaces.tensors import TensorForm

if TYPE_CHECKING:
    from mssr_torch.surfaces.fields import Field


@dataclass(frozen=True, kw_only=True, eq=False)
class FieldForm(Form):
    field: "Field"

    @property
    def dims(self) -> list[str]:
        return [] if self.grid is None else list(map(str, self.field.dims))

    @property
    def tensors(self) -> TensorForm:
        if self.field.cells is None and self.field.is_sliceable:
            return TensorForm(self.grid or self.field.frame, order=tuple(self.field.order))
        return super().tensors

    def per_surface(self, values: Any, name: str = "y") -> Any:
        """They may also be given as the name of a coordinate."""
        variable = self.field.original
        values = variable[values] if isinstance(values, str) and values in variable.coords else values
        if self.field.is_sliceable and self.field.along[0] in variable.indexes:
            return aligned(values, variable.indexes[self.field.along[0]], name)
        return values

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        result = (self.grid or self.field.frame).arrange(values).numpy()
        if readings and (self.grid is None or self.grid.domain is not None):
            own = self.field[:]  # outside the domain, and at stations that share a place, readings stay
            result = np.where(np.isnan(own), result, own)
        return self.field.restore(result)


def read_field(X: Any, how: Reading) -> Data:
    """A DataArray, or a Dataset of one variable."""
    from mssr_torch.surfaces.fields import Field  # xarray is slow to import

    if empty := [str(dim) for dim, size in X.sizes.items() if not size]:
        raise InputError(f"X holds no values: its dimension {empty[0]} is empty")
    field = Field.of(X, space=how.fitted.dims if how.fitted else (), stations=how.stations)
    field = field.without(sentinels.declared(how.sentinel))
    about = field.description
    notes: list[str] = []
    grid = None
    if isinstance(field.frame, Grid):
        grid = _grid(field, field.frame, how, notes)
    elif how.mask is not None and how.mask is not False:
        raise InputError("mask is for grids: drop the stations that should be left out")
    frame: Grid | Stations = grid or field.frame
    source = settled(ArraySource(field, frame))
    form = FieldForm(source=source, grid=grid, has_coords=grid is not None and bool(about.axis_names), field=field)
    return Data(source, about, form=form, notes=notes)


def _grid(field: "Field", own: Grid, how: Reading, notes: list[str]) -> Grid:
    """The field's grid with its domain: that of the mask, of the fitted model, or of the cells that are ever read."""
    about = field.description
    fitted = how.fitted
    if fitted is None and how.mask is None:
        domain = never_read(field, own.shape, "mask=False", notes) if how.finds_domain else None
        return replace(own, domain=domain)
    if fitted is None:
        return (
            own if how.mask is False else replace(own, domain=Grid.of(own.shape, None, field.aligned(how.mask)).domain)
        )
    if not about.axis_names:
        return grid_for(own.shape, fitted, None)
    if fitted.grid is None:
        return own
    if torch.equal(fitted.grid.points, own.points):
        return fitted.grid
    return replace(own, domain=fitted.grid.domain_at(own, about.geographic and about.geographic[0]))
