"""Where the entries of an array lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.limits import MAX_POINTS_PER_SURFACE, check_count


def reading_order(points: np.ndarray) -> np.ndarray:
    """The permutation that lists (u, dim) points as an image does: x rising, y falling, then z rising.

    Every input is put in this order, so a fit does not depend on how its points were listed.
    """
    keys = points.T.copy()
    keys[1:2] *= -1
    return np.lexsort(keys)


def _even(axis: np.ndarray) -> np.ndarray:
    """Undo the rounding of evenly spaced coordinates that were stored in float32."""
    if len(axis) < 3:
        return axis
    even = np.linspace(axis[0], axis[-1], len(axis))
    return even if np.abs(axis - even).max() < 2e-3 * abs(even[1] - even[0]) else axis


@dataclass(frozen=True, eq=False)
class Grid:
    """The coordinates along each array axis, and optionally which entries belong to the domain.

    A point lists its coordinates in reverse axis order, (x, y) for (height, width). Axes of length one
    carry no coordinate.
    """

    axes: tuple[np.ndarray, ...]
    domain: np.ndarray | None = None

    @classmethod
    def of(cls, shape: Sequence[int], coords: Sequence[Any] | None = None, domain: Any = None) -> "Grid":
        """A grid of the given shape. Without ``coords``, pixels count from 1 and y points up."""
        shape = tuple(shape)
        check_count(int(np.prod(shape)), MAX_POINTS_PER_SURFACE, "points a surface", "crop or thin the data")
        long = [i for i, size in enumerate(shape) if size > 1]
        if len(long) > 3 or 0 in shape or not shape:
            raise InputError(f"a surface has one to three axes, but these have shape {shape}")
        if coords is None:
            axes = [np.arange(1.0, size + 1) for size in shape]
            if len(long) > 1:
                axes[long[-2]] = axes[long[-2]][::-1].copy()
        else:
            axes = [_even(np.array(axis, dtype=np.float64)) for axis in coords]
            if tuple(map(len, axes)) != shape:
                raise InputError(f"coordinates of lengths {tuple(map(len, axes))} do not fit shape {shape}")
            if not all(np.isfinite(axis).all() for axis in axes):
                raise InputError("a coordinate is NaN or infinite")
        if domain is not None:
            domain = np.array(domain, dtype=bool)
            if domain.shape != shape:
                raise InputError(f"a mask of shape {domain.shape} does not fit surfaces of shape {shape}")
        return cls(tuple(axes), domain)

    def spec(self) -> dict[str, Any]:
        """The grid as tensors, for ``from_spec``."""
        domain = None if self.domain is None else torch.tensor(self.domain)
        return {"axes": [torch.tensor(axis) for axis in self.axes], "domain": domain}

    @classmethod
    def from_spec(cls, spec: dict[str, Any]) -> "Grid":
        domain = None if spec["domain"] is None else spec["domain"].numpy()
        return cls(tuple(axis.numpy() for axis in spec["axes"]), domain)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @cached_property
    def points(self) -> Tensor:
        """(entries, dim): the point of every entry of the flattened array."""
        return torch.from_numpy(self._coordinates)

    @cached_property
    def _coordinates(self) -> np.ndarray:
        axes = [axis for axis in self.axes if len(axis) > 1] or self.axes[-1:]
        return np.stack([m.ravel() for m in np.meshgrid(*axes, indexing="ij")][::-1], 1)

    @cached_property
    def entries(self) -> Tensor:
        """(u,): the flat positions of the entries inside the domain, in reading order."""
        order = reading_order(self._coordinates)
        return torch.from_numpy(order if self.domain is None else order[self.domain.ravel()[order]])

    @cached_property
    def sites(self) -> Tensor:
        """(u, dim): the points of ``entries``."""
        return self.points[self.entries]

    def domain_at(self, other: "Grid", longitude: int | None = None) -> np.ndarray | None:
        """The domain on another grid, by the nearest cell. Cells beyond this grid are inside.

        ``longitude`` is the coordinate, counted x first, that repeats every 360.
        """
        if self.domain is None or len(other.axes) != len(self.axes):
            return None
        nearest = []
        beyond = np.zeros(other.shape, bool)
        for k, (ours, theirs) in enumerate(zip(self.axes, other.axes, strict=True)):
            apart = theirs[:, None] - ours
            apart = np.abs((apart + 180) % 360 - 180 if longitude == len(self.axes) - 1 - k else apart)
            nearest.append(apart.argmin(1))
            far = apart.min(1) > np.abs(np.diff(ours)).max(initial=0) * 0.51
            beyond |= far.reshape([-1 if a == k else 1 for a in range(len(self.axes))])
        return self.domain[np.ix_(*nearest)] | beyond

    def arrange(self, values: Tensor) -> Tensor:
        """(..., u) values at ``sites`` to (..., *shape) arrays, with NaN outside the domain."""
        flat = values.new_full((*values.shape[:-1], len(self.points)), torch.nan)
        flat[..., self.entries.to(values.device)] = values
        return flat.view(*values.shape[:-1], *self.shape)
