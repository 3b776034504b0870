"""What the dimensions and coordinates of an xarray variable mean: space, time or something else."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from cf_xarray import criteria

from mssr_torch.errors import InputError

# cf-xarray's names for the roles. Longitude and latitude are the X and Y that are degrees on the globe.
_ROLES = {"longitude": "longitude", "latitude": "latitude", "time": "T", "vertical": "Z"} | {k: k for k in "XYZT"}
_MORE_NAMES = {
    "T": "date|datetime|time_counter|valid_time|ocean_time",
    "Z": "level|pressure_level|s_rho|elevation",
    "Y": "northing|row|yc",
    "X": "easting|col|column|xc",
}
_NOT_SPACE = re.compile(
    r"(ens\w*_?)?(member|ensemble|ens)(_?id)?|number|reali[sz]ation|expver|version|band|channel|wavelength|scenario"
    r"|model|quantile|percentile|variable",
    re.IGNORECASE,
)
HORIZONTAL = {"longitude": "X", "latitude": "Y", "X": "X", "Y": "Y"}


def role(name: Hashable, coordinate: Any) -> str | None:
    """longitude, latitude, X, Y, Z or T, by the CF attributes or else by the name."""
    attributes = {key: value for key, value in coordinate.attrs.items() if isinstance(value, str)}
    units = attributes.get("units", "").lower()
    if (
        " since " in units
        or " as %y" in units
        or coordinate.dtype.kind == "M"
        or " since " in str(coordinate.encoding.get("units"))
    ):
        return "T"
    if compass := re.fullmatch(r"degrees?[ _]?(e|n)(ast|orth)?", units):  # looser than CF, as files are
        return "longitude" if compass[1] == "e" else "latitude"
    declared = [
        meaning
        for key, meaning in _ROLES.items()
        if any(attributes.get(attribute) in values for attribute, values in criteria.coordinate_criteria[key].items())
    ]
    text = str(name).lower()
    named = [
        meaning for key, meaning in _ROLES.items() if key in criteria.regex and criteria.regex[key].fullmatch(text)
    ]
    named += [meaning for meaning, names in _MORE_NAMES.items() if re.fullmatch(names, text)]
    if declared and named and HORIZONTAL.get(named[0]) == declared[0] and "standard_name" not in attributes:
        return named[0]  # a "lon" that declares only axis=X
    return next(iter(declared + named), None)


class Axes:
    """The roles of a variable's dimensions.

    Attributes:
        horizontal: for X and Y, the coordinate that gives it, where there is one.
        scattered: the dimension that numbers stations, or records that each have a place and a time.
    """

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.long = [dim for dim in variable.dims if variable.sizes[dim] > 1]
        found = {name: role(name, coordinate) for name, coordinate in variable.coords.items()}
        self.kinds = {dim: role(dim, variable[dim]) for dim in variable.dims} | found
        self.roles = {dim: HORIZONTAL.get(self.kinds[dim] or "", self.kinds[dim]) for dim in variable.dims}
        spread = {name: set(variable[name].dims) & set(self.long) for name in found}
        numeric = [name for name in found if variable[name].dtype.kind in "iuf" and spread[name]]
        self.time = next((name for name in sorted(found, key=lambda n: (not spread[n], n not in variable.dims))
                          if found[name] == "T"), None)  # fmt: skip
        if self.time is not None and len(spread[self.time]) == 1:
            self.roles.update({dim: "T" for dim in spread[self.time] if self.roles[dim] is None})

        self.horizontal: dict[str, Hashable] = {}
        self.globe: tuple[Hashable, Hashable] | None = None
        self.scattered: Hashable | None = None
        for pair in (("X", "Y"), ("longitude", "latitude")):
            x, y = ([name for name in numeric if found[name] == kind] for kind in pair)
            if x and y:
                first = [min(names, key=lambda name: name not in variable.dims) for names in (x, y)]
                self.globe = (first[0], first[1]) if pair[0] == "longitude" else None
                self._place(first[0], first[1], spread[first[0]], spread[first[1]])

    def _place(self, x: Hashable, y: Hashable, along_x: set[Hashable], along_y: set[Hashable]) -> None:
        if len(along_x | along_y) == 1:
            self.horizontal = {"X": x, "Y": y}
            self.scattered = next(iter(along_x))
            self.roles[self.scattered] = "X"
        elif len(along_x) == len(along_y) == 1:
            self.horizontal = {"X": x, "Y": y}
            self.roles |= {next(iter(along_x)): "X", next(iter(along_y)): "Y"}
        else:
            both = [dim for dim in self.long if dim in along_x | along_y and self.roles[dim] != "T"]
            if len(both) == 2 and {self.roles[dim] for dim in both} != {"X", "Y"}:
                self.roles |= {both[0]: "Y", both[1]: "X"}

    @property
    def is_records(self) -> bool:
        """Whether each entry has a time of its own, as in CF's ragged and incomplete station files."""
        return self.scattered is not None and self.time is not None and self.scattered in self.variable[self.time].dims

    def surface_dims(self) -> list[Hashable]:
        """The dimensions that could number the surfaces: time if there is one, else any that is not space."""
        return [d for d in self.long if self.roles[d] == "T"] or [d for d in self.long if self.roles[d] is None]

    def check_space(self, dims: Sequence[Hashable]) -> None:
        """Refuse a dimension that would be taken for space and is not known to be."""
        mapped = self.scattered is not None or {"X", "Y"} <= {self.roles[dim] for dim in dims}
        for dim in dims:
            named = _NOT_SPACE.fullmatch(str(dim)) or self.variable[dim].attrs.get("standard_name") == "realization"
            if self.roles[dim] is None and (mapped or named):
                raise OtherAxis(self.variable.name, dim, self.variable[dim].values[0])


class OtherAxis(InputError):
    """A dimension that is neither space nor time."""

    def __init__(self, variable: Hashable, dim: Hashable, example: object) -> None:
        super().__init__(variable, dim, example)
        self.variable = variable or "the variable"
        self.dim = dim
        self.example = example

    def __str__(self) -> str:
        return (
            f"the dimension {self.dim} of {self.variable} is neither space nor time: pick one with "
            f".sel({self.dim}=…), make each a surface with .stack(), or give its coordinate the attribute axis='Z'"
        )
