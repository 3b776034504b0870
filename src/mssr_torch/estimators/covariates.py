"""The variables of an xarray Dataset that are the same for every surface, such as elevation or land cover."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mssr_torch.estimators.inputs import Input, Layout
from mssr_torch.surfaces import ArraySource, Surfaces
from mssr_torch.surfaces.arrays import is_xarray
from mssr_torch.surfaces.tensors import TensorForm


@dataclass(frozen=True, kw_only=True)
class CovariateInput(Input):
    varying: Input  # of the other variables

    @property
    def form(self) -> TensorForm:
        return self.varying.form

    def labels(self, y: Any) -> Any:
        return self.varying.labels(y)

    def restore(self, values: Tensor, readings: bool = True) -> Any:
        """A Dataset. Its covariates come back as they were, and have no standard deviation."""
        result = self.varying.restore(values, readings)
        names = self.layout.covariates
        result = result if hasattr(result, "data_vars") else result.to_dataset()
        return result.assign({name: own for name, own in self.original.items() if readings and str(name) in names})


def resolve(X: Any, fitted: Layout | None, read: Callable[[Any], Input]) -> Input:
    """``read`` of X without its covariates. A fitted model holds them, so only training looks at their values."""
    if not is_xarray(X) or len(getattr(X, "data_vars", ())) < 2:
        return read(X)
    found = _constant_fields(X) if fitted is None else {}
    names = [name for name in X.data_vars if str(name) in (found if fitted is None else fitted.covariates)]
    if not names:
        return read(X)
    varying = read(X.drop_vars(names))
    about = replace(varying.layout.about, covariates=tuple(found.values()), covariate_names=tuple(found))
    layout = replace(varying.layout, about=about, covariates=list(map(str, names)))
    return CovariateInput(varying.source, X, layout, varying=varying)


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
