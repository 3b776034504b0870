"""Which models a job gets, as a table; and that the user hears of it."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from test_series import GIVEN

from mssr_torch import InputError, SurfaceClassifier, SurfaceImputer, SurfaceMixture
from mssr_torch.errors import UnusedInputWarning
from mssr_torch.estimators.plan import plan
from mssr_torch.estimators.profile import Profile
from mssr_torch.training.parameters import Settings


def maps(n, *shape, channels=0, **more):
    sites = math.prod(shape) * max(1, channels)
    sizes = {"n_sites": sites, "n_sites_read": sites, "n_places": math.prod(shape), "n_channels": channels}
    return Profile(n_surfaces=n, n_sampled=n, n_dates_read=n, shape=shape, image_nodes=shape, **sizes | more)


def series(n, *shape, **more):
    return maps(n, *shape, **{"has_times": True, "has_even_steps": True, "time_matters": True} | more)


def stations(n, count, **more):
    return replace(series(n, count, **more), layout="stations", shape=(), image_nodes=(), is_array=False)


def digits(n):
    return maps(n, 16, 16, class_sizes=(n // 2, n - n // 2))


SEA = series(40, 20, 50)
# The data, the task and the settings; the candidates; and what is said to go unused.
TABLE = [
    (maps(100, 16, 16), "impute", {}, "mixture", ""),
    (maps(100, 118, 118), "impute", {}, "mixture", ""),
    (maps(100, 119, 119), "impute", {}, "kernels patterns", ""),
    (maps(100, 119, 119), "impute", {"method": "mixture"}, "mixture", ""),
    (maps(100, 16, 16), "impute", {"method": "gp"}, "kernels patterns", ""),
    (maps(1, 30, 30), "impute", {}, "kernels", ""),
    (maps(1, 9, 9), "impute", {}, "mixture", ""),
    (maps(50, 18, 18, channels=3), "impute", {}, "mixture", ""),
    (maps(50, 19, 19, channels=3), "impute", {}, "kernels patterns", ""),
    (maps(100, 16, 16, n_covariates=1), "impute", {}, "mixture", "covariates"),
    (SEA, "impute", {}, "kernels patterns", ""),
    (series(30, 20, 50), "impute", {}, "kernels patterns mixture", ""),
    (series(30, 20, 50), "impute", {"time": True}, "kernels patterns", ""),
    (series(40, 50, 50), "impute", {}, "kernels dates patterns", ""),
    (series(40, 20, 50, channels=2), "impute", {}, "kernels derivative patterns", ""),
    (series(8, 20, 50), "impute", {}, "kernels", ""),
    (series(8, 5, 5), "impute", {}, "mixture", "times"),
    (series(8, 5, 5), "impute", {"method": "gp"}, "kernels", ""),
    (replace(SEA, time_matters=False), "impute", {}, "mixture", "times"),
    (replace(SEA, time_matters=False), "impute", {"method": "gp"}, "kernels patterns", "times"),
    (SEA, "impute", {"time": False}, "mixture", ""),
    (SEA, "impute", {"method": "mixture"}, "mixture", "times"),
    (SEA, "impute", {"kernel_range": 3.0}, "mixture", "times"),
    (SEA, "impute", {"nodes": np.array([5, 5])}, "mixture", "times"),
    (SEA, "impute", {"bounds": [[0, 60], [0, 60]]}, "mixture", "times"),
    (SEA, "impute", {"covariance": "isotropic"}, "mixture", "times"),
    (SEA, "impute", {"n_components": 2}, "mixture", "times"),
    (SEA, "impute", {"n_components": 1, "noise": 0.1, "tol": 0}, "kernels patterns", ""),
    (SEA, "impute", {"method": "gp", "nodes": 5}, "kernels patterns", "nodes"),
    (SEA, "impute", {"n_init": 3, "features": True}, "kernels patterns", "n_init features"),
    (replace(SEA, class_sizes=(20, 20)), "impute", {}, "kernels patterns", "labels"),
    (replace(SEA, class_sizes=(20, 20)), "impute", {"method": "gp"}, "kernels patterns", "labels"),
    (stations(5000, 36), "impute", {}, "kernels autoregression patterns neighbours decomposition lags", ""),
    (stations(5000, 36, has_even_steps=False), "impute", {}, "kernels patterns neighbours", ""),
    (stations(300, 4000), "impute", {}, "kernels patterns", ""),
    (stations(300, 20_000), "impute", {}, "kernels patterns", ""),
    (replace(stations(300, 20_000), layout="scattered"), "impute", {}, "mixture", "times"),
    (replace(stations(300, 20_000), layout="scattered"), "impute", {"method": "gp"}, "kernels patterns", ""),
    (digits(400), "classify", {}, "mixture features", ""),
    (digits(4), "classify", {}, "mixture features", ""),
    (digits(399), "classify", {"features": True}, "mixture features", ""),
    (digits(400), "classify", {"features": False}, "mixture", ""),
    (replace(digits(40), n_sampled=400), "classify", {}, "mixture features", ""),
    (replace(digits(40), n_sampled=400), "classify", {"features": True}, "mixture features", ""),
    (digits(400), "classify", {"features": False}, "mixture", ""),
    (digits(400), "classify", {"covariance": "isotropic", "noise": 0.1}, "mixture", "noise"),
    (digits(400), "classify", {"criterion": "icl"}, "mixture features", "criterion"),
    (maps(20, 256, dim=1, class_sizes=(10, 10)), "classify", {}, "mixture features", ""),
    (maps(20, 6, 6, 6, dim=3, class_sizes=(10, 10)), "classify", {}, "mixture features", ""),
    (maps(20, 256, dim=1, n_clusters="auto"), "cluster", {}, "mixture features", ""),
    (maps(20, 6, 6, 6, dim=3, n_clusters=3), "cluster", {}, "mixture", ""),
    (maps(300, 1024, dim=1, channels=2, has_own_visits=True), "impute", {}, "mixture", ""),
    (maps(100, 48, dim=1, channels=7), "impute", {}, "autoregression mixture", ""),
    (maps(100, 24, dim=1, channels=30), "impute", {}, "autoregression", ""),
    (maps(100, 48, dim=1, channels=7), "impute", {"method": "mixture"}, "mixture", ""),
    (maps(400, 16, 16, n_clusters=10), "cluster", {}, "mixture features", ""),
    (maps(400, 16, 16), "cluster", {}, "mixture", ""),
    (SEA, "cluster", {}, "mixture", "times"),
]


@pytest.mark.parametrize(("data", "task", "settings", "candidates", "unused"), TABLE)
def test_the_table(data, task, settings, candidates, unused):
    chosen = plan(data, task, Settings(**settings))
    assert list(chosen.candidates) == candidates.split()
    assert chosen.method == ("gp" if {"kernels", "autoregression"} & set(candidates.split()) else "mixture")
    assert chosen.reason and all(chosen.candidates.values())
    assert [note.removeprefix("the ").split()[0] for note in chosen.notes] == unused.split()
    assert chosen.uses_times == (data.has_times and chosen.method == "gp" and "times" not in unused)


@pytest.mark.parametrize(
    ("data", "task", "settings", "cause"),
    [
        (digits(400), "classify", {"method": "gp"}, "does not classify"),
        (maps(100, 16, 16), "impute", {"time": True}, "without times"),
        (SEA, "impute", {"time": True, "nodes": 4}, "with nodes"),
        (SEA, "impute", {"time": True, "method": "mixture"}, "with method=mixture"),
        (replace(stations(50, 500), dim=1, layout="scattered"), "impute", {"method": "gp"}, "no common points"),
        (maps(12, 16, 16, class_sizes=(12,)), "classify", {"features": True}, "features.*two classes"),
        (maps(12, 16, 16), "cluster", {"features": True}, "features.*n_clusters above 1"),
    ],
)
def test_a_demand_that_cannot_be_met_is_refused(data, task, settings, cause):
    with pytest.raises(InputError, match=cause):
        plan(data, task, Settings(**settings))


def test_a_rule_of_size_names_the_setting_that_lifts_it():
    assert "method=gp" in plan(replace(stations(300, 20_000), layout="scattered"), "impute", Settings()).notes[0]


def test_the_estimators_keep_the_reason_and_warn_of_what_goes_unused():
    quick, labels = {"n_components": 1, "effort": "quick"}, np.arange(len(GIVEN)) % 2
    with pytest.warns(UnusedInputWarning, match="times are not used: kernel_range"):
        imputer = SurfaceImputer(kernel_range=3.0, **quick).fit(GIVEN)
    assert (imputer.choices_["method"], imputer.choices_["reason"]) == ("mixture", "kernel_range asks for a mixture")
    with pytest.warns(UnusedInputWarning, match="times are not used"):
        imputer.transform(GIVEN.values, times=range(len(GIVEN)))
    with pytest.warns(UnusedInputWarning, match="labels are not used"):
        imputer = SurfaceImputer(method="gp", **quick).fit(GIVEN, labels)
    assert imputer.choices_["method"] == "gp" and not hasattr(imputer, "classes_")
    for estimator, y in (SurfaceImputer(**quick), labels + 0.5), (SurfaceMixture(**quick), labels):
        with pytest.warns(UnusedInputWarning, match="labels are not used"):
            estimator.fit(GIVEN.values, y)
    with warnings.catch_warnings(action="error", category=UnusedInputWarning):
        assert SurfaceClassifier(**quick).fit(GIVEN.values, labels).choices_["method"] == "mixture"


def test_the_command_prints_the_method_and_its_reason(mssr):
    GIVEN.to_netcdf("maps.nc")
    status, printed = mssr("task=impute", "data=file", "data.path=maps.nc", "model.nodes=4", "model.n_components=1")
    assert (status, printed.err) == (0, "")
    assert "Note: the times are not used: nodes asks for a mixture; model.method=gp uses them" in printed.out
    rows = [line.split(maxsplit=1) for line in printed.out.splitlines()]
    assert ["method", "mixture"] in rows and ["reason", "nodes asks for a mixture"] in rows
