"""Several processes, and fits that are stopped and resumed. All traffic stays on this machine."""

import errno
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from simulate import families
from torch.testing import assert_close

from mssr_torch import SurfaceClassifier, SurfaceImputer, SurfaceMixture, load
from mssr_torch.errors import WorkerError
from mssr_torch.training import journal

X, _, LABELS = families(61)
TRAIN = Path(__file__).parents[1] / "train.py"


def assert_same_fit(first, second, tolerance):
    assert_close(first.model_.state_dict(), second.model_.state_dict(), atol=tolerance, rtol=tolerance)
    assert first.n_iter_ == second.n_iter_
    assert first.log_likelihood_ == pytest.approx(second.log_likelihood_, abs=100 * tolerance)


def test_seven_surfaces_on_two_processes(covariance):
    one, two = (SurfaceMixture(covariance=covariance, n_components=2, devices=d).fit(X[:7]) for d in (1, 2))
    assert_same_fit(one, two, 1e-6)


def test_a_search_with_a_class_absent_from_a_shard(covariance):
    labels = np.where(np.arange(61) == 5, 9, LABELS % 2)
    one, two = (SurfaceClassifier(covariance=covariance, devices=d).fit(X, labels) for d in (1, 2))
    assert_same_fit(one, two, 1e-6)


def test_stepwise_from_a_memory_map_on_two_processes(tmp_path, monkeypatch):
    monkeypatch.setattr("mssr_torch.inputs.forms.MAX_CONVERTED_VALUES", 0)
    np.save(tmp_path / "x.npy", X)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")[4:]
    one, two = (
        SurfaceImputer(n_components=2, stepwise=True, batch_size=20, max_iter=3, tol=0, devices=d).fit(mapped)
        for d in (1, 2)
    )
    assert_same_fit(one, two, 1e-6)


def test_two_launchers_on_loopback(tmp_path, succeed):
    np.savez(tmp_path / "in.npz", images=X)
    arguments = ["task=cluster", "model=paper", "data=file", "data.path=in.npz"]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "OMP_NUM_THREADS": "1"}
    meeting["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    command = [sys.executable, TRAIN, *arguments, "trainer.num_nodes=2"]
    nodes = [
        subprocess.Popen([*command, f"output_dir=node{k}"], env=os.environ | meeting | {"NODE_RANK": str(k)})
        for k in (0, 1)
    ]
    try:
        assert [node.wait(180) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.kill()
    succeed("alone", *arguments)
    assert_same_fit(load("node0/model.ckpt"), load("alone/model.ckpt"), 1e-6)
    assert not Path("node1").exists()


class AtPass(Callback):
    """Counts passes, and acts at one of them."""

    def __init__(self, number=None, act=None):
        self.number, self.act, self.passes = number, act, 0

    def on_train_epoch_end(self, trainer, loop):
        self.passes += 1
        if self.passes == self.number:
            self.act()


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("share", [0.3, 0.6, 0.95])
def test_resuming_gives_the_unbroken_fit(covariance, tmp_path, monkeypatch, share):
    monkeypatch.setattr(journal, "SAVE_EVERY_SECONDS", 0)
    whole, rest, handler = AtPass(), AtPass(), signal.getsignal(signal.SIGINT)
    unbroken = SurfaceMixture(covariance=covariance, callbacks=[whole]).fit(X)
    stop = AtPass(int(share * whole.passes), interrupt)
    with pytest.raises(KeyboardInterrupt):
        SurfaceMixture(covariance=covariance, callbacks=[stop], checkpoint_dir=tmp_path).fit(X)
    assert signal.getsignal(signal.SIGINT) is handler
    assert_same_fit(
        SurfaceMixture(covariance=covariance, callbacks=[rest], checkpoint_dir=tmp_path).fit(X), unbroken, 0
    )
    assert stop.passes + rest.passes == whole.passes


def test_progress_of_other_data_is_not_used(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        SurfaceMixture(callbacks=[AtPass(20, interrupt)], checkpoint_dir=tmp_path).fit(X)
    assert_same_fit(SurfaceMixture(checkpoint_dir=tmp_path).fit(-X), SurfaceMixture().fit(-X), 0)
    assert len(list(tmp_path.iterdir())) == 2


SIGNALLED = """
import os, sys
from mssr_torch.cli import main
from mssr_torch.training.callbacks import ProgressBar
number = int(sys.argv.pop())
ProgressBar.on_train_epoch_end = lambda self, trainer, loop: loop.stage.name == "g=3" and os.kill(os.getpid(), number)
main()
"""


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_in_the_middle_of_a_search(tmp_path, succeed, stop):
    np.savez("in.npz", images=X)
    arguments = ["task=cluster", "model=paper", "data=file", "data.path=in.npz"]
    command = [sys.executable, "-c", SIGNALLED, *arguments, "output_dir=broken", str(int(stop))]
    ended = subprocess.run(
        command, capture_output=True, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    assert ended.returncode == (-stop if stop == signal.SIGKILL else 128 + stop)
    assert "Traceback" not in ended.stderr
    assert list(Path("broken/progress").rglob("*.ckpt"))
    succeed("broken", *arguments)
    succeed("unbroken", *arguments)
    assert_same_fit(load("broken/model.ckpt"), load("unbroken/model.ckpt"), 0)
    assert not Path("broken/progress").exists()


def test_a_dead_worker_is_named_and_the_fit_resumes(tmp_path, monkeypatch):
    helpers, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *args, **kw: helpers.append(start(*args, **kw)) or helpers[-1])
    settings = {"covariance": "isotropic", "checkpoint_dir": tmp_path}

    def kill():
        next(helper for helper in helpers if "mssr_torch.execution.launch" in helper.args).kill()

    with pytest.raises(WorkerError, match="worker 1 was killed by signal 9"):
        SurfaceMixture(**settings, devices=2, callbacks=[AtPass(12, kill)]).fit(X)
    assert all(torch.load(path, weights_only=True)["progress"]["done"] for path in tmp_path.rglob("stage-0001.ckpt"))
    assert_same_fit(SurfaceMixture(**settings).fit(X), SurfaceMixture(covariance="isotropic").fit(X), 1e-6)


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    resource = pytest.importorskip("resource")
    fit, path = SurfaceMixture(2).fit(X), tmp_path / "model.ckpt"
    fit.save(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))  # writes fail part-way, as on a full disk
    try:
        with pytest.raises(OSError, match=r"could not write .*model\.ckpt") as caught:
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
