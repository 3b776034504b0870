"""Finite elements on any triangle or tetrahedron mesh, through scikit-fem."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis import meshing
from mssr_torch.basis.base import Basis, Rows, matern_precision
from mssr_torch.basis.nodal import NodalBasisLayer
from mssr_torch.errors import InputError, check_choice
from mssr_torch.limits import MAX_NODES, check_count
from mssr_torch.surfaces import Grid

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# How far outside a cell, as a share of it, a point still counts as on its boundary.
_SLACK = 1e-4


class MeshBasis(Basis):
    """Linear or quadratic elements on a mesh. The smooth prior follows the mesh, round holes and coasts.

    Args:
        vertices: (v, 2) or (v, 3) coordinates. Those that no cell uses are dropped.
        cells: (c, 3) triangles or (c, 4) tetrahedra, as indices from 0.
        degree: 1, or 2 for a further node on each edge.

    Examples:
        >>> triangle = MeshBasis([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
        >>> triangle.contains([[0.2, 0.2], [0.9, 0.9]]).tolist()
        [True, False]
        >>> MeshBasis.from_points([[0, 0], [1, 0], [0, 1], [1, 1]]).n_nodes
        4
    """

    kind = "mesh"

    def __init__(self, vertices: Any, cells: Any, degree: int = 1) -> None:
        super().__init__()
        check_choice("degree", degree, (1, 2))
        self.vertices, self.cells = _checked(np.asarray(vertices).astype(np.float64), np.asarray(cells))
        self.degree = degree
        self.dim = self.vertices.shape[1]
        self.n_nodes = int(self._fem.N)
        check_count(self.n_nodes, MAX_NODES, "nodes", "use a coarser mesh or degree 1")

    @classmethod
    def from_file(cls, path: str | PathLike[str], degree: int = 1) -> "MeshBasis":
        """Read a mesh.

        Args:
            path: a file that meshio reads, or an ``.npz`` with ``nodes`` and ``cells``.
            degree: 1 for linear elements, or 2 for quadratic ones.

        Returns:
            The basis.
        """
        return cls(*meshing.read_mesh(path), degree)

    @classmethod
    def from_points(cls, points: Any, degree: int = 1) -> "MeshBasis":
        """Triangulate points.

        Args:
            points: (v, dim) the vertices.
            degree: 1 for linear elements, or 2 for quadratic ones.

        Returns:
            A basis that covers their convex hull.
        """
        return cls(*meshing.triangulate(np.asarray(points, dtype=np.float64)), degree)

    @classmethod
    def from_mask(
        cls, mask: Any, coords: Sequence[Any] | None = None, nodes: Sequence[int] | None = None, degree: int = 1
    ) -> "MeshBasis":
        """Cover the True pixels or voxels of a mask.

        Args:
            mask, coords: an array, and its axes as ``Surfaces.from_images`` takes them.
            nodes: of the grid that the cells come from. By default, one a pixel.
            degree: 1 for linear elements, or 2 for quadratic ones.

        Returns:
            The basis.
        """
        grid = Grid.of(np.shape(mask), coords, mask)
        bounds = torch.stack(tuple(grid.points.aminmax(dim=0)), 1).tolist()
        lattice = NodalBasisLayer(nodes or [size for size in grid.shape[::-1] if size > 1], bounds)
        return cls(*meshing.cover(grid.sites, lattice), degree)

    @cached_property
    def _fem(self) -> Any:
        import skfem

        shape = "Tri" if self.dim == 2 else "Tet"
        mesh = getattr(skfem, f"Mesh{shape}")(self.vertices.T.copy(), self.cells.T.copy())
        return skfem.Basis(mesh, getattr(skfem, f"Element{shape}P{self.degree}")())

    @cached_property
    def _centres(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.vertices[self.cells].mean(1))

    @cached_property
    def _spacing(self) -> float:
        return float(np.median(meshing.cell_sizes(self.vertices, self.cells)) ** (1 / self.dim) / self.degree)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key not in ("_fem", "_centres")}

    def extra_repr(self) -> str:
        return f"nodes={self.n_nodes}, cells={len(self.cells)}, degree={self.degree}"

    def arguments(self) -> dict[str, Any]:
        arrays = {"vertices": torch.tensor(self.vertices), "cells": torch.tensor(self.cells)}
        return {"degree": self.degree, **arrays}

    def describe_domain(self) -> str:
        return "the mesh"

    def _positions(self) -> Tensor:
        return torch.tensor(self._fem.doflocs.T)

    def _find_cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point and whether it is inside.

        scikit-fem's own finder gives up on a whole batch if one point is outside or rounded off an edge.
        """
        cells = np.zeros(len(points), int)
        depth = np.full(len(points), -np.inf)
        corners = self.vertices[self.cells]
        reach = 1.001 * np.linalg.norm(corners - self._centres.data[:, None], axis=2).max()
        todo = np.flatnonzero(np.isfinite(points).all(1))
        tried = 8
        while len(todo):
            tried = min(tried, len(self.cells))
            left = []
            for part in np.array_split(todo, 1 + len(todo) * tried // 2**20):
                distance, near = (a.reshape(len(part), -1) for a in self._centres.query(points[part], tried))
                local = self._local(points[part].repeat(tried, 0), near.ravel())[..., 0]
                margin = np.minimum(local.min(0), 1 - local.sum(0)).reshape(near.shape)
                cells[part] = near[np.arange(len(part)), margin.argmax(1)]
                depth[part] = margin.max(1)
                left.append(part[(depth[part] < -1e-12) & (distance[:, -1] < reach)])
            todo = np.concatenate(left) if tried < len(self.cells) else todo[:0]
            tried *= 4
        return cells, depth >= -_SLACK

    def _local(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(dim, m, 1) coordinates in the reference cell."""
        return self._fem.mapping.invF(points.T[:, :, None], tind=cells)

    def _locate(self, points: Tensor) -> tuple[Rows, Tensor]:
        fem = self._fem
        where = points.detach().cpu().numpy()
        cells, inside = self._find_cells(where)
        local = self._local(np.nan_to_num(where), cells)
        shapes = [fem.elem.gbasis(fem.mapping, local, k, tind=cells)[0] for k in range(fem.Nbfun)]
        weights = points.new_tensor(np.stack([np.asarray(s)[:, 0] for s in shapes], 1))
        if points.requires_grad:  # adds zero, and hands scikit-fem's slopes to autograd
            slopes = points.new_tensor(np.stack([s.grad[..., 0].T for s in shapes], 1))
            weights = weights + (slopes * (points - points.detach())[:, None]).sum(-1)
        nodes = torch.tensor(fem.element_dofs[:, cells].T, dtype=torch.long, device=points.device)
        return Rows(nodes, weights), torch.tensor(inside, device=points.device)

    def _assemble(self, form: Any) -> "csr_array":
        from scipy.sparse import csr_array
        from skfem import BilinearForm

        return csr_array(BilinearForm(form).assemble(self._fem))

    def _lumped_mass(self) -> np.ndarray:
        # Row sums vanish at the vertices of quadratic elements, so scale the diagonal instead.
        mass = self._assemble(lambda u, v, _: u * v)
        return mass.diagonal() * (mass.sum() / mass.diagonal().sum())

    def laplacian(self) -> "tuple[np.ndarray, csr_array]":
        stiffness = self._assemble(lambda u, v, _: (u.grad * v.grad).sum(0))
        return self._lumped_mass() / self._spacing**self.dim, stiffness / self._spacing ** (self.dim - 2)

    def couplings(self) -> "csr_array":
        return self._assemble(lambda u, v, _: 1 + 0 * u)

    def derivatives(self) -> "list[csr_array]":
        from scipy.sparse import diags_array

        per_mass = diags_array(self._spacing / self._lumped_mass())
        return [per_mass @ self._assemble(lambda u, v, _, a=a: u.grad[a] * v) for a in range(self.dim)]

    def correlation(self, length: float) -> Tensor:
        precision = torch.tensor(matern_precision(self, length).toarray())
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision))
        scale = covariance.diagonal().rsqrt()
        return covariance * scale * scale[:, None]


def _checked(vertices: np.ndarray, cells: np.ndarray) -> meshing.Mesh:
    if vertices.ndim != 2 or vertices.shape[1] not in (2, 3) or not np.isfinite(vertices).all():
        raise InputError(f"a mesh needs finite vertices of shape (v, 2) or (v, 3), not {vertices.shape}")
    corners = vertices.shape[1] + 1
    if cells.ndim != 2 or cells.shape[1] != corners or cells.dtype.kind not in "iu" or not len(cells):
        raise InputError(f"the cells must be whole numbers of shape (c, {corners}), not {cells.shape}")
    if cells.min() < 0 or cells.max() >= len(vertices):
        raise InputError(
            f"the cells name vertices {cells.min()} to {cells.max()}, but there are {len(vertices)}, counted from 0"
        )
    size = meshing.cell_sizes(vertices, cells)
    if size.min() <= 1e-12 * size.mean():
        raise InputError(f"cell {size.argmin()} of the mesh is flat")
    used, renumbered = np.unique(cells, return_inverse=True)
    return vertices[used], renumbered.reshape(cells.shape)
