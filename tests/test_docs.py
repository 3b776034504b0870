"""The docs' code runs, and the reference names everything."""

import os
import re
import shlex
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import mssr_torch

ROOT = Path(__file__).parents[1]
BLOCKS = re.findall(r"```(bash|python)\n(.*?)```", (ROOT / "docs/examples.md").read_text(encoding="utf-8"), re.DOTALL)
BLOCKS += re.findall(r"```(python)\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(("language", "code"), BLOCKS, ids=range(len(BLOCKS)))
def test_example(language, code, mssr, request):
    if "MSSR_DATA" in code:
        request.getfixturevalue("public_data")
    if language == "python":
        exec(code, {})  # the examples assert their own results
        return
    for line in code.splitlines():
        status, printed = mssr(*map(os.path.expandvars, shlex.split(line)[1:]))
        assert (status, printed.err) == (0, "")
        assert "Output in" in printed.out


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
