import itertools
import pickle

import meshio
import numpy as np
import pytest
import skfem
import torch
from hypothesis import given
from hypothesis import strategies as st
from literal import design_matrix
from torch.testing import assert_close

from mssr_torch import BSplineBasis, InputError, MeshBasis, MixedSSR, NodalBasisLayer, SplineRegression, Surfaces
from mssr_torch.basis import basis_from_spec
from mssr_torch.basis.meshing import grid_cells
from mssr_torch.models.mixture.covariance import DenseCovariance, FactorCovariance


def box_mesh(cells, dim, degree):
    nodes = [cells + 1] * dim
    return MeshBasis(NodalBasisLayer(nodes).positions(), grid_cells(nodes), degree)


def build(kind, dim, degree, cells):
    if kind == "grid":
        return NodalBasisLayer([cells + 1] * dim)
    return BSplineBasis([cells + degree] * dim, degree=degree) if kind == "bspline" else box_mesh(cells, dim, degree)


BASES = [
    *(("grid", dim, 1) for dim in (1, 2, 3)),
    *(("bspline", dim, degree) for dim, degree in [(1, 3), (2, 2), (2, 3), (3, 2)]),
    *(("mesh", dim, degree) for dim in (2, 3) for degree in (1, 2)),
]


def uniform(m, dim):
    return torch.rand(m, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def best_fit_error(basis, function, m):
    points = uniform(m, basis.dim)
    return float(SplineRegression(basis)(Surfaces(points, function(points)))[1].sqrt())


@pytest.mark.parametrize(("kind", "dim", "degree"), BASES)
class TestEveryBasis:
    def test_sums_to_one_up_to_the_corners(self, kind, dim, degree):
        corners = torch.tensor(list(itertools.product([0.0, 0.5, 1.0], repeat=dim)), dtype=torch.float64)
        points = torch.cat([uniform(50, dim), corners])
        assert_close(build(kind, dim, degree, 3)(points).sum(1), torch.ones(len(points)).double())

    def test_reproduces_polynomials_of_its_degree_only(self, kind, dim, degree):
        basis, slope = build(kind, dim, degree, 2), torch.tensor([1.0, -2.0, 0.7]).double()[:dim]
        assert best_fit_error(basis, lambda p: (p @ slope + 0.3) ** degree + p[:, 0], 1500) < 1e-6
        assert best_fit_error(basis, lambda p: (p @ slope + 0.3) ** (degree + 1), 1500) > 1e-4

    def test_converges_at_its_order(self, kind, dim, degree):
        def wave(points):
            return torch.sin(1.3 * points.sum(1))

        def error(basis, points):
            if kind == "bspline":  # not nodal, so there is no interpolant to read off
                return best_fit_error(basis, wave, len(points))
            return float((basis.rows(points).apply(wave(basis.positions())) - wave(points)).square().mean().sqrt())

        coarse, fine = (error(build(kind, dim, degree, cells), uniform(20000, dim)) for cells in (4, 8))
        assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.3)

    def test_is_differentiable(self, kind, dim, degree):
        assert torch.autograd.gradcheck(build(kind, dim, degree, 2), uniform(3, dim).requires_grad_())

    def test_names_a_point_outside(self, kind, dim, degree):
        with pytest.raises(InputError, match=r"point 1, \(2.*outside"):
            build(kind, dim, degree, 2)(torch.tensor([[0.5] * dim, [2.0] * dim]))

    def test_survives_storage(self, kind, dim, degree):
        basis, points = build(kind, dim, degree, 2), uniform(9, dim)
        assert_close(basis_from_spec(basis.spec())(points), basis(points))
        assert_close(pickle.loads(pickle.dumps(basis))(points), basis(points))

    def test_derivatives_find_the_slope_of_a_plane(self, kind, dim, degree):
        basis = build(kind, dim, degree, 3)
        slopes = [matrix @ basis.positions()[:, 0].numpy() for matrix in basis.derivatives()]
        assert slopes[0].mean() > 0.05
        assert all(np.abs(slope).max() < 1e-9 for slope in slopes[1:])

    def test_structured_covariance_accepts_it(self, kind, dim, degree):
        basis = build(kind, dim, degree, 3)
        model, points = MixedSSR(basis, FactorCovariance(basis, 1)).double(), uniform(900, dim)
        banded, plain = (Surfaces(p, points.sum(1)) for p in (points, points.clone().requires_grad_()))
        assert_close(model.log_prob(banded), model.log_prob(plain))


@pytest.mark.parametrize(("kind", "dim", "degree"), [b for b in BASES if b[0] != "bspline"])
def test_elements_are_nodal(kind, dim, degree):
    basis = build(kind, dim, degree, 3)
    assert_close(basis(basis.positions()), torch.eye(basis.n_nodes).double())


@given(st.integers(2, 6), st.integers(2, 6), st.floats(-50, 50), st.floats(0.1, 20))
def test_grid_is_equation_2(columns, rows, low, width):
    bounds = ((low, low + width), (0, 2))
    points = uniform(20, 2) * torch.tensor([width, 2.0], dtype=torch.float64) + torch.tensor(
        [low, 0], dtype=torch.float64
    )
    wanted = design_matrix(points.numpy(), (columns, rows), bounds)
    np.testing.assert_allclose(NodalBasisLayer((columns, rows), bounds)(points), wanted, atol=1e-9)


@pytest.mark.parametrize("nodes", [(4, 3), (3, 4, 2)])
def test_grid_agrees_with_scikit_fem(nodes):
    basis, points = NodalBasisLayer(nodes), uniform(100, len(nodes))
    mesh = (skfem.MeshTri if len(nodes) == 2 else skfem.MeshTet)(
        basis.positions().numpy().T.copy(), grid_cells(nodes).T.copy()
    )
    wanted = skfem.Basis(mesh, mesh.elem()).probes(points.numpy().T).toarray()
    np.testing.assert_allclose(basis(points), wanted, atol=1e-12)


@pytest.mark.parametrize("part", [DenseCovariance, FactorCovariance])
def test_prior_does_not_cross_a_peninsula(part):
    sea = np.ones((20, 9), bool)
    sea[:17, 4] = False
    basis = MeshBasis.from_mask(sea)
    here, across, along = basis(torch.tensor([[4.0, 18], [6, 18], [4, 16]])).argmax(1)
    prior = part(basis, 1).matrix(0)
    assert prior[here, along] > 0.3
    assert abs(prior[here, across]) < 1e-4


def test_mask_mesh_covers_every_pixel_even_lone_ones():
    mask = np.random.default_rng(0).random((7, 9)) < 0.4
    sites = Surfaces.from_images(np.where(mask, 1.0, np.nan)[None]).points
    assert MeshBasis.from_mask(mask).contains(sites).all()
    assert MeshBasis.from_mask(mask, nodes=(4, 3)).contains(sites).all()


def test_mesh_from_points_and_files(tmp_path):
    basis = MeshBasis.from_points(uniform(30, 2))
    assert basis.n_nodes == 30
    assert basis.contains(uniform(30, 2)).all()
    meshio.write_points_cells(tmp_path / "m.vtu", np.c_[basis.vertices, np.zeros(30)], [("triangle", basis.cells)])
    assert_close(MeshBasis.from_file(tmp_path / "m.vtu").positions(), basis.positions())
    (tmp_path / "bad.vtu").write_text("no mesh")
    with pytest.raises(InputError, match=r"bad\.vtu"):
        MeshBasis.from_file(tmp_path / "bad.vtu")
    with pytest.raises(InputError, match="counted from 0"):
        MeshBasis(basis.vertices, basis.cells + 1)


@pytest.mark.parametrize("name", ["horseshoe2D", "sphere3Ddata"])
def test_real_meshes_contain_their_own_nodes(public_data, name):
    basis = MeshBasis.from_file(public_data / "meshes" / f"{name}.npz", degree=2)
    assert_close(basis(basis.positions()), torch.eye(basis.n_nodes).double())


def test_a_mesh_file_keeps_its_quads_even_a_dented_one():
    import meshio

    points = [[0, 0], [2, 0], [0.5, 0.5], [0, 2], [2, -1]]
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("quad", [[1, 2, 3, 0]]), ("triangle", [[0, 4, 1]])]).write("a.vtu")
    inside = MeshBasis.from_file("a.vtu").contains([[1, 0.1], [0.1, 1], [1.5, -0.2], [0.9, 0.9]])
    assert inside.tolist() == [True, True, True, False]
