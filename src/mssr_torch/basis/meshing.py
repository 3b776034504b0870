"""Ways to get the vertices (v, dim) and cells (c, dim + 1) of a mesh."""

import contextlib
import io
import itertools
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mssr_torch.basis.nodal import NodalBasisLayer
from mssr_torch.errors import InputError, require

Mesh = tuple[np.ndarray, np.ndarray]


def read_mesh(path: str | PathLike[str]) -> Mesh:
    """From an ``.npz`` of nodes and cells, or any format of meshio."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"the mesh file {path} does not exist")
    if path.suffix.lower() == ".npz":
        with np.load(path, allow_pickle=False) as arrays:
            names = [("nodes", "vertices", "points"), ("cells", "tetrahedra", "tetrahedrons", "triangles")]
            found = [[arrays[name] for name in group if name in arrays] for group in names]
        if not all(found):
            raise InputError(f"{path} must hold one of {names[0]} and one of {names[1]}")
        return found[0][0], found[1][0]
    meshio = require("meshio", "mesh")
    try:
        # meshio prints each format that it tries, and exits if none fits.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:
        raise InputError(f"meshio cannot read {path}: {error}") from error
    blocks = [block for block in mesh.cells if block.dim == max(block.dim for block in mesh.cells)]
    shapes = [block.type.rstrip("0123456789") for block in blocks]  # of curved cells, the corners come first
    if not blocks or not set(shapes) <= {"tetra", "triangle", "quad"}:
        kinds = ", ".join(dict.fromkeys(block.type for block in blocks)) or "points"
        raise InputError(f"{path} has {kinds} cells, but a mesh must be of triangles and quads, or of tetrahedra")
    if shapes[0] == "tetra":
        return mesh.points, np.concatenate([block.data[:, :4] for block in blocks])
    if mesh.points.shape[1] == 3 and np.ptp(mesh.points[:, 2]) > 0:
        raise InputError(f"{path} is a curved surface; triangles must lie in the x-y plane")
    points = mesh.points[:, :2]
    parts = [
        _halved(points, b.data[:, :4]) if s == "quad" else b.data[:, :3] for b, s in zip(blocks, shapes, strict=True)
    ]
    return points, np.concatenate(parts)


def _halved(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles for each quad, along the diagonal that lies inside it."""
    cuts = np.stack([quads[:, [[0, 1, 2], [0, 2, 3]]], quads[:, [[1, 2, 3], [1, 3, 0]]]])
    first, second = cell_sizes(points, cuts.reshape(-1, 3)).reshape(2, -1, 2)
    outside = (first.sum(1) > 1.000001 * second.sum(1)) | (first.min(1) < 1e-9 * first.max(1))
    return cuts[outside.astype(int), np.arange(len(quads))].reshape(-1, 3)


def triangulate(points: np.ndarray) -> Mesh:
    """The Delaunay mesh of (v, dim) points, without the flat cells that points in a row make."""
    from scipy.spatial import Delaunay, QhullError

    points = np.unique(points, axis=0)
    try:
        cells = Delaunay(points - points.mean(0)).simplices
    except (QhullError, ValueError) as error:
        raise InputError(f"these {len(points)} points do not span an area or a volume to mesh") from error
    size = cell_sizes(points, cells)
    return points, cells[size > 1e-9 * size.mean()]


def cell_sizes(vertices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(c,) areas or volumes, times dim!."""
    return np.abs(np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]]))


def grid_cells(nodes: Sequence[int]) -> np.ndarray:
    """The simplices of a ``NodalBasisLayer`` with these nodes."""
    strides = np.cumprod([1, *nodes[:-1]])
    corners = np.arange(np.prod(nodes)).reshape(nodes[::-1])[(slice(-1),) * len(nodes)].reshape(-1, 1)
    return np.concatenate([corners + np.cumsum([0, *steps]) for steps in itertools.permutations(strides)])


def cover(sites: Tensor, grid: NodalBasisLayer) -> Mesh:
    """The simplices of ``grid`` that the (u, dim) sites need, so land and holes are left out."""
    rows = grid.rows(sites)
    touched = rows.weights > 1e-9
    needed = torch.zeros(grid.n_nodes, dtype=torch.bool).index_fill_(0, rows.nodes[touched], True).numpy()
    cells = grid_cells(grid.nodes)
    kept = cells[needed[cells].all(1)]
    # A site on a node or an edge is covered by any cell that has all the nodes it touches.
    on_node = touched.sum(1) == 1
    node = rows.nearest.numpy()
    covered = on_node.numpy() & np.isin(node, kept)
    cells = np.unique(np.concatenate([kept, rows.nodes.numpy()[~covered]]), axis=0)
    return grid.positions().numpy(), cells
