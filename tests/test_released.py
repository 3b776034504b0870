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

RELEASED = Path(__file__).parent / "released"
CLOSE = {"rtol": 1e-4, "atol": 1e-5}
INPUTS = {"maps": "maps.nc", "compress": "maps.nc", "stations": "stations.csv", "colour": "colour"}


def stored(pattern):
    paths = sorted(RELEASED.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=[f"{path.parent.name}/{path.name}" for path in paths])


@stored("[!c]*.ckpt")
def test_a_checkpoint_gives_its_stored_result(path, tmp_path):
    case, estimator = np.load(path.with_suffix(".npz")), mssr_torch.load(path)
    estimator.save(tmp_path / "again.ckpt")
    for model in (estimator, mssr_torch.load(tmp_path / "again.ckpt")):
        np.testing.assert_allclose(getattr(model, str(case["method"]))(case["X"]), case["expected"], **CLOSE)


@stored("series/*.ckpt")
def test_the_checkpoint_of_a_series_gives_its_stored_result(path, tmp_path):
    case, imputer = np.load(path.with_suffix(".npz")), mssr_torch.load(path)
    assert imputer.choices_["method"] == "gp"
    imputer.save(tmp_path / "again.ckpt")
    assert torch.load(tmp_path / "again.ckpt", weights_only=True)["format_version"] == 3
    for model in (imputer, mssr_torch.load(tmp_path / "again.ckpt")):
        error = model.transform(case["X"], times=case["times"]) - case["expected"]
        assert np.sqrt(np.nanmean(error**2)) < 0.01 * np.nanstd(case["expected"])


@stored("lightning/*.ckpt")
def test_a_trainers_checkpoint_gives_its_stored_result(path):
    case, model = np.load(path.with_suffix(".npz")), mssr_torch.EMModule.load_from_checkpoint(path).model
    np.testing.assert_allclose(model.log_prob(mssr_torch.Surfaces.from_images(case["X"])), case["expected"], **CLOSE)


@stored("command_*.expected.*")
def test_the_command_gives_its_stored_result(path, succeed):
    name = path.name.split(".")[0]
    data = path.parent / INPUTS[name.removeprefix("command_")]
    succeed("out", "task=predict", f"checkpoint={path.with_name(name)}.ckpt", "data=file", f"data.path={data}")
    (result,) = Path("out").glob(f"*{path.suffix}")
    if path.suffix == ".csv":
        pd.testing.assert_frame_equal(pd.read_csv(result), pd.read_csv(path), **CLOSE)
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
        assert not [key for key in keys if OmegaConf.select(section, key, default="absent") == "absent"], file
