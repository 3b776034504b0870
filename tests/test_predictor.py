"""``predictor_`` gives the estimator's answers, as a torch module and from every kind of checkpoint."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.datasets import load_digits
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import mssr_torch
from mssr_torch import (
    EMModule,
    GPModule,
    InputError,
    MixtureSSR,
    NodalBasisLayer,
    Predictor,
    SurfaceClassifier,
    SurfaceImputer,
    SurfaceMixture,
    SurfacePCA,
)

SERIES = Path(__file__).parent / "released" / "8c2d8df" / "series"
QUICK = {"effort": "quick"}


def gappy(values, share=0.3):
    return np.where(np.random.default_rng(0).random(values.shape) < share, np.nan, values).astype(np.float32)


def digits():
    data = load_digits(n_class=3)
    return gappy(data.images), data.target


def curves():
    rng = np.random.default_rng(0)
    labels = np.arange(60) % 2
    return gappy(np.sin(np.linspace(0, 6, 24) * (1 + labels[:, None])) + rng.normal(0, 0.2, (60, 24))), labels


def maps():
    rng = np.random.default_rng(0)
    waves = np.sin(np.arange(20)[:, None, None] / 3 + np.arange(6)[:, None] / 2 + np.arange(7) / 3)
    return gappy(waves + rng.normal(0, 0.05, waves.shape))


@cache
def fitted(name):
    """An estimator, its data, and its answer as the predictor gives it."""
    images, labels = digits()
    if name == "classifier":
        model = SurfaceClassifier(priors=[0.6, 0.3, 0.1]).fit(images, labels)
        return model, images, model.predict_log_proba(images)
    if name == "curve classifier":
        model = SurfaceClassifier(features=True, **QUICK).fit(*curves())
        return model, curves()[0], model.predict_log_proba(curves()[0])
    if name == "place classifier":
        stack = curves()[0].T.reshape(24, 6, 10)
        model = SurfaceClassifier(samples="places", **QUICK).fit(stack, curves()[1].reshape(6, 10))
        return model, stack, model.predict_log_proba(stack)
    if name == "mixture":
        model = SurfaceMixture(n_components=3, **QUICK).fit(images)
        return model, images, np.log(model.predict_proba(images))
    if name == "series":
        model = SurfaceImputer(time=True, **QUICK).fit(maps(), times=range(20))
        return model, maps(), model.transform(maps())
    if name == "channels":
        images = np.stack([images, 1 - images[:, ::-1]], -1)[:100]
    model = {"pca": SurfacePCA(3, **QUICK), "imputer": SurfaceImputer(**QUICK)}.get(name)
    model = (model or SurfaceImputer(channel_axis=-1, **QUICK)).fit(images)
    return model, images, model.transform(images)


NAMES = ["classifier", "curve classifier", "place classifier", "mixture", "imputer", "channels", "pca", "series"]


def assert_answers(found, expected):
    found = found.detach().numpy()
    if np.nanmax(expected) <= 0:  # logarithms, of which the smallest are only estimated
        found, expected = np.exp(found), np.exp(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_the_predictor_gives_the_estimators_answer(name):
    estimator, X, expected = fitted(name)
    x = torch.tensor(X)
    torch.save(estimator.predictor_.state_dict(), "state.pt")
    state = torch.load("state.pt", weights_only=True)
    estimator.save("model.ckpt")
    for predictor in (estimator.predictor_, Predictor.from_state(state), mssr_torch.load("model.ckpt").predictor_):
        assert_answers(predictor(x), expected)
    assert copy.deepcopy(estimator.predictor_).double()(x.double()).dtype == torch.float64


@pytest.mark.parametrize(("name", "other"), [("classifier", "mixture"), ("series", "imputer"), ("imputer", "channels")])
def test_a_predictor_that_loads_a_state_becomes_that_one(name, other):
    estimator, X, expected = fitted(name)
    network = torch.nn.Sequential(copy.deepcopy(fitted(other)[0].predictor_))
    network.load_state_dict(torch.nn.Sequential(estimator.predictor_).state_dict())
    assert_answers(network(torch.tensor(X)), expected)


def test_a_state_refuses_another_basis():
    state = MixtureSSR(NodalBasisLayer((4, 4), bounds=((0, 1), (0, 1)))).state_dict()
    with pytest.raises(InputError, match="basis"):
        MixtureSSR(NodalBasisLayer((4, 4), bounds=((0, 2), (0, 1)))).load_state_dict(state)


def assert_gradient(function, x, step, tolerance):
    """Along one direction, autograd agrees with a central difference."""
    generator = torch.Generator().manual_seed(0)
    direction = torch.randn(x.shape, generator=generator, dtype=x.dtype)
    result = function(x.requires_grad_())
    with torch.no_grad():
        change = (function(x + step * direction) - function(x - step * direction)).nan_to_num() / (2 * step)
    if result.shape == x.shape:
        change = change * x.isnan()  # the readings only pass through
    (gradient,) = torch.autograd.grad(result, x, change)
    assert gradient.isfinite().all() and not gradient[x.isnan()].any()
    assert float((gradient * direction).sum()) == pytest.approx(float(change.square().sum()), rel=tolerance)


@pytest.mark.parametrize("name", NAMES[3:])
def test_the_predictor_is_differentiable_in_its_input(name):
    estimator, X, _ = fitted(name)
    times = range(20) if name == "series" else None
    assert_gradient(lambda x: estimator.predictor_(x, times), torch.tensor(X[:20]), 0.01, 0.1)


@pytest.mark.parametrize("name", NAMES[:3])
def test_a_step_along_the_gradient_makes_a_class_likelier(name):
    """Features that count or rank have steps, so a difference quotient is no check of a classifier."""
    estimator, X, _ = fitted(name)
    x = torch.tensor(X[:24], requires_grad=True)
    before = estimator.predictor_(x)[..., 0].sum()
    (gradient,) = torch.autograd.grad(before, x)
    step = 0.02 * np.nanstd(X) * gradient / gradient.square().mean().sqrt()
    assert estimator.predictor_(x + step)[..., 0].sum() > before > estimator.predictor_(x - step)[..., 0].sum()


@pytest.mark.parametrize("name", ["long", "rush_hours"])
def test_the_other_models_of_a_series_are_differentiable(name):
    case, predictor = np.load(SERIES / f"{name}.npz"), mssr_torch.load(SERIES / f"{name}.ckpt").predictor_
    assert predictor.model.kind in ("autoregression", "profiles")
    predictor.clip = False
    x = torch.tensor(case["X"]) + 5  # away from zero, where a square root bends sharply
    assert_gradient(lambda x: predictor(x, case["times"]), x, 0.02 * np.nanstd(case["X"]), 0.1)


def test_transform_keeps_a_gradient():
    imputer, X, expected = fitted("imputer")
    filled = imputer.transform(torch.tensor(X, requires_grad=True))
    assert filled.requires_grad
    assert_answers(filled, expected)


def test_torchs_tools_take_the_default_classifier(tmp_path):
    classifier, X, expected = fitted("classifier")
    predictor, x = classifier.predictor_, torch.tensor(X)
    with SummaryWriter(tmp_path) as writer:
        writer.add_graph(predictor, x[:4])
    assert_answers(torch.jit.trace(predictor, x[:4])(x[4:20]), expected[4:20])
    network = torch.nn.Sequential(predictor, torch.nn.Identity())
    assert_answers(torch.compile(network, backend="aot_eager")(x[:8]), expected[:8])
    some = x[:8].clone().requires_grad_()
    predictor(some)[:, 0].sum().backward()
    torch.testing.assert_close(torch.func.grad(lambda x: predictor(x)[:, 0].sum())(x[:8]), some.grad)


def test_an_estimator_takes_a_loader_of_dicts():
    X, y = curves()
    loader = DataLoader([{"image": torch.tensor(x), "label": int(label)} for x, label in zip(X, y, strict=True)], 16)
    classifier = SurfaceClassifier(features=True, **QUICK).fit(loader)
    assert_answers(torch.tensor(classifier.predict_log_proba(loader)), fitted("curve classifier")[2])


def test_a_series_has_no_components():
    imputer = fitted("series")[0]
    assert not hasattr(imputer, "n_components_") and not hasattr(imputer.model_, "responsibilities")


# Checkpoints


def test_a_model_file_opens_as_a_module():
    classifier, X, expected = fitted("classifier")
    classifier.save("model.ckpt")
    loader = DataLoader(TensorDataset(torch.tensor(X), torch.tensor(digits()[1])), 256)
    module = EMModule.load_from_checkpoint("model.ckpt")
    assert_answers(module(torch.tensor(X)).log(), expected)
    trainer = Trainer(barebones=True)
    blank = EMModule(MixtureSSR(classifier.model_.basis))
    assert_answers(torch.cat(trainer.predict(blank, loader, ckpt_path="model.ckpt")).log(), expected)
    (scores,) = Trainer(logger=False, enable_progress_bar=False).test(module, loader, verbose=False)
    assert scores["test_accuracy"] == pytest.approx(classifier.score(*digits()))

    trainer.save_checkpoint("again.ckpt")
    assert_answers(mssr_torch.load("again.ckpt").predictor_(torch.tensor(X)), expected)
    with pytest.raises(InputError, match="open it with EMModule"):
        GPModule.load_from_checkpoint("model.ckpt")


def test_a_series_opens_as_a_module():
    imputer, X, expected = fitted("series")
    imputer.save("model.ckpt")
    assert_answers(GPModule.load_from_checkpoint("model.ckpt")((torch.tensor(X), torch.arange(20))), expected)


def test_a_checkpoint_of_a_running_fit_is_a_classifier():
    X, y = digits()
    names = np.array(["zero", "one", "two"])[y]
    saving = ModelCheckpoint("checkpoints")
    classifier = SurfaceClassifier(features=False, callbacks=saving).fit(X, names)
    opened = mssr_torch.load(saving.best_model_path)
    torch.testing.assert_close(opened.model_.means, classifier.model_.means)
    np.testing.assert_allclose(opened.score_samples(X), classifier.score_samples(X), rtol=1e-3)
    assert opened.score(X, names) > 0.98
    module = EMModule.load_from_checkpoint(saving.best_model_path)
    assert module.classes == ["one", "two", "zero"]
    np.testing.assert_allclose(module(torch.tensor(X)), opened.predict_proba(X), atol=1e-4)


def test_the_command_predicts_from_a_trainers_checkpoint(succeed):
    X, y = curves()
    rows = [(f"s{j}", t, value, "ab"[y[j]]) for (j, t), value in np.ndenumerate(X) if np.isfinite(value)]
    pd.DataFrame(rows, columns=["who", "week", "score", "kind"]).to_csv("visits.csv", index=False)
    data = "data=file", "data.path=visits.csv"
    columns = "data.id=who", "data.coords=week", "data.value=score", "data.label=kind"
    succeed("fit", "task=classify", "callbacks=checkpoint", "model.effort=quick", *data, *columns)
    (path,) = Path("fit/checkpoints").glob("*.ckpt")
    assert succeed("again", "task=predict", f"checkpoint={path}", *data, "data.label=kind")["test_error"] < 0.1


# Training


def test_tensorboard_shows_the_saved_mixture(succeed):
    metrics = succeed("out", "task=classify", "logger=tensorboard", "trainer.max_epochs=9", "trainer.accelerator=auto")
    events = EventAccumulator("out/tensorboard").Reload()
    curves = {tag: [event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
    assert set(curves["em/n_components"]) == {metrics["n_components"]}
    assert len(curves["em/train_accuracy"]) == metrics["n_iter"] + 1 and len(events.Images("em/components")) > 2
    validation = curves["em/val_log_likelihood"]
    assert len(validation) == len(curves["em/val_accuracy"]) == metrics["n_iter"] and validation[-1] > validation[0]
    assert curves["em/objective"] == sorted(curves["em/objective"])
    assert len({tag for tag in curves if tag.startswith("search/")}) > 1
    assert metrics["test_error"] <= metrics["test_error_mixture"] < 0.05
    assert "val_accuracy" in EventAccumulator("out/tensorboard/lightning").Reload().Tags()["scalars"]


def test_watching_does_not_change_the_fit():
    X, y = digits()
    stop = ModelCheckpoint("checkpoints", monitor="val_log_likelihood", mode="max")
    watched = SurfaceClassifier(priors=[0.6, 0.3, 0.1], callbacks=stop).fit(X, y)
    torch.testing.assert_close(watched.model_.means, fitted("classifier")[0].model_.means)
    assert stop.best_model_score.isfinite()


@pytest.mark.parametrize(
    ("argument", "message"),
    [("precision=16-mixed", "trainer.dtype"), ("max_steps=5", "max_epochs"), ("profiler=simple", "trainer.batch_size")],
)
def test_a_name_of_lightnings_without_a_meaning_points_to_ours(mssr, argument, message):
    status, printed = mssr(f"trainer.{argument}")
    assert status == 1 and message in printed.err


def test_lightnings_names_set_ours(succeed):
    names = "max_epochs=2", "precision=64-true", "devices=auto", "strategy=auto", "enable_progress_bar=false"
    assert (
        succeed("out", "task=cluster", "model=paper", "model.n_components=2", *(f"trainer.{name}" for name in names))[
            "n_iter"
        ]
        == 2
    )
    assert mssr_torch.load("out/model.ckpt").model_.means.dtype == torch.float64


def test_the_ten_digits_are_found_without_their_number(succeed):
    assert succeed("out", "task=cluster")["nmi"] > 0.8
