"""``SpaceTimeGP`` as a torch module, and ``GPModule`` under a stock Trainer."""

from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.exceptions import ConvergenceWarning
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_series import GIVEN, TRUTH, error
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from mssr_torch import (
    EMModule,
    GPModule,
    InputError,
    MixtureSSR,
    NodalBasisLayer,
    SpaceTimeGP,
    SurfaceImputer,
    Surfaces,
)
from mssr_torch.kernels import Geometry, Matern, Separable, Timeline
from mssr_torch.models.gp import densities
from mssr_torch.models.gp.blocks import BlockSampler

IMAGES, TIMES = torch.tensor(GIVEN.values).float(), torch.arange(len(GIVEN))
BASIS = NodalBasisLayer((14, 12), ((1, 14), (1, 12)))
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def loader(n=30, batch_size=30):
    return DataLoader(TensorDataset(IMAGES[:n], TIMES[:n]), batch_size)


def started(**arguments):
    model = SpaceTimeGP(BASIS, **arguments)
    model.start_from(Surfaces.from_images(IMAGES), TIMES)
    return model


def test_a_stock_trainer_fills_as_well_as_the_estimator():
    module = GPModule(SpaceTimeGP(BASIS))
    trainer = lightning.Trainer(max_steps=100, check_val_every_n_epoch=20, **QUIET | {"logger": TensorBoardLogger(".")})
    trainer.fit(module, loader(), loader())
    (filled,) = trainer.predict(module, loader())
    assert error(filled, GIVEN, TRUTH) < 1.05 * error(SurfaceImputer().fit_transform(GIVEN), GIVEN, TRUTH)
    events = EventAccumulator(trainer.logger.log_dir).Reload()
    scores = [event.value for event in events.Scalars("val_log_likelihood")]
    assert len(events.Scalars("log_likelihood")) == 100 and scores[-1] > scores[0]


def test_the_loss_is_the_dense_likelihood_and_has_its_gradient():
    model = started().double()
    blocks = model.minibatch(Surfaces.from_images(IMAGES), TIMES, seed=0)[:3]
    total = 0
    for k, values in enumerate(blocks.values):
        date, place = (~values.isnan()).nonzero().T
        dates, places = blocks.dates[date, k], blocks.places[place, k]
        covariance = sum(term.space_matrix(places) * term.time.matrix(dates) for term in model.kernel.terms())
        covariance = covariance + (model.log_noise.exp() + 2e-4) * torch.eye(len(date))
        normal = torch.distributions.MultivariateNormal(torch.zeros(len(date)).double(), covariance)
        total += normal.log_prob(values[date, place])
    ours, dense = model.loss(blocks), -total / blocks.counts.sum()
    assert ours.dtype == torch.float64
    assert_close(ours, dense)
    assert_close(*(torch.autograd.grad(loss, list(model.parameters())) for loss in (ours, dense)))


def test_it_follows_to():
    model, surfaces = started(), Surfaces.from_images(IMAGES)
    single = model.condition(surfaces, TIMES).mean(surfaces.sites)
    double = model.to(torch.float64).condition(surfaces, TIMES).mean(surfaces.sites)
    assert {value.dtype for value in model.state_dict().values() if value.is_floating_point()} == {torch.float64}
    assert (single.dtype, double.dtype) == (torch.float32, torch.float64)
    assert_close(single.double(), double, atol=0.01, rtol=0)

    blocks = model.minibatch(surfaces, TIMES)
    loss = model.to("meta").loss(blocks)
    loss.backward()
    assert loss.is_meta and all(parameter.grad.is_meta for parameter in model.parameters())


def test_the_mean_takes_the_cycles_that_it_is_given():
    model, wave = SpaceTimeGP(BASIS, periods=[10]), 5 * torch.sin(TIMES * torch.pi / 5)
    surfaces = Surfaces.from_images(IMAGES + wave[:, None, None])
    model.start_from(surfaces, TIMES)
    high, low = model.condition(surfaces, TIMES).mean([[7.0, 6.0]], times=[1002.5, 1007.5])
    assert 8 < high - low < 11


def test_a_stopped_run_resumes_to_the_same_model():
    whole, every_epoch = GPModule(SpaceTimeGP(BASIS)), ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    saving = QUIET | {"enable_checkpointing": True, "callbacks": every_epoch}
    lightning.Trainer(max_epochs=4, **saving).fit(whole, loader(batch_size=15))
    resumed = GPModule(SpaceTimeGP(BASIS))
    lightning.Trainer(max_epochs=4, **QUIET).fit(resumed, loader(batch_size=15), ckpt_path="epoch=1.ckpt")
    assert "mssr_torch" in torch.load("epoch=3.ckpt", weights_only=True)
    for other in resumed, GPModule.load_from_checkpoint("epoch=3.ckpt"):
        assert_close(other.model.state_dict(), whole.model.state_dict())
        assert other.model.step == 1
    with pytest.raises(InputError, match="open it with GPModule"):
        lightning.Trainer(**QUIET).fit(EMModule(MixtureSSR(BASIS)), loader(), ckpt_path="epoch=3.ckpt")


def test_two_processes_train_the_model_of_one():
    alone = GPModule(SpaceTimeGP(BASIS).double())
    lightning.Trainer(max_epochs=3, **QUIET).fit(alone, loader(29, 29))
    saving = QUIET | {"enable_checkpointing": True, "callbacks": ModelCheckpoint(".", "two")}
    trainer = lightning.Trainer(max_epochs=3, devices=2, strategy="ddp_spawn", **saving)
    trainer.fit(GPModule(SpaceTimeGP(BASIS).double()), loader(29, 15))  # an odd number, so one shard is padded
    two = GPModule.load_from_checkpoint("two.ckpt").model
    assert_close(two.state_dict(), alone.model.state_dict(), atol=1e-5, rtol=1e-5)


def test_the_estimator_shares_its_blocks_among_processes():
    one, two = (SurfaceImputer(method="gp", effort="quick", devices=k).fit(GIVEN) for k in (1, 2))
    assert np.abs(one.transform(GIVEN) - two.transform(GIVEN)).max() < 0.02


def test_the_estimator_resumes_in_the_middle_of_a_stage(monkeypatch):
    class Stop(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 1:
                raise RuntimeError("stopped")

    monkeypatch.setattr("mssr_torch.training.journal.SAVE_EVERY_SECONDS", 0)
    settings = {"method": "gp", "effort": "quick"}
    with pytest.raises(RuntimeError, match="stopped"):
        SurfaceImputer(checkpoint_dir="saved", callbacks=Stop(), **settings).fit(GIVEN)
    assert list(Path("saved").glob("*/stage-0001.ckpt"))
    resumed = SurfaceImputer(checkpoint_dir="saved", **settings).fit(GIVEN)
    assert_close(resumed.model_.state_dict(), SurfaceImputer(**settings).fit(GIVEN).model_.state_dict())


def test_the_iterations_and_convergence_are_those_of_the_training():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        short = SurfaceImputer(method="gp", effort="quick", max_iter=1).fit(GIVEN)
    long = SurfaceImputer(method="gp", effort="quick", max_iter=5, tol=0).fit(GIVEN)
    assert (short.n_iter_, short.converged_, long.n_iter_, long.converged_) == (1, False, 5, True)
    assert len(long.history_) == 5 and long.history_[-1] > long.history_[0]


def test_misuse_names_its_cause():
    with pytest.raises(InputError, match="start_from"):
        SpaceTimeGP(BASIS).loss(Surfaces.from_images(IMAGES), TIMES)
    with pytest.raises(InputError, match="30 dates or numbers"):
        started().loss(Surfaces.from_images(IMAGES), TIMES[1:])
    with pytest.raises(InputError, match="a SpaceTimeGP"):
        GPModule(MixtureSSR(BASIS))
    with pytest.raises(InputError, match="a MixtureSSR"):
        EMModule(SpaceTimeGP(BASIS))


@pytest.mark.parametrize("compiled", ["0", "1"])
@pytest.mark.parametrize("n_terms", [1, 6, 11])
def test_the_density_of_blocks_and_its_gradient_are_the_dense_ones(n_terms, compiled, monkeypatch):
    monkeypatch.setenv("MSSR_NATIVE", compiled)
    torch.manual_seed(0)
    geometry = Geometry("plane", (7, 8), torch.ones(2), knots=(2, 2))
    terms = [Separable(Matern(2, 1.0 + k), Matern(1, 2.0 + k, "time"), 0.3, 4).double() for k in range(n_terms)]
    values = torch.randn(9, 56).double().masked_fill(torch.rand(9, 56) < 0.4, torch.nan)
    timeline = Timeline(torch.arange(9.0).double(), excess=torch.rand(9))
    blocks = BlockSampler(values, geometry, timeline, np.random.default_rng(0)).draw(1)[0][:3]
    noise = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)

    expected = []
    for k, readings in enumerate(blocks.values.flatten(1)):
        parts = [
            torch.kron(term.time_matrix(blocks.dates[:, k]), term.space_matrix(blocks.places[:, k])) for term in terms
        ]
        read = ~readings.isnan()
        covariance = (sum(parts) + noise * torch.eye(len(readings)))[read][:, read]
        expected.append(torch.distributions.MultivariateNormal(0 * readings[read], covariance).log_prob(readings[read]))
    both = densities.log_likelihood(blocks, terms, noise), torch.stack(expected)
    learned = [noise, *(parameter for term in terms for parameter in term.parameters())]
    torch.testing.assert_close(*both, atol=1e-5, rtol=1e-6)
    torch.testing.assert_close(*(torch.autograd.grad(own @ torch.arange(1.0, 4).double(), learned) for own in both))
