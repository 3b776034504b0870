"""The places of a stack as samples: their labels from a map, and their results as one."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from mssr_torch.errors import InputError
from mssr_torch.inputs.arrays import ArrayForm, DatasetForm
from mssr_torch.inputs.fields import FieldForm
from mssr_torch.inputs.tables import TableForm
from mssr_torch.surfaces import Data, Grid, Stations


def _frame(stack: Data) -> Grid | Stations | None:
    """What arranges a value for each place as one surface of X; None if X is a list of readings."""
    form = stack.form.plain
    if isinstance(form, FieldForm):
        return form.grid or form.field.frame
    return form.grid if isinstance(form, ArrayForm | DatasetForm) or stack.writer is None else None


def per_place(stack: Data, values: Any, name: str = "y") -> np.ndarray:
    """(u,) labels, groups or weights from a map of them. Where it has NaN or a mask, they are -1 or None."""
    form = stack.form.plain
    if values is None and isinstance(form, TableForm):
        values = form.frame.get(form.table.columns.get("label"))
    if values is None:
        raise InputError("SurfaceClassifier requires y to be passed, but the target y is None")
    if isinstance(form, FieldForm) and hasattr(values, "dims"):
        values = form.field.aligned(values.where(values.notnull(), -1) if values.dtype.kind == "f" else values)
    found = np.ma.filled(values.astype(object), None) if np.ma.isMaskedArray(values) else np.asarray(values)
    if found.dtype.kind == "f":
        found = np.nan_to_num(found, nan=-1)
    if isinstance(form, TableForm) and found.shape == form.table.index.shape:
        return pd.Series(found).groupby(form.table.cells % len(form.source.sites)).first().to_numpy()
    frame = _frame(stack)
    wanted = (len(stack.places),) if frame is None else tuple(frame.shape)
    if found.shape != wanted:
        raise InputError(f"{name} must have a label for each place, in shape {wanted}, but has shape {found.shape}")
    if isinstance(frame, Stations):
        return found.ravel()[frame.entries.numpy()][np.unique(frame.site.numpy(), return_index=True)[1]]
    return found if frame is None else found.ravel()[frame.entries.numpy()]


def as_map(stack: Data, values: np.ndarray, blank: Any, classes: np.ndarray | None = None) -> Any:
    """(u,) or (u, classes) values in the shape of one surface, with ``blank`` where there is no place."""
    if (frame := _frame(stack)) is None:
        return values
    place = frame.arrange(torch.arange(len(values)).double()).nan_to_num(-1).long().numpy()
    result = values[place]
    if (place < 0).any():
        result = result.astype(object if blank is None else result.dtype)
        result[place < 0] = blank
    form = stack.form.plain
    if not isinstance(form, FieldForm) or form.field.cells is not None:
        return result
    import xarray as xr

    field = form.field
    coords = {name: own for name, own in field.original.coords.items() if set(own.dims) <= set(field.dims)}
    more = {} if classes is None else {"class": classes}
    placed = {key: value for key, value in field.original.attrs.items() if key == "grid_mapping"}
    found = xr.DataArray(result, coords | more, (*field.dims, *more), attrs=placed)
    return found.transpose(*(dim for dim in field.original.dims if dim in field.dims), ...)
