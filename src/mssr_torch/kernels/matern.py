"""The kernel of smooth fields."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mssr_torch.errors import InputError, check_number
from mssr_torch.kernels.base import Kernel, MatrixProduct, PairLookup, Sampler
from mssr_torch.kernels.circulant import Circulant
from mssr_torch.kernels.coordinates import Axis, Coordinates, Geometry
from mssr_torch.numerics import native

# Beyond this many ranges the kernel is zero to float32.
FAR = 18.0
# The finest range to start from, in node spacings: about the least that neighbouring nodes can show.
FINE = 1.2


class Metric(nn.Module):
    """A learned linear map from offsets to ranges: a range along each coordinate, and a direction.

    Args:
        dim: D, the number of coordinates.
        length: where the ranges' geometric mean starts.
        is_round: give the first two coordinates one range and no direction.
    """

    def __init__(self, dim: int, length: float, is_round: bool) -> None:
        super().__init__()
        check_number("length", length)
        self.dim = dim
        self.is_round = is_round
        self.log_length = nn.Parameter(torch.tensor(math.log(length)))
        self.stretch = nn.Parameter(torch.zeros(dim, dim)) if dim > 1 else None

    def forward(self) -> Tensor:
        """(D, D)."""
        return _matrices([self])[0]

    def in_ranges(self, *positions: Tensor) -> list[Tensor]:
        """Each (..., D) float64 array as (D, ...), mapped."""
        return [own[:, 0] for own in _in_ranges([self], *positions)]


def _matrices(metrics: Sequence[Metric]) -> Tensor:
    """(k, D, D) of k metrics that differ only in their parameters."""
    log_lengths = torch.stack([metric.log_length for metric in metrics])[:, None]
    if metrics[0].dim == 1:
        return (-log_lengths).exp()[:, None]
    stretches = torch.stack([metric.get_parameter("stretch") for metric in metrics])
    logs = stretches.diagonal(dim1=1, dim2=2)
    shear = torch.eye(metrics[0].dim, dtype=logs.dtype, device=logs.device)
    if metrics[0].is_round:
        logs = logs[:, [0, 0, 2]]
    else:
        shear = shear + stretches.triu(1)
    return shear * (logs.mean(1, keepdim=True) - logs - log_lengths).exp()[:, None]


def _in_ranges(metrics: Sequence[Metric], *positions: Tensor) -> list[Tensor]:
    """Each (..., D) float64 array as (D, k, ...) under k metrics. Near a common origin, float32 is exact enough."""
    dim = metrics[0].dim
    matrix = _matrices(metrics).permute(2, 0, 1).flatten(0, 1)
    origin = positions[-1].reshape(-1, dim)[:1]
    mapped = [matrix @ (own.reshape(-1, dim) - origin).to(matrix.dtype).T for own in positions]
    return [flat.view(dim, len(metrics), *own.shape[:-1]) for flat, own in zip(mapped, positions, strict=True)]


class Matern(Kernel):
    """(1 + c r + c c' r²/3) exp(−r): a blend of the Matérn kernels of order 1/2, 3/2 (c = 1) and 5/2 (c' = 1 too).

    r is the distance in ranges. The ranges, their direction and the blend are learned.

    Args:
        dim: the number of coordinates of a position; 1 in time.
        length: where the range starts, in node spacings or time steps.
        axis: ``"space"`` or ``"time"``.
        is_round: give the first two coordinates one range and no direction, as on a globe.
        smoothness: where the logit of c starts.

    Examples:
        >>> kernel = Matern(2, length=4.0) * Matern(length=2.0, axis="time") + 0.1 * Matern(2, length=1.0)
        >>> len(kernel.terms())
        2
    """

    #: Up to this many nodes, draws come from the exact matrix.
    MAX_DENSE_DRAW = 1024

    def __init__(
        self, dim: int = 1, length: float = 1.0, axis: Axis = "space", is_round: bool = False, smoothness: float = 1.0
    ) -> None:
        super().__init__(axis)
        self.metric = Metric(dim, length, is_round)
        self.smoothness = nn.Parameter(torch.tensor([smoothness, -2.0]))

    def forward(self, first: Coordinates, second: Coordinates) -> Tensor:
        return self.between(first.along(self.axis), second.along(self.axis))

    @classmethod
    def together(cls, kernels: Sequence[Any], first: Coordinates, second: Coordinates) -> Tensor:
        axis = kernels[0].axis
        if len({(own.metric.dim, own.metric.is_round) for own in kernels}) > 1:
            return super().together(kernels, first, second)
        return _correlations(kernels, first.along(axis), second.along(axis))

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """Correlations between (..., D) float64 positions."""
        return _correlations([self], first, second)[0]

    @property
    def length(self) -> float:
        return float(self.metric.log_length.detach().exp())

    @property
    def reach(self) -> float:
        return FAR / float(torch.linalg.svdvals(self.metric().detach()).min())

    def _grid(self, points: Coordinates) -> Geometry | None:
        """The points' geometry, if the kernel is stationary along it, which allows the FFT."""
        grid = points.geometry
        return grid if self.axis == "space" and grid is not None and grid.shift_axes and grid.channels == 1 else None

    def matrix_product(self, points: Coordinates) -> MatrixProduct:
        if (grid := self._grid(points)) is None:
            return super().matrix_product(points)
        return Circulant(grid, self.between, self.reach)

    def pair_lookup(self, points: Coordinates) -> PairLookup:
        positions = points.along(self.axis)
        mapped = self.metric().double().T @ (positions - positions.mean(0)).T
        return partial(_pairs, mapped.to(self.dtype), *self.smoothness.sigmoid().tolist())

    def sampler(self, points: Coordinates) -> Sampler:
        grid = self._grid(points)
        if grid is None or grid.size <= self.MAX_DENSE_DRAW:
            return super().sampler(points)
        return Circulant.for_drawing(grid, self.between, self.reach).draw

    def arguments(self) -> dict[str, Any]:
        return {"dim": self.metric.dim, "axis": self.axis, "is_round": self.metric.is_round}


def _correlations(kernels: Sequence[Matern], first: Tensor, second: Tensor) -> Tensor:
    """(k, ...) between (..., D) float64 positions, under k kernels that differ only in their parameters."""
    metrics = [kernel.metric for kernel in kernels]
    if first.shape[-1] != metrics[0].dim:
        raise InputError(f"this kernel has dim={metrics[0].dim}, but {kernels[0].axis} has {first.shape[-1]} here")
    n_axes = max(first.ndim, second.ndim) - 1
    each = -1, *[1] * n_axes
    if metrics[0].dim == 1:  # a long record's times would not fit float32, but their differences do
        squares = ((first - second)[..., 0].to(kernels[0].dtype) * _matrices(metrics).view(each)).square()
    else:
        ours, theirs = _in_ranges(metrics, *(own[(None,) * (n_axes + 1 - own.ndim)] for own in (first, second)))
        squares = (ours - theirs).square().sum(0)
    weights = torch.stack([kernel.smoothness for kernel in kernels], 1).sigmoid()
    linear, quadratic = weights.view(2, *each)
    r = squares.clamp(1e-12, (2 * FAR) ** 2).sqrt()
    decay = (-r).exp()
    return torch.addcmul(decay, r * (r * (linear * quadratic / 3) + linear), decay)


def _pairs(mapped: Tensor, linear: float, quadratic: float, entries: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """The kernel's formula in place, for points whose (D, d) positions are in ranges already."""
    own = mapped.index_select(1, entries.flatten()).view(len(mapped), *entries.shape)
    squares = mapped.new_empty(len(i), entries.shape[1])
    if native.available("matern_pairs", own):
        shape = own.new_tensor([linear, quadratic, 2 * FAR])
        pairs = i.long().contiguous(), j.long().contiguous()
        native.call("matern_pairs", own.dtype, *own.shape[:2], *squares.shape, own, *pairs, shape, squares)
        return squares
    squares.zero_()
    for places in own:
        offset = places.index_select(0, i).sub_(places.index_select(0, j))
        squares.addcmul_(offset, offset)
    r = squares.clamp_(max=(2 * FAR) ** 2).sqrt()
    polynomial = torch.add(r, squares, alpha=quadratic / 3, out=squares).mul_(linear).add_(1)
    return polynomial.mul_(r.neg_().exp_())
