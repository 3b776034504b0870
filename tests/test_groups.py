"""Samples that give each other's labels away are held out together, and labels mean what the user meant."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.ndimage import gaussian_filter

import mssr_torch
from mssr_torch import InputError, SurfaceClassifier, SurfaceMixture
from mssr_torch.inputs.groups import patches
from mssr_torch.models.markov import Links, MarkovPrior
from mssr_torch.selection.holdout import deal_folds, draw_groups

QUICK = "data=file", "model.effort=quick"


def smooth(rng, shape, sigma):
    field = gaussian_filter(rng.normal(size=shape), sigma, mode="wrap")
    return field / field.std()


def dated(values, name="v"):
    n, height, width = values.shape
    where = {"time": pd.date_range("2022", periods=n), "lat": 50 - np.arange(height) / 9, "lon": np.arange(width) / 9}
    return xr.DataArray(values, where, name=name)


@pytest.mark.parametrize(("column", "more"), [("patient", []), ("flask", ["data.groups=flask"])])
def test_a_diagnosis_by_coin_toss_scores_as_one(succeed, column, more):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(smooth(rng, (40, 20), (0, 2)).repeat(4, 0) + 0.05 * rng.normal(size=(160, 20)))
    table = table.add_prefix("t").assign(id=range(160), label=rng.permutation(["a", "b"] * 20).repeat(4))
    table.assign(**{column: [f"p{k // 4}" for k in range(160)]}).to_csv("a.csv", index=False)
    assert succeed("out", "task=classify", "data.path=a.csv", *QUICK, *more)["test_error"] > 0.2
    assert mssr_torch.load("out/model.ckpt").n_seen_ == 160


def test_spells_of_one_label_are_held_out_whole(succeed):
    rng = np.random.default_rng(0)
    dated(smooth(rng, (400, 4, 4), (4, 1, 1))).to_netcdf("a.nc")
    np.save("y.npy", rng.permutation([0, 1] * 10).repeat(20))
    told = succeed("out", "task=classify", "data.path=a.nc", "data.labels=y.npy", *QUICK)
    leaked = succeed("leak", "task=classify", "data.path=a.nc", "data.labels=y.npy", "data.groups=none", *QUICK)
    assert told["test_error"] > 0.2 and told["test_error"] > 2 * leaked["test_error"]


@pytest.mark.parametrize("more", [[], ["data.groups=field"]])
def test_fields_are_held_out_whole(succeed, more):
    rng = np.random.default_rng(0)
    field = np.arange(49).reshape(7, 7).repeat(3, 0).repeat(3, 1)
    data = dated(smooth(rng, (10, 49), (1, 0))[:, field] + 0.05 * rng.normal(size=(10, 21, 21))).to_dataset()
    data["crop"] = ("lat", "lon"), rng.integers(1, 4, 49)[field]
    data["field"] = ("lat", "lon"), field
    data.to_netcdf("a.nc")
    keys = "data.path=a.nc", "data.samples=places", "data.variable=v", "data.label=crop"
    assert succeed("out", "task=classify", *keys, *QUICK, *more)["test_error"] > 0.3
    areas = pd.read_csv("out/areas.csv")
    assert areas.share.sum() == pytest.approx(1)
    assert ((areas.share_lower <= areas.share) & (areas.share <= areas.share_upper)).all()


@pytest.mark.parametrize("seed", range(5))
def test_no_hold_out_parts_a_group_or_takes_a_whole_class(seed):
    generator = torch.Generator().manual_seed(seed)
    groups = torch.randint(30, (200,), generator=generator)
    labels = groups % 3
    held = draw_groups(labels, groups, 50, generator)
    assert held.any() and not torch.isin(groups[held], groups[~held]).any()
    assert labels[~held].unique().tolist() == [0, 1, 2]
    folds = deal_folds(labels, groups, 4, generator)
    assert all(len(folds[groups == group].unique()) == 1 for group in groups.unique())


def test_patches_are_neighbours_with_one_label():
    labels = np.array([0, 0, 1, 1, 0, 0, 1, 1, 0, 0])
    found = patches(np.arange(10.0)[:, None], labels)
    assert pd.factorize(found)[0].tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]


def test_minus_one_is_asked_about_and_then_means_what_was_said():
    y = np.tile([-1, 0, 1], 15)
    X = y[:, None] * np.linspace(-1, 1, 10) + 0.1 * np.random.default_rng(0).normal(size=(45, 10))
    with pytest.raises(InputError, match=r"unlabelled=-1 .* unlabelled=None"):
        SurfaceClassifier().fit(X, y)
    assert SurfaceClassifier(unlabelled=None, effort="quick").fit(X, y).predict(X).tolist() == y.tolist()
    for labels, marker in (y, -1), (np.where(y < 0, np.nan, y), "auto"):
        assert SurfaceClassifier(unlabelled=marker, effort="quick").fit(X, labels).classes_.tolist() == [0, 1]


def test_smoothing_keeps_the_share_of_a_rare_class():
    rare = 0.3 * torch.rand(400, generator=torch.Generator().manual_seed(0)) ** 2
    links = Links(torch.stack([torch.arange(399), torch.arange(1, 400)]), torch.ones(399))
    smoothed = MarkovPrior(0.6).posterior(torch.stack([1 - rare, rare], 1), links)
    assert float(smoothed[:, 1].mean()) == pytest.approx(float(rare.mean()), rel=0.02)


def test_dated_surfaces_are_clustered_into_regimes_that_last():
    rng = np.random.default_rng(0)
    state = np.tile([0, 1], 4).repeat(20)
    maps = smooth(rng, (2, 5, 5), (0, 1, 1))[state] + rng.normal(size=(160, 5, 5))
    mixture = SurfaceMixture(2, effort="quick").fit(dated(np.where(rng.random(maps.shape) < 0.8, np.nan, maps)))
    assert mixture.persistence_.min() > 8
