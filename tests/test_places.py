"""From a stack of dates to a map of classes, and from gappy dates to regimes."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import torch
import xarray as xr
from rasterio.warp import transform
from scipy.ndimage import gaussian_filter
from sklearn.metrics import adjusted_rand_score

import mssr_torch
from mssr_torch import SurfaceClassifier, SurfaceMixture
from mssr_torch.data.collection import ReadOptions
from mssr_torch.data.readers import read_file
from mssr_torch.data.readers.place_labels import place_labels
from mssr_torch.errors import InputError
from mssr_torch.models.markov import Links, MarkovPrior
from mssr_torch.predictors import tiles
from mssr_torch.selection import budget

NAMES = np.array(["maize", "rye", "road"])
UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(100, 0, 465_000, 0, -100, 5_080_000)}


def crops(year=2020, noise=0.35, seed=0):
    """Twelve cloudy maps of two crops in fields, with a road one pixel wide; and their classes."""
    rng = np.random.default_rng(seed)
    truth = (np.indices((24, 30)) // 6).sum(0) % 2
    truth[:, 14] = 2
    month = np.arange(12)[:, None, None]
    values = np.where(truth == 2, -0.6, np.exp(-((month - 4 - truth) ** 2) / 6)) + noise * rng.normal(size=(12, 24, 30))
    values[gaussian_filter(rng.normal(size=values.shape), (0, 3, 3)) > 0.04] = np.nan
    where = {"time": pd.date_range(f"{year}-01-05", periods=12, freq="30D"), "lat": 46 - 0.1 * np.arange(24)}
    return xr.DataArray(values, where | {"lon": 14 + 0.1 * np.arange(30)}, ("time", "lat", "lon"), name="ndvi"), truth


def some(truth, share=0.3):
    return np.where(np.random.default_rng(0).random(truth.shape) < share, truth, -1)


def as_geotiffs(cube, factor=1):
    Path("stack").mkdir()
    for date, layer in zip(cube.time.dt.strftime("%Y-%m-%d").values, factor * cube.values, strict=True):
        with rasterio.open(f"stack/{date}.tif", "w", "GTiff", 30, 24, 1, dtype="float32", nodata=np.nan, **UTM) as file:
            file.write(layer, 1)


def in_degrees(rows, columns):
    return np.array(
        transform(UTM["crs"], "EPSG:4326", *(465_000 + 100 * np.array(columns), 5_080_000 - 100 * np.array(rows)))
    ).T


@pytest.fixture(scope="module")
def fitted():
    cube, truth = crops()
    return SurfaceClassifier(samples="places").fit(cube, some(truth)), cube, truth


def test_neighbours_mend_a_map_and_keep_its_road(fitted):
    classifier, cube, truth = fitted
    found = classifier.predict(cube)
    classifier.save("model.ckpt")
    alone = mssr_torch.load("model.ckpt").set_params(smoothing=False).predict(cube)
    assert found.dims == ("lat", "lon")
    assert (found != truth).mean() < 0.7 * (alone != truth).mean()
    assert (found[:, 14] == 2).mean() > 0.9
    assert classifier.score(cube, truth) == pytest.approx(float((found == truth).mean()))
    assert classifier.predict_proba(cube).shape == (24, 30, 3)


def test_a_model_applies_to_another_year_and_refuses_another_scale(fitted):
    classifier, _, truth = fitted
    later = crops(2023, seed=1)[0]
    later[:, 0, 0] = np.nan
    found = classifier.predict(later.transpose("lon", "time", "lat")).T
    assert found[0, 0] == -1
    assert (found != truth).mean() < 0.15
    with pytest.raises(InputError, match="another scale"):
        classifier.predict(10_000 * later)


def test_plain_arrays_with_channels_and_names():
    cube, truth = crops(noise=0.1)
    both = np.stack([cube, -cube], -1)
    labels = np.append(NAMES, None)[some(truth, 0.15)]
    found = SurfaceClassifier(samples="places", channel_axis=-1).fit(both, labels).predict(both)
    assert (found == NAMES[truth]).mean() > 0.95
    with pytest.raises(InputError, match="a label for each place"):
        SurfaceClassifier(samples="places").fit(cube.values, truth.T)


def test_pixels_by_time_get_a_label_each_or_a_warning():
    cube, truth = crops(noise=0.1)
    pixels = xr.DataArray(cube.values.reshape(12, -1).T, {"time": cube.time}, ("pixel", "time"))
    labels = SurfaceMixture(3, samples="places").fit_predict(pixels)
    assert adjusted_rand_score(truth.ravel(), labels) > 0.7
    with pytest.warns(UserWarning) as caught:
        SurfaceMixture(2, n_components=2, nodes=20).fit(pixels)
    assert any('samples="places"' in str(warning.message) for warning in caught)


def test_tiles_are_shared_and_not_repeated(fitted, monkeypatch):
    classifier, cube, _ = fitted
    expected = classifier.map_places(cube)[1]
    monkeypatch.setattr(tiles, "TILE_VALUES", 3000)
    np.testing.assert_allclose(classifier.map_places(cube, Path("tiles"))[1], expected, atol=1e-3)
    first, *others = sorted(Path("tiles").iterdir())
    written = [path.stat().st_mtime_ns for path in others]
    first.unlink()
    classifier.save("model.ckpt")
    shared = mssr_torch.load("model.ckpt").set_params(devices=2).map_places(cube, Path("tiles"))[1]
    np.testing.assert_allclose(shared, expected, atol=1e-3)
    assert [path.stat().st_mtime_ns for path in others] == written


def test_a_chain_gives_the_exact_posterior():
    alone = torch.rand(5, 3, generator=torch.Generator().manual_seed(0)).double()
    alone /= alone.sum(1, keepdim=True)
    transitions = torch.tensor([[0.8, 0.1, 0.1], [0.3, 0.6, 0.1], [0.0, 0.5, 0.5]]).double()
    expected = torch.zeros_like(alone)
    for path in map(torch.tensor, itertools.product(range(3), repeat=5)):
        links = transitions[path[:-1], path[1:]] / alone.mean(0)[path[1:]]
        expected[range(5), path] += alone[range(5), path].prod() * links.prod()
    found = MarkovPrior(1.0, transitions).posterior(alone, Links(torch.arange(5).unfold(0, 4, 1), torch.ones(4)))
    torch.testing.assert_close(found, expected / expected.sum(1, keepdim=True), atol=1e-4, rtol=0)


def two_regimes(n):
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.random(n) < 0.1) % 2
    maps = 0.6 * rng.normal(size=(2, 6, 7))[truth] + rng.normal(size=(n, 6, 7))
    maps[rng.random(maps.shape) < 0.9] = np.nan
    return maps, truth


def test_the_chain_halves_the_error_in_a_record_that_is_longer_than_the_sample(monkeypatch):
    monkeypatch.setattr(budget, "MAX_SAMPLE", 400)
    maps, truth = two_regimes(1000)
    wrong, alone = ((SurfaceMixture(2, smoothing=own).fit_predict(maps) != truth).mean() for own in ("auto", False))
    assert min(wrong, 1 - wrong) < 0.5 * min(alone, 1 - alone)


def test_the_command_finds_regimes_and_how_long_they_last(succeed):
    maps, truth = two_regimes(400)
    np.savez("maps.npz", values=maps, time=np.datetime64("2020-01-01") + np.arange(400))
    metrics = succeed(
        "out", "task=cluster", "task.n_clusters=2", "model.smoothing=auto", "data=file", "data.path=maps.npz"
    )
    wrong = (pd.read_csv("out/clusters.csv").cluster != truth).mean()
    alone = (SurfaceMixture(2).fit_predict(maps) != truth).mean()
    assert min(wrong, 1 - wrong) < 0.5 * min(alone, 1 - alone)
    assert 6 < metrics["persistence/0"] < 16
    assert Path("out/figures/regimes.png").exists()


@pytest.mark.parametrize("kind", ["geojson", "wkt"])
def test_polygons_in_degrees_land_on_their_pixels(kind):
    as_geotiffs(crops()[0])
    outline, hole = (in_degrees([a, a, b, b, a], [a, b, b, a, a]).tolist() for a, b in ((2, 8), (4, 6)))
    point = in_degrees([20.5], [25.5])[0].tolist()
    if kind == "geojson":
        shapes = [("Polygon", [outline, hole], "rye"), ("MultiPoint", [point, [0, 0]], "road")]
        features = [{"geometry": {"type": a, "coordinates": b}, "properties": {"crop": c}} for a, b, c in shapes]
        (file := Path("labels.geojson")).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    else:
        rings = ", ".join("(" + ", ".join(f"{x} {y}" for x, y in ring) + ")" for ring in (outline, hole))
        texts = [f"POLYGON ({rings})", f"MULTIPOINT (({point[0]} {point[1]}), (0 0))"]
        pd.DataFrame({"WKT": texts, "crop": ["rye", "road"]}).to_csv(file := Path("labels.csv"), index=False)
    labels, notes = place_labels(read_file, Path("stack"), ReadOptions(), read_file(Path("stack"), ReadOptions()), file)
    expected = np.full((24, 30), None)
    expected[2:8, 2:8] = "rye"
    expected[4:6, 4:6] = None
    expected[20, 25] = "road"
    np.testing.assert_array_equal(labels.reshape(24, 30), expected)
    assert "1 of the 3" in notes[0]


def test_the_command_maps_netcdf_with_flags(succeed):
    cube, truth = crops()
    flags = {"flag_values": [0, 1, 2], "flag_meanings": " ".join(NAMES)}
    xr.Dataset({"ndvi": cube, "crop": (("lat", "lon"), some(truth, 0.5), flags)}).to_netcdf("cube.nc")
    metrics = succeed(
        "out", "task=classify", "data=file", "data.path=cube.nc", "data.samples=places", "data.label=crop"
    )
    assert metrics["test_error"] < 0.2
    found = xr.load_dataset("out/map.nc")
    names = dict(zip(found["class"].flag_values, found["class"].flag_meanings.split(), strict=True))
    assert (np.vectorize(names.get)(found["class"].fillna(1)) == NAMES[truth]).mean() > 0.88
    np.testing.assert_allclose(found.lat, cube.lat)
    np.testing.assert_allclose(found.uncertainty, 1 - found.probability.max("label"), atol=1e-6)
    assert pd.read_csv("out/areas.csv").km2.sum() == pytest.approx(720 * 11.12**2 * np.cos(np.radians(44.85)), rel=0.02)
    assert {"map", "areas", "component_means", "confusion_matrix"} <= {
        path.stem for path in Path("out/figures").iterdir()
    }


def test_a_table_trains_and_a_stack_of_geotiffs_is_mapped(succeed):
    cube, truth = crops(2018, 0.15)
    table = cube.to_dataset().assign(label=(("lat", "lon"), NAMES[truth])).to_dataframe().reset_index()
    table["id"] = table.groupby(["lat", "lon"]).ngroup()
    table[table.id % 4 == 2].dropna().to_csv("curves.csv", index=False)
    succeed("fit", "task=classify", "data=file", "data.path=curves.csv")
    as_geotiffs(crops(2021, 0.15, 1)[0], 10_000)
    rows, columns = np.array([[1, 7, 20], [1, 1, 14]])
    points = pd.DataFrame(in_degrees(rows + 0.5, columns + 0.5), columns=["longitude", "latitude"])
    points.assign(label=NAMES[truth[rows, columns]]).to_csv("points.csv", index=False)
    reading = "data=file", "data.path=stack", "data.scale=1e-4", "data.labels=points.csv"
    metrics = succeed("out", "task=predict", "checkpoint=fit/model.ckpt", *reading)
    assert (metrics["test_error"], metrics["n_scored"]) == (0, 3)
    with rasterio.open("out/map.tif") as file, rasterio.open("out/probability.tif") as probability:
        assert (file.crs, file.transform, file.shape) == (UTM["crs"], UTM["transform"], (24, 30))
        assert len({file.colormap(1)[code] for code in (1, 2, 3)}) == 3
        names = np.vectorize(lambda code: file.tags(1).get(f"class_{code}"))(file.read(1))
        assert (names == NAMES[truth]).mean() > 0.95
        assert probability.descriptions == ("maize", "road", "rye")
    assert "<Category>maize" in Path("out/map.tif.aux.xml").read_text()


def test_stations_come_back_as_a_table(succeed):
    cube, truth = crops(noise=0.1)
    stations = cube[:, ::3, 1::3].stack(station=("lat", "lon")).reset_index("station")
    stations.assign_coords(lon=stations.lon + np.random.default_rng(0).uniform(0, 0.01, 80)).to_netcdf("stations.nc")
    succeed("out", "task=cluster", "task.n_clusters=2", "data=file", "data.path=stations.nc", "data.samples=places")
    table = pd.read_csv("out/clusters.csv")
    assert list(table) == ["lon", "lat", "cluster", "p_0", "p_1", "uncertainty"]
    assert adjusted_rand_score(truth[::3, 1::3].ravel(), table.cluster) > 0.7
