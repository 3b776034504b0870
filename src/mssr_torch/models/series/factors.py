"""Covariances along one axis, of space or of time. A term is the product of one of each."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mssr_torch.models.series.axes import Axis, Geometry, Timeline
from mssr_torch.models.series.spectra import Circulant

# Beyond this many ranges a kernel is zero to float32.
FAR = 18.0
# Up to this many nodes, draws come from the exact matrix.
MAX_DENSE_DRAW = 1024

Pairwise = Callable[[Tensor, Tensor, Tensor], Tensor]


class Factor(nn.Module):
    """A subclass must give ``between``. The rest are dense until it knows better."""

    kinds: ClassVar[dict[str, type["Factor"]]] = {}

    @property
    def plane(self) -> "Factor":
        """The factor within one channel."""
        return self

    def __init_subclass__(cls) -> None:
        Factor.kinds[cls.__name__] = cls

    def between(self, axis: Axis, first: Tensor, second: Tensor) -> Tensor:
        """(m, n, b) float32 covariances between (m, b) and (n, b) entries of an axis. The batch is last, for speed."""
        raise NotImplementedError

    def pairwise(self, axis: Axis) -> Pairwise:
        """Without gradients: from (p, b) entries and (k,) rows i and j of them, to (k, b) covariances."""
        return lambda entries, i, j: self.between(axis, entries, entries)[i, j]

    def matrix(self, axis: Axis) -> Tensor:
        every = torch.arange(axis.size)[:, None]
        return self.between(axis, every, every)[..., 0]

    def root(self, axis: Axis) -> Tensor:
        """R with R Rᵀ = ``matrix``."""
        values, vectors = torch.linalg.eigh(self.matrix(axis).double())
        return (vectors * values.clamp(min=0).sqrt()).float()

    def multiplier(self, geometry: Geometry) -> Callable[[Tensor], Tensor]:
        """A function that multiplies (n, d) maps by the matrix. It may overwrite them."""
        matrix = self.matrix(geometry)
        return lambda maps: maps @ matrix

    def draw(self, geometry: Geometry, n: int, generator: torch.Generator | None) -> Tensor:
        """(n, d) maps with this covariance."""
        root = self.root(geometry)
        return torch.randn(n, root.shape[1], generator=generator, dtype=root.dtype) @ root.T

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make room for the state."""
        return {}

    def spec(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **self.arguments()}

    @staticmethod
    def from_spec(spec: dict[str, Any]) -> "Factor":
        return Factor.kinds[spec["kind"]](**{key: value for key, value in spec.items() if key != "kind"})


class Matern(Factor):
    """(1 + c r + c c' r²/3) exp(−r): a blend of the Matérn kernels of order 1/2, 3/2 (c = 1) and 5/2 (c' = 1 too).

    r is the distance after a linear map, which gives the kernel a range along each coordinate and a direction.

    Args:
        is_round: give the first two coordinates one range and no direction.
        smoothness: the logit of c.
    """

    def __init__(self, dim: int = 1, length: float = 1.0, is_round: bool = False, smoothness: float = 1.0) -> None:
        super().__init__()
        self.is_round = is_round
        self.log_length = nn.Parameter(torch.tensor(math.log(length)))
        self.smoothness = nn.Parameter(torch.tensor([smoothness, -2.0]))
        self.stretch = nn.Parameter(torch.zeros(dim, dim))

    def arguments(self) -> dict[str, Any]:
        return {"dim": len(self.stretch), "is_round": self.is_round}

    def metric(self) -> Tensor:
        """(D, D) the map from positions to ranges."""
        if len(self.stretch) == 1:
            return (-self.log_length).exp().view(1, 1)
        logs = self.stretch.diagonal()
        logs = logs[[0, 0, 2]] if self.is_round else logs
        shear = torch.eye(len(logs), dtype=logs.dtype) + self.stretch.triu(1) * (not self.is_round)
        return shear * (logs.mean() - logs - self.log_length).exp()

    def at(self, first: Tensor, second: Tensor) -> Tensor:
        """(m, n, b) correlations between (m, b, D) and (n, b, D) float64 positions."""
        metric, origin = self.metric().T, first[:1]

        def mapped(positions: Tensor) -> Tensor:  # near their origin, they are exact enough in float32
            return (metric @ (positions - origin).float().flatten(0, 1).T).view(-1, *positions.shape[:2])

        ours = mapped(first)
        theirs = ours if second is first else mapped(second)
        squares = (ours[0, :, None] - theirs[0]).square()
        for k in range(1, len(ours)):
            step = ours[k, :, None] - theirs[k]
            squares = torch.addcmul(squares, step, step)
        r, (c, more) = squares.clamp(1e-12, (2 * FAR) ** 2).sqrt(), self.smoothness.sigmoid()
        decay = (-r).exp()
        return torch.addcmul(decay, r * (r * (c * more / 3) + c), decay)

    def between(self, axis: Axis, first: Tensor, second: Tensor) -> Tensor:
        positions = axis.positions[first]
        return self.at(positions, positions if second is first else axis.positions[second])

    def pairwise(self, axis: Axis) -> Pairwise:
        mapped = (self.metric().double().T @ (axis.positions - axis.positions.mean(0)).T).float()
        c, more = self.smoothness.sigmoid().tolist()

        def covariances(entries: Tensor, i: Tensor, j: Tensor) -> Tensor:
            squares = mapped.new_zeros(len(i), entries.shape[1])
            for coordinate in mapped:
                places = coordinate.index_select(0, entries.flatten()).view(entries.shape)
                step = places.index_select(0, i).sub_(places.index_select(0, j))
                squares.addcmul_(step, step)
            r = squares.clamp_(max=(2 * FAR) ** 2).sqrt()
            return torch.add(r, squares, alpha=more / 3, out=squares).mul_(c).add_(1).mul_(r.neg_().exp_())

        return covariances

    @property
    def reach(self) -> float:
        """The distance beyond which it is zero in every direction."""
        return FAR / float(torch.linalg.svdvals(self.metric()).min())

    def multiplier(self, geometry: Geometry) -> Callable[[Tensor], Tensor]:
        if not geometry.shift_axes:
            return super().multiplier(geometry)
        return Circulant(geometry, self.at, self.reach).multiply

    def draw(self, geometry: Geometry, n: int, generator: torch.Generator | None) -> Tensor:
        if geometry.size <= MAX_DENSE_DRAW or not geometry.shift_axes:
            return super().draw(geometry, n, generator)
        return Circulant.for_drawing(geometry, self.at, self.reach).draw(n, generator)


class White(Factor):
    """No entry says anything of another."""

    def between(self, axis: Axis, first: Tensor, second: Tensor) -> Tensor:
        return (first[:, None] == second).float()

    def pairwise(self, axis: Axis) -> Pairwise:
        return lambda entries, i, j: (entries.index_select(0, i) == entries.index_select(0, j)).float()

    def multiplier(self, geometry: Geometry) -> Callable[[Tensor], Tensor]:
        return lambda maps: maps

    def draw(self, geometry: Geometry, n: int, generator: torch.Generator | None) -> Tensor:
        return torch.randn(n, geometry.size, generator=generator, dtype=torch.float32)


class Patterns(Factor):
    """A learned covariance between the nodes, W Wᵀ: the series' recurring maps (EOFs).

    Attributes:
        loadings: W, (d, r).
    """

    loadings: Tensor

    def __init__(self, n_nodes: int, rank: int) -> None:
        super().__init__()
        self.register_buffer("loadings", torch.zeros(n_nodes, rank))

    @classmethod
    def of(cls, loadings: Tensor) -> "Patterns":
        patterns = cls(*loadings.shape)
        patterns.loadings = loadings.float().contiguous()
        return patterns

    def arguments(self) -> dict[str, Any]:
        return dict(zip(("n_nodes", "rank"), self.loadings.shape, strict=True))

    def between(self, axis: Axis, first: Tensor, second: Tensor) -> Tensor:
        return (self.loadings[first.T] @ self.loadings[second.T].mT).permute(1, 2, 0).contiguous()

    def root(self, axis: Axis) -> Tensor:
        return self.loadings

    def multiplier(self, geometry: Geometry) -> Callable[[Tensor], Tensor]:
        return lambda maps: maps @ self.loadings @ self.loadings.T


class Dates(Factor):
    """A covariance between the surfaces at hand, learned from their own pixels: the ``which``-th of the timeline's.

    Attributes:
        level: the variance of a surface of which nothing has been learned.
    """

    level: Tensor

    def __init__(self, which: int, level: float = 1.0) -> None:
        super().__init__()
        self.which = which
        self.register_buffer("level", torch.tensor(level))

    def arguments(self) -> dict[str, Any]:
        return {"which": self.which}

    def between(self, axis: Axis, first: Tensor, second: Tensor) -> Tensor:
        assert isinstance(axis, Timeline)
        if axis.learned is None:
            return (first[:, None] == second) * self.level
        return axis.learned[self.which][first[:, None], second]
