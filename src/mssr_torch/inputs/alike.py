"""Other values in the form that X has: its readings' errors, its regions, and its surfaces at later times."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from mssr_torch.errors import InputError
from mssr_torch.inputs.covariates import helpers_of
from mssr_torch.inputs.tables import TableForm
from mssr_torch.surfaces import Data, Source, Surfaces, Times
from mssr_torch.surfaces.arrays import as_floats, is_xarray
from mssr_torch.surfaces.times import typical_step


def _broadcast(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = as_floats(values).cpu().numpy()
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} of shape {array.shape} do not fit X, which has shape {shape}") from None


def holding(X: Any, values: Any, columns: Any, covariates: list[str], name: str) -> Any:
    """X with ``values`` in place of its readings. They are broadcast; for a long table they may name a column."""
    if isinstance(X, pd.DataFrame) and columns is not None:
        if isinstance(values, str) and values not in X:
            raise InputError(f"the table has no column {values!r} of {name}")
        column = X[values] if isinstance(values, str) else values
        column = (
            column.reindex(X.index) if isinstance(column, pd.Series) and not column.index.equals(X.index) else column
        )
        return X.assign(**dict.fromkeys(np.ravel(columns["value"]).tolist(), _broadcast(column, (len(X),), name)))
    if isinstance(values, str):
        raise InputError(f"{name} can be a column's name only for a long table: pass the values themselves")
    if isinstance(X, pd.Series):
        values = values.reindex(X.index) if isinstance(values, pd.Series) else values
        return pd.Series(_broadcast(values, X.shape, name), X.index)
    if isinstance(X, pd.DataFrame):
        values = values.reindex_like(X) if isinstance(values, pd.DataFrame) else values
        values = values.reindex(X.columns) if isinstance(values, pd.Series) else values
        return pd.DataFrame(_broadcast(values, X.shape, name), X.index, X.columns)
    if isinstance(X, Surfaces) and not isinstance(values, Surfaces):
        return X.with_values(torch.tensor(_broadcast(values, tuple(X.values.shape), name)))
    if isinstance(X, Source | Data):
        return values
    if not is_xarray(X):
        return _broadcast(values, np.shape(X), name)
    if not hasattr(X, "data_vars"):
        return _variable_holding(X, values, name)
    varying = [key for key in X.data_vars if str(key) not in covariates and key not in helpers_of(X)]
    own = {key: values[key] if hasattr(values, "data_vars") else values for key in varying}
    return X.assign({key: _variable_holding(X[key], own[key], name) for key in varying})


def _variable_holding(X: Any, values: Any, name: str) -> Any:
    if is_xarray(values):
        if not set(values.dims) <= set(X.dims):
            raise InputError(f"{name} have the dimensions {values.dims}, but X has {X.dims}")
        try:
            values = values.sel({dim: X[dim] for dim in values.dims if dim in values.indexes and dim in X.indexes})
            values = values.variable.set_dims(dict(X.sizes)).transpose(*X.dims).values
        except (KeyError, ValueError) as error:
            raise InputError(f"{name} do not lie on the coordinates of X") from error
    result = X.copy(data=_broadcast(values, X.shape, name))
    result.attrs = {}
    result.encoding = {}
    return result


def blank_at(X: Any, data: Data, times: Times, columns: Any) -> Any:
    """Surfaces without readings, in the form of X, at other times. They hold zero for any covariates in time."""
    blank = _blank_at(X, data, times, columns)
    names = [driver.name for driver in data.about.drivers]
    if names and is_xarray(X):
        (dim,) = data.form.plain.field.along
        zeros = {name: (dim, np.zeros(len(times))) for name in names}
        return blank.assign(zeros) if hasattr(blank, "data_vars") else blank.assign_coords(zeros)
    return blank.assign(**dict.fromkeys(names, 0.0)) if isinstance(blank, pd.DataFrame) else blank


def _blank_at(X: Any, data: Data, times: Times, columns: Any) -> Any:
    count = len(times)
    if isinstance(X, pd.DataFrame) and columns is not None:
        form: TableForm = data.form.plain
        n_places = len(form.source.sites)
        blank_rows = form.rows_at(np.tile(np.arange(n_places), count))
        blank_rows[columns["id"]] = _continued(pd.Index(X[columns["id"]]), times).repeat(n_places)
        blank_rows[np.ravel(columns["value"]).tolist()] = np.nan
        return blank_rows
    if isinstance(X, pd.DataFrame):
        return pd.DataFrame(np.nan, _continued(X.index, times), X.columns)
    if isinstance(X, pd.Series):
        return pd.Series(np.nan, _continued(X.index, times), name=X.name)
    if is_xarray(X):
        return _blank_variables(X, data, times)
    if isinstance(X, Source | Data | torch.utils.data.Dataset):
        source = data.source
        blank = Surfaces.at_sites(torch.full((count, len(source.sites)), torch.nan), source.sites, source.grid)
        return Data(blank, data.about.of_rows([0] * count)) if isinstance(X, Data) else blank
    array = np.full((count, *np.shape(X)[1:]), np.nan, torch.empty(0, dtype=data.source.dtype).numpy().dtype)
    if isinstance(X, torch.Tensor):
        return torch.from_numpy(array).to(X.device)
    return np.ma.masked_invalid(array) if np.ma.isMaskedArray(X) else array


def _continued(index: pd.Index, times: Times) -> pd.Index:
    """The times, of the same kind as an index's own."""
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(times.stamps(), name=index.name).to_period(index.freq)
    if pd.api.types.is_numeric_dtype(index):
        later = index.max() + (typical_step(index.to_numpy(float)) or 1) * np.arange(1, len(times) + 1)
        later = times.days if times.calendar is None and times.days[0] <= index.max() else later
        return pd.Index(later.round().astype(index.dtype) if index.dtype.kind in "iu" else later, name=index.name)
    if index.dtype.kind == "m":
        return pd.to_timedelta(times.days, "D").rename(index.name)
    stamps = pd.Index(times.stamps(), name=index.name)
    zone = getattr(index, "tz", None)
    return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)


def _blank_variables(X: Any, data: Data, times: Times) -> Any:
    field = data.form.plain.field
    if not field.is_sliceable:
        raise InputError("a forecast needs one dimension of time: reshape X to times by places")
    (dim,) = field.along
    along = [name for name, coordinate in X.coords.items() if dim in coordinate.dims]
    blank = X.isel({dim: [0] * len(times)}).drop_vars(along)

    def emptied(variable: Any) -> Any:
        return variable.copy(data=np.full(variable.shape, np.nan, np.float32)) if dim in variable.dims else variable

    blank = blank.map(emptied, keep_attrs=True) if hasattr(blank, "data_vars") else emptied(blank)
    name = dim if dim in along else next((name for name in along if X[name].dtype.kind in "MO"), dim)
    own = X[name] if name in along else None
    if own is None or (own.dtype.kind == "O" and not hasattr(own.values[0], "calendar")):
        return blank.assign_coords({name: (dim, times.stamps())})
    labels = times.stamps(cftime=True) if own.dtype.kind == "O" else _continued(pd.Index(own.values), times).to_numpy()
    return blank.assign_coords({name: (dim, labels, own.attrs)})
