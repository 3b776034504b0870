"""The cache of the compiled kernels: checked, rebuilt, and used without a compiler."""

import os
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from simulate import families

from mssr_torch.numerics import native
from mssr_torch.numerics.native import build

SOURCE = build.source_of("last_innovations")


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)


def test_a_missing_compiler_is_a_warning(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(RuntimeWarning, match="C compiler"):
        assert build.library(SOURCE, "float") is None


def test_the_command_says_once_that_it_has_no_compiler(mssr, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.delenv("MSSR_NATIVE", raising=False)
    monkeypatch.setattr(native, "_built", cache(build.library))
    np.savez("in.npz", images=families()[0])
    status, printed = mssr("task=impute", "data=file", "data.path=in.npz", "model.effort=quick")
    assert status == 0
    assert printed.out.count("Note: no C compiler") == 1


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_compilers_own_message_is_shown(monkeypatch):
    monkeypatch.setenv("CC", "cc -fno-such-flag")
    with pytest.warns(RuntimeWarning, match="said: .*-fno-such-flag"):
        assert build.library(SOURCE, "float") is None


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_damaged_build_is_rebuilt_and_a_good_one_needs_no_compiler(monkeypatch):
    assert build.library(SOURCE, "float").last_innovations
    (path,) = Path("mssr-torch").iterdir()
    whole = path.read_bytes()
    path.unlink()  # the loaded file must not change under this process
    path.write_bytes(whole[: len(whole) // 2])
    path.with_stem(path.stem[:-1] + "_").touch()
    assert build.library(SOURCE, "float").last_innovations
    (path,) = Path("mssr-torch").iterdir()
    assert path.stat().st_size == len(whole)
    for name, value in ("PATH", os.devnull), ("CC", "no-such-compiler"):
        monkeypatch.setenv(name, value)
        assert build.library(SOURCE, "float").last_innovations


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_kernel_is_built_without_those_of_other_files():
    built = build.library(build.source_of("find_nearest"), "float")
    assert hasattr(built, "plant_trees")
    assert not hasattr(built, "solve_systems")
