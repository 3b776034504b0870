"""What X holds beside its readings: covariates such as elevation or temperature, flags, and the projection."""

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.inputs import channels
from mssr_torch.inputs.curves import ConvertedForm
from mssr_torch.inputs.forms import Around, Reading
from mssr_torch.limits import check_memory
from mssr_torch.surfaces import ArraySource, Data, Description, Source, Surfaces, Times
from mssr_torch.surfaces.arrays import is_xarray
from mssr_torch.surfaces.drivers import Driver


@dataclass(frozen=True, kw_only=True, eq=False)
class CompanionForm(Around):
    """Of a ``dataset`` in which some variables, the ``constants``, are covariates, and others are ``helpers``."""

    dataset: Any
    constants: list[Any]
    helpers: list[Any]
    placeholders: list[Any]  # the drivers of surfaces without any reading, such as a forecast's

    @property
    def covariates(self) -> list[str]:
        return list(map(str, self.constants))

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        """A Dataset. Its covariates come back as they were, and have no standard deviation."""
        result = self.inner.restore(values, readings)
        result = (result if hasattr(result, "data_vars") else result.to_dataset()).reset_coords(self.helpers)
        return result.assign(
            {name: self.dataset[name] for name in self.constants if readings and name not in self.placeholders}
        )


def read(X: Any, how: Reading) -> Data:
    """X with its companions set aside. A fitted model holds the covariates of places, and needs only the others."""
    names = list(how.covariates or ())
    if how.fitted is not None:
        names = (how.fitted.about.effects or {}).get("names", [])
    if is_xarray(X) and not hasattr(X, "data_vars") and set(names) & set(X.coords):
        inner = read(X.rename(X.name or "value").reset_coords([name for name in names if name in X.coords]), how)
        back = operator.itemgetter(X.name or "value")
        return replace(
            inner, form=ConvertedForm(source=inner.source, inner=inner.form, back=lambda x: back(x).rename(X.name))
        )
    if isinstance(X, pd.DataFrame) and names:
        return _of_a_table(X, how, names)
    if is_xarray(X) and (len(getattr(X, "data_vars", ())) > 1 or names):
        return _of_a_dataset(X, how, names)
    if names and how.fitted is None:
        raise InputError(f"the covariate {names[0]} must be a column of a table, or a variable of an xarray Dataset")
    return channels.read(X, how)


def with_covariate(about: Description, name: str, source: Source, times: Times | None) -> Description:
    """With a covariate whose ``source`` has the data's surfaces: as a field if it is constant, and else as a driver."""
    check_memory(24 * len(source) * len(source.sites), f"the covariate {name}", "fit on fewer dates")
    values = source.take(torch.arange(len(source))).dense().double()
    if values.isnan().all():
        raise InputError(f"the covariate {name} has no value")
    if _is_constant(values, 0):
        field = Surfaces.at_sites(values.nanmedian(0, keepdim=True).values, source.sites, source.grid)
        return replace(about, covariates=(*about.covariates, field), covariate_names=(*about.covariate_names, name))
    if times is None:
        raise InputError(f"the covariate {name} must be the same at a place on every surface, unless those have times")
    places = source.sites.double()
    if _is_constant(values, 1):
        values, places = values.nanmedian(1, keepdim=True).values, None  # type: ignore[assignment]
    order = times.order()
    return replace(about, drivers=(*about.drivers, Driver(name, times[order], places, values[order])))


def _is_constant(values: Tensor, dim: int) -> bool:
    return not (values - values.nanmedian(dim, keepdim=True).values).nan_to_num().any()


def _check_present(names: list[str], present: Any, how: Reading) -> None:
    for name in [name for name in names if name not in present][:1]:
        said = "X has no" if how.fitted is None else "the model was fitted with a covariate, but X has no"
        raise InputError(f"{said} column or variable {name!r}")


def _of_a_table(X: pd.DataFrame, how: Reading, names: list[str]) -> Data:
    _check_present(names, X.columns, how)
    data = channels.read(X.drop(columns=names), how)
    about = data.about
    for name in names:
        if not pd.api.types.is_numeric_dtype(X[name]):
            raise InputError(f"the covariate {name} must hold numbers: give each of its categories a column of 0 and 1")
        values = X[name].to_numpy(float, na_value=np.nan)
        source = Surfaces(np.ones(len(X)), values, np.arange(len(X)))
        if how.columns is not None:
            table = data.form.plain.table
            source = Surfaces(table.points, values, table.index, len(data))
        about = _with_known_role(about, name, source, how)
    return replace(data, about=about)


def _with_known_role(about: Description, name: str, source: Source, how: Reading) -> Description:
    """A fitted model's driver stays one, even if it is constant in this stretch."""
    found = with_covariate(about, name, source, about.times)
    if how.fitted is None or len(found.drivers) > len(about.drivers) or about.times is None:
        return found
    values = found.covariates[-1].dense().expand(len(about.times), -1)
    driver = Driver(
        name, about.times[about.times.order()], source.sites.double() if len(source.sites) > 1 else None, values
    )
    return replace(about, drivers=(*about.drivers, driver))


def _of_a_dataset(X: Any, how: Reading, asked: list[str]) -> Data:
    """A variable that lacks some of the readings' dimensions is a covariate without being named."""
    from mssr_torch.surfaces.fields import Field

    _check_present(asked, getattr(X, "variables", ()), how)
    helpers = helpers_of(X)
    rest = X.reset_coords([name for name in asked if name in X.coords]).set_coords(helpers)
    main = Field.of(max((own for name, own in rest.data_vars.items() if name not in asked), key=lambda own: own.ndim))
    names = [name for name, own in rest.data_vars.items() if name in asked or set(own.dims) < set(main.original.dims)]
    if how.fitted is not None:
        names = [name for name in rest.data_vars if str(name) in (*how.fitted.covariates, *asked)]
    if not names and not helpers:
        return channels.read(X, how)
    data = channels.read(rest.drop_vars(names), how)
    about = data.about
    for name in names if how.fitted is None else asked:
        own = rest[name]
        like = main.original.isel({dim: slice(1) for dim in main.along if dim not in own.dims})
        spread = like.copy(data=own.variable.set_dims(dict(like.sizes)).transpose(*like.dims).values.astype(float))
        spread.attrs = own.attrs
        spread.encoding = own.encoding
        field = Field.of(spread, main.along, main.dims, about.stations)
        about = _with_known_role(about, str(name), ArraySource(field, field.frame), how)
    unused = asked if asked and not data.source.take(torch.arange(len(data))).counts.any() else []
    form = CompanionForm(
        source=data.source, inner=data.form, dataset=X, constants=names, helpers=helpers, placeholders=unused
    )
    return replace(data, about=about, form=form)


def helpers_of(X: Any) -> list[Any]:
    """The variables that state the projection, or flag another's readings."""
    from mssr_torch.surfaces.fields import is_flag_of, is_grid_mapping  # xarray is slow to import

    def is_flag(name: Any) -> bool:
        return any(is_flag_of(own, name, X[name]) for other, own in X.data_vars.items() if other != name)

    return [name for name, own in X.data_vars.items() if is_grid_mapping(own) or is_flag(name)]
