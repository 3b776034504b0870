"""Every fast path against its plain twin: the literal equations, SciPy, or dense algebra."""

import numpy as np
import pytest
import torch
from literal import design_matrix, em_iteration
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from simulate import on_sites, scattered
from torch.testing import assert_close

from mssr_torch import DiscriminantSSR, MixedSSR, MixtureSSR, NodalBasisLayer, SplineRegression, Surfaces
from mssr_torch.models.mixture.covariance import DenseCovariance, FactorCovariance, IsotropicCovariance, field, solvers
from mssr_torch.numerics import linalg, threads

UNIT = ((0, 1), (0, 1))
LAYOUTS = {
    "complete": lambda: on_sites(9, 5, 0.0),
    "few gaps": lambda: on_sites(9, 5, 0.15),
    "many gaps": lambda: on_sites(9, 5, 0.7),
    "many with few gaps": lambda: on_sites(300, 5, 0.04),
    "complete and fine": lambda: on_sites(9, 9, 0.0),
    "fine with gaps": lambda: on_sites(9, 9, 0.5),
    "scattered": lambda: scattered([0, 1, 2, 7, 12, 20, 9, 15, 3]),
    "scattered and dense": lambda: scattered([40, 3, 55, 31, 0, 28]),
    "repeated points": lambda: Surfaces([[0.5, 0.5]] * 3 + [[0.2, 0.9]], [1.0, 2.0, 0.0, -1.0], [0, 0, 1, 0]),
}


def split(surfaces):
    counts = surfaces.counts.tolist()
    return list(zip(surfaces.points.split(counts), surfaces.values.split(counts), strict=True))


def random_model(kind, g=3):
    torch.manual_seed(0)
    basis = NodalBasisLayer((5, 5))
    part = {"isotropic": IsotropicCovariance, "dense": DenseCovariance}.get(kind, FactorCovariance)(basis, g)
    model = MixtureSSR(basis, g, part).double()
    model.means.normal_(0, 0.3)
    model.weights.copy_(torch.rand(g).double().softmax(0))
    model.noise_variance.fill_(0.4)
    if kind == "isotropic":
        part.effect_variance.uniform_(0.3, 1.2)
    elif kind == "dense":
        root = 0.3 * torch.randn(g, 25, 4).double()
        part.matrices += root @ root.mT
    else:
        part.set_kernel(1.5, torch.rand(1, 25) + 0.5)
        part.set_factors(torch.zeros(3, 25))
        part.factors.normal_(0, 0.4)
    return model


@pytest.fixture(params=["isotropic", "dense", "factor", "banded factor"])
def model(request, monkeypatch):
    if request.param == "banded factor":
        monkeypatch.setattr(field, "MAX_DIRECT_POINTS", 0)
    return random_model(request.param)


@pytest.fixture(params=LAYOUTS)
def surfaces(request):
    return LAYOUTS[request.param]()


def condition(model, i, points, values):
    """The log density, and the posterior mean and covariance of b, by dense algebra."""
    S, prior = model.basis(points), model.covariance.matrix(i)
    K = S @ prior @ S.T + model.noise_variance[i] * torch.eye(len(S)).double()
    gain = prior @ S.T @ torch.linalg.inv(K)
    density = multivariate_normal.logpdf(values, S @ model.means[i], K) if len(S) else 0.0
    return density, gain @ (values - S @ model.means[i]), prior - gain @ S @ prior


@pytest.mark.parametrize("layout", ["complete", "many gaps", "fine with gaps", "scattered"])
def test_em_equals_the_literal_equations(layout):
    surfaces = scattered([5, 30, 12, 2, 40, 25, 18, 33]) if layout == "scattered" else LAYOUTS[layout]()
    basis = NodalBasisLayer((4, 3))
    model = MixtureSSR(basis, 2, IsotropicCovariance(basis, 2, mean_shrinkage=0)).double()
    model.means.normal_(0, 0.1, generator=torch.Generator().manual_seed(0))
    designs = [design_matrix(points.numpy(), (4, 3), UNIT) for points, _ in split(surfaces)]
    values = [y.numpy() for _, y in split(surfaces)]
    state = np.full(2, 0.5), model.means.numpy().copy(), np.ones(2), float(model.noise_variance[0])
    for _ in range(3):
        log_likelihood, state = em_iteration(designs, values, *state)
        statistics = model.e_step(surfaces)
        model.m_step(statistics)
        assert statistics.total("log_likelihood") == pytest.approx(log_likelihood, abs=1e-8)
        ours = model.weights, model.means, model.covariance.effect_variance, model.noise_variance
        for got, wanted in zip(ours, state, strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-8, rtol=0)


class TestAgainstDenseTwin:
    def test_density_and_posterior(self, model, surfaces):
        points = torch.rand(7, 2, dtype=torch.float64)
        at, effects, log_prob = model.basis(points), model.random_effects(surfaces), model.log_prob(surfaces)
        mean, std = model.predict_with_std(surfaces, points)
        for j, pair in enumerate(split(surfaces)):
            density, effect, spread = zip(*(condition(model, i, *pair) for i in range(3)), strict=True)
            joint = torch.tensor(density, dtype=torch.float64) + model.weights.log()
            assert float(log_prob[j]) == pytest.approx(logsumexp(joint.numpy()), abs=1e-8)
            assert_close(effects[j], torch.stack(effect), atol=1e-8, rtol=0)
            means = (model.means + torch.stack(effect)) @ at.T
            variances = torch.stack([(at @ s @ at.T).diagonal() for s in spread]) + model.noise_variance[:, None]
            assert_close(mean[j], joint.softmax(0) @ means)
            assert_close(std[j], (joint.softmax(0) @ (variances + (means - mean[j]) ** 2)).sqrt())
        assert_close(model.predict(surfaces, points), mean)

    def test_statistics_add(self, model, surfaces):
        whole, halves = model.e_step(surfaces), model.e_step(surfaces[:1]) + model.e_step(surfaces[1:])
        assert_close(halves.sums, whole.sums)

    @pytest.mark.parametrize("expand", [False, True])
    def test_objective_never_falls(self, model, surfaces, expand):
        objectives = []
        for _ in range(8):
            statistics = model.e_step(surfaces)
            objectives.append(statistics.total("log_likelihood") + model.log_prior())
            model.m_step(statistics, expand=expand)
        assert np.diff(objectives).min() > -1e-9
        assert objectives[-1] > objectives[0]

    def test_float32_agrees(self, model, surfaces):
        precise = model.log_prob(surfaces)
        assert_close(model.float().log_prob(surfaces).double(), precise, atol=2e-3, rtol=0)

    def test_gradient_in_the_values(self, model, surfaces):
        values = surfaces[:2].values.clone().requires_grad_()
        assert torch.autograd.gradcheck(lambda v: model.log_prob(surfaces[:2].with_values(v)), values, fast_mode=True)


@pytest.mark.parametrize("tied", [False, True])
def test_dense_m_step_is_the_shrunk_scatter(surfaces, tied):
    model = random_model("dense")
    model.covariance.tied.fill_(tied)
    model.covariance.start_from(model.covariance.select(torch.arange(3)))
    share, means, scatters = model.responsibilities(surfaces), [], []
    for i in range(3):
        _, effects, spreads = zip(*(condition(model, i, *pair) for pair in split(surfaces)), strict=True)
        coefficients = model.means[i] + torch.stack(effects)
        means.append(share[:, i] @ coefficients / (share[:, i].sum() + 1))
        centred = coefficients - means[i]
        spread = (share[:, i, None, None] * torch.stack(spreads)).sum(0)
        scatters.append(centred.T * share[:, i] @ centred + spread + torch.outer(means[i], means[i]))
    scatter, count = torch.stack(scatters), share.sum(0)[:, None, None]
    if tied:
        scatter, count = scatter.sum(0).expand_as(scatter), count.sum()
    wanted = (scatter + 30 * model.covariance.targets[0]) / (count + 30)
    model.m_step(model.e_step(surfaces))
    assert_close(model.means, torch.stack(means))
    assert_close(model.covariance.matrices, wanted)


def test_factor_gradient_is_the_dense_likelihoods(surfaces):
    model = random_model("factor")
    gradient = model.e_step(surfaces)["gradient"]
    wrt = [model.covariance.factors.requires_grad_(), model.means.requires_grad_()]
    plain = Surfaces(surfaces.points.requires_grad_(), surfaces.values, surfaces.index, len(surfaces))
    factors, means = torch.autograd.grad(model.log_prob(plain).sum(), wrt)
    assert_close(gradient, torch.cat([factors, means[:, None]], 1))


def test_inverting_one_by_one_equals_inverting_in_a_batch(surfaces, monkeypatch):
    model = random_model("factor")
    expected = model.log_prob(surfaces), model.random_effects(surfaces)
    monkeypatch.setattr(field, "MIN_INVERTED_ALONE", 0)
    torch.testing.assert_close((model.log_prob(surfaces), model.random_effects(surfaces)), expected)


def test_layouts_reach_every_dense_solver():
    model = random_model("dense")
    used = {solvers.solver_for(model.design(make())) for make in LAYOUTS.values()}
    assert used == {solvers.ObservedSolver, solvers.MissingSolver, solvers.NodeSolver, solvers.SharedSolver}


@pytest.mark.parametrize(("batch", "size"), [(300, 12), (300, 25), (5, 70), (1, 40)])
def test_batched_factorisations_equal_lapack(batch, size):
    root = torch.randn(batch, size, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrix, vector = root @ root.mT + torch.eye(size), root[:, 0]
    factor = torch.linalg.cholesky(matrix)
    assert_close(linalg.whitener(matrix) @ factor, torch.eye(size).double().expand_as(matrix))
    distance = (vector * torch.cholesky_solve(vector[..., None], factor)[..., 0]).sum(1)
    assert_close(linalg.mahalanobis(matrix, vector), (distance, linalg.log_determinant(factor)))


def test_convolution_product_equals_the_plain_one():
    torch.manual_seed(0)
    rows, matrix = torch.randn(600, 130), torch.randn(130, 140).T
    assert_close(linalg.project(rows, matrix), rows @ matrix.T, atol=1e-3, rtol=0)


def test_screening_keeps_the_best_component_exact():
    torch.manual_seed(0)
    model = MixtureSSR(NodalBasisLayer((16, 16), ((1, 16), (1, 16))), 40).double()
    model.means.normal_(0, 0.5)
    images = model.sample(30, Surfaces.from_images(torch.zeros(1, 16, 16)).sites).view(30, 16, 16)
    surfaces = Surfaces.from_images(images, mask=torch.rand(30, 16, 16) < 0.5)
    quick, exact = model.joint_log_prob(surfaces, exact=False), model.joint_log_prob(surfaces)
    assert not torch.allclose(quick, exact)
    assert_close(quick.logsumexp(1), exact.logsumexp(1))


def test_threads_change_nothing(model, monkeypatch):
    surfaces, points = on_sites(40, 5, 0.5), torch.rand(4, 2)
    alone = model.e_step(surfaces).sums, model.predict_with_std(surfaces, points)
    monkeypatch.setattr(threads, "MIN_WORK", 0)
    monkeypatch.setattr(threads, "MIN_PIECE", 0)
    monkeypatch.setattr(linalg.chunks, "__defaults__", (2000,))
    with torch.inference_mode(), threads.pooled(2):
        assert_close((model.e_step(surfaces).sums, model.predict_with_std(surfaces, points)), alone)


def test_gradient_reaches_the_points(model):
    surfaces = scattered([4, 6])
    points = surfaces.points.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda p: model.log_prob(Surfaces(p, surfaces.values, surfaces.index)), points)
    assert_close(model.log_prob(Surfaces(points, surfaces.values, surfaces.index)), model.log_prob(surfaces))


def test_draws_have_the_stated_moments(model):
    generator, points = torch.Generator().manual_seed(0), torch.rand(4, 2, dtype=torch.float64)
    for surface in scattered([6, 0])[0], scattered([6, 0])[1]:
        mean, std = model.predict_with_std(surface, points)
        if len(surface.values):
            draws = model.sample_posterior(surface[[0] * 6000], points, generator=generator)
        else:
            draws = model.sample(6000, points, generator)
        assert_close(draws.mean(0), mean[0], atol=0.06, rtol=0)
        assert_close(draws.std(0), std[0], atol=0, rtol=0.04)


def test_state_moves_between_modules(model):
    surfaces = scattered([5, 9])
    fresh = MixtureSSR(model.basis, 3, type(model.covariance)(model.basis, 3)).double()
    fresh.load_state_dict(model.state_dict())
    assert_close(fresh.log_prob(surfaces), model.log_prob(surfaces))
    assert_close(MixtureSSR.from_state(model.state_dict()).log_prob(surfaces), model.log_prob(surfaces))
    fresh.unpack(model.pack())
    assert_close(fresh.log_prob(surfaces), model.log_prob(surfaces))
    assert {buffer.device.type for buffer in fresh.to("meta").buffers()} == {"meta"}


def test_discriminant_is_bayes_rule(model):
    surfaces, other = (scattered([5, 9, 0]), MixedSSR(model.basis, model.covariance.select(torch.tensor([1]))).double())
    rule = DiscriminantSSR.from_classes([model, other], [0.25, 0.75])
    joint = torch.stack([model.log_prob(surfaces) + np.log(0.25), other.log_prob(surfaces) + np.log(0.75)], 1)
    assert_close(rule(surfaces), joint.log_softmax(1))
    assert rule.predict(surfaces).tolist() == joint.argmax(1).tolist()


def test_regression_is_least_squares():
    basis, surfaces = NodalBasisLayer((3, 3)), scattered([60, 80, 4, 0])
    coefficients, noise = SplineRegression(basis)(surfaces)
    for j, (points, values) in enumerate(split(surfaces)[:3]):
        S, y = basis(points).numpy(), values.numpy()
        wanted = np.linalg.lstsq(S, y - y.mean())[0] + y.mean()
        np.testing.assert_allclose(coefficients[j], wanted, atol=1e-8)
        assert float(noise[j]) == pytest.approx(np.mean((y - S @ wanted) ** 2), abs=1e-10)
    assert not coefficients[3].any()
