"""What Lightning, torch and NumPy really do: hard cases 84 to 87, and 90."""

import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from simulate import families
from sklearn.datasets import load_digits
from test_gp_module import QUIET
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import mssr_torch
from mssr_torch import EMModule, GPModule, InputError, MixtureSSR, NodalBasisLayer, SpaceTimeGP, Surfaces

BASIS = NodalBasisLayer((8, 6), ((1, 8), (1, 6)))
IMAGES = torch.tensor(families(60, (6, 8))[0]).float()
SIGNS = torch.arange(60) % 2 * 2 - 1
IMAGES += 3 * SIGNS[:, None, None]
LOADER = DataLoader(TensorDataset(IMAGES, SIGNS), 20)


def trained(covariance="learned", **trainer):
    module = EMModule(MixtureSSR(BASIS, 1, covariance), per_class=True)
    lightning.Trainer(max_epochs=2, **QUIET | trainer).fit(module, LOADER)
    return module


def test_minus_one_and_one_are_two_classes():
    module = trained()
    assert module.classes == [-1, 1] and module(IMAGES).argmax(1).tolist() == [0, 1] * 30


def test_channels_last_are_named():
    with pytest.raises(InputError, match="3 channels last"):
        lightning.Trainer(max_epochs=1, **QUIET).fit(EMModule(MixtureSSR(BASIS)), DataLoader(torch.rand(9, 6, 8, 3), 9))


def test_a_spawned_fit_comes_back():
    spawned = trained(devices=2, strategy="ddp_spawn")
    assert spawned.classes == [-1, 1]
    assert_close(spawned(IMAGES), trained()(IMAGES), atol=1e-3, rtol=0)


@pytest.mark.parametrize("covariance", ["learned", "isotropic"])
def test_a_plain_state_dict_restores_a_fit(covariance):
    images = torch.stack([IMAGES, 1000 + IMAGES], 1)
    module, fresh = (EMModule(MixtureSSR(BASIS, 1, covariance), per_class=True) for _ in range(2))
    lightning.Trainer(max_epochs=1, **QUIET).fit(module, DataLoader(TensorDataset(images, SIGNS + 4), 20))
    fresh.load_state_dict(module.state_dict())
    assert fresh.classes == [3, 5]
    assert_close(fresh(images), module(images))
    model, surfaces = MixtureSSR(BASIS, 1, covariance), Surfaces.from_images(IMAGES)
    model.load_state_dict((fitted := trained(covariance).model).state_dict())
    assert_close(model.log_prob(surfaces), fitted.log_prob(surfaces))


def test_a_state_dict_restores_a_gaussian_process():
    module, fresh = GPModule(SpaceTimeGP(BASIS)), GPModule(SpaceTimeGP(BASIS))
    lightning.Trainer(max_steps=2, **QUIET).fit(module, DataLoader(TensorDataset(IMAGES, 7 * torch.arange(60)), 60))
    fresh.load_state_dict(module.state_dict())
    assert fresh.model.step == 7


def test_torchrun():
    Path("fit.py").write_text(
        "import lightning, torch\n"
        "from mssr_torch import EMModule, MixtureSSR, NodalBasisLayer\n"
        "images, labels = torch.load('data.pt')\n"
        "module = EMModule(MixtureSSR(NodalBasisLayer((8, 6), ((1, 8), (1, 6)))), per_class=True)\n"
        "trainer = lightning.Trainer(max_epochs=2, devices=2, strategy='ddp', logger=False)\n"
        "trainer.fit(module, torch.utils.data.DataLoader(torch.utils.data.TensorDataset(images, labels), 10))\n"
        "trainer.save_checkpoint('two.ckpt')\n"
    )
    torch.save((IMAGES, SIGNS), "data.pt")
    launcher = "-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone", "--local-addr=127.0.0.1"
    subprocess.run([sys.executable, *launcher, "fit.py"], check=True, timeout=300)
    assert_close(EMModule.load_from_checkpoint("two.ckpt")(IMAGES), trained()(IMAGES), atol=1e-3, rtol=0)


@pytest.mark.parametrize("module", [EMModule(MixtureSSR(BASIS)), GPModule(SpaceTimeGP(BASIS))], ids=["em", "gp"])
def test_on_apples_gpu_it_stays_on_the_cpu(module):
    with pytest.warns(UserWarning, match="stays on the CPU"):
        assert module.to(torch.device("mps", 0)).model.means.is_cpu


def test_half_precision_is_refused_before_it_rounds_the_model():
    module = trained()
    means = module.model.means.clone()
    with pytest.raises(InputError, match="precision"):
        lightning.Trainer(precision="bf16-true", **QUIET).test(module, LOADER)
    assert_close(module.model.means, means, atol=0, rtol=0)


def test_a_fast_dev_run_reads_little():
    class Counted(TensorDataset):
        reads = 0

        def __getitem__(self, j):
            self.reads += 1
            return super().__getitem__(j)

    data = Counted(IMAGES.repeat(50, 1, 1), torch.arange(3000) % 20)
    module = EMModule(MixtureSSR(BASIS, 1, "isotropic"), per_class=True)
    lightning.Trainer(fast_dev_run=True, **QUIET).fit(module, DataLoader(data, 10, shuffle=True))
    assert data.reads <= 40 and not module.model.is_blank


@pytest.mark.parametrize("of", ["values", "points"])
@pytest.mark.parametrize("covariance", ["learned", "isotropic"])
def test_every_kind_of_gradient_is_right(covariance, of):
    model, generator = trained(covariance).model.double(), torch.Generator().manual_seed(0)
    given = {"points": 1 + 5 * torch.rand(40, 2, generator=generator), "values": torch.randn(40, generator=generator)}
    given = {name: tensor.double() for name, tensor in given.items()}

    def density(tensor):
        return model.log_prob(Surfaces(**given | {of: tensor}, index=torch.arange(40) % 4)).sum()

    leaf = given[of].clone().requires_grad_()
    (expected,) = torch.autograd.grad(density(leaf), leaf)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(density(forward_ad.make_dual(given[of], torch.ones_like(leaf)))).tangent
    assert_close(tangent, expected.sum())
    assert_close(torch.func.grad(density)(given[of]), expected)


def test_torch_func_follows_images_too():
    model, images = trained().model, IMAGES[:4].clone().requires_grad_()

    def density(tensor):
        return model.log_prob(Surfaces.from_images(tensor)).sum()

    assert_close(torch.func.grad(density)(IMAGES[:4]), torch.autograd.grad(density(images), images)[0])


@pytest.mark.skipif(not hasattr(np.dtypes, "StringDType"), reason="needs NumPy 2")
def test_labels_of_numpys_string_type_are_saved():
    labels = np.array(["a", "bb"] * 30, dtype=np.dtypes.StringDType())
    mssr_torch.SurfaceClassifier(n_components=1, effort="quick").fit(IMAGES, labels).save("model.ckpt")
    assert mssr_torch.load("model.ckpt").predict(IMAGES).tolist() == labels.tolist()


@pytest.mark.parametrize("per_class", [False, True])
def test_a_coarse_basis_learns_its_noise_from_the_likelihood(per_class):
    images, labels = load_digits().images, load_digits().target[:90] if per_class else None
    images = np.where(np.random.default_rng(0).random(images.shape) < 0.5, np.nan, images)
    learned, isotropic = (
        mssr_torch.SurfaceImputer(nodes=[4, 4], covariance=kind).fit(images[:90], labels)
        for kind in ("learned", "isotropic")
    )
    assert learned.choices_["noise"] < 0.5 * np.nanvar(images[:90])
    assert learned.score(images[90:]) >= isotropic.score(images[90:])
