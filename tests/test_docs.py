"""The docs' code runs, and the reference names everything."""

import doctest
import os
import re
import runpy
import shlex
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pytest
from omegaconf import OmegaConf

import mssr_torch
import mssr_torch.kernels
import mssr_torch.models.posterior

ROOT = Path(__file__).parents[1]
FENCED = r"```(bash|python)\n(.*?)```"
API = re.findall(r"::: mssr_torch\.(.*)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
BLOCKS = re.findall(FENCED, (ROOT / "docs/examples.md").read_text(encoding="utf-8"), re.DOTALL)
BLOCKS += re.findall(r"```(python)\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[:1]


@pytest.mark.parametrize(("language", "code"), BLOCKS, ids=range(len(BLOCKS)))
def test_example(language, code, mssr):
    if language == "python":
        exec(code, {})  # the examples assert their own results
        return
    for line in code.splitlines():
        status, printed = mssr(*map(os.path.expandvars, shlex.split(line)[1:]))
        assert (status, printed.err) == (0, "")
        assert "Output in" in printed.out


def test_the_readme_shows_what_its_example_prints(capsys):
    pair = r"```python\n([^`]*)```\n\n```text\n([^`]*)```"
    code, shown = re.search(pair, (ROOT / "README.md").read_text(encoding="utf-8")).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown


@pytest.mark.parametrize(("page", "result"), [("tutorial", "filled.nc"), ("classes", "classes/membership.csv")])
def test_a_worked_page(page, result, mssr):
    names = {}
    for language, code in re.findall(FENCED, (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            assert mssr(*shlex.split(code)[1:])[0] == 0
    assert Path("run", result).exists()


@pytest.mark.parametrize("script", sorted((ROOT / "docs/gallery").glob("*.py")), ids=lambda path: path.stem)
def test_gallery(script):
    plt.switch_backend("agg")
    runpy.run_path(str(script))  # the scripts assert their own results
    plt.close("all")
    assert Path(f"{script.stem}.png").exists()


@pytest.mark.parametrize("name", API)
def test_a_public_name_has_an_example_that_runs(name):
    owner = attrgetter(name)(mssr_torch)
    tests = [test for test in doctest.DocTestFinder().find(owner, name) if test.examples]
    runner = doctest.DocTestRunner()
    assert tests
    with mock.patch.dict(mssr_torch.kernels.Kernel.kinds):  # an example's own kernel must not outlast it
        assert not sum(runner.run(test).failed for test in tests)


def test_help_explains_every_parameter():
    for kind in (
        mssr_torch.SurfaceImputer,
        mssr_torch.SurfaceClassifier,
        mssr_torch.SurfaceMixture,
        mssr_torch.SurfacePCA,
    ):
        assert not [name for name in kind().get_params() if not re.search(rf"(\n +|, ){name}[:,]", kind.__doc__)]


def test_the_table_of_models_is_the_plans():
    assert runpy.run_path(ROOT / "docs/write_models.py")["page"]() == (ROOT / "docs/models.md").read_text("utf-8")


def test_the_api_page_has_every_public_name():
    assert set(mssr_torch.__all__) <= set(API)


def test_the_tables_of_figures_are_those_of_the_saved_results(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    run, tables, bench = map(import_module, ("run", "tables", "bench"))
    saved = bench.Bench(wanted=(), resume=False)
    texts = {name: text for suite in run.SUITES[1:] for name, text in run.tables_of(suite, saved).items()}
    pages = "".join(page.read_text("utf-8") for page in tables.PAGES)
    assert sorted(found[2] for found in tables.MARKED.finditer(pages)) == sorted(texts)
    assert tables.with_tables(pages, texts) == pages


def test_reference_names_every_key_parameter_and_class():
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("reference.md", "files.md"))
    names = {*mssr_torch.__all__, *mssr_torch.SurfaceImputer().get_params(), *mssr_torch.SurfaceMixture().get_params()}
    for path in (ROOT / "configs").rglob("*.yaml"):
        if path.parent.name in ("logger", "callbacks"):  # their keys are Lightning's own arguments
            names.add(path.stem)
            continue
        for key, value in OmegaConf.to_container(OmegaConf.load(path)).items():
            names |= set() if key in ("hydra", "defaults", "name") else set(value) if isinstance(value, dict) else {key}
    assert not {name for name in names if not re.search(rf"[`.]{name}[`(=]", text)}


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
