"""Slopes, warps and efforts; and the compiled kernels against their twins in torch."""

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from torch.testing import assert_close

import mssr_torch
from mssr_torch import InputError, NodalBasisLayer, SurfaceClassifier, SurfaceMixture, Surfaces
from mssr_torch.basis import Rows
from mssr_torch.basis.systems import Systems
from mssr_torch.models.features import GradientFeatures
from mssr_torch.models.mixture.covariance.sweeps import sweep
from mssr_torch.models.spectrum import Spectrum
from mssr_torch.numerics import native
from mssr_torch.training.callbacks import ProgressBar

TYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def both_ways(compute, dtype, monkeypatch):
    if not native.available("solve_systems", torch.zeros(1, dtype=dtype)):
        pytest.skip("the kernels need a C compiler")
    calls, call = [], native.call
    monkeypatch.setattr(native, "call", lambda *arguments: calls.append(call(*arguments)) or calls[-1])
    compiled = compute()
    monkeypatch.setenv("MSSR_NATIVE", "0")
    tolerance = 2e-4 if dtype == torch.float32 else 1e-10
    assert_close(compiled, compute(), atol=tolerance, rtol=tolerance)
    return calls


@TYPES
@pytest.mark.parametrize(("width", "touched"), [(1, 1), (16, 1), (23, 3), (49, 1), (70, 4)])
def test_compiled_systems_equal_torch(dtype, width, touched, monkeypatch):
    torch.manual_seed(0)
    root, sizes = torch.randn(2, 37, 37, dtype=dtype), torch.tensor([width, 0, width // 2, width - 1, width])
    rows = Rows(torch.randint(37, (90, touched)), torch.rand(90, touched).softmax(1).double())
    vectors, centres, cross = (torch.randn(shape, dtype=dtype) for shape in ((5, width), (2, 37), (37, 19)))
    systems = Systems(
        root @ root.mT / 37, root.new_tensor([0.3, 1]), torch.randint(90, (5, width)), sizes, vectors, centres, rows
    )
    asked = torch.tensor([0, 1, 2, 3, 4, 0]), torch.tensor([0, 1, 1, 0, 1, 1]), True, torch.rand(6), cross
    assert both_ways(lambda: systems.solve(*asked), dtype, monkeypatch) == [True]


@TYPES
@pytest.mark.parametrize("in_order", [True, False])
def test_compiled_systems_equal_torch_over_several_panels(dtype, in_order, monkeypatch):
    torch.manual_seed(0)
    root, vectors = torch.randn(1, 150, 150, dtype=dtype), torch.randn(3, 150, dtype=dtype)
    places, sizes = torch.arange(150) if in_order else torch.randperm(150), torch.tensor([150, 139, 21])
    systems = Systems(root @ root.mT / 150, root.new_ones(1), places.expand(3, -1), sizes, vectors)
    assert both_ways(lambda: systems.solve(torch.arange(3), None, True, torch.ones(3)), dtype, monkeypatch) == [True]


def test_a_singular_system_falls_back_on_torchs_jitter(monkeypatch):
    systems = Systems(torch.ones(1, 3, 3), torch.zeros(1), torch.arange(3)[None], torch.tensor([3]), torch.ones(1, 3))
    assert both_ways(lambda: systems.solve(torch.tensor([0])), torch.float32, monkeypatch) == [False]


@TYPES
@pytest.mark.parametrize(("r", "d", "c"), [(1, 5, 1), (13, 64, 10), (70, 75, 19)])
def test_compiled_sweep_equals_torch(dtype, r, d, c, monkeypatch):
    torch.manual_seed(0)
    directions, values, means = (torch.randn(shape, dtype=dtype) / 3 for shape in ((6, r, d), (6, r), (c, d)))
    part, variances = (
        Spectrum(directions, torch.rand(6, r, dtype=dtype), values, torch.zeros(6)),
        torch.rand(2, c, dtype=dtype) + 1,
    )
    priors = torch.randn(6, c, dtype=torch.float64)
    assert both_ways(lambda: sweep(part, means, *variances, priors), dtype, monkeypatch) == [True]


def test_a_ramp_rises_in_one_direction_and_warps_move_it():
    basis = NodalBasisLayer((8, 6))
    features, ramp = GradientFeatures(basis), basis.positions()[None, :, 1].float()
    steepness = features(ramp).view(13, -1)[:12].mean(1)
    assert steepness.argmax() == 3 and steepness.sort().values[-2] < 0.02 * steepness.max()
    assert 0 < (features(ramp, torch.Generator().manual_seed(0)) - features(ramp)).abs().mean() < 0.1


def stripes(n, missing, seed=0):
    """Three directions of stripes with any phase, so that the classes have one mean."""
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[:10, :10]
    labels = rng.permutation(np.arange(n) % 3)
    angle, phase = labels * np.pi / 3 + rng.normal(0, 0.12, n), rng.uniform(0, 7, (n, 1, 1))
    waves = np.sin(
        (np.cos(angle)[:, None, None] * x + np.sin(angle)[:, None, None] * y) * rng.uniform(0.9, 1.5, (n, 1, 1)) + phase
    )
    images = (np.tanh(3 * waves) + rng.normal(0, 0.2, waves.shape)).astype(np.float32)
    return np.where(rng.random(images.shape) < missing, np.nan, images), labels


def test_slopes_classify_and_the_likelihood_takes_over(tmp_path):
    stages, bar = [], ProgressBar()
    bar.show = lambda stage, done: stages.append((stage, done))
    classifier = SurfaceClassifier(features=True, effort="quick", callbacks=[bar]).fit(*stripes(300, 0.3))
    shares = [done for _, done in stages]
    assert (
        shares == sorted(shares)
        and 0.8 < shares[-1] < 1
        and {"trying features", "choosing settings"} <= dict(stages).keys()
    )
    for missing in (0, 0.5, 0.85):
        images, labels = stripes(400, missing, seed=1)
        probabilities = classifier.predict_proba(images)
        accuracy = (probabilities.argmax(1) == labels).mean()
        assert accuracy > (0.6 if missing > 0.5 else 0.93) and abs(probabilities.max(1).mean() - accuracy) < 0.1
    np.testing.assert_allclose(classifier.predict_proba(np.full((1, 10, 10), np.nan)), [[1 / 3] * 3], atol=0.01)
    surfaces = Surfaces.from_images(images)
    np.testing.assert_allclose(classifier.score_samples(images), classifier.model_.log_prob(surfaces), atol=1e-2)
    np.testing.assert_allclose(classifier.discriminant_(surfaces).exp(), probabilities, atol=1e-3)
    classifier.save(tmp_path / "model.ckpt")
    np.testing.assert_allclose(mssr_torch.load(tmp_path / "model.ckpt").predict_proba(images), probabilities)
    before = float(classifier.slopes_.components.counts.sum())
    classifier.partial_fit(*stripes(90, 0.3, seed=2))
    assert float(classifier.slopes_.components.counts.sum()) == pytest.approx(before + 90)
    assert classifier.score(*stripes(200, 0.3, seed=3)) > 0.95


def test_slopes_cluster():
    images, labels = stripes(450, 0.2)
    mixture = SurfaceMixture(3, features=True, effort="quick").fit(images)
    assert mixture.choices_["features"] and adjusted_rand_score(labels, mixture.labels_) > 0.9
    np.testing.assert_array_equal(mixture.predict(images), mixture.labels_)
    assert mixture.log_likelihood_ == pytest.approx(mixture.score(images))


@pytest.mark.parametrize("settings", [{"effort": "fast"}, {"features": True, "covariance": "isotropic"}])
def test_settings_that_cannot_hold_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        SurfaceClassifier(**settings).fit(*stripes(30, 0))
