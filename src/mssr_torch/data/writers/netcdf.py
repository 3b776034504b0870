"""The input's NetCDF again, with the variable filled and its standard deviation beside it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mssr_torch.data.collection import Collection, Filled
from mssr_torch.data.writers.arrays import as_arrays
from mssr_torch.files import atomic
from mssr_torch.surfaces.fields import Field

# Filled values are stored unpacked, since they may lie outside the range that the packing allowed.
_PACKING = ("valid_range", "valid_min", "valid_max", "actual_range")


@dataclass(frozen=True)
class NetCDFForm:
    dataset: Any
    field: Field
    values: Any  # (n, *shape), NaN where missing

    def write(self, folder: Path, collection: Collection, filled: Filled) -> None:
        name, result = self.field.original.name, self.dataset.copy()
        arrays = as_arrays(collection, filled)
        arrays["filled"] = np.where(np.isnan(arrays["filled"]), self.values[:], arrays["filled"])  # readings on land
        mean, std = (self.field.restore(array) for array in arrays.values())
        kept = {key: value for key, value in mean.attrs.items() if key not in _PACKING}
        std_name = f"{name}_std"
        while std_name in result.variables:
            std_name += "_"
        mean.attrs = kept | {"ancillary_variables": f"{kept.get('ancillary_variables', '')} {std_name}".strip()}
        std.attrs = {key: kept[key] for key in ("units", "grid_mapping") if key in kept}
        std.attrs["long_name"] = f"standard deviation of a new reading of {name}"
        result[name], result[std_name] = mean.variable, std.variable
        for key, variable in result.variables.items():
            if key in (name, std_name):
                variable.encoding = {"zlib": True, "_FillValue": np.nan}
                continue
            variable.encoding.setdefault("_FillValue", None)  # or xarray adds one to the coordinates
            if "missing_value" in variable.encoding:  # xarray refuses two that differ, None among them
                fill, missing = variable.encoding.pop("_FillValue"), variable.encoding.pop("missing_value")
                variable.encoding["_FillValue"] = np.ravel(missing)[0] if fill is None else fill
        with atomic(folder / "filled.nc") as path:
            try:
                result.to_netcdf(path)
            except RuntimeError as error:  # how the NetCDF library reports a full disk
                raise OSError(str(error)) from error
