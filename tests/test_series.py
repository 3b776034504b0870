"""Filling series of maps and station records, through the imputer and the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.ndimage import gaussian_filter

from mssr_torch import InputError, SpaceTimeGP, SurfaceImputer, limits, load
from mssr_torch.models.spikes import find_spikes
from mssr_torch.predictors import windows
from mssr_torch.selection.baselines import linear_in_time
from mssr_torch.selection.gaps import hide_like_gaps


def smooth(shape, widths, seed=0):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths, mode="wrap")
    return field / field.std()


def cloudy(n=30, shape=(12, 14), persistence=2.5, seed=0):
    """Maps with 35% under clouds, and the same whole."""
    size, days = (n, *shape), pd.date_range("2021-03-01", periods=n)
    truth = smooth(size, (persistence, 2, 2), seed) + 0.03 * smooth(size, 0, seed + 1)
    where = {"time": days, "lat": 40 + np.arange(shape[0]) / 4, "lon": 2 + np.arange(shape[1]) / 4}
    truth = xr.DataArray(truth, where, name="sst")
    return truth.where(smooth(size, (0, 2.5, 2.5), seed + 2) < 0.4), truth


def error(filled, given, truth):
    return float(np.sqrt(np.mean((np.asarray(filled) - np.asarray(truth))[np.isnan(np.asarray(given))] ** 2)))


def coverage(ends, truth, where):
    lower, upper = map(np.asarray, ends)
    return ((lower <= np.asarray(truth)) & (np.asarray(truth) <= upper))[where].mean()


GIVEN, TRUTH = cloudy()


@pytest.fixture(scope="module")
def fitted():
    return SurfaceImputer().fit(GIVEN)


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setattr(limits, "WINDOW_CELLS", 16 * GIVEN[0].size)


def test_dates_inform_each_other_unless_time_is_off(fitted):
    alone, filled = SurfaceImputer(time=False, n_components=1).fit(GIVEN), fitted.transform(GIVEN)
    assert fitted.choices_["time"]
    assert error(filled, GIVEN, TRUTH) < 0.5 * error(alone.transform(GIVEN), GIVEN, TRUTH)
    xr.testing.assert_equal(filled.where(GIVEN.notnull()), GIVEN)


def test_intervals_cover_what_they_claim():
    shares = []
    for given, truth in (cloudy(seed=seed) for seed in (0, 3, 6, 9)):
        shares.append(coverage(SurfaceImputer(time=True).fit(given).interval(given), truth, given.isnull().values))
    assert 0.85 < np.mean(shares) < 0.95


def test_shuffled_dates_are_filled_as_with_time_off():
    given = GIVEN.assign_coords(time=np.random.default_rng(0).permutation(GIVEN.time.values))
    auto, off = (SurfaceImputer(time=time).fit_transform(given) for time in ("auto", False))
    assert error(auto, given, TRUTH) <= error(off, given, TRUTH) + 1e-9


def test_the_order_in_which_dates_are_stored_does_not_matter(fitted):
    order = np.random.default_rng(0).permutation(len(GIVEN))
    xr.testing.assert_allclose(fitted.transform(GIVEN[order]), fitted.transform(GIVEN)[order])


def test_a_plain_array_takes_uneven_and_repeated_times():
    days = np.sort(np.r_[np.random.default_rng(0).choice(30, 22, replace=False), 7, 7, 20])
    truth = TRUTH.values[days]
    given = np.where(GIVEN.isnull().values[: len(days)], np.nan, truth)
    imputer = SurfaceImputer().fit(given, times=days)
    assert error(imputer.transform(given), given, truth) < 0.25
    np.testing.assert_array_equal(imputer.transform(given), imputer.transform(given, times=days))
    with pytest.raises(InputError, match="times"):
        imputer.transform(given, times=days[1:])


def test_a_calendar_of_360_days_serves_as_well(fitted):
    given = GIVEN.assign_coords(time=xr.date_range("2021-02-15", periods=30, calendar="360_day", use_cftime=True))
    np.testing.assert_allclose(fitted.transform(given), fitted.transform(GIVEN), atol=1e-4)


def test_empty_days_in_a_warming_season_beat_interpolation_and_are_honest():
    truth = TRUTH + xr.DataArray(0.2 * np.arange(30), dims="time")
    given, empty = truth.where(GIVEN.notnull()), np.isin(np.arange(30), [4, 12, 13, 21, 26])
    given[empty] = np.nan
    imputer = SurfaceImputer().fit(given)
    linear = linear_in_time(torch.tensor(given.values).flatten(1), torch.arange(30.0)).view(given.shape)
    on_empty = [error(filled[empty], given[empty], truth[empty]) for filled in (imputer.transform(given), linear)]
    assert on_empty[0] < on_empty[1]
    assert coverage(imputer.interval(given), truth, empty) > 0.8


def test_log_normal_values_stay_positive_and_fill_as_well_as_their_logs(fitted):
    given, truth = np.exp(GIVEN), np.exp(TRUTH)
    imputer = SurfaceImputer().fit(given)
    assert imputer.choices_["scale"] == "log"
    assert min(imputer.interval(given)[0].min(), imputer.sample(given, n_draws=1)[0].min()) > 0
    assert error(imputer.transform(given), given, truth) < 1.05 * error(np.exp(fitted.transform(GIVEN)), given, truth)
    with pytest.raises(InputError, match="scale=log needs positive values"):
        SurfaceImputer(scale="log").fit(GIVEN)


def test_fills_intervals_and_draws_stay_within_evident_bounds():
    given = GIVEN.clip(-1, 1)
    imputer = SurfaceImputer(time=True).fit(given)
    results = np.stack([imputer.transform(given), *imputer.interval(given), *imputer.sample(given, n_draws=2)])
    assert (results.min(), results.max()) == (-1, 1)


@pytest.mark.parametrize("time", [True, False])
def test_spikes_are_flagged_and_do_not_spoil_their_neighbours(time):
    spikes = (np.random.default_rng(0).random(GIVEN.shape) < 0.01) & GIVEN.notnull().values
    given = GIVEN + 15 * spikes
    imputer, clean = (SurfaceImputer(time=time).fit(values) for values in (given, GIVEN))
    flagged, filled = imputer.flag_spikes(given).values == 1, imputer.transform(given)
    assert flagged[spikes].mean() > 0.9
    assert flagged[~spikes].mean() < 0.002
    assert error(filled, given, TRUTH) < 1.3 * error(clean.transform(GIVEN), GIVEN, TRUTH)
    xr.testing.assert_equal(filled.where(spikes), given.where(spikes))


def test_a_moving_front_has_no_spikes():
    y, x = torch.meshgrid(torch.arange(30.0), torch.arange(30.0), indexing="ij")
    fronts = torch.stack([(x + 0.3 * y > 10 + 3 * t).float() for t in range(6)]).flatten(1)
    fronts[torch.rand(fronts.shape, generator=torch.Generator().manual_seed(0)) < 0.1] = torch.nan
    assert find_spikes(fronts, torch.stack([x, y], 2).view(-1, 2), related=True).sum() <= 5


def test_draws_follow_the_series(fitted):
    given = GIVEN.copy()
    given[10:14] = np.nan
    mean, std = (part.values for part in fitted.transform(given, return_std=True))
    scores = (np.stack(fitted.sample(given, n_draws=20)) - mean) / std
    assert 0.6 < scores[:, 10:14].std() < 1.1
    assert np.corrcoef(scores[:, 11].ravel(), scores[:, 12].ravel())[0, 1] > 0.6
    assert not scores[:, given.notnull().values].any()


def test_a_saved_model_fills_a_later_file(fitted):
    later, truth = (x.assign_coords(time=x.time + np.timedelta64(400, "D")) for x in cloudy(12, seed=5))
    fitted.save("model.ckpt")
    filled = load("model.ckpt").transform(later)
    xr.testing.assert_equal(filled, fitted.transform(later))
    assert error(filled, later, truth) < 0.3


def test_the_rest_of_the_imputer_works_on_a_series(fitted):
    fitted.save("model.ckpt")
    imputer, odd = load("model.ckpt"), GIVEN.copy()
    odd[3] += smooth(GIVEN.shape[1:], 0)
    assert imputer.outlier_score(odd).argmax() == 3
    assert imputer.score(odd) < imputer.score(GIVEN) == pytest.approx(imputer.score_samples(GIVEN).mean())
    assert imputer.means_.shape == (1, 12 * 14)
    assert imputer.converged_ and len(imputer.history_) and 0 < imputer.noise_variance_[0] < 0.05

    mean, std = imputer.predict_at(GIVEN, [[2.5, 41.0], [2.6, 41.1]], return_std=True)
    assert np.abs(mean[:, 0] - TRUTH.sel(lon=2.5, lat=41.0)).mean() < 0.15 and (std > 0).all()
    imputer.partial_fit(cloudy(seed=5)[0])
    assert not np.array_equal(imputer.means_, fitted.means_)
    assert error(imputer.transform(GIVEN), GIVEN, TRUTH) < 1.2 * error(fitted.transform(GIVEN), GIVEN, TRUTH)


def test_one_map_is_ordinary_input_and_its_direction_is_learned():
    truth = smooth((1, 48, 48), (0, 1, 6))
    given = truth.copy()
    given[0, :, 20:26] = np.nan  # short along the grain, and long across it
    assert error(SurfaceImputer().fit_transform(given), given, truth) < 0.15


def test_a_global_map_has_no_seam():
    lat, lon = np.arange(-75.0, 76, 10), np.arange(0.0, 360, 10)
    truth = xr.DataArray(smooth((1, 16, 36), (0, 2, 2)), {"time": [0], "lat": lat, "lon": lon})
    given = truth.where(truth.lon > 15)
    imputer = SurfaceImputer(mask=np.ones((16, 36), bool)).fit(given)
    beside = [abs(imputer.transform(given) - truth).sel(lon=at).mean() for at in (0, 10)]
    assert max(beside) < 0.2
    np.testing.assert_allclose(*imputer.predict_at(given, [[-0.001, 5.0], [0.001, 5.0]]).T, atol=1e-3)


def test_stations_with_a_daily_cycle_an_outage_and_one_that_never_reports():
    rng, hours = np.random.default_rng(0), pd.date_range("2021-01-01", periods=600, freq="h")
    x, y = rng.integers(8, size=(2, 14)) + rng.random((2, 14))
    field = smooth((600, 16, 16), (3, 4, 4))[:, y.astype(int), x.astype(int)]
    truth = field + 2 * np.sin(np.arange(600) * np.pi / 12)[:, None] + 0.05 * rng.normal(size=(600, 14))
    given = np.where(smooth(truth.shape, (3, 0), 1) > 1, np.nan, truth)
    given[300:348], given[:, 0] = np.nan, np.nan
    where = {"time": hours, "lon": ("station", x), "lat": ("station", y)}
    filled = SurfaceImputer().fit_transform(xr.DataArray(given, where, ("time", "station"))).values
    assert error(filled[:300, 1:], given[:300, 1:], truth[:300, 1:]) < 0.3
    assert error(filled[:300, 0], given[:300, 0], truth[:300, 0]) < 0.5
    assert np.corrcoef(filled[306:342].mean(1), np.sin(np.arange(306, 342) * np.pi / 12))[0, 1] > 0.9


def test_windows_join_without_a_seam_and_a_stopped_fill_resumes(fitted, request, monkeypatch):
    whole, every = fitted.fill_by_row(GIVEN), torch.arange(len(GIVEN))
    request.getfixturevalue("short_windows")
    first = fitted.fill_by_row(GIVEN, folder=Path("windows"))[every]
    assert (first - whole)[:, 0].square().mean().sqrt() < 0.03
    paths, solved, solve = sorted(Path("windows").iterdir()), [], windows.Series.answer
    paths[1].unlink()
    monkeypatch.setattr(windows.Series, "answer", lambda *given: solved.append(1) or solve(*given))
    assert torch.equal(fitted.fill_by_row(GIVEN, folder=Path("windows"))[every], first)
    assert (len(solved), len(paths)) == (1, 3)
    fitted.fill_by_row(GIVEN + 1, folder=Path("windows"))
    assert len(solved) == 4


def test_processes_share_the_windows(fitted, monkeypatch):
    monkeypatch.setattr(SpaceTimeGP, "window_size", lambda self, with_times=True: 16)
    alone = fitted.transform(GIVEN)
    monkeypatch.setattr(fitted, "devices", 2)
    xr.testing.assert_allclose(fitted.transform(GIVEN), alone, atol=1e-4)


def test_readings_are_hidden_in_runs_as_long_as_the_real_gaps():
    def mean_run(gaps):
        return gaps.sum() / (gaps[1:] & ~gaps[:-1]).sum()

    observed = torch.from_numpy(smooth((3000, 20), (8, 0)) < 1)
    hidden = hide_like_gaps(observed, torch.rand(20, 2), 0.05, torch.Generator().manual_seed(0))
    assert not (hidden & ~observed).any()
    assert 0.04 < hidden.sum() / observed.sum() < 0.08
    assert mean_run(hidden) > 0.5 * mean_run(~observed)


@pytest.mark.usefixtures("short_windows")
def test_the_command_checks_itself_streams_a_long_record_and_applies_its_model(succeed):
    given = GIVEN.copy()
    given[7, 5, 5] = 30
    given.to_netcdf("maps.nc")
    metrics = succeed("out", "task=impute", "data=file", "data.path=maps.nc")
    baselines = ["rmse_missing_linear_in_time", "rmse_missing_eof", "rmse_missing_mean_fill"]
    assert list(metrics)[:4] == ["rmse_missing", *baselines]
    assert metrics["rmse_missing"] < min(metrics[name] for name in baselines)
    filled = xr.load_dataset("out/filled.nc").sst
    assert error(filled, given, TRUTH) < 0.2
    assert pd.read_csv("out/spikes.csv")[["lon", "lat", "value"]].to_numpy().tolist() == [[3.25, 41.25, 30]]
    assert Path("out/figures/time_series.png").exists() and not Path("out/progress").exists()

    succeed("again", "task=predict", "checkpoint=out/model.ckpt", "data=file", "data.path=maps.nc")
    xr.testing.assert_allclose(xr.load_dataset("again/filled.nc").sst, filled)


def test_the_command_says_when_a_baseline_is_clearly_better(mssr):
    cloudy(persistence=6)[0].to_netcdf("maps.nc")
    without_time = "model.time=false", "model.n_components=1", "model.nodes=3"
    status, printed = mssr("task=impute", "data=file", "data.path=maps.nc", *without_time, "output_dir=out")
    assert status == 0
    assert "linear interpolation in time fills the hidden values better" in printed.out
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert metrics["rmse_missing_linear_in_time"] < metrics["rmse_missing"]
