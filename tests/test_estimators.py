import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from simulate import families
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_clustering, parametrize_with_checks

from mssr_torch import (
    InputError,
    MeshBasis,
    SurfaceClassifier,
    SurfaceImputer,
    SurfaceMixture,
    SurfacePCA,
    Surfaces,
    load,
)

X, COMPLETE, LABELS = families()
QUICK = {"kernel_range": 1.0, "noise": 0.05, "shrinkage": 10}


@parametrize_with_checks([SurfaceClassifier(), SurfaceImputer(), SurfaceMixture(), SurfacePCA()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_scikit_learn_checks_the_clusters_of_a_mixture_without_features():
    check_clustering("SurfaceMixture", SurfaceMixture(3, features=False, **QUICK))


def long_table(images):
    surfaces = Surfaces.from_images(images)
    columns = {"day": [f"d{j:02}" for j in surfaces.index], "x": surfaces.points[:, 0], "y": surfaces.points[:, 1]}
    return pd.DataFrame(columns | {"level": surfaces.values, "kind": LABELS[surfaces.index]})


COLUMNS = {"id": "day", "coords": ["x", "y"], "value": "level", "label": "kind"}
FORMS = {
    "masked": (np.ma.masked_invalid(X), {}),
    "tensor": (torch.tensor(X), {}),
    "channel": (torch.tensor(X)[:, None], {}),
    "flat": (X.reshape(60, -1), {"image_shape": (6, 8)}),
    "xarray": (xr.DataArray(X, dims=("n", "row", "col"), attrs={"units": "K"}), {}),
    "table": (long_table(X), {"columns": COLUMNS}),
    "dataset": (torch.utils.data.TensorDataset(torch.tensor(X)), {}),
    "surfaces": (Surfaces.from_images(X), {}),
}


@pytest.fixture(scope="module")
def filled():
    return SurfaceImputer(**QUICK, n_components=1).fit_transform(X)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fill_in_its_own_form(form, filled):
    data, settings = FORMS[form]
    data = data.drop(columns="kind") if form == "table" else data
    result = SurfaceImputer(**QUICK, n_components=1, **settings).fit_transform(data)
    assert type(result) is (np.ndarray if form == "dataset" else type(data))
    if form == "xarray":
        assert result.attrs == data.attrs
    if form == "table":
        assert result[: len(data)].equals(data)
        result = result.sort_values(["day", "y", "x"], ascending=[True, False, True])
    values = result["level"] if form == "table" else result.to_images() if form == "surfaces" else result
    np.testing.assert_allclose(np.asarray(values).reshape(X.shape), filled, atol=1e-8)
    np.testing.assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])


def test_labels_come_from_a_table_or_a_dataset():
    table, dataset = long_table(X), torch.utils.data.TensorDataset(torch.tensor(X), torch.tensor(LABELS))
    scattered = torch.utils.data.StackDataset([Surfaces.from_images(X)[j] for j in range(60)], LABELS)
    assert SurfaceClassifier(columns=COLUMNS).fit(table).score(table) == 1
    assert SurfaceClassifier().fit(dataset).score(dataset) == 1
    assert SurfaceClassifier().fit(scattered).score(scattered) == 1


@pytest.mark.parametrize("basis", ["grid", "bspline", "mesh"])
@pytest.mark.parametrize("shape", [(6, 8), (3, 4, 4)])
def test_any_basis_fits_saves_and_loads(covariance, basis, shape, tmp_path):
    images = X.reshape(60, *shape)
    fit = SurfaceClassifier(covariance=covariance, basis=basis).fit(images, LABELS)
    fit.save(tmp_path / "model.ckpt")
    assert fit.score(images, LABELS) == 1
    np.testing.assert_array_equal(load(tmp_path / "model.ckpt").predict_proba(images), fit.predict_proba(images))


def test_a_mask_is_the_domain(tmp_path):
    sea = np.ones((6, 8), bool)
    sea[:4, 3] = False
    images = np.where(sea, X, np.nan)
    for settings in ({"mask": sea}, {"basis": MeshBasis.from_mask(sea, degree=2)}):
        SurfaceImputer(**settings).fit(images).save(tmp_path / "model.ckpt")
        np.testing.assert_array_equal(np.isfinite(load(tmp_path / "model.ckpt").transform(images)).all(0), sea)


def test_pipelines_searches_and_pickle():
    flat = X.reshape(60, -1)
    pipeline = make_pipeline(SurfaceImputer(image_shape=(6, 8), **QUICK), LogisticRegression())
    search = GridSearchCV(pipeline, {"surfaceimputer__covariance": ["learned", "isotropic"]}, cv=2).fit(flat, LABELS)
    assert pickle.loads(pickle.dumps(search)).score(flat, LABELS) == 1
    assert cross_val_score(SurfaceClassifier(**QUICK), Surfaces.from_images(X), LABELS, cv=2).min() == 1


def test_hard_assignment_and_labels_change_the_fill():
    imputer = SurfaceImputer(covariance="isotropic", n_components=1).fit(X, LABELS)
    blank, means = (np.full((1, 6, 8), np.nan), imputer.model_.mean_surfaces(Surfaces.from_images(X).sites).numpy())
    np.testing.assert_allclose(imputer.transform(blank, y=[2]).ravel(), means[2])
    np.testing.assert_allclose(imputer.transform(blank).ravel(), imputer.weights_ @ means)
    np.testing.assert_allclose(
        imputer.set_params(assignment="hard").transform(blank).ravel(), means[imputer.weights_.argmax()]
    )


def test_a_fit_is_quiet_and_leaves_nothing_behind(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    SurfaceMixture(3).fit(X)
    assert tuple(capfd.readouterr()) == ("", "")
    assert not list(tmp_path.iterdir())
    assert torch.equal(state, torch.get_rng_state())


def test_the_modules_import_only_torch():
    code = "import sys; from mssr_torch import MixtureSSR, NodalBasisLayer, Surfaces; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"lightning", "sklearn", "scipy", "pandas", "hydra", "matplotlib", "skfem"} & set(loaded)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_bad_checkpoints_are_refused(tmp_path):
    good, bad = tmp_path / "good.ckpt", tmp_path / "bad.ckpt"
    SurfaceMixture(2, **QUICK).fit(X).save(good)
    content, stored = torch.load(good, weights_only=True), bytearray(good.read_bytes())
    with zipfile.ZipFile(good) as archive:
        stored[max(archive.infolist(), key=lambda entry: entry.file_size).header_offset + 500] ^= 1
    cases = [
        ("truncated", lambda: bad.write_bytes(good.read_bytes()[:2000])),
        ("checksum", lambda: bad.write_bytes(stored)),
        ("not an mssr-torch", lambda: torch.save({"state_dict": {}}, bad)),
        ("newer", lambda: torch.save(content | {"format_version": 99}, bad)),
        ("lacks part", lambda: torch.save(content | {"state_dict": {}}, bad)),
        ("more than tensors", lambda: torch.save(content | {"extra": Trap(tmp_path / "ran")}, bad)),
    ]
    for message, write in cases:
        write()
        with pytest.raises(InputError, match=message):
            load(bad)
    assert not (tmp_path / "ran").exists()


def test_many_nodes_under_a_few_scattered_readings_do_not_learn_the_noise():
    rng = np.random.default_rng(0)
    points = rng.random((150, 20, 2))
    smooth = rng.normal(size=(150, 1)) * np.sin(3 * points[..., 0]) + rng.normal(size=(150, 1)) * points[..., 1]
    surfaces = Surfaces.from_list(list(zip(points, smooth + rng.normal(0, 0.2, smooth.shape), strict=True)))
    assert SurfaceImputer(basis="grid", nodes=(12, 12)).fit(surfaces).noise_variance_.mean() > 0.2**2 / 2
