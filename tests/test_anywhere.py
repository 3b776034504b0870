"""New places, other times, regions, known errors, cycles and wild dates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import torch
import xarray as xr
from scipy.ndimage import gaussian_filter

import mssr_torch
from mssr_torch import SurfaceImputer
from mssr_torch.errors import InputError
from mssr_torch.models.profiles.kronecker import Kronecker
from mssr_torch.models.series.wildness import excess_variance
from mssr_torch.selection.seasons import find_seasons
from mssr_torch.surfaces import Times

Z_90 = 1.645
COLUMNS = {"id": "time", "coords": ["lon", "lat"], "value": "v"}


def rmse(estimate, truth):
    return float(np.sqrt(np.nanmean((np.asarray(estimate) - np.asarray(truth)) ** 2)))


def maps(n=40, shape=(14, 16), seed=0, noise=0.05):
    """Cloudy daily maps, and the field without clouds or noise."""
    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.normal(size=(n, *shape)), (1, 2, 2))
    field /= field.std()
    clouds = gaussian_filter(rng.normal(size=field.shape), (0, 3, 3)) > 0.02
    where = {"time": pd.date_range("2021-01-01", periods=n), "lat": 60.0 - 2 * np.arange(shape[0])}
    truth = xr.DataArray(field, where | {"lon": 2.0 * np.arange(shape[1])}, ("time", "lat", "lon"), name="v")
    return (truth + noise * rng.normal(size=field.shape)).where(~clouds).rename("v"), truth


def stations(n=120, k=40, seed=0):
    """A field that persists, less a lapse with height."""
    rng = np.random.default_rng(seed)
    lon, lat, height = 5 + 4 * rng.random(k), 48 + 4 * rng.random(k), rng.exponential(size=k)
    root = np.linalg.cholesky(np.exp(-np.hypot(lon[:, None] - lon, lat[:, None] - lat) / 3))
    field = rng.normal(size=(n, k)) @ root.T
    for t in range(1, n):
        field[t] = 0.8 * field[t - 1] + 0.6 * field[t]
    where = {"time": pd.date_range("2021-01-01", periods=n), "lon": ("station", lon), "lat": ("station", lat)}
    values = field - 1.5 * height + 0.1 * rng.normal(size=(n, k))
    return xr.Dataset({"v": (("time", "station"), values), "height": ("station", height)}, where)


@pytest.fixture(scope="module")
def cloudy():
    given, truth = maps()
    return SurfaceImputer().fit(given), given, truth


@pytest.fixture(scope="module")
def network():
    data = stations(400, 12).v
    return SurfaceImputer().fit(data[:300]), data


# New places


def test_a_covariate_at_a_new_place_takes_most_of_the_error_away():
    data = stations()
    known, new = data.isel(station=slice(8, None)), data.isel(station=slice(8))
    SurfaceImputer(effort="quick").fit(known).save("model.ckpt")
    imputer = mssr_torch.load("model.ckpt")
    points = new.drop_dims("time").to_dataframe()
    with pytest.raises(InputError, match="the covariate height is not known"):
        imputer.predict_at(known, points[["lon", "lat"]])
    without = SurfaceImputer(effort="quick").fit(known.v).predict_at(known.v, points)
    assert imputer.choices_["effects"]["height"] == pytest.approx(-1.5, abs=0.4)
    found = imputer.predict_at(known, points)
    assert rmse(found, new.v) < 0.6 * rmse(without, new.v)
    np.testing.assert_allclose(imputer.predict_at(known, points[["lon", "lat", "height"]].to_numpy()), found)


def test_the_deviation_grows_beyond_the_hull(network):
    imputer, data = network
    std = imputer.predict_at(data[:40], [[7.0, 50.0], [15.0, 50.0]], return_std=True)[1].mean(0)
    assert std[1] > 1.2 * std[0]


# Other times


def test_a_time_between_dates_is_filled_as_an_empty_date_is(cloudy):
    imputer, given, _ = cloudy
    blank = given.where(given.time != given.time[10])
    points = [[4.0, 56.0], [10.0, 50.0]]
    found = imputer.predict_at(given.drop_isel(time=10), points, at_times=given.time.values[[10, 3]])
    np.testing.assert_allclose(found, imputer.predict_at(blank, points)[[10, 3]], atol=1e-3)
    with pytest.raises(InputError, match="must be dates"):
        imputer.predict_at(given, points, at_times=[3.0])


def test_forecasts_beat_persistence_and_cover_at_every_lead(network):
    imputer, data = network
    origins = np.arange(300, 396, 8)
    mean, std = np.stack([imputer.forecast(data[:origin], 4, return_std=True) for origin in origins], 1)
    truth = data.values[origins[:, None] + np.arange(4)]
    assert rmse(mean, truth) < rmse(data.values[origins - 1, None], truth)
    assert 0.8 < (np.abs(mean - truth) < Z_90 * std).mean() < 0.97
    assert std[:, 3].mean() > 1.2 * std[:, 0].mean()


def test_a_forecast_is_calibrated_by_the_fit_so_a_short_history_will_do(network):
    imputer, data = network
    short, long = (imputer.forecast(data[start:340], 4, return_std=True)[1] for start in (337, 0))
    np.testing.assert_allclose(short.mean(), long.mean(), rtol=0.25)
    assert sum(imputer.choices_["forecast_weights"].values()) == pytest.approx(1, abs=0.01)


def test_a_forecast_has_the_form_of_its_input(network):
    imputer, data = network
    expected = imputer.forecast(data[:50], 3)
    assert expected.dims == data.dims
    np.testing.assert_array_equal(expected.time, data.time[50:53])
    np.testing.assert_allclose(imputer.forecast(data[:50].T, 3).T, expected)
    long = data[:50].to_dataframe().reset_index()
    table = SurfaceImputer(columns=COLUMNS).fit(long).forecast(long, 2)
    assert list(table) == ["time", "lon", "lat", "station", "v"]
    assert table.time.unique().tolist() == list(data.time[50:52].to_index())
    assert table.v.notna().sum() == 24


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (pd.date_range("2020-01-31", periods=13, freq="ME"), ["2021-02-28", "2021-03-31"]),
        (pd.date_range("2020-01-01", periods=9, freq="10min"), ["2020-01-01T01:30", "2020-01-01T01:40"]),
        (pd.date_range("2001-01-01", periods=6, freq="YS"), ["2007-01-01", "2008-01-01"]),
        (xr.date_range("2020-02-26", periods=4, calendar="360_day", use_cftime=True), ["2020-02-30", "2020-03-01"]),
        (np.array([0, 2, 4, 8]), ["10", "12"]),
    ],
)
def test_the_following_times_keep_to_the_calendar(times, expected):
    assert Times.of(times).following(2).labels().tolist() == expected


def test_a_trend_and_a_season_go_on():
    months = np.arange(108)
    rng = np.random.default_rng(0)
    values = 0.05 * months[:, None] * rng.uniform(1, 2, 8) + np.sin(months * np.pi / 6)[:, None] * rng.uniform(1, 3, 8)
    table = pd.DataFrame(values + 0.2 * rng.normal(size=values.shape), pd.date_range("2010", periods=108, freq="MS"))
    imputer = SurfaceImputer().fit(table[:96])
    forecast = imputer.forecast(table[:96], 12)
    assert imputer.choices_["trend"]
    assert forecast.index.equals(table.index[96:])
    assert rmse(forecast, values[96:]) < 0.25


def test_a_forecast_needs_times():
    images = np.random.default_rng(0).normal(size=(12, 4, 4))
    with pytest.raises(InputError, match="no times"):
        SurfaceImputer(n_components=1).fit(images).forecast(images)


# Regions


def test_regional_means_are_weighted_by_area_and_their_intervals_cover(cloudy):
    imputer, given, truth = cloudy
    regions = (2 * (truth.lat > 48) + (truth.lon > 15) + 3).where(truth.lon > 0, -1)
    mean, std = imputer.average(given, regions, return_std=True)

    def averaged(field):
        latitude = np.radians(truth.lat)
        area = np.cos(latitude) / (1 - 0.00669438 * np.sin(latitude) ** 2) ** 2  # on the ellipsoid of WGS 84
        weights = [area * (regions == k) for k in range(3, 7)]
        return np.stack([field.weighted(own).mean(("lat", "lon")) for own in weights], 1)

    np.testing.assert_allclose(mean, averaged(imputer.transform(given)), atol=1e-5)
    assert 0.84 < (np.abs(mean - averaged(truth)) < Z_90 * std).mean() < 0.96
    with pytest.raises(InputError, match="whole numbers"):
        imputer.average(given, regions / 2)


# Known errors


def test_known_errors_halve_what_noisy_readings_cost():
    clean, truth = maps(noise=0.1)
    rng = np.random.default_rng(1)
    errors = np.where(rng.random(clean.shape) < 0.1, 1.0, 0.1)
    noisy = clean + np.sqrt(errors**2 - 0.01) * rng.normal(size=clean.shape)
    least, plain, told = (
        rmse(SurfaceImputer().fit_transform(X, errors=own).where(clean.isnull()), truth)
        for X, own in ((clean, None), (noisy, None), (noisy, errors))
    )
    assert told - least < 0.5 * (plain - least)


@pytest.mark.parametrize(
    ("errors", "message"), [(-1.0, "0 or more"), (np.nan, "0 or more"), (np.ones(3), "do not fit")]
)
def test_wrong_errors_are_refused(cloudy, errors, message):
    imputer, given, _ = cloudy
    with pytest.raises(InputError, match=message):
        imputer.transform(given, errors=errors)


# Cycles, and stations without coordinates


def commuters(n_days=21, k=12, seed=0):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2021-03-01", periods=24 * n_days, freq="h")
    peaks = np.exp(-((times.hour.to_numpy()[:, None] - rng.choice([8, 17], k)) ** 2) / 2)
    busy = np.where(times.day_of_week < 5, 1.0, 0.2) * rng.uniform(0.8, 1.2, n_days).repeat(24)
    return pd.DataFrame(
        1 + 10 * rng.uniform(1, 3, k) * peaks * busy[:, None] + 0.3 * rng.normal(size=peaks.shape), times
    )


def test_rush_hours_and_weekends_are_learned_in_any_order_of_the_stations():
    whole = commuters()
    given = whole.mask((np.random.default_rng(0).random((21, 12)) < 0.3).repeat(24, 0))
    imputer = SurfaceImputer().fit(given)
    filled = imputer.transform(given)
    assert imputer.choices_["terms"] == "profiles"
    assert rmse(filled, whole.where(given.isna())) < 0.6
    order = np.random.default_rng(0).permutation(12)
    np.testing.assert_allclose(SurfaceImputer().fit_transform(given[order]), filled[:, order], atol=0.05)

    imputer.save("model.ckpt")
    np.testing.assert_array_equal(mssr_torch.load("model.ckpt").transform(given), filled)
    week = imputer.forecast(given, 7 * 24)
    assert week[week.index.day_of_week < 5].max().mean() > 2.5 * week[week.index.day_of_week >= 5].max().mean()
    assert np.isfinite(imputer.sample(given, n_draws=1)[0]).all()
    assert np.isfinite(imputer.partial_fit(given).log_likelihood_)


def test_the_folded_gaussian_completes_as_its_dense_twin_does():
    generator = torch.Generator().manual_seed(0)
    array = torch.randn(4, 5, 3, generator=generator).cumsum(1).double()
    gaussian = Kronecker.of(array)
    vectors = torch.kron(torch.kron(*(axis.contiguous() for axis in gaussian.axes[:2])), gaussian.axes[2].contiguous())
    covariance = vectors * gaussian.spectrum.flatten() @ vectors.T
    gaps = torch.rand(60, generator=generator) < 0.4
    expected = covariance[gaps][:, ~gaps] @ torch.linalg.solve(covariance[~gaps][:, ~gaps], array.flatten()[~gaps])
    torch.testing.assert_close(gaussian.completed(array, gaps.view(4, 5, 3), 200, 1e-10).flatten()[gaps], expected)
    torch.testing.assert_close(gaussian.lone_variance().flatten(), 1 / covariance.inverse().diagonal())


@pytest.mark.parametrize(("amplitudes", "periods"), [((0, 0), ()), ((1, 0), (7,)), ((1, 1), (7, 365.25))])
def test_only_the_cycles_that_are_there_are_found(amplitudes, periods):
    days = torch.arange(1100).double()
    waves = torch.stack([(days % 7 > 4).double(), torch.sin(2 * torch.pi * days / 365.25)], 1)
    noise = torch.randn(1100, 6, generator=torch.Generator().manual_seed(0))
    found = find_seasons(waves @ torch.tensor(amplitudes).double()[:, None] + noise, days, 1.0, 365.25).seasons
    assert (found.periods, found.trend) == (periods, None)


# Wild dates


def test_a_wild_date_leaves_its_neighbours_alone(cloudy):
    imputer, given, _ = cloudy
    given = given.where(given.time != given.time[21])
    wild = given + 30 * (given.time == given.time[20])
    excess = excess_variance(torch.tensor(wild.values).flatten(1))
    assert excess.argmax() == 20
    assert (excess > 0).sum() <= 2
    assert rmse(imputer.transform(wild)[21], imputer.transform(given)[21]) < 1


# The command


def test_the_command_answers_for_points_a_grid_and_regions(succeed, mssr):
    data = stations(30, 25)
    table = data.assign(sigma=0.1 + 0 * data.v, zone=1 * (data.lon > 7)).to_dataframe().reset_index()
    table.drop(columns="station").to_csv("table.csv", index=False)
    pd.DataFrame({"name": ["hill", "dale"], "lat": 50.0, "lon": 7.0, "height": [3, 0]}).to_csv("new.csv", index=False)
    reading = "data=file", "data.path=table.csv", "data.value=v", "data.errors=sigma", "data.covariates=height"
    asking = "task.points=new.csv", "task.regions=zone", "task.grid=[6,5]", "task.format=geotiff"
    status, printed = mssr("task=impute", *reading, *asking, "output_dir=refused")
    assert status and "the covariate height is not known" in printed.err  # between the stations
    assert not Path("refused/model.ckpt").exists()
    succeed("out", "task=impute", *reading, *asking[:2], "task.holdout=0")
    succeed("out/plain", "task=impute", *reading[:-1], *asking[2:], "task.holdout=0")
    points = pd.read_csv("out/points.csv").groupby("name").v.mean()
    assert points["dale"] - points["hill"] == pytest.approx(4.5, abs=1)
    regions = pd.read_csv("out/regions.csv")
    assert (list(regions), len(regions)) == (["time", "region", "v", "v_std"], 60)
    with rasterio.open("out/plain/grid/v.tif") as file:
        assert (file.shape, file.count, file.crs.to_epsg(), file.descriptions[0]) == ((5, 6), 30, 4326, "2021-01-01")
        assert file.xy(0, 0) == pytest.approx((data.lon.values.min(), data.lat.values.max()))


def test_the_command_forecasts_maps_and_notes_unused_errors(mssr, succeed):
    given = maps()[0].assign_attrs(standard_name="air_temperature", units="K")
    errors = xr.full_like(given, 0.05).assign_attrs(standard_name="air_temperature standard_error")
    xr.Dataset({"v": given, "e": errors}).to_netcdf("maps.nc")
    reading = "data=file", "data.path=maps.nc"
    assert "data.errors=e" in mssr("task=inspect", *reading)[1].out
    metrics = succeed("out", "task=forecast", "task.horizon=2", "data.errors=e", *reading)
    assert metrics["rmse_forecast"] < min(metrics["rmse_forecast_persistence"], 1.1 * metrics["rmse_forecast_seasonal"])
    succeed("again", "task=predict", "checkpoint=out/model.ckpt", "task.horizon=2", "data.errors=e", *reading)
    forecast = xr.load_dataset("out/forecast.nc")
    xr.testing.assert_allclose(forecast, xr.load_dataset("again/forecast.nc"))
    assert forecast.v_std.units == "K"
    np.testing.assert_array_equal(forecast.time, pd.date_range("2021-02-10", periods=2))
    np.testing.assert_array_equal(forecast.lat, given.lat)


def test_the_command_takes_stations_without_coordinates(succeed):
    commuters(8, 5).add_prefix("stop ").rename_axis("time").to_csv("wide.csv")
    succeed("out", "task=forecast", "task.horizon=3", "data=file", "data.path=wide.csv", "data.stations=none")
    assert pd.read_csv("out/forecast.csv").name.tolist() == [f"stop {k}" for k in range(5)] * 3


def test_patterns_that_explain_everything_still_reach_new_and_silent_stations():
    lon, lat = np.random.default_rng(0).uniform((6, 47), (14, 53), (45, 2)).T
    days = np.arange(30)[:, None]
    truth = 10 * np.sin(lon / 1.5 - days / 3) * np.cos(lat / 1.2 + days / 5)
    where = {"time": days[:, 0], "lon": ("station", lon), "lat": ("station", lat)}
    given = xr.DataArray(truth + np.random.default_rng(1).normal(0, 0.5, truth.shape), where, ("time", "station"))
    given[:, :5] = np.nan
    imputer = SurfaceImputer(method="gp").fit(given)
    assert imputer.choices_["terms"] == "patterns"
    silent = imputer.transform(given)[:, :5]
    np.testing.assert_allclose(silent, imputer.predict_at(given, np.c_[lon, lat][:5] + 1e-3), atol=0.1)
    assert rmse(silent, truth[:, :5]) < 0.25 * truth.std()
    imputer.save("model.ckpt")
    loaded = mssr_torch.load("model.ckpt")
    assert loaded.model_.anomaly_kernel is not None
    np.testing.assert_allclose(loaded.transform(given)[:, :5], silent, atol=1e-4)


@pytest.mark.parametrize(("shape", "dim"), [((20, 0), "station"), ((0, 5), "time")])
def test_an_empty_dimension_is_named(shape, dim):
    with pytest.raises(InputError, match=f"dimension {dim} is empty"):
        SurfaceImputer().fit(xr.DataArray(np.zeros(shape), dims=("time", "station")))
