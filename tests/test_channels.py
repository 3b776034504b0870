"""Several values at each point: the algebra against dense twins, and every way in and out."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import png
import pytest
import rasterio
import torch
import xarray as xr
from PIL import Image
from reading import everything, read
from scipy.ndimage import gaussian_filter
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import mssr_torch
from mssr_torch import (
    EMModule,
    InputError,
    MixtureSSR,
    NodalBasisLayer,
    SurfaceClassifier,
    SurfaceImputer,
    SurfaceMixture,
)
from mssr_torch.kernels import Coregionalisation, Derivative, Geometry, Kernel, Matern, Separable, Timeline, White
from mssr_torch.models.series.conjugate import ConjugateGradients
from mssr_torch.models.series.fit.candidates import Candidates
from mssr_torch.models.series.fit.channels import ChannelCorrelations
from mssr_torch.models.series.fit.selection import HoldOut

QUICK = {"effort": "quick", "n_components": 1}
FAST = ("model.effort=quick", "model.n_components=1", "data=file")


def twins(n=60, shape=(6, 7), missing=0.4, seed=0):
    """(n, *shape, 3) fields that nearly repeat each other in other units, with their own gaps; and the truth."""
    rng = np.random.default_rng(seed)
    shared = gaussian_filter(rng.normal(size=(n, *shape)), (0, 0.6, 0.6))[..., None]
    truth = (shared + 0.03 * rng.normal(size=(n, *shape, 3))) * [1, -50, 0.01] + [0, 1000, 5]
    return np.where(rng.random(truth.shape) < missing, np.nan, truth), truth


def errors(filled, given, truth):
    """Each channel's RMSE in the gaps, as a share of its standard deviation."""
    missed = np.where(np.isnan(given), filled - truth, np.nan).reshape(-1, truth.shape[-1])
    return np.sqrt(np.nanmean(missed**2, 0)) / truth.reshape(missed.shape).std(0)


def dataset(values, names="abc"):
    n, height, width, _ = values.shape
    coords = {"time": pd.date_range("2020-01-01", periods=n), "y": np.arange(height) * 1.0, "x": np.arange(width) * 1.0}
    return xr.Dataset({name: (tuple(coords), values[..., c]) for c, name in enumerate(names)}, coords)


@torch.no_grad()
@pytest.mark.parametrize("kind", ["plane", "sphere"])
def test_terms_with_channels_equal_the_dense_conditional(kind):
    torch.manual_seed(0)
    frame = torch.tensor([1.0, 1.0] if kind == "plane" else [0.3, 0.05, 0.05])
    geometry, timeline = Geometry(kind, (5, 6), frame, channels=2), Timeline(torch.arange(4.0).double())
    dim, among = geometry.positions.shape[1], torch.tensor([[1, 0.8], [0.8, 1]])
    spaces = [
        Coregionalisation.starting_from(space, among, torch.ones(2))
        for space in (Matern(dim, 2.0, is_round=geometry.is_round), White())
    ]
    gradients = Derivative.starting_from(0.2 * torch.randn(2, 1 + dim), geometry.is_round, 2.0)
    terms = [Separable(space, Matern(1, 2.0, "time"), 0.5) for space in (*spaces, gradients)]
    for matrix in (
        spaces[0].matrix(geometry.nodes),
        Kernel.matrix(spaces[0], geometry.nodes),
    ):  # the second goes pair by pair
        assert_close(matrix, torch.kron(among, spaces[0].space.matrix(geometry.plane.nodes)))
    full = sum(
        0.5 * torch.kron(t.time.matrix(timeline.dates).contiguous(), t.space.matrix(geometry.nodes).contiguous())
        for t in terms
    ).double()
    observed, values = torch.rand(4, 60) < 0.5, torch.randn(4, 60)
    seen = observed.flatten()
    gain = full[:, seen] @ torch.linalg.inv(full[seen][:, seen] + 0.05 * torch.eye(int(seen.sum())))
    solver = ConjugateGradients(terms, 0.05, geometry, timeline, observed)
    assert_close(solver.mean(values).flatten().double(), gain @ values[observed].double(), atol=0.02, rtol=0)
    ratio = (solver.variance(torch.arange(60)).flatten() / ((full - gain @ full[seen]).diagonal() + 0.05))[~seen]
    assert ratio.min() > 0.999 and ratio.mean() < 1.25
    draws = spaces[0].draw(geometry.nodes, 20_000, torch.Generator().manual_seed(0))
    assert_close(draws.T @ draws / len(draws), spaces[0].matrix(geometry.nodes), atol=0.05, rtol=0)


@torch.no_grad()
def test_a_gradient_channel_has_the_covariance_of_a_finite_difference():
    geometry, factor = Geometry("plane", (1, 41), torch.tensor([1.0, 0.05]), channels=2), Derivative(2, 2)
    factor.weights.copy_(torch.tensor([[1.0, 0, 0], [0, 0, 1]]))
    matrix = factor.matrix(geometry.nodes)
    assert_close(matrix[:41, 42:-1], (matrix[:41, 2:41] - matrix[:41, :39]) / 0.1, atol=2e-3, rtol=0)
    assert_close(matrix[42:-1, 41:], (matrix[2:41, 41:] - matrix[:39, 41:]) / 0.1, atol=2e-2, rtol=0)


@pytest.fixture(scope="module")
def fitted():
    given, truth = twins(200)
    return SurfaceImputer(channel_axis=-1, **QUICK).fit(given), given, truth


def test_channels_inform_each_other(fitted, tmp_path):
    imputer, given, truth = fitted
    mean, std = imputer.transform(given, return_std=True)
    alone = np.stack([SurfaceImputer(**QUICK).fit_transform(given[..., c]) for c in range(3)], -1)
    assert (errors(mean, given, truth) < 0.75 * errors(alone, given, truth)).all()
    np.testing.assert_array_equal(mean[~np.isnan(given)], given[~np.isnan(given)])
    lower, upper = imputer.interval(given)
    covered = np.where(np.isnan(given), (lower <= truth) & (truth <= upper), np.nan)
    np.testing.assert_allclose(np.nanmean(covered, (0, 1, 2)), 0.9, atol=0.05)
    assert imputer.predict_at(given[:2], [[2, 3]]).shape == (2, 1, 3)
    assert imputer.sample(given[:2], n_draws=1)[0].shape == (2, 6, 7, 3)
    imputer.save(tmp_path / "model.ckpt")
    np.testing.assert_allclose(mssr_torch.load(tmp_path / "model.ckpt").transform(given, return_std=True)[1], std)


def test_units_and_the_axis_change_nothing_else(fitted):
    imputer, given, _ = fitted
    other = torch.tensor(given * [1, 1, 1000]).movedim(-1, 1)
    again = SurfaceImputer(channel_axis=1, **QUICK).fit(other)
    np.testing.assert_allclose(
        again.transform(other).movedim(1, -1) / torch.tensor([1, 1, 1000]), imputer.transform(given), 1e-6, 1e-6
    )
    readings = (~np.isnan(given[..., 2])).sum((1, 2))
    np.testing.assert_allclose(
        again.score_samples(other) + readings * np.log(1000), imputer.score_samples(given), atol=1e-4
    )


def test_wrong_channels_are_refused(fitted):
    imputer, given, _ = fitted
    with pytest.raises(InputError, match="2 channels, but the model has 3"):
        imputer.transform(given[..., :2])
    with pytest.raises(InputError, match="channel_axis"):
        SurfaceImputer(channel_axis=0).fit(given)
    with pytest.raises(InputError, match="channel 1 has no observed value"):
        SurfaceImputer(channel_axis=-1).fit(given * [1, np.nan, 1])


def test_colour_without_its_axis_is_a_volume_with_a_warning():
    with pytest.warns(UserWarning, match=r"channel_axis=-1"):
        mixture = SurfaceMixture(covariance="isotropic", n_components=1).fit(twins(8, (9, 9))[0])
    assert mixture.model_.basis.dim == 3 and not mixture.model_.basis.n_channels


def test_a_series_uses_other_channels_whatever_their_units():
    given, truth = twins(14, (9, 10))
    data = dataset(given).assign(height=(("y", "x"), np.arange(90.0).reshape(9, 10)))
    imputer = SurfaceImputer(time=True, effort="quick").fit(data)
    filled = imputer.transform(data[["c", "height", "b", "a"]])
    assert imputer.choices_["covariance"] == "terms"
    assert (errors(filled[list("abc")].to_dataarray().transpose(..., "variable").values, given, truth) < 0.5).all()
    xr.testing.assert_equal(filled.height, data.height)
    with pytest.raises(InputError, match="lacks the model's channel c"):
        imputer.transform(data[list("ab")])
    other = SurfaceImputer(time=True, effort="quick").fit_transform(
        data.assign(b=data.b * 1e3 + 7, height=data.height / 9)
    )
    np.testing.assert_allclose(other.a, filled.a, atol=0.01 * truth[..., 0].std())


def test_a_channel_of_noise_is_told_from_the_rest():
    rng, geometry = np.random.default_rng(0), Geometry("plane", (12, 13), torch.ones(2), channels=4)
    smooth, white = gaussian_filter(rng.normal(size=(20, 12, 13)), (0, 2, 2)), rng.normal(size=(20, 12, 13))
    values = np.stack([smooth, np.gradient(smooth, axis=2), white, np.broadcast_to(white[0], white.shape)], 1)
    values[rng.random(values.shape) < 0.3] = np.nan
    _, structure, slopes = ChannelCorrelations.of(torch.tensor(values).flatten(1).float(), geometry)
    assert structure[2] < 0.05 and (structure[[0, 1, 3]] > 0.8).all()
    assert slopes[0, 0] > 0.99 and slopes[1, 2] > 0.99 and slopes[2].abs().max() < 0.1


def test_a_channel_of_noise_stays_out_of_the_patterns(monkeypatch):
    monkeypatch.setattr(Candidates, "_for_patterns", lambda self, found: found[-1].filled)
    monkeypatch.setattr(HoldOut, "best", lambda self, candidates: candidates[-1])
    given, _ = twins(n=16, shape=(9, 10))
    given[..., 2] = np.random.default_rng(1).normal(size=given.shape[:-1])
    imputer = SurfaceImputer(time=True, **QUICK).fit(dataset(given))
    assert imputer.choices_["terms"] == "patterns"
    sizes = imputer.model_.kernel.terms()[-1].space.maps.view(3, -1).norm(dim=1)
    assert sizes[2] < 0.05 * sizes[:2].min()


def landscape(n=16):
    """Values that follow rough heights and classes of land; a fifth of the pixels never report."""
    rng, shape = np.random.default_rng(0), (12, 11)
    height, cover = rng.normal(size=shape), rng.choice([1, 2, 3], shape)
    course = np.sin(np.arange(n) / 3)[:, None, None]
    truth = height + 2 * course * (cover == 2) + gaussian_filter(rng.normal(size=(n, *shape)), 2)
    given = np.where((rng.random(truth.shape) < 0.3) | (rng.random(shape) < 0.2), np.nan, truth)
    classes = xr.Variable(("y", "x"), cover.astype("int8"), {"flag_values": np.int8([1, 2, 3])})
    return dataset(given[..., None], "a").assign(height=(("x", "y"), height.T), cover=classes), truth


def test_constant_fields_are_covariates_and_classes_have_no_order(tmp_path):
    data, truth = landscape()
    imputer = SurfaceImputer(time=True, effort="quick").fit(data)
    filled, std = imputer.transform(data, return_std=True)
    assert list(std) == ["a"] and filled[["height", "cover"]].identical(data[["height", "cover"]])
    assert errors(filled.a.values[..., None], data.a.values[..., None], truth[..., None]) < 0.1
    imputer.save(tmp_path / "model.ckpt")
    xr.testing.assert_allclose(mssr_torch.load(tmp_path / "model.ckpt").transform(data).a, filled.a)
    recoded = SurfaceImputer(time=True, effort="quick").fit_transform(
        data.assign(cover=(("y", "x"), data.cover.values % 3 * 10))
    )
    xr.testing.assert_allclose(recoded.a, filled.a, atol=0.02)


@pytest.mark.parametrize("at_stations", [False, True])
def test_the_command_takes_covariates(succeed, at_stations):
    data, truth = landscape()
    if at_stations:
        data = data.stack(station=("y", "x")).reset_index("station").rename(x="lon", y="lat")
        data = data.assign_coords(lon=data.lon + np.random.default_rng(0).uniform(0, 0.5, data.sizes["station"]))
    data.to_netcdf("in.nc")
    options = "data=file", "data.path=in.nc", "data.variable=[a,height,cover]"
    metrics = succeed("out", "task=impute", "model.time=true", "model.effort=quick", *options)
    filled = xr.load_dataset("out/filled.nc")
    assert metrics["rmse_missing"] < 0.15 * truth.std()
    assert (filled.a - truth.reshape(filled.a.shape)).std() < 0.1 * truth.std()
    assert filled.cover.identical(data.cover)
    succeed("again", "task=predict", "checkpoint=out/model.ckpt", *options[:2])
    xr.testing.assert_allclose(xr.load_dataset("again/filled.nc").a, filled.a, atol=1e-3)


@pytest.mark.parametrize(("method", "uses_labels"), [("auto", False), ("mixture", True)])
def test_large_channels_use_their_labels_if_a_mixture_is_asked_for(mssr, monkeypatch, method, uses_labels):
    plan_module = import_module("mssr_torch.estimators.plan")  # the package has a function of that name
    monkeypatch.setattr(plan_module, "RULES", replace(plan_module.RULES, max_mixed_sites=20))
    for k, image in enumerate(np.random.default_rng(0).integers(256, size=(12, 4, 4, 3), dtype=np.uint8)):
        Path(f"images/{k % 2}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(f"images/{k % 2}/{k}.png")
    options = "task=impute", "data=file", "data.path=images", "data.colour=true", "missing.train=0.3"
    status, printed = mssr(*options, f"model.method={method}", "output_dir=out")
    assert status == 0
    assert ("model.method=mixture uses them" in printed.out) != uses_labels
    assert hasattr(mssr_torch.load("out/model.ckpt"), "classes_") == uses_labels


def test_slopes_take_channels():
    images, labels = twins(160, (8, 8), 0.2)[0], np.arange(160) % 2
    images[labels == 1, ..., 2] += 0.003 * np.arange(8)
    classifier = SurfaceClassifier(channel_axis=-1, features=True, **QUICK).fit(images[:100], labels[:100])
    assert classifier.choices_["features"] and classifier.score(images[100:], labels[100:]) > 0.95


@pytest.mark.parametrize(
    "settings", [{"covariance": "isotropic"}, {"basis": "bspline", "nodes": 4}, {"basis": "mesh", "nodes": 4}]
)
def test_classes_that_differ_in_one_channel(settings):
    given, labels = twins()[0], np.arange(60) % 2
    given[..., 2] += 0.02 * labels[:, None, None]
    images = TensorDataset(torch.tensor(given).movedim(-1, 1), torch.tensor(labels))
    assert SurfaceClassifier(channel_axis=1, **QUICK | settings).fit(images, labels).score(images, labels) > 0.95
    mixture = SurfaceMixture(channel_axis=-1, **QUICK | settings).fit(given)
    np.testing.assert_allclose(mixture.sample(200).mean((0, 1, 2)), np.nanmean(given, (0, 1, 2)), 0.01, 0.1)


def test_a_stock_trainer_takes_batches_with_channels(tmp_path):
    images = torch.tensor(twins()[0]).movedim(-1, 1)
    module = EMModule(MixtureSSR(NodalBasisLayer((7, 6), ((1, 7), (1, 6)))).double())
    trainer = lightning.Trainer(max_epochs=2, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(module, DataLoader(images, batch_size=25), DataLoader(images, batch_size=25))
    trainer.save_checkpoint(tmp_path / "module.ckpt")
    model = EMModule.load_from_checkpoint(tmp_path / "module.ckpt").model
    assert_close(
        model.mean_surfaces([[3, 3, 0], [3, 3, 1], [3, 3, 2]])[0],
        torch.tensor([0, 1000, 5.0]).double(),
        atol=0.2,
        rtol=0.01,
    )


def long_form(values):
    frame = dataset(values).to_dataframe().reset_index()
    return frame.assign(time=frame.time.dt.strftime("%Y-%m-%d"))


def test_value_columns_in_python(fitted):
    _, given, truth = fitted
    columns = {"id": "time", "coords": ["x", "y"], "value": list("abc")}
    filled = SurfaceImputer(columns=columns, time=False, **QUICK).fit_transform(long_form(given))
    assert (
        errors(filled.sort_values(["time", "y", "x"])[list("abc")].to_numpy().reshape(given.shape), given, truth) < 0.55
    ).all()


def through_netcdf(given):
    dataset(given).to_netcdf("in.nc")
    return ["data.path=in.nc", "data.variable=[a,b,c]"], lambda: np.stack(
        [xr.load_dataset("out/filled.nc")[k] for k in "abc"], -1
    )


def through_zarr(given):
    dataset(given).to_zarr("in.zarr", consolidated=False)
    return ["data.path=in.zarr", "data.variable=[a,b,c]"], lambda: np.stack(
        [xr.open_zarr("out/filled.zarr", consolidated=False)[k] for k in "abc"], -1
    )


def through_columns(given):
    long_form(given).to_csv("in.csv", index=False)

    def result():
        return (
            pd.read_csv("out/filled.csv").sort_values(["time", "y", "x"])[list("abc")].to_numpy().reshape(given.shape)
        )

    return ["data.path=in.csv", "data.value=[a,b,c]"], result


def through_rows(given):
    rows = long_form(given).melt(["time", "y", "x"], var_name="parameter").dropna().sample(frac=1, random_state=0)
    rows.to_csv("in.csv", index=False)

    def result():
        return (
            pd.read_csv("out/filled.csv")
            .sort_values(["time", "y", "x", "parameter"])
            .value.to_numpy()
            .reshape(given.shape)
        )

    return ["data.path=in.csv", "data.channel=parameter"], result


def through_bands(given):
    Path("in").mkdir()
    profile = {
        "width": 7,
        "height": 6,
        "count": 3,
        "dtype": "float64",
        "nodata": np.nan,
        "transform": rasterio.Affine(1, 0, 5, 0, -1, 9),
    }
    for k, image in enumerate(given):
        with rasterio.open(f"in/{k:03}.tif", "w", **profile) as file:
            file.write(np.moveaxis(image, -1, 0))

    def result():
        return np.stack(
            [np.moveaxis(rasterio.open(path).read(), 0, -1) for path in sorted(Path("out/filled").iterdir())]
        )

    return ["data.path=in", "data.variable=[3,1,2]"], result


def through_an_archive(given):
    np.savez("in.npz", images=given)
    return ["data.path=in.npz", "data.colour=true"], lambda: np.load("out/filled.npz")["images"]


@pytest.mark.parametrize(
    "through", [through_netcdf, through_zarr, through_columns, through_rows, through_bands, through_an_archive]
)
def test_the_command_writes_channels_back_in_their_form(through, succeed):
    given, truth = twins(120)
    options, result = through(given)
    metrics = succeed("out", "task=impute", "model.time=false", *FAST, *options)
    filled = result()
    assert len([key for key in metrics if key.endswith("/rmse_missing")]) == 3
    assert (errors(filled, given, truth) < 0.65).all()
    np.testing.assert_allclose(filled[~np.isnan(given)], given[~np.isnan(given)], 1e-12)


def test_a_quantity_of_one_date_joins_that_date(tmp_path):
    rows = [f"2020-03-{day},{x},{x % 2},pm25,{day + x}" for day in (13, 14, 15) for x in range(3)]
    (tmp_path / "in.csv").write_text("\n".join(["DATE,X,Y,PARAMETER,VALUE", *rows, "2020-03-14,1,1,o3,70"]))
    collection = read(tmp_path / "in.csv", channel="parameter")
    assert np.diff(collection.about.times.days).tolist() == [1, 1]
    assert everything(collection).counts.tolist() == [3, 4, 3]


def test_colour_files_stay_in_colour_unless_told_otherwise(succeed, mssr):
    Path("in").mkdir()
    rng = np.random.default_rng(0)
    for k in range(20):
        pixels = np.dstack(
            [rng.integers(-9, 9, (6, 7, 1)) + np.array([200, 100, 30]), 255 * (rng.random((6, 7)) < 0.7)]
        )
        Image.fromarray(pixels.astype(np.uint8)).save(f"in/{k}.png")
    assert "green" not in mssr("task=inspect", "data=file", "data.path=in", "data.colour=false")[1].out
    succeed("out", "task=impute", "data.path=in", *FAST)
    succeed("again", "task=predict", "checkpoint=out/model.ckpt", "data=file", "data.path=in")
    np.testing.assert_allclose(
        np.array(Image.open("again/filled/0.png")), np.broadcast_to([200, 100, 30], (6, 7, 3)), atol=20
    )


def test_sixteen_bit_colour_keeps_its_depth(succeed):
    Path("in").mkdir()
    rng = np.random.default_rng(0)
    colours, seen = (
        rng.integers(-900, 900, (20, 6, 7, 1)) + np.array([50_001, 20_003, 7001]),
        rng.random((20, 6, 7, 1)) < 0.7,
    )
    for k, pixels in enumerate(np.concatenate([colours, 65535 * seen], 3).astype(np.uint16)):
        png.from_array(pixels.reshape(6, -1), "RGBA;16").save(f"in/{k}.png")
    succeed("out", "task=impute", "data.path=in", "data.colour=true", *FAST)
    filled = np.array(list(png.Reader(bytes=Path("out/filled/0.png").read_bytes()).read()[2])).reshape(6, 7, 3)
    assert (np.abs(filled - colours[0]) <= 2000 * ~seen[0]).all()


@pytest.mark.parametrize("task", ["cluster", "compress", "inspect"])
def test_other_tasks_take_channels(task, succeed):
    succeed("out", f"task={task}", *FAST, *through_netcdf(twins(20)[0])[0])
    assert "a | b | c" in Path("out/report.html").read_text()
