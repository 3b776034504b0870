"""Stations: entries of an array that each have coordinates of their own, and perhaps a name."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.errors import InputError
from mssr_torch.surfaces.batch import Surfaces, distinct_points

# Named stations that share a place are modelled this share of the usual spacing apart, so that each is its own node.
APART = 0.01


@dataclass(frozen=True, eq=False)
class Stations:
    """The twin of ``Grid`` for scattered points. Two entries at one point give two readings there."""

    shape: tuple[int, ...]
    entries: Tensor  # (k,) the flat positions of those that have coordinates, in the order of their sites
    site: Tensor  # (k,)
    sites: Tensor  # (u, dim)

    @classmethod
    def of(cls, points: np.ndarray) -> "Stations":
        """From (*shape, dim) coordinates. A station with a NaN among them is left out."""
        flat = torch.from_numpy(points.reshape(-1, points.shape[-1]).astype(np.float64))
        placed = flat.isfinite().all(1).nonzero()[:, 0]
        if not len(placed):
            raise InputError("no station has coordinates")
        sites, site = distinct_points(flat[placed])
        order = site.argsort(stable=True)
        return cls(points.shape[:-1], placed[order], site[order], sites)

    def surfaces(self, arrays: Tensor, rows: Tensor | None = None) -> Surfaces:
        """From (n, *shape) values. ``rows`` numbers them in error messages."""
        return Surfaces.at_sites(arrays.flatten(1)[:, self.entries], self.sites, site=self.site).checked(rows)

    def arrange(self, values: Tensor) -> Tensor:
        """(..., u) values at ``sites`` to (..., *shape) arrays, with NaN for the stations left out."""
        flat = values.new_full((*values.shape[:-1], int(np.prod(self.shape))), torch.nan)
        flat[..., self.entries.to(values.device)] = values[..., self.site.to(values.device)]
        return flat.view(*values.shape[:-1], *self.shape)


@dataclass(frozen=True, eq=False)
class StationNames:
    """What k stations are called. A station is known by its name, whatever its position in a table.

    Attributes:
        names: (k,) as text.
        points: (k, dim) where the user says that they are; or NaN, if they have no coordinates.
        sites: (k, dim) where a model has them. Stations without coordinates are numbered from 1.
        column: what the names were headed.
    """

    names: np.ndarray
    points: np.ndarray
    sites: np.ndarray
    column: str = "name"

    @classmethod
    def of(
        cls, names: Iterable[Any], points: np.ndarray | None, known: "StationNames | None", column: str = "name"
    ) -> "StationNames":
        """Stations that a fitted model has ``known`` keep their sites, unless they have moved."""
        texts = np.array([str(name) for name in names], object)
        rows = {} if known is None else {name: k for k, name in enumerate(known.names)}
        row = np.array([rows.get(name, -1) for name in texts], int)
        if points is None:
            unplaced = np.full((len(texts), 1), np.nan)
            if known is None or known.sites.shape[1] > 1:
                return cls(texts, unplaced, np.arange(1.0, len(texts) + 1)[:, None], column)
            if (row < 0).any():
                raise InputError(
                    f"the model knows no station {texts[row.argmin()]}, and without coordinates it cannot place a new "
                    "one: leave it out, or fit a model with it"
                )
            return cls(texts, unplaced, known.sites[row], column)
        sites = _set_apart(points, texts)
        if known is not None and known.points.shape[1] == points.shape[1]:
            is_unmoved = (row >= 0) & (known.points[row] == points).all(1)
            sites[is_unmoved] = known.sites[row[is_unmoved]]
        return cls(texts, points, sites, column)

    def rows_at(self, sites: np.ndarray) -> np.ndarray:
        """(q,) the station at each of (q, dim) sites, or -1."""
        rows = {tuple(site): k for k, site in enumerate(self.sites.tolist())}
        return np.array([rows.get(tuple(site), -1) for site in sites.tolist()], int)

    def as_given(self, sites: np.ndarray) -> np.ndarray:
        """(q, dim) sites, with those of stations where the user said that they are."""
        rows = self.rows_at(sites)
        return np.where((rows[:, None] >= 0) & ~np.isnan(self.points[rows]), self.points[rows], sites)

    def spec(self) -> dict[str, Any]:
        """Plain values and tensors, for ``from_spec``."""
        arrays = {"points": torch.tensor(self.points), "sites": torch.tensor(self.sites)}
        return {"names": self.names.tolist(), "column": self.column} | arrays

    @classmethod
    def from_spec(cls, spec: dict[str, Any]) -> "StationNames":
        return cls(np.array(spec["names"], object), spec["points"].numpy(), spec["sites"].numpy(), spec["column"])


def _set_apart(points: np.ndarray, names: np.ndarray) -> np.ndarray:
    """(k, dim) points, of which those that repeat under another name are moved a little along the first axis."""
    from scipy.spatial import KDTree

    names_at: dict[tuple[float, ...], set[str]] = {}
    for point, name in zip(points.tolist(), names, strict=True):
        names_at.setdefault(tuple(point), set()).add(name)
    places = np.array([point for point in names_at if np.isfinite(point).all()])
    sites = points.astype(float)
    if len(places) < 2 or all(len(own) == 1 for own in names_at.values()):
        return sites
    spacing = np.median(KDTree(places).query(places, 2)[0][:, 1])
    for k, (point, name) in enumerate(zip(points.tolist(), names, strict=True)):
        rank = sorted(names_at.get(tuple(point), [name])).index(name)
        inward = 1 if point[0] < places[:, 0].mean() else -1  # the extent of the network stays as it is
        sites[k, 0] += inward * rank * APART * spacing
    return sites
