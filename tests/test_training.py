import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from simulate import families
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from torch.testing import assert_close

from mssr_torch import (
    InputError,
    MixtureSSR,
    NodalBasisLayer,
    SurfaceClassifier,
    SurfaceImputer,
    SurfaceMixture,
    Surfaces,
)
from mssr_torch.data.masking import hide
from mssr_torch.execution.batches import UNLABELLED
from mssr_torch.inputs import forms
from mssr_torch.models.mixture.fit.clusters import run_with_recovery
from mssr_torch.selection import budget, holdout
from mssr_torch.training.engine import Engine
from mssr_torch.training.run import Stage

X, COMPLETE, LABELS = families(90)
DIGITS = load_digits()


def from_the_papers_model(n):
    truth = MixtureSSR(NodalBasisLayer((3, 3), ((1, 8), (1, 8))), 3, "isotropic").double()
    generator = torch.Generator().manual_seed(0)
    truth.means.normal_(0, 1.5, generator=generator)
    truth.weights.copy_(torch.tensor([0.2, 0.3, 0.5]))
    truth.covariance.effect_variance.copy_(torch.tensor([0.1, 0.2, 0.4]))
    truth.noise_variance.fill_(0.05)
    images = truth.sample(n, Surfaces.from_images(torch.zeros(1, 8, 8)).sites, generator).view(n, 8, 8)
    return truth, hide(images.numpy(), 0.5)


@pytest.mark.parametrize("criterion", ["bic", "icl"])
def test_simulated_parameters_and_g_are_recovered(criterion):
    truth, images = from_the_papers_model(1500)
    fit = SurfaceMixture(covariance="isotropic", nodes=3, criterion=criterion).fit(images)
    assert fit.n_components_ == 3
    order = fit.weights_.argsort()
    np.testing.assert_allclose(fit.weights_[order], truth.weights, atol=0.04)
    np.testing.assert_allclose(fit.means_[order], truth.means, atol=0.12)
    np.testing.assert_allclose(fit.noise_variance_, 0.05, rtol=0.05)
    assert_close(
        fit.model_.covariance.effect_variance[order] * fit.model_.scale**2,
        truth.covariance.effect_variance,
        rtol=0.1,
        atol=0,
    )


@pytest.mark.parametrize("k", [1, 3])
def test_learned_model_finds_the_number_of_families(k):
    gappy, _, labels = families(150, k=k)
    fit = SurfaceMixture().fit(gappy)
    assert fit.n_components_ == k
    assert adjusted_rand_score(labels, fit.labels_) == 1


@pytest.mark.parametrize("accelerate", [False, True])
def test_objective_never_falls_and_tol_zero_runs_every_iteration(covariance, accelerate):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = SurfaceMixture(covariance=covariance, n_components=4, max_iter=25, tol=0, accelerate=accelerate)
        fit.fit(hide(DIGITS.images[:200], 0.5))
    assert (fit.n_iter_, fit.converged_, len(fit.history_)) == (25, False, 26)
    assert np.diff(fit.history_).min() > -1e-9


def test_acceleration_reaches_plain_ems_objective_in_under_half_the_iterations():
    images = from_the_papers_model(300)[1]
    plain, fast = (
        SurfaceMixture(covariance="isotropic", nodes=5, n_components=3, max_iter=60, tol=0, accelerate=a).fit(images)
        for a in (False, True)
    )
    assert fast.history_[29] >= plain.history_[-1]


def test_warns_if_it_never_converges(covariance):
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        fit = SurfaceMixture(covariance=covariance, n_components=3, max_iter=2, tol=1e-14).fit(X)
    assert not fit.converged_


@pytest.mark.parametrize("change", [{"batch_size": 7}, {"memory_budget": 0}])
def test_batches_and_cache_do_not_change_the_fit(covariance, change):
    whole, pieces = (
        SurfaceClassifier(covariance=covariance, n_components=2, **kw).fit(X, LABELS) for kw in ({}, change)
    )
    assert_close(pieces.model_.state_dict(), whole.model_.state_dict(), atol=1e-7, rtol=1e-7)


def test_streaming_from_disk_stays_under_the_budget(covariance, tmp_path, monkeypatch):
    class Watch(Callback):
        peak = 0

        def on_train_batch_start(self, trainer, loop, *_):
            self.peak = max(self.peak, loop.data.cache.nbytes)

    np.save(tmp_path / "x.npy", X)
    monkeypatch.setattr(budget, "MAX_SAMPLE", 40)
    settings, watch = {"covariance": covariance, "n_components": 3, "batch_size": 10}, Watch()
    in_memory = SurfaceMixture(**settings).fit(X)
    monkeypatch.setattr(forms, "MAX_CONVERTED_VALUES", 0)
    streamed = SurfaceMixture(**settings, memory_budget="40KB", callbacks=[watch]).fit(
        np.load(tmp_path / "x.npy", mmap_mode="r")
    )
    assert 0 < watch.peak <= 40 * 1024
    np.testing.assert_allclose(streamed.means_, in_memory.means_, atol=1e-7)
    assert adjusted_rand_score(LABELS, streamed.labels_) == 1


@pytest.mark.parametrize("stepwise", [False, True])
def test_the_sample_is_followed_by_one_pass_over_everything_unless_tol_is_set(monkeypatch, stepwise):
    monkeypatch.setattr(budget, "MAX_SAMPLE", 40)
    once = SurfaceMixture(n_components=3, stepwise=stepwise).fit(X)
    assert (once.n_iter_, len(once.history_), once.converged_) == (1, 1, True)
    assert once.log_likelihood_ == pytest.approx(once.score(X), abs=1e-3)
    further = SurfaceMixture(n_components=3, stepwise=stepwise, tol=0, max_iter=3).fit(X)
    assert further.n_iter_ == 3
    assert further.history_[1] > further.history_[0]


def test_stepwise_and_partial_fit_approach_the_batch_fit(covariance):
    images = from_the_papers_model(1200)[1]
    settings = {"covariance": covariance, "nodes": 3, "n_components": 3}
    batch = SurfaceMixture(**settings).fit(images).score(images)
    stepwise = SurfaceMixture(**settings, stepwise=True, batch_size=100, max_iter=3, tol=0).fit(images)
    assert stepwise.score(images) == pytest.approx(batch, abs=0.1)
    online = SurfaceMixture(**settings).partial_fit(images[:40])
    start = online.score(images)
    for chunk in np.split(images[40:], 29):
        online.partial_fit(chunk)
    assert batch - online.score(images) < 0.3 * (batch - start)


def test_an_empty_component_is_put_to_use():
    engine = Engine(SurfaceMixture().check_parameters(), 0)
    model = MixtureSSR(NodalBasisLayer((4, 3), ((1, 8), (1, 6))), 2, "isotropic").double()
    model.means[1] = 1e3
    data, stage = (engine.batches(Surfaces.from_images(X), torch.full((90,), UNLABELLED), model), Stage("EM", 10))
    assert engine.run(model, data, stage).model.weights.min() < 1e-6
    assert run_with_recovery(engine, model, data, stage).model.weights.min() > 0.2


@pytest.mark.parametrize("shared", [False, True])
def test_noise_per_class_or_shared(shared):
    noisy = X + np.random.default_rng(0).normal(size=X.shape) * (LABELS == 0)[:, None, None]
    noise = (
        SurfaceClassifier(covariance="isotropic", nodes=(6, 5), n_components=1, shared_noise=shared)
        .fit(noisy, LABELS)
        .noise_variance_
    )
    assert np.ptp(noise) == 0 if shared else noise[0] > 5 * noise[1]


def test_clusters_follow_neighbourhoods_and_hold_several_components(covariance):
    rng = np.random.default_rng(0)
    ring, angle = np.arange(400) % 2, rng.uniform(0, 2 * np.pi, 400)
    shapes = families(2, k=2, noise=0)[1]
    weights = (1 + 2 * ring[:, None]) * np.c_[np.cos(angle), np.sin(angle)]
    images = np.einsum("nk,khw->nhw", weights, shapes) + rng.normal(0, 0.05, (400, 6, 8))
    fit = SurfaceMixture(2, covariance=covariance, n_components=16).fit(images)
    assert fit.predict_proba(images).shape == (400, 2)
    assert adjusted_rand_score(ring, fit.labels_) > 0.95


def test_unlabelled_surfaces_help():
    images, labels = hide(DIGITS.images, 0.3), DIGITS.target
    few = np.where(np.arange(1200) < 50, labels[:1200], -1)
    alone, helped = (SurfaceClassifier().fit(images[:50], few[:50]), SurfaceClassifier().fit(images[:1200], few))
    assert helped.classes_.tolist() == list(range(10))
    assert helped.score(images[1200:], labels[1200:]) > alone.score(images[1200:], labels[1200:])


def test_learned_model_beats_the_papers_and_is_calibrated():
    images, labels = hide(DIGITS.images, 0.5), DIGITS.target
    train, test = np.arange(len(labels)) % 3 > 0, np.arange(len(labels)) % 3 == 0
    learned, paper = (
        SurfaceClassifier(covariance=c).fit(images[train], labels[train]) for c in ("learned", "isotropic")
    )
    accuracy = learned.score(images[test], labels[test])
    assert accuracy > paper.score(images[test], labels[test]) + 0.05
    assert learned.predict_proba(images[test]).max(1).mean() == pytest.approx(accuracy, abs=0.04)


@pytest.mark.parametrize("kind", ["dense", "factor"])
def test_intervals_and_draws_are_honest(kind, monkeypatch):
    monkeypatch.setattr("mssr_torch.models.mixture.covariance.MAX_DENSE_NODES", 72 if kind == "dense" else 71)
    gappy, complete, _ = families(80, (8, 9), missing=0.6)
    imputer, gaps = SurfaceImputer(n_components=1).fit(gappy), np.isnan(gappy)
    assert imputer.choices_["covariance"] == kind
    lower, upper = imputer.interval(gappy)
    assert 0.85 < ((lower <= complete) & (complete <= upper))[gaps].mean() < 0.95
    draws, (mean, std) = (
        np.stack(imputer.sample(gappy[:8], n_draws=20)),
        imputer.transform(gappy[:8], return_std=True),
    )
    assert ((draws - mean) / std)[:, gaps[:8]].std() == pytest.approx(1, abs=0.1)
    assert (draws[:, ~gaps[:8]] == gappy[:8][~gaps[:8]]).all()


def test_outlier_score_compares_across_sizes(covariance):
    images = from_the_papers_model(900)[1]
    fit = SurfaceMixture(covariance=covariance, nodes=3, n_components=3).fit(images[:500])
    full, thin = fit.outlier_score(images[500:]), fit.outlier_score(hide(images[500:], 0.8))
    assert np.mean(full > 1) == pytest.approx(0.1, abs=0.05)
    assert np.mean(thin > 1) == pytest.approx(0.1, abs=0.05)
    assert fit.outlier_score(hide(images[:1], 0.6) + np.random.default_rng(0).normal(0, 2, (8, 8)))[0] > full.max()


def test_a_series_holds_out_one_stretch():
    rng, labels = np.random.default_rng(0), torch.zeros(200, dtype=torch.long)
    for images, is_series in ((rng.normal(size=(200, 20)), False), (rng.normal(size=(200, 20)).cumsum(0), True)):
        held = holdout.hold_out_rows(Surfaces.from_images(images), labels, None, 50, torch.Generator())
        assert held.sum() == 50
        assert bool(held[-50:].all()) == is_series


def test_labels_near_chance_are_not_what_settings_are_judged_by():
    shuffled = np.random.default_rng(0).permutation(LABELS)
    assert list(SurfaceClassifier().fit(X, shuffled).searches_) == ["held-out negative log-likelihood"]
    assert list(SurfaceClassifier().fit(X, LABELS).searches_) == ["held-out log loss"]


def test_given_settings_are_used_and_stored():
    fit = SurfaceImputer(kernel_range=3.0, noise=0.02, shrinkage=7, n_components=1).fit(X)
    assert (fit.choices_["kernel_range"], fit.choices_["shrinkage"]) == (3, 7)
    np.testing.assert_allclose(fit.noise_variance_, 0.02)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"nodes": 2000}, "lower nodes"),
        ({"nodes": 100, "covariance": "isotropic"}, "lower nodes"),
        ({"n_components": 500}, "n_components=500"),
    ],
)
def test_too_much_is_refused_at_once(settings, advice):
    with pytest.raises(InputError, match=advice):
        SurfaceMixture(**settings).fit(X)
