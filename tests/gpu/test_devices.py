"""Fitting and predicting on a GPU give the CPU's answers: on a pretend one anywhere, and on a real one if present."""

import numpy as np
import pytest
import torch
from pretend import pretend_gpu

import mssr_torch
from mssr_torch import NodalBasisLayer, SpaceTimeGP, SurfaceClassifier, SurfaceImputer, SurfaceMixture, SurfacePCA

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="torch sees no GPU")


@pytest.fixture(params=["pretend", pytest.param("real", marks=[pytest.mark.gpu, NO_GPU])])
def gpu(request):
    """The pretend GPU's record, or None on a real one."""
    if request.param == "real":
        yield None
        return
    with pretend_gpu() as record:
        yield record
    assert not record.faults, "\n".join(record.faults)


def waves(n, shape, missing=0.3):
    """Surfaces of three classes that differ in their wavelength: with gaps, whole, and their labels."""
    rng = np.random.default_rng(0)
    labels = np.arange(n) % 3
    phases = np.multiply.outer(0.4 * (1 + labels), np.indices(shape).sum(0))
    whole = (np.sin(phases.T + rng.normal(0, 0.2, n)).T + rng.normal(0, 0.1, phases.shape)).astype(np.float32)
    return np.where(rng.random(whole.shape) < missing, np.nan, whole), whole, labels


def drifting(n=20):
    rng = np.random.default_rng(0)
    whole = np.sin(np.indices((n, 6, 7)).sum(0) / 3).astype(np.float32)
    return np.where(rng.random(whole.shape) < 0.3, np.nan, whole), whole


def assert_answers_as_the_cpu(estimator, X, folder):
    """It has stayed on the GPU, answers on the device of its input, and opens on the CPU with the same answers."""
    assert all(buffer.is_cuda for buffer in estimator.predictor_.buffers())
    x = torch.tensor(X)
    found = estimator.predictor_(x.cuda())
    assert found.is_cuda and estimator.predictor_(x).is_cpu
    estimator.save(folder / "model.ckpt")
    expected = mssr_torch.load(folder / "model.ckpt").predictor_(x)
    if hasattr(estimator, "predict_proba"):
        found, expected = found.exp(), expected.exp()
    torch.testing.assert_close(found.cpu(), expected, atol=0.01, rtol=0.01)


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((8, 8), {"features": True, "effort": "quick"}),
        ((24,), {"features": True, "effort": "quick"}),
        ((6, 6), {"covariance": "isotropic"}),
    ],
)
def test_classifying(gpu, shape, settings, tmp_path):
    X, _, y = waves(180, shape)
    classifier = SurfaceClassifier(accelerator="auto", **settings).fit(X[:150], y[:150])
    assert classifier.partial_fit(X[:30], y[:30]).score(X[150:], y[150:]) > 0.9
    assert_answers_as_the_cpu(classifier, X[150:], tmp_path)


def test_clustering(gpu, tmp_path):
    X, _, y = waves(90, (24,))
    mixture = SurfaceMixture(3, accelerator="gpu", effort="quick").fit(X)
    assert len(set(zip(mixture.labels_.tolist(), y.tolist(), strict=True))) == 3
    assert_answers_as_the_cpu(mixture, X, tmp_path)


def test_filling(gpu, tmp_path):
    X, whole, _ = waves(150, (6, 6))
    imputer = SurfaceImputer(accelerator="cuda", effort="quick").fit(X)
    filled, std = imputer.transform(X, return_std=True)
    assert np.abs(filled - whole)[np.isnan(X)].mean() < 0.15 and np.isfinite([std, *imputer.sample(X, n_draws=2)]).all()
    assert_answers_as_the_cpu(imputer, X, tmp_path)


def test_principal_components(gpu, tmp_path):
    X, _, _ = waves(60, (12,))
    assert_answers_as_the_cpu(SurfacePCA(2, accelerator="cuda", effort="quick").fit(X), X, tmp_path)


def test_a_series(gpu, tmp_path):
    X, whole = drifting()
    imputer = SurfaceImputer(accelerator="cuda", time=True, effort="quick").fit(X, times=range(len(X)))
    assert imputer.model_.kind == "gp" and np.abs(imputer.transform(X) - whole)[np.isnan(X)].mean() < 0.05
    assert np.isfinite([*imputer.forecast(X, 2, return_std=True)]).all()
    assert np.isfinite(imputer.sample(X, n_draws=1)).all()
    assert_answers_as_the_cpu(imputer, X, tmp_path)


def test_a_forecast_on_the_log_scale(gpu):
    X = np.exp(drifting(12)[0])
    imputer = SurfaceImputer(accelerator="cuda", time=True, effort="quick", scale="log").fit(X, times=range(len(X)))
    assert 0 < imputer.forecast(X, 2).min() < imputer.forecast(X, 2).max() < 10


def test_a_process_answers_on_its_device(gpu):
    x = torch.tensor(drifting()[0])
    model = SpaceTimeGP(NodalBasisLayer((7, 6), bounds=((1, 7), (1, 6))))
    model.start_from(x, range(len(x)))
    points = [[2.5, 3.0], [9.0, 1.0]]
    expected = model.condition(x, range(len(x))).mean(points)
    posterior = model.cuda().condition(x.cuda(), range(len(x)))
    assert all(
        answer.is_cuda for answer in (posterior.mean(points), posterior.std(points), posterior.sample(points, 2))
    )
    torch.testing.assert_close(posterior.mean(points).cpu(), expected, atol=0.01, rtol=0)
