"""Exponential smoothing and seasonal decomposition, alone and for a single series."""

import numpy as np
import pandas as pd
import pytest
import torch

from mssr_torch import SurfaceImputer, load
from mssr_torch.models.decomposition import seasonal_pattern
from mssr_torch.models.smoothing import DYNAMICS, STEP_SHARES, State, smoothed_forecast


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def returning(steps):
    values = steps.clone()
    for t in range(1, len(values)):
        values[t] += 0.7 * values[t - 1]
    return values


SERIES = {
    "noise": lambda steps: steps,
    "walk": lambda steps: steps.cumsum(0),
    "line": lambda steps: steps + 0.2 * torch.arange(len(steps))[:, None],
    "return to the mean": returning,
}


@pytest.mark.parametrize("kind", SERIES)
@pytest.mark.parametrize("missing", [0, 0.3])
def test_intervals_cover_at_the_first_lead_and_the_last(kind, missing):
    whole = SERIES[kind](noise(92, 600))
    is_missing = torch.special.ndtr(noise(80, 600, seed=1)) < missing
    mean, std = smoothed_forecast(whole[:80].masked_fill(is_missing, torch.nan), torch.arange(1, 13))
    covered = ((whole[80:] - mean).abs() < 1.645 * std).double().mean(1)
    assert 0.84 < covered[0] < 0.96 and 0.84 < covered[-1] < 0.98


def test_a_walk_is_forecast_about_as_well_as_by_its_last_reading_and_noise_as_by_its_mean():
    steps = noise(92, 600)
    for whole, best in (steps.cumsum(0), steps[:80].sum(0)), (steps, 0):
        mean = smoothed_forecast(whole[:80], torch.arange(1, 13))[0]
        assert (whole[80:] - mean).abs().mean() < 1.08 * (whole[80:] - best).abs().mean()


def test_a_smooth_swing_is_not_carried_on_for_ever_but_a_line_is():
    swings = returning(returning(returning(noise(500, 200))))
    leads = torch.arange(1, 301)
    mean = smoothed_forecast(swings[72:200], leads)[0]
    assert (mean - swings[200:]).square().mean().sqrt() < 3 * swings.std()
    line = 0.2 * torch.arange(428)[:, None]
    mean = smoothed_forecast(line[:128] + noise(128, 200), leads)[0]
    assert (mean - line[128:]).abs().mean() < 1


def test_a_lead_is_so_many_single_steps():
    state = first = State(*noise(5, len(STEP_SHARES) * len(DYNAMICS), 3).abs())
    for lead in range(1, 8):
        state = state.predicted()
        mean, variance = first.ahead(torch.tensor([lead]))
        torch.testing.assert_close((mean[0], variance[0]), (state.level, state.reading_variance))


def test_a_record_that_starts_late_is_forecast_as_it_is_alone_and_has_finite_gradients():
    values = noise(40, 2).cumsum(0)
    values[:15, 1] = values[20, 1] = torch.nan
    mean, std = smoothed_forecast(values.requires_grad_(), torch.arange(1, 4))
    alone = smoothed_forecast(values[15:, 1:], torch.arange(1, 4))
    torch.testing.assert_close((mean[:, 1:], std[:, 1:]), alone, rtol=1e-4, atol=1e-4)
    mean.sum().backward()
    assert values.grad.isfinite().all() and values.grad[-1].min() > 0.3


@pytest.mark.parametrize(("season", "n"), [(4, 42), (7, 73), (12, 120)])
def test_a_growing_pattern_goes_on_in_phase_and_noise_gets_little(season, n):
    steps = torch.arange(n + season)
    growing = noise(season)[steps % season] * (1 + steps / n)
    values = torch.cat([growing[:n, None] + 0.1 * steps[:n, None], noise(n, 200)], 1)
    following = seasonal_pattern(values, season)[1]
    torch.testing.assert_close(following[:, 0], growing[n:] - growing[n:].mean(), rtol=0.15, atol=0.05)
    assert following[:, 1:].std() < 0.2


def test_a_short_series_keeps_its_growth_and_its_seasons_through_a_checkpoint():
    steps = np.arange(48)
    whole = 100 * 1.02**steps * np.tile([0.8, 1.1, 1.3, 0.8], 12) + noise(48).numpy()
    series = pd.Series(whole[:40], pd.date_range("2000", periods=40, freq="QS"))
    imputer = SurfaceImputer(random_state=0).fit(series)
    forecast = imputer.forecast(series, 8)
    assert imputer.choices_["forecast_weights"]["exponential smoothing"] == 1
    assert np.abs(forecast - whole[40:]).mean() < 0.5 * np.abs(np.tile(whole[36:40], 2) - whole[40:]).mean()
    imputer.save("model.ckpt")
    pd.testing.assert_series_equal(load("model.ckpt").forecast(series, 8), forecast)


def test_a_week_of_hours_keeps_its_weekend():
    times = pd.date_range("2021-03-01", periods=24 * 28, freq="h")
    rush = np.exp(-((times.hour.to_numpy() - 8) ** 2) / 2) * np.where(times.day_of_week < 5, 10, 2)
    whole = pd.Series(rush + 0.3 * noise(len(times)).numpy(), times)
    forecast = SurfaceImputer(random_state=0).fit(whole[:-168]).forecast(whole[:-168], 168)
    assert (forecast - whole[-168:]).std() < 0.45


def changing_seasons(n_stations):
    """Twenty years of months, whose pattern turns into another."""
    steps = torch.arange(240)
    first, last = 3 * noise(2, 12, n_stations)[:, steps % 12]
    values = first.lerp(last, steps[:, None].double() / 240) + 0.1 * noise(240, n_stations, seed=1).cumsum(0)
    return pd.DataFrame(values.numpy(), pd.date_range("2000", periods=240, freq="MS"))


@pytest.mark.parametrize("n_stations", [1, 3])
def test_empty_dates_are_filled_from_a_pattern_that_changes(n_stations):
    whole = changing_seasons(n_stations)
    hidden = np.random.default_rng(0).random(240) < 0.15
    given = whole.copy()
    given[hidden] = np.nan
    imputer = SurfaceImputer(random_state=0).fit(given)
    filled = imputer.transform(given)
    by_fixed_pattern = given.groupby(given.index.month).transform("mean")
    errors = [((own - whole)[hidden] ** 2).mean().mean() ** 0.5 for own in (filled, by_fixed_pattern)]
    assert "seasonal interpolation" in imputer.choices_["weights"]
    assert errors[0] < 0.25 * errors[1]

    imputer.save("model.ckpt")
    np.testing.assert_array_equal(load("model.ckpt").transform(given), filled)
    x = torch.tensor(given.to_numpy(), requires_grad=True)
    imputer.predictor_(x, given.index.values)[hidden].sum().backward()
    assert x.grad.isfinite().all() and x.grad.abs().sum() > 0


def test_a_single_series_whose_noise_grows_with_it_gets_intervals_that_do():
    values = (torch.linspace(0, 5, 300) + 0.1 * noise(300)).exp()
    given = pd.Series(values.numpy(), pd.date_range("2021", periods=300))
    given.iloc[[20, 280]] = np.nan
    mean, std = SurfaceImputer(random_state=0).fit(given).transform(given, return_std=True)
    np.testing.assert_allclose((std / mean).iloc[[20, 280]], 0.1, rtol=0.5)
