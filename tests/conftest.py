import json
import os
import signal
import sys
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

# The tests run in two processes, on problems too small for threads to help.
os.environ.setdefault("OMP_NUM_THREADS", "1")
if os.environ.get("MSSR_DATA"):  # tests change folder
    os.environ["MSSR_DATA"] = os.path.abspath(os.environ["MSSR_DATA"])

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# These files run many whole fits, or start processes. `pytest -m "not slow"` leaves them out.
SLOW = {"anywhere", "channels", "cli", "devices", "docs", "estimators", "false_readings", "gp_module", "guest"}
SLOW |= {"hard_cases", "libraries", "module", "processes", "public_files", "series", "training"}


def pytest_itemcollected(item):
    if item.path.stem.removeprefix("test_") in SLOW:
        item.add_marker("slow")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are no part of the repository."""
    folder = os.environ.get("MSSR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set MSSR_DATA to the folder of public data sets")
    return Path(folder)


@pytest.fixture(autouse=True)
def surroundings(tmp_path, monkeypatch):
    """An empty folder, and the environment as it was: Lightning's launchers and seeding leave variables behind."""
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(params=["isotropic", "learned"])
def covariance(request):
    return request.param


@pytest.fixture
def mssr(monkeypatch, capsys):
    """Run the command in this process, from an empty folder. Returns its exit status and what it printed."""
    from mssr_torch.cli import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mssr", *map(str, arguments)])
        status = 0
        try:
            main()
        except SystemExit as stop:
            status = stop.code
        return status, capsys.readouterr()

    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def succeed(mssr, tmp_path):
    """Run the command into ``tmp_path / name``, and return its metrics."""

    def run(name, *arguments):
        status, printed = mssr(*arguments, f"output_dir={tmp_path / name}")
        assert (status, printed.err) == (0, "")
        return json.loads((tmp_path / name / "metrics.json").read_text())

    return run
