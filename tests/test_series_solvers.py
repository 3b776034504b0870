"""Each solver of a series against the Gaussian conditional written out densely."""

import math

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from mssr_torch import NodalBasisLayer
from mssr_torch.errors import SolverWarning
from mssr_torch.kernels import Empirical, Geometry, LowRank, Matern, Separable, Timeline, White
from mssr_torch.models.autoregression import Autoregression, kalman, levels, smoother
from mssr_torch.models.series import conjugate, history, local, lookups, preconditioner, search
from mssr_torch.models.series.neighbours import Cells
from mssr_torch.models.windows import windows
from mssr_torch.numerics import threads

NOISE, DATES = 0.02, 7
GEOMETRIES = {
    "plane": Geometry("plane", (8, 10), torch.tensor([1.0, 1.3]), knots=(2, 3)),
    "sphere": Geometry("sphere", (6, 12), torch.tensor([-1.2, 0.45, math.pi / 6]), closed=True),
    "part of a sphere": Geometry("sphere", (7, 10), torch.tensor([0.6, 0.1, 0.15])),
    "cylinder": Geometry("cylinder", (6, 12), torch.ones(2), closed=True),
    "points": Geometry("points", (60,), 8 * torch.rand(60, 2, generator=torch.Generator().manual_seed(0))),
}


@pytest.fixture(autouse=True)
def seeded_without_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def conditional(covariance, values, noise):
    """The mean and variance of every cell of flat values with NaN in the gaps."""
    covariance, seen = covariance.double(), ~values.isnan()
    gain = torch.linalg.solve(covariance[seen][:, seen] + noise * torch.eye(int(seen.sum())), covariance[seen]).T
    return gain @ values[seen].double(), covariance.diagonal() - (gain * covariance[:, seen]).sum(1)


def problem(geometry):
    """A solver of every kind of factor, its dense covariance, and a draw with gaps and an empty date."""
    dim, root = geometry.positions.shape[1], torch.randn(DATES, 3)
    timeline = Timeline(torch.tensor([0, 1, 1, 2.5, 3, 4, 9]).double(), {0: root @ root.T / 3})
    terms = [
        Separable(Matern(dim, 1.5, is_round=geometry.is_round), Matern(1, 1.0, "time"), 0.3, geometry.n_knots),
        Separable(Matern(dim, 5.0, is_round=geometry.is_round), Matern(1, 4.0, "time"), 0.6),
        Separable(LowRank.of(torch.randn(geometry.size, 2) / 4), Matern(1, 2.0, "time")),
        Separable(White(), Empirical(0), 0.05),
    ]
    terms[0].space.metric.stretch.normal_(std=0.3)
    if geometry.knots:
        terms[0].log_amplitude.normal_()
    nodes = geometry.nodes
    dense = sum(
        torch.kron(t.time.matrix(timeline.dates), t.in_space(nodes[:, None], nodes[None]).contiguous()) for t in terms
    ).double()
    values = torch.linalg.cholesky(dense + NOISE * torch.eye(len(dense))) @ torch.randn(len(dense)).double()
    values = values.float().view(DATES, -1).masked_fill(torch.rand(DATES, geometry.size) < 0.4, torch.nan)
    values[4] = torch.nan
    return conjugate.ConjugateGradients(terms, NOISE, geometry, timeline, ~values.isnan()), dense, values


@pytest.mark.parametrize("name", GEOMETRIES)
def test_conjugate_gradients_give_the_conditional_mean(name, monkeypatch):
    monkeypatch.setattr(conjugate, "TOLERANCE", 1e-5)
    solver, dense, values = problem(GEOMETRIES[name])
    expected = conditional(dense, values.flatten(), NOISE)[0]
    torch.testing.assert_close(solver.mean(values).flatten().double(), expected, atol=2e-3, rtol=0)
    assert solver.converged


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_thorough_solve_gives_the_conditional_mean_too(name, monkeypatch):
    monkeypatch.setattr(conjugate, "TOLERANCE", 1e-5)
    monkeypatch.setattr(conjugate, "MANY_READINGS", 0)
    solver, dense, values = problem(GEOMETRIES[name])
    expected = conditional(dense, values.flatten(), NOISE)[0]
    torch.testing.assert_close(solver.mean(values).flatten().double(), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_after_many_draws_one_iteration_gives_the_conditional_mean(name, monkeypatch):
    solver, dense, values = problem(GEOMETRIES[name])
    for _ in range(30):
        solver.mean(sum(solver.prior_draw(None)))
    monkeypatch.setattr(conjugate, "MAX_ITERATIONS", 1)
    expected = conditional(dense, values.flatten(), NOISE)[0]
    torch.testing.assert_close(solver.mean(values).flatten().double(), expected, atol=2e-3, rtol=0)


def test_the_telling_dates_are_those_that_leave_the_least_variance():
    root = torch.randn(20, 25).double()
    covariance = root @ root.T
    observed = torch.rand(20, 9) < 0.5
    found = history.telling_dates(observed, covariance)

    def left(date, given):
        cross = covariance[date, given]
        return covariance[date, date] - cross @ covariance[given][:, given].inverse() @ cross

    for (date, node), chosen in zip(observed.nonzero().tolist(), found.T.tolist(), strict=True):
        earlier, expected = set(observed[:date, node].nonzero()[:, 0].tolist()), []
        while earlier and len(expected) < 2:
            expected.append(min((left(date, [*expected, other]), other) for other in earlier)[1])
            earlier.remove(expected[-1])
        assert chosen == [*expected, -1, -1][:2]


@pytest.mark.parametrize("name", ["plane", "points"])
def test_lists_of_near_places_find_what_the_trees_find(name, monkeypatch):
    geometry = GEOMETRIES[name]
    observed = torch.rand(12, geometry.size) < torch.linspace(0, 1, 12)[:, None]
    observed[:, 5:9] = False
    found = []
    for repeats in 0, math.inf:
        monkeypatch.setattr(search, "MIN_REPEATS", repeats)
        cells = Cells(geometry, observed)
        found.append([cells.earlier(True).nodes, cells.around(torch.arange(3, 40), True).nodes])
    torch.testing.assert_close(*found)


def test_levels_are_shrunken_weighted_means_of_each_channel():
    steps = (200 * torch.rand(37).double() ** 4).cumsum(0)
    values = torch.randn(37, 5).masked_fill(torch.rand(37, 5) < 0.4, torch.nan)
    weights = (-(steps - steps[:, None]).abs() / levels.MEMORY).exp().float()

    def local_mean(series, strength):
        return weights @ series.nan_to_num() / (weights @ series.isfinite().float() + strength)

    expected = []
    for own in values.split(3, 1):
        shared = own.nanmean(1, keepdim=True)
        expected.append(local_mean(shared, levels.SHARED_STRENGTH) + local_mean(own - shared, levels.OWN_STRENGTH))
    found = levels.wandering_levels(values, steps, torch.arange(5) // 3)
    torch.testing.assert_close(found, torch.cat(expected, 1))


def test_the_preconditioner_is_the_same_in_parts(monkeypatch):
    solver, _, values = problem(GEOMETRIES["plane"])
    readings = values[solver.observed]
    whole = solver._preconditioner(readings)
    monkeypatch.setattr(preconditioner, "ROW_COST", 1e6)
    del solver._preconditioner
    with threads.pooled(2):
        assert len(solver._preconditioner.products) == 2
        torch.testing.assert_close(solver._preconditioner(readings), whole, atol=1e-4, rtol=1e-4)
    monkeypatch.setenv("MSSR_NATIVE", "0")
    del solver._preconditioner
    torch.testing.assert_close(solver._preconditioner(readings), whole, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["plane", "sphere", "points"])
def test_local_variances_lie_a_little_above_the_exact_ones(name):
    solver, dense, values = problem(GEOMETRIES[name])
    exact = conditional(dense, values.flatten(), NOISE)[1] + NOISE
    ratio = (solver.variance(torch.arange(values.shape[1])).flatten() / exact)[values.flatten().isnan()].sqrt()
    assert ratio.min() > 0.999
    assert ratio.median() < 1.25


@pytest.mark.parametrize("compiled", ["0", "1"])
@pytest.mark.parametrize("by_offset", [True, False])
@pytest.mark.parametrize("related", [True, False])
def test_looking_covariances_up_gives_the_variances_of_computing_them(related, by_offset, compiled, monkeypatch):
    monkeypatch.setenv("MSSR_NATIVE", compiled)
    monkeypatch.setattr(lookups, "MAX_TABLES", 0 if by_offset else math.inf)
    solver, _, values = problem(GEOMETRIES["plane"])
    solver.timeline, found = solver.timeline if related else Timeline.unrelated(DATES), []
    for reads in (0, math.inf):
        monkeypatch.setattr(lookups, "MIN_READS", reads)
        found.append(solver.variance(torch.arange(values.shape[1])))
    torch.testing.assert_close(*found, atol=0, rtol=1e-3)


@pytest.mark.parametrize("compiled", ["0", "1"])
@pytest.mark.parametrize(("w", "b"), [(1, 3), (7, 16), (23, 37)])
def test_the_last_innovation_is_that_of_the_dense_inverse(w, b, compiled, monkeypatch):
    monkeypatch.setenv("MSSR_NATIVE", compiled)
    root, diagonals = torch.randn(b, w, w) / w**0.5, 0.1 + torch.rand(w, b)
    matrices, (i, j) = root @ root.mT, torch.tril_indices(w, w)
    last = torch.linalg.inv(matrices.double() + torch.diag_embed(diagonals.T))[:, -1].T.float()
    variance, row = local.last_innovations(matrices[:, i, j].T, diagonals, 0.1, with_rows=True)
    torch.testing.assert_close((variance, row), (1 / last[-1], last / last[-1]))
    assert torch.equal(local.last_innovations(matrices[:, i, j].T, diagonals, 0.1, with_rows=False)[0], variance)


@pytest.mark.parametrize("name", ["plane", "sphere", "cylinder"])
def test_draws_by_the_fourier_transform_have_the_kernels_covariance(name, monkeypatch):
    monkeypatch.setattr(Matern, "MAX_DENSE_DRAW", 0)
    geometry = GEOMETRIES[name]
    kernel = Matern(geometry.positions.shape[1], 1.5, is_round=geometry.is_round)
    draws = kernel.draw(geometry.nodes, 8000, torch.Generator().manual_seed(0))
    torch.testing.assert_close(draws.T @ draws / len(draws), kernel.matrix(geometry.nodes), atol=0.08, rtol=0)


def test_a_solver_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(conjugate, "MAX_ITERATIONS", 1)
    solver, _, values = problem(GEOMETRIES["plane"])
    with pytest.warns(SolverWarning, match="did not converge"):
        solver.mean(values)
    assert not solver.converged


def state_space(n=25, k=3, s=5):
    transition, root = torch.randn(s, s).double() / 4, torch.randn(s, s).double()
    root[k:] = 0  # as for the remembered patterns, which take no shock
    values = torch.randn(n, k).double().masked_fill(torch.rand(n, k) < 0.3, torch.nan)
    values[8:12] = torch.nan
    model = kalman.StateSpace(transition, root @ root.T, 2 * torch.eye(s).double(), NOISE)
    return model, values, 0.5 + torch.rand(n).double()


def dense_states(model, scales):
    """(n, s, n, s) the covariance of all states."""
    n, s = len(scales), len(model.start)
    spread = torch.zeros(n, s, n, s, dtype=torch.float64)
    for t in range(n):
        for lag in range(t + 1):
            spread[t, :, t - lag] = torch.linalg.matrix_power(model.transition.double(), lag)
    shocks = torch.block_diag(model.start, *(w * model.innovation for w in scales[1:])).double()
    return (spread.view(n * s, -1) @ shocks @ spread.view(n * s, -1).T).view(n, s, n, s)


@pytest.mark.parametrize("wanted", ["volatility", "states", "sums"])
@pytest.mark.parametrize(("k", "s"), [(1, 2), (3, 5), (16, 16), (21, 27)])
def test_the_compiled_smoother_is_that_of_torch(k, s, wanted, monkeypatch):
    model, values, scales = state_space(k=k, s=s)
    model = model._replace(transition=model.transition * 2 / s**0.5)
    segments = torch.stack([values, values.flip(0)], 1), torch.stack([scales, scales.flip(0)], 1)
    found = []
    for compiled in "01":
        monkeypatch.setenv("MSSR_NATIVE", compiled)
        found.append(kalman.smooth(model, *segments, wanted))
    torch.testing.assert_close(*found)


def test_the_smoother_agrees_with_statsmodels():
    model, values, scales = state_space()
    k, s = values.shape[1], len(model.start)
    theirs = KalmanSmoother(k, s, s)
    theirs.bind(values.numpy().copy())
    theirs["design"], theirs["obs_cov"], theirs["selection"] = np.eye(k, s), NOISE * np.eye(k), np.eye(s)
    theirs["transition"] = model.transition.numpy()
    theirs["state_cov"] = (model.innovation[..., None] * scales.roll(-1)).numpy()
    theirs.initialize_known(np.zeros(s), model.start.numpy())
    expected, ours = theirs.smooth(), kalman.smooth(model, values[:, None], scales[:, None])

    np.testing.assert_allclose(ours.mean[:, 0], expected.smoothed_state.T[:, :k], atol=1e-7)
    np.testing.assert_allclose(ours.variance[:, 0], expected.smoothed_state_cov.diagonal()[:, :k], atol=1e-7)
    constant = int((~values.isnan()).sum()) * math.log(2 * math.pi)
    assert -0.5 * float(ours.distance + ours.log_det + constant) == pytest.approx(expected.llf)
    means = expected.smoothed_state
    moments = (expected.smoothed_state_cov + means[:, None] * means)[..., :-1] / scales[1:].numpy()
    np.testing.assert_allclose(ours.states, moments.sum(2), atol=1e-6)
    lagged = (expected.smoothed_state_autocov[..., :-1] + means[:, None, 1:] * means[:, :-1]) / scales[1:].numpy()
    np.testing.assert_allclose(ours.cross, lagged.sum(2) - model.transition.numpy() @ moments.sum(2), atol=1e-6)


def test_an_autoregression_in_segments_gives_the_conditional(monkeypatch):
    monkeypatch.setattr(smoother, "SEGMENT", 10)
    monkeypatch.setattr(smoother, "MARGIN", 14)
    n, k, geometry = 60, 4, Geometry("points", (4,), torch.rand(4, 2))
    part = Autoregression(NodalBasisLayer((2, 2)), k, geometry, step=1.0)
    part.noise_variance.fill_(NOISE)
    part.start_from(torch.arange(k), torch.eye(k), torch.randn(200, k))
    part.transition[:k] = torch.randn(k, 2 * k) / 8
    kept = torch.ones(n, dtype=torch.bool).index_fill(0, torch.tensor([5, 6, 30]), False)
    values = torch.randn(n, k).masked_fill((torch.rand(n, k) < 0.3) | ~kept[:, None], torch.nan)
    solver = part.solver(Timeline(torch.arange(n).double()[kept]), values[kept])

    dense = dense_states(solver.model, solver.volatility)[:, :k, :, :k].reshape(n * k, -1)
    mean, variance = (x.view(n, k)[kept].float() for x in conditional(dense, values.flatten(), NOISE))
    assert solver.segments.shape[1] > 1
    torch.testing.assert_close(solver.mean(values[kept]), mean, atol=1e-3, rtol=0)
    torch.testing.assert_close(solver.variance(torch.arange(k)), variance + NOISE, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("n", "size"), [(1, 5), (5, 5), (6, 5), (100, 16), (1000, 512), (8759, 512)])
def test_the_cores_of_windows_cover_each_date_once(n, size):
    found = list(windows(n, size))
    assert [date for whole, core in found for date in range(n)[whole][core]] == list(range(n))
    assert max(whole.stop - whole.start for whole, _ in found) <= size
