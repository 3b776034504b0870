"""Every model's posterior answers alike, at any points and times, and knows a new place from a station."""

from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.spatial.distance import cdist
from torch.testing import assert_close

import mssr_torch
from mssr_torch import InputError, NodalBasisLayer, SpaceTimeGP, SurfaceImputer, Surfaces
from mssr_torch.kernels import Coordinates, Matern
from mssr_torch.models import Posterior
from mssr_torch.models.series.fit.selection import HoldOut

Z_90 = 1.6449
# The dates, the settings, and the covariance that they lead to.
METHODS = {
    "mixture": (120, {"method": "mixture", "time": False, "effort": "quick"}, "dense"),
    "paper": (120, {"covariance": "isotropic", "n_components": 1, "time": False}, "isotropic"),
    "gp": (120, {"method": "gp", "effort": "quick"}, "terms"),
    "autoregression": (500, {"method": "gp", "effort": "quick"}, "autoregression"),
}


def simulate(n, seed, n_stations=50, n_new=150):
    """Readings at stations, with gaps; and other places with their true readings. Each place has a level of its own."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (n_stations + n_new, 2))
    r = cdist(places, places) / 15
    root = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-9 * np.eye(len(r)))
    field = rng.normal(size=(n, len(r))) @ root.T
    for t in range(1, n):
        field[t] = 0.8 * field[t - 1] + 0.6 * field[t]
    values = 10 + field + 0.4 * root @ rng.normal(size=len(r)) + 0.15 * rng.normal(size=field.shape)
    given = np.where(rng.random((n, n_stations)) < 0.2, np.nan, values[:, :n_stations])
    x, y = places[:n_stations].T
    where = {"time": pd.date_range("2021-01-01", periods=n), "x": ("station", x), "y": ("station", y)}
    return xr.DataArray(given, where, ("time", "station")), places[n_stations:], values[:, n_stations:]


def _alone(method, weigh=HoldOut.weigh):
    """The field is drawn from a kernel, so the autoregression is tested only if nothing stands beside it."""
    return lambda self, candidates: weigh(self, candidates[:1] if method == "autoregression" else candidates)


@cache
def fitted(method, seed=0):
    n, settings, covariance = METHODS[method]
    given, new, truth = simulate(n, seed)
    with mock.patch.object(HoldOut, "weigh", _alone(method)):
        imputer = SurfaceImputer(**settings).fit(given)
    assert imputer.choices_["covariance"] == covariance
    return imputer, given, new, truth


def conditioned(method, n=20):
    imputer, given, new, _ = fitted(method)
    sites = torch.tensor(np.c_[given.x, given.y])
    surfaces = Surfaces.at_sites(torch.tensor(given.values[:n]), sites)
    return imputer.model_, surfaces, given.time.values[:n], torch.cat([sites[:3], torch.tensor(new[:3])])


@pytest.mark.parametrize("method", METHODS)
def test_intervals_at_withheld_stations_cover_what_they_claim(method):
    imputer, given, new, truth = fitted(method)
    mean, std = imputer.predict_at(given, new, return_std=True)
    assert 0.86 <= np.mean(np.abs(mean - truth) <= Z_90 * std) <= 0.94
    imputer.save("model.ckpt")
    np.testing.assert_allclose(mssr_torch.load("model.ckpt").predict_at(given, new, return_std=True), (mean, std), 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_draws_have_the_stated_moments(method):
    model, surfaces, times, points = conditioned(method, 6)
    posterior = model.condition(surfaces, times)
    assert isinstance(posterior, Posterior)
    mean, std = posterior.mean(points), posterior.std(points)
    draws = posterior.sample(points, n_draws=150, generator=torch.Generator().manual_seed(0))
    assert draws.shape == (150, 6, 6)
    scores = (draws - mean) / std
    assert scores.mean(0).abs().max() < 0.35
    assert 0.8 < scores[..., :3].std() < 1.1 and 0.8 < scores[..., 3:].std() < 1.1
    assert (posterior.std(points, noise=False) < std).all()


@pytest.mark.parametrize("method", METHODS)
def test_doubt_grows_away_from_the_stations_and_from_the_dates(method):
    model, surfaces, times, points = conditioned(method)
    posterior = model.condition(surfaces, times)
    outside = posterior.std([[110.0, 50.0], [400.0, 50.0]]).mean(0)
    assert posterior.std(points[:3]).mean() < outside[0] < outside[1]

    asked = [times[5], times[-1] + np.timedelta64(1, "D"), times[-1] + np.timedelta64(30, "D")]
    std = posterior.std(points[:3], times=asked).mean(1)
    assert_close(posterior.mean(points, times=asked)[0], posterior.mean(points)[5], atol=0.02, rtol=0)
    assert std[0] < std[1] and (std[1] < std[2] if model.relates_dates else std[1] == std[2])
    assert posterior.sample(points, 2, times=asked).shape == (2, 3, 6)
    with pytest.raises(InputError, match="own times"):
        model.condition(surfaces).mean(points, times=asked)
    with pytest.raises(InputError, match="point 0"):
        posterior.mean([[np.nan, 1.0]])


def test_a_forecast_follows_a_station_whose_level_has_moved():
    imputer, given, _, _ = fitted("autoregression")
    moved = given + 2 * (np.arange(len(given)) >= 200)[:, None] * (np.arange(given.shape[1]) == 0)
    imputer.save("model.ckpt")
    change = mssr_torch.load("model.ckpt").forecast(moved, 20) - imputer.forecast(given, 20)
    assert 1.2 < change[-1, 0] < 2
    assert np.abs(change[-1, 1:]).max() < 0.2


@pytest.mark.parametrize("method", ["gp", "autoregression"])
def test_the_model_of_a_series_answers_as_any_model_does(method):
    model, surfaces, _, points = conditioned(method, 4)
    points = points[:3]
    mean, std = model.predict_with_std(surfaces, points)
    effects = model.basis(points).to(mean) @ model.random_effects(surfaces)[:, 0].T
    assert_close(model.mean_surfaces(points) + effects.T, mean, atol=1e-3, rtol=0)
    assert_close(model.predict(surfaces, points), mean)
    assert model.log_prob(surfaces).isfinite().all()
    assert ((model.sample_posterior(surfaces, points) - mean).abs() < 6 * std).all()
    assert 0.7 < model.sample(500, points).std(0).mean() < 1.6


@torch.no_grad()
def test_a_gaussian_process_gives_the_dense_conditional_between_its_dates():
    torch.manual_seed(0)
    kernel = Matern(2, 2.0) * Matern(1, 2.0, "time") + 0.2 * Matern(2, 5.0)
    model = SpaceTimeGP(NodalBasisLayer((5, 4), ((1, 5), (1, 4))), kernel).double()
    images = torch.randn(4, 4, 5).double().masked_fill(torch.rand(4, 4, 5) < 0.4, torch.nan)
    surfaces, times = Surfaces.from_images(images), torch.tensor([3.0, 0, 1, 2]).double()
    model.start_from(surfaces, times)
    points = surfaces.sites.double()

    read = Coordinates(surfaces.points.flip(1).double(), times[surfaces.index, None])
    asked = Coordinates(points.flip(1), torch.full((len(points), 1), 1.5).double())
    gain = kernel.matrix(asked, read) @ torch.linalg.inv(kernel.matrix(read) + model.noise * torch.eye(len(read)))
    expected = model.mean_surfaces(points) + gain @ (surfaces.values - model.mean_surfaces(surfaces.points)[0])
    variance = kernel.matrix(asked).diagonal() - (gain * kernel.matrix(asked, read)).sum(1) + model.noise
    posterior = model.condition(surfaces, times)
    assert_close(posterior.mean(points, times=[1.5]), expected, atol=0.02, rtol=0)
    ratio = posterior.std(points, times=[1.5]) / (variance.sqrt() * model.scale)
    assert ratio.min() > 0.999 and ratio.max() < 1.25
