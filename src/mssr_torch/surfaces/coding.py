"""How a variable's stored numbers stand for readings: CF's packing, valid ranges and flags."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# What the NetCDF library leaves where nothing was written. Bytes have too few values to spare one.
DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1}
DEFAULT_FILLS |= {"i8": -(2**63) + 2, "u8": 2**64 - 2}
FLOAT_FILL = 9.969209968386869e36
PACKING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
#: Attributes that speak of stored numbers, and so would be wrong on a result.
OF_STORAGE = (*PACKING, "valid_range", "valid_min", "valid_max", "actual_range", "flag_values", "flag_meanings")


@dataclass(frozen=True)
class Coding:
    """A reading is stored as (reading − offset) / scale, in ``dtype``."""

    dtype: np.dtype
    scale: Any = 1
    offset: Any = 0
    valid: tuple[float, float] = (-math.inf, math.inf)  # as stored
    codes: tuple[float, ...] = ()  # stored numbers that are no readings

    @classmethod
    def of(cls, variable: Any) -> "Coding":
        """Of a decoded xarray variable."""
        attributes: Mapping[str, Any] = variable.encoding | variable.attrs
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype)).newbyteorder("=")
        stored = stored if stored.kind in "iuf" else np.dtype(float)
        if is_map_of_classes(variable):
            attributes = {**attributes, "flag_values": []}
        coding = cls.from_attributes(attributes, stored)
        if stored.kind == "f" and stored.itemsize > 2:
            return replace(coding, codes=(*coding.codes, float(np.float32(FLOAT_FILL))))
        is_unfilled = attributes.get("_FillValue") is None and "source" in variable.encoding
        if is_unfilled and coding.dtype == stored and stored.str[1:] in DEFAULT_FILLS:
            return replace(coding, codes=(*coding.codes, DEFAULT_FILLS[stored.str[1:]]))
        return coding

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any], stored: np.dtype) -> "Coding":
        """From CF's attributes, for numbers that are ``stored`` in that type."""
        unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored
        scale, offset = (np.ravel(attributes.get(key, usual))[0] for key, usual in zip(PACKING, (1, 0), strict=False))

        def as_stored(key: str) -> list[float]:
            numbers = np.ravel(attributes.get(key, []))
            if numbers.dtype.kind not in "iuf":
                return []
            with np.errstate(all="ignore"):
                cast = numbers.astype(stored)
            if stored.kind == "f" or (cast == numbers).all():
                return cast.view(dtype).tolist()
            # Fractions cannot be stored, so these are in the reading's own units.
            return ((numbers - offset) / scale if numbers.dtype.kind == "f" else numbers).tolist()

        ends = as_stored("valid_range")
        if len(ends) != 2:
            ends = [*(as_stored("valid_min") or [-math.inf])[:1], *(as_stored("valid_max") or [math.inf])[:1]]
        codes = [*as_stored("_FillValue"), *as_stored("missing_value"), *as_stored("flag_values")]
        return cls(dtype, scale, offset, (ends[0], ends[1]), tuple(code for code in codes if not math.isnan(code)))

    @property
    def bounds(self) -> tuple[float, float]:
        """The valid range in the readings' units."""
        low, high = sorted(end * float(self.scale) + float(self.offset) for end in self.valid)
        return low, high

    def rejects(self, values: np.ndarray) -> np.ndarray:
        """Which decoded values were stored as a code, or outside the valid range."""
        if self.dtype.kind == "f":  # decoding rounds, so decode the limits alike and compare there
            with np.errstate(over="ignore"):
                stored = np.array([*self.valid, *self.codes], self.dtype)
                # Under NumPy 1, xarray lets a float64 scale widen float32, and netCDF4 does not.
                widened = stored * np.array([self.scale]) + np.array([self.offset])
                limits = np.stack([stored * self.scale + self.offset, widened], 1).astype(values.dtype)
            low, high = limits[:2] if self.scale > 0 else limits[1::-1]
            return (values < low.min()) | (values > high.max()) | np.isin(values, limits[2:])
        stored = self._stored(values)
        rejected = (stored < self.valid[0]) | (stored > self.valid[1])
        for code in self.codes:  # decoding to float32 blurs a large one
            rejected |= np.abs(stored - code) <= 4 * np.finfo(values.dtype).eps * abs(code)
        return rejected

    def _stored(self, values: np.ndarray) -> np.ndarray:
        stored = (values.astype(float) - float(self.offset)) / float(self.scale)
        return stored if self.dtype.kind == "f" else stored.round()

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Finite values as the nearest stored numbers that read back as readings."""
        whole = self.dtype.kind != "f"
        limits: Any = np.iinfo(self.dtype) if whole else np.finfo(self.dtype)
        low = max(self.valid[0], float(limits.min))
        high = min(self.valid[1], float(limits.max))
        low, high = (math.ceil(low), math.floor(high)) if whole else (low, high)
        stored = self._stored(values).clip(low, high).astype(self.dtype)
        for code in self.codes:
            if (clash := stored == code).any():
                steps = [sign * k for k in range(1, len(self.codes) + 1) for sign in (-1, 1)]
                near = [
                    code + step * (1 if whole else abs(np.spacing(self.dtype.type(code or 1e-30)))) for step in steps
                ]
                stored[clash] = next(x for x in near if low <= x <= high and x not in self.codes)
        return stored


def is_map_of_classes(variable: Any) -> bool:
    """Whether an xarray variable is one map whose flags are its values, and no codes among its readings."""
    flags = np.ravel(variable.attrs.get("flag_values", []))
    is_one_map = sum(size > 1 for size in variable.shape) <= 2
    return bool(len(flags) and is_one_map and (variable.isin(flags) | variable.isnull()).all())
