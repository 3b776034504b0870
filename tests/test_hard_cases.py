"""Inputs that have tripped neighbouring libraries. Packaging and several processes have their own files."""

import numpy as np
import pytest
import torch
import xarray as xr
from simulate import families
from sklearn.metrics import adjusted_rand_score

from mssr_torch import InputError, NodalBasisLayer, SurfaceClassifier, SurfaceImputer, SurfaceMixture, Surfaces, load
from mssr_torch.models.mixture import covariance as parts

X, COMPLETE, LABELS = families()


@pytest.fixture(params=["isotropic", "learned", "structured"])
def covariance(request, monkeypatch):
    if request.param == "structured":
        monkeypatch.setattr(parts, "MAX_DENSE_NODES", 0)
        monkeypatch.setattr(
            "mssr_torch.models.mixture.fit.learned.structures.Factors.MAX_FACTORS", 8
        )  # few beside the nodes, as on real maps
    return "isotropic" if request.param == "isotropic" else "learned"


def assert_finite(estimator):
    assert np.isfinite(estimator.log_likelihood_)
    assert all(buffer.isfinite().all() for buffer in estimator.model_.buffers())


def test_mostly_zero_images_with_more_nodes_than_members(covariance):
    rng = np.random.default_rng(0)
    images = (rng.random((15, 12, 12)) * (rng.random((15, 12, 12)) < 0.03)).astype(np.float32)
    assert_finite(SurfaceMixture(covariance=covariance, n_components=4, nodes=12).fit(images))


def test_nearly_a_component_a_surface_in_tiny_batches(covariance):
    fits = [SurfaceMixture(covariance=covariance, n_components=10, batch_size=size).fit(X[:12]) for size in (2, 12)]
    assert_finite(fits[0])
    np.testing.assert_allclose(fits[0].means_, fits[1].means_, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, np.int64, np.uint8, bool])
def test_any_dtype_read_only_and_strided(covariance, dtype):
    images = (COMPLETE > 0 if dtype is bool else 10 * (COMPLETE + 6)).astype(dtype)[:, ::-1, ::2]
    images.flags.writeable, before = False, images.copy()
    assert adjusted_rand_score(LABELS, SurfaceMixture(covariance=covariance, n_components=3).fit_predict(images)) == 1
    np.testing.assert_array_equal(images, before)


def test_identical_surfaces_and_one_outlier(covariance):
    mixture = SurfaceMixture(covariance=covariance, n_components=2).fit(COMPLETE[[0] * 29 + [1]])
    assert_finite(mixture)
    assert (mixture.labels_ == mixture.labels_[-1]).sum() == 1


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_all_surfaces_constant(covariance, value):
    assert_finite(SurfaceMixture(covariance=covariance, n_components=2).fit(np.full((20, 5, 5), value)))


def test_one_gappy_image_through_every_method(covariance):
    one = X[:1]
    mixture, classifier = (
        SurfaceMixture(3, covariance=covariance).fit(X),
        SurfaceClassifier(covariance=covariance).fit(X, LABELS),
    )
    imputer = SurfaceImputer(covariance=covariance).fit(X, LABELS)
    results = [mixture.predict(one), mixture.predict_proba(one), mixture.bic(one), mixture.icl(one), mixture.sample(1)]
    results += [classifier.predict(one), classifier.predict_log_proba(one), classifier.score(one, LABELS[:1])]
    results += [*imputer.transform(one, return_std=True), *imputer.interval(one, LABELS[:1]), *imputer.sample(one)]
    results += [imputer.predict_at(one, [[2.5, 3.5]])]
    for estimator in (mixture, classifier, imputer):
        results += [
            estimator.score_samples(one),
            estimator.outlier_score(one),
            estimator.partial_fit(one, LABELS[:1]).means_,
        ]
    assert all(np.isfinite(result).all() for result in results)
    assert imputer.transform(X[0]).shape == X[0].shape
    assert np.isfinite(SurfaceImputer(covariance=covariance).fit_transform(one)).all()


def test_restarts_on_pure_noise(covariance):
    noise = np.random.default_rng(0).normal(size=(40, 5, 5))
    mixture = SurfaceMixture(covariance=covariance, n_components=3, n_init=5)
    np.testing.assert_array_equal(mixture.fit_predict(noise), mixture.fit(noise).predict(noise))
    assert mixture.log_likelihood_ == pytest.approx(mixture.score(noise), abs=1e-9)
    assert mixture.history_[-1] == pytest.approx(mixture.score(noise) + mixture.model_.log_prior() / 40, abs=1e-7)


@pytest.mark.parametrize(("offset", "scale"), [(9999, 0.01), (0, 1e6), (0, 1e-6), (9999e6, 1e4), (9999e-6, 1e-8)])
def test_units_do_not_matter(covariance, offset, scale):
    unit = scale / COMPLETE.std()
    shifted = (offset + unit * X).astype(np.float32)
    assert adjusted_rand_score(LABELS, SurfaceMixture(covariance=covariance, n_components=3).fit_predict(shifted)) == 1
    mean, std = SurfaceImputer(covariance=covariance, n_components=3).fit(shifted).transform(shifted, return_std=True)
    assert np.sqrt(np.mean(((mean.astype(float) - offset) / unit - COMPLETE) ** 2)) < 0.4
    assert 0.03 < np.median(std) / unit < 1


def test_bic_counts_18_parameters():
    mixture = SurfaceMixture(covariance="isotropic", n_components=3, nodes=(2, 2)).fit(X)
    assert mixture.bic(X) == pytest.approx(-2 * len(X) * mixture.score(X) + 18 * np.log(len(X)))


@pytest.mark.parametrize("init", ["kmeans", "graph", "random"])
def test_no_complete_image(covariance, init):
    gappy, _, labels = families(150, missing=0.6)
    assert np.isnan(gappy).any((1, 2)).all()
    mixture = SurfaceMixture(covariance=covariance, n_components=3, init=init, n_init=10 if init == "random" else 1)
    assert adjusted_rand_score(labels, mixture.fit_predict(gappy)) == 1


@pytest.mark.parametrize("blind", [LABELS == 0, LABELS >= 0])
def test_a_corner_that_is_never_observed(covariance, blind):
    images = X.copy()
    images[blind, :3, :3] = np.nan
    mean, std = SurfaceImputer(covariance=covariance, n_components=3).fit(images).transform(images, return_std=True)
    assert np.isfinite(mean).all()
    assert std[blind, 0, 0].mean() > std[blind, 3:, 3:].mean()


def test_surfaces_with_hardly_any_points(covariance):
    few = Surfaces([[2, 2], [3, 3], [5, 4], [4, 4], [4, 4]], [1.0, 0, 1, 0.5, 0.7], [1, 2, 2, 3, 3], n_surfaces=5)
    surfaces = Surfaces.cat([few, Surfaces.from_images(X)])
    mixture = SurfaceMixture(covariance=covariance, n_components=3).fit(surfaces)
    assert len(mixture.labels_) == len(surfaces)
    np.testing.assert_allclose(mixture.predict_proba(few)[[0, 4]], [mixture.weights_] * 2)
    np.testing.assert_allclose(mixture.score_samples(few)[[0, 4]], 0, atol=1e-9)
    imputer, point = SurfaceImputer(covariance=covariance).fit(surfaces), [[3.0, 2.0]]
    prior = imputer.weights_ @ imputer.model_.mean_surfaces(point).numpy()
    np.testing.assert_allclose(imputer.predict_at(few[0], point)[0], prior)
    assert imputer.transform(few).dense()[3, few.site[-1]] == pytest.approx(0.6)


def test_constant_one_is_imputed(covariance):
    ones = np.where(np.random.default_rng(0).random((20, 6, 6)) < 0.5, np.nan, 1.0)
    np.testing.assert_allclose(SurfaceImputer(covariance=covariance, clip=False).fit_transform(ones), 1, atol=1e-9)


def test_grid_mask_and_shuffled_points_agree(covariance):
    listed = Surfaces.from_images(X)
    order = torch.randperm(len(listed.values), generator=torch.Generator().manual_seed(0))
    masked = np.ma.MaskedArray(np.nan_to_num(X, nan=99), np.isnan(X))
    forms = X, masked, Surfaces(listed.points[order], listed.values[order], listed.index[order])
    first, *others = (SurfaceMixture(covariance=covariance, n_components=3).fit(form) for form in forms)
    for other in others:
        np.testing.assert_allclose(other.means_, first.means_, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_edges_and_corners_are_inside(dtype):
    side = torch.tensor([0.1, 0.3, 0.7], dtype=dtype)
    design = NodalBasisLayer((4, 7), ((0.1, 0.7), (0.1, 0.7)))(torch.cartesian_prod(side, side))
    torch.testing.assert_close(design.sum(1), torch.ones(9, dtype=dtype))
    assert design.min() >= 0


def test_bad_points_and_values_are_named(covariance):
    outside = Surfaces([[0.5, 0.5], [0.2, 0.3], [2, 2]], [1.0, 2, 3], [0, 1, 1])
    with pytest.raises(InputError, match=r"surface 1 has the point \(2, 2\)"):
        SurfaceMixture(covariance=covariance, bounds=((0, 1), (0, 1))).fit(outside)
    images = X.copy()
    images[7, 0, 2] = np.inf
    with pytest.raises(InputError, match=r"surface 7 has an infinite value at \(3, 6\)"):
        SurfaceMixture(covariance=covariance).fit(images)


@pytest.mark.parametrize("model", ["paper", "learned"])
def test_list_override_loads_with_weights_only(succeed, tmp_path, model):
    np.savez("in.npz", images=X)
    succeed("out", "task=cluster", "data=file", "data.path=in.npz", f"model={model}", "model.nodes=[4,4]")
    assert torch.load(tmp_path / "out/model.ckpt", weights_only=True)["format_version"] == 4
    assert load(tmp_path / "out/model.ckpt").model_.basis.nodes == (4, 4)


@pytest.mark.parametrize("names", [["sea", "land", "ice"], [3, 7, 42]])
@pytest.mark.parametrize("n_components", ["auto", 2])
def test_user_labels_and_a_class_of_one(covariance, names, n_components):
    keep = (LABELS < 2) | (np.arange(len(X)) == 2)
    labels = np.array(names)[LABELS[keep]]
    classifier = SurfaceClassifier(covariance=covariance, n_components=n_components).fit(X[keep], labels)
    np.testing.assert_array_equal(classifier.predict(X[keep]), labels)


def test_orientation_is_kept(covariance):
    coords = {"lat": np.linspace(50, 40, 6), "lon": np.arange(8.0)}
    field = xr.DataArray(X, coords, ("time", "lat", "lon"))
    imputer = SurfaceImputer(covariance=covariance, nodes=(8, 6)).fit(field)
    filled = imputer.transform(field)
    assert np.sqrt(np.mean((filled.values - COMPLETE) ** 2)) < 0.2 * COMPLETE.std()
    turned = field.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    xr.testing.assert_allclose(imputer.transform(turned), filled.reindex_like(turned).transpose(*turned.dims))
    with pytest.raises(InputError, match=r"shape \(8, 6\).*shape \(6, 8\)"):
        imputer.transform(X.transpose(0, 2, 1))
