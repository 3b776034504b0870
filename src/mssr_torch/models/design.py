"""A batch of surfaces as a model sees it: standardised, padded, and with its basis rows."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from mssr_torch.basis import Basis, Rows
from mssr_torch.errors import InputError
from mssr_torch.surfaces import Surfaces
from mssr_torch.surfaces.arrays import describe_point, true_positions

T = TypeVar("T")

# A point lies on a node if it has more than this weight there. Rounded coordinates then still find their station.
ON_NODE = 1 - 1e-3


class Prepared:
    """A minibatch that an E-step can take as it is."""

    counts: Tensor  # (b,) the readings of each item

    def __len__(self) -> int:
        return len(self.counts)


@dataclass
class Design(Prepared):
    """b surfaces padded to m readings, at u sites.

    ``rows`` has one further row of zeros, and padding points to it.
    """

    values: Tensor  # (b, m), zero where padded
    site: Tensor  # (b, m), or (1, m) if all surfaces have the same points
    counts: Tensor  # (b,)
    rows: Rows  # (u + 1, k)
    n_nodes: int
    sites: Tensor  # (u, dim)
    log_slope: Tensor | float = 0.0  # (b, 1) what the link adds to each log density
    error_variances: Tensor | None = None  # (b, m) the known ones, standardised
    covariates: Tensor | None = None  # (b, p)
    _memos: dict[str, tuple[Hashable, Any]] = field(default_factory=dict)
    _lock: Any = field(default_factory=threading.RLock)

    @classmethod
    def of(cls, surfaces: Surfaces, basis: Basis, values: Tensor, names: Tensor | None = None) -> "Design":
        """The design of ``surfaces`` with (p,) ``values``. ``names`` numbers the surfaces in errors."""
        used = torch.bincount(surfaces.site, minlength=len(surfaces.sites)) > 0
        site = surfaces.site if used.all() else (used.cumsum(0) - 1).index_select(0, surfaces.site)
        rows, inside = basis.locate(basis.as_points(surfaces.sites[used]))
        if not inside.all():
            k = (~inside[site]).nonzero()[0, 0]
            j = surfaces.index[k] if names is None else names[surfaces.index[k]]
            raise InputError(
                f"surface {j} has the point {describe_point(surfaces.points[k])}, "
                f"which is outside {basis.describe_domain()}"
            )
        design = cls._of_readings(values, site, surfaces.counts, _padded(rows), basis.n_nodes, surfaces.sites[used])
        design.covariates = surfaces.covariates
        return design

    @classmethod
    def _of_readings(
        cls, values: Tensor, site: Tensor, counts: Tensor, rows: Rows, n_nodes: int, sites: Tensor
    ) -> "Design":
        """From the (p,) values and sites of all the readings, surface by surface."""
        present = torch.arange(int(counts.max()) if len(site) else 1, device=site.device) < counts[:, None]
        site = torch.full_like(present, len(sites), dtype=torch.long).masked_scatter_(present, site)
        values = values.new_zeros(present.shape).masked_scatter(present, values)
        site = site[:1].clone() if torch.equal(site, site[:1].expand_as(site)) else site
        return cls(values, site, counts, rows, n_nodes, sites)

    def in_basis(self, basis: Basis) -> "Design":
        """The same readings under another basis over the same domain."""
        rows = _padded(basis.rows(self.sites))
        return replace(self, rows=rows, n_nodes=basis.n_nodes, _memos={})

    def with_empty(self, n: int) -> "Design":
        """These surfaces, followed by n that have no reading."""
        below = (0, 0, 0, n)
        site = nn.functional.pad(self.site.expand_as(self.values), below, value=self.n_sites)
        values = nn.functional.pad(self.values, below)
        counts = nn.functional.pad(self.counts, (0, n))
        log_slope = nn.functional.pad(self.log_slope, below) if isinstance(self.log_slope, Tensor) else self.log_slope
        errors = None if self.error_variances is None else nn.functional.pad(self.error_variances, below)
        covariates = None if self.covariates is None else nn.functional.pad(self.covariates, below, value=torch.nan)
        padded = replace(self, values=values, site=site, counts=counts, covariates=covariates, _memos={})
        return replace(padded, log_slope=log_slope, error_variances=errors)

    @property
    def n_sites(self) -> int:
        return len(self.rows.nodes) - 1

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def shared(self) -> bool:
        return len(self.site) == 1

    def first_look(self, width: int) -> "Design":
        """The same surfaces with at most ``width`` of their readings, taken at even steps."""
        counts = self.counts.clamp(max=width)
        steps = torch.arange(min(width, self.width), device=self.counts.device)
        # The golden ratio keeps the steps from falling in with the rows of an image.
        place = (steps + steps * 0.618 % 1) * (self.counts / counts.clamp(min=1))[:, None]
        taken = place.long().clamp(max=self.width - 1).where((self.counts > width)[:, None], steps)
        site = self.site.expand_as(self.values).gather(1, taken)
        values = self.values.gather(1, taken)
        return replace(self, values=values, site=site, counts=counts, _memos={})

    def at_some_sites(self, kept: Tensor) -> "Design":
        """The same surfaces with their readings at the (u,) ``kept`` sites alone."""
        numbers = nn.functional.pad((kept.cumsum(0) - 1).where(kept, -1), (0, 1), value=-1)
        site = numbers.index_select(0, self.site.expand_as(self.values).flatten())
        stays = true_positions(site >= 0)
        counts = torch.bincount(stays // self.width, minlength=len(self))
        values = self.values.flatten().index_select(0, stays)
        rows = self.rows.take(nn.functional.pad(kept, (0, 1), value=True))
        return self._of_readings(values, site.index_select(0, stays), counts, rows, self.n_nodes, self.sites[kept])

    def pick(self, which: Tensor | slice) -> tuple[Tensor, Tensor]:
        """``values`` and ``site`` of some surfaces, without the padding that none of them needs."""
        width = max(1, int(self.counts[which].max()))
        return self.values[which, :width], pick(self.site, which)[:, :width]

    def matrix(self, site: Tensor) -> Tensor:
        """(b, m, d) the dense S of (b, m) sites."""
        return self.rows.take(site).dense(self.n_nodes)

    def per_site(self, values: Tensor, site: Tensor) -> Tensor:
        """(b, m) values summed at their sites: (b, u + 1)."""
        return values.new_zeros(len(values), self.n_sites + 1).scatter_add(1, site.expand_as(values), values)

    @property
    def is_on_nodes(self) -> bool:
        return bool((self.rows.weights[: self.n_sites].amax(1) > ON_NODE).all())

    def at_nodes(self) -> Tensor:
        """(b, d) the mean of the readings at each node, or NaN.

        A node without any takes the weighted mean of those between it and the next, if they are near.
        """
        present = (self.site < self.n_sites).expand_as(self.values).to(self.values.dtype)
        sums = self.per_site(self.values, self.site)
        counts = self.per_site(present, self.site)
        exact = self._node_means(self.rows.weights.where(self.rows.weights > ON_NODE, 0), sums, counts)
        if self.rows.weights.shape[1] == 1:
            return exact
        return exact.where(~exact.isnan(), self._node_means(self.rows.weights, sums, counts))

    def _node_means(self, weights: Tensor, sums: Tensor, counts: Tensor) -> Tensor:
        rows = self.rows._replace(weights=weights)
        total = rows.spread(counts, self.n_nodes)
        return (rows.spread(sums, self.n_nodes) / total.clamp(min=0.5)).where(total >= 0.5, torch.nan)

    def between_sites(self, covariance: Tensor) -> Tensor:
        """S Σ Sᵀ over all rows: (u + 1, u + 1)."""
        return self.rows.apply(self.rows.apply(covariance).T.contiguous())

    def memo(self, name: str, build: Callable[[], T], key: Hashable = None) -> T:
        """What ``build`` returns, kept with the design until ``key`` changes."""
        with self._lock:
            if name not in self._memos or self._memos[name][0] != key:
                self._memos.pop(name, None)
                self._memos[name] = key, build()
            return self._memos[name][1]

    @property
    def nbytes(self) -> int:
        memos = list(self._memos.values())  # another thread may add one meanwhile
        return _nbytes([self.values, self.site, self.rows, *(value for _, value in memos)])


def pick(tensor: Tensor, which: Tensor | slice) -> Tensor:
    """Rows of a tensor that has one row per surface, or one for all."""
    return tensor if len(tensor) == 1 else tensor[which]


def _padded(rows: Rows) -> Rows:
    return Rows(*(torch.cat([part, part.new_zeros(1, part.shape[1])]) for part in rows.pruned()))


def _nbytes(item: Any) -> int:
    if isinstance(item, tuple | list):
        return sum(map(_nbytes, item))
    return getattr(item, "nbytes", 0)
