"""``EMModule`` under a stock Trainer."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from simulate import families
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

from mssr_torch import (
    EMModule,
    InputError,
    MeshBasis,
    MixtureSSR,
    NodalBasisLayer,
    SurfaceDataModule,
    SurfaceMixture,
    Surfaces,
    load,
)
from mssr_torch.data.builtin import zip_digits
from mssr_torch.data.masking import hide
from mssr_torch.models.mixture.covariance import FactorCovariance
from mssr_torch.training import em_module as module_file

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

X, COMPLETE, LABELS = families(61)
IMAGES = torch.tensor(X)
PAIRS = TensorDataset(IMAGES[:, None], torch.tensor(LABELS))
BASIS = NodalBasisLayer((8, 6), ((1, 8), (1, 6)))
README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
EXAMPLE = next(code for code in re.findall(r"```python\n(.*?)```", README, re.DOTALL) if "EMModule" in code)


def trainer(max_epochs=3, **more):
    return Trainer(max_epochs=max_epochs, **{"logger": False, "enable_checkpointing": False} | more)


def new(covariance="isotropic", g=3, **more):
    return EMModule(MixtureSSR(BASIS, g, covariance).double(), **more)


def fitted(loader, module=None, **more):
    module = module or new()
    trainer(**more).fit(module, loader)
    return module


def assert_same(first, second):
    assert_close(first.model.state_dict(), second.model.state_dict(), atol=1e-7, rtol=1e-7)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(IMAGES)


LOADERS = {
    "shuffled pairs": lambda: DataLoader(PAIRS, 16, shuffle=True),
    "tuples of one": lambda: DataLoader(TensorDataset(IMAGES), 7),
    "arrays": lambda: DataLoader(X, 61),
    "iterable": lambda: DataLoader(Stream(), 16),
    "surfaces": lambda: DataLoader(Surfaces.from_images(X), 16, shuffle=True),
    "ready batches": lambda: DataLoader([Surfaces.from_images(part) for part in np.array_split(X, 3)], None),
    "subset": lambda: DataLoader(torch.cat([IMAGES, 100 + IMAGES]), 16, sampler=SubsetRandomSampler(range(61))),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_any_loader_gives_the_same_fit(kind):
    assert_same(fitted(LOADERS[kind]()), fitted(DataLoader(IMAGES, 61)))


def test_it_is_the_estimators_fit_in_the_users_units(covariance):
    seen, module, run = set(), new(covariance), trainer(10)
    model = module.model

    class Note(Callback):
        def on_train_start(self, trainer, module):
            seen.add(type(module))

    images = 1000 + 50 * IMAGES
    run.fit(module, DataLoader(images, 16, shuffle=True), DataLoader(images, 25))
    mixture = SurfaceMixture(covariance=covariance, basis=BASIS, n_components=3, callbacks=[Note()]).fit(images)
    score = float(model.log_prob(Surfaces.from_images(images)).mean())
    assert seen == {EMModule}
    assert module.model is model
    assert score == pytest.approx(mixture.score(images), abs=0.3)
    assert float(run.callback_metrics["val_log_likelihood"]) == pytest.approx(score, abs=1e-3)
    assert float(run.callback_metrics["log_likelihood"]) == pytest.approx(score, abs=0.05)


@pytest.mark.parametrize("names", [[3, 7, 42], ["a", "b", "c"]])
def test_a_mixture_for_each_class(covariance, names):
    loader = DataLoader([(image, names[label]) for image, label in zip(IMAGES, LABELS, strict=True)], 16)
    module, run = new(covariance, 2, per_class=True), trainer()
    run.fit(module, loader, loader)
    run.save_checkpoint("a.ckpt")
    again = EMModule.load_from_checkpoint("a.ckpt", weights_only=True)
    assert (again.classes, again.model.groups.tolist()) == (names, [0, 0, 1, 1, 2, 2])
    assert run.test(again, loader)[0]["test_accuracy"] == run.callback_metrics.get("val_accuracy", 1) == 1
    assert torch.cat(run.predict(again, loader)).argmax(1).tolist() == LABELS.tolist()
    assert load("a.ckpt").predict(IMAGES).tolist() == [names[label] for label in LABELS]


def test_a_mesh_and_a_factor_covariance_come_back_from_a_checkpoint():
    basis = MeshBasis.from_mask(np.ones((6, 8), bool))
    module, run = EMModule(MixtureSSR(basis, 2, FactorCovariance(basis, 2))), trainer(2)
    run.fit(module, DataLoader(IMAGES.float(), 32), DataLoader(IMAGES.float(), 32))
    run.save_checkpoint("a.ckpt")
    assert_same(EMModule.load_from_checkpoint("a.ckpt"), module)
    points = IMAGES[:2].float().requires_grad_()
    module.model.log_prob(Surfaces.from_images(points)).sum().backward()  # validation left no inference tensors
    assert points.grad.abs().sum() > 0


def test_a_fitted_model_goes_on_and_a_large_stream_is_sampled(monkeypatch):
    monkeypatch.setattr(module_file, "MAX_STARTING_VALUES", 1000)
    ordered = TensorDataset(*PAIRS[np.argsort(LABELS)])
    first = fitted(DataLoader(ordered, 8), new(g=1, per_class=True), max_epochs=2)
    assert first.classes == [0, 1, 2]
    second = fitted(DataLoader(ordered, 8), EMModule(first.model, per_class=True), max_epochs=1)
    assert_same(second, fitted(DataLoader(ordered, 8), new(g=1, per_class=True), max_epochs=3))


def test_a_resume_in_mid_epoch_counts_no_surface_twice():
    class Save(Callback):
        def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
            if (trainer.current_epoch, batch_idx) == (1, 1):
                trainer.save_checkpoint("middle.ckpt")

    whole, resumed = fitted(DataLoader(IMAGES, 16), callbacks=[Save()]), new()
    trainer(4).fit(resumed, DataLoader(IMAGES, 16), ckpt_path="middle.ckpt")
    assert_same(resumed, whole)


def test_mixed_precision_and_batch_limits():
    plain = fitted(DataLoader(IMAGES[:32].float(), 16), EMModule(MixtureSSR(BASIS, 2)))
    mixed = fitted(DataLoader(IMAGES[:32].float(), 16), EMModule(MixtureSSR(BASIS, 2)), precision="bf16-mixed")
    assert_same(mixed, plain)
    assert fitted(DataLoader(Stream(), 16), limit_train_batches=2).progress.n_iter == 3
    assert fitted(DataLoader(IMAGES, 16), max_epochs=-1, max_steps=2).progress.n_iter == 2


@pytest.mark.parametrize(
    ("loader", "settings", "message"),
    [
        (DataLoader(torch.zeros(9, 2, 3, 6, 8), 4), {}, r"shape \(4, 2, 3, 6, 8\)"),
        (DataLoader(IMAGES, 4), {"per_class": True}, "labels"),
        (DataLoader([{"this": IMAGES[0], "that": IMAGES[1]}]), {}, "this.*that"),
        (DataLoader(IMAGES[:2]), {}, "n_components=3"),
    ],
)
def test_a_wrong_batch_is_named(loader, settings, message):
    with pytest.raises(InputError, match=message):
        fitted(loader, new(**settings))


def run_example(*changes):
    code, scope = EXAMPLE, {}
    for old, changed in changes:
        assert old in code
        code = code.replace(old, changed)
    exec(code, scope)
    return scope


def test_the_readmes_example_logs_stops_and_resumes():
    whole = run_example()
    assert whole["trainer"].current_epoch < whole["trainer"].max_epochs  # EarlyStopping
    tags = EventAccumulator(whole["trainer"].log_dir).Reload().Tags()["scalars"]
    assert {"log_likelihood", "val_log_likelihood", "val_accuracy"} <= set(tags)
    stopped = run_example(("max_epochs=30", "max_epochs=2"))["trainer"]
    path = stopped.checkpoint_callback.best_model_path
    resumed = run_example(("trainer.fit(", f"__import__('functools').partial(trainer.fit, ckpt_path={path!r})("))
    assert resumed["trainer"].current_epoch == whole["trainer"].current_epoch > 2
    assert_close(resumed["module"].state_dict(), whole["module"].state_dict(), atol=1e-4, rtol=1e-3)


def on_two_processes(code):
    Path("two.py").write_text(code)
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    subprocess.run([sys.executable, "two.py"], env=os.environ | loopback, check=True, timeout=300)


def test_the_readmes_example_on_two_processes():
    """Its training and validation sets have odd sizes, so a DistributedSampler pads both."""
    code = EXAMPLE.replace("max_epochs=30", "max_epochs=3, devices=2, strategy='ddp'")
    on_two_processes(code + "trainer.save_checkpoint('two.ckpt')\ntorch.save(trainer.callback_metrics, 'two.pt')")
    one = run_example(("max_epochs=30", "max_epochs=3"))
    assert len(one["train_set"]) % 2 == len(one["validation_set"]) % 2 == 1
    two = EMModule.load_from_checkpoint("two.ckpt")
    assert_close(two.state_dict(), one["module"].state_dict(), atol=1e-4, rtol=1e-3)
    assert_close(torch.load("two.pt"), one["trainer"].callback_metrics, atol=1e-3, rtol=0)


def test_the_data_module_masks_as_the_command_does(succeed):
    data = SurfaceDataModule(missing_train=0.5, missing_test=0.75, batch_size=300)
    module = EMModule(MixtureSSR(NodalBasisLayer((8, 8), ((1, 8), (1, 8)))), per_class=True)
    run = trainer(
        2, callbacks=[EarlyStopping("val_accuracy", mode="max"), ModelCheckpoint()], enable_checkpointing=True
    )
    run.fit(module, datamodule=data)
    assert run.test(datamodule=data, ckpt_path="best")[0]["test_accuracy"] > 0.6
    images = data.parts["test"].tensors[0]
    assert images.isnan().sum((1, 2, 3)).unique().tolist() == [48]
    succeed("out", "model=paper", "model.n_components=1", "missing.test=0.75")
    written = np.loadtxt("out/predictions.csv", delimiter=",", skiprows=1)[:, 3:]
    np.testing.assert_allclose(load("out/model.ckpt").predict_proba(images), written, atol=1e-6)


def test_half_missing_zip_digits_come_within_a_nat_of_the_estimator(public_data):
    images = hide(zip_digits(public_data, download=False)[0].source.array[:2000], 0.5)
    basis = NodalBasisLayer((8, 8), ((1, 16), (1, 16)))
    module = fitted(DataLoader(images, 512, shuffle=True), EMModule(MixtureSSR(basis, 10, "isotropic")), max_epochs=10)
    mixture = SurfaceMixture(covariance="isotropic", nodes=8, n_components=10).fit(images)
    score = float(module.model.log_prob(Surfaces.from_images(images)).mean())
    assert score == pytest.approx(mixture.score(images), abs=1)
