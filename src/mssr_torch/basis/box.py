"""What bases on a regular grid over a box have in common."""

import math
from collections.abc import Sequence
from functools import reduce
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis.base import Basis
from mssr_torch.errors import SettingError
from mssr_torch.limits import MAX_NODES, check_count

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class BoxBasis(Basis):
    """``nodes[a]`` functions along coordinate a, numbered with the first coordinate fastest (eq. 1)."""

    degree = 1

    def __init__(self, nodes: Sequence[int], bounds: Sequence[Sequence[float]] | None = None) -> None:
        super().__init__()
        least = self.degree + 1
        if np.ndim(nodes) != 1 or not 1 <= len(nodes) <= 3 or not all(_whole(n, least) for n in nodes):
            raise SettingError("nodes", nodes, f"one to three whole numbers, each at least {least}")
        self.nodes = tuple(int(n) for n in nodes)
        self.dim = len(self.nodes)
        self.n_nodes = math.prod(self.nodes)
        check_count(self.n_nodes, MAX_NODES, "nodes", "lower nodes")
        self.bounds = checked_bounds([(0, 1)] * self.dim if bounds is None else bounds, self.dim)

    def extra_repr(self) -> str:
        return f"nodes={self.nodes}, bounds={self.bounds}"

    def arguments(self) -> dict[str, Any]:
        return {"nodes": list(self.nodes), "bounds": [list(b) for b in self.bounds]}

    def describe_domain(self) -> str:
        return "the bounds " + " × ".join(f"[{low:.10g}, {high:.10g}]" for low, high in self.bounds)

    def _cells(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's cell (m, dim), its offset there in [0, 1] (m, dim), and whether it is inside (m,)."""
        low, high = points.new_tensor(self.bounds).T
        n_cells = points.new_tensor(self.nodes) - self.degree
        # An edge point that passed through float32 may have been rounded outward.
        slack = torch.minimum(2e-7 * torch.maximum(low.abs(), high.abs()), 1e-2 * (high - low))
        inside = ((points >= low - slack) & (points <= high + slack)).all(-1)
        position = ((points - low) / (high - low)).nan_to_num().clamp(0, 1) * n_cells
        cell = torch.minimum(position.detach().floor(), n_cells - 1)
        return cell.long(), position - cell, inside

    def _strides(self, like: Tensor) -> Tensor:
        return like.new_tensor([math.prod(self.nodes[:a]) for a in range(self.dim)])

    def _lattice(self) -> Tensor:
        """(d, dim) float64: each node's count along each coordinate."""
        index = torch.arange(self.n_nodes)
        return (index[:, None] // self._strides(index) % index.new_tensor(self.nodes)).double()

    def _positions(self) -> Tensor:
        low, high = torch.tensor(self.bounds, dtype=torch.float64).T
        n_cells = low.new_tensor(self.nodes) - self.degree
        return low + (self._lattice() - (self.degree - 1) / 2) / n_cells * (high - low)

    def correlation(self, length: float) -> Tensor:
        lattice = self._lattice()
        distance = torch.cdist(lattice, lattice) * (math.sqrt(3) / length)
        return (1 + distance) * torch.exp(-distance)

    def laplacian(self) -> "tuple[np.ndarray, csr_array]":
        from scipy.sparse import diags_array

        ends = [np.r_[0.5, np.ones(n - 2), 0.5] for n in self.nodes]
        masses = [diags_array(m) for m in ends]
        chains = [diags_array([-np.ones(len(m) - 1), 2 * m, -np.ones(len(m) - 1)], offsets=[-1, 0, 1]) for m in ends]
        terms = [_kron([*masses[:a], chains[a], *masses[a + 1 :]]) for a in range(self.dim)]
        return _kron(masses).diagonal(), sum(terms[1:], terms[0])

    def couplings(self) -> "csr_array":
        from scipy.sparse import diags_array

        reach = range(-self.degree, self.degree + 1)
        return _kron([diags_array([1.0] * len(reach), offsets=list(reach), shape=(n, n)) for n in self.nodes])

    def derivatives(self) -> "list[csr_array]":
        from scipy.sparse import csr_array, eye_array

        same = [eye_array(n) for n in self.nodes]
        slopes = [csr_array(np.gradient(np.eye(n), axis=0)) for n in self.nodes]
        return [_kron([*same[:a], slopes[a], *same[a + 1 :]]) for a in range(self.dim)]


def checked_bounds(bounds: Any, dim: int) -> tuple[tuple[float, float], ...]:
    """``bounds`` as one (low, high) pair per coordinate."""
    try:
        box = np.array(bounds, dtype=float).reshape(dim, 2)
        if np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all():
            return tuple((low, high) for low, high in box.tolist())
    except (TypeError, ValueError):
        pass
    raise SettingError("bounds", bounds, f"{dim} pairs (low, high) with low < high")


def _whole(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and int(value) >= least


def _kron(factors: list[Any]) -> "csr_array":
    """The operator that applies factor a along coordinate a."""
    from scipy.sparse import csr_array, kron

    return csr_array(reduce(lambda fast, slow: kron(slow, fast, format="csr"), factors))
