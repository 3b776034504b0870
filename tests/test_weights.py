"""Candidates are weighed on held-out data, and none shuts another out."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.ndimage import gaussian_filter
from torch.testing import assert_close

import mssr_torch
from mssr_torch import SurfaceClassifier, SurfaceImputer, Surfaces
from mssr_torch.kernels.layout import geometry_of_points
from mssr_torch.models import baselines
from mssr_torch.models.series.blend import EMPTY_DATE, FIRST_LEAD, question_kinds
from mssr_torch.selection.by_place import PlaceErrors, own_shares
from mssr_torch.selection.weights import stacked, stacked_by_kind, worth_keeping

DATES = torch.arange(2000) // 20


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def rmse(estimate, truth):
    return float(np.sqrt(np.nanmean((np.asarray(estimate) - np.asarray(truth)) ** 2)))


def network(values, seed=0):
    x, y = np.random.default_rng(seed).uniform(0, 100, (2, values.shape[1]))
    where = {"time": pd.date_range("2021", periods=len(values)), "x": ("station", x), "y": ("station", y)}
    return xr.DataArray(values, where, ("time", "station"))


def weather(n, k, seed=0):
    rng = np.random.default_rng(seed)
    shared = gaussian_filter(rng.normal(size=(n, 1)), (1.5, 0))
    return shared / shared.std() + 0.3 * rng.normal(size=(n, k))


def test_independent_errors_are_weighted_by_their_precision():
    assert_close(
        stacked(noise(2000, 2) * torch.tensor([1, 2]), DATES).float(), torch.tensor([0.8, 0.2]), atol=0.03, rtol=0
    )


def test_a_candidate_must_earn_its_price():
    first, second, third = noise(3, 2000)
    errors = torch.stack([first, first + third, 3 * second], 1)  # the last lowers the error by 5%
    assert worth_keeping(errors, DATES, [0.01] * 3) == [0, 2]
    assert worth_keeping(errors, DATES, [0.01, 0.01, 0.1]) == [0]


def test_each_kind_of_question_has_weights_of_its_own():
    kinds = torch.arange(2000) % 2
    errors = noise(2000, 2) * torch.tensor([[1.0, 4.0], [4.0, 1.0]])[kinds]
    weights = stacked_by_kind(errors, DATES, kinds, 3)
    assert weights[0, 0] > 0.75 and weights[1, 1] > 0.75 and 0.4 < weights[2, 0] < 0.6


def test_a_cell_is_told_by_its_gap_or_its_lead():
    observed = torch.ones(20, 2, dtype=torch.bool)
    observed[1:12, 0] = observed[13] = observed[15:] = False
    kinds = question_kinds(observed, torch.arange(20.0), 1.0)[:, 0]
    assert kinds[[1, 3, 6, 13]].tolist() == [0, 1, 2, EMPTY_DATE]
    assert (kinds[[15, 17, 19]] - FIRST_LEAD).tolist() == [0, 1, 2]


def test_the_baselines_are_what_their_names_say():
    nan = torch.nan
    values = torch.tensor([[1.0, 4, 7], [nan, 2, 5], [5, 6, nan], [nan, nan, nan], [nan, nan, nan]])
    places = torch.tensor([[0.0, 0], [1, 0], [3, 0]], dtype=torch.float64)
    days = torch.tensor([0.0, 1, 4, 5, 8], dtype=torch.float64)
    gaps = baselines.Gaps(values, days, torch.zeros(1, 3), geometry_of_points(places), places, values.isnan())
    assert baselines.Interpolation()(gaps)[[1, 4], 0].tolist() == [2, 5]
    assert float(baselines.InverseDistance()(gaps)[1, 0]) == pytest.approx((2 + 5 / 9) / (1 + 1 / 9))
    assert baselines.SeasonalNaive(torch.tensor(4.0))(gaps)[3:, 1].tolist() == [2, 6]


def test_inverse_distance_fills_each_map_as_it_would_alone():
    places = torch.cartesian_prod(torch.arange(9.0), torch.arange(7.0)).double()  # many are equally near
    maps = noise(40, 63).masked_fill(noise(40, 63, seed=1) > torch.linspace(-2.5, 1, 40)[:, None], torch.nan)

    def fill(values):
        gaps = baselines.Gaps(values, None, values, geometry_of_points(places), places, values.isnan())
        return baselines.InverseDistance()(gaps)

    assert_close(fill(maps), torch.cat([fill(own[None]) for own in maps]), equal_nan=True)
    assert torch.equal(fill(maps).isfinite(), maps.isnan() & maps.isfinite().any(1, keepdim=True))


def test_a_regression_on_neighbours_uses_those_that_were_read():
    shared = noise(500, 1)
    filled = shared * torch.tensor([2.0, -1, 1]) + torch.tensor([10.0, 0, 5]) + 0.01 * noise(500, 3, seed=1)
    values = filled[:20].clone()
    values[:, 0] = values[::2, 1] = torch.nan
    gaps = baselines.Gaps(values, None, values, None, None, values.isnan())
    assert_close(baselines.NeighbourRegression.fitted(filled, 1e-3)(gaps)[:, 0], filled[:20, 0], atol=0.1, rtol=0)


@pytest.fixture(scope="module")
def walks():
    """Random walks, which no stationary model forecasts as well as persistence does."""
    rng = np.random.default_rng(0)
    truth = network(rng.normal(size=(130, 20)).cumsum(0))
    given = truth[:120].where(rng.random((120, 20)) > 0.1)
    return SurfaceImputer(method="gp", effort="quick").fit(given), given, truth


def test_a_forecast_of_random_walks_is_as_good_as_persistence(walks):
    imputer, _, truth = walks
    assert sum(imputer.choices_["weights"].values()) == pytest.approx(1, abs=0.01)
    assert imputer.model_.blend is not None
    assert rmse(imputer.forecast(truth[:120], 10), truth[120:]) < 1.08 * rmse(truth[119].values, truth[120:])


def test_weighted_candidates_are_saved_updated_and_differentiable(walks):
    imputer, given, truth = walks
    imputer.save("model.ckpt")
    loaded = mssr_torch.load("model.ckpt")
    np.testing.assert_allclose(loaded.forecast(given, 3), imputer.forecast(given, 3), rtol=1e-5)
    x = torch.tensor(given.values[-20:])
    x[-2:] = torch.nan
    imputer.predictor_(x.requires_grad_(), given.time.values[-20:])[-1].sum().backward()
    assert x.grad.isfinite().all() and x.grad[-3].sum() > 0.5 * x[-3].isfinite().sum()
    assert list(loaded.partial_fit(truth[120:]).model_.blend.candidates) == list(imputer.model_.blend.candidates)


def test_a_brook_gets_intervals_of_its_own_size():
    sizes = np.geomspace(0.1, 1000, 10)
    truth = network(sizes * weather(150, 10))
    hidden = np.random.default_rng(1).random(truth.shape) < 0.2
    mean, std = (
        SurfaceImputer(method="gp", effort="quick")
        .fit(truth.where(~hidden))
        .transform(truth.where(~hidden), return_std=True)
    )
    errors = ((mean - truth) / sizes).where(hidden)
    assert (errors.std("time") < 0.5).all()
    assert (abs((std / sizes).where(hidden).mean("time") - 0.35) < 0.15).all()


def test_only_a_place_that_differs_gets_weights_of_its_own():
    date, place = torch.cartesian_prod(torch.arange(0, 120, 2), torch.arange(20)).T
    places = PlaceErrors(date, place, 120, 20)
    common = noise(len(place))
    other = common + noise(len(place), seed=1)
    assert not own_shares(common, other[:, None], places, 0.005).any()
    shares = own_shares(common, (other * torch.where(place == 0, 0.1, 1))[:, None], places, 0.005)[:, 0]
    assert shares[0] > 0.9 and shares[1:].max() < 0.1


def test_a_smooth_column_among_rough_ones_is_interpolated_with_narrow_intervals():
    rng = np.random.default_rng(0)
    values = np.c_[gaussian_filter(rng.normal(size=300), 15), weather(300, 4)]
    truth = pd.DataFrame(np.exp(0.1 * values / values.std(0)) * [1e5, 1, 1, 1, 1], pd.date_range("2021", periods=300))
    given = truth.mask(rng.random(truth.shape) < 0.15).add_prefix("x")
    imputer = SurfaceImputer(method="gp", scale="log", effort="quick").fit(given)
    imputer.save("model.ckpt")
    mean, std = (own[:, 0] for own in mssr_torch.load("model.ckpt").transform(given, return_std=True))
    inner = given.x0.isna() & given.x0.interpolate(limit_area="inside").notna()
    lines = rmse(given.x0.interpolate()[inner], truth[0][inner])
    assert rmse(mean[inner], truth[0][inner]) < 1.2 * lines
    assert np.median(std[inner]) < 3 * lines


def test_a_short_record_in_a_wet_spell_takes_no_wet_level():
    rain = np.exp(weather(400, 10))
    wettest = np.convolve(rain.mean(1), np.ones(12), "valid").argmax()
    given = rain.copy()
    given[:wettest, 0] = given[wettest + 12 :, 0] = np.nan
    filled = SurfaceImputer(method="gp", scale="linear", effort="quick").fit_transform(network(given))
    assert float(filled[:, 0].mean()) == pytest.approx(rain[:, 0].mean(), rel=0.25)


def test_intervals_follow_the_roughness_of_one_map():
    rng = np.random.default_rng(0)
    is_rough = np.arange(64) >= 32
    field = gaussian_filter(rng.normal(size=(1, 48, 64)), (0, 1.5, 1.5))
    truth = np.where(is_rough, 1, 0.15) * field / field.std()
    hidden = gaussian_filter(rng.normal(size=truth.shape), (0, 2, 2)) < -0.07
    given = np.where(hidden, np.nan, truth)
    std = SurfaceImputer().fit(given).transform(given, return_std=True)[1]
    assert std[hidden & is_rough].mean() > 2 * std[hidden & ~is_rough].mean()


def test_the_self_check_names_the_station_that_it_serves_worst(mssr):
    values = weather(80, 8)
    values[:, 5] += 2 * np.random.default_rng(1).normal(size=80)
    values[np.random.default_rng(2).random(values.shape) < 0.2] = np.nan
    table = network(values).assign_coords(station=list("abcdefgh")).to_dataframe("value").reset_index()
    table.to_csv("a.csv", index=False)
    printed = mssr("task=impute", "data=file", "data.path=a.csv", "model.effort=quick")[1].out
    assert "the largest RMSE is at f (" in printed


@pytest.fixture(scope="module")
def signals():
    """Ten channels that follow two slow signals."""
    rng = np.random.default_rng(0)
    slow = gaussian_filter(rng.normal(size=(60, 16, 2)), (0, 1.5, 0))
    truth = slow / slow.std() @ rng.normal(size=(2, 10)) + 0.1 * rng.normal(size=(60, 16, 10))
    given = np.where(rng.random(truth.shape) < 0.5, np.nan, truth)
    return SurfaceImputer(channel_axis=-1).fit(given[:40]), given[40:], truth[40:]


def test_curves_with_many_channels_are_filled_by_an_autoregression(signals):
    imputer, given, truth = signals
    assert imputer.choices_["terms"] == "autoregression"
    hidden = np.isnan(given)
    lower, upper = imputer.interval(given)
    assert rmse(imputer.transform(given)[hidden], truth[hidden]) < 0.3 * truth.std()
    assert 0.82 < ((lower <= truth) & (truth <= upper))[hidden].mean() < 0.97
    draws = np.stack(imputer.sample(given, n_draws=30))
    assert 0.75 < np.mean((draws.std(0) / imputer.transform(given, return_std=True)[1])[hidden]) < 1.25
    imputer.save("model.ckpt")
    loaded = mssr_torch.load("model.ckpt")
    np.testing.assert_allclose(loaded.transform(given), imputer.transform(given), atol=1e-6)
    assert rmse(loaded.partial_fit(given).transform(given)[hidden], truth[hidden]) < 0.3 * truth.std()


def test_the_autoregression_of_curves_has_the_density_of_its_dense_twin(signals):
    imputer, _, truth = signals
    model = imputer.model_
    surfaces = Surfaces.at_sites(torch.tensor(truth[:3]).mT.flatten(1), model.basis.positions())
    design = model.design(surfaces)
    for fast, dense in zip(
        model._distances(design, slice(0, 1), True), model._plain_distances(design, slice(0, 1)), strict=True
    ):
        assert_close(fast, dense, rtol=0.01, atol=0)


def test_a_faint_difference_in_spectra_is_found_by_the_linear_discriminant():
    rng = np.random.default_rng(0)
    y = np.arange(160) % 4
    nuisance = rng.normal(size=(160, 6)) @ gaussian_filter(rng.normal(size=(6, 80)), (0, 4))
    X = nuisance + 0.01 * gaussian_filter(rng.normal(size=(4, 80)), (0, 4))[y] + 1e-4 * rng.normal(size=(160, 80))
    classifier = SurfaceClassifier().fit(X[:40], y[:40])
    assert classifier.choices_["weights"]["linear discriminant"] > 0.5
    assert classifier.score(X[40:], y[40:]) > 0.95
    classifier.save("model.ckpt")
    loaded = mssr_torch.load("model.ckpt")
    np.testing.assert_allclose(loaded.predict_proba(X), classifier.predict_proba(X), atol=1e-6)
    assert loaded.partial_fit(X[40:80], y[40:80]).score(X[80:], y[80:]) > 0.95


def test_three_samples_of_each_oil_tell_the_mayonnaises_apart(public_data):
    data = np.load(public_data / "curves/mayonnaise.npz")
    X, y, groups = data["X"], data["y"], data["groups"]
    is_shown = np.isin(groups, [np.unique(groups[y == oil])[:3] for oil in np.unique(y)])
    for given in None, groups[is_shown]:
        assert SurfaceClassifier().fit(X[is_shown], y[is_shown], groups=given).score(X[~is_shown], y[~is_shown]) > 0.9
