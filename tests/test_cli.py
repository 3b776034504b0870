import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from simulate import families
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mssr_torch import Surfaces, load

ROOT = Path(__file__).parents[1]
X, COMPLETE, LABELS = families()
FILE = ("data=file", "data.path=in.npz")


@pytest.fixture(autouse=True)
def input_file(tmp_path):
    np.savez(tmp_path / "in.npz", images=X, labels=LABELS)


def test_the_default_command(mssr):
    status, printed = mssr()
    folder = Path(re.search(r"Output in (.*) \(", printed.out)[1])
    assert (status, printed.err) == (0, "")
    assert float(re.search(r"test_error +(\S+)", printed.out)[1]) < 0.03
    assert {"model.ckpt", "metrics.json", "config.yaml", "report.html", "predictions.csv"} < {
        p.name for p in folder.iterdir()
    }


@pytest.mark.parametrize("model", ["paper", "learned"])
@pytest.mark.parametrize(
    ("task", "result", "metric", "best"),
    [
        ("classify", "predictions.csv", "test_error", 0),
        ("cluster", "clusters.csv", "ari", 1),
        ("impute", "filled.npz", "mse_missing", 0),
    ],
)
def test_predict_repeats_the_training_run(succeed, model, task, result, metric, best):
    hidden = ["missing.train=0.2", "data.test_path=in.npz"] * (task == "classify")
    sizes = ["model.nodes=[8,6]", "model.n_components=3"] * (model == "paper")
    metrics = succeed("fit", f"task={task}", f"model={model}", *FILE, *sizes, *hidden)
    assert metrics[metric] == pytest.approx(best, abs=0.15)
    succeed("again", "task=predict", "checkpoint=fit/model.ckpt", *FILE)
    if task == "impute":
        np.testing.assert_array_equal(np.load("fit/filled.npz")["images"], np.load("again/filled.npz")["images"])
    else:
        assert Path("fit", result).read_text() == Path("again", result).read_text()


def test_tensorboard_and_figures(succeed):
    succeed("out", "model=paper", *FILE, "missing.test=0.5", "missing.pattern=blocks")
    tags = EventAccumulator("out/tensorboard").Reload().Tags()
    wanted = {"em/log_likelihood", "em/noise_variance", "em_weight/0", "em_effect_variance/0", "criterion/class 0: BIC"}
    assert wanted | {"result/test_error"} < set(tags["scalars"])
    figures = {
        "component_means",
        "recovery",
        "confusion_matrix",
        "figure1_basis_function",
        "figure3_recovery",
        "figure5_families",
    }
    shown = {Path(tag).name for tag in tags["images"] if tag.startswith("figures/")}
    assert figures < shown == {path.stem for path in Path("out/figures").iterdir()}
    assert "em/components" in tags["images"]


def test_multirun_gives_each_job_a_folder(mssr):
    assert mssr("-m", "task=compress", *FILE, "basis=grid,bspline", "output_dir=sweep")[0] == 0
    assert [load(f"sweep/{job}/model.ckpt").basis.kind for job in (0, 1)] == ["grid", "bspline"]
    assert Path("sweep/1/figures/figure2_compression.png").exists()


@pytest.mark.parametrize(
    ("shape", "basis"), [((48,), "bspline"), ((3, 4, 4), "grid"), ((3, 4, 4), "mesh"), ((6, 8), "mesh")]
)
def test_curves_volumes_and_meshes(succeed, shape, basis):
    np.savez("other.npz", images=X.reshape(60, *shape))
    metrics = succeed(
        "out", "task=impute", "data=file", "data.path=other.npz", f"basis={basis}", f"data.image_shape={list(shape)}"
    )
    assert metrics["mse_missing"] < 0.2 * metrics["mse_missing_mean_fill"]


def test_stations_on_a_grid_with_the_users_text_escaped(succeed):
    surfaces, name = Surfaces.from_images(X), "données (1), <b>.csv"
    places = surfaces.sites.numpy() + np.random.default_rng(0).normal(0, 0.05, (48, 2))
    table = pd.DataFrame(places[surfaces.site], columns=["Länge", "lat"])
    table.assign(day=[f"<script>$x_{j:02}^$" for j in surfaces.index], level=surfaces.values.numpy()).to_csv(
        name, index=False
    )
    data = "data=file", f"data.path={name}"
    succeed(
        "out", "task=impute", *data, "data.id=day", "data.coords=[Länge,lat]", "data.value=level", "task.grid=[5,4]"
    )
    assert (len(pd.read_csv("out/filled.csv")), len(pd.read_csv("out/grid.csv"))) == (60 * 48, 60 * 20)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert not re.search(r"<script|<b>|(src|href)=\"(?!data:)", page)
    succeed("again", "task=predict", "checkpoint=out/model.ckpt", *data)  # the model remembers the columns
    assert Path("again/filled.csv").read_bytes() == Path("out/filled.csv").read_bytes()


def test_predict_at_another_resolution(succeed, mssr):
    succeed("fit", "model=paper", *FILE)
    for j, image in enumerate(COMPLETE[:6]):
        Path(f"large/{LABELS[j]}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(image.astype(np.float32)).resize((16, 12), Image.Resampling.BILINEAR).save(
            f"large/{LABELS[j]}/{j}.tif"
        )
    predict = "task=predict", "checkpoint=fit/model.ckpt", "data=file"
    assert succeed("again", *predict, "data.path=large")["test_error"] == 0
    np.save("turned.npy", X.transpose(0, 2, 1))
    assert "shape (8, 6)" in mssr(*predict, "data.path=turned.npy")[1].err


def test_next_months_finer_maps(succeed):
    maps = xr.DataArray(
        COMPLETE, {"time": np.arange(60), "lat": np.arange(6.0)[::-1], "lon": np.arange(8.0)}, name="sst"
    )
    maps.where(~np.isnan(X)).to_netcdf("old.nc")
    fine = maps[:3].interp(lat=np.linspace(0, 5, 11), lon=np.linspace(0, 7, 15))
    fine.where(np.random.default_rng(0).random(fine.shape) < 0.5).to_netcdf("new.nc")
    succeed("fit", "task=impute", "data=file", "data.path=old.nc", "task.holdout=0")
    succeed("again", "task=predict", "checkpoint=fit/model.ckpt", "data=file", "data.path=new.nc", "data.mask=none")
    np.testing.assert_allclose(xr.load_dataset("again/filled.nc").sst, fine, atol=0.5)


@pytest.mark.parametrize(
    ("argument", "accepts"),
    [
        ("task=classfy", "classify, cluster"),
        ("model=best", "learned, paper"),
        ("missing.train=1.5", "from 0"),
        ("missing.pattern=fog", "random, blocks, clouds"),
        ("model.n_components=0", "whole number from 1"),
        ("model.nodes=[4,4,4]", "2 numbers"),
        ("model.criterion=aic", "bic, icl"),
        ("trainer.memory_budget=lots", "500MB"),
        ("trainer.devices=many", "whole number"),
        ("seed=x", "whole number"),
        ("model.n_component=3", "model.n_components"),
        ("task.n_clusters=3", "task=cluster"),
        ("data.path=in.npz", "data=file"),
        ("checkpoint=in.npz", "task=predict"),
    ],
)
def test_a_wrong_value_gets_one_line(mssr, tmp_path, argument, accepts):
    status, printed = mssr(argument, "output_dir=out")
    assert (status, printed.err.count("\n")) == (1, 1)
    assert argument.split("=")[0] in printed.err
    assert accepts in printed.err
    assert not (tmp_path / "out").exists()


def test_an_input_is_never_overwritten(mssr):
    before = Path(shutil.copy("in.npz", "filled.npz")).read_bytes()
    assert "would write over" in mssr("task=impute", "data=file", "data.path=filled.npz", "output_dir=.")[1].err
    assert Path("filled.npz").read_bytes() == before


def test_help_works_and_no_broken_python_is_claimed(mssr):
    status, printed = mssr("--help")
    assert status == 0
    assert "task: classify, cluster, compress, forecast, impute, inspect, predict" in printed.out
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"].endswith("<3.14")


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_install_runs_from_an_empty_folder(tmp_path, origin):
    pip, offline = [sys.executable, "-m", "pip", "-q"], ["--no-deps", "--no-build-isolation", "--no-index"]
    if origin == "wheel":
        subprocess.run([*pip, "wheel", *offline, "-w", tmp_path, ROOT], check=True)
    elif not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    package = next(tmp_path.glob("*.whl")) if origin == "wheel" else f"git+{ROOT.as_uri()}"
    subprocess.run([*pip, "install", *offline, "--target", tmp_path / "site", package], check=True)
    (tmp_path / "empty").mkdir()
    command, environment = (
        [tmp_path / "site/bin/mssr", "task=classify", "model=paper"],
        os.environ | {"PYTHONPATH": str(tmp_path / "site")},
    )
    ended = subprocess.run(command, cwd=tmp_path / "empty", env=environment, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "test_error" in ended.stdout
    assert (tmp_path / "site/mssr_torch/py.typed").exists()
    assert (tmp_path / "site/mssr_torch/configs/task/classify.yaml").exists()
