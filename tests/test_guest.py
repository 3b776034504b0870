"""Inside someone else's program."""

import logging
import os
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import threadpoolctl
import torch
from lightning.pytorch import Callback, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from simulate import families
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from torch.testing import assert_close

from mssr_torch import EMModule, InputError, SplineRegression, SurfaceImputer, SurfaceMixture, Surfaces, load
from mssr_torch.numerics import threads

X, COMPLETE, LABELS = families(66)
QUICK = {"kernel_range": 1.0, "noise": 0.05, "shrinkage": 10, "n_components": 1}


def test_a_pipelines_whole_number_target_is_not_classes():
    flat, ages = X.reshape(66, -1), 18 + np.arange(66) % 22
    pipeline = make_pipeline(SurfaceImputer(image_shape=(6, 8), **QUICK), Ridge())
    assert not hasattr(pipeline.fit(flat, ages)[0], "classes_")
    assert pipeline.fit(flat, LABELS)[0].classes_.tolist() == [0, 1, 2]


def test_pandas_output():
    frame = pd.DataFrame(X.reshape(66, -1), index=np.arange(66) + 100).add_prefix("p")
    wanted = SurfaceImputer(**QUICK).fit_transform(X).reshape(66, -1)
    filled = SurfaceImputer(image_shape=(6, 8), **QUICK).set_output(transform="pandas").fit_transform(frame)
    pd.testing.assert_frame_equal(filled, pd.DataFrame(wanted, frame.index, frame.columns))
    imputer = SurfaceImputer(**QUICK).set_output(transform="pandas")
    np.testing.assert_array_equal(imputer.fit_transform(X).to_numpy(), wanted)
    assert [part.shape for part in imputer.transform(X, return_std=True)] == [(66, 48)] * 2
    surfaces = Surfaces.from_images(X)
    table = pd.DataFrame(surfaces.points.numpy(), columns=["x", "y"]).assign(id=surfaces.index.numpy())
    imputer.set_params(columns={"id": "id", "coords": ["x", "y"], "value": "v"})
    assert imputer.fit_transform(table.assign(v=surfaces.values.numpy())).shape == (66 * 48, 4)
    with sklearn.config_context(transform_output="pandas"):
        assert len(set(SurfaceMixture(2, **QUICK | {"n_components": 4}).fit_predict(families(200)[0]))) == 2


@pytest.mark.parametrize("mode", [lambda: torch.autocast("cpu"), torch.inference_mode], ids=["autocast", "inference"])
def test_torchs_modes_change_nothing(covariance, mode):
    images = X.astype(np.float32)

    def results():
        imputer = SurfaceImputer(covariance=covariance, n_components=2).fit(images)
        model, surfaces = imputer.model_, Surfaces.from_images(images)
        drawn = model.sample_posterior(surfaces, surfaces.sites, generator=torch.Generator().manual_seed(0))
        by_modules = model.log_prob(surfaces), model.random_effects(surfaces), SplineRegression(model.basis)(surfaces)
        return imputer.transform(images, return_std=True), imputer.outlier_score(images), drawn, by_modules

    with mode():
        inside = results()
    assert_close(inside, results(), atol=0, rtol=0)


def test_two_processes_from_a_notebook(monkeypatch):
    monkeypatch.setattr("lightning.pytorch.trainer.connectors.accelerator_connector._IS_INTERACTIVE", True)
    watching = [EarlyStopping("log_likelihood", mode="max", min_delta=1e9, patience=2), ModelCheckpoint("saved")]
    fit = SurfaceMixture(covariance="isotropic", n_components=3, tol=0, devices=2, callbacks=watching).fit(X)
    assert fit.n_iter_ == 3
    assert EMModule.load_from_checkpoint(watching[1].best_model_path).model.n_components == 3


def test_the_callers_random_streams_go_on():
    def draws():
        return random.random(), np.random.rand(), float(torch.rand(()))

    seed_everything(1, verbose=False)
    wanted = draws(), draws()
    seed_everything(1, verbose=False)
    first = draws()
    SurfaceMixture(3).fit(X)
    assert (first, draws()) == wanted
    assert os.environ["PL_GLOBAL_SEED"] == "1"


def test_the_users_slurm_checkpoint_is_ignored(monkeypatch):
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "train", "SLURM_JOB_ID": "7"}.items():
        monkeypatch.setenv(name, value)
    torch.save({"state_dict": {"weight": torch.ones(1)}}, "hpc_ckpt_1.ckpt")
    assert SurfaceMixture(3).fit(X).converged_
    assert os.listdir() == ["hpc_ckpt_1.ckpt"]


def test_lightnings_own_callbacks_and_loggers(capsys):
    stop, save = EarlyStopping("log_likelihood", mode="max", min_delta=1e9, patience=4), ModelCheckpoint("saved")
    with warnings.catch_warnings(action="error"):
        fit = SurfaceMixture(n_components=3, n_init=2, tol=0, callbacks=[stop, save, TQDMProgressBar()])
        fit.set_params(logger=CSVLogger("logs")).fit(X).save("model.ckpt")
    assert fit.n_iter_ == load("model.ckpt").n_iter_ == 5
    assert "log_likelihood" in capsys.readouterr().out
    assert EMModule.load_from_checkpoint(save.best_model_path).model.n_components == 3
    assert len(pd.read_csv("logs/lightning_logs/version_0/metrics.csv").log_likelihood) == 5  # of the best start
    with pytest.raises(InputError, match="monitor log_likelihood"):
        SurfaceMixture(callbacks=[EarlyStopping("val_loss")]).fit(X)


def settings_of_the_process():
    levels = [logging.getLogger(name).level for name in ("lightning.pytorch", "lightning.fabric")]
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    with ThreadPoolExecutor(1) as fresh:
        counts = torch.get_num_threads(), fresh.submit(torch.get_num_threads).result()
    return levels, pools, counts, list(warnings.filters), dict(os.environ)


def test_fits_in_threads_borrow_the_settings_and_give_them_back(request):
    class Inside(Callback):
        def on_train_start(self, trainer, module):
            during.add((torch.get_num_threads(), threads.count()))

    def fit(seed):
        return SurfaceMixture(3, random_state=seed, callbacks=[Inside()]).fit(X).means_

    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    during = set()
    alone, before = [fit(seed) for seed in range(3)], settings_of_the_process()
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(fit, range(3))), alone)
    assert settings_of_the_process() == before
    assert during == {(1, 2)}


def test_a_tilde_is_the_home_folder(mssr, monkeypatch, tmp_path):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    np.save(home / "x.npy", X)
    np.save(home / "mask.npy", np.ones((6, 8)))
    np.savez(home / "mesh.npz", nodes=[[0, 0], [20, 0], [0, 20]], cells=[[0, 1, 2]])
    data = "data=file", "data.path=~/x.npy", "data.mask=~/mask.npy"
    assert mssr("task=cluster", "model=paper", *data, "basis=mesh", "basis.path=~/mesh.npz", "output_dir=~/a")[0] == 0
    assert mssr("task=predict", "checkpoint=~/a/model.ckpt", *data, "output_dir=~/b")[0] == 0
    SurfaceMixture(**QUICK, checkpoint_dir="~/c").fit(X).save("~/d.ckpt")
    assert {"a", "b", "c", "d.ckpt"} < set(os.listdir(home))
    assert os.listdir() == ["home"]


def test_a_saved_config_runs_again_elsewhere_with_its_loggers_and_callbacks(succeed):
    np.savez("in.npz", images=X, labels=LABELS)
    extra = "+callbacks.summary._target_=lightning.pytorch.callbacks.ModelSummary"
    first = succeed("a", "data=file", "data.path=in.npz", "logger=csv", "callbacks=[checkpoint,early_stopping]", extra)
    before = Path("a/metrics.json").stat().st_mtime_ns
    second = succeed("b", "--config-path", "a", "--config-name", "config.yaml")
    assert second["log_likelihood"] == first["log_likelihood"]
    assert Path("a/metrics.json").stat().st_mtime_ns == before
    assert sorted(os.listdir()) == ["a", "b", "in.npz"]
    assert sorted(os.listdir("a")) == sorted(os.listdir("b"))
    assert {"log_likelihood", "result/test_error"} < set(pd.read_csv("b/csv/version_0/metrics.csv"))
    assert list(Path("b/checkpoints").iterdir())
