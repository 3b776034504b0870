"""One station, forecasts, and covariates of places and of times."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reading import everything, read
from scipy import stats
from scipy.signal import lfilter
from test_values import QUICK, network

import mssr_torch
from mssr_torch import InputError, SurfaceImputer


def rmse(found, truth):
    return float(np.sqrt(np.nanmean((np.asarray(found) - np.asarray(truth)) ** 2)))


def wander(rng, n, persistence=0.9):
    return lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], rng.normal(size=n))


def record(n=24 * 15, period=24):
    rng = np.random.default_rng(0)
    values = 15 + 6 * np.sin(2 * np.pi * np.arange(n) / period) + 0.5 * wander(rng, n)
    return pd.Series(values, pd.date_range("2023-06-01", periods=n, freq="h", name="time"), name="air")


def tower(n=24 * 40):
    """A flux that saturates with the light, and is hidden for two days in every ten."""
    rng = np.random.default_rng(0)
    light = np.sin(np.pi * (np.arange(n) % 24 - 6) / 12).clip(0) * np.exp(6 + 0.8 * wander(rng, n))
    table = pd.DataFrame({"flux": 3 - 25 * light / (light + 200) + rng.normal(0, 0.3, n), "light": light})
    table = table.assign(air=wander(rng, n)).set_axis(pd.date_range("2021-06", periods=n, freq="h", name="time"))
    table.loc[rng.random(n) < 0.03, "air"] = np.nan
    return table, np.arange(n) // 48 % 5 == 2


# One series


@pytest.mark.parametrize("form", ["Series", "numbered", "Dataset", "long"])
def test_one_series_is_filled_and_forecast_by_its_cycle(form):
    whole = record()
    given = whole[:-24].copy()
    given[100:136] = np.nan
    X = {"Series": given, "numbered": given.reset_index(drop=True), "Dataset": given.to_xarray().to_dataset()}
    columns = {"id": "time", "value": "air"} if form == "long" else None
    X = X.get(form, given.reset_index())
    imputer = SurfaceImputer(columns=columns, effort="quick").fit(X)
    filled, ahead = imputer.transform(X), imputer.forecast(X, 24)
    assert isinstance(filled, pd.Series) == isinstance(ahead, pd.Series) == isinstance(X, pd.Series)
    assert rmse((filled.air if form == "long" else filled)[100:136], whole[100:136]) < 1
    assert rmse(ahead.air if form == "long" else ahead, whole[-24:]) < 1
    assert imputer.choices_["cycles"] == pytest.approx([24 if form == "numbered" else 1])


@pytest.mark.parametrize(("frequency", "period", "n"), [("MS", 12, 240), ("D", 7, 400), ("h", 24, 1000)])
def test_a_cycle_is_found_on_a_level_that_wanders_far(frequency, period, n):
    rng = np.random.default_rng(0)
    cycle = np.resize(stats.zscore(rng.normal(size=period)), n)
    level = 0.5 * rng.normal(size=n).cumsum()
    truth = pd.Series(100 + level + cycle, pd.date_range("2000", periods=n, freq=frequency))
    hidden = (rng.random(n) < 0.15).repeat(2)[:n]
    given = truth.mask(hidden)
    with_the_true_cycle = (given - cycle).interpolate(limit_direction="both") + cycle
    filled = SurfaceImputer(**QUICK).fit_transform(given)
    assert rmse(filled[hidden], truth[hidden]) < 1.2 * rmse(with_the_true_cycle[hidden], truth[hidden])


def test_an_index_of_years_gives_a_frame_its_times():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.normal(size=(50, 30)).cumsum(0), pd.RangeIndex(1970, 2020, name="year"))
    hidden = rng.random(truth.shape) < 0.2
    given = truth.mask(hidden)
    imputer = SurfaceImputer(**QUICK).fit(given)
    assert rmse(imputer.transform(given), truth) < 1.1 * rmse(given.interpolate(limit_direction="both"), truth)
    assert rmse(imputer.forecast(given), truth.iloc[-1]) < 1.5


def test_numbered_times_without_a_cycle_get_none():
    series = pd.Series(wander(np.random.default_rng(0), 400))
    assert "cycles" not in SurfaceImputer(effort="quick").fit(series).choices_


@pytest.mark.parametrize("columns", [["flux", "light"], ["flux", "light", "air"]])
def test_the_few_columns_of_a_frame_drive_each_other(columns):
    table, hidden = tower()
    given = table[columns].assign(flux=table.flux.mask(hidden))
    imputer = SurfaceImputer().fit(given)
    assert not imputer.flag_spikes(given).any()  # the dark nights are no stuck sensor
    filled = imputer.transform(given)
    usual = table.flux.groupby(table.index.hour).transform("mean")
    assert rmse(filled[hidden, 0], table.flux[hidden]) < 0.75 * rmse(usual[hidden], table.flux[hidden])


def test_the_command_fills_one_column_from_the_others(succeed):
    table, hidden = tower()
    table.assign(flux=table.flux.mask(hidden), record=range(len(table)), site="A").to_csv("tower.csv")
    succeed(
        "out",
        "task=impute",
        "data=file",
        "data.path=tower.csv",
        "data.value=flux",
        "task.period=year",
        "task.holdout=0",
    )
    filled = pd.read_csv("out/filled.csv")
    usual = table.flux.groupby(table.index.hour).transform("mean")
    assert rmse(filled.flux[hidden], table.flux[hidden]) < 0.4 * rmse(usual[hidden], table.flux[hidden])
    assert filled.air.isna().sum() == table.air.isna().sum() and "air_std" not in filled
    (year,) = pd.read_csv("out/periods.csv").itertuples()
    assert abs(year.flux - table.flux.mean()) < 4 * year.flux_std < 0.3
    imputer = mssr_torch.load("out/model.ckpt")
    assert imputer.choices_["weights"]["network on other columns"] > 0.5
    succeed("again", "task=predict", "checkpoint=out/model.ckpt", "data=file", "data.path=tower.csv")
    np.testing.assert_allclose(pd.read_csv("again/filled.csv").flux, filled.flux, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,value\n2021-03-01 00:30,1\n2021-03-01 01:00,\n2021-03-01 01:30,3\n2021-03-01 02:00,4\n", {}),
        ("Year\tDoY\tHour\tv\r2021\t60\t0.5\t1\r2021\t60\t1\t\r2021\t60\t1.5\t3\r2021\t60\t2\t4\r", {"value": "v"}),
        ("year,month,day,hour,v\n2021,3,1,0.5,1\n2021,3,1,1,\n2021,3,1,1.5,3\n2021,3,1,2,4\n", {}),
        (
            "site_no;when;v\n7;202103010030;1\n7;202103010100;Ice\n7;202103010130;3\n7;202103010200;4\n",
            {"value": "v"},
        ),
    ],
)
def test_a_stations_file_is_one_series(text, options):
    Path("a.txt").write_text(text, newline="")
    data = read("a.txt", **options)
    np.testing.assert_array_equal(everything(data).dense()[:, 0], [1, np.nan, 3, 4])
    assert data.about.times.labels()[[0, -1]].tolist() == ["2021-03-01T00:30", "2021-03-01T02:00"]


@pytest.mark.parametrize("text", ["yy,doy,v\n98,1,5\n98,2,6\n98,3,7\n", "yy,mm,v\n15,1,5\n15,2,6\n15,3,7\n"])
def test_a_year_without_its_century_is_refused(text):
    Path("a.csv").write_text(text)
    with pytest.raises(InputError, match=r"line 2, column yy: .* is not a year with its century"):
        read("a.csv")


def test_a_stations_months_are_forecast_without_a_place(succeed):
    months = pd.date_range("2015", periods=48, freq="MS")
    table = pd.DataFrame({"Year": months.year, "Month": months.month, "rain": record(48, 12).to_numpy()})
    table.to_csv("a.csv", index=False)
    succeed("out", "task=forecast", "task.horizon=2", "task.holdout=0", "data=file", "data.path=a.csv")
    found = pd.read_csv("out/forecast.csv")
    assert list(found) == ["datetime", "rain", "rain_std"] and found.datetime.tolist() == ["2019-01-01", "2019-02-01"]


def test_a_tide_gauge_gets_cycles_that_no_calendar_has():
    hours = np.arange(2000)
    tide = sum(size * np.cos(2 * np.pi * hours / period) for period, size in [(12.42, 1), (12.66, 0.3), (25.82, 0.3)])
    truth = pd.Series(tide + 0.05 * wander(np.random.default_rng(0), 2000), pd.date_range("2024", None, 2000, "h"))
    given = truth[:-48].mask(hours[:-48] // 36 % 7 == 3)
    imputer = SurfaceImputer(**QUICK).fit(given)
    assert 24 * np.array(imputer.choices_["cycles"]) == pytest.approx([12.42, 12.66, 25.82], rel=2e-3)
    assert rmse(imputer.transform(given)[given.isna()], truth[:-48][given.isna()]) < 0.1
    assert rmse(imputer.forecast(given, 48), truth[-48:]) < 0.2


def test_a_cycle_near_a_harmonic_of_the_week_keeps_its_own_period():
    hours = np.arange(24 * 21)
    saw = hours / 14.1 % 1  # a twelfth of the week is 14 hours
    given = pd.Series(saw + 0.05 * wander(np.random.default_rng(0), len(saw)), pd.date_range("2024", None, 504, "h"))
    assert 24 * np.array(SurfaceImputer(**QUICK).fit(given).choices_["cycles"]) == pytest.approx([14.1], rel=2e-3)


def test_a_table_without_columns_is_refused():
    with pytest.raises(InputError, match="the table is empty"):
        SurfaceImputer().fit(record().to_frame().drop(columns="air"))


# Forecasts


def test_forecasts_from_a_short_record_allow_for_a_wandering_level():
    covered = []
    for seed in range(16):
        truth = pd.Series(np.random.default_rng(seed).normal(size=60).cumsum())
        low, high = SurfaceImputer(**QUICK).fit(truth[:48]).forecast(truth[:48], 12, quantiles=[0.05, 0.95])
        covered.append(truth[48:].between(low.to_numpy(), high.to_numpy()))
    assert np.mean(covered) > 0.7


def test_a_very_regular_series_is_forecast_far_ahead_without_running_off_or_being_too_sure():
    hours = np.arange(3500)
    normals = 45 + (hours / 900) ** 2 + (3 + hours / 1000) * np.sin(2 * np.pi * hours / 24)
    truth = pd.Series(normals.round(1), pd.date_range("2010", periods=len(hours), freq="h"))
    given = truth[:-200]
    imputer = SurfaceImputer(**QUICK).fit(given)
    assert rmse(imputer.forecast(given, 200), truth[-200:]) < 2
    low, high = imputer.forecast(given, 200, quantiles=[0.05, 0.95])
    assert truth[-200:].between(low, high).mean() > 0.8


def test_the_intervals_of_a_steady_series_hold_far_ahead_and_stay_narrow():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame({k: wander(rng, 2400, 0.97) for k in "abcdef"}, pd.date_range("2000", periods=2400))
    imputer = SurfaceImputer(**QUICK).fit(truth[:2000])
    low, high = (own[100:] for own in imputer.forecast(truth[:2000], 400, quantiles=[0.05, 0.95]))
    assert ((low <= truth[2100:]) & (truth[2100:] <= high)).to_numpy().mean() > 0.8
    assert (high - low).to_numpy().mean() < 1.4 * 2 * 1.645


def test_after_a_crash_the_mean_of_a_logarithmic_forecast_stays_among_the_readings():
    logs = np.random.default_rng(0).normal(0, 0.1, 100).cumsum() - 3.0 * (np.arange(100) > 95)
    given = pd.Series(1000 * np.exp(logs), pd.date_range("2000", periods=100, freq="MS"))
    imputer = SurfaceImputer(scale="log", **QUICK).fit(given)
    assert imputer.forecast(given, 60).max() < 2 * given.max()


def test_a_weekly_pattern_is_forecast_though_no_day_is_like_the_last():
    rng = np.random.default_rng(0)
    week = np.outer([1, -1, 1, -1, 1, -1, 0], rng.normal(size=12))
    sales = pd.DataFrame(10 + np.tile(week, (21, 1)), pd.date_range("2024-01-01", periods=147))
    given = sales[:140] + 0.2 * rng.normal(size=(140, 12))
    assert rmse(SurfaceImputer(**QUICK).fit(given).forecast(given, 7), sales[140:]) < 0.2


def test_an_epidemic_is_not_forecast_to_vanish():
    rng = np.random.default_rng(0)
    field = network(260, 20, freq="W")[0]
    weeks = np.arange(260)[:, None]
    waves = sum(np.exp(-(((weeks - peak) / 3) ** 2)) for peak in (20, 80, 125, 184, 232))
    cases = field.copy(data=rng.poisson(waves * rng.uniform(10, 80, 20)).astype(float))
    imputer = SurfaceImputer(time=True, effort="quick").fit(cases[:208])
    assert 0.4 < imputer.forecast(cases[:232]).sum() / cases[232].sum() < 2.5
    assert imputer.forecast(cases[:215]).sum() < 0.02 * cases[232].sum()


def test_a_network_follows_seasons_that_grow_with_each_series(tmp_path):
    rng = np.random.default_rng(0)
    steps = np.arange(68)[:, None]
    levels = 0.01 * steps + rng.normal(0, 0.03, (68, 60)).cumsum(0)
    seasons = rng.normal(0, 0.04, (17, 4, 60)).cumsum(0).reshape(68, 60) + 0.3 * np.sin(np.pi * steps / 2)
    whole = pd.DataFrame(100 * np.exp(levels + seasons), pd.date_range("2000", periods=68, freq="QS")).add_prefix("s")
    imputer = SurfaceImputer(time=True).fit(whole[:60])
    assert imputer.choices_["forecast_weights"]["network on lags"] > 0.2
    low, median, high = imputer.forecast(whole[:60], 8, quantiles=[0.1, 0.5, 0.9])
    future = whole[60:].to_numpy()
    assert np.abs(median.to_numpy() - future).mean() < np.abs(np.tile(whole[56:60], (2, 1)) - future).mean()
    assert 0.68 < ((low.to_numpy() <= future) & (future <= high.to_numpy())).mean() < 0.92
    imputer.save(tmp_path / "model.ckpt")
    np.testing.assert_allclose(
        mssr_torch.load(tmp_path / "model.ckpt").forecast(whole[:60], 8, quantiles=[0.5])[0], median, rtol=1e-5
    )


# Covariates


@cache
def demand():
    """It rises by 2 with each degree of a temperature that all places share, and by 3 with a local price."""
    field, hidden = network(160, 8)
    rng = np.random.default_rng(1)
    data = xr.Dataset(
        {"heat": ("time", rng.normal(size=160)), "price": (field.dims, rng.normal(size=field.shape))}, field.coords
    )
    data["v"] = 0.5 * field + 2 * data.heat + 3 * data.price
    hidden[:, :] |= (np.arange(160) >= 150)[:, None]
    return data, data.assign(v=data.v.where(~hidden)), hidden


@pytest.mark.parametrize("form", ["Dataset", "long"])
def test_covariates_in_time_enter_the_mean_and_serve_a_forecast(form, tmp_path):
    data, given, hidden = demand()
    columns = {"id": "time", "coords": ["x", "y"], "value": "v"} if form == "long" else None
    X = given.to_dataframe(["time", "station"]).reset_index() if columns else given
    SurfaceImputer(columns=columns, **QUICK).fit(X, covariates=["heat", "price"]).save(tmp_path / "model.ckpt")
    imputer = mssr_torch.load(tmp_path / "model.ckpt")
    assert imputer.choices_["effects"] == pytest.approx({"heat": 2, "price": 3}, abs=0.15)
    mean, std = (np.reshape(np.asarray(layer.v), hidden.shape) for layer in imputer.transform(X, return_std=True))
    assert rmse(mean[hidden], data.v.values[hidden]) < 0.6 and std[hidden].mean() < 0.7
    ahead = imputer.forecast(X, 10)
    assert rmse(np.sort(np.reshape(np.asarray(ahead.v), (10, 8))), np.sort(data.v[150:])) < 0.8
    with pytest.raises(InputError, match=r"covariate heat is not known at 2021-06-10"):
        imputer.forecast(X, 11)
    with pytest.raises(InputError, match="price"):
        imputer.transform(X.drop(columns="price") if columns else X.drop_vars("price"))


def test_the_command_forecasts_from_known_covariates(mssr):
    data, given, _ = demand()
    given.to_dataframe(["time", "station"]).reset_index().to_csv("demand.csv", index=False)
    options = "data=file", "data.path=demand.csv", "data.value=v", "data.covariates=[heat,price]", "model.effort=quick"
    status, printed = mssr("task=forecast", "task.horizon=10", "task.quantiles=[0.1,0.9]", *options, "output_dir=out")
    assert not status and "effects" in printed.out
    found = pd.read_csv("out/forecast.csv").sort_values(["time", "station"])
    assert rmse(found.v, data.v[150:].values.ravel()) < 0.8 and (found["v_q0.1"] < found["v_q0.9"]).all()
    status, printed = mssr("task=forecast", "task.horizon=11", *options, "output_dir=refused")
    assert status and "covariate heat is not known" in printed.err


def test_a_slope_that_changes_by_date_serves_new_places():
    field = network(60, 40)[0]
    rng = np.random.default_rng(1)
    height = xr.DataArray(rng.normal(size=40), dims="station")
    whole = xr.Dataset({"v": 0.3 * field + xr.DataArray(rng.normal(size=60), dims="time") * height, "height": height})
    known, new = whole.isel(station=slice(8, None)), whole.isel(station=slice(8))
    mean, std = SurfaceImputer(**QUICK).fit(known).predict_at(known, new.drop_dims("time"), return_std=True)
    assert rmse(mean, new.v) < 0.35 * float(new.v.std()) and std.mean() < 0.5 * new.v.std()


def test_the_readings_of_a_new_station_inform_its_gaps_in_a_short_record():
    field = network(120)[0]
    field[:, 0] += 5
    imputer = SurfaceImputer(**QUICK).fit(field[:100, 1:])
    later = field[100:].copy()
    later[5:10, 0] = np.nan
    assert rmse(imputer.transform(later)[5:10, 0], field[105:110, 0]) < 1
