"""What each release stored and offered still works. ``released/`` holds one folder a released commit."""

import inspect
import json
from pathlib import Path

import hydra
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from omegaconf import OmegaConf

import mssr_torch
from mssr_torch.cli import config_folder
from mssr_torch.models.series.conjugate import TOLERANCE

RELEASED = Path(__file__).parent / "released"
CLOSE = {"rtol": 1e-4, "atol": 1e-5}
# The changelog has an upgrade step for each.
REMOVED = {"slopes", "DiscriminantSSR.calibration", "SpaceTimeGP.responsibilities", "SpaceTimeGP.select"}
REMOVED |= {"SpaceTimeGP.condition.responsibilities"}
INPUTS = {"maps": "maps.nc", "compress": "maps.nc", "stations": "stations.csv", "colour": "colour"}


def stored(pattern, but=()):
    paths = sorted(path for path in RELEASED.glob(f"*/{pattern}") if not path.name.startswith(but))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=[str(path.relative_to(RELEASED)) for path in paths])


def rounding(estimator):
    """How far, as a share of its size, a result that was solved in float32 may differ between processors."""
    model = estimator.model_
    if model.kind != "mixture":
        return TOLERANCE  # at which its iterations stop
    largest = max(float(torch.linalg.matrix_norm(model.covariance_matrix(i), 2)) for i in range(model.n_components))
    condition = 1 + largest / float(model.noise_variance.min())
    return torch.finfo(torch.float32).eps * condition**0.5  # that of the Cholesky factor


@stored("*.npz", but="command_")
def test_a_checkpoint_gives_its_stored_result(path, tmp_path):
    case, estimator = np.load(path), mssr_torch.load(path.with_suffix(".ckpt"))
    estimator.save(tmp_path / "again.ckpt")
    atol = max(CLOSE["atol"], rounding(estimator) * np.nanmax(np.abs(case["expected"])))
    for model in (estimator, mssr_torch.load(tmp_path / "again.ckpt")):
        found = getattr(model, str(case["method"]))(case["X"])
        np.testing.assert_allclose(found, case["expected"], CLOSE["rtol"], atol)


@stored("*.npz", but=("command_", "place_"))
def test_the_predictor_of_a_checkpoint_gives_its_stored_result(path):
    case, estimator = np.load(path), mssr_torch.load(path.with_suffix(".ckpt"))
    kind = mssr_torch.GPModule if estimator.model_.kind == "gp" else mssr_torch.EMModule
    found = kind.load_from_checkpoint(path.with_suffix(".ckpt"))(torch.tensor(case["X"]))
    np.testing.assert_allclose(found, getattr(estimator, str(case["method"]))(case["X"]), **CLOSE)


@stored("series/*.ckpt")
def test_the_checkpoint_of_a_series_gives_its_stored_result(path, tmp_path):
    case, imputer = np.load(path.with_suffix(".npz")), mssr_torch.load(path)
    assert imputer.choices_["method"] == "gp"
    imputer.save(tmp_path / "again.ckpt")
    assert torch.load(tmp_path / "again.ckpt", weights_only=True)["format_version"] == 4
    for model in (imputer, mssr_torch.load(tmp_path / "again.ckpt")):
        error = model.quantile(case["X"], 0.5, times=case["times"]) - case["expected"]  # its fills were medians
        assert np.sqrt(np.nanmean(error**2)) < 0.01 * np.nanstd(case["expected"])


@stored("lightning/*.ckpt")
def test_a_trainers_checkpoint_gives_its_stored_result(path):
    case, model = np.load(path.with_suffix(".npz")), mssr_torch.EMModule.load_from_checkpoint(path).model
    np.testing.assert_allclose(model.log_prob(mssr_torch.Surfaces.from_images(case["X"])), case["expected"], **CLOSE)
    scores = mssr_torch.load(path).score_samples(case["X"])
    np.testing.assert_allclose(scores, case["expected"], **CLOSE)


@stored("command_*.expected.*")
def test_the_command_gives_its_stored_result(path, succeed):
    name = path.name.split(".")[0]
    data = path.parent / INPUTS[name.removeprefix("command_")]
    succeed("out", "task=predict", f"checkpoint={path.with_name(name)}.ckpt", "data=file", f"data.path={data}")
    (result,) = Path("out").glob(f"*{path.suffix}")
    if path.suffix == ".csv":
        expected = pd.read_csv(path)
        is_iterated = mssr_torch.load(path.with_name(f"{name}.ckpt")).model_.kind == "gp"
        atol = TOLERANCE * np.ptp(expected["pm"]) if is_iterated else CLOSE["atol"]
        found = pd.read_csv(result)
        if "pm" in found:  # the stored rows were sorted
            found, expected = (own.sort_values(list(own)[:3], ignore_index=True) for own in (found, expected))
        pd.testing.assert_frame_equal(found, expected, rtol=CLOSE["rtol"], atol=atol)
    elif path.suffix == ".nc":
        expected = xr.load_dataset(path)
        xr.testing.assert_allclose(xr.load_dataset(result)[list(expected)], expected, **CLOSE)
    else:
        for key in ("coefficients", "nodes"):
            np.testing.assert_allclose(np.load(result)[key], np.load(path)[key], **CLOSE)
        np.testing.assert_array_equal(np.load(result)["ids"], np.load(path)["ids"])


@stored("interface.json")
def test_names_and_arguments(path):
    for name, methods in json.loads(path.read_text())["python"].items():
        owner = getattr(mssr_torch, name)
        for method, arguments in methods.items():
            if f"{name}.{method}" in REMOVED:
                continue
            arguments = [key for key in arguments if not {key, f"{name}.{method}.{key}"} & REMOVED]
            now = inspect.signature(getattr(owner, method) if method else owner).parameters
            assert set(arguments) <= set(now), (name, method)
            positional = [key for key, p in now.items() if p.kind == p.POSITIONAL_OR_KEYWORD and key in arguments]
            assert positional == arguments[: len(positional)] == list(now)[: len(positional)], (name, method)
            added = [p for key, p in now.items() if key not in arguments and p.kind != p.VAR_KEYWORD]
            assert all(p.default is not p.empty for p in added), (name, method)


@stored("interface.json")
def test_config_keys(path):
    for file, keys in json.loads(path.read_text())["configs"].items():
        group, _, option = file.removesuffix(".yaml").rpartition("/")
        with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
            config = hydra.compose("config", [f"{group}={option}"] * bool(group))
        section = config[group] if group else config
        assert not [
            key
            for key in keys
            if key.split(".")[-1] not in REMOVED and OmegaConf.select(section, key, default="absent") == "absent"
        ], file
