"""Every code block of the manual, every tutorial and every study runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

import pyro_vbinv as vb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("guides/*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore:The (chain|starts):pyro_vbinv.FitWarning")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch, float32, own_registry):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p)], ids=lambda p: str(p.relative_to(ROOT))
)
def test_code_blocks(page):
    names = {}
    for language, code in blocks(page):
        assert language in ("python", "sh")
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        else:  # these build environments and run this suite, so only a dry run is possible
            for line in code.splitlines():
                make, *targets = line.partition("#")[0].split()
                assert make == "make"
                subprocess.run([make, "-n", *targets], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.py")), ids=lambda p: p.stem)
def test_tutorial(path):
    cells, names = jupytext.read(path).cells, {}
    assert {cell.cell_type for cell in cells} == {"markdown", "code"}
    for cell in cells:
        if cell.cell_type == "code":
            exec(compile(cell.source, str(path), "exec"), names)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_vbinv.FitWarning")
@pytest.mark.parametrize("path", sorted(ROOT.glob("models/[a-z]*.py")), ids=lambda p: p.stem)
def test_study(path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [path.name, "--small"])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed) and not re.search(r"\bnan\b", printed)


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in vb.__all__ + vb.guides.__all__ if name not in page] == []
