"""A small positive definite system for each surface, cut from a matrix that many share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssr_torch.basis.base import Rows
from mssr_torch.numerics import linalg, native


def system_cost(size: Any, touched: int = 1) -> Any:
    """About how many microseconds of one core the kernel takes over a system whose rows touch that many nodes."""
    return 0.4 + 7e-4 * touched * size**2 + 2.5e-6 * size**3


# A GPU takes this many times more systems at once than suit a processor's cache.
GPU_CHUNKS = 32


class Solved(NamedTuple):
    """Of k systems K x = v."""

    distance: Tensor  # vᵀK⁻¹v: (k,) float64
    log_det: Tensor  # (k,) float64
    solution: Tensor  # Sᵀx: (k, u)
    inverse: Tensor  # the weighted sum of SᵀK⁻¹S: (u, u)
    explained: Tensor  # cᵀSᵀK⁻¹Sc for each column c of ``cross``: (k, q) float64


@dataclass(frozen=True)
class Systems:
    """For surface j and matrix i, with S the ``rows`` at the first ``sizes[j]`` of ``places[j]``:

        K = S matrices[i] Sᵀ + diagonals[i] · I + extras[j],    v = vectors[j] − S centres[i]

    Attributes:
        matrices: (g, u, u).
        diagonals: (g,).
        places: (b, m).
        sizes: (b,).
        vectors: (b, m).
        centres: (g, u).
        rows: over the u nodes; those of the identity if left out.
        extras: (b, e) entries of the upper triangle, and their (e, 2) rows and columns in K.
    """

    matrices: Tensor
    diagonals: Tensor
    places: Tensor
    sizes: Tensor
    vectors: Tensor
    centres: Tensor | None = None
    rows: Rows | None = None
    extras: tuple[Tensor, Tensor] | None = None

    def solve(
        self,
        surfaces: Tensor,
        matrix: Tensor | None = None,
        solution: bool = False,
        weights: Tensor | None = None,
        cross: Tensor | None = None,
    ) -> Solved:
        """For (k,) surfaces, each under one of the (k,) ``matrix``: by default the first.

        The last three results are empty unless ``solution``, (k,) ``weights`` or (u, q) ``cross`` ask for them.
        """
        like = self.matrices
        k = len(surfaces)
        u = self.matrices.shape[1]
        matrix = torch.zeros_like(surfaces) if matrix is None else matrix
        weights, cross = (None if t is None else t.to(like.dtype).contiguous() for t in (weights, cross))
        shapes = (
            (k if solution else 0, u),
            (0 if weights is None else u, u),
            (k, 0 if cross is None else cross.shape[1]),
        )

        def blank() -> Solved:
            types = torch.float64, torch.float64, like.dtype, like.dtype, torch.float64
            return Solved._make(like.new_zeros(s, dtype=t) for s, t in zip(((k,), (k,), *shapes), types, strict=True))

        result = blank()
        usable = k and native.available(
            "solve_systems", like, self.vectors, self.centres, self.diagonals, cross, *self.extras or ()
        )
        if usable and self._solve_natively(surfaces, matrix, weights, cross, result):
            return result if weights is None else result._replace(inverse=result.inverse + result.inverse.T)
        result = blank() if usable else result  # torch adds jitter where the kernel gave up
        m = self.places.shape[1]
        size = m * max(u // 2, m, shapes[2][1])
        size = size if like.is_cpu else max(1, size // GPU_CHUNKS)
        everyone = torch.arange(k, device=surfaces.device)
        sets = [everyone] if self._picks else [(matrix == i).nonzero()[:, 0] for i in matrix.unique().tolist()]
        for jobs in sets:
            for part in linalg.chunks(len(jobs), size):
                self._solve_in_torch(surfaces[jobs[part]], matrix[jobs[part]], jobs[part], weights, cross, result)
        return result

    @property
    def _picks(self) -> bool:
        """Whether each reading is of a single node. K is then a block of its matrix, so any matrices go together."""
        return self.rows is None or self.rows.nodes.shape[1] == 1

    def _solve_natively(
        self, surfaces: Tensor, matrix: Tensor, weights: Tensor | None, cross: Tensor | None, into: Solved
    ) -> bool:
        dtype = self.matrices.dtype
        extras, extra_places = self.extras or (None, None)
        nodes, node_weights = self.rows or (None, None)
        counts = [len(surfaces), self.places.shape[1], self.matrices.shape[1], 1 if nodes is None else nodes.shape[1]]
        counts += 0 if extras is None else extras.shape[1], into.explained.shape[1]
        given = self.matrices, self.centres, self.diagonals, matrix, self.places, self.sizes, self.vectors, surfaces
        inputs = [
            None if t is None else t.to(dtype if t.is_floating_point() else torch.long).contiguous()
            for t in (*given, nodes, node_weights, extra_places, extras, cross, weights)
        ]
        outputs = [t if t.numel() else None for t in into]
        return native.call("solve_systems", dtype, *counts, *inputs, *outputs)

    def _solve_in_torch(
        self, surfaces: Tensor, matrix: Tensor, jobs: Tensor, weights: Tensor | None, cross: Tensor | None, into: Solved
    ) -> None:
        sizes = self.sizes[surfaces]
        width = int(sizes.max()) if sizes.is_cpu else self.places.shape[1]  # padding costs a GPU less than a wait
        u = self.matrices.shape[1]
        present = torch.arange(max(1, width), device=sizes.device) < sizes[:, None]
        places = self.places[surfaces, : present.shape[1]] * present
        pairs = present[:, :, None] & present[:, None]
        rows = Rows(places[..., None], present[..., None]) if self.rows is None else self.rows.take(places)
        nodes = rows.nodes
        shares = (rows.weights * present[..., None]).to(self.matrices.dtype)

        def read(values: Tensor) -> Tensor:
            """S times (u, c) values."""
            return (values[nodes] * shares[..., None]).sum(2)

        if self._picks:
            flat = nodes * u + nodes.mT
            system = self.matrices.take(flat + matrix[:, None, None] * u**2)
        else:
            design = Rows(nodes, shares).dense(u)
            system = linalg.project(design.flatten(0, 1), self.matrices[matrix[:1]][0]).view_as(design) @ design.mT
        system = system * pairs + torch.diag_embed(self.diagonals[matrix, None].to(system.dtype).where(present, 1))
        if self.extras is not None:
            above, right = self.extras[1].T
            extras = self.extras[0][surfaces].to(system.dtype)
            system[:, above, right] += extras
            system[:, right, above] += extras * (above != right)
        vector = self.vectors[surfaces, : present.shape[1]].to(system.dtype)
        if self.centres is not None:
            vector = vector - (self.centres[matrix[:, None, None], nodes] * shares).sum(2)
        vector = vector * present
        if not any(part.numel() for part in into[2:]):
            into.distance[jobs], into.log_det[jobs] = linalg.mahalanobis(system, vector)
            return
        whitener = linalg.whitener(system)
        white = linalg.times(whitener, vector)
        into.distance[jobs] = white.square().sum(1, dtype=torch.float64)
        into.log_det[jobs] = -linalg.log_determinant(whitener)
        if into.solution.numel():
            spread = linalg.times(whitener.mT, white)[..., None] * shares
            into.solution[jobs] = into.solution[jobs].scatter_add(1, nodes.flatten(1), spread.flatten(1))
        if weights is not None and self._picks:
            inverse = whitener.mT @ whitener * pairs * weights[jobs, None, None]
            into.inverse.view(-1).scatter_add_(0, flat.view(-1), inverse.view(-1))
        elif weights is not None:
            scaled = (whitener @ design * weights[jobs, None, None].sqrt()).flatten(0, 1)
            into.inverse.addmm_(scaled.T, scaled)
        if cross is not None:
            into.explained[jobs] = (whitener @ read(cross)).square().sum(1, dtype=torch.float64)


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of one positive definite matrix, and its float64 log determinant."""
    if not native.available("solve_systems", matrix):
        factor = linalg.cholesky(matrix)
        return torch.cholesky_inverse(factor), linalg.log_determinant(factor)
    places = torch.arange(len(matrix))[None]
    zeros = torch.zeros_like(matrix[:1])
    systems = Systems(matrix[None], zeros[0, :1], places, torch.tensor([len(matrix)]), zeros)
    solved = systems.solve(places[0, :1], weights=zeros[0, :1] + 1)
    return solved.inverse, solved.log_det[0]
