"""The variables of an xarray Dataset that are no readings: covariates such as elevation, flags, and the projection."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mssr_torch.inputs import channels
from mssr_torch.inputs.forms import Around, Reading
from mssr_torch.surfaces import ArraySource, Data, Surfaces
from mssr_torch.surfaces.arrays import is_xarray


@dataclass(frozen=True, kw_only=True, eq=False)
class CompanionForm(Around):
    """Of a ``dataset`` in which some variables, the ``constants``, are covariates, and others are ``helpers``."""

    dataset: Any
    constants: list[Any]
    helpers: list[Any]

    @property
    def covariates(self) -> list[str]:
        return list(map(str, self.constants))

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        """A Dataset. Its covariates come back as they were, and have no standard deviation."""
        result = self.inner.restore(values, readings)
        result = (result if hasattr(result, "data_vars") else result.to_dataset()).reset_coords(self.helpers)
        return result.assign({name: self.dataset[name] for name in self.constants if readings})


def read(X: Any, how: Reading) -> Data:
    """X with its companions set aside. A fitted model holds the covariates, so only training looks at their values."""
    if not is_xarray(X) or len(getattr(X, "data_vars", ())) < 2:
        return channels.read(X, how)
    helpers = helpers_of(X)
    rest = X.set_coords(helpers)
    found = _constant_fields(rest) if how.fitted is None else {}
    names = [name for name in rest.data_vars if str(name) in (found if how.fitted is None else how.fitted.covariates)]
    if not names and not helpers:
        return channels.read(X, how)
    data = channels.read(rest.drop_vars(names), how)
    about = replace(data.about, covariates=tuple(found.values()), covariate_names=tuple(found))
    form = CompanionForm(source=data.source, inner=data.form, dataset=X, constants=names, helpers=helpers)
    return replace(data, about=about, form=form)


def helpers_of(X: Any) -> list[Any]:
    """The variables that state the projection, or flag another's readings."""
    from mssr_torch.surfaces.fields import is_flag_of, is_grid_mapping  # xarray is slow to import

    def is_flag(name: Any) -> bool:
        return any(is_flag_of(own, name, X[name]) for other, own in X.data_vars.items() if other != name)

    return [name for name, own in X.data_vars.items() if is_grid_mapping(own) or is_flag(name)]


def _constant_fields(X: Any) -> dict[str, Surfaces]:
    from mssr_torch.surfaces.fields import Field

    main = Field.of(max(X.data_vars.values(), key=lambda own: own.ndim))
    found = {}
    first = main.original.isel(dict.fromkeys(main.along, slice(1)))
    for name, own in X.data_vars.items():
        if set(own.dims) < set(first.dims) and not set(own.dims) & set(main.along):
            spread = first.copy(data=own.variable.set_dims(dict(first.sizes)).transpose(*first.dims).values)
            spread.attrs = own.attrs
            spread.encoding = own.encoding
            field = Field.of(spread, main.along, main.dims)
            found[str(name)] = ArraySource(field, field.frame).take(torch.arange(1))
    return found
