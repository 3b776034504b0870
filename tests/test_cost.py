"""What keeps small jobs quick: imports that wait, and work that is shared. No test here is timed."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from simulate import families
from sklearn.linear_model import Ridge

from mssr_torch import SurfaceImputer
from mssr_torch.models.features.ridge import RidgeSystem
from mssr_torch.numerics import large, threads
from mssr_torch.numerics.memo import reusing_the_last
from mssr_torch.report import gallery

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


def test_equal_tensors_share_a_result_and_changed_ones_do_not():
    calls = []
    total = reusing_the_last(lambda values: calls.append(1) or float(values.sum()))
    values = torch.ones(3)
    assert (total(values), total(values.clone()), len(calls)) == (3, 3, 1)
    assert (total(values.mul_(2)), len(calls)) == (6, 2)


@pytest.mark.parametrize("count", [1, 2])
def test_work_done_meanwhile_takes_another_thread_only_if_there_is_one(count):
    with threads.pooled(count), threads.meanwhile(threading.get_ident) as result:
        assert (result() == threading.get_ident()) == (count == 1)


@pytest.mark.parametrize("width", [5, 40])
def test_both_forms_of_ridge_leave_a_row_out_as_a_new_fit_would(width):

    generator = torch.Generator().manual_seed(0)
    features, targets = (torch.randn(20, size, generator=generator).double() for size in (width, 3))
    left_out = RidgeSystem([features], [False], targets, torch.tensor([0])).left_out(0.5)
    expected = Ridge(0.5).fit(features[1:], targets[1:]).predict(features[:1])
    np.testing.assert_allclose(left_out, expected, atol=1e-6)


def test_a_large_matrix_is_built_and_factored_in_panels():
    n = 2 * large.PANEL + 7
    rows = torch.randn(n, 50, generator=torch.Generator().manual_seed(0)).double()
    lower = torch.eye(n).double()
    with threads.pooled(2), torch.no_grad():
        large.add_gram(lower, rows)
        factor = large.factored(lower)
    torch.testing.assert_close(factor, torch.linalg.cholesky(rows @ rows.T + torch.eye(n)))
