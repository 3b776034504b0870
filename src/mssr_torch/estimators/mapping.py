"""Reading a stack as the curves of its places, and giving results back as maps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from mssr_torch.errors import InputError
from mssr_torch.estimators.inputs import Input
from mssr_torch.surfaces import Described, Stations
from mssr_torch.surfaces.places import Places


@dataclass(frozen=True)
class Stack:
    """X as it was read, and its places."""

    given: Input
    places: Places

    @property
    def _plain(self) -> Input:
        """Of one channel, and without covariates."""
        inner: Any = getattr(self.given, "inner", self.given)
        inner = getattr(inner, "varying", inner)
        return getattr(inner, "parts", [inner])[0]

    @property
    def _frame(self) -> Any:
        """What arranges a value for each place as one surface of X; None if X is a list of readings."""
        field = self._plain.field
        if isinstance(self.given.original, Described) or self._plain.table is not None:
            return None
        return field.frame if field is not None and isinstance(field.frame, Stations) else self.places.map_grid

    def labels(self, y: Any) -> np.ndarray:
        """(u,) from a map of labels, with -1 or None where there is none."""
        if y is None and (table := self._plain.table) is not None:
            y = self._plain.original.get(table.columns.get("label"))
        if y is None:
            raise InputError("SurfaceClassifier requires y to be passed, but the target y is None")
        field = self._plain.field
        if field is not None and hasattr(y, "dims"):
            y = field.aligned(y.where(y.notnull(), -1) if y.dtype.kind == "f" else y)
        labels = np.ma.filled(y.astype(object), None) if np.ma.isMaskedArray(y) else np.asarray(y)
        if labels.dtype.kind == "f":
            labels = np.nan_to_num(labels, nan=-1)
        frame = self._frame
        if (table := self._plain.table) is not None and labels.shape == table.index.shape:
            points = pd.MultiIndex.from_frame(self._plain.original[table.columns["coords"]].astype(float))
            by_place = pd.Series(labels, points).groupby(level=list(range(points.nlevels))).first()
            return by_place.reindex(pd.MultiIndex.from_arrays(self.places.points.numpy().T)).to_numpy()
        wanted = (len(self.places),) if frame is None else tuple(frame.shape)
        if labels.shape != wanted:
            raise InputError(f"y must have a label for each place, in shape {wanted}, but has shape {labels.shape}")
        if isinstance(frame, Stations):
            return labels.ravel()[frame.entries.numpy()][np.unique(frame.site.numpy(), return_index=True)[1]]
        return labels if frame is None else labels.ravel()[frame.entries.numpy()]

    def as_map(self, values: np.ndarray, blank: Any, classes: np.ndarray | None = None) -> Any:
        """(u,) or (u, classes) values in the shape of one surface, with ``blank`` where there is no place."""
        if (frame := self._frame) is None:
            return values
        place = frame.arrange(torch.arange(len(values)).double()).nan_to_num(-1).long().numpy()
        result = values[place]
        if (place < 0).any():
            result = result.astype(object if blank is None else result.dtype)
            result[place < 0] = blank
        if (field := self._plain.field) is None or field.cells is not None:
            return result
        import xarray as xr

        coords = {name: own for name, own in field.original.coords.items() if set(own.dims) <= set(field.dims)}
        more = {} if classes is None else {"class": classes}
        found = xr.DataArray(result, coords | more, (*field.dims, *more))
        return found.transpose(*(dim for dim in field.original.dims if dim in field.dims), ...)
