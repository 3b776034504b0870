"""The contract that every kernel keeps. A new kernel needs only a line in ``KERNELS``."""

import copy
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from mssr_torch import InputError, NodalBasisLayer, SpaceTimeGP, Surfaces
from mssr_torch.kernels import (
    Constant,
    Coordinates,
    Coregionalisation,
    Derivative,
    Empirical,
    Geometry,
    Kernel,
    LowRank,
    Matern,
    Product,
    Separable,
    White,
)

GRID = Geometry("plane", (4, 5), torch.tensor([1.0, 1.3]), knots=(2, 2))
CHANNELS = replace(GRID, channels=2)


class Cauchy(Kernel):
    """A user's own kernel: one class, which nothing else knows of."""

    def __init__(self, axis="space"):
        super().__init__(axis)
        self.log_length = torch.nn.Parameter(torch.zeros(()))

    def forward(self, first, second):
        squares = (first.along(self.axis) - second.along(self.axis)).square().sum(-1).to(self.dtype)
        return 1 / (1 + squares / self.log_length.exp() ** 2)


def in_time():
    return Matern(1, 2.0, "time")


KERNELS = {
    "constant": lambda: (Constant(), GRID),
    "white": lambda: (White(), CHANNELS),
    "white in time": lambda: (White("time"), GRID),
    "matern": lambda: (Matern(2, 2.0), GRID),
    "matern in time": lambda: (in_time(), GRID),
    "low rank": lambda: (LowRank.of(torch.randn(20, 3)), GRID),
    "empirical": lambda: (Empirical(0, 0.5), GRID),
    "coregionalisation": lambda: (Coregionalisation(Matern(2, 2.0), 2), CHANNELS),
    "derivative": lambda: (Derivative.starting_from(torch.rand(2, 3), False, 2.0), CHANNELS),
    "product": lambda: (Product([Matern(2, 3.0), LowRank.of(torch.randn(20, 3))]), GRID),
    "separable": lambda: (Separable(Matern(2, 2.0), in_time(), 0.5, GRID.n_knots), GRID),
    "sum": lambda: ((Matern(2, 2.0) + 0.3 * White()) * in_time() + Constant(), GRID),
    "a user's own": lambda: (Cauchy(), GRID),
}


@pytest.fixture(params=KERNELS)
def case(request):
    """A kernel away from its start, and a geometry's nodes, each at a time of its own."""
    torch.manual_seed(0)
    kernel, geometry = KERNELS[request.param]()
    with torch.no_grad():
        for parameter in kernel.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    n, root = geometry.size, torch.randn(geometry.size, 4)
    times = torch.rand(n, 1, dtype=torch.float64).cumsum(0)
    return kernel, replace(geometry.nodes, time=times, date=torch.arange(n), tables={0: root @ root.T})


def test_every_kernel_of_the_package_is_here():
    tested = {type(build()[0]) for build in KERNELS.values()}
    assert {kind for kind in Kernel.kinds.values() if kind.__module__.startswith("mssr_torch.kernels")} <= tested


@torch.no_grad()
def test_the_fast_paths_equal_the_dense_twin(case):
    kernel, points = case
    n, close = len(points), {"atol": 2e-5, "rtol": 1e-4}
    dense = torch.stack([kernel(points[[i] * n], points) for i in range(n)])
    assert_close(kernel.matrix(points), dense, **close)
    assert_close(kernel.matrix(points[:3], points), dense[:3], **close)
    maps = torch.randn(3, n)
    assert_close(kernel.matrix_product(points)(maps.clone()), maps @ dense, **close)
    entries, (i, j) = torch.randint(n, (4, 6)), torch.tril_indices(4, 4)
    assert_close(kernel.pair_lookup(points)(entries, i, j), dense[entries[i], entries[j]], **close)
    assert_close(kernel.root(points) @ kernel.root(points).T, dense, **close)
    assert_close(sum(term.matrix(points) for term in kernel.terms()), dense, **close)
    draws = kernel.draw(points, 20_000, torch.Generator().manual_seed(0))
    assert_close(draws.T @ draws / len(draws), dense, atol=0.05 * float(dense.max()), rtol=0)


@torch.no_grad()
def test_it_is_symmetric_and_positive_semi_definite(case):
    kernel, points = case
    matrix = kernel.double().matrix(points)
    assert_close(matrix, matrix.T)
    assert torch.linalg.eigvalsh(matrix).min() > -1e-6 * matrix.max()


def test_its_gradients_are_right(case):
    kernel, points = case
    named, pair = dict(kernel.double().named_parameters()), (points[::3, None], points[None, 1::3])

    def covariances(*values):
        return torch.func.functional_call(kernel, dict(zip(named, values, strict=True)), pair)

    if named:
        assert torch.autograd.gradcheck(covariances, tuple(named.values()))
    else:
        assert not covariances().requires_grad


@torch.no_grad()
def test_it_follows_to(case):
    kernel, points = case
    single, double = kernel.matrix(points), copy.deepcopy(kernel).to(torch.float64).matrix(points)
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    assert_close(double.float(), single, atol=1e-5, rtol=1e-4)
    elsewhere = kernel.to("meta").matrix(points.to("meta"))
    assert elsewhere.is_meta and elsewhere.shape == single.shape


@torch.no_grad()
def test_it_is_saved_as_plain_values(case):
    kernel, points = case
    torch.save([kernel.spec(), kernel.state_dict()], "kernel.pt")
    spec, state = torch.load("kernel.pt", weights_only=True)
    again = Kernel.from_spec(spec)
    again.load_state_dict(state)
    assert torch.equal(again.matrix(points), kernel.matrix(points))


@torch.no_grad()
def test_sums_and_products_are_those_of_the_matrices(case):
    kernel, points = case
    other = Matern(2, 3.0) + in_time()
    ours, theirs = kernel.matrix(points), other.matrix(points)
    assert_close((kernel + other).matrix(points), ours + theirs)
    assert_close((2.5 * kernel * other).matrix(points), 2.5 * ours * theirs, atol=1e-4, rtol=1e-4)


def test_a_kernel_of_ones_own_trains_and_fills():
    torch.manual_seed(0)
    model = SpaceTimeGP(NodalBasisLayer((5, 4), ((1, 5), (1, 4))), Cauchy() * Cauchy("time"))
    images = torch.randn(6, 4, 5).cumsum(0).masked_fill(torch.rand(6, 4, 5) < 0.3, torch.nan)
    surfaces = Surfaces.from_images(images)
    model.start_from(surfaces, range(6))
    model.loss(surfaces, range(6)).backward()
    assert all(parameter.grad.abs() > 0 for parameter in model.parameters())
    assert model.condition(surfaces, range(6)).std([[2.5, 2.5]]).min() > 0


def test_points_that_do_not_suit_a_kernel_are_refused():
    places = Coordinates(position=torch.zeros(3, 2, dtype=torch.float64))
    for kernel, cause in (in_time(), "varies in time"), (Matern(3), "dim=3"), (Derivative(2, 2), "channels"):
        with pytest.raises(InputError, match=cause):
            kernel.matrix(places)


def test_amplitudes_level_out_toward_their_mean():
    term = Separable(White(), White("time"), n_knots=3)
    term.log_amplitude.data.copy_(torch.tensor([0.0, 1.0, 5.0]))
    term.level_out(0.5)
    assert term.log_amplitude.tolist() == [1.0, 1.5, 3.5]
