"""What keeps small jobs quick: imports that wait, and work that is shared. No test here is timed."""

import gc
import subprocess
import sys
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from simulate import families, on_sites
from sklearn.linear_model import Ridge

from mssr_torch import MixtureSSR, NodalBasisLayer, SurfaceClassifier, SurfaceImputer, Surfaces, garbage
from mssr_torch.errors import InputError
from mssr_torch.models.features import classifier, mixture_discriminant
from mssr_torch.models.features.ridge import RidgeSystem
from mssr_torch.models.mixture import posterior
from mssr_torch.models.mixture.covariance import dense
from mssr_torch.models.mixture.fit.learned.structures import Factors
from mssr_torch.numerics import threads
from mssr_torch.report import gallery, pictures
from mssr_torch.report.canvas import Canvas
from mssr_torch.selection import budget
from mssr_torch.training.run import EMRun

WITHOUT_A_FIT = """
import sys, numpy, mssr_torch
from mssr_torch.cli import main
mssr_torch.load("model.ckpt").transform(numpy.load("x.npy"))
for arguments in ["task=inspect", "data.path=x.npy"], ["data.path=absent.csv"]:
    sys.argv = ["mssr", "data=file", *arguments]
    try:
        main()
    except SystemExit:
        pass
print("lightning" in sys.modules)
"""


def test_loading_filling_inspecting_and_refusing_need_no_lightning():
    np.save("x.npy", families(20)[0])
    SurfaceImputer(n_components=1).fit(np.load("x.npy")).save("model.ckpt")
    ended = subprocess.run([sys.executable, "-c", WITHOUT_A_FIT], capture_output=True, text=True, check=True)
    assert "Output in" in ended.stdout
    assert "absent.csv" in ended.stderr
    assert ended.stdout.split()[-1] == "False"


def test_the_result_is_printed_before_a_figure_is_drawn(mssr, monkeypatch):
    np.save("x.npy", families(20)[0])
    monkeypatch.setattr(gallery, "describe_model", lambda *_: print("drawing"))
    printed = mssr("task=cluster", "model.n_components=2", "data=file", "data.path=x.npy")[1].out
    assert printed.index("Result") < printed.index("drawing")


@pytest.mark.parametrize("width", [5, 40])
def test_both_forms_of_ridge_leave_a_row_out_as_a_new_fit_would(width):

    generator = torch.Generator().manual_seed(0)
    features, targets = (torch.randn(20, size, generator=generator).double() for size in (width, 3))
    left_out = RidgeSystem([features], [False], targets, torch.tensor([0])).left_out(0.5)
    expected = Ridge(0.5).fit(features[1:], targets[1:]).predict(features[:1])
    np.testing.assert_allclose(left_out, expected, atol=1e-6)


def random_mixture(side, g):
    torch.manual_seed(0)
    model = MixtureSSR(NodalBasisLayer((side, side)), g).double()
    model.means.normal_()
    model.covariance.set_kernel(2.0, 0.5 + torch.rand(g, side**2))
    return model


def test_components_measure_complete_surfaces_together_as_they_do_one_by_one(monkeypatch):
    model, surfaces = random_mixture(4, 5), on_sites(3000, 6, missing=0)
    with mock.patch.object(dense, "measure_shared", wraps=dense.measure_shared) as batched:
        together = model.joint_log_prob(surfaces)
    batched.assert_called_once()
    monkeypatch.setattr(dense, "MAX_BATCHED", 0)
    torch.testing.assert_close(together, model.joint_log_prob(surfaces))


def test_warping_all_covariances_is_warping_each():
    model = random_mixture(5, 3)
    before = model.covariance.matrices.clone()
    model.covariance.warp(model.means, 0.4)
    slopes = [torch.tensor(slope.toarray()) for slope in model.basis.derivatives()]
    for old, new, mean in zip(before, model.covariance.matrices, model.means, strict=True):
        moved = sum(slope @ (old + mean.outer(mean)) @ slope.T for slope in slopes)
        torch.testing.assert_close(new, old + 0.4 * moved * model.basis.correlation(5 / 3))


def test_a_fit_to_more_than_the_sample_fills_as_well(monkeypatch):
    given, complete, _ = families(900)
    whole = SurfaceImputer(n_components=3).fit(given)
    monkeypatch.setattr(budget, "MAX_SAMPLE", 400)
    large = SurfaceImputer(n_components=3).fit(given)
    assert np.std(large.transform(given) - complete) < 1.03 * np.std(whole.transform(given) - complete)


@pytest.fixture
def slow_passes(monkeypatch):
    """Every pass counts as slow, and updates as free."""
    monkeypatch.setattr(budget, "MAX_SAMPLE", 200)
    monkeypatch.setattr(budget.Budget, "steps_of_a_pass", lambda *_: 8)


def test_one_stepwise_pass_fills_as_well_as_a_fit_in_memory(request):
    given, complete, _ = families(1600)
    whole = SurfaceImputer(n_components=1).fit(given)
    request.getfixturevalue("slow_passes")
    with mock.patch.object(EMRun, "_update", autospec=True, side_effect=EMRun._update) as update:
        large = SurfaceImputer(n_components=1).fit(given)
    assert update.call_count == 8
    assert np.std(large.transform(given) - complete) < 1.03 * np.std(whole.transform(given) - complete)


def test_the_steps_of_that_pass_do_not_depend_on_the_minibatches(slow_passes):
    given = families(800)[0].astype(np.float64)
    fills = [SurfaceImputer(n_components=1, batch_size=size).fit(given).transform(given) for size in ("auto", 37)]
    np.testing.assert_allclose(*fills, atol=1e-6)


@pytest.mark.parametrize(("missing", "expected"), [(0, 500), (0.5, 150)])
def test_a_search_takes_only_the_surfaces_whose_factorisations_can_be_kept(missing, expected, monkeypatch):
    blank, surfaces = MixtureSSR(NodalBasisLayer((33, 33))), on_sites(500, 6, missing)
    monkeypatch.setattr(Factors, "KEPT_NUMBERS", 150 * blank.footprint(int(surfaces.counts.max())))
    assert Factors().most_tuning_surfaces(blank, surfaces) == expected


def test_only_slow_passes_with_cheap_updates_take_steps():
    steps = budget.Budget().steps_of_a_pass
    assert steps(sample_seconds=0.5, n_samples=100, update_seconds=0.01) == 1
    assert steps(sample_seconds=10, n_samples=3, update_seconds=0.01) == budget.MAX_STEPS
    assert steps(sample_seconds=10, n_samples=3, update_seconds=10) == 1


def test_overlapping_minibatches_give_the_same_probabilities():
    given, _, labels = families(300)
    fitted = SurfaceClassifier(features=True, effort="quick").fit(given, labels).set_params(batch_size=40)
    alone = fitted.predict_proba(given)
    with threads.pooled(2):
        np.testing.assert_allclose(fitted.predict_proba(given), alone, atol=1e-5)


def test_a_mask_of_the_wrong_length_is_refused():
    surfaces = on_sites(3, 4, missing=0.5)
    with pytest.raises(InputError, match="the readings' shape"):
        surfaces.where(torch.ones(len(surfaces.values) - 1, dtype=torch.bool))


def test_a_likelihood_that_stops_at_the_sample_has_the_priors_of_all(monkeypatch):
    monkeypatch.setattr(budget, "MAX_SAMPLE", 200)
    labels = (np.arange(1000) < 30).astype(int)
    curves = np.random.default_rng(0).normal(size=(1000, 50)) + labels[:, None]
    fitted = SurfaceClassifier().fit(curves, labels)
    np.testing.assert_allclose(fitted.discriminant_.log_priors().exp(), [0.97, 0.03], atol=1e-4)


@pytest.mark.parametrize("missing", [0, 0.5])
def test_a_blank_margin_can_be_left_out_of_a_recovery(missing):
    model, surfaces = random_mixture(14, 1), on_sites(20, 14, missing)
    model.noise_variance.fill_(0.05)
    model.covariance.set_kernel(2.0, torch.nn.functional.pad(torch.ones(1, 10, 10), (2,) * 4, value=1e-4).flatten(1))
    design = model.design(surfaces)
    assert classifier._without_quiet_sites(model, design).n_sites == 100
    exact = posterior.coefficients(model, design, torch.ones(20, 1))
    torch.testing.assert_close(classifier.recover(model, design), exact, atol=0.02, rtol=0)


def test_polynomials_give_the_whitened_distances_even_after_further_learning(monkeypatch):
    torch.manual_seed(0)
    whiteners = torch.randn(6, 4, 4).tril(-1) + 2 * torch.eye(4)
    parts = torch.zeros(4), torch.eye(4), torch.arange(6) // 3, torch.ones(6), torch.randn(6, 4), whiteners
    points, found = torch.randn(700, 4), []
    for many in 0, 100:
        monkeypatch.setattr(mixture_discriminant, "MANY_COMPONENTS", many)
        model = mixture_discriminant.MixtureDiscriminant(*(part.clone() for part in parts))
        before = model(points)
        model.partial_fit(points[:40], torch.arange(40) % 2)
        found.append([before, model(points)])
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)


def test_garbage_is_still_collected_while_imports_are_spared():
    class Cycle:
        def __init__(self):
            self.itself = self

    before = gc.get_threshold(), list(gc.callbacks)
    with garbage.sparing_imports():
        first = weakref.ref(Cycle())
        kept = [[] for _ in range(3 * garbage.YOUNG_OBJECTS)]
        assert kept and first() is None
    assert (gc.get_threshold(), gc.callbacks) == before


def test_a_panel_shows_an_image_upright_with_its_gap():
    image = Surfaces.from_images(torch.tensor([[[1.0, 0.0], [0.0, torch.nan]]]))
    canvas = Canvas(image, NodalBasisLayer((2, 2), bounds=((1, 2), (1, 2))))
    figure, [[panel]] = pictures.grid_of_panels(canvas, 1, 1, 1.0, 0)
    canvas.readings(panel, image, cmap="gray", vmin=0, vmax=1)
    FigureCanvasAgg(figure).draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, 0]
    x, y, width, height = panel.box.transformed(figure.transFigure).bounds
    shown = [[pixels[int(y + up * height), int(x + right * width)] for right in (0.25, 0.75)] for up in (0.75, 0.25)]
    assert shown == [[255, 0], [0, 0xD9]]
