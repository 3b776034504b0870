"""Series that are too large for one solve, and the compiled steps of kriging."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr

from mssr_torch import SurfaceImputer, Surfaces, limits
from mssr_torch.kernels import Coregionalisation, Geometry, Matern, Separable, Timeline
from mssr_torch.models.series import conjugate, lookups, tiles
from mssr_torch.models.series.search import Search
from mssr_torch.selection.sample import Sample
from mssr_torch.surfaces import Times

NOISE, DATES = 0.02, 4
POINTS = 40 * torch.rand(1500, 2, generator=torch.Generator().manual_seed(0))
GEOMETRIES = {
    "plane": Geometry("plane", (48, 56), torch.ones(2), knots=(2, 3)),
    "channels": Geometry("plane", (36, 40), torch.ones(2), channels=2),
    "sphere": Geometry("sphere", (40, 48), torch.tensor([-1.0, 0.05, torch.pi / 24]), closed=True),
    "points": Geometry("points", (1500,), POINTS),
}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(limits, "WINDOW_CELLS", 6000)
    monkeypatch.setattr(limits, "TILED_NODES", 100)
    monkeypatch.setattr(tiles, "SETTINGS", replace(tiles.SETTINGS, stations=400))
    torch.manual_seed(0)
    with torch.no_grad():
        yield


@pytest.fixture(autouse=True)
def tight_solves(monkeypatch):
    monkeypatch.setattr(conjugate, "TOLERANCE", 0.1 * conjugate.TOLERANCE)


def problem(geometry):
    """The arguments of a solver, and a draw with its gaps."""
    spaces = [Matern(geometry.dim, length, is_round=geometry.is_round) for length in (1.5, 8.0)]
    if geometry.channels > 1:
        spaces = [Coregionalisation(space, 2) for space in spaces]
    terms = [Separable(space, Matern(1, 2.0, "time"), 0.5, geometry.n_knots) for space in spaces]
    timeline = Timeline(torch.arange(DATES).double())
    observed = torch.rand(DATES, geometry.size) < 0.5
    arguments = terms, NOISE, geometry, timeline, observed
    return arguments, sum(conjugate.ConjugateGradients(*arguments).prior_draw(None)), observed


@pytest.mark.parametrize("name", GEOMETRIES)
def test_tiles_give_the_fill_of_one_solve_without_seams(name):
    arguments, values, observed = problem(GEOMETRIES[name])
    whole, tiled = conjugate.ConjugateGradients(*arguments), tiles.solver_for(*arguments)
    assert isinstance(tiled, tiles.TiledSolver)
    expected, found = whole.mean(values), tiled.mean(values)
    error = (expected - values)[~observed].std()
    assert (found - values)[~observed].std() < 1.01 * error
    assert (found - expected).abs().quantile(0.999) < 0.3 * error
    nodes = torch.arange(0, values.shape[1], 7)
    assert torch.equal(tiled.variance(nodes), whole.variance(nodes))


def test_the_compiled_covariances_are_those_of_torch(monkeypatch):
    monkeypatch.setattr(lookups, "MIN_READS", math.inf)
    solver = conjugate.ConjugateGradients(*problem(GEOMETRIES["plane"])[0])
    found = []
    for compiled in "01":
        monkeypatch.setenv("MSSR_NATIVE", compiled)
        found.append(solver.variance(torch.arange(0, 2000, 9)))
    torch.testing.assert_close(*found, atol=0, rtol=1e-3)


def test_a_sample_of_large_maps_sees_every_season():
    months = np.arange(240)
    days = Sample.of(Surfaces.from_images(torch.zeros(240, 25, 25)), Times(months.astype(float), None)).days
    assert len(days) < 60
    assert len(set((days % 12).tolist())) == 12


@pytest.mark.parametrize("n_maps", [6, 16, 37])
@pytest.mark.parametrize("shape", [(2, 3), (9, 14), (25, 8)])
def test_the_compiled_transform_multiplies_by_the_kernels_matrix(shape, n_maps):
    nodes = Geometry("plane", shape, torch.ones(2)).nodes
    kernel = Matern(2, 2.0)
    kernel.metric.stretch.normal_(std=0.4)
    maps = torch.randn(n_maps, len(nodes))
    torch.testing.assert_close(maps @ kernel.matrix(nodes), kernel.matrix_product(nodes)(maps), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("compiled", "only_earlier"), [("0", False), ("1", False), ("1", True)])
def test_the_search_finds_the_nearest_readings_of_a_layer(compiled, only_earlier, monkeypatch):
    monkeypatch.setenv("MSSR_NATIVE", compiled)
    observed = torch.rand(4, 1500) < torch.tensor([0.6, 0.0, 0.002, 0.1])[:, None]
    layers, places = observed.nonzero().T.contiguous()
    ranks = torch.randperm(1500)
    search = Search(POINTS.double(), ranks, layers, places, 4)
    asked_layers, asked = torch.randint(4, (300,)), torch.randint(1500, (300,))
    allowed = (layers == asked_layers[:, None]) & ((ranks[places] < ranks[asked, None]) | (not only_earlier))
    distances, expected = torch.cdist(search.positions[asked], search.positions[places]).where(allowed, 1e9).sort()
    expected = expected.where(distances < 1e9, -1)[:, :7].int()
    assert torch.equal(search.nearest(asked_layers, asked, 7, only_earlier), expected)


def test_processes_share_the_tiles_of_one_window(monkeypatch):
    monkeypatch.undo()  # the helper would not see smaller tiles
    places = 40 * np.random.default_rng(0).random((1500, 2))
    truth = np.sin(places[:, 0] / 3 + np.arange(3)[:, None]) * np.cos(places[:, 1] / 4)
    where = {"time": np.arange(3), "x": ("station", places[:, 0]), "y": ("station", places[:, 1])}
    given = xr.DataArray(truth, where, ("time", "station")).where(torch.rand(3, 1500).numpy() < 0.7)
    imputer = SurfaceImputer(effort="quick", random_state=0).fit(given)
    alone = imputer.transform(given, return_std=True)

    solved = []
    solve = tiles.TiledSolver._solve_tile
    monkeypatch.setattr(tiles.TiledSolver, "_solve_tile", lambda *arguments: solved.append(1) or solve(*arguments))
    shared = imputer.set_params(devices=2).transform(given, return_std=True)
    assert len(solved) == 2  # of three
    np.testing.assert_allclose(shared, alone, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n_given", "n_mixed"), [(6, 1), (9, 17), (40, 70)])
@pytest.mark.parametrize("shape", [(9, 3), (5, 8), (7, 21)])
def test_the_compiled_transform_mixes_the_dates_and_scales_the_nodes(shape, n_given, n_mixed, dtype):
    geometry = Geometry("plane", shape, torch.ones(2), knots=(2, 2))
    term = Separable(Matern(2, 2.0), Matern(1, 1.0, "time"), n_knots=4).to(dtype)
    term.log_amplitude.normal_()
    maps, total = (torch.randn(n, geometry.size, dtype=dtype) for n in (n_given, n_mixed))
    mixing = torch.randn(n_given, n_mixed, dtype=dtype).T / n_given**0.5
    expected = total + mixing @ maps @ term.space_matrix(geometry.nodes)
    term.space_product(geometry.nodes).add_mixed(total, mixing, maps)
    torch.testing.assert_close(total, expected, atol=2e-4, rtol=0)


@pytest.mark.parametrize("n_terms", [1, 3, 4, 6, 9])
def test_any_number_of_terms_is_looked_up_as_torch_does(n_terms, monkeypatch):
    monkeypatch.setattr(lookups, "MIN_READS", 0)
    terms = [Separable(Matern(2, 1.0 + k), Matern(1, 2.0 + k, "time"), 0.1, 6) for k in range(n_terms)]
    for term in terms:
        term.log_amplitude.normal_()
    geometry = GEOMETRIES["plane"]
    observed = torch.rand(DATES, geometry.size) < 0.5
    solver = conjugate.ConjugateGradients(terms, NOISE, geometry, Timeline(torch.arange(DATES).double()), observed)
    found = []
    for compiled in "01":
        monkeypatch.setenv("MSSR_NATIVE", compiled)
        found.append(solver.variance(torch.arange(0, 2000, 9)))
    torch.testing.assert_close(*found, atol=0, rtol=1e-3)
