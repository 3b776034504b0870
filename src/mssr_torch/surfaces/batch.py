"""The one batch type for ragged observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from mssr_torch.errors import InputError
from mssr_torch.limits import check_memory
from mssr_torch.surfaces.arrays import as_floats, describe_point, true_positions
from mssr_torch.surfaces.grid import Grid, reading_order


class Surfaces:
    """n surfaces, each observed at its own points.

    Args:
        points: (p, dim) coordinates of all readings, in any order.
        values: (p,) the readings. NaN marks a point that was not observed.
        index: (p,) the surface of each reading, from 0. Left out, all belong to one surface.
        n_surfaces: n, where the last surfaces have no reading.

    Each distinct point is stored once in ``sites`` (u, dim), so images and stations share their basis
    rows. Reading k lies at ``sites[site[k]]``, and surface j has ``counts[j]`` consecutive readings.

    Examples:
        >>> Surfaces(points=[[0, 0], [1, 0], [0, 1]], values=[2.0, 3.0, 5.0], index=[0, 0, 1])
        Surfaces(n=2, readings=3, dim=2)
        >>> curves = Surfaces.from_images([[1.0, float("nan")], [3.0, 4.0]])
        >>> Surfaces.cat([curves, curves[1:]]).to_images().tolist()
        [[1.0, nan], [3.0, 4.0], [3.0, 4.0]]
        >>> Surfaces.from_list([([0.0, 0.5], [1.0, 2.0]), ([0.2], [7.0])]).counts.tolist()
        [2, 1]
    """

    sites: Tensor
    site: Tensor
    values: Tensor
    counts: Tensor
    grid: Grid | None
    #: (p,) each reading's known standard error, if there are any.
    errors: Tensor | None = None
    #: (n, columns) what is known of each surface's subject, if anything.
    covariates: Tensor | None = None

    def __init__(self, points: Any, values: Any, index: Any = None, n_surfaces: int | None = None) -> None:
        points = as_floats(points).double()
        values = as_floats(values)
        points = points[:, None] if points.ndim == 1 else points
        index = torch.zeros(len(points)) if index is None else as_floats(index)
        if points.ndim != 2 or not values.shape == index.shape == points.shape[:1]:
            raise InputError(
                "points, values and index must have shapes (p, dim), (p,) and (p,), not "
                f"{tuple(points.shape)}, {tuple(values.shape)} and {tuple(index.shape)}"
            )
        if ((index < 0) | (index != index.round())).any():
            raise InputError("index must hold whole numbers from 0")
        points = points.to(values.device)
        index = index.to(values.device).long()
        needed = int(index.max()) + 1 if len(index) else 0
        if n_surfaces is not None and n_surfaces < needed:
            raise InputError(f"index names surface {needed - 1}, but n_surfaces is {n_surfaces}")
        for k in (~points.isfinite().all(1)).nonzero()[:1, 0]:
            raise InputError(f"surface {index[k]} has a point at {describe_point(points[k])}")
        sites, site = distinct_points(points)
        order = (index * len(sites) + site).argsort(stable=True)
        order = order[~values[order].isnan()]
        self.sites = sites
        self.site = site[order]
        self.values = values[order]
        self.grid = None
        self.counts = torch.bincount(index[order], minlength=n_surfaces or needed)
        self.checked()

    @classmethod
    def from_images(cls, images: Any, mask: Any = None, coords: Sequence[Any] | None = None) -> "Surfaces":
        """Surfaces from curves (n, width), images (n, height, width) or volumes (n, depth, height, width).

        Args:
            images: NaN or masked where missing.
            mask: True where observed; broadcast against ``images``.
            coords: one array of coordinates per axis. Left out, the pixel in row r and column c (from 0)
                is the point (c + 1, height - r): the image as it is displayed.

        Returns:
            n surfaces, which remember the arrays' shape for ``to_images``.
        """
        images = as_floats(images)
        if mask is not None:
            observed = as_floats(mask).to(images.device) != 0
            if observed.shape != images.shape[-observed.ndim :]:
                raise InputError(f"a mask of shape {tuple(observed.shape)} does not fit {tuple(images.shape)}")
            images = images.masked_fill(~observed, torch.nan)
        return cls.on_grid(images, Grid.of(images.shape[1:], coords))

    @classmethod
    def from_list(cls, surfaces: Sequence[tuple[Any, Any]]) -> "Surfaces":
        """Build surfaces that each have their own points.

        Args:
            surfaces: one pair of (m, dim) points and (m,) values for each, with any m.

        Returns:
            The surfaces, in that order.
        """
        points, values = ([as_floats(pair[side]) for pair in surfaces] for side in (0, 1))
        index = torch.repeat_interleave(torch.tensor([len(v) for v in values]))
        return cls(torch.cat([p.double() for p in points]), torch.cat(values), index, len(surfaces))

    @classmethod
    def on_grid(cls, arrays: Tensor, grid: Grid, rows: Tensor | None = None) -> "Surfaces":
        """Surfaces from (n, *grid.shape) arrays. ``rows`` numbers them in error messages."""
        flat = arrays.flatten(1).gather(1, grid.entries.to(arrays.device).expand(len(arrays), -1))
        return cls.at_sites(flat, grid.sites.to(arrays.device), grid).checked(rows)

    @classmethod
    def at_sites(
        cls, values: Tensor, sites: Tensor, grid: Grid | None = None, site: Tensor | None = None
    ) -> "Surfaces":
        """Surfaces from (n, k) values, NaN where missing, at (u, dim) shared sites: each in turn, or (k,) ``site``."""
        n, k = values.shape
        cells = true_positions(~values.isnan())
        counts = torch.searchsorted(cells, k * torch.arange(n + 1, device=cells.device)).diff()
        column = cells % k
        readings = values.flatten().index_select(0, cells)
        return cls.of_parts(sites, column if site is None else site[column], readings, counts, grid)

    @classmethod
    def cat(cls, parts: Sequence["Surfaces"]) -> "Surfaces":
        """Join batches.

        Args:
            parts: batches whose points have the same number of coordinates.

        Returns:
            The surfaces of all parts, in order.
        """
        values = torch.cat([p.values for p in parts])
        counts = torch.cat([p.counts for p in parts])
        first = parts[0]
        if all(torch.equal(p.sites, first.sites) for p in parts):
            joined = cls.of_parts(first.sites, torch.cat([p.site for p in parts]), values, counts, first.grid)
            joined.errors = _joined([p.errors for p in parts])
        else:
            joined = cls(torch.cat([p.points for p in parts]), values, torch.repeat_interleave(counts), len(counts))
        joined.covariates = _joined([p.covariates for p in parts])
        return joined

    @classmethod
    def of_parts(cls, sites: Tensor, site: Tensor, values: Tensor, counts: Tensor, grid: Grid | None) -> "Surfaces":
        """From the attributes themselves, unchecked."""
        self = cls.__new__(cls)
        self.sites = sites
        self.site = site
        self.values = values
        self.counts = counts
        self.grid = grid
        return self

    def checked(self, rows: Tensor | None = None) -> "Surfaces":
        """The batch itself, if no value is infinite. ``rows`` numbers the surfaces in the message."""
        for k in true_positions(self.values.abs() == torch.inf)[:1]:
            j = self.index[k] if rows is None else rows[self.index[k]]
            raise InputError(
                f"surface {j} has an infinite value at {describe_point(self.sites[self.site[k]])}; "
                "mark missing values with NaN"
            )
        return self

    def __len__(self) -> int:
        return len(self.counts)

    def __repr__(self) -> str:
        return f"Surfaces(n={len(self)}, readings={len(self.values)}, dim={self.sites.shape[1]})"

    def __getitem__(self, rows: Any) -> "Surfaces":
        """The chosen surfaces: by position, slice, list of positions or boolean mask."""
        rows = rows[0] if isinstance(rows, tuple) else rows  # scikit-learn splits with X[rows, ...]
        rows = torch.from_numpy(rows.copy()) if isinstance(rows, np.ndarray) else rows
        return self.take(torch.arange(len(self))[rows].reshape(-1))

    @property
    def shape(self) -> tuple[int]:
        """(n,), so that scikit-learn can split a batch for cross-validation."""
        return (len(self),)

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def points(self) -> Tensor:
        """(p, dim) the point of each reading."""
        return self.sites[self.site]

    @property
    def index(self) -> Tensor:
        """(p,) the surface of each reading."""
        return torch.repeat_interleave(self.counts)

    def take(self, rows: Tensor) -> "Surfaces":
        """The surfaces at (k,) positions."""
        rows = rows.to(self.counts.device)
        counts = self.counts[rows]
        shift = (self.counts.cumsum(0)[rows] - counts.cumsum(0)).repeat_interleave(counts)
        readings = shift + torch.arange(len(shift), device=shift.device)
        part = self._readings(readings, counts)
        part.covariates = None if self.covariates is None else self.covariates[rows]
        return part

    def _readings(self, which: Tensor, counts: Tensor) -> "Surfaces":
        site = self.site.index_select(0, which)
        part = self.of_parts(self.sites, site, self.values.index_select(0, which), counts, self.grid)
        part.errors = None if self.errors is None else self.errors[which]
        part.covariates = self.covariates
        return part

    def where(self, keep: Tensor) -> "Surfaces":
        """The same surfaces with only the readings where (p,) ``keep`` is True."""
        if keep.shape != self.values.shape:
            raise InputError(f"keep must have the readings' shape {tuple(self.values.shape)}, not {tuple(keep.shape)}")
        kept = true_positions(keep).to(self.counts.device)
        ends = torch.searchsorted(kept, self.counts.cumsum(0))
        return self._readings(kept, ends.diff(prepend=ends.new_zeros(1)))

    def with_values(self, values: Tensor) -> "Surfaces":
        """The same points with other (p,) values."""
        other = self.of_parts(self.sites, self.site, values, self.counts, self.grid)
        other.covariates = self.covariates
        return other

    def to(self, device: torch.device | str) -> "Surfaces":
        """The batch on another device."""
        sites, site, values, counts = (t.to(device) for t in (self.sites, self.site, self.values, self.counts))
        return (
            self.of_parts(sites, site, values, counts, self.grid)
            .with_covariates(self.covariates)
            .with_errors(self.errors)
        )

    def with_covariates(self, covariates: Any) -> "Surfaces":
        """Attach what is known of each surface's subject, for a ``MixtureSSR`` with covariates.

        Args:
            covariates: (n, columns) numbers, with NaN where one is not known; or None.

        Returns:
            The same readings, with these covariates.
        """
        other = self.with_errors(self.errors)
        other.covariates = None
        if covariates is not None:
            given = as_floats(covariates).detach().to(self.values.device)
            if given.ndim not in (1, 2) or len(given) != len(self) or given.isinf().any():
                raise InputError(f"covariates must be finite or NaN, in a row for each of the {len(self)} surfaces")
            other.covariates = given[:, None] if given.ndim == 1 else given
        return other

    def with_errors(self, errors: Tensor | None) -> "Surfaces":
        """The same readings with (p,) known standard errors, which a Gaussian process adds to its noise."""
        other = self.with_values(self.values)
        other.errors = None if errors is None else errors.to(self.values)
        return other

    def dense(self) -> Tensor:
        """(n, u) values at ``sites``: NaN where missing, the mean where a site was read twice."""
        shape = (len(self), len(self.sites))
        check_memory(8 * shape[0] * shape[1], "a table of every surface at every site", "use fewer surfaces")
        flat = self.values.new_full((shape[0] * shape[1],), torch.nan)
        position = self.index * shape[1] + self.site
        return flat.scatter_reduce(0, position, self.values, "mean", include_self=False).view(shape)

    def to_images(self) -> Tensor:
        """(n, *shape) arrays with NaN where missing, for surfaces that came from arrays."""
        if self.grid is None:
            raise InputError("these surfaces were given as points, so they have no image shape")
        return self.grid.arrange(self.dense())


def _joined(parts: list[Tensor | None]) -> Tensor | None:
    given = [part for part in parts if part is not None]
    return torch.cat(given) if len(given) == len(parts) else None


def _collate(batch: Sequence[Surfaces], **_: Any) -> Surfaces:
    return Surfaces.cat(batch)


# The way that torch documents to let a stock DataLoader batch a new type.
default_collate_fn_map[Surfaces] = _collate


def n_sites_read(surfaces: Surfaces) -> int:
    """How many of the sites have a reading."""
    return int(torch.bincount(surfaces.site).count_nonzero())


def distinct_points(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct points in reading order, and the position of each point among them."""
    if points.requires_grad or not len(points):  # each point keeps a gradient of its own
        return points, torch.arange(len(points), device=points.device)
    try:
        order = torch.from_numpy(reading_order(points.cpu().numpy())).to(points.device)
    except RuntimeError:  # under torch.func, no tensor can be seen by NumPy
        order = torch.from_numpy(reading_order(np.array(points.tolist()))).to(points.device)
    ordered = points[order]
    new = torch.cat([order.new_ones(1, dtype=torch.bool), (ordered[1:] != ordered[:-1]).any(1)])
    return ordered[new], torch.empty_like(order).scatter_(0, order, new.cumsum(0) - 1)
