"""Values as they are: atoms, counts, bounds, angles and running totals, with whole distributions."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

import mssr_torch
from mssr_torch import InputError, SurfaceImputer
from mssr_torch.errors import SettingError
from mssr_torch.models.link import Link
from mssr_torch.models.marginal import Belief, Marginal
from mssr_torch.predictors.totals import never_falling
from mssr_torch.report import pictures
from mssr_torch.selection.adjustments import fit_shape
from mssr_torch.surfaces import Description

QUICK = {"effort": "quick", "method": "gp"}


def network(n=300, k=14, persistence=0.5, freq="D", seed=0):
    """A standard normal field at stations, and a fifth of its cells to hide in runs of four dates."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 1, (k, 2))
    root = np.linalg.cholesky(0.9 * np.exp(-np.linalg.norm(places[:, None] - places, axis=2)) + 0.1 * np.eye(k))
    field = lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], rng.normal(size=(n, k)) @ root.T, 0)
    where = {"time": pd.date_range("2021", periods=n, freq=freq), "x": ("station", places[:, 0])}
    field = xr.DataArray(field, where | {"y": ("station", places[:, 1])}, ("time", "station"), "v")
    return field, (rng.random((n // 4, k)) < 0.2).repeat(4, 0)


@cache
def rain():
    field, hidden = network(600)
    truth = 8 * (field - 0.4).clip(0) ** 1.5
    given = truth.where(~hidden)
    return SurfaceImputer(**QUICK).fit(given), given, truth.values, hidden


def belief(mean, std):
    mean = torch.tensor(mean, dtype=torch.float64)
    return Belief(mean, torch.full_like(mean, std), mean)


def test_the_report_draws_the_mean_of_rain_and_not_of_its_root(succeed, monkeypatch):
    given = rain()[1][:150]
    given.to_netcdf("rain.nc")
    layers = {}
    draw = pictures.comparison
    monkeypatch.setattr(
        pictures, "comparison", lambda canvas, own, titles: layers.update(own) or draw(canvas, own, titles)
    )
    succeed("out", "task=impute", "data=file", "data.path=rain.nc", "model.scale=sqrt", "model.effort=quick")
    assert float(layers["mean"].values.mean()) == pytest.approx(float(given.mean()), rel=0.15)


# The layer


def test_without_a_shape_a_logarithm_gives_the_lognormal():
    marginal = Marginal.of(belief([0.0, 2.0], 0.6), None, Link("log", 1e-9), Description())
    exact = stats.lognorm(0.6, scale=np.exp([0, 2]))
    np.testing.assert_allclose(marginal.moments(), [exact.mean(), exact.std()], rtol=5e-3)
    np.testing.assert_allclose(marginal.at(torch.tensor(stats.norm.ppf(0.8))), exact.ppf(0.8))
    np.testing.assert_allclose(marginal.above(torch.tensor([3.0, 3.0]).double()), exact.sf(3))


def test_a_bent_tail_keeps_the_lower_quantiles_and_agrees_with_its_probabilities():
    plain = Marginal.of(belief([0.0, 2.0], 3), None, Link("log", 1e-9), Description())
    bent = plain.bent_above(torch.tensor([1.0, 1.0]))
    np.testing.assert_allclose(bent.at(torch.tensor(0.2)), plain.at(torch.tensor(0.2)))
    np.testing.assert_allclose(bent.above(bent.at(torch.tensor(1.5))), stats.norm.sf(1.5))
    assert (bent.mean() < plain.mean() / 10).all()


def test_a_spread_stays_within_what_was_held_out_where_the_predictors_part():
    rng = np.random.default_rng(0)
    mean, away = rng.uniform(0, 10, 6000), rng.uniform(-1, 1, 6000)
    seen = belief(mean, 1)._replace(usual=torch.tensor(mean - away))
    truth = torch.tensor(mean + np.exp(away) * rng.normal(size=6000))
    shape = fit_shape(seen, truth, torch.arange(6000) // 20, Link(), quantity := Description(kind="real"))
    parted = belief([10.0], 1)._replace(usual=torch.zeros(1).double())
    assert 1.5 < Marginal.of(parted, shape, Link(), quantity).moments()[1] < 5


def test_gaussian_errors_get_no_shape_and_a_spread_that_follows_the_level_gets_one():
    rng = np.random.default_rng(0)
    mean, errors, block = rng.uniform(0, 10, 6000), rng.normal(size=6000), torch.arange(6000) // 20
    quantity = Description(kind="real")
    assert fit_shape(belief(mean, 1), torch.tensor(mean + errors), block, Link(), quantity) is None
    shape = fit_shape(belief(mean, 1), torch.tensor(mean + errors * (0.1 + 0.2 * mean)), block, Link(), quantity)
    estimate, std = Marginal.of(belief([1.5, 8.0], 1), shape, Link(), quantity).moments()
    assert estimate.tolist() == [1.5, 8.0]
    np.testing.assert_allclose(std, [0.4, 1.7], rtol=0.2)


# Rain


def test_rain_is_dry_as_often_as_it_should_be_and_keeps_its_total():
    imputer, given, truth, hidden = rain()
    assert imputer.choices_["values"] == "positive"
    is_wet = truth[hidden] > 0
    chance = imputer.probability(given, above=0).values
    assert chance[hidden].mean() == pytest.approx(is_wet.mean(), abs=0.04)
    wet_elsewhere = (given > 0).where(~hidden).mean("station").broadcast_like(given).values
    assert np.mean((chance[hidden] - is_wet) ** 2) < np.mean((wet_elsewhere[hidden] - is_wet) ** 2)
    np.testing.assert_array_equal(chance[~hidden], truth[~hidden] > 0)
    draws = np.stack(imputer.sample(given, n_draws=4))[:, hidden]
    assert draws.min() == 0 and (draws > 0).mean() == pytest.approx(is_wet.mean(), abs=0.05)
    assert imputer.transform(given).values[hidden].sum() == pytest.approx(truth[hidden].sum(), rel=0.12)


def test_quantiles_agree_with_probabilities_and_cover_the_heaviest_rain(tmp_path):
    imputer, given, truth, hidden = rain()
    imputer.save(tmp_path / "model.ckpt")
    low, high = mssr_torch.load(tmp_path / "model.ckpt").quantile(given, [0.05, 0.95])
    xr.testing.assert_allclose(high, imputer.quantile(given, 0.95))
    is_positive = hidden & (high.values > 0)
    np.testing.assert_allclose(imputer.probability(given, above=high).values[is_positive], 0.05, atol=1e-3)
    mean = imputer.transform(given).values
    is_top = hidden & (mean >= np.quantile(mean[hidden], 0.9))
    assert ((low <= truth) & (truth <= high)).values[is_top].mean() > 0.82


def test_means_over_months_have_errors_that_cover_and_keep_the_order_of_the_stations():
    imputer, given, truth, _ = rain()
    mean, std = imputer.average(given, period="month", return_std=True)
    np.testing.assert_allclose(mean, imputer.transform(given).resample(time="MS").mean(), atol=1e-5)
    exact = given.copy(data=truth).resample(time="MS").mean().values
    assert 0.82 < (np.abs(mean - exact) <= 1.645 * std + 1e-9).mean() < 0.99
    regional = imputer.average(given, np.arange(14) % 2, period="YE")
    assert regional.shape == (2, 2)
    with pytest.raises(SettingError, match="period"):
        imputer.average(given, period="fortnightly")


# Other kinds


def test_counts_are_whole_and_spread_with_their_level():
    field, hidden = network(persistence=0.8)
    given = field.copy(data=np.random.default_rng(0).poisson(np.exp(1 + 1.5 * field)).astype(float)).where(~hidden)
    imputer = SurfaceImputer(**QUICK).fit(given)
    assert imputer.choices_["values"] == "count"
    for values in *imputer.sample(given, n_draws=1), *imputer.forecast(given, 2, quantiles=[0.1, 0.9]):
        assert (values >= 0).all() and (values % 1 == 0).all()
    mean, std = (layer.values[hidden] for layer in imputer.transform(given, return_std=True))
    assert std[mean > 20].mean() > 4 * std[mean < 2].mean()


def test_a_percentage_stays_below_a_hundred():
    field, hidden = network(120)
    given = (100 / (1 + np.exp(-2.5 - 1.5 * field))).where(~hidden).assign_attrs(units="%")
    imputer = SurfaceImputer(**QUICK).fit(given)
    assert imputer.choices_["values"] == "0 to 100"
    assert max(own.max() for own in (*imputer.interval(given, level=0.99), *imputer.sample(given, n_draws=2))) <= 100


def test_the_night_is_surely_dark():
    field, hidden = network(24 * 14, 6, 0.9, "h")
    sun = np.sin(np.pi * (field.time.dt.hour - 6) / 12).round(9).clip(0)
    hidden[100:136] = True
    given = (sun / (1 + np.exp(-field))).where(~hidden)
    imputer = SurfaceImputer(**QUICK).fit(given)
    at_night, at_noon = sun.values == 0, sun.values == 1
    upper = imputer.interval(given)[1]
    assert not upper[at_night].any() and (upper[at_noon] > 0).all()
    assert not imputer.transform(given)[at_night].any()


def test_a_meter_never_runs_backwards():
    field, hidden = network(120, 8)
    truth = 1000 * np.arange(8) + np.exp(1 + 0.8 * field).cumsum("time")
    given = truth.where(~hidden)
    imputer = SurfaceImputer(**QUICK).fit(given)
    assert imputer.choices_["values"] == "rising"
    whole = np.concatenate([imputer.transform(given), imputer.forecast(given, 5)])
    for values in whole, *imputer.sample(given, n_draws=2), *imputer.interval(given):
        assert np.diff(values, axis=0).min() >= -1e-3


def test_a_meter_that_was_reset_rises_again_from_its_new_reading():
    readings = torch.tensor([5.0, torch.nan, torch.nan, 1, torch.nan, 2])[:, None]
    values = torch.tensor([5.0, 7, 6, 1, 9, 2])[:, None, None]
    assert never_falling(values, readings, torch.arange(6.0)).flatten().tolist() == [5, 7, 7, 1, 2, 2]


def test_a_declared_direction_goes_round_the_circle_everywhere():
    field, hidden = network(persistence=0.9)
    truth = 25 * field % 360
    given = truth.where(~hidden).assign_attrs(standard_name="wind_from_direction", units="degree")
    imputer = SurfaceImputer(**QUICK).fit(given)

    def from_north(angles):
        assert (np.asarray(angles) >= 0).all() and (np.asarray(angles) <= 360).all()
        return (np.asarray(angles) + 180) % 360 - 180

    filled = imputer.transform(given)
    assert np.std(from_north(filled) - from_north(truth), where=hidden) < 10
    np.testing.assert_allclose(imputer.predictor_(torch.tensor(given.values)), filled, atol=1e-2)
    lower, upper = map(from_north, imputer.interval(given))
    assert 0.8 < ((lower <= from_north(truth)) & (from_north(truth) <= upper))[hidden].mean() < 0.98
    assert np.std(from_north(imputer.sample(given, n_draws=1)[0]) - from_north(truth), where=hidden) < 15
    mean, std = imputer.average(given, np.zeros(14, int), return_std=True)
    assert np.abs(from_north(mean[:, 0]) - from_north(truth).mean(1)).mean() < 6 and std.max() < 10
    for found in imputer.forecast(given, 2), imputer.predict_at(given, [[0.5, 0.5]]):
        assert np.abs(from_north(found)).max() < 90


def test_readings_below_a_limit_say_only_that():
    field, hidden = network(40, 30)
    truth = np.exp(field)
    limit = float(truth.median())
    given = truth.clip(limit).where(~hidden)
    is_low = hidden & (truth.values < limit)
    plain, told = (SurfaceImputer(limit=own, **QUICK).fit_transform(given) for own in (None, limit))
    assert told.values[is_low].mean() < 0.75 * plain.values[is_low].mean()
    uncensored = SurfaceImputer(**QUICK).fit_transform(truth.where(~hidden))
    assert told.values[is_low].mean() == pytest.approx(uncensored.values[is_low].mean(), rel=0.2)
    np.testing.assert_array_equal(told.values[~hidden], given.values[~hidden])


@pytest.mark.parametrize(
    ("values", "reading", "message"),
    [
        ("count", -2.5, "has the reading -2.5"),
        ("count", 2.5, "has the reading 2.5"),
        ("positive", -1, "has the reading -1"),
        ((0, 100), 104, "has the reading 104"),
        ("angle", 999, "has the reading 999"),
        ("rising", 3, "falls from 8 to 3"),
        ("whole", 3, "values"),
    ],
)
def test_a_kind_that_the_readings_contradict_is_refused(values, reading, message):
    given = network(12, 4)[0].copy(data=np.arange(12.0)[:, None].repeat(4, 1))
    given[9, 2] = reading
    with pytest.raises(InputError, match=message):
        SurfaceImputer(values=values, sentinel=[]).fit(given)


def test_the_command_writes_quantiles_means_and_scores(mssr):
    rain()[1][:120].to_netcdf("rain.nc")
    asked = "task.quantiles=[0.05,0.95]", "task.period=month", "model.effort=quick", "model.method=gp"
    status, printed = mssr("task=impute", "data=file", "data.path=rain.nc", *asked, "output_dir=out")
    assert not status and all(word in printed.out for word in ("positive", "crps", "coverage_90_high"))
    low, high = (xr.load_dataset(f"out/quantiles/{level}/filled.nc").v for level in (0.05, 0.95))
    assert (low >= 0).all() and (low <= high).all() and (low < high).any()
    means = pd.read_csv("out/periods.csv")
    assert len(means) == 4 * 14 and means.n_dates.unique().tolist() == [31, 28, 30]
    filled = xr.load_dataset("out/filled.nc").v
    assert (means.v * means.n_dates).sum() == pytest.approx(float(filled.sum()), rel=1e-4)
    assert Path("out/figures/calibration.png").exists()
